"""gpt2 decoded with distilgpt2 as its drafter, under coupled noise.

Each position of the text has a key, and both models draw their token there under its noise. The
drafter guesses a few tokens, and the large model draws its own at all of those positions in one
call. They hold up to and including the first that differs from the guess. So the text is the large
model's own, whatever the drafter does, and the drafter decides only how many calls it takes.
"""

import functools
import pathlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from experiments import gpt2


class Model(NamedTuple):
    """A model that has read the text up to its last token."""

    weights: gpt2.Weights
    cache: gpt2.Cache
    key: Array

    def draw(self, tokens: Array, settings: dict) -> tuple["Model", Array]:
        """Read `tokens[n]`, and draw the token that follows each."""
        positions = self.cache.position + jnp.arange(len(tokens))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, positions)
        cache, logits = gpt2.read(self.weights, self.cache, tokens)
        drawn = jax.vmap(functools.partial(jaxmc.categorical, coupled=True, **settings))
        return self._replace(cache=cache), drawn(keys, logits)


@functools.partial(jax.jit, static_argnames="length")
def decode(model: Model, last: Array, settings: dict, length: int) -> tuple[gpt2.Cache, Array]:
    """The cache after `length` calls of one model, and its tokens."""

    def extend(carry: tuple[gpt2.Cache, Array], _: None) -> tuple[tuple, Array]:
        cache, token = carry
        moved, token = model._replace(cache=cache).draw(token, settings)
        return (moved.cache, token), token[0]

    (cache, _), tokens = jax.lax.scan(extend, (model.cache, last[None]), length=length)
    return cache, tokens


@jax.jit
def verify(model: Model, tokens: Array, settings: dict) -> tuple[gpt2.Cache, Array]:
    moved, drawn = model.draw(tokens, settings)
    return moved.cache, drawn


def speculate(
    large: Model, drafter: Model, last: Array, settings: dict, length: int, lookahead: int
) -> tuple[list[int], list[int]]:
    """`length` tokens of the large model, and how many each of its calls gained."""
    text: list[int] = []
    gains = []
    while len(text) < length:
        # The drafter's last step only reads its last guess, in case all of them hold.
        small_cache, guesses = decode(drafter, last, settings, lookahead + 1)
        large_cache, drawn = verify(large, jnp.append(last, guesses[:-1]), settings)
        gained = 1 + int(np.cumprod(np.asarray(drawn == guesses)[:-1]).sum())
        # Moving the position back forgets the guesses that did not hold.
        position = large.cache.position + gained
        large = large._replace(cache=large_cache._replace(position=position))
        drafter = drafter._replace(cache=small_cache._replace(position=position))
        last = drawn[gained - 1]
        text += drawn.tolist()[:gained]
        gains.append(gained)
    return text[:length], gains


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    model: str = "openai-community/gpt2",
    drafter: str = "distilbert/distilgpt2",
    prompt: str = "The best way to learn a language is",
    length: int = 48,
    lookahead: int = 4,
    repeats: int = 3,
    temperature: float = 0.8,
    top_k: int = 0,
    top_p: float = 0.95,
    min_p: float = 0.0,
) -> dict:
    """Each model is a GPT-2 on the Hugging Face hub, or a folder with the same files."""
    if min(length, lookahead, repeats) < 1:
        raise ValueError("length, lookahead and repeats must each be 1 or more.")
    settings = {"temperature": temperature, "top_k": top_k, "top_p": top_p, "min_p": min_p}
    # Under jit a setting out of range would only give tokens of -1. Here it raises.
    jaxmc.filter_logits(jnp.zeros(1), **settings)
    weights, config, tokenizer = gpt2.load(model)
    small_weights, small_config, _ = gpt2.load(drafter)
    if len(weights["wte.weight"]) != len(small_weights["wte.weight"]):
        raise ValueError(f"{drafter} cannot draft for {model}: their vocabularies differ.")
    *context, last = tokenizer.encode(prompt).ids or [config["eos_token_id"]]
    last = jnp.asarray(last, int)

    def after_context(weights: gpt2.Weights, config: dict) -> gpt2.Cache:
        cache = gpt2.empty_cache(config, len(context) + length + lookahead)
        return jax.jit(gpt2.read)(weights, cache, jnp.array(context, int))[0] if context else cache

    cache, small_cache = after_context(weights, config), after_context(small_weights, small_config)
    texts, same = [], True
    gains: dict[str, list[int]] = {"coupled": [], "independent": []}
    for key, other_key in jax.random.split(jax.random.key(seed), (repeats, 2)):
        large = Model(weights, cache, key)
        alone = decode(large, last, settings, length)[1].tolist()
        for noise, drafter_key in ("coupled", key), ("independent", other_key):
            small = Model(small_weights, small_cache, drafter_key)
            text, gained = speculate(large, small, last, settings, length, lookahead)
            same &= text == alone
            gains[noise] += gained
        texts.append(prompt + tokenizer.decode(alone))
        print(repr(texts[-1]))

    per_call = {noise: float(np.mean(gained)) for noise, gained in gains.items()}
    print(f"\nThe same text as the large model alone: {'yes' if same else 'no'}")
    for noise, mean in per_call.items():
        print(f"Tokens for each call of the large model, with {noise} noise: {mean:.2f}")
    out.mkdir(parents=True, exist_ok=True)
    (out / "texts.txt").write_text("\n\n".join(texts) + "\n", "utf-8")
    return {"texts": texts, "same_text": same, "tokens_per_call": per_call}


if __name__ == "__main__":
    run(pathlib.Path("results/speculative_decoding"))

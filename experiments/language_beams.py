"""Stochastic beam search on distilgpt2, beside independent sampling with as many sequences.

Both estimate the entropy of a prompt's continuation: the mean of -log p over sequences.
"""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from experiments import gpt2

METHODS = {
    "independent": "independent draws",
    "beams": "beams, unbiased weights",
    "normalised": "beams, weights scaled to sum to 1",
}


@functools.partial(jax.jit, static_argnames=("size", "length"))
def both_ways(
    keys: Array,
    weights: gpt2.Weights,
    prompt: tuple[gpt2.Cache, Array],
    temperature: float,
    eos: int,
    size: int,
    length: int,
) -> tuple[jaxmc.Beams, tuple[Array, Array]]:
    """For each key: `size` beams, and the tokens and log probabilities of `size` plain draws."""

    def step(cache: gpt2.Cache, token: Array) -> tuple[gpt2.Cache, Array]:
        cache, logits = gpt2.step(weights, cache, token)
        return cache, logits / temperature

    def extend(carry: tuple, key: Array) -> tuple[tuple, tuple[Array, Array]]:
        cache, token, finished = carry
        cache, logits = step(cache, token)
        token = jnp.where(finished, eos, jaxmc.categorical(key, logits))
        log_prob = jnp.where(finished, 0, logits[token] - jax.nn.logsumexp(logits))
        return (cache, token, token == eos), (token, log_prob)

    def sample(key: Array) -> tuple[Array, Array]:
        drawn = jax.lax.scan(extend, (*prompt, False), jax.random.split(key, length))[1]
        return drawn[0], drawn[1].sum()

    def repeat(key: Array) -> tuple[jaxmc.Beams, tuple[Array, Array]]:
        keys = jax.random.split(key, size + 1)
        beams = jaxmc.stochastic_beam_search(
            keys[0], step, *prompt, beam_size=size, length=length, eos=eos
        )
        return beams, jax.vmap(sample)(keys[1:])

    return jax.lax.map(repeat, keys, batch_size=8)


def summarise(beams: jaxmc.Beams, tokens: np.ndarray, log_probs: np.ndarray) -> dict:
    """Over the repeats: the mean number of distinct sequences, and each estimate's moments."""

    def distinct(batches: np.ndarray) -> float:
        return float(np.mean([len({tuple(row) for row in b if row[0] >= 0}) for b in batches]))

    weights = np.asarray(beams.weights)
    weighted = -(weights * np.where(weights > 0, beams.log_probs, 0)).sum(-1)
    estimates = {
        "independent": -log_probs.mean(-1),
        "beams": weighted,
        "normalised": weighted / weights.sum(-1),
    }
    return {
        "distinct": {"independent": distinct(tokens), "beams": distinct(np.asarray(beams.tokens))},
        "entropy": {name: float(values.mean()) for name, values in estimates.items()},
        "variance": {name: float(values.var(ddof=1)) for name, values in estimates.items()},
    }


def plot(rows: list[dict], size: int, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.7), layout="constrained")
    counts, variances = figure.subplots(1, 2)
    for panel, field in (counts, "distinct"), (variances, "variance"):
        for name, marker in zip(rows[0][field], "osD", strict=False):
            points = [(row["temperature"], row[field][name]) for row in rows]
            panel.plot(*zip(*points, strict=True), marker=marker, label=METHODS[name])
        panel.set_xlabel("temperature")
        panel.spines[["top", "right"]].set_visible(False)
    counts.set(ylabel=f"distinct sequences out of {size}", ylim=(0, size * 1.05))
    variances.set(ylabel="variance of the entropy estimate (nats²)", yscale="log")
    entries = variances.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    model: str = "distilbert/distilgpt2",
    prompt: str = "The best way to learn a language is",
    beam_size: int = 8,
    length: int = 5,
    repeats: int = 48,
    temperatures: list[float] = [0.1, 0.2, 0.3, 0.5, 0.8],  # noqa: B006
) -> dict:
    """`model` is a GPT-2 on the Hugging Face hub, or a folder with the same files."""
    if repeats < 2 or not temperatures or not all(t > 0 for t in temperatures):
        raise ValueError("A variance needs 2 repeats or more, at temperatures that are above 0.")
    weights, config, tokenizer = gpt2.load(model)
    eos = config["eos_token_id"]
    *context, last = tokenizer.encode(prompt).ids or [eos]
    cache, read = gpt2.empty_cache(config, len(context) + length), jax.jit(gpt2.step)
    for token in context:
        cache, _ = read(weights, cache, token)

    rows = []
    print(f"{'':12}{'distinct':^20}{'entropy ± standard deviation of one estimate':^48}")
    print(f"{'temperature':12}{'draws':>10}{'beams':>10}" + "".join(f"{m:>16}" for m in METHODS))
    all_keys = jax.random.split(jax.random.key(seed), (len(temperatures), repeats))
    for keys, temperature in zip(all_keys, temperatures, strict=True):
        start = cache, jnp.asarray(last, int)
        beams, draws = both_ways(keys, weights, start, temperature, eos, beam_size, length)
        row = summarise(beams, *map(np.asarray, draws))
        row["temperature"] = temperature
        row["sequences"] = [tokenizer.decode(s) for s in beams.tokens[0].tolist() if s[0] >= 0]
        rows.append(row)
        counts = "".join(f"{count:10.1f}" for count in row["distinct"].values())
        spreads = (f"{row['entropy'][m]:8.2f} ± {row['variance'][m] ** 0.5:5.3f}" for m in METHODS)
        print(f"{temperature:<12}{counts}{''.join(spreads)}")
    print(f"\nOne search at temperature {temperatures[-1]}:")
    print("\n".join(f"  {prompt + text!r}" for text in rows[-1]["sequences"]))
    out.mkdir(parents=True, exist_ok=True)
    plot(rows, beam_size, out / "language_beams.png")
    return {"rows": rows}


if __name__ == "__main__":
    run(pathlib.Path("results/language_beams"))

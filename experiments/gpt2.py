"""GPT-2 (Radford et al. 2019), with a cache of keys and values."""

import json
import pathlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Weights = dict[str, Array]


class Cache(NamedTuple):
    """What one sequence remembers."""

    keys: tuple[Array, ...]  # for each layer, [heads, capacity, width of a head]
    values: tuple[Array, ...]
    position: Array


def load(model: str) -> tuple[Weights, dict, Any]:
    """The weights, config and tokenizer from a folder, or from the Hugging Face hub by name."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file
        from tokenizers import Tokenizer
    except ImportError as error:
        raise ImportError('GPT-2 needs an extra: run pip install ".[language]".') from error

    def path(name: str) -> str:
        folder = pathlib.Path(model)
        return str(folder / name) if folder.is_dir() else hf_hub_download(model, name)

    config = json.loads(pathlib.Path(path("config.json")).read_text())
    if config.get("model_type") != "gpt2":
        raise ValueError(f"{model} is of type {config.get('model_type')}, and only gpt2 is known.")
    stored = load_file(path("model.safetensors"))
    # Checkpoints also store each layer's causal mask, as `attn.bias`.
    weights = {
        name.removeprefix("transformer."): jnp.asarray(value)
        for name, value in stored.items()
        if not name.endswith(".attn.bias")
    }
    tokenizer = Tokenizer.from_file(path("tokenizer.json"))
    # From tokenizers 1.0 on, a tokenizer must be compiled before it encodes.
    return weights, config, tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def empty_cache(config: dict, capacity: int) -> Cache:
    if capacity > config["n_positions"]:
        raise ValueError(f"The model holds {config['n_positions']} tokens, not {capacity}.")
    heads = config["n_head"]
    layers = (jnp.zeros((heads, capacity, config["n_embd"] // heads)),) * config["n_layer"]
    return Cache(layers, layers, jnp.zeros((), int))


def step(weights: Weights, cache: Cache, token: Array) -> tuple[Cache, Array]:
    """Read one token, and return the logits of the next."""
    cache, logits = read(weights, cache, jnp.asarray(token)[None])
    return cache, logits[0]


def read(weights: Weights, cache: Cache, tokens: Array) -> tuple[Cache, Array]:
    """Read `tokens[n]` in one pass, and return the logits that follow each, `[n, vocabulary]`."""

    def dense(name: str, x: Array) -> Array:
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def norm(name: str, x: Array) -> Array:
        standard = (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt(x.var(-1, keepdims=True) + 1e-5)
        return standard * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    heads, capacity, width = cache.keys[0].shape
    positions = cache.position + jnp.arange(len(tokens))
    visible = jnp.arange(capacity) <= positions[:, None]
    keys, values = list(cache.keys), list(cache.values)
    x = weights["wte.weight"][tokens] + weights["wpe.weight"][positions]
    for i in range(len(keys)):
        projected = dense(f"h.{i}.attn.c_attn", norm(f"h.{i}.ln_1", x))
        query, key, value = projected.reshape(-1, 3, heads, width).transpose(1, 2, 0, 3)
        keys[i] = keys[i].at[:, positions].set(key)
        values[i] = values[i].at[:, positions].set(value)
        scores = (keys[i][:, None] * query[:, :, None]).sum(-1) / width**0.5
        attention = jax.nn.softmax(jnp.where(visible, scores, -jnp.inf))
        mixed = (attention[..., None] * values[i][:, None]).sum(2)
        x += dense(f"h.{i}.attn.c_proj", mixed.swapaxes(0, 1).reshape(x.shape))
        hidden = jax.nn.gelu(dense(f"h.{i}.mlp.c_fc", norm(f"h.{i}.ln_2", x)))
        x += dense(f"h.{i}.mlp.c_proj", hidden)
    logits = jnp.einsum("nw,vw->nv", norm("ln_f", x), weights["wte.weight"])
    return Cache(tuple(keys), tuple(values), cache.position + len(tokens)), logits

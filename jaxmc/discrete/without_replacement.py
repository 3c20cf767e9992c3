"""Gumbel-top-k: an ordered sample without replacement, with its importance weights."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.arguments import as_count
from jaxmc.discrete import blocks
from jaxmc.discrete.logits import (
    as_logits,
    capped,
    centered,
    finite,
    floating,
    raise_on_bad_rows,
    require_classes,
    status_of,
)
from jaxmc.discrete.ordering import largest
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.draws import Status
from jaxmc.noise import Words, as_key, counters, exponential_at, gumbel_at, seed_words
from jaxmc.xla.fusion import product

_MOST_SLOTS = 1 << 24


class TopK(NamedTuple):
    """Distinct classes in the order they were drawn.

    Attributes:
        indices: `[..., k]`; -1 in a slot for which no class was left.
        gumbels: `[..., k]`, the perturbed logits, decreasing; -inf in an unfilled slot. The first
            is Gumbel(logsumexp(logits)).
        weights: `[..., k]`; `sum(weights * f[indices])` is unbiased for the mean of `f`, and its
            gradient for the gradient of that mean. 0 in an unfilled slot.

    >>> jaxmc.top_k(jax.random.key(0), jnp.zeros(5), 2)._fields
    ('indices', 'gumbels', 'weights')
    """

    indices: Array
    gumbels: Array
    weights: Array


class Leaders(NamedTuple):
    """The first classes of each row's race. Only `logits` and `log_probs` carry gradients."""

    indices: Array  # [rows, count]
    logits: Array  # [rows, count], -inf in an unfilled slot
    log_probs: Array  # [rows, count]
    noise: Array  # [rows, count], the Gumbel noise on these logits
    status: Array  # [rows]


def top_k(key: Array, logits: ArrayLike, k: int, *, throw: bool = True) -> TopK:
    """Draw `k` classes without replacement from `softmax(logits)`, over the last axis.

    The weights are those of Kool, van Hoof and Welling (2019): a class's probability over its
    chance of beating the (k + 1)-th perturbed logit.

    Args:
        key: A random key.
        logits: `[..., classes]`. A class at -inf is never drawn.
        k: The number of slots. It may exceed the number of classes, up to 2²⁴.
        throw: Whether a row that holds a NaN or is all -inf raises `SamplingError` when values are
            concrete. Otherwise its indices are -1, and a NaN spreads to its gumbels and weights.

    Returns:
        `TopK`, whose floats are float32 unless the logits are float64.

    >>> drawn = jaxmc.top_k(jax.random.key(0), jnp.log(jnp.array([0.0, 10.0, 3.0, 0.0])), 3)
    >>> sorted(drawn.indices.tolist()), round(float(drawn.weights.sum()), 4)
    ([-1, 1, 2], 1.0)
    """
    key = as_key(key, "top_k(key, logits, k)")
    logits = as_logits(logits)
    require_classes(logits)
    k = as_count(k, "k", most=max(logits.shape[-1], _MOST_SLOTS))
    drawn, status = _top_k(key, logits, k=k)
    if throw:
        raise_on_bad_rows(status, drawn)
    return drawn


@jit_over_rows("k")
def _top_k(key: Array, logits: Array, *, k: int) -> tuple[TopK, Array]:
    batch = logits.shape[:-1]
    logits, offset = floating(logits.reshape(math.prod(batch), logits.shape[-1]))
    first = leaders(seed_words(key), logits, k + 1)
    chosen = first.logits[:, :k]
    filled = chosen > -jnp.inf
    weights = importance_weights(first.log_probs[:, :k], (first.log_probs + first.noise)[:, k:])
    invalid = first.status[:, None] == Status.INVALID_DENSITY.value
    drawn = TopK(
        jnp.where(filled, first.indices[:, :k], -1).astype(int),
        jnp.where(invalid, jnp.nan, chosen + first.noise[:, :k] + offset),
        jnp.where(invalid, jnp.nan, weights),
    )
    return jax.tree.map(lambda x: x.reshape(*batch, k), drawn), first.status.reshape(batch)


def importance_weights(log_probs: Array, threshold: Array) -> Array:
    """p / q, where `threshold` is the largest perturbed log probability that was left out."""
    filled = log_probs > -jnp.inf
    log_probs = jnp.where(filled, log_probs, 0)
    fixed, threshold = lax.stop_gradient((log_probs, threshold))
    rate = jnp.exp(fixed - threshold)
    # The p and q of a long sequence underflow, while their ratio tends to exp(threshold).
    weights = jnp.where(
        rate > 1e-20, jnp.exp(fixed - jnp.log(-jnp.expm1(-rate))), jnp.exp(threshold)
    )
    # With q held fixed, the gradient of the estimate is unbiased too.
    return jnp.where(filled, weights * jnp.exp(log_probs - fixed), 0)


def leaders(seed: Words, logits: Array, count: int) -> Leaders:
    """The `count` largest perturbed logits of each row of `logits[rows, classes]`."""
    size = blocks.block_size(logits.shape[1], count)
    fixed = lax.stop_gradient(logits)
    indices, noise, top, mass = (
        _race_classes(seed, fixed, count)
        if size is None
        else _race_blocks(seed, fixed, count, size)
    )
    status = status_of(jnp.isnan(mass), mass == 0)
    missing = ((0, 0), (0, count - indices.shape[1]))
    indices = jnp.pad(indices, missing, constant_values=logits.shape[1])
    good = status[:, None] == 0
    chosen = capped(jnp.take_along_axis(logits, indices, axis=1, mode="clip"))
    chosen = jnp.where(good & (indices < logits.shape[1]), chosen, -jnp.inf)
    log_mass = _with_softmax_gradient(jnp.log(mass)[:, None], logits, good)
    log_probs = jnp.where(good, (chosen - top) - log_mass, -jnp.inf)
    noise = jnp.where(chosen > -jnp.inf, jnp.pad(noise, missing), 0)
    return Leaders(indices, chosen, log_probs, noise, status)


@jax.custom_jvp
def _with_softmax_gradient(log_mass: Array, logits: Array, good: Array) -> Array:
    return log_mass


@_with_softmax_gradient.defjvp
def _softmax_gradient(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, logits, good = primals
    probs = jax.nn.softmax(centered(jnp.where(good, logits, 0)))
    change = product(probs, tangents[1].astype(probs.dtype)).sum(-1, keepdims=True)
    return _with_softmax_gradient(*primals), change


def _race_classes(seed: Words, logits: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Perturb every class. Returns indices, noise, the row's maximum and its mass below that."""
    top = finite(blocks.row_maxima(logits, blocks.block_size(logits.shape[1], 1)))
    logits = capped(logits)
    noise = gumbel_at(seed, counters(logits.shape), 0, logits.dtype)
    indices = largest(logits, noise, count)
    return indices, jnp.take_along_axis(noise, indices, 1), top, blocks.weights(logits, top).sum(-1)


def _race_blocks(
    seed: Words, logits: Array, count: int, size: int
) -> tuple[Array, Array, Array, Array]:
    """The same, top-down: the first `count` classes all lie in the first `count` blocks."""
    rows = len(logits)
    # Each block has its own shift, because a block too light to win may still come second.
    tops = finite(blocks.block_maxima(logits, size))
    masses = blocks.block_masses(logits, size, tops)
    arrivals = exponential_at(seed, counters(masses.shape), 1, masses.dtype)
    arrivals = arrivals / jnp.maximum(masses, 1)
    opened = largest(jnp.where(masses > 0, tops, -jnp.inf), -jnp.log(arrivals), count)
    shift, arrival = (jnp.take_along_axis(x, opened, 1)[..., None] for x in (tops, arrivals))

    # Races have no memory: run one afresh in each block, and move its start so that its winner
    # comes in at the block's arrival. `clocks` are the times, multiplied by the rates.
    classes, inside = blocks.open_blocks(logits, size, opened)
    rates = blocks.weights(inside, shift)
    clocks = exponential_at(seed, counters(inside.shape), 2, inside.dtype)
    times = clocks / rates
    winner = times.argmin(-1, keepdims=True)
    delay = clocks - rates * jnp.take_along_axis(times, winner, -1)
    delay = jnp.where(classes % size == winner.astype(jnp.int32), 0, jnp.maximum(delay, 0))
    noise = jnp.where(inside > -jnp.inf, -jnp.log(rates * arrival + delay), 0)

    classes, inside, noise = (x.reshape(rows, count * size) for x in (classes, inside, noise))
    best = largest(inside, noise, count)
    top = tops.max(-1, keepdims=True)
    mass = (masses * blocks.weights(tops, top)).sum(-1)
    return jnp.take_along_axis(classes, best, 1), jnp.take_along_axis(noise, best, 1), top, mass

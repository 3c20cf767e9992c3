"""A draw among a handful of classes, from one uniform.

Laid end to end from the lightest up, no class is small beside the running sum that ends with it,
so none is rounded away. The classes are unrolled, so that the arithmetic vectorises over rows.
"""

import functools
import itertools

import jax.numpy as jnp
from jax import Array

from jaxmc.discrete.logits import capped, finite
from jaxmc.noise import Words, uniform_at


def draw_from_short_rows(
    seed: Words, counter: Array, logits: Array, inverse_temperature: Array, greedy: Array
) -> Array:
    """Classes `[rows, draws]`, with the shapes of `sum_tree.descend`."""
    columns = [capped(logits[:, i : i + 1]) for i in range(logits.shape[1])]
    top = functools.reduce(jnp.maximum, columns)
    weights = [jnp.exp((column - finite(top)) * inverse_temperature) for column in columns]

    ends = list(weights)
    for first, second in itertools.combinations(range(len(columns)), 2):
        heavier = columns[first] >= columns[second]
        ends[first] += jnp.where(heavier, weights[second], 0)
        ends[second] += jnp.where(heavier, 0, weights[first])
    total = sum(weights[1:], weights[0])

    point = uniform_at(seed, counter, 0, total.dtype) * total
    # The first of the heaviest classes takes whatever the others leave.
    index = jnp.zeros(counter.shape, jnp.int32)
    for i in reversed(range(len(columns))):
        index = jnp.where(columns[i] == top, i, index)
    nearest = jnp.where(greedy, -jnp.inf, jnp.full_like(point, jnp.inf))
    for i, end in enumerate(ends):
        closer = (point <= end) & (end < nearest)
        index, nearest = jnp.where(closer, i, index), jnp.where(closer, end, nearest)
    return index

"""Moving the chosen entries of a vector to its front, and summing those between them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla.fusion import barrier, matmul

_ROW = 32


def running_count(counts: Array) -> Array:
    """The inclusive cumulative sum of flags, or of counts that add up to less than 2^24."""
    if not tuning.current().shapes_loops or len(counts) % _ROW or len(counts) <= _ROW:
        return jnp.cumsum(counts, dtype=np.int32)
    # On CPU a product with a triangle of ones is several times faster than `cumsum`.
    rows = counts.astype(np.float32).reshape(-1, _ROW)
    within = matmul(rows, np.triu(np.ones((_ROW, _ROW), np.float32))).astype(np.int32)
    before = barrier(running_count(within[:, -1]) - within[:, -1])
    return barrier((within + before[:, None]).ravel())


def count_before(flags: Array) -> Array:
    """For each flag, how many of those before it are set."""
    if len(flags) > _ROW:
        return jnp.cumsum(flags, dtype=np.int32) - flags.astype(np.int32)
    # This compiles to one loop, and `cumsum` to several.
    return (np.tri(len(flags), k=-1, dtype=bool) & flags[None]).sum(1, dtype=np.int32)


def positions(chosen: Array, ranks: Array) -> Array:
    """Where `chosen` is true, padded with its last position. `ranks` is its running count."""
    size = len(chosen)
    slots = jnp.where(chosen, ranks - 1, size)
    # The spare slot takes all that are not chosen, which spares the scatter a branch.
    found = jnp.full(size + 1, size - 1, np.int32)
    places = jnp.arange(size, dtype=np.int32)
    return found.at[slots].set(places, mode="promise_in_bounds", wrap_negative_indices=False)[:size]


def add_by_owner(totals: Array, owners: Array, values: Array) -> Array:
    """`totals.at[owners].add(values)` for sorted owners in range, with the same bits each run."""
    if tuning.current().shapes_loops:
        return totals.at[owners].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    # A GPU's threads would add to one total in any order. After round k, each entry here holds the
    # sum of its owner's last 2^(k + 1) values up to it (Hillis and Steele 1986).
    places = jnp.arange(len(values), dtype=np.int32)

    def double(sums: Array, distance: Any) -> tuple[Array, None]:
        back = jnp.maximum(places - distance, 0)
        joined = (places >= distance) & (take(owners, back) == owners)
        return sums + jnp.where(joined, take(sums, back), 0), None

    sums, _ = lax.scan(double, values, 1 << np.arange(len(values).bit_length(), dtype=np.int32))
    is_last = jnp.append(owners[1:] != owners[:-1], True)
    slots = jnp.where(is_last, owners, len(totals) + places)
    return totals.at[slots].add(sums, mode="drop", unique_indices=True)


def take(array: Array, indices: Array) -> Array:
    """`array[..., indices]`, for indices that are known to be in range."""
    return array.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entries(arrays: PyTree, indices: Array) -> PyTree:
    """`array[indices]` of each, without the three operations that would wrap a negative index."""
    options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda array: array.at[indices].get(**options), arrays)


def write(arrays: PyTree, slots: Array, written: Array, values: PyTree) -> PyTree:
    """`arrays[slots] = values`, but only where `written`. A slot beyond the end is left out."""
    slots = jnp.where(written, slots, len(jax.tree.leaves(arrays)[0]))
    options: dict = {"mode": "drop", "wrap_negative_indices": False}
    return jax.tree.map(lambda array, new: array.at[slots].set(new, **options), arrays, values)

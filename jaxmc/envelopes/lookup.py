"""Finds the cell of a point, and picks one by its mass with a read of a table (Marsaglia 1963).

A cell with the share s of the mass holds ceil(s · n) of the table's entries, for an n a little
below their number. Its proposals are then kept with probability s · n / ceil(s · n), so rounding
the shares biases nothing, however rare a cell is.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.xla.compaction import running_count, take
from jaxmc.xla.fusion import barrier

_ENTRIES_PER_CELL = 32
# Leaves room in the table for the rounding of the shares' sum.
_FILL = 0.9999
_SEARCHED_TOGETHER = 128


class Lookup(NamedTuple):
    """The spare entries name an extra cell, number `cells`, which keeps nothing."""

    table: Array  # [a power of two], cell numbers
    kept: Array  # [cells + 1], the probability that a proposal of the cell is kept
    log_mass: Array  # of all entries, spare ones included: a little above the cells' total

    @staticmethod
    def of(log_masses: Array, entries_per_cell: int = _ENTRIES_PER_CELL) -> "Lookup":
        size = 1 << (entries_per_cell * len(log_masses) - 1).bit_length()
        live, highest = log_masses > -jnp.inf, log_masses.max()
        weights = jnp.where(live, jnp.exp(log_masses - highest), 0.0)
        # Rounding up adds at most one entry to each cell.
        per_weight = (size - live.sum(dtype=np.int32)).astype(weights.dtype) * _FILL / weights.sum()
        shares = jnp.where(live, weights * per_weight, 0.0)
        counts = jnp.ceil(shares)
        ends = jnp.cumsum(counts.astype(np.int32), dtype=np.int32)
        # Entry `i` belongs to the first cell that ends after it.
        table = running_count(jnp.zeros(size, np.int32).at[ends].add(1, mode="drop"))
        kept = jnp.append(shares / jnp.maximum(counts, 1), 0.0)
        return Lookup(table, kept, highest + (math.log(size) - jnp.log(per_weight)))

    def pick(self, bits: Array) -> Array:
        """A cell for each word of 32 random bits."""
        needed = len(self.table).bit_length() - 1
        return barrier(take(self.table, (bits >> (32 - needed)).astype(np.int32)))


def locate(points: list[Array], ends: Callable[[Array], tuple[list, list]], used: Array) -> Array:
    """For each point, the number of a cell that holds it, or -1.

    The coordinates come as a list of `[points, ...]`. `ends(numbers)` gives the lower and the upper
    ends of those cells, as lists of `[cells, ...]`.
    """

    def holds(x: Array, low: Array, high: Array) -> Array:
        within = (low[None] <= x[:, None]) & (x[:, None] <= high[None])
        return within.all(tuple(range(2, within.ndim)))

    def search(index: Array, found: Array) -> Array:
        numbers = index * _SEARCHED_TOGETHER + np.arange(_SEARCHED_TOGETHER, dtype=np.int32)
        numbers = jnp.minimum(numbers, used - 1)
        inside = functools.reduce(jnp.logical_and, map(holds, points, *ends(numbers)))
        return jnp.maximum(found, jnp.where(inside, numbers[None], -1).max(1))

    rounds = (used + _SEARCHED_TOGETHER - 1) // _SEARCHED_TOGETHER
    return lax.fori_loop(jnp.int32(0), rounds, search, jnp.full(len(points[0]), -1, np.int32))

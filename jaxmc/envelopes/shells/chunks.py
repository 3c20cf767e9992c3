"""A pass over very many rows, a chunk at a time.

Its memory does not grow with the rows, and nor does the rounding of its sums: tied rows round
alike, so a plain float32 sum of a million of them can be off by a hundredth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import PyTree

_LONGEST = 1 << 14


def over_rows(visit: Callable[[PyTree, Array], tuple], rows: PyTree, width: int) -> tuple:
    """The compensated sums (Kahan 1965) of what `visit` gives for each chunk, and its rows.

    `visit(chunk, new)` returns a pytree to add up, and one with an entry for each row. The last
    chunk overlaps the one before, so it must leave out of its sums the rows that are not `new`.
    `width` is about the size of its largest array, for one row.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = min(count, tuning.current().fit(width, _LONGEST))
    places = np.arange(size, dtype=np.int32)

    def at(number: Array) -> tuple[Array, tuple]:
        start = jnp.minimum(number * size, count - size)
        chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
        return start, visit(chunk, start + places >= number * size)

    def add(number: Array, carry: tuple) -> tuple:
        totals, lost, written = carry
        start, (parts, own) = at(number)
        parts = jax.tree.map(jnp.subtract, parts, lost)
        sums = jax.tree.map(jnp.add, totals, parts)
        lost = jax.tree.map(_lost, sums, totals, parts)
        written = jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), written, own
        )
        return sums, lost, written

    parts, own = jax.eval_shape(at, jnp.int32(0))[1]
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), parts)
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), own)
    chunks = jnp.int32(-(-count // size))
    totals, _, written = lax.fori_loop(jnp.int32(0), chunks, add, (zeros, zeros, blank))
    return totals, written


def _lost(total: Array, before: Array, part: Array) -> Array:
    return jnp.where(jnp.isfinite(total), (total - before) - part, 0)

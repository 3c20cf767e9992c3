"""Sums over draws, a chunk at a time, so that memory does not grow with draws times data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.autodiff.scores import in_chunks
from jaxmc.draws import PyTree

Terms = Callable[[PyTree], list[Array]]


class Moments(NamedTuple):
    """The mean is `pivot + offset`. Kept apart, they centre a value to more digits than it has."""

    pivot: Array
    offset: Array
    variance: Array  # of the mean; NaN from one draw

    @property
    def mean(self) -> Array:
        return self.pivot + self.offset

    def centre(self, value: Array) -> Array:
        return (value - self.pivot) - self.offset


def _chunks(points: PyTree, elements: int) -> tuple[PyTree, Array, int]:
    """The points in chunks, which of them are not padding, and how many there are."""
    count, tune = len(jax.tree.leaves(points)[0]), tuning.current()
    chunks = in_chunks(points, tune.fit(elements, tune.max_proposals))
    shape = jax.tree.leaves(chunks)[0].shape[:2]
    return chunks, jnp.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape) < count, count


def _sum(live: Array, values: Array) -> Array:
    return jnp.where(lax.broadcast_in_dim(live, values.shape, (0,)), values, 0.0).sum(0)


def _zeros(terms: Terms, points: PyTree) -> list[Array]:
    shapes = jax.eval_shape(terms, jax.tree.map(lambda leaf: leaf[0], points))
    return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]


def mean(terms: Terms, points: PyTree, elements: int) -> list[Array]:
    """The mean of `terms(x)`. Its derivative recomputes each chunk and stores nothing."""
    chunks, lives, count = _chunks(points, elements)

    def sums(chunk: PyTree, live: Array) -> list[Array]:
        return [_sum(live, values) / count for values in jax.vmap(terms)(chunk)]

    def add(totals: list[Array], row: tuple) -> tuple[list[Array], None]:
        return jax.tree.map(jnp.add, totals, jax.checkpoint(sums, prevent_cse=False)(*row)), None

    return lax.scan(add, _zeros(terms, points), (chunks, lives))[0]


def moments(terms: Terms, points: PyTree, elements: int) -> list[Moments]:
    """The mean of each of `terms(x)` and its variance, from sums around the first chunk's mean."""
    chunks, lives, count = _chunks(points, elements)

    def add(totals: list[tuple], row: tuple) -> tuple[list[tuple], None]:
        chunk, live, first = row

        def update(total: tuple, values: Array) -> tuple:
            guess = values.mean(0)
            pivot = jnp.where(first & jnp.isfinite(guess), guess, total[0])
            apart = values - pivot[None]
            return pivot, total[1] + _sum(live, apart), total[2] + _sum(live, apart**2)

        return list(map(update, totals, jax.vmap(terms)(chunk))), None

    start = [(zero, zero, zero) for zero in _zeros(terms, points)]
    totals, _ = lax.scan(add, start, (chunks, lives, np.arange(len(lives)) == 0))
    pairs = float(count * (count - 1)) or np.nan
    return [
        Moments(pivot, total / count, jnp.maximum(squares - total * (total / count), 0.0) / pairs)
        for pivot, total, squares in totals
    ]

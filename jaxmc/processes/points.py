"""Finite sets of points in arrays of a fixed size, and the paper's operations on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc import noise
from jaxmc.arguments import as_key
from jaxmc.draws import PyTree, SamplingError, Status, blank_unless, is_concrete
from jaxmc.xla.programs import bounded_jit


class Points(NamedTuple):
    """A realisation of a point process.

    Attributes:
        value: `[capacity, *x.shape]`, structured like `x`. The first `count` rows are the points.
            The rest hold NaN, or the least value of an integer dtype.
        count: the number of points, or -1 if the set is not certified.
        status: a code of `Status`, for the whole set.

    >>> points = jaxmc.processes.superpose(jnp.ones(2), jnp.zeros(1))
    >>> points.value[: points.count].tolist(), bool(points.exact)
    ([1.0, 1.0, 0.0], True)
    """

    value: PyTree
    count: Array  # type: ignore[assignment]
    status: Array

    @property
    def exact(self) -> Array:
        """True where the set is certified."""
        return self.status == Status.EXACT.value

    @property
    def present(self) -> Array:
        """`[capacity]`, true in the rows that are points."""
        capacity = jax.tree.leaves(self.value)[0].shape[jnp.ndim(self.count)]
        shape = (*jnp.shape(self.count), capacity)
        return jax.lax.broadcasted_iota(np.int32, shape, len(shape) - 1) < self.count[..., None]


@bounded_jit
def packed(value: PyTree, keep: Array, status: Array) -> Points:
    """The rows where `keep` is true, moved to the front in their order."""
    order, keep = jnp.argsort(~keep, stable=True), keep & (status == 0)
    value = blank_unless(keep[order], jax.tree.map(lambda leaf: leaf[order], value))
    return Points(value, jnp.where(status == 0, keep.sum(dtype=np.int32), -1), status)


def as_rows(value: PyTree, name: str) -> tuple[PyTree, int]:
    """The leaves as arrays, and the length of the leading axis that they share."""
    value = jax.tree.map(jnp.asarray, value)
    shapes = [leaf.shape for leaf in jax.tree.leaves(value)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(f"{name} must be arrays with one row per point, not of shapes {shapes}.")
    return value, shapes[0][0]


@bounded_jit
def _filled(leaf: Array, present: Array) -> Array:
    stand_in = jnp.where(present[:1].any(), leaf[:1], jnp.ones_like(leaf[:1]))
    return jnp.where(jnp.expand_dims(present, range(1, leaf.ndim)), leaf, stand_in)


def on_rows(fn: Callable[[PyTree], PyTree], value: PyTree, present: Array) -> PyTree:
    """`fn` of every row. An absent row gets a stand-in, so that its NaN reaches no gradient."""
    return jax.vmap(fn)(jax.tree.map(lambda leaf: _filled(leaf, present), value))


def scalar_on_rows(fn: Callable, name: str, value: PyTree, present: Array) -> Array:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one point, not {type(fn).__name__}.")
    results = jnp.asarray(on_rows(fn, value, present))
    if results.ndim != 1:
        raise TypeError(f"{name} must return a scalar, not shape {results.shape[1:]}.")
    return results.astype(np.float64 if results.dtype == np.float64 else np.float32)


@bounded_jit
def uniforms(key: Array, like: Array) -> Array:
    return noise.uniform(noise.words_of_shape(noise.seed_words(key), like.shape), like.dtype)


def _as_points(points: Points | PyTree) -> Points:
    if not isinstance(points, Points):
        value, count = as_rows(points, "points")
        return Points(value, jnp.int32(count), jnp.int32(Status.EXACT))
    if jnp.ndim(points.count):
        raise ValueError(f"Expected one set of points, not {points.count.shape}. Use jax.vmap.")
    return points


def thin(
    key: Array,
    points: Points | PyTree,
    probability: Callable[[PyTree], ArrayLike] | ArrayLike,
    *,
    throw: bool = True,
) -> Points:
    """Keep each point `x` with `probability(x)`, which multiplies a Poisson intensity by it.

    `points` is `Points`, or arrays `[n, ...]` whose rows are all points. `probability` may also be
    one number. If it is outside [0, 1] at a point, the status is `INVALID_DENSITY`.

    >>> kept = jaxmc.processes.thin(jax.random.key(0), jnp.arange(4.0), lambda x: x > 1)
    >>> kept.value.tolist(), int(kept.count)
    ([2.0, 3.0, nan, nan], 2)
    """
    key, points = as_key(key, "thin(key, points, probability)"), _as_points(points)
    fn = probability if callable(probability) else lambda _: probability
    chances = scalar_on_rows(fn, "probability", points.value, points.present)
    invalid = (points.present & ~((chances >= 0) & (chances <= 1))).any()
    status = jnp.where(invalid, Status.INVALID_DENSITY.value, points.status)
    kept = packed(points.value, points.present & (uniforms(key, chances) < chances), status)
    if throw and is_concrete(invalid) and invalid:
        message = "probability must be between 0 and 1 at every point, and not NaN."
        raise SamplingError(message, Status.INVALID_DENSITY, kept)
    return kept


def map(fn: Callable[[PyTree], PyTree], points: Points | PyTree) -> Points:
    """Move each point `x` to `fn(x)`. A Poisson process with mean measure μ gets μ(fn⁻¹(·)).

    `points` is `Points`, or arrays `[n, ...]`. `fn` may change the shape and structure of a point.

    >>> jaxmc.processes.map(lambda x: 2 * x, jnp.arange(3.0)).value.tolist()
    [0.0, 2.0, 4.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {type(fn).__name__}. Call map(fn, points).")
    points = _as_points(points)
    moved = on_rows(fn, points.value, points.present)
    return points._replace(value=blank_unless(points.present, moved))


def superpose(*sets: Points | PyTree) -> Points:
    """The union of sets of points. For independent Poisson processes, the intensities add.

    Each is `Points`, or arrays `[n, ...]`. The capacities add too. For races, use `merge`.

    >>> int(jaxmc.processes.superpose(jnp.zeros((2, 3)), jnp.ones((5, 3))).count)
    7
    """
    if not sets:
        raise TypeError("superpose needs at least one set of points.")
    parts = [_as_points(points) for points in sets]
    value = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(part.value for part in parts))
    present = jnp.concatenate([part.present for part in parts])
    return packed(value, present, jnp.stack([part.status for part in parts]).max())

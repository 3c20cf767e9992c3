"""Any base, or any dict or tuple of bases, seen as one measure on boxes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.draws import PyTree, Status, is_concrete
from jaxmc.measures.base import Base, is_discrete
from jaxmc.measures.counting import Spins


def finest(dtype: Any) -> float:
    """The width below which an interval is not cut. XLA flushes subnormal numbers to zero."""
    return 64 * float(jnp.finfo(dtype).tiny)


class Region(NamedTuple):
    """A box. Both ends are inclusive and structured like `x`."""

    low: PyTree
    high: PyTree


def _is_base(node: Any) -> bool:
    return isinstance(node, Base)


def flatten(x: PyTree, dtype: Any = None) -> Array:
    """The leaves as one vector, in this dtype or their own."""
    return jnp.concatenate([a.ravel().astype(dtype or a.dtype) for a in jax.tree.leaves(x)])


def _in_shell(base: Base, low: Array, high: Array) -> Array:
    start, end = base.inside_shells()
    return (low < start) | (high > end)


def can_cut(low: Array, high: Array, position: Array) -> Array:
    if is_discrete(low):
        return (low <= position) & (position < high)
    return (low < position) & (position < high) & (high - low > finest(low.dtype))


@functools.lru_cache(256)
def _example(tree: Any, types: tuple, x64: bool) -> tuple[list, Any]:
    """The leaves and the structure of `x`, for a `Product` of parameters with these types."""
    abstract = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types)
    shapes = jax.eval_shape(Product.support, jax.tree.unflatten(tree, abstract)).low
    leaves, structure = jax.tree.flatten(shapes)
    return [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves], structure


class Product(NamedTuple):
    """The product of the bases in a pytree. Axes count its coordinates in flattened order."""

    bases: PyTree

    @staticmethod
    def of(bases: PyTree) -> "Product":
        factors = jax.tree.leaves(bases, is_leaf=_is_base)
        if not factors or not all(map(_is_base, factors)):
            raise TypeError(
                "A base is a Box, Normal, Spins or Integers, or a dict or tuple of them, "
                f"not {type(bases).__name__}."
            )
        return Product(bases)

    @property
    def factors(self) -> list[Base]:
        return jax.tree.leaves(self.bases, is_leaf=_is_base)

    def unflatten(self, leaves: Any) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.bases, is_leaf=_is_base), leaves)

    def each(self, fn: Callable[..., Any], *trees: PyTree) -> list:
        """`fn(base, *leaves)` for every factor."""
        columns = zip(self.factors, *map(jax.tree.leaves, trees), strict=True)
        return [fn(*column) for column in columns]

    def _region(self, pairs: list[tuple[Array, Array]]) -> Region:
        return Region(*map(self.unflatten, zip(*pairs, strict=True)))

    def support(self) -> Region:
        return self._region(self.each(lambda base: base.support()))

    def landmarks(self) -> tuple[PyTree, PyTree]:
        """The centre and the scale of each coordinate."""
        return self._region(self.each(lambda base: base.landmarks()))

    def example(self) -> PyTree:
        """The shapes and dtypes of `x`."""
        parameters, tree = jax.tree.flatten(self)
        types = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, parameters))
        leaves, structure = _example(tree, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        return jax.tree.unflatten(structure, leaves)

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.example()))

    @property
    def discrete(self) -> bool:
        return all(map(is_discrete, jax.tree.leaves(self.example())))

    @property
    def float_dtype(self) -> np.dtype:
        """The dtype of masses and Gumbels."""
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(self.example()) if not is_discrete(leaf)]
        return max(dtypes or [jnp.result_type(float)], key=lambda dtype: dtype.itemsize)

    def root(self) -> Region:
        """The support, with finite stand-ins for infinite ends."""
        return self._region(self.each(lambda base: base.finite_support()))

    def inside_shells(self) -> Region:
        """The root without the outermost shell at each infinite end."""
        return self._region(self.each(lambda base: base.inside_shells()))

    def ordinary_point(self) -> PyTree:
        """A point near the landmarks: where each coordinate of the root would be cut."""

        def point(base: Base, low: Array, high: Array) -> Array:
            return jnp.clip(base.around(base.split(low, high)[1].astype(low.dtype))[0], low, high)

        return self.unflatten(self.each(point, *self.root()))

    @property
    def counts(self) -> list[bool]:
        """For each factor, whether it is a range of integers, along which a density has a slope."""
        return self.each(lambda base, x: is_discrete(x) and type(base) is not Spins, self.example())

    def with_infinite_ends(self, region: Region) -> Region:
        """The inverse of `root`, for a part of it."""

        def restore(end: Array, finite: Array, stated: Array) -> Array:
            return jnp.where(end == finite, stated, end)

        return jax.tree.map(restore, region, self.root(), self.support())

    def log_mass(self, region: Region) -> Array:
        masses = self.each(lambda base, low, high: base.log_mass(low, high), *region)
        return flatten(masses, self.float_dtype).sum()

    def log_total(self) -> Array:
        """The log mass of the root."""
        return flatten(self.each(lambda base: base.log_total()), self.float_dtype).sum()

    def log_density(self, x: PyTree) -> Array:
        terms = self.each(
            lambda base, leaf: base.log_density(leaf).sum().astype(self.float_dtype), x
        )
        return functools.reduce(jnp.add, terms)

    def inside(self, x: PyTree) -> PyTree:
        """Move a point off the ends of a continuous support, where densities are often NaN."""

        def nudge(leaf: Array, low: Array, high: Array) -> Array:
            if is_discrete(leaf):
                return leaf
            # Subnormal numbers are flushed to zero, so the neighbour of zero is not enough.
            tiny = float(jnp.finfo(leaf.dtype).tiny)
            first = jnp.maximum(jnp.nextafter(low, high), low + tiny)
            return jnp.clip(leaf, first, jnp.minimum(jnp.nextafter(high, low), high - tiny))

        return jax.tree.map(nudge, x, *jax.lax.stop_gradient(self.support()))

    def draw(self, seed: noise.Words, region: Region) -> PyTree:
        """A draw in the region. It uses the streams of `seed` from 1 on."""
        points = []
        for stream, (base, low, high) in enumerate(self.each(lambda *row: row, *region), 1):
            point = base.draw(noise.words_of_shape(seed, low.shape, stream), low, high)
            points.append(jnp.clip(point.astype(low.dtype), low, high))
        return self.inside(self.unflatten(points))

    def shell(self, region: Region) -> tuple[Array, Array]:
        """Whether the region reaches an outermost shell: of any base, and of an improper one."""
        reaches = improper = jnp.zeros((), bool)
        for base, outside in zip(self.factors, self.each(_in_shell, *region), strict=True):
            out = outside.any()
            reaches, improper = reaches | out, improper | out if base.improper else improper
        return reaches, improper

    def open_tails(self, region: Region) -> Array:
        """`[size]`, along which coordinates the region reaches the shell of an improper base."""
        reaches = self.each(lambda base, *ends: _in_shell(base, *ends) & base.improper, *region)
        return flatten(reaches, bool)

    def is_vast(self, region: Region) -> Array:
        """Whether nearly all of the region's mass is orders of magnitude beyond its near end."""

        def vast(base: Base, low: Array, high: Array) -> Array:
            if not base.improper or is_discrete(low):
                return jnp.bool(False)
            center, scale = base.landmarks()
            near = jnp.maximum(jnp.maximum(low - center, center - high), 0.0)
            return (high - low > 16 * (scale + near)).any()

        return functools.reduce(jnp.logical_or, self.each(vast, *region))

    def is_unresolved(self, x: PyTree) -> Array:
        """Whether a continuous coordinate is nearer to zero than any cut can come."""
        floats = [leaf for leaf in jax.tree.leaves(x) if not is_discrete(leaf)]
        return jnp.array(
            [(jnp.abs(leaf) < finest(leaf.dtype)).any() for leaf in floats], bool
        ).any()

    def _by_coordinate(self, vector: Array) -> list[Array]:
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.example())]
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def split(
        self, region: Region, wish: tuple[Array, Array] | None = None
    ) -> tuple[Region, Array]:
        """Two parts of the region, stacked, and whether it is an atom that cannot be cut.

        `wish` is a user's `(axis, position)`. If it would leave a part empty, the bases choose.
        Both parts of an atom are the atom.
        """
        axes = np.arange(self.size, dtype=np.int32)
        scores, positions = [], []
        for (base, low, high), own in zip(
            self.each(lambda *row: row, *region),
            self._by_coordinate(jnp.asarray(axes)),
            strict=True,
        ):
            score, position = base.split(low, high)
            position = position.astype(low.dtype)
            if not is_discrete(low):
                position = jnp.where(can_cut(low, high, position), position, low / 2 + high / 2)
            if wish is not None:
                wanted = jnp.asarray(wish[1])
                if is_discrete(low):
                    wanted = jnp.minimum(jnp.floor(wanted).astype(low.dtype), high - 1)
                wanted = wanted.astype(low.dtype)
                granted = (own == wish[0].astype(np.int32)) & can_cut(low, high, wanted)
                score = jnp.where(granted, jnp.inf, score)
                position = jnp.where(granted, wanted, position)
            scores.append(jnp.where(can_cut(low, high, position), score, -jnp.inf))
            positions.append(position)
        score = flatten(scores, self.float_dtype)
        highest = score.max()
        axis = jnp.where(score == highest, axes, len(axes)).min()
        atom = ~(highest > -jnp.inf)
        return self.cut(region, self._by_coordinate((axes == axis) & ~atom), positions), atom

    def cut(self, region: Region, chosen: PyTree, positions: PyTree) -> Region:
        """The two sides, stacked, of a cut at `positions` along the one `chosen` coordinate."""

        def sides(base: Base, low: Array, high: Array, here: Array, position: Array) -> tuple:
            end, start = base.around(position)
            lows = jnp.stack([low, jnp.where(here, start, low)])
            return lows, jnp.stack([jnp.where(here, end, high), high])

        return self._region(self.each(sides, *region, chosen, positions))

    def status(self) -> Array:
        """`EXACT`, or the status of the first requirement that fails."""
        status = jnp.zeros((), np.int32)
        for base in reversed(self.factors):
            for requirement in reversed(base.requirements()):
                status = jnp.where(jnp.all(requirement.holds), status, requirement.status.value)
        return status

    def complaint(self) -> tuple[Status, str]:
        """The first requirement that fails, in words, if the parameters are concrete."""
        for base in self.factors if is_concrete(self) else []:
            for holds, status, message in base.requirements():
                if is_concrete(holds) and not np.all(holds):
                    return status, f"{message} Got {base}."
        return Status.EXACT, ""

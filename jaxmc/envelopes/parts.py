"""Which coordinates of a base an envelope can tilt."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.measures.base import Base, is_discrete
from jaxmc.measures.box import Box
from jaxmc.measures.normal import Normal
from jaxmc.measures.product import Product, flatten


class Parts:
    """A base as one flat vector of `size` tilted coordinates, and the `rest` of its factors.

    A tilted coordinate is continuous and has a known density, which is bounded together with the
    target's. The rest, such as integers, are drawn from the base itself.
    """

    def __init__(self, base: Product) -> None:
        self.base, self.float_dtype = base, base.float_dtype
        self._examples = jax.tree.leaves(base.example())
        self._tilted = [
            not is_discrete(example) and type(factor).log_density is not Base.log_density
            for factor, example in zip(base.factors, self._examples, strict=True)
        ]
        self.size = sum(math.prod(example.shape) for example in self._select(self._examples))
        others = self.rest_of(base.factors)
        self.rest = Product(others) if others else None

    def _select(self, items: list) -> list:
        return [item for item, tilted in zip(items, self._tilted, strict=True) if tilted]

    def rest_of(self, items: list) -> list:
        return [item for item, tilted in zip(items, self._tilted, strict=True) if not tilted]

    def flatten(self, x: PyTree) -> Array:
        """The tilted coordinates of anything structured like `x`."""
        return self._concatenate(self._select(jax.tree.leaves(x)))

    def _concatenate(self, leaves: list[Array]) -> Array:
        return flatten([jnp.zeros(0, self.float_dtype), *leaves], self.float_dtype)

    def join(self, tilted: PyTree, rest: list) -> PyTree:
        """A point, from its tilted vector and the rest. The vector may be a pytree of vectors."""
        leaves, others, start = [], iter(rest), 0
        for example, is_tilted in zip(self._examples, self._tilted, strict=True):
            if not is_tilted:
                leaves.append(next(others))
                continue
            stop = start + math.prod(example.shape)

            def part(
                vector: Array, own: slice = slice(start, stop), like: Array = example
            ) -> Array:
                return vector[..., own].reshape(vector.shape[:-1] + like.shape).astype(like.dtype)

            leaves.append(jax.tree.map(part, tilted))
            start = stop
        return self.base.unflatten(leaves)

    def log_density(self, x: PyTree) -> Array:
        """The base's log density in the tilted coordinates."""
        pairs = self._select(list(zip(self.base.factors, jax.tree.leaves(x), strict=True)))
        terms = [factor.log_density(leaf).sum().astype(self.float_dtype) for factor, leaf in pairs]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros((), self.float_dtype)

    def precision_roots(self) -> Array | None:
        """If that log density is a constant minus Σ (r · (x - m))² / 2, the `[size]` numbers r."""
        roots = []
        for factor, example in self._select(
            list(zip(self.base.factors, self._examples, strict=True))
        ):
            if type(factor).log_density not in (Box.log_density, Normal.log_density):
                return None
            normal = isinstance(factor, Normal)
            roots.append(1 / factor.landmarks()[1] if normal else jnp.zeros(example.shape))
        return self._concatenate(roots)

    def coordinates(self) -> np.ndarray:
        """The index in the flattened `x` of each tilted coordinate, and then of each other one."""
        sizes = [math.prod(example.shape) for example in self._examples]
        return np.argsort(~np.repeat(self._tilted, sizes), kind="stable").astype(np.int32)

    def landmarks(self) -> tuple[Array, Array]:
        """The centre and the scale of each tilted coordinate."""
        centers, scales = self.base.landmarks()
        return self.flatten(centers), self.flatten(scales)

"""Lebesgue measure on a box."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.measures.base import LONG_SIDE, Base, as_parameter, broadcast_floats, cut_outwards


class Box(Base):
    """Lebesgue measure between `low` and `high`. `x` has their broadcast shape.

    Ends may be infinite.

    >>> target = jaxmc.Target(lambda x: -jnp.abs(x).sum(), jaxmc.Box(jnp.zeros(2), jnp.inf))
    >>> jaxmc.astar(jax.random.key(0), target, (5,)).value.shape
    (5, 2)
    """

    improper = True

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = as_parameter(low, "Box")
        self.high = as_parameter(high, "Box")

    def support(self) -> tuple[Array, Array]:
        low, high = broadcast_floats(self.low, self.high)
        return low, high

    def log_mass(self, low: Array, high: Array) -> Array:
        # Halving first keeps the widest boxes from overflowing.
        return jnp.log(high / 2 - low / 2) + 0.6931471805599453

    def quantile(self, u: Array, low: Array, high: Array) -> Array:
        half = u * (high / 2 - low / 2)
        return low + half + half

    def split(self, low: Array, high: Array) -> tuple[Array, Array]:
        start, end = self.support()
        center, scale = self.landmarks()
        width, position = cut_outwards(low, high, center, scale)
        # A heavy tail needs every side cut to its own order of magnitude before any is cut finer.
        near = jnp.maximum(jnp.maximum(low - center, center - high), 0.0) / scale
        spans_magnitudes = (end - start > LONG_SIDE) & (width > 1 + near)
        return jnp.where(spans_magnitudes, 1e19 * jnp.log1p(width / (1 + near)), width), position

    def log_density(self, x: Array) -> Array:
        return jnp.zeros(x.shape, x.dtype)


class SurveyedBox(Box):
    """A `Box` that knows at what magnitude a target has its mass. See `search/magnitudes.py`."""

    def __init__(self, box: Box, unit: Array, edges: tuple[Array, Array]) -> None:
        self.low, self.high, self.unit, self.edges = box.low, box.high, unit, edges

    def landmarks(self) -> tuple[Array, Array]:
        center, scale = super().landmarks()
        return center, scale * self.unit

    def finite_support(self) -> tuple[Array, Array]:
        return self.edges

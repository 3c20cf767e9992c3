"""Counting measures: ranges of integers, and spins."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc import noise
from jaxmc.draws import Status
from jaxmc.measures.base import Base, Requirement, count_between


def _multiply_high(a: Array, b: Array) -> Array:
    """The upper 32 bits of a product of uint32s, without 64-bit integers."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def random_below(words: noise.Words, count: Array) -> Array:
    """A uniform integer below the unsigned `count`. With 64 bits, no value is favoured."""
    high, low = words
    if count.dtype == np.uint64:
        return ((high.astype(np.uint64) << 32) | low.astype(np.uint64)) % count
    fraction = high * count
    carry = fraction + _multiply_high(low, count) < fraction
    return _multiply_high(high, count) + carry.astype(np.uint32)


def _as_end(end: Any) -> Any:
    """JAX would wrap a host integer that is too wide for it before any sampler could see it."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(end)):
        return jnp.asarray(end)
    values, limits = np.asarray(end), np.iinfo(jnp.result_type(int))
    if (
        values.dtype.kind in "iuO"
        and values.size
        and (values.min() < limits.min or values.max() > limits.max)
    ):
        raise ValueError(
            f"Integers needs ends that fit {limits.dtype}, not {end}. "
            "Enable jax_enable_x64, or shift the range."
        )
    return values if isinstance(end, list | tuple) else end


class Integers(Base):
    """Counting measure on the integers with `low <= x < high`. `x` has their broadcast shape.

    The density may index arrays with `x`. A `bound` or `split` is given inclusive ends.

    >>> logits = jnp.array([0.0, -jnp.inf, 1.0])
    >>> target = jaxmc.Target(lambda i: logits[i], jaxmc.Integers(0, 3))
    >>> sorted(set(jaxmc.astar(jax.random.key(0), target, (50,)).value.tolist()))
    [0, 2]
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _as_end(low), _as_end(high)

    def support(self) -> tuple[Array, Array]:
        ends = jnp.asarray(self.low), jnp.asarray(self.high)
        if not all(jnp.issubdtype(end.dtype, jnp.integer) for end in ends):
            raise TypeError("Integers needs finite integer ends. For real numbers, use Box.")
        dtype = np.int64 if any(end.dtype.itemsize == 8 for end in ends) else np.int32
        low, high = jnp.broadcast_arrays(*(end.astype(dtype) for end in ends))
        return low, high - 1

    def log_mass(self, low: Array, high: Array) -> Array:
        return jnp.log(count_between(low, high))

    def draw(self, words: noise.Words, low: Array, high: Array) -> Array:
        count = lax.bitcast_convert_type(high - low, f"uint{8 * low.dtype.itemsize}") + 1
        return low + lax.bitcast_convert_type(random_below(words, count), low.dtype)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros(x.shape)

    def requirements(self) -> list[Requirement]:
        low, last = self.support()
        # An unsigned end beyond the signed range changes sign.
        ends = (low, jnp.asarray(self.low)), (last + 1, jnp.asarray(self.high))
        fit = jnp.stack([jnp.any(cast < 0) == jnp.any(given < 0) for cast, given in ends])
        return [
            Requirement(fit, Status.INVALID_DENSITY, "Integers needs ends in the signed range."),
            Requirement(low < last + 1, Status.ZERO_MASS, "Integers needs low < high."),
        ]


class Spins(Base):
    """Counting measure on {-1, 1}^n. `x` is an integer vector of shape `[n]`.

    In a box, a free spin has `low = -1` and `high = 1`, and a fixed one has `low == high`.

    >>> target = jaxmc.Target(lambda x: 20.0 * x.sum(), jaxmc.Spins(3))
    >>> jaxmc.astar(jax.random.key(0), target).value.tolist()
    [1, 1, 1]
    """

    static = ("n",)

    def __init__(self, n: int) -> None:
        try:
            self.n = operator.index(n)
        except TypeError:
            raise TypeError(f"Spins needs a Python integer, not {n!r}.") from None
        if self.n < 1:
            raise ValueError(f"Spins needs at least one spin, not {n}.")

    def support(self) -> tuple[Array, Array]:
        return jnp.full(self.n, -1, np.int32), jnp.full(self.n, 1, np.int32)

    def log_mass(self, low: Array, high: Array) -> Array:
        return jnp.where(low < high, np.log(2).item(), 0.0)

    def draw(self, words: noise.Words, low: Array, high: Array) -> Array:
        return jnp.where(words[0] >> 31 == 1, high, low)

    def around(self, position: Array) -> tuple[Array, Array]:
        return jnp.full_like(position, -1), jnp.full_like(position, 1)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros(x.shape)

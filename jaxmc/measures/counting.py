"""Counting measures: ranges of integers, and spins."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc import noise
from jaxmc.arguments import require_unmasked
from jaxmc.draws import Status
from jaxmc.measures.base import Base, Requirement, count_between, cut_outwards, is_discrete

_NOT_WHOLE = "Integers needs ends that are integers or infinite. For real numbers, use Box."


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
    require_unmasked(end, "An end of Integers")
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(end)):
        return jnp.asarray(end)
    values, limits = np.asarray(end), np.iinfo(jnp.result_type(int))
    if values.dtype.kind == "f" and (values != np.floor(values)).any():
        raise TypeError(_NOT_WHOLE)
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

    The density may index arrays with `x`. A `bound` or `split` is given inclusive ends. An end may
    be infinite; it is then searched for 2³⁰ integers (2⁶² with `jax_enable_x64`).

    >>> logits = jnp.array([0.0, -jnp.inf, 1.0])
    >>> target = jaxmc.Target(lambda i: logits[i], jaxmc.Integers(0, 3))
    >>> sorted(set(jaxmc.astar(jax.random.key(0), target, (50,)).value.tolist()))
    [0, 2]
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _as_end(low), _as_end(high)

    @property
    def improper(self) -> bool:  # type: ignore[override]
        """Only a float can be infinite, so this is known under a trace."""
        return any(jnp.issubdtype(jnp.result_type(e), jnp.floating) for e in (self.low, self.high))

    def _ends(self) -> list[Array]:
        return list(jnp.broadcast_arrays(self.low, self.high))

    def _at(self, side: int, infinity: float) -> Array:
        end = self._ends()[side]
        return jnp.zeros(end.shape, bool) if is_discrete(end) else end == infinity

    def _reaching(self, shift: int) -> tuple[Array, Array]:
        """The inclusive ends, with an infinite one `2 ** -shift` of the way to its edge."""
        ends = self._ends()
        dtype = np.int64 if any(end.dtype.itemsize == 8 for end in ends) else np.int32
        if not self.improper:
            return ends[0].astype(dtype), ends[1].astype(dtype) - 1
        low, high = (jnp.where(jnp.isinf(end), 0, end).astype(dtype) for end in ends)
        # Half of the dtype's range, so that a density can add to `x` without wrapping around.
        most = np.iinfo(dtype).max
        below = jnp.minimum(high, 0), jnp.minimum(most + jnp.minimum(high, 0), most // 2 + 1)
        above = jnp.maximum(low, 0), jnp.minimum(most - jnp.maximum(low, 0), most // 2 + 1)
        return (
            jnp.where(self._at(0, -np.inf), below[0] - (below[1] >> shift), low),
            jnp.where(self._at(1, np.inf), above[0] + (above[1] >> shift), high) - 1,
        )

    def support(self) -> tuple[Array, Array]:
        return self._reaching(0)

    def inside_shells(self) -> tuple[Array, Array]:
        return self._reaching(1)

    def split(self, low: Array, high: Array) -> tuple[Array, Array]:
        score, middle = super().split(low, high)
        if not self.improper:
            return score, middle
        # An infinite range is cut outwards from the integer that is nearest to zero.
        center = jnp.clip(0, *self.support())
        start, end = (low - center).astype(float), (high - center).astype(float)
        width, position = cut_outwards(start, end, 0.0, 1.0)
        near = jnp.maximum(jnp.maximum(start, -end), 0.0)
        outwards = jnp.clip(center + position.astype(low.dtype), low, high - 1)
        infinite = self._at(0, -np.inf) | self._at(1, np.inf)
        # The spread of a count is about its square root.
        score = jnp.where(infinite, count_between(low, high) * lax.rsqrt(1 + near), score)
        return score, jnp.where(infinite & (width > 1 + near), outwards, middle)

    def log_mass(self, low: Array, high: Array) -> Array:
        return jnp.log(count_between(low, high))

    def draw(self, words: noise.Words, low: Array, high: Array) -> Array:
        count = lax.bitcast_convert_type(high - low, f"uint{8 * low.dtype.itemsize}") + 1
        return low + lax.bitcast_convert_type(random_below(words, count), low.dtype)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros(x.shape)

    def requirements(self) -> list[Requirement]:
        low, last = self.support()
        whole, fit = jnp.bool(True), jnp.bool(True)
        for cast, given in zip((low, last + 1), self._ends(), strict=True):
            if is_discrete(given):  # An unsigned end beyond the signed range changes sign.
                fit &= jnp.any(cast < 0) == jnp.any(given < 0)
            else:  # A larger float may have been rounded.
                exact = jnp.abs(given) < 2 / jnp.finfo(given.dtype).eps
                whole &= (jnp.isinf(given) | (exact & (given == jnp.floor(given)))).all()
        ordered = (low < last + 1) & ~self._at(0, np.inf) & ~self._at(1, -np.inf)
        return [
            Requirement(whole, Status.INVALID_DENSITY, _NOT_WHOLE),
            Requirement(fit, Status.INVALID_DENSITY, "Integers needs ends in the signed range."),
            Requirement(ordered, Status.ZERO_MASS, "Integers needs low < high."),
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

"""Interval arithmetic (Moore 1966), and what the interpreter knows of one array.

Over a box, each array v has bounds lower ≤ v ≤ upper at every point where it is not NaN:

    [a, b] + [c, d] = [a + c, b + d]
    [a, b] · [c, d] = the hull of ac, ad, bc and bd, with 0 · ∞ = 0

Ends are rounded to nearest, as the function's own values are, so a monotone operation needs no
allowance. `widen` rounds outward where a bound is computed by another formula than the value.
A GPU's quotients and roots are not rounded to nearest, so their ends get an allowance there.
Here and in the rules, ε is the spacing of the floats at 1, and n ulps are a relative error of n ε.

An end that is NaN means "unknown", and becomes infinite when the result leaves the interpreter. So
a rule needs no guard for soundness as long as NaN ends stay NaN and decide no comparison. XLA's
`max` and `min` along an axis may drop a NaN, so their operands go through `known` first.

An array may also have an affine form; `forms` has its arithmetic. S is the array's shape, and D the
number of coordinates.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc import tuning

Pair = tuple[Any, Any]


class DenseForm(NamedTuple):
    """value ∈ slope · offset + [below, above], where offset is the point minus the anchor."""

    slope: Any  # [D, *S]
    below: Any  # [*S]
    above: Any  # [*S]
    center: Any  # [*S], the value at the anchor. It guides tangents, and no bound relies on it.
    offsets: Pair  # [D] each, the range of the offset


class Basis(NamedTuple):
    """An array with a dense form, in which the forms of other arrays are written."""

    dense: DenseForm
    pivot: Any  # [*S], a finite value near the center
    low: Any  # [*S], the range of the array minus the pivot
    high: Any
    tight: bool  # whether that range is already within the range of the dense form


class Form(NamedTuple):
    """value ∈ coefficient * (basis - pivot) + [below, above], element by element.

    A chain of elementwise operations shares one basis. So it costs nothing per coordinate, and the
    basis's own remainder is counted once. The arrays broadcast to S.
    """

    basis: Basis
    coefficient: Any  # None for the basis itself
    below: Any
    above: Any
    center: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """The bounds of one array over the box."""

    lower: Any  # [*S]
    upper: Any  # [*S]
    form: Form | None = None
    undefined: Any = None  # [*S], where the value may be NaN; None if it is known not to be
    exact: bool = False  # a constant, with `lower is upper`
    literal: Any = None  # the Python number that fills it, if one is known to
    nonnegative: bool = False  # known from the graph, whatever the box
    as_float: "Interval | None" = None  # of integers: the same values as floats, with their form
    side: Any = None  # positive if the result rises with this array, negative if it falls

    @property
    def ends(self) -> Pair:
        return self.lower, self.upper

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)

    def but(self, **changes: Any) -> "Interval":
        return dataclasses.replace(self, **changes)

    def with_ends(self, lower: Any, upper: Any) -> "Interval":
        return self.but(lower=lower, upper=upper)


def constant(value: Any, literal: Any = None) -> Interval:
    return Interval(value, value, exact=True, literal=literal)


def either(*flags: Any) -> Any:
    """The union of flags, of which None is statically false."""
    present = [flag for flag in flags if flag is not None]
    return functools.reduce(jnp.logical_or, present) if present else None


def extremes(dtype: Any) -> Pair:
    """The least and the greatest value of a dtype."""
    if dtype == jnp.bool_:
        return jnp.array(False), jnp.array(True)
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.array(jnp.iinfo(dtype).min, dtype), jnp.array(jnp.iinfo(dtype).max, dtype)
    return jnp.array(-jnp.inf, dtype), jnp.array(jnp.inf, dtype)


def known(lower: Any, upper: Any) -> Pair:
    """Make unknown ends infinite."""
    if not jnp.issubdtype(lower.dtype, jnp.floating):
        return lower, upper
    return jnp.where(lower == lower, lower, -jnp.inf), jnp.where(upper == upper, upper, jnp.inf)


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def largest(x: Any) -> float:
    return float(jnp.finfo(x.dtype).max)


def smallest(x: Any) -> float:
    """The least normal float. On a CPU, XLA flushes anything smaller to zero."""
    return float(jnp.finfo(x.dtype).tiny)


def faint(x: Any) -> float:
    """Above this size, what a sum can lose by underflow is within its ordinary rounding."""
    return smallest(x) / epsilon(x)


def subnormal_nats(x: Any) -> float:
    """How far the logarithm of a positive float may lie below that of `smallest`."""
    return -math.log(epsilon(x)) if tuning.current().keeps_subnormals else 0.0


def division_ulps(x: Any) -> int:
    """The error of a quotient or a square root, or 0 where it is correctly rounded."""
    return tuning.current().division_ulps if x.dtype == jnp.float32 else 0


def widen_quotient(lower: Any, upper: Any) -> Pair:
    """The ends of a quotient or a root, which may err inward where a value between errs outward."""
    ulps = division_ulps(lower)
    return widen(lower, upper, 2 * ulps + 1) if ulps else (lower, upper)


def finite(x: Any) -> jax.Array:
    """Clip infinities to the largest float."""
    return jnp.clip(x, -largest(x), largest(x))


def widen(lower: Any, upper: Any, ulps: float = 1) -> Pair:
    """Move ends outward by `ulps` times ε, relative to their own size."""
    less, more = 1 - ulps * epsilon(lower), 1 + ulps * epsilon(lower)
    return jnp.minimum(lower * less, lower * more), jnp.maximum(upper * less, upper * more)


def times(a: Any, b: Any) -> jax.Array:
    """A product in which 0 · ∞ = 0."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def scale(factor: Any, lower: Any, upper: Any) -> Pair:
    """An interval times a constant, which is a Python number if it is known."""
    if isinstance(factor, int | float):
        if factor in (1, -1):
            return (lower, upper) if factor == 1 else (-upper, -lower)
        if factor == 0:
            return jnp.zeros_like(lower), jnp.zeros_like(upper)
        return (lower * factor, upper * factor) if factor > 0 else (upper * factor, lower * factor)
    rising, zero = factor > 0, factor == 0
    return (
        jnp.where(zero, 0, factor * jnp.where(rising, lower, upper)),
        jnp.where(zero, 0, factor * jnp.where(rising, upper, lower)),
    )


def hull(*values: Any) -> Pair:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def product(a: Pair, b: Pair) -> Pair:
    return hull(*(times(x, y) for x in a for y in b))


def magnitude(lower: Any, upper: Any) -> Pair:
    """The range of the absolute value."""
    return jnp.maximum(jnp.maximum(lower, -upper), 0), jnp.maximum(-lower, upper)


def meet(a: Pair, b: Pair) -> Pair:
    """The intersection of two intervals, either of which may have unknown ends."""
    return jnp.fmax(a[0], b[0]), jnp.fmin(a[1], b[1])


def choose(condition: Any, a: Pair, b: Pair) -> Pair:
    return jnp.where(condition, a[0], b[0]), jnp.where(condition, a[1], b[1])

"""Squares, integer and real powers, and `log1p` of a square."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.rules import arithmetic, elementary
from jaxmc.bounds.rules.curve import Curve, gap
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _size(x: Interval) -> Pair:
    natural = x.nonnegative or jnp.issubdtype(x.dtype, jnp.unsignedinteger)
    return x.ends if natural else intervals.magnitude(*x.ends)


def square(x: Interval) -> Interval:
    least, most = _size(x)
    ends = least * least, most * most
    if x.form is None:
        return Interval(*ends, nonnegative=True)
    p = forms.tangent_point(x)
    excess = jnp.maximum(p - x.lower, x.upper - p) ** 2 * (1 + 8 * intervals.epsilon(p))
    return forms.tangent(ends, [(2 * p, x, p)], p * p, (0, excess), ulps=1).but(nonnegative=True)


def _integer_power(x: Interval, n: int) -> Interval:
    if n < 0:
        return arithmetic.reciprocal(_integer_power(x, -n).but(nonnegative=n % 2 == 0))
    if n < 3:
        return [intervals.constant(jnp.ones_like(x.lower)), x, square(x)][n].but(exact=False)
    power = functools.partial(lax.integer_pow, y=n)
    values = power(x.lower), power(x.upper)
    if n % 2:
        return elementary.odd(power, ulps=n).with_tangent(x, values, values)
    least, most = _size(x)
    return Curve(power, ulps=n).with_tangent(x, values, (power(least), power(most)))


def _square_of_product(x: Interval, a: Interval, b: Interval, divides: bool, side: Any) -> Interval:
    """As `a² · b²`, a residual over its scale keeps its tangent on a wide box."""
    a, b = square(a), square(b)
    plain, b = square(x.but(form=None)), arithmetic.reciprocal(b) if divides else b
    result = arithmetic.product_within(plain.ends, a, b, side)
    # Either square may underflow where their product does not.
    lost = intervals.times(float(jnp.finfo(x.dtype).tiny), a.upper + b.upper)
    rest = jnp.zeros_like(lost), lost
    return forms.combine(plain.ends, [(1, result, None)], forms.tangent_point(x) ** 2, rest, ulps=8)


@rule("square", "integer_pow", sided=True)
@wrapping
def _square(node: Node, x: Interval, *factors: Interval, side: Any = None) -> Interval:
    if factors and side is not None and x.form is not None:
        a, b = factors
        return _square_of_product(x, a, b, node.inputs[0].op == "div", side)
    return square(x) if node.op == "square" else _integer_power(x, node.params["y"])


def _power_range(x: Interval, p: Interval) -> tuple[Pair, Any]:
    """The range of `x ** p`, and where it may be NaN."""

    def corners(low: Any, high: Any) -> Pair:
        exponents = p.ends[:1] if p.exact else p.ends
        return intervals.hull(*(jnp.abs(base) ** q for base in (low, high) for q in exponents))

    right = corners(jnp.maximum(x.lower, 0), jnp.maximum(x.upper, 0))
    if x.nonnegative:
        return right, None
    # A negative base has a power only at whole exponents, whose parity gives the sign.
    least, most = corners(jnp.minimum(x.lower, 0), jnp.minimum(x.upper, 0))
    single = p.lower == p.upper
    whole = ~(jnp.floor(p.upper) < p.lower)
    left = intervals.choose(p.lower % 2 == 0, (least, most), (-most, -least))
    left = intervals.choose(single, left, (-most, most))
    both = jnp.minimum(left[0], right[0]), jnp.maximum(left[1], right[1])
    negative = ~(x.lower >= 0)
    ends = intervals.choose(negative & whole, intervals.choose(x.upper < 0, left, both), right)
    return ends, negative & ~(single & whole)


@rule("pow")
def _pow(node: Node, x: Interval, p: Interval) -> Interval:
    whole = not p.is_float
    if whole:
        p = Interval(p.lower.astype(x.dtype), p.upper.astype(x.dtype), exact=p.exact)
    ends, undefined = _power_range(x, p)
    undefined = None if whole else undefined
    if not forms.sloped(x, p):
        return Interval(*ends, undefined=undefined)
    if not p.exact:
        logarithm = intervals.constant(jnp.log(x.lower)) if x.exact else elementary.LOG(x)
        smooth = elementary.EXP(arithmetic.multiply(p, logarithm))
        result = forms.combine(
            ends, [(1, smooth, None)], forms.tangent_point(smooth), keep=x.lower > 0
        )
        return result.but(undefined=undefined)
    q = p.lower
    low, high = intervals.choose(
        q % 1 == 0, x.ends, (jnp.maximum(x.lower, 0), jnp.maximum(x.upper, 0))
    )
    at = jnp.clip(forms.tangent_point(x), low, high)
    value, k = at**q, q * at ** (q - 1)
    gaps = [gap(u**q, value, k * (u - at), 4) for u in (low, high, jnp.clip(-at, low, high))]
    below, above = intervals.hull(*(side for pair in gaps for side in pair), jnp.zeros_like(value))
    convex = ((low >= 0) | (q % 2 == 0)) & ((q >= 1) | (q <= 0))
    concave = (low >= 0) & (q > 0) & (q < 1)
    sides = jnp.where(convex, 0, below), jnp.where(concave, 0, above)
    k = jnp.where((q < 0) & (low < 0) & (high >= 0), jnp.nan, k)  # no tangent across a pole
    result = forms.tangent(ends, [(k, x, at)], value, sides, one_sided=convex | concave, ulps=4)
    return result.but(undefined=undefined)


@rule("hypot")
def _hypot(node: Node, a: Interval, b: Interval) -> Interval:
    """The modulus of `a + ib`. It is convex, so it is furthest above a tangent at a corner."""
    least, most = map(jnp.hypot, _size(a), _size(b))
    ends = least, most
    if not forms.sloped(a, b):
        return Interval(*ends)
    p, q = forms.tangent_point(a), forms.tangent_point(b)
    value = jnp.hypot(p, q)
    k, m = p / value, q / value
    u, v = jnp.stack(a.ends)[:, None], jnp.stack(b.ends)[None]
    heights = jnp.hypot(u, v)
    # The tangent passes through the origin. The slack covers the cancellation against it.
    excess = heights * (1 + 8 * intervals.epsilon(p)) - (k[None, None] * u + m[None, None] * v)
    most = jnp.where(excess == excess, excess, jnp.inf).max((0, 1))
    return forms.tangent(ends, [(k, a, p), (m, b, q)], value, (0, most), ulps=4)


@rule("log1p_square")
def _log1p_square(node: Node, x: Interval, factor: Interval) -> Interval:
    """`log1p(factor * x**2)` for a constant factor: the kernel of Cauchy and Student densities."""
    inner = arithmetic.multiply(square(x.but(form=None)), factor)
    plain = elementary.LOG1P(inner.but(nonnegative=factor.nonnegative))
    if x.form is None:
        return plain
    c, p = factor.lower, forms.tangent_point(x)
    value, k = jnp.log1p(c * p * p), 2 * c * p / (1 + c * p * p)
    # The gap to the tangent is stationary only at p and at 1 / (c p).
    points = (*x.ends, jnp.clip(1 / (c * p), *x.ends))
    gaps = [gap(jnp.log1p(c * u * u), value, k * (u - p), 3) for u in points]
    sides = intervals.hull(*(side for pair in gaps for side in pair), jnp.zeros_like(value))
    core = c * jnp.maximum(-x.lower, x.upper) ** 2 <= 1
    k = jnp.where((inner.lower > -1) & (inner.upper < jnp.inf), k, jnp.nan)
    result = forms.tangent(plain.ends, [(k, x, p)], value, sides, one_sided=core, ulps=3)
    return result.but(undefined=plain.undefined)

"""Sums, products and quotients."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _center(x: Interval) -> Any:
    return forms.tangent_point(x) if x.form is None else x.form.center


def add(a: Interval, b: Interval, sign: int = 1) -> Interval:
    """`a + sign * b`."""
    low, high = b.ends if sign > 0 else b.ends[::-1]
    operation = jnp.add if sign > 0 else jnp.subtract
    lower, upper = operation(a.lower, low), operation(a.upper, high)
    if a.is_float and not (a.exact or b.exact):
        # A term that is surely infinite decides the sum, unless that is NaN.
        lower = jnp.where((a.lower == jnp.inf) | (low == sign * jnp.inf), jnp.inf, lower)
        upper = jnp.where((a.upper == -jnp.inf) | (high == -sign * jnp.inf), -jnp.inf, upper)
    if not forms.sloped(a, b):
        return Interval(lower, upper)
    center = operation(_center(a), _center(b))
    return forms.combine((lower, upper), [(1, a, None), (sign, b, None)], center)


def difference(a: Interval, b: Interval) -> Interval:
    """`a - b`, with what the two have in common taken out of its range."""
    result = add(a, b, -1)
    return result if a.form is None or b.form is None else forms.tighten(result)


def _scaled(ends: Pair, x: Interval, factor: Any, ulps: int = 1) -> Interval:
    if x.form is None:
        return Interval(*ends)
    if isinstance(factor, float) and intervals.faint(x) <= abs(factor) <= intervals.largest(x):
        rounds = abs(math.frexp(factor)[0]) != 0.5
        return forms.combine(ends, [(factor, x, None)], x.form.center * factor, ulps=rounds * ulps)
    keep = jnp.isfinite(factor)
    return forms.combine(ends, [(factor, x, None)], x.form.center * factor, ulps=ulps, keep=keep)


def multiply(a: Interval, b: Interval, side: Any = None) -> Interval:
    if a.exact or b.exact:
        x, c = (b, a) if a.exact else (a, b)
        factor = c.literal if isinstance(c.literal, float) else c.lower
        return _scaled(intervals.scale(factor, *x.ends), x, factor)
    if a.nonnegative and b.nonnegative:
        ends = intervals.times(a.lower, b.lower), intervals.times(a.upper, b.upper)
    else:
        ends = intervals.product(a.ends, b.ends)
    return product_within(ends, a, b, side)


def product_within(ends: Pair, a: Interval, b: Interval, side: Any) -> Interval:
    """`a * b`, whose interval is known, with a form."""
    if not forms.sloped(a, b):
        return Interval(*ends)
    p, q = forms.tangent_point(a), forms.tangent_point(b)
    center, at_corner = p * q, False
    if side is not None:
        p, q, at_corner = _expansion_point(a, b, p, q, side)
    gap = intervals.widen(
        *intervals.product((a.lower - p, a.upper - p), (b.lower - q, b.upper - q)), 4
    )
    # A tiny factor's distance from its tangent point may be flushed to zero, beside a huge factor.
    flushed = intervals.smallest(p) * (jnp.abs(p) + jnp.abs(q))
    gap = gap[0] - flushed, gap[1] + flushed
    return forms.tangent(
        ends, [(q, a, p), (p, b, q)], p * q, gap, one_sided=at_corner, center=center
    )


def _expansion_point(a: Interval, b: Interval, p: Any, q: Any, side: Any) -> tuple[Any, Any, Any]:
    """Where to take a product's tangent, and whether that is a corner of the two ranges.

    At two of the corners, the tangent bounds the product on `side` however far the ranges reach
    (McCormick 1976). One of them is better than `(p, q)` if the ranges are lopsided around that.
    """
    first, second = intervals.choose(side > 0, b.ends[::-1], b.ends)
    down, up = p - a.lower, a.upper - p
    to_first, to_second = jnp.abs(q - first), jnp.abs(q - second)
    losses = intervals.times(down, to_first), intervals.times(up, to_second)
    usual = jnp.maximum(intervals.times(up, to_first), intervals.times(down, to_second))
    corner = intervals.choose(losses[0] <= losses[1], (a.lower, first), (a.upper, second))
    better = 4 * jnp.minimum(*losses) < usual
    return *intervals.choose(better, corner, (p, q)), better


def reciprocal(x: Interval) -> Interval:
    positive = (x.lower >= 0) & (x.upper >= 0) & ~jnp.signbit(x.upper) | x.nonnegative
    # A range that starts at -0.0 is taken to start at 0.0.
    negative = jnp.signbit(x.upper) & (x.upper <= 0) & (x.lower < 0)
    lower = jnp.where(positive, 1 / jnp.abs(x.upper), -1 / jnp.abs(x.upper))
    upper = jnp.where(positive, 1 / jnp.abs(x.lower), -1 / jnp.abs(x.lower))
    ends = intervals.choose(positive | negative, (lower, upper), (-jnp.inf, jnp.inf))
    ends, error = intervals.widen_quotient(*ends), intervals.division_ulps(lower)
    if x.form is None:
        return Interval(*ends, nonnegative=x.nonnegative)
    p = forms.tangent_point(x)
    gaps = [((end - p) / p) ** 2 * inverse for end, inverse in zip(x.ends, ends[::-1], strict=True)]
    gap = intervals.choose(positive, (0, jnp.maximum(*gaps)), (jnp.minimum(*gaps), 0))
    derivative = jnp.where(positive | negative, -1 / p / p, jnp.nan)
    gap = intervals.widen(*gap, 8 + 3 * error)
    result = forms.tangent(ends, [(derivative, x, p)], 1 / p, gap, ulps=2 + 2 * error)
    return result.but(nonnegative=x.nonnegative)


def divide(a: Interval, b: Interval, side: Any = None) -> Interval:
    if not b.exact:
        return multiply(a, reciprocal(b), side)
    if isinstance(b.literal, float) and b.literal != 0:
        (lower, upper), factor = a.ends if b.literal > 0 else a.ends[::-1], 1 / b.literal
    else:
        lower, upper = intervals.choose(jnp.signbit(b.lower), a.ends[::-1], a.ends)
        factor = 1 / b.lower
    ends = intervals.widen_quotient(lower / b.lower, upper / b.lower)
    return _scaled(ends, a, factor, 1 + 2 * intervals.division_ulps(ends[0]))


def _integer_quotient(a: Interval, b: Interval) -> Interval:
    least, most = intervals.extremes(a.dtype)
    ends = intervals.hull(*(lax.div(*jnp.broadcast_arrays(x, y)) for x in a.ends for y in b.ends))
    # Division by zero, and of the least integer by -1, give arbitrary values.
    safe = (b.lower > 0) | ((b.upper < 0) & (a.lower > least))
    return Interval(*intervals.choose(safe, ends, (least, most)))


def _allow_fusion(source: Node, x: Interval) -> Interval:
    """A compiler may or may not round a product before adding it, which shows if terms cancel."""
    if source.op not in ("mul", "div") or any(
        c.literal in (0.5, -0.5, 2, -2) for c in source.inputs
    ):
        return x
    return x.with_ends(*intervals.widen(*x.ends))


@rule("add", "add_any", "sub")
@wrapping
def _add(node: Node, a: Interval, b: Interval) -> Interval:
    if node.is_float and not (a.exact or b.exact):
        a, b = map(_allow_fusion, node.inputs, (a, b))
    return add(a, b, -1 if node.op == "sub" else 1)


@rule("neg")
@wrapping
def _neg(node: Node, x: Interval) -> Interval:
    return _scaled((-x.upper, -x.lower), x, -1.0)


@rule("mul", sided=True)
@wrapping
def _mul(node: Node, a: Interval, b: Interval, side: Any = None) -> Interval:
    return multiply(a, b, side)


@rule("div", sided=True)
def _div(node: Node, a: Interval, b: Interval, side: Any) -> Interval:
    return divide(a, b, side) if node.is_float else _integer_quotient(a, b)


@rule("rem")
def _rem(node: Node, a: Interval, b: Interval) -> Interval:
    low, high, b_low, b_high = jnp.broadcast_arrays(*a.ends, *b.ends)
    size = jnp.maximum(jnp.abs(b_low), jnp.abs(b_high))
    first, last = lax.rem(low, b_low), lax.rem(high, b_low)
    if node.is_float:
        limit = size
        one_period = (high - low < size / 2) & (first <= last) & ((first < last) | (low == high))
    else:  # x % 0 is x, and the size of the least integer wraps
        wild = ((b_low <= 0) & (b_high >= 0)) | (b_low == intervals.extremes(a.dtype)[0])
        limit = jnp.where(wild, intervals.extremes(a.dtype)[1], size - 1)
        one_period = lax.div(low, b_low) == lax.div(high, b_low)
        one_period &= (b_low != 0) | (low == high)
    signed = not jnp.issubdtype(node.dtype, jnp.unsignedinteger)
    least = jnp.maximum(jnp.minimum(low, 0), -limit) if signed else jnp.zeros_like(low)
    if signed and not node.is_float:
        least = jnp.where(wild, jnp.minimum(low, 0), least)
    coarse = least, jnp.minimum(jnp.maximum(high, 0), limit)
    return Interval(*intervals.choose(one_period & (b_low == b_high), (first, last), coarse))


@rule("round_outward")
def _round_outward(node: Node, x: Interval) -> Interval:
    """An exact stand-in for an expression that rounds to about 1 before a logarithm."""
    error = intervals.epsilon(x.lower)
    form = x.form
    if form is not None:
        form = form._replace(
            coefficient=forms.coefficient_of(x), below=form.below - error, above=form.above + error
        )
    return Interval(*intervals.widen(x.lower - error, x.upper + error), form)

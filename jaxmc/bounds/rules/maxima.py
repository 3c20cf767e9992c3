"""The larger of two values, hard and soft, and the absolute value."""

from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.rules import arithmetic, elementary
from jaxmc.bounds.rules.curve import gap
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _lead(a: Interval, b: Interval, first: Any) -> Pair:
    """The range of how far the other operand exceeds `a` (where `first`) or `b`."""
    lower, upper = arithmetic.difference(b, a).ends
    return intervals.choose(first, (lower, upper), (-upper, -lower))


def _blend(
    ends: Pair, a: Interval, b: Interval, weights: Pair, value: Any, sides: Pair, ulps: int
) -> Interval:
    terms = [
        (w, x, forms.tangent_point(x)) for w, x in zip(weights, (a, b), strict=True) if not x.exact
    ]
    return forms.tangent(ends, terms, value, sides, ulps=ulps)


def maximum(a: Interval, b: Interval, sign: int = 1) -> Interval:
    """The larger of `a` and `b`, or with `sign = -1` the smaller."""
    pick, pick_known = (jnp.maximum, jnp.fmax) if sign > 0 else (jnp.minimum, jnp.fmin)
    inner = pick_known if a.is_float else pick
    low, high = (inner, pick) if sign > 0 else (pick, inner)
    ends = low(a.lower, b.lower), high(a.upper, b.upper)
    if not forms.sloped(a, b):
        return Interval(*ends)
    p, q = forms.tangent_point(a), forms.tangent_point(b)
    first = p >= q if sign > 0 else p <= q
    lower, upper = intervals.widen(*_lead(a, b, first), 2)
    sides = (0, jnp.maximum(upper, 0)) if sign > 0 else (jnp.minimum(lower, 0), 0)
    weight = first.astype(a.dtype)
    return _blend(ends, a, b, (weight, 1 - weight), pick(p, q), sides, ulps=1)


@rule("max", "min")
def _max(node: Node, a: Interval, b: Interval) -> Interval:
    return maximum(a, b, 1 if node.op == "max" else -1)


@rule("clamp")
def _clamp(node: Node, low: Interval, x: Interval, high: Interval) -> Interval:
    return maximum(maximum(x, low), high, -1)


@rule("abs")
@wrapping
def _abs(node: Node, x: Interval) -> Interval:
    return absolute(x)


def absolute(x: Interval) -> Interval:
    ends = intervals.magnitude(*x.ends)
    if x.form is None:
        return Interval(*ends)
    p = forms.tangent_point(x)
    k = jnp.where(p >= 0, 1, -1).astype(x.dtype)
    excess = 2 * jnp.maximum(jnp.where(p >= 0, -x.lower, x.upper), 0)
    return forms.tangent(ends, [(k, x, p)], jnp.abs(p), (0, excess), ulps=1)


@rule("logaddexp")
def _logaddexp(node: Node, a: Interval, b: Interval) -> Interval:
    ends = jnp.logaddexp(a.lower, b.lower), jnp.logaddexp(a.upper, b.upper)
    if not forms.sloped(a, b):
        return Interval(*ends)
    # It is the operand that leads at the anchor, plus the softplus of the other's lead.
    p, q = forms.tangent_point(a), forms.tangent_point(b)
    first, lead = p >= q, -jnp.abs(p - q)
    bonus, k = elementary.softplus(lead), elementary.sigmoid(lead)
    excess = [
        gap(elementary.softplus(end), bonus, intervals.times(k, end - lead))[1]
        for end in _lead(a, b, first)
    ]
    weights = intervals.choose(first, (1 - k, k), (k, 1 - k))
    slack = 2 * intervals.epsilon(k) * bonus
    sides = -slack, jnp.maximum(jnp.maximum(*excess), 0) + slack
    return _blend(ends, a, b, weights, jnp.maximum(p, q) + bonus, sides, ulps=2)

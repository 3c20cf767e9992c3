"""The larger of two values, hard and soft, and the absolute value."""

from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms
from jaxmc.bounds import span as spans
from jaxmc.bounds.rules import arithmetic, elementary
from jaxmc.bounds.rules.curve import gap
from jaxmc.bounds.rules.integers import wrapping
from jaxmc.bounds.span import Pair, Span
from jaxmc.bounds.tables import rule
from jaxmc.xla.node import Node


def _lead(a: Span, b: Span, first: Any) -> Pair:
    """The range of how far the other operand exceeds `a` (where `first`) or `b`."""
    lower, upper = arithmetic.difference(b, a).ends
    return spans.choose(first, (lower, upper), (-upper, -lower))


def _blend(ends: Pair, a: Span, b: Span, weights: Pair, value: Any, sides: Pair, ulps: int) -> Span:
    terms = [(w, x, forms.point(x)) for w, x in zip(weights, (a, b), strict=True) if not x.exact]
    return forms.tangent(ends, terms, value, sides, ulps=ulps)


def maximum(a: Span, b: Span, sign: int = 1) -> Span:
    """The larger of `a` and `b`, or with `sign = -1` the smaller."""
    pick, pick_known = (jnp.maximum, jnp.fmax) if sign > 0 else (jnp.minimum, jnp.fmin)
    inner = pick_known if a.is_float else pick
    low, high = (inner, pick) if sign > 0 else (pick, inner)
    ends = low(a.lower, b.lower), high(a.upper, b.upper)
    if not forms.sloped(a, b):
        return Span(*ends)
    p, q = forms.point(a), forms.point(b)
    first = p >= q if sign > 0 else p <= q
    lower, upper = spans.widen(*_lead(a, b, first), 2)
    sides = (0, jnp.maximum(upper, 0)) if sign > 0 else (jnp.minimum(lower, 0), 0)
    weight = first.astype(a.dtype)
    return _blend(ends, a, b, (weight, 1 - weight), pick(p, q), sides, ulps=1)


@rule("max", "min")
def _max(node: Node, a: Span, b: Span) -> Span:
    return maximum(a, b, 1 if node.op == "max" else -1)


@rule("clamp")
def _clamp(node: Node, low: Span, x: Span, high: Span) -> Span:
    return maximum(maximum(x, low), high, -1)


@rule("abs")
@wrapping
def _abs(node: Node, x: Span) -> Span:
    return absolute(x)


def absolute(x: Span) -> Span:
    ends = spans.magnitude(*x.ends)
    if x.line is None:
        return Span(*ends)
    p = forms.point(x)
    k = jnp.where(p >= 0, 1, -1).astype(x.dtype)
    excess = 2 * jnp.maximum(jnp.where(p >= 0, -x.lower, x.upper), 0)
    return forms.tangent(ends, [(k, x, p)], jnp.abs(p), (0, excess), ulps=1)


@rule("logaddexp")
def _logaddexp(node: Node, a: Span, b: Span) -> Span:
    ends = jnp.logaddexp(a.lower, b.lower), jnp.logaddexp(a.upper, b.upper)
    if not forms.sloped(a, b):
        return Span(*ends)
    # It is the operand that leads at the anchor, plus the softplus of the other's lead.
    p, q = forms.point(a), forms.point(b)
    first, lead = p >= q, -jnp.abs(p - q)
    bonus, k = elementary.softplus(lead), elementary.sigmoid(lead)
    excess = [
        gap(elementary.softplus(end), bonus, spans.times(k, end - lead))[1]
        for end in _lead(a, b, first)
    ]
    weights = spans.choose(first, (1 - k, k), (k, 1 - k))
    slack = 2 * spans.epsilon(k) * bonus
    sides = -slack, jnp.maximum(jnp.maximum(*excess), 0) + slack
    return _blend(ends, a, b, weights, jnp.maximum(p, q) + bonus, sides, ulps=2)

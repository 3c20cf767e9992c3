"""Sine, cosine, tangent and the angle of a point."""

import math
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _may_hit(x: Interval, phase: float, period: float) -> Any:
    """Whether the range may hold `phase` plus a multiple of `period`."""
    first, last = intervals.widen((x.lower - phase) / period, (x.upper - phase) / period, 4)
    margin = 2 * intervals.epsilon(first)
    return ~(jnp.ceil(first - margin) > last + margin) & (x.lower != x.upper)


def _taylor(x: Interval, ends: Pair, value: Any, k: Any, curvature: Pair) -> Interval:
    p = forms.tangent_point(x)
    spread = jnp.maximum(p - x.lower, x.upper - p) ** 2 / 2
    gap = intervals.scale(spread, jnp.minimum(curvature[0], 0), jnp.maximum(curvature[1], 0))
    one_sided = (curvature[0] >= 0) | (curvature[1] <= 0)
    return forms.tangent(
        ends, [(k, x, p)], value, intervals.widen(*gap, 8), one_sided=one_sided, ulps=4
    )


@rule("sin", "cos")
def _wave(node: Node, x: Interval) -> Interval:
    fn, peak = (jnp.sin, math.pi / 2) if node.op == "sin" else (jnp.cos, 0.0)
    least, most = intervals.hull(fn(x.lower), fn(x.upper))
    lower = jnp.where(_may_hit(x, peak + math.pi, math.tau), -1, least)
    upper = jnp.where(_may_hit(x, peak, math.tau), 1, most)
    if x.form is None:
        return Interval(lower, upper)
    p = forms.tangent_point(x)
    k = jnp.cos(p) if node.op == "sin" else -jnp.sin(p)
    return _taylor(x, (lower, upper), fn(p), k, (-upper, -lower))


@rule("tan")
def _tan(node: Node, x: Interval) -> Interval:
    pole = _may_hit(x, math.pi / 2, math.pi)
    ends = intervals.choose(pole, (-jnp.inf, jnp.inf), (jnp.tan(x.lower), jnp.tan(x.upper)))
    if x.form is None:
        return Interval(*ends)
    value = jnp.tan(forms.tangent_point(x))
    low, high = (2 * t * (1 + t * t) for t in ends)
    return _taylor(x, ends, value, jnp.where(pole, jnp.nan, 1 + value * value), (low, high))


@rule("atan2")
def _atan2(node: Node, y: Interval, x: Interval) -> Interval:
    corners = intervals.hull(*(jnp.arctan2(a, b) for a in y.ends for b in x.ends))
    off_the_cut = (y.lower > 0) | (y.upper < 0) | (x.lower > 0)
    return Interval(*intervals.choose(off_the_cut, corners, (-math.pi, math.pi)))

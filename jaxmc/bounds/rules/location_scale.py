"""The kernel of a normal density whose residual r and variance v both vary:

    K = log v + c r² / v.

Its two terms bend in opposite ways in v, and are infinite with opposite signs at v = 0, so bounds
on each alone lose much. At a point (r₀, v₀), let t = v / v₀, ρ = r √(c / v₀), and z be ρ at r₀.
Then K is its tangent plus

    gap = log t - (t - 1) + (ρ - z t)² / t.

For a fixed ρ, the gap's only local minimum in t is the root 2 ρ² / (1 + √(1 + 4 (z² - 1) ρ²)) of
(z² - 1) t² + t = ρ². Where ρ can equal z t, the gap is concave in t. So on a rectangle it is least
at an end of t, or at that root for an end of ρ.
"""

import math
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.rules.curve import restrict
from jaxmc.bounds.rules.elementary import lowered
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node

# Of the sizes of the terms that cancel in the kernel or in its gap.
_ULPS = 8


def _room(x: Any) -> float:
    """Their relative error. A ratio holds a root and a quotient, and is squared."""
    return (_ULPS + 4 * intervals.division_ulps(x)) * intervals.epsilon(x)


def _kernel(r: Any, deviation: Any, side: int) -> Any:
    """2 log σ + (r / σ)², rounded towards `side`. It is infinite at σ = 0 unless r is 0 too."""
    room = side * _room(r)
    log, ratio = 2 * jnp.log(deviation), jnp.where(r == 0, 0, r / deviation) ** 2
    log = jnp.where(jnp.isfinite(log), log + room * (1 + jnp.abs(log)), log)
    return jnp.where(ratio == jnp.inf, ratio, log + ratio * (1 + room))


def _gap(rho: Pair, z: Any, t: Pair) -> Pair:
    room = _room(z)

    def least_at(t: Any) -> Any:
        distance, log = jnp.maximum(jnp.maximum(rho[0] - z * t, z * t - rho[1]), 0), jnp.log(t)
        slack = room * (jnp.abs(log) + (1 + z * z) * (1 + t))
        return log - (t - 1) + distance * (distance / t) * (1 - room) - slack

    def turn(size: Any) -> Any:
        root = jnp.sqrt(jnp.maximum(1 / size**2 + 4 * (z * z - 1), 0))
        return jnp.clip(2 * size / (1 / size + root), *t)

    places = *t, *(turn(jnp.abs(end)) for end in rho)
    # The square is convex, and the rest is never positive.
    corners = [jnp.maximum(rho[1] - z * end, z * end - rho[0]) ** 2 / end for end in t]
    most = jnp.maximum(*corners) * (1 + room) + room * (1 + z * z) * (1 + t[1])
    return intervals.hull(*map(least_at, places))[0], most


@rule("normal_kernel")
def _normal_kernel(node: Node, r: Interval, scale: Interval) -> Interval:
    """`scale` is v if the node's `power` is 1, and √v if it is 2."""
    power, unit = node.params["power"], math.sqrt(node.params["factor"])
    root = jnp.sqrt if power == 1 else jnp.abs
    scale, undefined = restrict(scale, 0.0, math.inf)
    nearest, furthest = (unit * end for end in intervals.magnitude(*r.ends))
    # Beside its pole the logarithm stops at the least float, as in `poles`.
    least = intervals.smallest(r.lower)
    has_pole = furthest * math.sqrt(intervals.epsilon(r.lower)) > root(least)
    low, high = (jnp.where(has_pole, jnp.maximum(end, least), end) for end in scale.ends)
    deviations = root(low), root(high)
    ends = (
        _kernel(nearest, jnp.clip(nearest, *deviations), -1),
        jnp.maximum(*(_kernel(furthest, end, 1) for end in (root(scale.lower), deviations[1]))),
    )

    def finished(result: Interval) -> Interval:
        if nats := power * intervals.subnormal_nats(low):
            result = lowered(result, jnp.where(scale.lower < low, nats, 0).astype(low.dtype))
        return result.but(undefined=undefined)

    if not forms.sloped(r, scale):
        return finished(Interval(*ends))

    p, q = forms.tangent_point(r), jnp.clip(forms.tangent_point(scale), low, high)
    gain = unit / root(q)
    z, ratios = gain * p, (low / q, high / q)
    ulps = 2 + 2 * intervals.division_ulps(z)
    rho = intervals.widen(gain * r.lower, gain * r.upper, ulps)
    below, above = _gap(rho, z, intervals.widen(ratios[0] ** power, ratios[1] ** power, ulps))
    if power == 2:  # t - 1 = 2 (x - 1) + (x - 1)², for the ratio x of the scales
        bend = (1 - z * z) * jnp.maximum(1 - ratios[0], ratios[1] - 1) ** 2
        bend *= 1 + _room(z)
        below, above = below + jnp.minimum(bend, 0), above + jnp.maximum(bend, 0)
    terms = [(2 * z * gain, r, p), (power * (1 - z * z) / q, scale, q)]
    value, ulps = power * jnp.log(q) + z * z, 2 + 4 * intervals.division_ulps(z)
    return finished(forms.tangent(ends, terms, value, (below, above), ulps=ulps))

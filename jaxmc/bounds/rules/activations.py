"""Smooth activations and link functions, bounded as wholes."""

import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval
from jaxmc.bounds.rules import arithmetic, elementary, special
from jaxmc.bounds.rules.curve import Curve, enter
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _ramp(fn: Any, turn: float, bend: float) -> Curve:
    """An activation that dips below zero at `turn`, and is convex between `-bend` and `bend`."""

    def safe(x: Any) -> Any:
        # Beyond ±1000 it equals relu in any precision, and its formula may overflow.
        return jnp.where(x > 1000, x, fn(jnp.clip(x, -1000, 1000)))

    def derivative(x: Any, value: Any) -> Any:
        return jax.jvp(fn, (jnp.clip(x, -1000, 1000),), (jnp.ones_like(x),))[1]

    return Curve(safe, derivative, turn=turn, convex=False, inflections=(-bend, bend), noise=8)


enter(
    {
        "silu": _ramp(jax.nn.silu, -1.278464542761074, 2.3993572805154675),
        "gelu": _ramp(lambda x: jax.nn.gelu(x, False), -0.7517915246935645, math.sqrt(2)),
        "gelu_tanh": _ramp(jax.nn.gelu, -0.7524614220710163, 1.4185040087908283),
    }
)

# The logarithm of each symmetric link, and the point at which its upper tail has a given mass.
_LINKS = {
    "logistic": (
        Curve(
            lambda x: -elementary.softplus(-x),
            lambda x, _: elementary.sigmoid(-x),
            convex=False,
            ulps=4,
        ),
        lambda mass: math.log(1 / mass - 1),
    ),
    "ndtr": (special.LOG_NDTR, lambda mass: -statistics.NormalDist().inv_cdf(mass)),
}


@rule("log_complement")
def _log_complement(node: Node, x: Interval) -> Interval:
    """`log(1 - link(x))` as floats compute it.

    The subtraction leaves an absolute error of about ε, so the logarithm is off by ε over the
    tail's mass, and by at most log 2 upward. The tangent is raised by whatever part of that error
    the curve's own fall from the tangent does not cover.
    """
    curve, quantile = _LINKS[node.params["link"]]
    eps = intervals.epsilon(x.lower)
    mirrored = arithmetic.multiply(x, intervals.constant(-jnp.ones((), x.dtype), -1.0))
    exact = curve(mirrored)

    def error(log_mass: Any) -> Any:
        return jnp.minimum(eps * jnp.exp(-log_mass), math.log(2))

    worst = error(exact.lower)
    drop = jnp.where(worst < 0.5, 2 * worst, jnp.inf)
    ends = exact.lower - drop, exact.upper + error(exact.upper)
    if exact.form is None:
        return Interval(*ends)
    p = forms.tangent_point(mirrored)
    value = curve.fn(p)
    k = curve.slope(p, value)
    lift: Any = 8 * eps
    mass = 1 / 8
    while mass > eps:  # out to the next such mass, the fall is at least what it is here
        u = -quantile(mass)
        fall = jnp.where(u < p, value + k * (u - p) - math.log(mass), 0)
        lift = jnp.maximum(lift, jnp.minimum(8 * eps / mass, worst) - fall)
        mass /= 8
    return forms.combine(ends, [(1, exact, None)], value, (-drop, lift), ulps=0)


@rule("less_softplus")
def _less_softplus(
    node: Node, line: Interval, curve: Interval, t: Interval, a: Interval, c: Interval
) -> Interval:
    """`a * t - c * softplus(t)`, which for c ≥ 0 is at most `a * t - c * relu(t)`."""
    result = arithmetic.add(line, curve, -1)
    heights = [
        intervals.times(jnp.where(u > 0, a.lower - c.lower, a.lower), u)
        for u in (*t.ends, jnp.clip(0, *t.ends))
    ]
    cap = jnp.where(c.lower >= 0, intervals.hull(*heights)[1], jnp.inf)
    return result.but(upper=jnp.fmin(result.upper, cap))

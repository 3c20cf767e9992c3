"""Error, gamma and Bessel functions, and the distribution functions made from them."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.rules import maxima
from jaxmc.bounds.rules.curve import Curve, enter, gap, restrict
from jaxmc.bounds.rules.elementary import POSITIVE, UNIT, odd
from jaxmc.bounds.tables import COMPOSITES, rule
from jaxmc.symbolic.node import Node
from jaxmc.xla.fusion import barrier


def normal_density(x: Any) -> Any:
    return jnp.exp(-x * x / 2) / math.sqrt(math.tau)


def _inverse_mills_ratio(x: Any, log_cdf: Any) -> Any:
    """The derivative of `log_ndtr`. Far left the plain ratio cancels: use Laplace's fraction."""
    fraction = -x
    for depth in range(12, 0, -1):
        fraction = -x + depth / fraction
    return jnp.where(x < -8, fraction, jnp.exp(-x * x / 2 - log_cdf) / math.sqrt(math.tau))


def _trigamma(x: Any, digamma: Any) -> Any:
    """For positive `x`: ten steps of the recurrence, then the asymptotic series."""
    r = 1 / (x + 10)
    series = r * (1 + r * (1 / 2 + r * (1 / 6 - r * r * (1 / 30 - r * r / 42))))
    return series + sum(1 / (x + i) ** 2 for i in range(10))


def _i0e_slope(x: Any, value: Any) -> Any:
    """`i1e - i0e`, which cancels for large `x`: there, the asymptotic series of their ratio."""
    r = 1 / x
    series = r * (1 / 2 + r * (1 / 8 + r * (1 / 8 + r * (25 / 128 + r * 13 / 32))))
    return jnp.where(x > 50, -value * series, lax.bessel_i1e(x) - value)


LOG_NDTR = Curve(special.log_ndtr, _inverse_mills_ratio, convex=False, ulps=8, noise=1)
_LGAMMA = Curve(lax.lgamma, turn=1.4616321449683623, ulps=4, noise=16)
_DIGAMMA = Curve(lax.digamma, _trigamma, convex=False, ulps=4, noise=16)
_I0E = Curve(lax.bessel_i0e, _i0e_slope, rising=False, ulps=8)
_I1E_PEAK = 1.5451272579925577

COMPOSITES.update(
    {name: getattr(special, name) for name in ("ndtr", "log_ndtr", "ndtri", "betaln")}
)
enter(
    {
        "erf": odd(lax.erf, convex=False, ulps=7),
        "erfc": odd(lax.erfc, rising=False, ulps=67, ulps64=350),
        "erf_inv": odd(lax.erf_inv, domain=UNIT, ulps=65, ulps64=5e5),
        "ndtr": odd(
            special.ndtr, lambda x, value: normal_density(x), convex=False, ulps=67, ulps64=350
        ),
        "log_ndtr": LOG_NDTR,
        "ndtri": Curve(
            special.ndtri,
            lambda x, value: 1 / normal_density(value),
            inflections=(0.5,),
            twin=lambda x: 1 - x,
            domain=(0.0, 1.0),
            ulps=16,
        ),
        "xlogx": Curve(
            lambda x: special.xlogy(x, x),
            lambda x, value: jnp.log(x) + 1,
            turn=1 / math.e,
            domain=POSITIVE,
            noise=1,
        ),
    }
)


def _gap_to_poles(x: Interval) -> Any:
    """The distance to the nearest whole number, which is not positive if the range holds one."""
    cell = jnp.floor(x.lower)
    return jnp.minimum(x.lower - cell, cell + 1 - x.upper)


def _where_positive(curve: Curve, x: Interval, values: Pair, ends: Pair) -> Interval:
    """The interval `ends`, with the curve's tangent where the whole range is positive."""
    smooth = curve.with_tangent(x, values, ends)
    return forms.combine(
        ends, [(1, smooth, None)], forms.tangent_point(smooth), keep=x.lower >= 0, ulps=0
    )


@rule("lgamma")
def _lgamma(node: Node, x: Interval) -> Interval:
    values = barrier((lax.lgamma(x.lower), lax.lgamma(x.upper)))
    least, most = intervals.hull(*values)
    assert _LGAMMA.turn is not None
    floor = math.lgamma(_LGAMMA.turn)
    lower = jnp.where((x.lower < _LGAMMA.turn) & (x.upper > _LGAMMA.turn), floor, least)
    if x.nonnegative:
        return _LGAMMA.with_tangent(x, values, (lower, most))
    # Between its poles it is convex, with a second derivative of at most (π / sin πx)².
    distance = _gap_to_poles(x)
    sag = (math.pi * (x.upper - x.lower) / distance) ** 2 / 32
    # By reflection it is at least -lgamma(1 - x).
    anywhere = floor - (1 - x.lower) * jnp.log1p(-x.lower)
    left = intervals.choose(
        distance > 0, (jnp.fmax(least - sag, anywhere), most), (anywhere, jnp.inf)
    )
    direct = (x.lower >= 0) | (x.lower == x.upper)
    return _where_positive(_LGAMMA, x, values, intervals.choose(direct, (lower, most), left))


def _at_each(fn: Callable[..., Any], *points: tuple[Any, ...]) -> list[Any]:
    """`fn` at several points, in one stored pass: XLA would copy a long formula into each user."""
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for point in points for x in point))
    operands = (
        jnp.stack([jnp.broadcast_to(x, shape) for x in xs]) for xs in zip(*points, strict=True)
    )
    return list(barrier(fn(*barrier(tuple(operands)))))


@rule("betaln")
def _betaln(node: Node, a: Interval, b: Interval) -> Interval:
    """For positive operands it falls with each, and is convex in the two together."""
    sloped, (p, q) = forms.sloped(a, b), map(forms.tangent_point, (a, b))
    points = [(a.lower, b.lower), (a.upper, b.upper)]
    points += [(a.lower, b.upper), (a.upper, b.lower), (p, q)] if sloped else []
    heights = _at_each(special.betaln, *points)
    positive = (a.lower >= 0) & (b.lower >= 0)
    single = (a.lower == a.upper) & (b.lower == b.upper)
    ends = intervals.choose(positive | single, (heights[1], heights[0]), (-jnp.inf, jnp.inf))
    if not sloped:
        return Interval(*ends)
    value = heights.pop()
    *digammas, of_sum = _at_each(lax.digamma, (p,), (q,), (p + q,))
    k, m = (jnp.where(positive, digamma - of_sum, jnp.nan) for digamma in digammas)
    gaps = [
        gap(height, value, k * (u - p) + m * (v - q))[1]
        for (u, v), height in zip(points, heights, strict=False)
    ]
    # The digammas cancel, and their error grows with the distance from the tangent point.
    size = jnp.log(2 + p + q)
    noise = 16 * intervals.epsilon(p) * (4 + size * (1 + a.upper - a.lower + b.upper - b.lower))
    sides = -noise, jnp.maximum(intervals.hull(*gaps)[1], 0) + noise
    return forms.tangent(ends, [(k, a, p), (m, b, q)], value, sides, one_sided=False, ulps=16)


@rule("digamma")
def _digamma(node: Node, x: Interval) -> Interval:
    values = jnp.where(x.lower == 0, -jnp.inf, lax.digamma(x.lower)), lax.digamma(x.upper)
    smooth = (x.lower >= 0) | (_gap_to_poles(x) > 0)
    return _where_positive(
        _DIGAMMA, x, values, intervals.choose(smooth, values, (-jnp.inf, jnp.inf))
    )


@rule("polygamma", "zeta")
def _falls_in_size(node: Node, order: Interval, x: Interval) -> Interval:
    """For a fixed order, these are monotone in a positive `x`."""
    ends = intervals.hull(node.bind(order.lower, x.lower), node.bind(order.lower, x.upper))
    fixed = order.lower == order.upper
    if node.op == "zeta":  # with x ≥ 1, every term of the series falls with the order too
        falling = node.bind(order.upper, x.upper), node.bind(order.lower, x.lower)
        ends, fixed = falling, (fixed | (x.lower >= 1)) & (order.lower > 1)
    return Interval(*intervals.choose(fixed & (x.lower > 0), ends, (-jnp.inf, jnp.inf)))


# Whether a distribution function rises with each operand.
_DIRECTIONS = {
    "igamma": (False, True),
    "igammac": (True, False),
    "regularized_incomplete_beta": (False, True, True),
}


@rule(*_DIRECTIONS)
def _distribution(node: Node, *operands: Interval) -> Interval:
    stops = (math.inf, math.inf, 1.0)
    inside, flags = zip(*map(restrict, operands, (0.0,) * 3, stops), strict=False)
    corners = [
        x.ends if up else x.ends[::-1] for x, up in zip(inside, _DIRECTIONS[node.op], strict=True)
    ]
    lower, upper = (node.bind(*corner) for corner in zip(*corners, strict=True))
    return Interval(jnp.fmax(lower, 0), jnp.fmin(upper, 1), undefined=intervals.either(*flags))


@rule("bessel_i0e")
def _i0e(node: Node, x: Interval) -> Interval:
    return _I0E(maxima.absolute(x))


@rule("bessel_i1e")
def _i1e(node: Node, x: Interval) -> Interval:
    """It is odd, with one peak on each side."""
    turns = (jnp.clip(u, *x.ends) for u in (-_I1E_PEAK, _I1E_PEAK))
    return Interval(*intervals.hull(*map(lax.bessel_i1e, (*x.ends, *turns))))

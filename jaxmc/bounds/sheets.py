"""Bilinear bounds on a function of t and u, on a segment of t times an interval of u.

Write t = start ± δ with 0 ≤ δ ≤ width, and let α run from 0 to 1 across the interval. A *sheet* is

    (1 - α) (A₀ + B₀ δ) + α (A₁ + B₁ δ),

a line in δ at each end of the interval. A value lies between two sheets. Unlike the affine forms of
`forms`, the two have their own slopes, and the product of a function of u and one of t loses
nothing at first order. So a bound stays useful on a segment that reaches the edge of the floats.

- Sums and constant multiples act on A and B.
- A convex function is above its tangent and below its chord over the argument's range. Both are
  linear, so they map sheets to sheets. A concave one is the other way round.
- For a factor w(u) ≥ 0, each of A and B is split into its positive part, which takes the upper line
  of w, and its negative part, which takes the lower one. A product of two lines in α is its
  interpolation less α (1 - α) times the product of their changes, and α (1 - α) ≤ ¼.

Each operation widens its result by its own rounding. A sheet that is NaN bounds nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bounds import log_gamma
from jaxmc.bounds.intervals import epsilon, largest
from jaxmc.bounds.rules.elementary import sigmoid, softplus
from jaxmc.bounds.rules.special import LOG_NDTR
from jaxmc.xla.fusion import barrier
from jaxmc.xla.sums import times

# A sheet is cut off at this share of the largest float, on the side where that is safe.
_SHARE_OF_FLOATS = 1e-3
# No tangent to an exponential is taken beyond this, where it would overflow. A cautious one leaves
# room for an argument whose own slope is huge.
_LAST_TANGENT, _LAST_STEEP_TANGENT = 70.0, 25.0
# The tangent to an exponential at p is positive from p - 1 on, and within a tenth from p - 0.4 on.
_CAUTION, _STEEP_CAUTION = 0.9, 0.4


class Sheet(NamedTuple):
    """`[2, n]` each, or `[1, n]` if both ends are alike, and with 1 for n if all elements are."""

    level: Array  # A
    slope: Array | None = None  # B, or None for 0

    def map(self, fn: Callable[[Array], Array]) -> "Sheet":
        return Sheet(fn(self.level), None if self.slope is None else fn(self.slope))


class Between:
    """`side(1)` is the upper sheet and `side(-1)` the lower. Each is traced only if it is used."""

    def __init__(
        self,
        side: Callable[[int], Sheet],
        centre: Array,
        limit: Callable[[int], Array | None] = lambda _: None,
    ) -> None:
        """`centre`, `[1, n]`, is the value at the point where tangents are taken.

        `limit` may know a flat bound, which is better than a tangent's far end.
        """
        self.side, self.centre, self.limit = functools.cache(side), centre, limit


def exact(level: Array, slope: Array | None = None, centre: Array | None = None) -> Between:
    sheet = Sheet(level, slope)
    return Between(lambda _: sheet, level if centre is None else centre)


def _stored(side: Callable[[int], Sheet], centre: Array) -> Between:
    """XLA would copy a long chain into each user. It also cuts off what is about to overflow."""
    most = _SHARE_OF_FLOATS * largest(centre)

    def within_floats(sign: int) -> Sheet:
        cut = jnp.maximum if sign > 0 else jnp.minimum
        return barrier(side(sign).map(lambda a: cut(a, -sign * most)))

    return Between(within_floats, centre)


def rounded(x: Array, side: int, ulps: float = 1) -> Array:
    """Upwards for `side` 1, and downwards for -1."""
    step = side * ulps * epsilon(x)
    return x * jnp.where(x > 0, 1 + step, 1 - step).astype(x.dtype)


def _sum(a: Sheet, b: Sheet, side: int) -> Sheet:
    if a.slope is None or b.slope is None:
        slope = b.slope if a.slope is None else a.slope
    else:
        slope = rounded(a.slope + b.slope, side)
    return Sheet(rounded(a.level + b.level, side), slope)


def add(a: Between, b: Between, width: Array) -> Between:
    def limit(side: int) -> Array | None:
        if a.limit(side) is None and b.limit(side) is None:
            return None
        return rounded(extreme(a, width, side) + extreme(b, width, side), side)

    return Between(lambda side: _sum(a.side(side), b.side(side), side), a.centre + b.centre, limit)


def _facing(x: Between, factor: Array, side: int) -> Sheet:
    """The sheet of x that bounds `factor * x` on this side."""
    if x.side(1) is x.side(-1):
        return x.side(1)
    return jax.tree.map(functools.partial(jnp.where, factor >= 0), x.side(side), x.side(-side))


def scale(factor: Any, x: Between) -> Between:
    """For a Python number or `[1, n]` data. A factor of 0 masks whatever it multiplies."""
    if not isinstance(factor, float):

        def of_data(side: int) -> Sheet:
            return _facing(x, factor, side).map(lambda a: rounded(times(factor, a), side))

        return Between(of_data, times(factor, x.centre))

    def of_number(side: int) -> Sheet:
        own = x.side(side if factor > 0 else -side).map(lambda a: factor * a)
        return own if abs(factor) == 1 else own.map(lambda a: rounded(a, side))

    def limit(side: int) -> Array | None:
        own = x.limit(side if factor > 0 else -side)
        return None if own is None else rounded(factor * own, side)

    return Between(of_number, factor * x.centre, limit)


def extreme(x: Between, width: Array, side: int) -> Array:
    """`[1, n]`, a bound on the highest or the lowest value."""
    best, (level, slope) = (jnp.maximum if side > 0 else jnp.minimum), x.side(side)
    if slope is not None:
        level = rounded(level + rounded(best(slope, 0) * width, side), side)
    level, limit = best(level[:1], level[-1:]), x.limit(side)
    return level if limit is None else jnp.where(side * limit < side * level, limit, level)


def weighted(w: Between, x: Between, width: Array, nonnegative: bool) -> Between:
    """w x, for a w that depends on u alone. One of any sign is its least value plus the rest."""
    if not nonnegative:
        least = jnp.minimum(extreme(w, width, -1), 0)
        above = weighted(add(w, exact(-least), width), x, width, True)
        return add(scale(least, x), above, width)

    def product(side: int, a: Array) -> Array:
        """The upper bound, of `side` times the product."""
        highest, lowest, a = w.side(1).level, w.side(-1).level, side * a
        parts = (highest, jnp.maximum(a, 0)), (lowest, jnp.minimum(a, 0))
        total: Any = sum(rounded(times(part, line), 1, 2) for line, part in parts)
        if len(a) > 1:
            sag = sum((line[-1:] - line[:1]) * (part[:1] - part[1:]) for line, part in parts)
            total += rounded(jnp.maximum(sag, 0) / 4, 1, 2)
        return side * total

    return _stored(lambda side: x.side(side).map(lambda a: product(side, a)), w.centre * x.centre)


class Curve(NamedTuple):
    """A function of one value, and perhaps of data, that is convex or concave on the whole line."""

    fn: Callable[..., Array]
    convex: bool | Callable[[Array], Array]  # or whether it is, by its data
    slope: Callable[..., Array] | None = None  # by default from autodiff
    trend: int = 1  # 1 if it rises, -1 if it falls, and 0 if it does both
    flat: int = 0  # the side on which it tends to a constant, if any
    ulps: float = 4  # of its value and its slope
    #: In roundings, the error of its value and its slope beside those, where they cancel.
    noise: Callable[..., Any] | None = None


def _log_softplus(z: Array) -> Array:
    return jnp.where(z < -40, z, jnp.log(softplus(z)))


def _multiset_noise(a: Array, c: Array) -> Array:
    return jnp.where(c > 0, 6 * log_gamma.steps(a) * (2 + jnp.maximum(a, jnp.log1p(c))), 0)


CURVES = {
    "exp": Curve(jnp.exp, True, jnp.exp, flat=-1, ulps=2),
    "abs": Curve(jnp.abs, True, jnp.sign, trend=0, ulps=0),
    "square": Curve(jnp.square, True, lambda z: 2 * z, trend=0, ulps=1),
    "softplus": Curve(softplus, True, sigmoid, flat=-1),
    "log_softplus": Curve(
        _log_softplus, False, lambda z: jnp.where(z < -40, 1, sigmoid(z) / softplus(z)),
        noise=lambda z: 4,
    ),
    "log_ndtr": Curve(
        LOG_NDTR.fn, False, lambda z: LOG_NDTR.slope(z, LOG_NDTR.fn(z)),
        flat=1, ulps=256, noise=lambda z: z < 6,
    ),
    "log_shifted": Curve(  # log(exp(a) + c)
        lambda a, c: jnp.logaddexp(a, jnp.log(c)), True, lambda a, c: sigmoid(a - jnp.log(c)),
        noise=lambda a, c: 4,
    ),
    "remainder": Curve(
        log_gamma.remainder, True, trend=-1, noise=lambda a: 4 * log_gamma.steps(a)
    ),
    "multiset": Curve(log_gamma.multiset, lambda c: c >= 1, noise=_multiset_noise),
}  # fmt: skip


def apply(name: str, x: Between, width: Array, *data: Array, cautious: bool = False) -> Between:
    """One of the `CURVES`.

    If `cautious`, a curve that flattens out is touched near its flat end of the range, so that the
    tangent does not overshoot there. That suits a wide range on which every point matters alike.
    """
    curve, touch, eps = CURVES[name], x.centre, epsilon(x.centre)
    steep = cautious and x.side(-1).slope is not None
    if cautious and curve.flat:
        end = extreme(x, width, curve.flat)
        inwards = extreme(x, width, -curve.flat) / 2 - end / 2 if steep else touch - end
        touch = end - curve.flat * jnp.fmin(jnp.abs(inwards), _STEEP_CAUTION if steep else _CAUTION)
    if name == "exp":
        touch = jnp.minimum(touch, _LAST_STEEP_TANGENT if steep else _LAST_TANGENT)

    def fn(z: Array) -> Array:
        return curve.fn(z, *data)

    def noise_at(z: Array) -> Any:
        return 0 if curve.noise is None else jnp.asarray(curve.noise(z, *data), z.dtype)

    def line(point: Array, value: Array, slope: Array, ulps: float, side: int) -> Sheet:
        """`value + slope * (x - point)`, where both may be off by `ulps` and by the noise."""
        noise = noise_at(point)
        if curve.trend:
            slope, own = (
                curve.trend * jnp.maximum(curve.trend * slope, 0),
                x.side(side * curve.trend),
            )
        else:
            own = _facing(x, slope, side)
        doubt = side * eps * ((ulps + 1) * jnp.abs(slope) + noise)

        def rise(distance: Array) -> Array:
            return distance * jnp.where(distance > 0, slope + doubt, slope - doubt)

        level = rounded(value, side, ulps) + side * eps * noise + rise(own.level - point)
        return Sheet(rounded(level, side), None if own.slope is None else rise(own.slope))

    if curve.slope is None:
        value, slope = barrier(jax.jvp(fn, (touch,), (jnp.ones_like(touch),)))
    else:
        value, slope = fn(touch), curve.slope(touch, *data)

    @functools.cache
    def ends() -> tuple[Array, Array]:
        points = jnp.concatenate(jnp.broadcast_arrays(*(extreme(x, width, s) for s in (-1, 1))))
        return (points, fn(points)) if curve.slope else barrier((points, fn(barrier(points))))

    def chord(side: int) -> Sheet:
        """It is written from the end that is nearer to the centre, as the other may be huge."""
        (low, high), values = jnp.split(ends()[0], 2), rounded(ends()[1], side, curve.ulps + 2)
        values += side * eps * noise_at(ends()[0])
        rate = jnp.where(high == low, 0, (values[1:] - values[:1]) / (high - low))
        pick: Callable = functools.partial(jnp.where, x.centre - low <= high - x.centre)
        return line(pick(low, high), pick(values[:1], values[1:]), rate, 1, side)

    def sheet(side: int) -> Sheet:
        tangent = functools.partial(line, touch, value, slope, curve.ulps, side)
        if isinstance(curve.convex, bool):
            return chord(side) if (side > 0) == curve.convex else tangent()
        pick = functools.partial(jnp.where, (side > 0) == curve.convex(*data))
        return jax.tree.map(pick, chord(side), tangent())

    def limit(side: int) -> Array | None:
        if name != "softplus" or side > 0 or x.side(side).slope is None:
            return None
        return rounded(fn(extreme(x, width, side)), side, curve.ulps)

    return Between(_stored(sheet, value).side, value, limit)


def scaled_softplus(
    log_w: Between, z: Between, shift: Between, width: Array, cautious: bool
) -> Between:
    """w softplus(z + s), where w and s depend on u alone.

    As w grows and s = -log w, it tends to exp(z), though both factors change fast. So its tangent
    in z is taken at each u, and the value and the slope of that are bounded in their logarithms.
    """
    call, plus = functools.partial(apply, width=width), functools.partial(add, width=width)
    exp = functools.partial(call, "exp", cautious=True)
    plain = weighted(exp(log_w), call("softplus", plus(z, shift)), width, True)
    touch = jnp.minimum(z.centre, extreme(z, width, -1) + _CAUTION) if cautious else z.centre
    at = plus(exact(touch), shift)
    value = exp(plus(log_w, call("log_softplus", at)))
    slope = exp(plus(log_w, scale(-1.0, call("softplus", scale(-1.0, at)))))
    tangent = plus(value, weighted(slope, plus(z, exact(-touch)), width, True))
    return Between(lambda side: (plain if side > 0 else tangent).side(side), plain.centre)

"""Bounds on a smooth function f of one variable, from its shape.

On an interval [a, b], the range of f is the hull of f(a), f(b) and f at its turning point, if that
is inside. The affine form is the tangent at a point p, with slope k = f'(p) and remainder

    g(u) = f(u) - f(p) - k (u - p),      u in [a, b].

The gap g is extreme at a, at b, or where f'(u) = k. Where f is convex or concave that is only at p,
and g keeps one sign. An odd function has one more such point, the `twin` of p. Otherwise g is
convex or concave between inflections, so it lies between its chord and its tangents at the ends.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.tables import rule

# For `k * (u - p)`: the error of the derivative, and the rounding of the two operations.
_RISE_ULPS = 4
# For where two tangents cross: half an ulp for each of its operations, with room to spare.
_CROSSING_ULPS = 8


@dataclasses.dataclass(frozen=True)
class Curve:
    """A function that is monotone on each side of at most one turn.

    Attributes:
      fn: the function.
      derivative: takes the point and the value there. By default it comes from autodiff.
      rising: whether it rises, after the turn if there is one.
      turn: where it changes direction.
      convex: whether it is convex, after the last inflection if there are any.
      inflections: where its curvature changes sign, in order.
      twin: the only other point at which the derivative is the same, if that is known.
      domain: outside this it is NaN.
      ulps: the relative error of `fn`, in units of ε. It covers what JAX's "Numerical accuracy"
        page gives for NVIDIA's GPUs.
      ulps64: the same in float64, where that is more.
      noise: its absolute error near its zeros, where it cancels, in units of ε.
    """

    fn: Callable[[Any], Any]
    derivative: Callable[[Any, Any], Any] | None = None
    rising: bool = True
    turn: float | None = None
    convex: bool = True
    inflections: tuple[float, ...] = ()
    twin: Callable[[Any], Any] | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    ulps: float = 2
    ulps64: float = 0
    noise: float = 0

    def slope(self, x: Any, value: Any) -> Any:
        if self.derivative is not None:
            return self.derivative(x, value)
        return jax.jvp(self.fn, (x,), (jnp.ones_like(x),))[1]

    def __call__(self, x: Interval) -> Interval:
        x, undefined = restrict(x, *self.domain)
        values = self.fn(x.lower), self.fn(x.upper)
        if self.turn is None:
            ends = values if self.rising else values[::-1]
        else:
            extreme = self.fn(jnp.clip(self.turn, *x.ends))
            least, most = intervals.hull(*values)
            ends = (extreme, most) if self.rising else (least, extreme)
        return self.with_tangent(x, values, ends).but(undefined=undefined)

    def with_tangent(self, x: Interval, values: Pair, ends: Pair) -> Interval:
        """Add a form to the interval `ends`, given the `values` at the ends of `x`."""
        if x.form is None:
            return Interval(*ends)
        p = forms.tangent_point(x)
        value = self.fn(p)
        k = self.slope(p, value)
        ulps = max(self.ulps, self.ulps64 if value.dtype == jnp.float64 else 0)

        def gap_at(u: Any, height: Any) -> Pair:
            return gap(height, value, intervals.times(k, u - p), ulps)

        gaps = [gap_at(u, height) for u, height in zip(x.ends, values, strict=True)]
        if self.twin is not None:
            twin = jnp.clip(self.twin(p), *x.ends)
            gaps.append(gap_at(twin, self.fn(twin)))
        elif self.inflections:
            gaps += self._piecewise_gaps(x, values, p, k, gap_at)
        below: Any = jnp.minimum(intervals.hull(*(g[0] for g in gaps))[0], 0)
        above: Any = jnp.maximum(intervals.hull(*(g[1] for g in gaps))[1], 0)
        one_sided: Any = True  # whether the whole range is convex, or concave
        if self.inflections:
            one_sided = ~intervals.either(
                *((x.lower < u) & (u < x.upper) for u in self.inflections)
            )
            convex: Any = self.convex
            for u in self.inflections:
                convex = (x.upper <= u) ^ convex
            below, above = (
                jnp.where(one_sided & convex, 0, below),
                jnp.where(one_sided & ~convex, 0, above),
            )
        else:
            below, above = (0, above) if self.convex else (below, 0)
        if self.noise:
            error = self.noise * intervals.epsilon(value)
            below, above = below - error, above + error
        return forms.tangent(
            ends, [(k, x, p)], value, (below, above), one_sided=one_sided, ulps=ulps
        )

    def _piecewise_gaps(
        self, x: Interval, values: Pair, p: Any, k: Any, gap_at: Callable[[Any, Any], Pair]
    ) -> list[Pair]:
        """Between inflections the gap lies between its chord and the tangents at its ends."""
        # A knot is a point with the value and the derivative there; s is the slope of the gap.
        first, last = ((u, v, self.slope(u, v)) for u, v in zip(x.ends, values, strict=True))
        knots: list[tuple] = [first]
        for inflection in self.inflections:
            u = jnp.asarray(inflection, x.dtype)
            inner = u, self.fn(u), self.slope(u, self.fn(u))
            above = map(functools.partial(jnp.where, u >= x.upper), last, inner)
            knots.append(tuple(map(functools.partial(jnp.where, u <= x.lower), first, above)))
        gaps = []
        for (u, f_u, k_u), (v, f_v, k_v) in itertools.pairwise([*knots, last]):
            g_u, g_v, s_u, s_v = gap_at(u, f_u), gap_at(v, f_v), k_u - k, k_v - k
            # The gap's slope is monotone on this stretch, so the gap turns at most once. If p is in
            # the stretch, that turn is at p, where the gap is 0, which the caller includes anyway.
            turns = (s_u * s_v < 0) & ((p < u) | (p > v))
            width = jnp.where(turns, s_v - s_u, 1)
            crossing = [  # the height at which the gap's tangents at u and v meet
                (s_v * a - s_u * b + s_u * s_v * (v - u)) / width
                for a, b in zip(g_u, g_v, strict=True)
            ]
            widened = intervals.widen(crossing[0], crossing[1], _CROSSING_ULPS)
            gaps += [g_u, intervals.choose(turns, widened, g_u)]
        return gaps


def gap(height: Any, value: Any, rise: Any, ulps: float = 2) -> Pair:
    """Bounds on `height - (value + rise)` that allow for its cancellation."""
    difference = height - value - rise
    # `ulps` for the height, and one for each subtraction. The tangent allows for `value` itself.
    slack = (ulps + 2) * intervals.epsilon(value) * jnp.abs(intervals.finite(height - value))
    slack += _RISE_ULPS * intervals.epsilon(value) * jnp.abs(intervals.finite(rise))
    return difference - slack, difference + slack


def restrict(x: Interval, start: float, stop: float) -> tuple[Interval, Any]:
    """Clip `x` to a domain, and say where it may have been outside."""
    undefined = None
    if start > -math.inf and not (x.nonnegative and start <= 0):
        undefined = ~(x.lower >= start)
        x = x.but(lower=jnp.fmax(x.lower, start), upper=jnp.maximum(x.upper, start))
    if stop < math.inf:
        undefined = intervals.either(undefined, ~(x.upper <= stop))
        x = x.but(lower=jnp.minimum(x.lower, stop), upper=jnp.fmin(x.upper, stop))
    return x, undefined


def enter(curves: dict[str, Curve]) -> None:
    """Make each curve the rule for the operation of its name."""
    rule(*curves)(lambda node, x: curves[node.op](x))

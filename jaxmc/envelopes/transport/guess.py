"""Chooses the centre m, the precisions p and the tilts λ of a `fit`, whose symbols these are.

Newton's method first finds sites that match each term's slope and curvature near the mode. Steps
like those of power expectation propagation (Minka 2004) then move them until each sharpened term

    G_i(v) = (g_i(t_i + s_i v) - λ_i s_i v) / c_i

is the log of a density with the mean and the entropy of a standard normal. That is where the bound
is least: its derivative in λ_i is the mean, and in c_i the entropy, less what all terms share.
Nothing here is proved. A poor fit makes a loose envelope, not a wrong one.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.ridges import inner_place
from jaxmc.envelopes.transport import terms
from jaxmc.envelopes.transport.fit import Fit, arguments, column_norms
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.gaussian import mode
from jaxmc.gaussian.factor import Quadratic, diagonal, whiten
from jaxmc.gaussian.mode import Search
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

_NEWTON_STEPS, _CIRCLING, _MATCHING_ROUNDS = 120, 40, 40
# All terms together have at least this leverage, or rounding in g / c would shape the hulls.
_LEAST_LEVERAGE = 0.01
# A sharpened term falls by at least about this much per deviation, far out on either side.
_LEAST_DECAY = 0.2
# The most that one step changes a precision by, in Newton's method and in moment matching.
_NEWTON_CHANGE, _MATCHING_CHANGE = 100.0, 5.0
# Matching takes at least this share of a step, and assumes at least this `_Moments.bend`.
_LEAST_DAMPING, _LEAST_BEND = 0.25, 0.15
# A line search goes at most so many plain steps. Matching leaves at most this of the gradient.
_LONGEST_SEARCH, _MOST_LEFT, _NO_SQUARE = 1e3, 1e-3, 1e-30
# This far below its peak, exp(G) adds nothing to a moment.
_UNDERFLOW = 60.0
_NORMAL_ENTROPY = 0.5 * math.log(math.tau * math.e)
# A wall this many deviations away is remote.
_REMOTE = 1e4
# A term is faint if G cannot bend by a nat over this many deviations, nor up to its landmark.
_FAINT = 100.0
# Newton's method ends when its step is this many deviations long, and the precisions have settled.
_NEAR = 0.3
# A density that has not fallen where some argument has moved this far never does.
_RECESSION = 1e4
# Terms with up to this leverage in all may be left out, at about this many nats for each unit.
_MOST_PRUNED, _PRUNING_LOSS = 0.4, 0.6
# The rest of a proposal costs as much as the maps of this share of the terms, and of so many more.
_OTHER_SHARE, _OTHER_TERMS = 0.25, 50

SEPARABLE = Cause(
    Status.UNBOUNDED,
    "The log density never falls along a direction that mostly moves {place}: the data are "
    "separable, and the prior is flat. Give the coefficients a proper prior.",
)
NO_FIT = Cause(
    Status.OUT_OF_STEPS,
    "Newton's method found no peak of the log density, and moved furthest along {place}, so no "
    "envelope could be fitted. Centre and scale the covariates, or use float64.",
)


def _whiten(ridges: RidgeSum, quadratic: Quadratic, fit: Fit) -> tuple[Fit, Array, Array]:
    """The factor for new precisions, and in its coordinates the rows and the sites' gradient."""
    weights = jnp.concatenate([fit.precisions, jnp.ones_like(quadratic.targets)])
    rows = matmul(jnp.concatenate([ridges.rows, quadratic.rows]), fit.factor)
    change = whiten(matmul(rows.T * weights[None], rows))
    factor, rows = matmul(fit.factor, change), matmul(rows, change)
    slopes = jnp.concatenate([fit.tilts, -quadratic.residuals(fit.centre)])
    gradient, rows = matmul(slopes, rows) + quadratic.along(factor), rows[: len(fit.tilts)]
    return fit._replace(factor=factor, deviations=_lengths(rows)), rows, gradient


def _lengths(rows: Array) -> Array:
    return jnp.maximum(jnp.sqrt((rows**2).sum(1)), jnp.finfo(rows.dtype).tiny ** 0.25)


def _gaps(shapes: Shapes, t: Array) -> Array:
    """`[2, n]`, from each argument to its walls."""
    return jnp.stack([t - shapes.low, shapes.high - t])


def _share_of_step(ridges: RidgeSum, shapes: Shapes, t: Array, moves: Array) -> Array:
    if not terms.has_walls(ridges):
        return jnp.ones((), t.dtype)
    return mode.share_within(_gaps(shapes, t), moves)


def _least_leverages(shapes: Shapes, t: Array, s: Array) -> Array:
    """A term costs its leverage times its distance to a wall, so a far wall lowers the floor."""
    distance = jnp.minimum(t - shapes.low, shapes.high - t) / s
    return (
        _LEAST_LEVERAGE / len(t) / jnp.where(distance < jnp.inf, jnp.maximum(distance / 10, 1), 1)
    )


class _Known(NamedTuple):
    """At the last point that Newton's method accepted."""

    fit: Fit
    heights: Array  # [n], g
    length: Array  # of the step from there, in deviations
    converged: Array


class _Local(NamedTuple):
    """Of each term at new arguments, with its barriers. `[n]` each."""

    heights: Array  # without the barriers
    gains: Array  # since the point before
    slopes: Array
    curvatures: Array  # positive for a concave term


def _local(ridges: RidgeSum, shapes: Shapes, known: _Known, before: Array, t: Array) -> _Local:
    """By secants over half a deviation.

    A wall gets the barrier c log(distance), whose peak and curvature are the mean and precision of
    the exponential that it will become. A term that starts beyond its wall is pulled inside, harder
    at each step.
    """
    old, s, walls = known.fit, known.fit.deviations, terms.has_walls(ridges)
    reach, at = jnp.maximum(s / 2, 64 * jnp.finfo(t.dtype).eps * jnp.abs(t)), t
    if walls:
        margin = jnp.minimum(s, shapes.high / 2 - shapes.low / 2)
        outside = _gaps(shapes, t).min(0) <= 0
        at = jnp.where(outside, jnp.clip(t, shapes.low + margin, shapes.high - margin), t)
        distances = _gaps(shapes, at)
        reach = jnp.minimum(reach, distances.min(0) / 2)
    g, slope, curvature = mode.secants(functools.partial(terms.values, ridges), at, reach)
    overflows = ~jnp.isfinite(curvature)
    slope = jnp.where(overflows, jnp.where(slope < 0, -1, 1) * old.precisions * reach, slope)
    curvature, gains = jnp.where(overflows, jnp.inf, curvature), g - known.heights
    if walls:
        strength = jnp.minimum(old.leverages, 1)
        pull, stiffness = mode.barriers(distances, strength)
        slope, curvature = slope + pull, curvature + stiffness
        ratios = jnp.where(distances < jnp.inf, distances / _gaps(shapes, before), 1)
        gains += strength * jnp.log(ratios).sum(0)
        curvature = jnp.where(outside, 4 * old.precisions, curvature)
        slope = jnp.where(outside, curvature * (at - t), slope)
    return _Local(g, gains, slope, curvature)


def _newton(ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, first: Fit) -> _Known:
    kept, idle = shapes.kept, shapes.idle_tilt

    def is_inside(t: Array) -> Array:
        return (_gaps(shapes, t) > 0).all() if terms.has_walls(ridges) else jnp.bool(True)

    def advance(search: Search) -> Search:
        known, centre = search.known, search.trial
        old, s = known.fit, known.fit.deviations
        before, t = arguments(ridges, old.centre), arguments(ridges, centre)
        local = _local(ridges, shapes, known, before, t)
        gain = jnp.where(kept, local.gains, idle * (t - before)).sum()
        residuals = quadratic.residuals(old.centre), quadratic.residuals(centre)
        gain += ((residuals[0] - residuals[1]) * (residuals[0] + residuals[1])).sum() / 2
        gain += quadratic.along(centre - old.centre)
        accepted = (gain >= 0) | (search.share * known.length < _NEAR) | ~is_inside(before)

        p = jnp.maximum(local.curvatures, _least_leverages(shapes, t, s) / s**2)
        # A precision that is too low would overshoot, so only an overflow limits its rise.
        p = jnp.where(p < jnp.inf, p, old.precisions * _NEWTON_CHANGE)
        p = jnp.where(kept, jnp.maximum(p, old.precisions / _NEWTON_CHANGE), 0)
        sites = old._replace(centre=centre, precisions=p, tilts=jnp.where(kept, local.slopes, idle))
        fit, rows, gradient = _whiten(ridges, quadratic, sites)
        length, inside = jnp.sqrt((gradient**2).sum()), is_inside(t)
        change = jnp.abs(jnp.log(diagonal(fit.factor) / diagonal(old.factor))).max()
        converged = (length < _NEAR * math.sqrt(len(centre))) & (change < _NEAR) & inside
        # Kinks can keep it from converging. Near the mode, the matching can take over.
        circles = (search.rounds >= _CIRCLING) & (length < 1 / _NEAR) & inside
        onwards = search._replace(
            x=centre,
            known=_Known(fit, local.heights, length, converged),
            step=matmul(fit.factor, gradient),
            share=_share_of_step(ridges, shapes, t, matmul(rows, gradient)),
            settled=converged | circles,
        )
        return search.backtrack(onwards, accepted & jnp.isfinite(length), gain)

    known = _Known(first, 0 * first.precisions, jnp.zeros((), first.centre.dtype), jnp.bool(False))
    return mode.climb(advance, Search.at(first.centre, known), _NEWTON_STEPS).known


def sharpened(ridges: RidgeSum, fit: Fit, t: Array, v: Array) -> Array:
    """G at `[points, n]` deviations from the arguments `t`, up to a constant for each term."""
    moved = t[None] + fit.deviations[None] * v
    tilted = terms.values(ridges, moved) - fit.tilts[None] * (moved - t[None])
    top = tilted.max(0, keepdims=True)
    return jnp.where(fit.precisions[None] > 0, (tilted - top) / fit.leverages[None], -(v**2) / 2)


def grid(shapes: Shapes, fit: Fit, t: Array, points: int) -> Array:
    """`[points, n]` deviations that are dense near 0, and stay just inside any walls."""
    v = 2 * np.sinh(np.arcsinh(3.5) * np.linspace(-1, 1, points))
    low, high = ((end - t) / fit.deviations for end in (shapes.low, shapes.high))
    return jnp.clip(jnp.asarray(v[:, None], t.dtype), 0.999 * low[None], 0.999 * high[None])


class _Moments(NamedTuple):
    """Of the density exp(G), `[n]` each."""

    mean: Array
    variance: Array
    trend: Array  # the slope of the regression of G on v
    bend: Array  # the variance of G about that line, which is d entropy / d log c
    excess: Array  # the entropy once the mean is moved to 0, less a standard normal's


def _moments(v: Array, widths: Array, heights: Array) -> _Moments:
    heights = jnp.where(heights > -_UNDERFLOW, heights, -_UNDERFLOW)
    masses = widths * jnp.exp(heights)
    total = masses.sum(0)
    sums = [(masses * f).sum(0) for f in (v, v**2, heights, heights * v, heights**2)]
    mean, square, level, product, level_square = (own / total for own in sums)
    variance = jnp.clip(square - mean**2, 1 / _MATCHING_CHANGE, _MATCHING_CHANGE)
    covariance = product - level * mean
    trend = covariance / jnp.maximum(square - mean**2, 0.01)
    bend = jnp.clip(level_square - level**2 - trend * covariance, _LEAST_BEND, 0.5)
    excess = jnp.log(total) - level + jnp.clip(trend * mean, -1, 1) - _NORMAL_ENTROPY
    return _Moments(jnp.clip(mean, -3, 3), variance, trend, bend, excess)


def _balancing_step(quadratic: Quadratic, factor: Array, gradient: Array) -> tuple[Array, Array]:
    """A step in z that cancels the sites' `gradient`, and the most that it leaves of an entry.

    A step s changes the gradient by -(I - U) s, where U is the precision of the rows without a
    tilt. U is near I along a direction that the data leave open, as from an intercept to the
    groups' effects. What the plain step leaves lies there, and a line search removes it.
    """
    if quadratic.tilted is None:
        return gradient, jnp.zeros((), gradient.dtype)
    rows = jnp.where(quadratic.tilted[:, None], 0, matmul(quadratic.rows, factor))
    left = matmul(matmul(rows, gradient), rows)
    change = left - matmul(matmul(rows, left), rows)
    square = (left**2).sum()
    length = square / jnp.maximum((left * change).sum(), square / _LONGEST_SEARCH + _NO_SQUARE)
    return gradient + length * left, jnp.abs(left - length * change).max()


def _match_moments(
    ridges: RidgeSum,
    quadratic: Quadratic,
    shapes: Shapes,
    first: Fit,
    tolerance: float,
    points: int,
) -> tuple[Fit, Array]:
    """With whether the fit is balanced, so that it could be used as it is.

    The search's height is minus the mismatch, which is about what the envelope would still gain.
    """
    kept, eps = shapes.kept, jnp.finfo(first.centre.dtype).eps

    def tilt_range(decay: Array) -> tuple[Array, Array]:
        ends = jnp.stack([shapes.least_tilt, shapes.most_tilt])
        margin = decay[None] + 4 * eps * jnp.where(jnp.isfinite(ends), jnp.abs(ends), 0)
        margin = jnp.minimum(margin, (ends[1] - ends[0])[None] / 3)
        return ends[0] + margin[0], ends[1] - margin[1]

    def advance(search: Search) -> Search:
        (old, _), before = search.known, -search.height
        s, t = old.deviations, arguments(ridges, old.centre)
        v = grid(shapes, old, t, points)
        widths = jnp.concatenate([v[1:], v[-1:]]) - jnp.concatenate([v[:1], v[:-1]])
        mean, variance, trend, bend, excess = _moments(v, widths / 2, sharpened(ridges, old, t, v))
        # A term beside its kink may start with no leverage, and matters once it has grown.
        average = min(1.0, len(old.centre) / len(t))
        weights = jnp.maximum(old.leverages, jnp.where(kept & (excess < -0.3), average, 0))
        mismatch = (weights * (mean**2 / 2 + jnp.minimum(excess**2, 1))).sum()
        damping = jnp.maximum(search.share * jnp.where(mismatch > before, 0.6, 1.0), _LEAST_DAMPING)

        widest = math.log(_MATCHING_CHANGE)
        p = old.precisions * jnp.exp(damping * jnp.clip(-excess / bend, -widest, widest))
        p = jnp.maximum(p, _least_leverages(shapes, t, s) / s**2)
        growth = p / jnp.where(kept, old.precisions, p)
        # The first part holds the mean as G is divided by `growth`, and the second moves it to 0.
        shift = (1 / growth - 1) * trend + damping * mean / variance * growth ** (-2 * bend)
        tilts = jnp.clip(old.tilts + p * s * shift, *tilt_range(_LEAST_DECAY * p * s))
        sites = old._replace(
            precisions=jnp.where(kept, p, 0), tilts=jnp.where(kept, tilts, old.tilts)
        )
        fit, rows, gradient = _whiten(ridges, quadratic, sites)
        step, left = _balancing_step(quadratic, fit.factor, gradient)
        moves = matmul(rows, step)
        share = _share_of_step(ridges, shapes, t, moves)
        tilts = fit.tilts - share * fit.precisions * moves
        fit = fit._replace(centre=fit.centre + share * matmul(fit.factor, step), tilts=tilts)
        least, most = tilt_range(_LEAST_DECAY / 8 * p * s)
        balanced = (share == 1) & (~kept | ((least <= tilts) & (tilts <= most))).all()
        stalled = (jnp.abs(before - mismatch) < tolerance / 4 + mismatch / 50) & (search.rounds > 4)
        done = ((mismatch < tolerance) | stalled) & (left < _MOST_LEFT)
        settled, known = (balanced & done) | jnp.isnan(mismatch), (fit, balanced)
        return Search(fit.centre, known, -mismatch, search.step, damping, settled, search.rounds)

    start = Search.at(first.centre, (first, jnp.bool(False)))
    return mode.climb(advance, start._replace(share=0.7 * start.share), _MATCHING_ROUNDS).known


def _first(ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, start: Array) -> Fit:
    """Unit precisions, as suit a link function, and a factor that only evens out the columns."""
    p = shapes.kept.astype(start.dtype)
    norms = column_norms(ridges, quadratic, p)
    scales = lax.rsqrt(jnp.where(norms > 0, norms, 1))
    return Fit(start, jnp.diag(scales), p, shapes.idle_tilt, _lengths(ridges.rows * scales[None]))


def _why_not(
    ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, first: Fit, last: Fit
) -> Array:
    """The `Cause` of a failure, from the way that Newton's method went and its widest direction."""
    units, way = diagonal(first.factor), last.centre - first.centre
    factor = last.factor / jnp.abs(last.factor).max()
    directions = jnp.stack([way, matmul(factor, matmul(way / units**2, factor))])
    rows = jnp.concatenate([jnp.where(shapes.kept[:, None], ridges.rows, 0), quadratic.rows])
    moves = jnp.abs(matmul(directions, rows.T)).max(1, keepdims=True)
    points = last.centre[None] + jnp.concatenate([0 * way[None], _RECESSION * directions / moves])
    heights = terms.values(ridges, jax.vmap(functools.partial(arguments, ridges))(points)).sum(1)
    heights += quadratic.along(points.T) - (jax.vmap(quadratic.residuals)(points) ** 2).sum(1) / 2
    separable = (heights[0] > -jnp.inf) & (heights[1:] > heights[0] - 1).any()
    place = inner_place(ridges, jnp.argmax(jnp.abs(way) / units))
    return causes.first(SEPARABLE.where(separable, place), NO_FIT.where(True, place))


def _without_remote_walls(ridges: RidgeSum, shapes: Shapes, fit: Fit) -> tuple[Shapes, Fit]:
    """Leaves out a term that is flat up to a remote wall. Its leverage would be lost in rounding.

    Its supremum then stands in for it, and proposals still meet the wall.
    """
    if not terms.has_walls(ridges):
        return shapes, fit
    t = arguments(ridges, fit.centre)
    gap = jnp.minimum(t - shapes.low, shapes.high - t)
    left, right = terms.values(ridges, jnp.stack([t - gap / 2, t + gap / 2]))
    remote = (gap > _REMOTE * fit.deviations) & (gap < jnp.inf) & (left - right == 0)
    least, most, p, tilts = (
        jnp.where(remote, 0, a)
        for a in (shapes.least_tilt, shapes.most_tilt, fit.precisions, fit.tilts)
    )
    near = shapes._replace(least_tilt=least, most_tilt=most)
    return near, fit._replace(precisions=p, tilts=tilts)


def _without_faint_terms(ridges: RidgeSum, shapes: Shapes, fit: Fit) -> tuple[Shapes, Fit]:
    """Leaves out a term that is all but a line, as a wide Laplace prior is in raw units.

    Even at the least leverage, it might fall more slowly than its doubt. Its supremum stands in for
    it, and costs less than that leverage.
    """
    gap = jnp.abs(arguments(ridges, fit.centre) - ridges.landmarks())
    bend = (shapes.most_tilt - shapes.least_tilt) * jnp.maximum(_FAINT * fit.deviations, gap)
    faint, middle = shapes.kept & (bend < fit.leverages), (shapes.least_tilt + shapes.most_tilt) / 2
    least, most = (jnp.where(faint, middle, end) for end in (shapes.least_tilt, shapes.most_tilt))
    p, tilts = jnp.where(faint, 0, fit.precisions), jnp.where(faint, middle, fit.tilts)
    others = shapes._replace(least_tilt=least, most_tilt=most)
    return others, fit._replace(precisions=p, tilts=tilts)


def pruned(
    ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, fit: Fit, tile: int
) -> tuple[Fit, Array]:
    """Leaves out the terms of least leverage, as far as that makes a draw cheaper.

    In a regression that predicts well, these are most rows. They keep their tilts, so the tilts
    still cancel. The second result says which terms are kept.
    """
    c, count = fit.leverages, len(fit.tilts)
    limits = jnp.asarray(np.r_[0, _MOST_PRUNED * 0.5 ** np.arange(0, 20, 0.5)], c.dtype)
    free = (shapes.low == -jnp.inf) & (shapes.high == jnp.inf)
    out = (free[None] & (c[None] < limits[:, None])) | ~shapes.kept[None]
    lost, left = jnp.where(out, c[None], 0).sum(1), (~out).sum(1).astype(c.dtype)
    work = jnp.ceil(left / tile) * tile + _OTHER_SHARE * count + _OTHER_TERMS
    costs = jnp.where(lost <= _MOST_PRUNED, jnp.log(work) + _PRUNING_LOSS * lost, jnp.inf)
    kept = ~out[jnp.argmin(costs)]
    sites = fit._replace(precisions=jnp.where(kept, fit.precisions, 0))
    return _whiten(ridges, quadratic, sites)[0], kept


def fit(
    ridges: RidgeSum,
    quadratic: Quadratic,
    shapes: Shapes,
    start: Array,
    tolerance: float,
    points: int,
) -> tuple[Fit, Shapes, Array, Array]:
    """A fit, the terms it keeps, whether it converged, and the `Cause` if it cannot be used.

    Moments are taken on `points` points, and matched until less than `tolerance` nats are left to
    gain.
    """
    first = _first(ridges, quadratic, shapes, start)
    newton = _newton(ridges, quadratic, shapes, first)
    near, own = _without_faint_terms(ridges, *_without_remote_walls(ridges, shapes, newton.fit))
    matched, balanced = _match_moments(ridges, quadratic, near, own, tolerance, points)
    why_not = _why_not(ridges, quadratic, shapes, first, newton.fit)
    return matched, near, newton.converged | balanced, why_not

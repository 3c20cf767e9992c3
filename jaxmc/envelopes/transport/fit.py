"""Chooses the centre m, the precisions p and the tilts λ of a transport envelope.

Each term gets a Gaussian *site*, λ_i (t - t_i) - ½ p_i (t - t_i)², where t_i is its argument at m.
The sites and the Gaussian rows together peak at m, which is the condition that the tilts cancel.
They have the covariance L Lᵀ, under which term i has the deviation s_i and the leverage c_i = p_i
s_i².

Newton's method first finds sites that match each term's slope and curvature near the mode. Steps
like those of power expectation propagation (Minka 2004) then move them until each sharpened term

    G_i(v) = (g_i(t_i + s_i v) - λ_i s_i v) / c_i

is the log of a density with the mean and the entropy of a standard normal. That is where the bound
is least: its derivative in λ_i is the mean, and in c_i the entropy, less what all terms share. A
poor fit makes a loose envelope, not a wrong one.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.ridges import COLLINEAR, inner_place
from jaxmc.envelopes.transport import terms
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

_NEWTON_STEPS, _CIRCLING, _MATCHING_ROUNDS = 120, 40, 40
# Added to the Gram matrix's diagonal, in roundings, so that it has a factor whatever its condition.
_JITTER_ULPS = 8
# All terms together have at least this leverage, or rounding in g / c would shape the hulls.
_LEAST_LEVERAGE = 0.01
# A sharpened term falls by at least about this much per deviation, far out on either side.
_LEAST_DECAY = 0.2
# The most that one step changes a precision by, in Newton's method and in moment matching.
_NEWTON_CHANGE, _MATCHING_CHANGE = 100.0, 5.0
# Matching takes at least this share of a step, and assumes at least this `_Moments.bend`.
_LEAST_DAMPING, _LEAST_BEND = 0.25, 0.15
# This far below its peak, exp(G) adds nothing to a moment.
_UNDERFLOW = 60.0
_NORMAL_ENTROPY = 0.5 * math.log(math.tau * math.e)
# A step goes this share of the way to a wall at the most.
_TO_WALL = 0.9
# Newton's method ends when its step is this many deviations long, and the precisions have settled.
_NEAR = 0.3
# A fit is of no use unless the tilts cancel to within this, in nats per deviation, and the
# leverages add up to d within it. `bound` charges for what is left of either.
_BALANCE = 5e-3
# Beyond this condition number times the precision, rounding makes collinear columns look distinct.
SINGULAR = 0.03
# A density that has not fallen where some argument has moved this far never does.
_RECESSION = 1e4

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


class Quadratic(NamedTuple):
    """The Gaussian part, -½ |rows x - targets|² + linear · x."""

    rows: Array  # [R, d]
    targets: Array  # [R]
    linear: Array | None  # [d]
    tilted: Array  # [R], false for a row that gives precision but must have no tilt

    def residuals(self, x: Array) -> Array:
        return jnp.where(self.tilted, matmul(self.rows, x) - self.targets, 0)

    def along(self, steps: Array) -> Array | float:
        """The linear part's change along a step, or along each column of a matrix."""
        return 0.0 if self.linear is None else matmul(self.linear, steps)


class Fit(NamedTuple):
    centre: Array  # [d], m
    factor: Array  # [d, d], L, upper triangular
    precisions: Array  # [n], p; 0 for a term that is left out
    tilts: Array  # [n], λ
    deviations: Array  # [n], s

    @property
    def leverages(self) -> Array:
        return self.precisions * self.deviations**2


def _whiten(ridges: RidgeSum, quadratic: Quadratic, fit: Fit) -> tuple[Fit, Array, Array]:
    """The factor for new precisions, and in its coordinates the rows and the sites' gradient.

    The old factor does most of the work, so the Gram matrix is near the identity and raw covariates
    lose no digits to it. This is shifted Cholesky QR (Fukaya et al. 2020).
    """
    count, (size,) = len(fit.tilts), fit.centre.shape
    rows = matmul(jnp.concatenate([ridges.rows, quadratic.rows]), fit.factor)
    weights = jnp.concatenate([fit.precisions, jnp.ones_like(quadratic.targets)])
    gram = matmul(rows.T * weights[None], rows)
    limits = jnp.finfo(gram.dtype)
    jitter = _JITTER_ULPS * limits.eps * np.sqrt(size).item() * jnp.diag(gram) + limits.eps**2
    lower = lax.linalg.cholesky(gram + jnp.diag(jitter), symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(
        lower, jnp.eye(size, dtype=gram.dtype), lower=True, transpose_a=True
    )
    rows, factor = matmul(rows, inverse), matmul(fit.factor, inverse)
    slopes = jnp.concatenate([fit.tilts, -quadratic.residuals(fit.centre)])
    gradient = matmul(slopes, rows) + quadratic.along(factor)
    deviations = jnp.maximum(jnp.sqrt((rows[:count] ** 2).sum(1)), limits.tiny**0.25)
    return fit._replace(factor=factor, deviations=deviations), rows[:count], gradient


def arguments(ridges: RidgeSum, centre: Array) -> Array:
    return matmul(ridges.rows, centre) + ridges.offsets


def _least_leverages(shapes: Shapes, t: Array, s: Array) -> Array:
    """A term costs its leverage times its distance to a wall, so a far wall lowers the floor."""
    distance = jnp.minimum(t - shapes.low, shapes.high - t) / s
    return (
        _LEAST_LEVERAGE / len(t) / jnp.where(distance < jnp.inf, jnp.maximum(distance / 10, 1), 1)
    )


class _Newton(NamedTuple):
    fit: Fit  # at the last point that was accepted
    heights: Array  # [n], g there
    direction: Array  # [d], of the next step
    length: Array  # of `direction`, in deviations
    step: Array  # the share of it to try
    settled: Array
    inside: Array  # all walls
    rounds: Array


def _laplace(ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, first: Fit) -> _Newton:
    """Damped Newton steps, with differences over half a deviation for derivatives.

    Differences smooth a kink as much as the posterior does. A wall gets the barrier c
    log(distance), whose peak and curvature are the mean and precision of the exponential that it
    will become. A term that starts beyond its wall is pulled inside, harder at each step.
    """
    walls, kept, eps = terms.has_walls(ridges), shapes.kept, jnp.finfo(first.centre.dtype).eps

    def gaps(t: Array) -> Array:
        return jnp.stack([t - shapes.low, shapes.high - t])

    def iterate(state: _Newton) -> _Newton:
        old, s = state.fit, state.fit.deviations
        centre = old.centre + state.step * state.direction
        before, t = arguments(ridges, old.centre), arguments(ridges, centre)
        reach, at = jnp.maximum(s / 2, 64 * eps * jnp.abs(t)), t
        if walls:
            margin = jnp.minimum(s, shapes.high / 2 - shapes.low / 2)
            inner = jnp.clip(t, shapes.low + margin, shapes.high - margin)
            outside, was_outside = gaps(t).min(0) <= 0, gaps(before).min(0) <= 0
            at = jnp.where(outside, inner, t)
            reach = jnp.minimum(reach, gaps(at).min(0) / 2)
        left, g, right = terms.values(ridges, jnp.stack([at - reach, at, at + reach]))
        slope, curvature = (right - left) / (2 * reach), ((g - left) + (g - right)) / reach**2
        overflows = ~jnp.isfinite(curvature)
        slope = jnp.where(overflows, jnp.where(left > right, -1, 1) * old.precisions * reach, slope)
        curvature = jnp.where(overflows, jnp.inf, curvature)
        gains = g - state.heights
        if walls:
            strength, distances = jnp.minimum(old.leverages, 1), gaps(at)
            slope += strength * (1 / distances[0] - 1 / distances[1])
            curvature += strength * (1 / distances**2).sum(0)
            ratios = jnp.where(distances < jnp.inf, distances / gaps(before), 1)
            gains += strength * jnp.log(ratios).sum(0)
            curvature = jnp.where(outside, 4 * old.precisions, curvature)
            slope = jnp.where(outside, curvature * (inner - t), slope)
        idle = shapes.idle_tilt
        gain = jnp.where(kept, gains, idle * (t - before)).sum()
        residuals = quadratic.residuals(old.centre), quadratic.residuals(centre)
        gain += ((residuals[0] - residuals[1]) * (residuals[0] + residuals[1])).sum() / 2
        gain += quadratic.along(centre - old.centre)
        accepted = (gain >= 0) | (state.step * state.length < _NEAR)
        if walls:
            accepted |= was_outside.any()

        p = jnp.maximum(curvature, _least_leverages(shapes, t, s) / s**2)
        # A precision that is too low would overshoot, so only an overflow limits its rise.
        p = jnp.where(p < jnp.inf, p, old.precisions * _NEWTON_CHANGE)
        p = jnp.where(kept, jnp.maximum(p, old.precisions / _NEWTON_CHANGE), 0)
        sites = old._replace(centre=centre, precisions=p, tilts=jnp.where(kept, slope, idle))
        fit, rows, gradient = _whiten(ridges, quadratic, sites)
        length, step = jnp.sqrt((gradient**2).sum()), jnp.ones_like(state.step)
        change = jnp.abs(jnp.log(jnp.diag(fit.factor) / jnp.diag(old.factor))).max()
        inside = jnp.bool(True)
        settled = (length < _NEAR * np.sqrt(len(centre)).item()) & (change < _NEAR)
        if walls:
            moves = matmul(rows, gradient)
            room = jnp.where(moves < 0, t - shapes.low, shapes.high - t) / jnp.abs(moves)
            step = jnp.minimum(step, _TO_WALL * jnp.where(outside, jnp.inf, room).min())
            inside = ~outside.any()
        direction, count = matmul(fit.factor, gradient), state.rounds + 1
        onwards = _Newton(fit, g, direction, length, step, settled & inside, inside, count)
        back = state._replace(step=state.step / jnp.where(gain > -jnp.inf, 4, 16), rounds=count)
        return select(accepted & jnp.isfinite(length), onwards, back)

    def unfinished(state: _Newton) -> Array:
        # Kinks can keep it from settling. Near the mode, the matching can take over.
        circles = (state.rounds > _CIRCLING) & (state.length < 1 / _NEAR) & state.inside
        return ~state.settled & ~circles & (state.rounds < _NEWTON_STEPS)

    zero = jnp.zeros((), first.centre.dtype)
    start = _Newton(
        first,
        jnp.zeros_like(first.tilts),
        zero * first.centre,
        zero,
        zero,
        jnp.bool(False),
        jnp.bool(False),
        jnp.int32(0),
    )
    return lax.while_loop(unfinished, iterate, start)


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


class _Matching(NamedTuple):
    fit: Fit
    mismatch: Array  # about what the envelope would still gain, in nats
    damping: Array
    balanced: Array  # whether the fit could be used as it is
    done: Array
    rounds: Array


def _match_moments(
    ridges: RidgeSum,
    quadratic: Quadratic,
    shapes: Shapes,
    first: Fit,
    tolerance: float,
    points: int,
) -> _Matching:
    kept, eps = shapes.kept, jnp.finfo(first.centre.dtype).eps

    def tilt_range(decay: Array) -> tuple[Array, Array]:
        ends = jnp.stack([shapes.least_tilt, shapes.most_tilt])
        margin = decay[None] + 4 * eps * jnp.where(jnp.isfinite(ends), jnp.abs(ends), 0)
        margin = jnp.minimum(margin, (ends[1] - ends[0])[None] / 3)
        return ends[0] + margin[0], ends[1] - margin[1]

    def iterate(state: _Matching) -> _Matching:
        old, s, t = state.fit, state.fit.deviations, arguments(ridges, state.fit.centre)
        v = grid(shapes, old, t, points)
        widths = jnp.concatenate([v[1:], v[-1:]]) - jnp.concatenate([v[:1], v[:-1]])
        mean, variance, trend, bend, excess = _moments(v, widths / 2, sharpened(ridges, old, t, v))
        # A term beside its kink may start with no leverage, and matters once it has grown.
        average = min(1.0, len(old.centre) / len(t))
        weights = jnp.maximum(old.leverages, jnp.where(kept & (excess < -0.3), average, 0))
        mismatch = (weights * (mean**2 / 2 + jnp.minimum(excess**2, 1))).sum()
        damping = state.damping * jnp.where(mismatch > state.mismatch, 0.6, 1.0)
        damping = jnp.maximum(damping, _LEAST_DAMPING)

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
        moves, share = matmul(rows, gradient), jnp.ones_like(mismatch)
        if terms.has_walls(ridges):
            room = jnp.where(moves < 0, t - shapes.low, shapes.high - t) / jnp.abs(moves)
            share = jnp.minimum(share, _TO_WALL * room.min())
        tilts = fit.tilts - share * fit.precisions * moves
        fit = fit._replace(centre=fit.centre + share * matmul(fit.factor, gradient), tilts=tilts)
        least, most = tilt_range(_LEAST_DECAY / 8 * p * s)
        balanced = (share == 1) & (~kept | ((least <= tilts) & (tilts <= most))).all()
        gained = state.mismatch - mismatch
        stalled = (jnp.abs(gained) < tolerance / 4 + mismatch / 50) & (state.rounds > 4)
        done = (mismatch < tolerance) | stalled
        return _Matching(fit, mismatch, damping, balanced, balanced & done, state.rounds + 1)

    def unfinished(state: _Matching) -> Array:
        return ~state.done & (state.rounds < _MATCHING_ROUNDS) & ~jnp.isnan(state.mismatch)

    unknown, damping = (jnp.full((), value, first.centre.dtype) for value in (jnp.inf, 0.7))
    return lax.while_loop(
        unfinished,
        iterate,
        _Matching(first, unknown, damping, jnp.bool(False), jnp.bool(False), jnp.int32(0)),
    )


def _first(ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, start: Array) -> Fit:
    """Unit precisions, as suit a link function, and a factor that only evens out the columns."""
    p = shapes.kept.astype(start.dtype)
    norms = (p[:, None] * ridges.rows**2).sum(0) + (quadratic.rows**2).sum(0)
    scales = lax.rsqrt(jnp.where(norms > 0, norms, 1))
    deviations = jnp.sqrt(((ridges.rows * scales[None]) ** 2).sum(1))
    deviations = jnp.maximum(deviations, jnp.finfo(start.dtype).tiny ** 0.25)
    return Fit(start, jnp.diag(scales), p, shapes.idle_tilt, deviations)


def _why_not(
    ridges: RidgeSum, quadratic: Quadratic, shapes: Shapes, first: Fit, last: Fit
) -> Array:
    """The `Cause` of a failure, from the way that Newton's method went and its widest direction."""
    units, limits = jnp.diag(first.factor), jnp.finfo(first.centre.dtype)
    factor, way = last.factor / jnp.abs(last.factor).max(), last.centre - first.centre
    widest = matmul(factor, matmul(way / units**2, factor))
    directions = jnp.stack([way, widest])
    kept = jnp.where(shapes.kept[:, None], ridges.rows, 0)
    rows = jnp.concatenate([kept, quadratic.rows])
    lengths = jnp.sqrt((matmul(rows, factor) ** 2).sum(0) / ((factor / units[:, None]) ** 2).sum(0))
    collinear = lengths.min() * SINGULAR < limits.eps
    moves = jnp.abs(matmul(directions, rows.T)).max(1, keepdims=True)
    points = last.centre[None] + jnp.concatenate([0 * way[None], _RECESSION * directions / moves])
    heights = terms.values(ridges, jax.vmap(functools.partial(arguments, ridges))(points)).sum(1)
    heights += quadratic.along(points.T) - (jax.vmap(quadratic.residuals)(points) ** 2).sum(1) / 2
    separable = (heights[0] > -jnp.inf) & (heights[1:] > heights[0] - 1).any()
    flat = jnp.where(collinear, factor[:, jnp.argmin(lengths)], way)
    # The last of the coordinates that take part, as a repeated column comes after its original.
    shares = jnp.abs(flat) / units
    place = jnp.where(
        shares > shares.max() / 2, np.array(ridges.structure.inner, np.int32), 0
    ).max()
    zero = (jnp.concatenate([ridges.rows, quadratic.rows]) == 0).all(0)
    return causes.first(
        COLLINEAR.where(zero.any(), inner_place(ridges, jnp.argmax(zero))),
        COLLINEAR.where(collinear, place),
        SEPARABLE.where(separable, place),
        NO_FIT.where(True, place),
    )


def fit(
    ridges: RidgeSum,
    quadratic: Quadratic,
    shapes: Shapes,
    start: Array,
    tolerance: float,
    points: int,
) -> tuple[Fit, Array, Array]:
    """The fit, the length of what is left of Lᵀ Σ λ a, and the `Cause` if it cannot be used.

    Moments are taken on `points` points, and matched until less than `tolerance` nats are left to
    gain.
    """
    first = _first(ridges, quadratic, shapes, start)
    newton = _laplace(ridges, quadratic, shapes, first)
    matching = _match_moments(ridges, quadratic, shapes, newton.fit, tolerance, points)
    found = matching.fit

    # The bound needs Σ c u uᵀ = I and tilts that cancel. A failure of either is caught here.
    rows, gaussian = matmul(ridges.rows, found.factor), matmul(quadratic.rows, found.factor)
    size, eps = len(start), jnp.finfo(start.dtype).eps
    norms = (found.precisions[:, None] * ridges.rows**2).sum(0) + (quadratic.rows**2).sum(0)
    condition = jnp.sqrt((norms * (found.factor**2).sum(1)).max())
    trace = found.leverages.sum() + (gaussian**2).sum()
    residuals = quadratic.residuals(found.centre)
    imbalance = (
        matmul(found.tilts, rows) - matmul(residuals, gaussian) + quadratic.along(found.factor)
    )
    # The centre is a float, and its own rounding moves the Gaussian rows' tilts.
    rounding = 4 * eps * (jnp.sqrt(norms) * jnp.abs(found.centre)).sum() + 16 * eps * condition
    balanced = (jnp.abs(trace - size) < (_BALANCE + rounding) * size) & (
        jnp.abs(imbalance).max() < _BALANCE + rounding
    )
    usable = (newton.settled | matching.balanced) & balanced & (condition * eps < SINGULAR)
    cause = jnp.where(usable, 0, _why_not(ridges, quadratic, shapes, first, newton.fit))
    return found, jnp.sqrt((imbalance**2).sum()), cause

"""Bounds on the integral of exp(-|√w (Q x - y)|² / 2) over x, as w, Q and y move in a box of θ.

This is the marginal of variable projection (Golub and Pereyra 1973). Fit least squares in the
middle of the box, and write x = m + L z. The weighted residuals are then A z + r. In the middle,
A = A₀ has orthonormal columns, and r = r₀ is orthogonal to them. The log of the integral is

    log det L + d log √2π - log det(Aᵀ A) / 2 - S / 2,        S = min_z |A z + r|².

In the box, let Δ = A - A₀ have |Δ| ≤ η < 1, and let |Δᵀ r₀| ≤ γ and |r - r₀| ≤ ρ. Then

1. |A z + r|² = |r₀|² + 2 r₀ · (r - r₀) + 2 z · Δᵀ r₀ + |A z + r - r₀|², and |A z| ≥ (1 - η) |z|. So
   with g = γ / (1 - η),  S ≥ |r₀|² + 2 r₀ · (r - r₀) - 2 g ρ - g².
2. The part of r₀ in the span of A is at most min(g, η |r₀|) long. √S is at least the rest, less ρ.
3. det(Aᵀ A) ≥ det(I + X)² for X = A₀ᵀ Δ, and by its series,
   log det(I + X) ≥ tr X - |Δ|_F² (-η - log(1 - η)) / η².

Both r and tr X are linear in the rows, so (1) and (3) give a plane whose error is of second order
in the box's width. (2) serves wider boxes. A lower weight only raises the integral. So a weight
that varies much is frozen at its least, and where the rows move too far, their weights are lowered
until the other rows, the priors, keep η small. Near a θ at which Q is singular that is always so.
There the weight that was taken off, k_r times what is left, still counts:

4. For any e, Σ k_r (A z + r)_r² ≥ 2 e · (A z + r) - Σ e_r² / k_r. With |Aᵀ e| ≤ (1 - η) v, the best
   multiple of e gives  S ≥ (e · r - v |r|)² / (Σ e_r² / k_r + v²)  if e · r ≥ v |r|. A good e is
   almost orthogonal to A₀ and to its slopes, so that v is of second order.

Every box is fitted twice, with the whole weights and with the lowered ones, and the lesser of the
two upper bounds counts.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.bounds import Enclosure
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic, norm
from jaxmc.xla.fusion import matmul

# An entry keeps its slope if its remainder is at most this share of its interval.
_SMALL_REMAINDER = 0.25
# A weight is frozen if its logarithm varies by more than this in the box.
_NARROW = 1.0
# Beyond the first η the plane uses lowered weights for the moving rows, at which η is the second.
_MOST_MOVEMENT, _SAFE_MOVEMENT = 0.7, 0.25
# The rounding of an entry and of the products with it, in ε.
_ENTRY_ULPS = 4
# As shares of the largest float's logarithm: the most for log w, for the log of a usual entry, and
# for the log of any entry times √w.
_MOST_LOG_WEIGHT, _MOST_LOG_ENTRY, _MOST_LOG_WEIGHTED = 0.75, 0.3, 0.9
# A huge row is steady if the log of its size varies by less than this in the box.
_STEADY = 7.0


class Affine(NamedTuple):
    """An array that is within `rest` of centre + Σ_k slopes[k] t_k, where each |t_k| ≤ 1."""

    centre: Array  # [*S]
    slopes: Array  # [D, *S]
    rest: Array  # [*S]

    @staticmethod
    def of(x: Enclosure, reach: Array) -> "Affine":
        """With t = (u - anchor) / reach."""
        slopes = x.slope * reach.reshape(-1, *[1] * x.lower.ndim)
        sloped = x.above - x.below <= _SMALL_REMAINDER * (x.upper - x.lower)
        sloped &= jnp.isfinite(x.upper - x.lower) & jnp.isfinite(slopes).all(0)
        low, high = jnp.where(sloped, x.below, x.lower), jnp.where(sloped, x.above, x.upper)
        centre = jnp.where(jnp.isfinite(high - low), low / 2 + high / 2, 0)
        rounding = _ENTRY_ULPS * jnp.finfo(low.dtype).eps * jnp.maximum(-x.lower, x.upper)
        rest = jnp.maximum(high - centre, centre - low) + rounding
        return Affine(centre, jnp.where(sloped[None], slopes, 0), rest)

    @property
    def radius(self) -> Array:
        return jnp.abs(self.slopes).sum(0) + self.rest

    def weighted(self, roots: Array) -> "Affine":
        """`[R, n]` rows times `[R]` factors. A row with the factor 0 may have overflowed."""

        def scaled(rows: Array) -> Array:
            factors = jnp.broadcast_to(roots[:, None], rows.shape)
            return jnp.where(factors > 0, factors * rows, 0)

        return Affine(*map(scaled, self))

    def times(self, matrix: Array) -> "Affine":
        sizes = matrix, matrix, jnp.abs(matrix)
        return Affine(*map(matmul, self, sizes))

    def columns(self, which: slice | int) -> "Affine":
        return Affine(*(part[..., which] for part in self))

    def along(self, weights: Array) -> "Affine":
        """The sum of the rows, each entry times its weight."""
        centre, slopes = (self.centre * weights).sum(0), (self.slopes * weights[None]).sum(1)
        return Affine(centre, slopes, (self.rest * jnp.abs(weights)).sum(0))


class Integral(NamedTuple):
    """Bounds on its logarithm."""

    slope: Array  # [D], in t
    above: Array  # it is at most slope · t + above,
    below: Array  # at least slope · t + below,
    upper: Array  # and at most this


def _lowered(rows: Affine, log_weights: Array, moves: np.ndarray) -> Array:
    """Under the fixed rows alone, η² ≤ Σ_r m_r², with m_r = Σ_j |Δ_rj| (the deviation of x_j).

    A row that moves more than is usual loses more weight, so that a step or a spike which passes
    one row leaves the others their say.
    """
    own = rows.weighted(jnp.exp(log_weights / 2)).columns(slice(-1))
    precisions = (jnp.where(moves[:, None], 0, own.centre) ** 2).sum(0)
    # A column without a prior can stay only if it does not move. The caller checks η again.
    rounding = 4 * _ENTRY_ULPS * jnp.finfo(precisions.dtype).eps * jnp.abs(own.centre)
    still = (own.radius == 0) | ((precisions == 0)[None] & (own.radius <= rounding))
    logs = jnp.log(jnp.where(still, 0, own.radius * lax.rsqrt(precisions)[None]).sum(1))
    counted = moves & jnp.isfinite(logs)
    usual = jnp.where(counted, logs, 0).sum() / jnp.maximum(counted.sum(dtype=logs.dtype), 1)
    capped = jnp.where(counted, jnp.exp(2 * jnp.minimum(logs - usual, 0)), 0).sum()
    factors = math.log(_SAFE_MOVEMENT) - jnp.log(capped) / 2 - jnp.maximum(logs, usual)
    factors = jnp.where(logs == jnp.inf, -jnp.inf, jnp.fmin(factors, 0))
    return log_weights + jnp.where(moves, 2 * factors, 0)


class _Movement(NamedTuple):
    eta: Array
    g: Array
    rho: Array
    curvature: Array  # the last term of (3)


def _movement(both: Affine, eta: Array | None = None) -> _Movement:
    """Of [A r]. `eta` is a bound on |Δ|, if there is a better one than |Δ|_F."""
    a, r = both.columns(slice(-1)), both.columns(-1)
    whole = norm(a.radius)
    eta = whole if eta is None else jnp.minimum(eta, whole)
    pull = a.along(r.centre[:, None])
    gamma = jnp.minimum(norm(pull.radius), eta * norm(r.centre)) + norm(pull.centre)
    # (-η - log(1 - η)) / η² ≤ 1 / 2 + η / (3 (1 - η))
    curvature = jnp.where(eta < 1, whole**2 * (1 / 2 + eta / (3 * (1 - eta))), jnp.inf)
    return _Movement(eta, gamma / (1 - eta), norm(r.radius), curvature)


class _Fit(NamedTuple):
    rows: Affine  # [R, d + 1], [A r]
    volume: Array  # log det L + d log √2π
    skew: Array  # A₀ is orthonormal only up to this rounding
    margin: Array  # room for rounding, in nats
    eta: Array
    log_height: Array  # the log of the integral is at most this, less S / 2
    least: Array  # the bound (2) on S


def _fit(entries: Affine, log_weights: Array, log_least: Array) -> _Fit:
    """Under these weights. Each true √w is at least exp(`log_least`) times theirs."""
    rows = entries.weighted(jnp.exp(log_weights / 2))
    quadratic = Quadratic(rows.centre[:, :-1], rows.centre[:, -1])
    centre, factor, *_ = gaussian.solve(quadratic)
    size, dtype = len(centre), centre.dtype
    last = np.r_[np.zeros(size), -1].astype(dtype)
    both = rows.times(jnp.vstack([jnp.column_stack([factor, centre]), last]))
    a, r, moved = both.centre[:, :-1], both.centre[:, -1], _movement(both)
    volume = gaussian.log_volume(factor)
    skew = norm(matmul(a.T, a) - np.eye(size, dtype=dtype)) + _ENTRY_ULPS * jnp.finfo(dtype).eps
    margin = gaussian.margin(quadratic, centre, factor, len(log_weights)) + size * skew
    margin = jnp.where(jnp.isfinite(volume), margin, jnp.inf)

    inside = jnp.minimum(moved.g**2, (moved.eta * norm(r) + norm(matmul(r, a))) ** 2)
    distance = jnp.fmax(jnp.sqrt((r * r).sum() * (1 - skew) - inside) - moved.rho, 0)
    trace = both.columns(slice(-1)).along(a).radius.sum()
    shrinking = jnp.minimum(trace + moved.curvature, -size * jnp.log1p(-moved.eta))
    log_height = volume + margin + shrinking - size * log_least
    least = (distance * jnp.exp(log_least)) ** 2
    return _Fit(both, volume, skew, margin, moved.eta, log_height, least)


def _taken_off(both: Affine, eta: Array, log_ratios: Array) -> Array:
    """The bound (4) on S, for `[R]` logarithms of 1 + k."""
    a, r, used = both.columns(slice(-1)), both.columns(-1), log_ratios > 0
    costs = jnp.where(used, 1 / jnp.expm1(log_ratios), 0)
    # e is the residual of a ridge regression of r₀ on the columns of A₀ and of its slopes.
    columns = jnp.where(used[:, None], jnp.concatenate([a.centre, *a.slopes], 1), 0)
    ridge = jnp.sqrt(costs.max() + (a.rest**2).sum()) * np.eye(columns.shape[1], dtype=eta.dtype)
    targets = jnp.pad(jnp.where(used, r.centre, 0), (0, len(ridge)))
    regression = Quadratic(jnp.vstack([columns, ridge]), targets)
    e = jnp.where(used, -gaussian.project(regression).residuals[: len(used)], 0)
    pull, along = a.along(e[:, None]), r.along(e)
    v = norm(jnp.abs(pull.centre) + pull.radius) / (1 - eta)
    gain = along.centre - along.radius - v * norm(jnp.abs(r.centre) + r.radius)
    return jnp.where(gain > 0, gain * (gain / ((costs * e * e).sum() + v * v)), 0)


def integral(rows: Enclosure, log_weights: Enclosure, moves: np.ndarray, reach: Array) -> Integral:
    """From enclosures of `[R, d + 1]` rows [Q y], of which some `moves`, and of `[R]` log weights.

    `reach` is `[D]`, how far the box extends from its anchor.
    """
    entries, logs = Affine.of(rows, reach), Affine.of(log_weights, reach)
    limits = jnp.finfo(reach.dtype)
    # At this weight, one rounding of y_r is a whole standard deviation, so more would gain nothing.
    cap = -2 * jnp.log(limits.eps * jnp.abs(entries.centre[:, -1]))
    log_max = float(np.log(limits.max))
    largest = jnp.log(jnp.maximum(-rows.lower, rows.upper).max(1))
    cap = jnp.minimum(cap, _MOST_LOG_WEIGHT * log_max)
    cap = jnp.minimum(cap, 2 * (_MOST_LOG_WEIGHTED * log_max - largest))
    # A row whose square could overflow is left out, unless it is huge throughout the box. Then it
    # holds x near 0, which the whole fit can use, though the lowered one cannot.
    usual = largest < _MOST_LOG_ENTRY * log_max
    steady = largest - jnp.log(jnp.maximum(rows.lower, -rows.upper).max(1)) < _STEADY
    cap = jnp.where(usual | steady, cap, -jnp.inf)
    follows = (2 * logs.radius < _NARROW) & (logs.centre < cap)
    frozen = jnp.minimum(log_weights.lower, cap)
    # √w is its value in the middle times exp(x), with |x| ≤ `half`. That factor is within `bend`
    # of 1 + bend + x.
    half = jnp.where(follows, logs.radius / 2, 0)
    bend = (jnp.expm1(half) - half) / 2
    middle = jnp.where(follows, logs.centre + 2 * jnp.log1p(bend), frozen)
    lowered = _lowered(entries, jnp.where(usual, frozen, -jnp.inf), moves)
    log_least = jnp.where(follows, -half - jnp.log1p(bend), 0).min()
    fits = jax.vmap(_fit, (None, 0, 0))(
        entries, jnp.stack([middle, lowered]), jnp.stack([log_least, jnp.zeros_like(log_least)])
    )
    whole, light = (jax.tree.map(lambda pair, i=i: pair[i], fits) for i in (0, 1))
    log_ratios = jnp.where(lowered == -jnp.inf, 0, frozen - lowered)
    taken_off = _taken_off(light.rows, light.eta, log_ratios) * (1 - light.skew)
    uppers = fits.log_height - jnp.stack([whole.least, jnp.fmax(light.least, taken_off)]) / 2
    upper = jnp.where((fits.eta < 1) & (uppers == uppers), uppers, jnp.inf).min()

    kept = (whole.eta < _MOST_MOVEMENT) & jnp.isfinite(whole.volume)
    fit = select(kept, whole, light)
    fixed, follows = fit.rows, follows & kept
    gain = jnp.where(follows, 1 / (1 + bend), 0)
    slopes = gain[None] * jnp.where(follows[None], logs.slopes, 0) / 2
    rest = gain * (jnp.where(follows, logs.rest, 0) / 2 + bend)
    stretch = jnp.abs(slopes).sum(0) + rest
    both = Affine(
        fixed.centre,
        fixed.slopes + slopes[..., None] * fixed.centre[None],
        fixed.rest + rest[:, None] * jnp.abs(fixed.centre) + stretch[:, None] * fixed.radius,
    )
    fine = _movement(both, fit.eta + stretch.max() * (1 + fit.eta))
    # tr X + r₀ · (r - r₀), apart from its centre.
    line = both.along(fixed.centre)
    squares = (fixed.centre[:, -1] ** 2).sum()
    level, slack = fit.volume - squares / 2, fit.margin + fit.skew * squares + line.rest.sum()
    above = level + slack + fine.curvature + fine.g * (fine.rho + fine.g / 2)
    below = level - slack - (both.radius**2).sum() / 2
    # An entry that surely overflows makes the density 0, as floats compute it.
    overflows = ((rows.lower == jnp.inf) | (rows.upper == -jnp.inf)).any(1)
    empty = (overflows & (log_weights.lower > -jnp.inf)).any()
    return Integral(
        -line.slopes.sum(1),
        jnp.where((fine.eta < 1) & (above == above), above, jnp.inf),
        jnp.where((follows | (log_weights.upper == -jnp.inf)).all(), below, -jnp.inf),
        jnp.where(empty, -jnp.inf, upper),
    )

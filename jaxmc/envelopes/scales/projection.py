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
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bounds import Enclosure
from jaxmc.envelopes.transport import gaussian
from jaxmc.envelopes.transport.fit import Quadratic
from jaxmc.envelopes.transport.maps import LOG_ROOT_TAU
from jaxmc.xla.fusion import matmul

# An entry keeps its slope if its remainder is at most this share of its interval.
_SMALL_REMAINDER = 0.25
# A weight is frozen if its logarithm varies by more than this in the box.
_NARROW = 1.0
# Beyond the first η the weights of the moving rows are lowered, to where η is the second.
_MOST_MOVEMENT, _SAFE_MOVEMENT = 0.7, 0.25
# The rounding of an entry and of the products with it, in ε.
_ENTRY_ULPS = 4
# log w and the log of an entry are at most these shares of the largest float's logarithm.
_MOST_LOG_WEIGHT, _MOST_LOG_ENTRY = 0.75, 0.3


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


def _norm(x: Array) -> Array:
    return jnp.sqrt((x * x).sum())


class _Fit(NamedTuple):
    log_weights: Array  # [R]
    matrix: Array  # [d + 1, d + 1], T, with √w [Q y] T = [A r]
    volume: Array  # log det L + d log √2π
    margin: Array  # room for rounding, in nats
    eta: Array  # at most


def _fit(rows: Affine, log_weights: Array) -> _Fit:
    rows = rows.weighted(jnp.exp(log_weights / 2))
    tilted = jnp.ones(len(log_weights), bool)
    quadratic = Quadratic(rows.centre[:, :-1], rows.centre[:, -1], None, tilted)
    centre, factor, _, _ = gaussian.solve(quadratic)
    last = np.r_[np.zeros(len(centre)), -1].astype(centre.dtype)
    return _Fit(
        log_weights,
        jnp.vstack([jnp.column_stack([factor, centre]), last]),
        len(centre) * LOG_ROOT_TAU + jnp.log(jnp.diag(factor)).sum(),
        gaussian.margin(quadratic, centre, factor),
        _norm(matmul(rows.radius[:, :-1], jnp.abs(factor))),
    )


def _lowered(rows: Affine, log_weights: Array, moves: np.ndarray) -> Array:
    """Under the fixed rows alone, η ≤ Σ_j (the movement of column j) (the deviation of x_j)."""
    own = rows.weighted(jnp.exp(log_weights / 2)).columns(slice(-1))
    precisions = (jnp.where(moves[:, None], 0, own.centre) ** 2).sum(0)
    columns = jnp.sqrt((jnp.where(moves[:, None], own.radius, 0) ** 2).sum(0))
    # A column without a prior can stay only if it does not move. The caller checks η again.
    rounding = 4 * _ENTRY_ULPS * jnp.finfo(columns.dtype).eps * jnp.sqrt((own.centre**2).sum(0))
    still = (precisions == 0) & (columns <= rounding)
    worst = jnp.where(still, 0, columns * lax.rsqrt(precisions)).sum()
    return log_weights + jnp.where(moves, 2 * jnp.fmin(jnp.log(_SAFE_MOVEMENT / worst), 0), 0)


class _Movement(NamedTuple):
    eta: Array
    g: Array
    rho: Array
    curvature: Array  # the last term of (3)


def _movement(both: Affine, eta: Array | None = None) -> _Movement:
    """Of [A r]. `eta` is a bound on |Δ|, if there is a better one than |Δ|_F."""
    a, r = both.columns(slice(-1)), both.columns(-1)
    whole = _norm(a.radius)
    eta = whole if eta is None else jnp.minimum(eta, whole)
    pull = a.along(r.centre[:, None])
    gamma = jnp.minimum(_norm(pull.radius), eta * _norm(r.centre)) + _norm(pull.centre)
    # (-η - log(1 - η)) / η² ≤ 1 / 2 + η / (3 (1 - η))
    curvature = jnp.where(eta < 1, whole**2 * (1 / 2 + eta / (3 * (1 - eta))), jnp.inf)
    return _Movement(eta, gamma / (1 - eta), _norm(r.radius), curvature)


def _taken_off(both: Affine, eta: Array, log_ratios: Array) -> Array:
    """The bound (4) on S, for `[R]` logarithms of 1 + k."""
    a, r, used = both.columns(slice(-1)), both.columns(-1), log_ratios > 0
    costs = jnp.where(used, 1 / jnp.expm1(log_ratios), 0)
    # e is the residual of a ridge regression of r₀ on the columns of A₀ and of its slopes.
    columns = jnp.where(used[:, None], jnp.concatenate([a.centre, *a.slopes], 1), 0)
    ridge = jnp.sqrt(costs.max() + (a.rest**2).sum()) * np.eye(columns.shape[1], dtype=eta.dtype)
    targets = jnp.pad(jnp.where(used, r.centre, 0), (0, len(ridge)))
    regression = Quadratic(jnp.vstack([columns, ridge]), targets, None, targets == targets)
    e = jnp.where(used, -gaussian.project(regression).residuals[: len(used)], 0)
    pull, along = a.along(e[:, None]), r.along(e)
    v = _norm(jnp.abs(pull.centre) + pull.radius) / (1 - eta)
    gain = along.centre - along.radius - v * _norm(jnp.abs(r.centre) + r.radius)
    return jnp.where(gain > 0, gain * (gain / ((costs * e * e).sum() + v * v)), 0)


def integral(rows: Enclosure, log_weights: Enclosure, moves: np.ndarray, reach: Array) -> Integral:
    """From enclosures of `[R, d + 1]` rows [Q y], of which some `moves`, and of `[R]` log weights.

    `reach` is `[D]`, how far the box extends from its anchor.
    """
    entries, logs = Affine.of(rows, reach), Affine.of(log_weights, reach)
    limits = jnp.finfo(reach.dtype)
    # At this weight, one rounding of y_r is a whole standard deviation, so more would gain nothing.
    cap = -2 * jnp.log(limits.eps * jnp.abs(entries.centre[:, -1]))
    cap = jnp.minimum(cap, _MOST_LOG_WEIGHT * float(np.log(limits.max)))
    # A row whose square could overflow is left out.
    largest = jnp.maximum(-rows.lower, rows.upper).max(1)
    cap = jnp.where(jnp.log(largest) < _MOST_LOG_ENTRY * float(np.log(limits.max)), cap, -jnp.inf)
    follows = (2 * logs.radius < _NARROW) & (logs.centre < cap)
    frozen = jnp.minimum(log_weights.lower, cap)
    # √w is its value in the middle times exp(x), with |x| ≤ `half`. That factor is within `bend`
    # of 1 + bend + x.
    half = jnp.where(follows, logs.radius / 2, 0)
    bend = (jnp.expm1(half) - half) / 2
    middle = jnp.where(follows, logs.centre + 2 * jnp.log1p(bend), frozen)
    candidates = jnp.stack([middle, _lowered(entries, frozen, moves)])
    fits = jax.vmap(_fit, (None, 0))(entries, candidates)
    kept = (fits.eta[0] < _MOST_MOVEMENT) & jnp.isfinite(fits.volume[0])
    log_p, matrix, volume, margin, _ = (jnp.where(kept, pair[0], pair[1]) for pair in fits)
    follows &= kept

    fixed = entries.weighted(jnp.exp(log_p / 2)).times(matrix)
    a, r = fixed.centre[:, :-1], fixed.centre[:, -1]
    size, squares = a.shape[1], (r * r).sum()
    # A₀ is orthonormal only up to rounding.
    skew = _norm(matmul(a.T, a) - np.eye(size, dtype=a.dtype))
    skew += _ENTRY_ULPS * limits.eps
    margin = jnp.where(jnp.isfinite(volume), margin + size * skew, jnp.inf)

    coarse = _movement(fixed)
    log_least = jnp.where(follows, -half - jnp.log1p(bend), 0).min()  # of √w over √p
    inside = jnp.minimum(coarse.g**2, (coarse.eta * _norm(r) + _norm(matmul(r, a))) ** 2)
    distance = jnp.fmax(jnp.sqrt(squares * (1 - skew) - inside) - coarse.rho, 0) * jnp.exp(
        log_least
    )
    trace = fixed.columns(slice(-1)).along(a).radius.sum()
    shrinking = jnp.minimum(trace + coarse.curvature, -size * jnp.log1p(-coarse.eta))
    upper = volume + margin + shrinking - size * log_least
    log_ratios = jnp.where(kept | (log_p == -jnp.inf), 0, frozen - log_p)
    upper -= jnp.fmax(distance**2, _taken_off(fixed, coarse.eta, log_ratios) * (1 - skew)) / 2

    gain = jnp.where(follows, 1 / (1 + bend), 0)
    slopes = gain[None] * jnp.where(follows[None], logs.slopes, 0) / 2
    rest = gain * (jnp.where(follows, logs.rest, 0) / 2 + bend)
    stretch = jnp.abs(slopes).sum(0) + rest
    both = Affine(
        fixed.centre,
        fixed.slopes + slopes[..., None] * fixed.centre[None],
        fixed.rest + rest[:, None] * jnp.abs(fixed.centre) + stretch[:, None] * fixed.radius,
    )
    fine = _movement(both, coarse.eta + stretch.max() * (1 + coarse.eta))
    # tr X + r₀ · (r - r₀), apart from its centre.
    line = both.along(fixed.centre)
    level, slack = volume - squares / 2, margin + skew * squares + line.rest.sum()
    above = level + slack + fine.curvature + fine.g * (fine.rho + fine.g / 2)
    below = level - slack - (both.radius**2).sum() / 2
    upper = jnp.where((coarse.eta < 1) & (upper == upper), upper, jnp.inf)
    # An entry that surely overflows makes the density 0, as floats compute it.
    overflows = ((rows.lower == jnp.inf) | (rows.upper == -jnp.inf)).any(1)
    empty = (overflows & (log_weights.lower > -jnp.inf)).any()
    return Integral(
        -line.slopes.sum(1),
        jnp.where((fine.eta < 1) & (above == above), above, jnp.inf),
        jnp.where((follows | (log_weights.upper == -jnp.inf)).all(), below, -jnp.inf),
        jnp.where(empty, -jnp.inf, upper),
    )

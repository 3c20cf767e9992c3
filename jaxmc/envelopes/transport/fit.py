"""What the proof of a transport envelope needs of its fit, and the price of what floats leave.

A fit gives each general term g_i(a_i · x + o_i) a Gaussian *site*,

    λ_i (t - t_i) - ½ p_i (t - t_i)²,

where t_i is the term's argument at the centre m. The target also has the Gaussian rows
-½ |Q x - y|² + b · x, with the residuals e = Q m - y. Write x = m + L z. Term i then has the
deviation s_i = |Lᵀ a_i|, the direction u_i = Lᵀ a_i / s_i and the leverage c_i = p_i s_i². The
proof (docs/transport.md) holds for any m, p ≥ 0 and λ that meet two conditions.

1. L Lᵀ is the covariance of the sites and the rows together:  Σ c_i u_i u_iᵀ + Lᵀ Qᵀ Q L = I.
2. They peak at m, which is to say that the tilts cancel:  ρ = Lᵀ (Σ λ_i a_i - Qᵀ e + b) = 0.

By (2), log f is a constant plus Σ c_i G_i(u_i · z), in which each row is one more term, and
G_i(v) = (g_i(t_i + s_i v) - λ_i s_i v) / c_i. By (1) and the Brascamp-Lieb inequality, the mass of
that sum's exponential is at most

    B = det L · Π M_i^c_i,      for any M_i ≥ ∫ exp G_i.

A row without a tilt (`Quadratic.tilted`) has e = 0 in (2). The s_i are taken from the fit as given.

Floats give neither condition exactly. Let the left side of (1) be I + Δ. The proof uses Σ c = d to
join the factors (2π)^(-c/2) into a normal density, and det(I + Δ) = 1 in its bound on det J. To
first order these cost (log √2π + 1) |tr Δ|, which is paid. What is left scales each term's share of
the envelope's log height by at most 1 ± |Δ|. It is checked to be small, and taken as rounding.

In (2) the remainder adds ρ · z to log f, which no constant covers. But by (1), for E = Q L,

    ρ · z = Σ_i c_i (u_i · ρ) (u_i · z) + Σ_r (E ρ)_r (E z)_r.

So each term and each row takes its own part, and that pays for the remainder in every direction.

- Term i has the *doubt* δ_i ≥ |u_i · ρ|, and M_i must cover G_i(v) + δ_i |v|. The doubt includes
  |Δ ρ|, which that identity misses, and the rounding of the sum in ρ. A term that does not fall
  faster than its doubt has no finite M_i.
- Row r has the *pull* ε_r = (E ρ)_r, and the tilt e_r + ε_r. Its normal moves by ε_r, and its mass
  grows by exp(ε_r² / 2).

The rows take no part of Δ ρ or of that rounding, and nothing pays for the rounding of each Lᵀ a_i.
Like Δ, these are about the precision times the condition number, in nats per deviation.

A row without a tilt may lose all its weight, so it can take no pull. If there may be such rows, the
others share ρ: for any w, ρ = κ Σ c u (u · w) + Σ_tilted E_r (E_r · w) + ρ′, and only ρ′ is split
as above. A solve for w leaves ρ′ just where those terms and rows hold too little of the precision
for floats to resolve. The part of it that falls on rows without a tilt must be as small as
rounding, and is paid only within √d + 5.7 deviations, although proposals reach further as those
rows lose weight. κ ≤ 1 keeps a large ρ off the terms.

`guess` chooses m, p and λ. Nothing here rests on how it does.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.gaussian.factor import LOG_ROOT_TAU, SINGULAR, Quadratic, cholesky, condition, norm, over
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

#: In deviations. A standard normal is this far beyond its usual radius with a chance below 1e-7.
NEGLIGIBLE = 5.7
# A fit is of no use unless the tilts cancel to within this, in nats per deviation, and no entry of
# Δ is larger.
_BALANCE = 5e-3
# The same for the part of ρ on rows without a tilt. Beyond the second number, κ is below 1.
_MOST_UNPAID, _MOST_ON_TERMS = 1e-4, 1e-3
# The rounding of a sum, in ε times the root of the sum of its terms' squares.
_SUM_ULPS = 8
# The solve for w resolves a direction if its deviation is this many times the error of L.
_RESOLVED = 30


class Fit(NamedTuple):
    centre: Array  # [d], m
    factor: Array  # [d, d], L, upper triangular
    precisions: Array  # [n], p; 0 for a term that is left out
    tilts: Array  # [n], λ
    deviations: Array  # [n], s

    @property
    def leverages(self) -> Array:
        return self.precisions * self.deviations**2


class Charge(NamedTuple):
    """What pays for the errors in (1) and (2)."""

    nats: Array
    doubts: Array  # [n], δ
    pulls: Array  # [R], ε
    remainder: Array  # |ρ|
    balanced: Array  # whether those errors are small enough for the fit to be used


def arguments(ridges: RidgeSum, centre: Array) -> Array:
    return matmul(ridges.rows, centre) + ridges.offsets


def column_norms(ridges: RidgeSum, quadratic: Quadratic, precisions: Array) -> Array:
    """`[d]`, the diagonal of Σ p a aᵀ + Qᵀ Q."""
    return (precisions[:, None] * ridges.rows**2).sum(0) + (quadratic.rows**2).sum(0)


def _on_tilted(general: Array, rows: Array, remainder: Array, blur: Array) -> tuple[Array, ...]:
    """κ w, w and ρ′, from Σ c u uᵀ and the rows of E that have a tilt."""
    size, eps = len(remainder), jnp.finfo(blur.dtype).eps
    share = jnp.minimum(_MOST_ON_TERMS / norm(remainder), 1)
    held = share * general + matmul(rows.T, rows)
    jitter = _SUM_ULPS * eps * math.sqrt(size) + size * (_RESOLVED * blur) ** 2
    root = cholesky(held + jitter * jnp.eye(size, dtype=blur.dtype))
    w = over(root, over(root, remainder, lower=True), lower=True, transposed=True)
    return share * w, w, remainder - matmul(held, w)


def charge(ridges: RidgeSum, quadratic: Quadratic, fit: Fit) -> Charge:
    size, eps = len(fit.centre), jnp.finfo(fit.centre.dtype).eps
    terms, rows = matmul(ridges.rows, fit.factor), matmul(quadratic.rows, fit.factor)
    general = matmul(terms.T * fit.precisions[None], terms)
    skew = general + matmul(rows.T, rows) - jnp.eye(size, dtype=terms.dtype)
    missing = jnp.abs(fit.leverages.sum() + (rows**2).sum() - size)
    remainder = matmul(fit.tilts, terms) - matmul(quadratic.residuals(fit.centre), rows)
    remainder += quadratic.along(fit.factor)

    norms = column_norms(ridges, quadratic, fit.precisions)
    # The relative error that rounding alone leaves in L. It excuses an imbalance, and pays nothing.
    blur = eps * condition(norms, fit.factor)
    # The centre is a float, and its own rounding moves the Gaussian rows' tilts.
    rounding = 4 * eps * (jnp.sqrt(norms) * jnp.abs(fit.centre)).sum() + 16 * blur
    errors = jnp.stack([jnp.abs(skew).max(), missing / size, jnp.abs(remainder).max()])
    balanced = (errors < _BALANCE + rounding).all() & (blur < SINGULAR)

    on_terms = on_rows = left = remainder
    nats = (LOG_ROOT_TAU + 1) * missing
    if quadratic.tilted is not None:
        rows, untilted = (jnp.where(quadratic.tilted[:, None] == k, rows, 0) for k in (True, False))
        on_terms, on_rows, left = _on_tilted(general, rows, remainder, blur)
        on_terms, on_rows, unpaid = on_terms + left, on_rows + left, norm(matmul(untilted, left))
        nats += unpaid * (math.sqrt(size) + NEGLIGIBLE)
        balanced &= unpaid < _MOST_UNPAID + rounding
    doubts = jnp.abs(matmul(terms, on_terms)) / fit.deviations + norm(matmul(skew, left))
    doubts += _SUM_ULPS * eps * norm(fit.tilts * fit.deviations)
    pulls = matmul(rows, on_rows)
    return Charge(nats + (pulls**2).sum() / 2, doubts, pulls, norm(remainder), balanced)

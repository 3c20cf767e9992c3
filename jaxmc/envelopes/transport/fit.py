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

Floats give neither condition exactly. In (1) the proof uses Σ c = d to join the factors (2π)^(-c/2)
into a normal density. So each unit of error in that trace costs log √2π nats, and 1 more is allowed
for the exponent and the determinant. The rest of that matrix's error is taken as rounding. In (2)
the remainder adds ρ · z to the log density, so |ρ| (√d + 5.7) pays for it in the ball of that
radius, which would hold all but exp(-5.7² / 2) < 1e-7 of a standard normal. A proposal beyond it is
still held against the bound.

`guess` chooses m, p and λ. Nothing here rests on how it does.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.gaussian.factor import LOG_ROOT_TAU, SINGULAR, Quadratic, condition
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

#: In deviations. A standard normal is this far beyond its usual radius with a chance below 1e-7.
NEGLIGIBLE = 5.7
# A fit is of no use unless the tilts cancel to within this, in nats per deviation, and the
# leverages add up to d within this share of it.
_BALANCE = 5e-3


class Fit(NamedTuple):
    centre: Array  # [d], m
    factor: Array  # [d, d], L, upper triangular
    precisions: Array  # [n], p; 0 for a term that is left out
    tilts: Array  # [n], λ
    deviations: Array  # [n], s

    @property
    def leverages(self) -> Array:
        return self.precisions * self.deviations**2


def arguments(ridges: RidgeSum, centre: Array) -> Array:
    return matmul(ridges.rows, centre) + ridges.offsets


def column_norms(ridges: RidgeSum, quadratic: Quadratic, precisions: Array) -> Array:
    """`[d]`, the diagonal of Σ p a aᵀ + Qᵀ Q."""
    return (precisions[:, None] * ridges.rows**2).sum(0) + (quadratic.rows**2).sum(0)


def charge(ridges: RidgeSum, quadratic: Quadratic, fit: Fit) -> tuple[Array, Array]:
    """The nats that pay for what is left of (1) and (2), and whether so little is left."""
    size, eps = len(fit.centre), jnp.finfo(fit.centre.dtype).eps
    terms, rows = matmul(ridges.rows, fit.factor), matmul(quadratic.rows, fit.factor)
    missing = jnp.abs(fit.leverages.sum() + (rows**2).sum() - size)
    remainder = matmul(fit.tilts, terms) - matmul(quadratic.residuals(fit.centre), rows)
    remainder += quadratic.along(fit.factor)
    nats = (LOG_ROOT_TAU + 1) * missing
    nats += jnp.sqrt((remainder**2).sum()) * (math.sqrt(size) + NEGLIGIBLE)

    norms = column_norms(ridges, quadratic, fit.precisions)
    # The relative error that rounding alone leaves in L. It excuses an imbalance, and pays nothing.
    blur = eps * condition(norms, fit.factor)
    # The centre is a float, and its own rounding moves the Gaussian rows' tilts.
    allowed = _BALANCE + 4 * eps * (jnp.sqrt(norms) * jnp.abs(fit.centre)).sum() + 16 * blur
    balanced = (missing < allowed * size) & (jnp.abs(remainder).max() < allowed)
    return nats, balanced & (blur < SINGULAR)

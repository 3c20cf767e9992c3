"""Bounds on log det J that spare a proposal from forming J, in the symbols of `solve`.

Write δ = T′ - 1 and h(x) = x - log(1 + x). If the Gaussian rows have γ = 1, then J = I + E with
E = Σ c δ u uᵀ, and

    log det J = Σ c δ - D,    where    0 ≤ D = tr h(E) ≤ H = Σ c h(δ).

So the ratio is r exp(D), where r has Σ c δ in place of log det J, and it lies in the window from r
to r exp(H). With many terms D is a small share of H, so most proposals in the window are rejected.
One column of E shows that, at the cost of a product with the u_i, and not of d of them.

The function h is operator convex, so h(E) ⪯ Σ c h(δ) u uᵀ (Davis 1957). Also h(x) / x² falls, and
no eigenvalue of E is below m = min(δ, -0.1), so h(E) ⪯ κ E² with κ = h(m) / m². On the diagonal,

    h(E)_kk ≤ b_k = min(H_k, κ |E e_k|²),    where    H_k = Σ_i c_i h(δ_i) u_ik².

The H_k add up to H. *Screening* picks k with the chance H_k / H, and passes with the chance
b_k / H_k. Overall that is q = Σ b_k / H ≥ D / H. A proposal that fails gets the ratio r, and one
that passes gets r (1 + expm1(D) / q), for which it needs J. The mean of these is r exp(D), so the
chance of acceptance is unchanged. Both are in the window, as expm1(D) ≤ (D / H) expm1(H).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.envelopes.transport.solve import System
from jaxmc.gaussian.factor import cholesky, log_det
from jaxmc.xla.fusion import barrier, matmul

# Nearer to 0 than this, h(m) / m² would lose its digits.
_LEAST_DIP = 0.1


def shortfall(slopes: Array) -> Array:
    """h(δ). The select also keeps the logarithm from YNNPACK, which takes six times as long."""
    return jnp.maximum(slopes - 1 - jnp.log(jnp.where(slopes > 0, slopes, 0)), 0)


def of(jacobian: Array) -> Array:
    """log det J."""
    return 2 * log_det(cholesky(jacobian))


class Screen(NamedTuple):
    most: Array  # Σ c δ
    shares: Array  # [d], H_k
    kappa: Array
    passes: Array


def screen(system: System, z: Array, uniforms: Array) -> Screen:
    """For one proposal. The first of two `uniforms` picks the column, and the second tests it."""
    assert system.maps is not None
    u, c = system.directions, system.leverages
    slopes = barrier(jnp.where(c > 0, system.maps(matmul(u, z))[1], 1))
    shares = matmul(c * shortfall(slopes), u**2)
    ends = matmul(shares, np.triu(np.ones((len(z), len(z)), z.dtype)))
    k = (ends[:-1] < uniforms[0] * ends[-1]).sum(dtype=np.int32)
    column = matmul(barrier(c * (slopes - 1) * u.T[k]), u)
    lowest = jnp.minimum(slopes.min(), 1 - _LEAST_DIP)
    kappa = shortfall(lowest) / (lowest - 1) ** 2
    # A NaN passes, so that it reaches the status.
    fails = uniforms[1] * shares[k] >= kappa * (barrier(column) ** 2).sum()
    return Screen(matmul(slopes - 1, c), shares, kappa, ~fails)


def gain(found: Screen, jacobian: Array) -> Array:
    """log(1 + expm1(D) / q), for a proposal that has passed."""
    width = found.shares.sum()
    columns = ((jacobian - np.eye(len(jacobian), dtype=jacobian.dtype)) ** 2).sum(0)
    chance = jnp.minimum(found.shares, found.kappa * columns).sum() / width
    nats = jnp.log1p(jnp.expm1(jnp.maximum(found.most - of(jacobian), 0)) / chance)
    return jnp.where(chance == 0, 0, jnp.minimum(nats, width))

"""The exact peak, covariance and mass of exp(-½ |Q x - y|² + b · x).

With the factorisation [Q y] = U [[R, r], [0, ρ]], the covariance is R⁻¹ R⁻ᵀ, the peak is
m = R⁻¹ (r + β) for β = R⁻ᵀ b, and the log mass is d log √2π - log det R - ρ² / 2 + β · (r + β / 2).
Householder reflections never square the condition number, so the rows' weights may differ hugely.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.envelopes.transport.fit import SINGULAR, Quadratic
from jaxmc.envelopes.transport.maps import LOG_ROOT_TAU
from jaxmc.xla.fusion import matmul

# Proposals come within about this many deviations of the centre.
_DEVIATIONS = 6


class Gaussian(NamedTuple):
    centre: Array  # [d], m
    factor: Array  # [d, d], R⁻¹, with a positive diagonal
    log_mass: Array
    singular: Array  # whether rounding decides some direction's variance
    weakest: Array  # the column with the least share that those before it do not span


class Projection(NamedTuple):
    leverages: Array  # [R]
    residuals: Array  # [R], Q m - y
    log_volume: Array  # d log √2π - log det R
    linear_height: Array  # b · m
    root: Array  # [d, d], R
    peak: Array  # [d], R m


def _augmented(quadratic: Quadratic) -> Array:
    """[Q y], with rows of zeros to make it at least square."""
    both = jnp.column_stack([quadratic.rows, quadratic.targets])
    return jnp.pad(both, ((0, max(0, both.shape[1] - len(both))), (0, 0)))


def _triangle(quadratic: Quadratic) -> tuple[Array, Array, Array]:
    """R with no negative entry on its diagonal, r and ρ."""
    upper = jnp.linalg.qr(_augmented(quadratic), mode="r")
    upper *= jnp.where(jnp.diag(upper) < 0, -1, 1).astype(upper.dtype)[:, None]
    return upper[:-1, :-1], upper[:-1, -1], upper[-1, -1]


def _over(root: Array, vector: Array, transposed: bool = False) -> Array:
    """R⁻¹ or R⁻ᵀ times a vector."""
    column = vector[:, None]
    return lax.linalg.triangular_solve(root, column, left_side=True, transpose_a=transposed)[:, 0]


def inverse(root: Array) -> Array:
    return lax.linalg.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), left_side=True)


def _log_volume(root: Array) -> Array:
    return len(root) * LOG_ROOT_TAU - jnp.log(jnp.abs(jnp.diag(root))).sum()


def solve(quadratic: Quadratic) -> Gaussian:
    root, r, rho = _triangle(quadratic)
    factor = inverse(root)
    beta = jnp.zeros_like(r) if quadratic.linear is None else matmul(quadratic.linear, factor)
    log_mass = _log_volume(root) + (beta * (r + beta / 2)).sum() - rho**2 / 2
    norms = (root**2).sum(0)
    condition = jnp.sqrt((norms * (factor**2).sum(1)).max())
    singular = ~(condition * jnp.finfo(root.dtype).eps < SINGULAR)
    weakest = jnp.argmin(jnp.where(norms > 0, jnp.diag(root) ** 2 / norms, 0)).astype(np.int32)
    return Gaussian(matmul(factor, r + beta), factor, log_mass, singular, weakest)


def margin(quadratic: Quadratic, centre: Array, factor: Array, written: int) -> Array:
    """Room for the rounding of the Gaussian rows, which no hull has. They stand for `written` rows.

    A factorisation is exact for rows that are off by a rounding. That moves a residual by ε times
    the size of the terms that cancel in it, and the log density by as much again for each
    deviation. Over the residuals at the centre, these errors add up as independent ones do.
    """
    reach = jnp.abs(centre) + _DEVIATIONS * jnp.sqrt((factor**2).sum(1))
    sizes = jnp.sqrt(((quadratic.rows * reach[None]) ** 2).sum())
    share = min(1, _DEVIATIONS / math.sqrt(written or 1))
    distance = _DEVIATIONS + share * jnp.sqrt((quadratic.residuals(centre) ** 2).sum())
    margin = 2 * jnp.finfo(sizes.dtype).eps * sizes * distance
    return jnp.where(margin < jnp.inf, margin, jnp.inf)


def draw(quadratic: Quadratic, normals: Array) -> tuple[Array, Array]:
    """A point of the Gaussian, from `[d]` standard normals, and its normalised log density."""
    root, r, _ = _triangle(quadratic)
    if quadratic.linear is not None:
        r += _over(root, quadratic.linear, transposed=True)
    return _over(root, r + normals), -_log_volume(root) - (normals**2).sum() / 2


def log_density(quadratic: Quadratic, x: Array) -> Array:
    """The normalised log density of the Gaussian at a point, rounded up. NaN if it is singular."""
    found = solve(quadratic)
    value = quadratic.along(x) - (quadratic.residuals(x) ** 2).sum() / 2 - found.log_mass
    value += margin(quadratic, found.centre, found.factor, len(quadratic.rows))
    return jnp.where(found.singular, jnp.nan, value)


def project(quadratic: Quadratic) -> Projection:
    """These come from U and not from R⁻¹, so the residuals balance even if R is singular."""
    # The residual of a row of zeros is -y, which a singular R would share out.
    is_zero, y = (quadratic.rows == 0).all(1), quadratic.targets
    basis, upper = jnp.linalg.qr(_augmented(quadratic._replace(targets=jnp.where(is_zero, 0, y))))
    basis, root = basis[: len(quadratic.rows)], upper[:-1, :-1]
    residuals, height = -basis[:, -1] * upper[-1, -1], jnp.zeros((), upper.dtype)
    peak = upper[:-1, -1]
    if quadratic.linear is not None:
        nudge = jnp.where(jnp.diag(root) == 0, jnp.finfo(root.dtype).eps, 0).astype(root.dtype)
        beta = _over(root + jnp.diag(nudge), quadratic.linear, transposed=True)
        residuals += matmul(basis[:, :-1], beta)
        peak += beta
        height = (beta * peak).sum()
    residuals = jnp.where(is_zero, -y, residuals)
    return Projection((basis[:, :-1] ** 2).sum(1), residuals, _log_volume(root), height, root, peak)

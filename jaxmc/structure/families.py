"""Gaussian rows that share their weight, from squares, quadratic forms and the base's ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.gaussian.factor import Quadratic, compress, spectrum
from jaxmc.xla.fusion import matmul

# An eigenvalue of a matrix with a unit diagonal is 0 if it is within this many roundings of it, and
# so is a slope along its eigenvector.
_NULL_ULPS = 16


class Family(NamedTuple):
    rows: Array  # [R, d], the q_r
    #: `[R]`: y, or if that depends on θ, the square roots of the constant parts of the weights.
    values: Array
    sign: Array  # that the monomial must have for the weights to be positive; 0 if none will do
    constant: Array  # adds to h, times the monomial


def common_sign(weights: Array) -> Array:
    return jnp.where((weights >= 0).all(), 1, jnp.where((weights <= 0).all(), -1, 0)).astype(
        weights.dtype
    )


def compressed(rows: Array, targets: Array, weights: Array) -> Family:
    """Σ w (q · x - y)² in at most d + 1 rows."""
    roots = jnp.sqrt(jnp.abs(weights))
    rows, targets, *_ = compress(Quadratic(roots[:, None] * rows, roots * targets))
    return Family(rows, targets, common_sign(weights), jnp.zeros((), rows.dtype))


def diagonalised(quadratic: Any, zero: Array) -> tuple[Family, Array, Array]:
    """A quadratic function as squares along its eigenvectors, and the linear part that is left.

    An eigenvalue λ may be off by the `null` ones' size e, which moves the log mass by e / 2λ. The
    last result is the sum of those.
    """
    at_zero, along = jax.linearize(jax.grad(quadratic), zero)
    curvature = -jax.vmap(along)(jnp.eye(len(zero), dtype=zero.dtype))
    sign = jnp.where(jnp.trace(curvature) < 0, -1, 1).astype(zero.dtype)
    unit, values, vectors = spectrum(sign * curvature)
    null = _NULL_ULPS * jnp.finfo(zero.dtype).eps * values.max()
    roots = jnp.sqrt(jnp.where(values > null, values, 0))
    rows = roots[:, None] * vectors.T * unit[None]
    inverse = jnp.where(roots > 0, 1 / roots, 0)[:, None] * vectors.T / unit[None]
    # Expanded around the origin, a distant peak would lose its height to cancellation.
    peak = matmul(matmul(inverse, sign * at_zero), inverse)
    height, slope = jax.value_and_grad(quadratic)(peak)
    shift = matmul(inverse, sign * slope)
    flat = matmul(slope / unit, vectors)
    noise = _NULL_ULPS * jnp.finfo(zero.dtype).eps * jnp.sqrt(((at_zero / unit) ** 2).sum())
    left = matmul(jnp.where((roots > 0) | (jnp.abs(flat) <= noise), 0, flat), vectors.T) * unit
    constant = height + sign * (shift**2).sum() / 2 - (left * peak).sum()
    blur = jnp.where(values > null, null / (2 * values), 0).sum()
    sign = jnp.where(values.min() < -null, 0, sign)
    return Family(rows, matmul(rows, peak) + shift, sign, constant), left, blur


def in_place_of_walls(low: Array, high: Array) -> Family:
    """Rows that keep each x_j with two ends proper, even at a θ where no other row holds it.

    Between the ends, t = (x_j - their middle) / their distance has 1/8 - t² / 2 ≥ 0.
    """
    closed = jnp.isfinite(high - low)
    roots, middle = jnp.where(closed, 1 / (high - low), 0), jnp.where(closed, low / 2 + high / 2, 0)
    one = jnp.ones((), low.dtype)
    return Family(jnp.diag(roots), roots * middle, one, closed.sum(dtype=low.dtype) / 8)

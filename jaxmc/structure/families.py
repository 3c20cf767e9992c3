"""Gaussian rows that share their weight, from squares, quadratic forms and the base's ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.xla.fusion import matmul

# An eigenvalue of a matrix with a unit diagonal is 0 if it is within this many roundings of it, and
# so is a slope along its eigenvector.
_NULL_ULPS = 16
# A rough solution leaves out a column of which less than this share is new.
_COLLINEAR = 1e-4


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
    """The same sum of squares in at most d + 1 rows, from a QR factorisation.

    The roundings of tied rows add up, in proportion to the targets. So these are first replaced by
    their residuals from a rough solution m. Any m gives the same sum.
    """
    roots = jnp.sqrt(jnp.abs(weights))
    rows, targets = roots[:, None] * rows, roots * targets
    if len(rows) > rows.shape[1] + 1:
        upper = jnp.linalg.qr(jnp.column_stack([rows, targets]), mode="r")[:-1]
        sizes = jnp.sqrt((upper[:, :-1] ** 2).sum(0))
        collinear = jnp.abs(jnp.diag(upper)) <= _COLLINEAR * sizes
        root = upper[:, :-1] + jnp.diag(jnp.where(collinear, jnp.where(sizes > 0, sizes, 1), 0))
        m = lax.linalg.triangular_solve(root, upper[:, -1:], left_side=True)[:, 0]
        upper = jnp.linalg.qr(jnp.column_stack([rows, targets - matmul(rows, m)]), mode="r")
        rows, targets = upper[:, :-1], upper[:, -1] + matmul(upper[:, :-1], m)
    return Family(rows, targets, common_sign(weights), jnp.zeros((), rows.dtype))


def diagonalised(quadratic: Any, zero: Array) -> tuple[Family, Array, Array]:
    """A quadratic function as squares along its eigenvectors, and the linear part that is left.

    An eigenvalue λ may be off by the `null` ones' size e, which moves the log mass by e / 2λ. The
    last result is the sum of those.
    """
    at_zero, along = jax.linearize(jax.grad(quadratic), zero)
    curvature = -jax.vmap(along)(jnp.eye(len(zero), dtype=zero.dtype))
    sign = jnp.where(jnp.trace(curvature) < 0, -1, 1).astype(zero.dtype)
    unit = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
    unit = jnp.where(unit > 0, unit, 1)
    values, vectors = jnp.linalg.eigh(sign * curvature / (unit[:, None] * unit[None]))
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

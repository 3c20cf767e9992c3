"""The exact peak, covariance and mass of exp(-½ |Q x - y|² + b · x).

With the factorisation [Q y] = U [[R, r], [0, ρ]], the covariance is R⁻¹ R⁻ᵀ, the peak is
m = R⁻¹ (r + β) for β = R⁻ᵀ b, and the log mass is d log √2π - log det R - ρ² / 2 + β · (r + β / 2).
Householder reflections never square the condition number, so the rows' weights may differ hugely.

Three cases need something else. `whiten` updates a factor from products alone, inside an iteration.
`cholesky` serves a positive definite matrix that is not known as a sum of squares, and `spectrum`
any symmetric one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.xla.fusion import matmul

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
#: Beyond this condition number times the precision, rounding makes collinear columns look distinct.
SINGULAR = 0.03
# A rough solution leaves out a column of which less than this share is new.
_COLLINEAR = 1e-4
# Added to the Gram matrix's diagonal, in roundings, so that it has a factor whatever its condition.
_JITTER_ULPS = 8
# Proposals come within about this many deviations of the centre.
_DEVIATIONS = 6
_BLOCK = 2048  # rows
# An eigenvalue is known to within this many roundings of the largest.
_EIGENVALUE_ULPS = 16
# An axis with less curvature than this is flat.
_FLAT = 1e-30


class Quadratic(NamedTuple):
    """-½ |rows x - targets|² + linear · x."""

    rows: Array  # [R, d]
    targets: Array  # [R]
    linear: Array | None = None  # [d]
    #: `[R]`, false for a row that gives precision but whose residual counts as 0.
    tilted: Array | None = None

    def residuals(self, x: Array) -> Array:
        residuals = matmul(self.rows, x) - self.targets
        return residuals if self.tilted is None else jnp.where(self.tilted, residuals, 0)

    def along(self, steps: Array) -> Array | float:
        """The linear part's change along a step, or along each column of a matrix."""
        return 0.0 if self.linear is None else matmul(self.linear, steps)

    def weighted(self, log_weights: Array) -> "Quadratic":
        roots = jnp.exp(log_weights / 2)
        return self._replace(rows=roots[:, None] * self.rows, targets=roots * self.targets)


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


def diagonal(square: Array) -> Array:
    """`jnp.diag`, in a tenth of its equations."""
    return lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))


def norm(x: Array) -> Array:
    """The root of the sum of all its squares."""
    return jnp.sqrt((x * x).sum())


def _tall(matrix: Array) -> Array:
    """With rows of zeros to make it at least square."""
    missing = matrix.shape[1] - len(matrix)
    return jnp.pad(matrix, ((0, missing), (0, 0))) if missing > 0 else matrix


def _augmented(quadratic: Quadratic) -> Array:
    """[Q y]."""
    return jnp.column_stack([quadratic.rows, quadratic.targets])


def triangle(matrix: Array) -> Array:
    """The square R of a QR factorisation, in blocks of rows if there are many (tall-skinny QR).

    Long sums of tied rows lose digits, and a block stays in the cache.
    """
    columns = matrix.shape[1]
    block = max(_BLOCK, 8 * columns)
    while len(matrix) > 2 * block:
        blocks = jnp.pad(matrix, ((0, -len(matrix) % block), (0, 0))).reshape(-1, block, columns)
        matrix = jnp.linalg.qr(blocks, mode="r").reshape(-1, columns)
    return jnp.linalg.qr(_tall(matrix), mode="r")


def cholesky(matrix: Array) -> Array:
    """The lower triangular root, from the lower triangle. It holds NaN if there is none."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _parts(quadratic: Quadratic) -> tuple[Array, Array, Array]:
    """R with no negative entry on its diagonal, r and ρ."""
    upper = triangle(_augmented(quadratic))
    upper *= jnp.where(diagonal(upper) < 0, -1, 1).astype(upper.dtype)[:, None]
    return upper[:-1, :-1], upper[:-1, -1], upper[-1, -1]


def over(root: Array, values: Array, lower: bool = False, transposed: bool = False) -> Array:
    """R⁻¹ or R⁻ᵀ times a vector or a matrix, for a triangular R."""
    return lax.linalg.triangular_solve(
        root, values, left_side=True, lower=lower, transpose_a=transposed
    )


def inverse(root: Array) -> Array:
    return over(root, jnp.eye(len(root), dtype=root.dtype))


def log_det(root: Array) -> Array:
    """log |det R|, for a triangular R."""
    return jnp.log(jnp.abs(diagonal(root))).sum()


def log_volume(factor: Array) -> Array:
    """log ∫ exp(-|z|² / 2) dx, where x = m + L z for this triangular L."""
    return log_det(factor) + len(factor) * LOG_ROOT_TAU


def _log_volume(root: Array) -> Array:
    """The same, from R = L⁻¹."""
    return len(root) * LOG_ROOT_TAU - log_det(root)


def condition(norms: Array, factor: Array) -> Array:
    """About that of the rows, once their columns, of these squared `norms`, are scaled alike."""
    return jnp.sqrt((norms * (factor**2).sum(1)).max())


def solve(quadratic: Quadratic) -> Gaussian:
    root, r, rho = _parts(quadratic)
    factor = inverse(root)
    beta = jnp.zeros_like(r) if quadratic.linear is None else matmul(quadratic.linear, factor)
    log_mass = _log_volume(root) + (beta * (r + beta / 2)).sum() - rho**2 / 2
    norms = (root**2).sum(0)
    singular = ~(condition(norms, factor) * jnp.finfo(root.dtype).eps < SINGULAR)
    weakest = jnp.argmin(jnp.where(norms > 0, diagonal(root) ** 2 / norms, 0)).astype(np.int32)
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
    root, r, _ = _parts(quadratic)
    if quadratic.linear is not None:
        r += over(root, quadratic.linear, transposed=True)
    return over(root, r + normals), -_log_volume(root) - (normals**2).sum() / 2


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
    both = _augmented(quadratic._replace(targets=jnp.where(is_zero, 0, y)))
    basis, upper = jnp.linalg.qr(_tall(both))
    basis, root = basis[: len(quadratic.rows)], upper[:-1, :-1]
    residuals, height = -basis[:, -1] * upper[-1, -1], jnp.zeros((), upper.dtype)
    peak = upper[:-1, -1]
    if quadratic.linear is not None:
        nudge = jnp.where(diagonal(root) == 0, jnp.finfo(root.dtype).eps, 0).astype(root.dtype)
        beta = over(root + jnp.diag(nudge), quadratic.linear, transposed=True)
        residuals += matmul(basis[:, :-1], beta)
        peak += beta
        height = (beta * peak).sum()
    residuals = jnp.where(is_zero, -y, residuals)
    return Projection((basis[:, :-1] ** 2).sum(1), residuals, _log_volume(root), height, root, peak)


def compress(quadratic: Quadratic) -> Quadratic:
    """The same sum of squares in at most d + 1 rows.

    The roundings of tied rows add up, in proportion to the targets. So these are first replaced by
    their residuals from a rough solution m. Any m gives the same sum.
    """
    if len(quadratic.rows) <= quadratic.rows.shape[1] + 1:
        return quadratic
    root, r, _ = _parts(quadratic)
    sizes = jnp.sqrt((root**2).sum(0))
    collinear = diagonal(root) <= _COLLINEAR * sizes
    m = over(root + jnp.diag(jnp.where(collinear, jnp.where(sizes > 0, sizes, 1), 0)), r)
    upper = triangle(_augmented(quadratic._replace(targets=-quadratic.residuals(m))))
    return quadratic._replace(rows=upper[:, :-1], targets=upper[:, -1] + matmul(upper[:, :-1], m))


def whiten(gram: Array) -> Array:
    """An upper triangular K with Kᵀ G K = I, for the Gram matrix G of rows times an older factor L.

    The new factor is L K. The old one does most of the work, so G is near the identity and raw
    covariates lose no digits to it. This is shifted Cholesky QR (Fukaya et al. 2020).
    """
    eps = jnp.finfo(gram.dtype).eps
    jitter = _JITTER_ULPS * eps * math.sqrt(len(gram)) * diagonal(gram) + eps**2
    return inverse(cholesky(gram + jnp.diag(jitter)).T)


def eigenvalues(matrices: Array) -> Array:
    """Those of symmetric matrices in rising order, rounded down."""
    values = jnp.linalg.eigvalsh(matrices)
    largest = jnp.abs(values).max(-1, keepdims=True)
    return values - _EIGENVALUE_ULPS * jnp.finfo(values.dtype).eps * largest


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """s, λ and V with matrix = S V Λ Vᵀ S, where S = diag(s).

    Scaling to a unit diagonal first keeps badly scaled coordinates within float32.
    """
    scales = jnp.sqrt(jnp.abs(diagonal(matrix)))
    scales = jnp.where(scales > 0, scales, 1)
    values, vectors = jnp.linalg.eigh(matrix / (scales[:, None] * scales[None]))
    return scales, values, vectors


def invert(curvature: Array) -> Array:
    """The inverse, with every eigenvalue made positive. A flat axis gets the scale 1."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0.0)
    flat = (jnp.abs(diagonal(curvature)) < _FLAT).astype(curvature.dtype)
    scales, values, vectors = spectrum(curvature + jnp.diag(flat))
    values = jnp.maximum(jnp.abs(values), 8 * float(jnp.finfo(flat.dtype).eps))
    root = vectors / scales[:, None] * lax.rsqrt(values)[None]
    return matmul(root, root.T)

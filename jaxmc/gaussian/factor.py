"""The exact peak, covariance and mass of exp(-½ |Q x - y|² + b · x).

With the factorisation [Q y] = U [[R, r], [0, ρ]], the covariance is R⁻¹ R⁻ᵀ, the peak is
m = R⁻¹ (r + β) for β = R⁻ᵀ b, and the log mass is d log √2π - log det R - ρ² / 2 + β · (r + β / 2).
Householder reflections never square the condition number, so the rows' weights may differ hugely.

Two cases need something else. `refactor` updates a factor with products alone, inside an iteration,
and `spectrum` serves a matrix that is not known as a sum of squares.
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


def _augmented(quadratic: Quadratic) -> Array:
    """[Q y], with rows of zeros to make it at least square."""
    both = jnp.column_stack([quadratic.rows, quadratic.targets])
    return jnp.pad(both, ((0, max(0, both.shape[1] - len(both))), (0, 0)))


def _upper(matrix: Array) -> Array:
    """The R of a QR factorisation, in blocks of rows if there are many (tall-skinny QR).

    Long sums of tied rows lose digits, and a block stays in the cache.
    """
    columns = matrix.shape[1]
    block = max(_BLOCK, 8 * columns)
    while len(matrix) > 2 * block:
        blocks = jnp.pad(matrix, ((0, -len(matrix) % block), (0, 0))).reshape(-1, block, columns)
        matrix = jnp.linalg.qr(blocks, mode="r").reshape(-1, columns)
    return jnp.linalg.qr(matrix, mode="r")


def _triangle(quadratic: Quadratic) -> tuple[Array, Array, Array]:
    """R with no negative entry on its diagonal, r and ρ."""
    upper = _upper(_augmented(quadratic))
    upper *= jnp.where(diagonal(upper) < 0, -1, 1).astype(upper.dtype)[:, None]
    return upper[:-1, :-1], upper[:-1, -1], upper[-1, -1]


def _over(root: Array, vector: Array, transposed: bool = False) -> Array:
    """R⁻¹ or R⁻ᵀ times a vector."""
    column = vector[:, None]
    return lax.linalg.triangular_solve(root, column, left_side=True, transpose_a=transposed)[:, 0]


def inverse(root: Array) -> Array:
    return lax.linalg.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), left_side=True)


def _log_volume(root: Array) -> Array:
    return len(root) * LOG_ROOT_TAU - jnp.log(jnp.abs(diagonal(root))).sum()


def condition(norms: Array, factor: Array) -> Array:
    """About that of the rows, once their columns, of these squared `norms`, are scaled alike."""
    return jnp.sqrt((norms * (factor**2).sum(1)).max())


def solve(quadratic: Quadratic) -> Gaussian:
    root, r, rho = _triangle(quadratic)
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
        nudge = jnp.where(diagonal(root) == 0, jnp.finfo(root.dtype).eps, 0).astype(root.dtype)
        beta = _over(root + jnp.diag(nudge), quadratic.linear, transposed=True)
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
    root, r, _ = _triangle(quadratic)
    sizes = jnp.sqrt((root**2).sum(0))
    collinear = diagonal(root) <= _COLLINEAR * sizes
    m = _over(root + jnp.diag(jnp.where(collinear, jnp.where(sizes > 0, sizes, 1), 0)), r)
    upper = _upper(_augmented(quadratic._replace(targets=-quadratic.residuals(m))))
    return quadratic._replace(rows=upper[:, :-1], targets=upper[:, -1] + matmul(upper[:, :-1], m))


def refactor(rows: Array, weights: Array, factor: Array) -> tuple[Array, Array]:
    """An upper triangular L with L Lᵀ = (Σ w a aᵀ)⁻¹, and the rows times L, from an older `factor`.

    The old factor does most of the work, so the Gram matrix is near the identity and raw covariates
    lose no digits to it. This is shifted Cholesky QR (Fukaya et al. 2020).
    """
    rows, limits = matmul(rows, factor), jnp.finfo(factor.dtype)
    gram = matmul(rows.T * weights[None], rows)
    jitter = _JITTER_ULPS * limits.eps * math.sqrt(len(gram)) * diagonal(gram) + limits.eps**2
    change = inverse(lax.linalg.cholesky(gram + jnp.diag(jitter), symmetrize_input=False).T)
    return matmul(factor, change), matmul(rows, change)


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """s, λ and V with matrix = S V Λ Vᵀ S, where S = diag(s).

    Scaling to a unit diagonal first keeps badly scaled coordinates within float32.
    """
    scales = jnp.sqrt(jnp.abs(diagonal(matrix)))
    scales = jnp.where(scales > 0, scales, 1)
    values, vectors = jnp.linalg.eigh(matrix / (scales[:, None] * scales[None]))
    return scales, values, vectors

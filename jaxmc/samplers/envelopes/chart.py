"""The coordinates `z` in which an envelope's cells are boxes: `x = shear @ z`.

The shear has determinant 1 and no offset, so volumes and float precision are those of `x`. It
decorrelates the target near one mode. The cells cover the whole support whatever it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.fusion import matmul
from jaxmc.measures.base import SHELL, edge
from jaxmc.samplers.envelopes import laplace
from jaxmc.samplers.envelopes.parts import Parts
from jaxmc.samplers.problem import Problem

# A coordinate whose mode is within this many deviations of an end stays parallel to that end.
_NEAR_AN_END = 3.0
# A correlation below this is not worth a shear, which loosens the intervals of `x`.
_WEAK = 0.05
#: JAX raises one of these for an operation that it cannot differentiate.
NOT_DIFFERENTIABLE = (NotImplementedError, TypeError, ValueError)


class Chart(NamedTuple):
    shear: Array | None  # [D, D], or None for the identity
    center: Array  # [D], where cuts start from
    scale: Array  # [D], the target's spread along each axis
    low: Array  # [D], the root cell
    high: Array
    shell_low: Array  # [D], where the outermost shell starts, or -inf at a true end
    shell_high: Array

    def to_x(self, z: Array) -> Array:
        """For `z` of shape `[D]` or `[D, count]`."""
        return z if self.shear is None else matmul(self.shear, z)


def image(matrix: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A box around the image of a box, with room for rounding in rows that mix coordinates."""
    ends = matrix * low[None], matrix * high[None]
    slack = rounding(matrix, jnp.maximum(jnp.abs(low), jnp.abs(high)))
    return jnp.minimum(*ends).sum(1) - slack, jnp.maximum(*ends).sum(1) + slack


def rounding(matrix: Array, size: Array) -> Array:
    """How far `matrix @ z` may be rounded, for `|z| <= size`."""
    mixes = (matrix != 0).sum(1) > 1
    total = (jnp.abs(matrix) * size[None]).sum(1)
    return jnp.where(mixes, 2 * float(jnp.finfo(matrix.dtype).eps) * total, 0.0)


def choose(problem: Problem) -> Chart:
    parts = Parts(problem.base)
    low, high = map(parts.flatten, problem.base.root())
    open_low, open_high = (jnp.isinf(parts.flatten(end)) for end in problem.base.support())
    center, scale = parts.landmarks()
    shear = None
    if parts.size > 1 and problem.given_bound is None:
        shear, mode, scale = _whiten(problem, parts, center, scale, low, high)
        sheared = (shear != 0).sum(1) > 1
        inverse = jnp.where(sheared[:, None], jnp.linalg.inv(shear), shear)
        center = matmul(inverse, mode)
        # Keep every `x` of the root small enough to square. What this cuts off is an open end.
        limit = edge(parts.real) / jnp.abs(shear).sum(0)
        start, end = image(inverse, low, high)
        start, end = (
            jnp.where(sheared, a * 1.001 - 0.001 * b, a) for a, b in ((start, end), (end, start))
        )
        mixed = sheared | (limit < edge(parts.real))
        open_low, open_high = (
            open_low | (mixed & ~(start > -limit)),
            open_high | (mixed & ~(end < limit)),
        )
        low = jnp.where(mixed, jnp.fmax(start, -limit), low)
        high = jnp.where(mixed, jnp.fmin(end, limit), high)
    shells = jnp.where(open_low, low * SHELL, -jnp.inf), jnp.where(open_high, high * SHELL, jnp.inf)
    return Chart(shear, jnp.clip(center, low, high), scale, low, high, *shells)


def _whiten(
    problem: Problem, parts: Parts, center: Array, scale: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """The shear, mode and scales of a Laplace approximation, or the base's own if that fails."""
    rest = parts.rest.draw((jnp.uint32(0), jnp.uint32(0)), parts.rest.root()) if parts.rest else []

    def log_density(vector: Array) -> Array:
        x = parts.join(vector, rest)
        return problem.log_density(x) + parts.log_density(x)

    identity = jnp.eye(parts.size, dtype=parts.real)
    # Slightly off centre, where symmetric densities have a saddle and Newton's method would stay.
    margin = jnp.minimum(scale, high / 2 - low / 2)
    start = jnp.clip(center + 1e-4 * margin, low + margin, high - margin)
    try:
        mode, curvature = laplace.find_mode(log_density, start, scale, low, high)
    except NOT_DIFFERENTIABLE:
        return identity, center, scale

    deviation = jnp.sqrt(jnp.diag(laplace.invert(curvature, scale)))
    free = jnp.minimum(mode - low, high - mode) > _NEAR_AN_END * deviation
    both = free[:, None] & free[None]
    covariance = jnp.where(
        both, laplace.invert(jnp.where(both, curvature, identity), scale), identity
    )
    factor = jnp.linalg.cholesky(covariance)
    spread = jnp.where(free, jnp.diag(factor), jnp.minimum(deviation, scale))
    # The free coordinates follow the others by their regression on them.
    regression = -matmul(covariance, jnp.where(free[:, None] & ~free[None], curvature, 0.0))
    shear = factor / jnp.diag(factor)[None] + regression
    shear = jnp.where(jnp.abs(shear) * spread[None] > _WEAK * spread[:, None], shear, 0.0)
    usable = jnp.isfinite(shear).all() & (spread > 0).all() & jnp.isfinite(spread).all()
    return jax.tree.map(
        lambda found, default: jnp.where(usable, found, default),
        (shear, mode, spread),
        (identity, center, scale),
    )

"""The coordinates z in which an envelope's cells are boxes: x = S z.

At a mode, let the Laplace approximation have the covariance L Lᵀ, with L lower triangular. The
shear is S = L / diag(L), and diag(L) holds the scales along the axes of z. S has determinant 1 and
there is no offset, so volumes and float precision are those of x. The cells cover the whole support
whatever S is, so refinement may fall back on S = I.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.envelopes.parts import Parts
from jaxmc.gaussian.factor import cholesky, diagonal, invert
from jaxmc.gaussian.mode import find_mode
from jaxmc.measures.base import SHELL, edge, farthest_edge
from jaxmc.measures.product import finest
from jaxmc.search import magnitudes
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

# A coordinate whose mode is within this many deviations of an end stays parallel to that end.
_NEAR_AN_END = 3.0
# A shear loosens the intervals of `x`, and far out it spreads one wide axis to the others. So it is
# not worth a correlation below the first number, or in more than a few coordinates, where weak ones
# add up, below the second.
_WEAK, _WEAK_AMONG_MANY, _FEW = 0.2, 0.05, 6
# A point is remote this many scales from the centre, or this share of the way from a singular end.
_REMOTE_SCALES, _REMOTE_SHARE = 16, 1e-6
# The root is widened by this share, for the error of the shear's inverse.
_WIDENING = 1e-3
# Newton's method starts this many scales off centre, where symmetric densities have a saddle.
_OFF_CENTER = 1e-4
#: JAX raises one of these for an operation that it cannot differentiate.
NOT_DIFFERENTIABLE = (NotImplementedError, TypeError, ValueError)


class Logarithms(NamedTuple):
    """A box measured by the log of the distance to a singular end, as suits a scale near zero.

    The measure is zero at the centre, and there its unit is the scale.
    """

    applies: Array  # [D], on axes with such an end, if the box is on one side of the centre
    low: Array  # [D], as are the fields below
    high: Array
    end: Array
    reach: Array  # from that end to the centre
    per_fold: Array  # units in an e-fold

    @property
    def near(self) -> Array:
        """The box's distance from the centre."""
        return jnp.maximum(jnp.maximum(self.low, -self.high), 0.0)

    @property
    def folds(self) -> Array:
        return self.near / self.per_fold

    def to_z(self, position: Array) -> Array:
        return self.end + self.reach * jnp.exp(position / self.per_fold)


class Whitening(NamedTuple):
    shear: Array | None  # [D, D], or None for the identity
    inverse: Array | None
    center: Array  # [D], where cuts start from
    scale: Array  # [D], the target's spread along each axis
    low: Array  # [D], the root cell
    high: Array  # [D]
    shell_low: Array  # [D], where the outermost shell starts, or -inf at a true end
    shell_high: Array  # [D]
    base_center: Array  # [D], the landmarks of the base
    base_scale: Array  # [D]
    support: Array  # [2, D], the finite ends of `x`
    singular: Array | None  # [2, D], whether the log density is not finite at each end

    def to_x(self, z: Array) -> Array:
        """For `z` of shape `[D]` or `[D, count]`."""
        return z if self.shear is None else matmul(self.shear, z)

    def to_z(self, x: Array) -> Array:
        """For `x` of shape `[D, count]`."""
        return x if self.inverse is None else matmul(self.inverse, x)

    def in_logarithms(self, low: Array, high: Array) -> Logarithms:
        assert self.singular is not None
        below = self.singular[0] & ((high <= self.center) | ~self.singular[1])
        end = jnp.where(below, self.low, self.high)
        reach = self.center - end
        least = jnp.maximum(finest(low.dtype), float(jnp.finfo(low.dtype).eps) * jnp.abs(end))
        per_fold = jnp.abs(reach) / self.scale
        a, b = (
            per_fold * (jnp.log(jnp.maximum(jnp.abs(z - end), least)) - jnp.log(jnp.abs(reach)))
            for z in (low, high)
        )
        applies = self.singular.any(0) & ((high <= self.center) | (low >= self.center))
        return Logarithms(applies, jnp.minimum(a, b), jnp.maximum(a, b), end, reach, per_fold)

    def is_remote(self, z: Array) -> Array:
        """Whether a point is far from the centre, or next to a singular end."""
        remote = (jnp.abs(z - self.center) > _REMOTE_SCALES * self.scale).any()
        if self.singular is None:
            return remote
        ends = jnp.stack([self.low, self.high])
        close = jnp.abs(z[None] - ends) < _REMOTE_SHARE * jnp.abs(self.center[None] - ends)
        return remote | (self.singular & close).any()


def _inverse(shear: Array, scale: Array) -> Array:
    """Between coordinates of any magnitudes, the shear is moderate in units of their scales."""
    ratios = jnp.where(jnp.isfinite(r := scale[:, None] / scale[None]) & (r > 0), r, 1)
    sheared = (shear != 0).sum(1, keepdims=True) > 1
    return jnp.where(sheared, jnp.linalg.inv(shear / ratios) * ratios, shear)


def image(matrix: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A box around the image of a box, with room for rounding in rows that mix coordinates."""
    ends = matrix * low[None], matrix * high[None]
    # Each end has its own room, since one may be far larger than the other.
    share = jnp.where((matrix != 0).sum(1) > 1, 2 * float(jnp.finfo(matrix.dtype).eps), 0.0)
    least, most = jnp.minimum(*ends), jnp.maximum(*ends)
    return least.sum(1) - share * jnp.abs(least).sum(1), most.sum(1) + share * jnp.abs(most).sum(1)


def rounding(matrix: Array, size: Array) -> Array:
    """How far `matrix @ z` may be rounded, for `|z| <= size`."""
    mixes = (matrix != 0).sum(1) > 1
    total = (jnp.abs(matrix) * size[None]).sum(1)
    return jnp.where(mixes, 2 * float(jnp.finfo(matrix.dtype).eps) * total, 0.0)


def whiten(problem: Problem) -> Whitening:
    problem = magnitudes.for_envelope(problem)
    parts = Parts(problem.base)
    low, high = support = jnp.stack(list(map(parts.flatten, problem.base.root())))
    open_low, open_high = (jnp.isinf(parts.flatten(end)) for end in problem.base.support())
    center, scale = parts.landmarks()
    base_center, base_scale, shear, inverse, singular = center, scale, None, None, None
    if parts.size > 1 and problem.given_bound is None:
        shear, mode, scale, singular = _from_laplace(problem, parts, center, scale, low, high)
        sheared, inverse = (shear != 0).sum(1) > 1, _inverse(shear, scale)
        center, base_center = matmul(inverse, mode), matmul(inverse, base_center)
        # Keep every `x` of the root small enough to square. An end that this moves in counts as
        # infinite, and so gets a shell.
        reach = jnp.clip(jnp.abs(support).max(0), edge(low.dtype), farthest_edge(low.dtype))
        limit = 1 / (jnp.abs(shear) / reach[:, None]).sum(0)
        start, end = image(inverse, low, high)
        start, end = (
            jnp.where(sheared, a * (1 + _WIDENING) - _WIDENING * b, a)
            for a, b in ((start, end), (end, start))
        )
        mixed = sheared | ((shear != 0).sum(0) > 1)
        open_low, open_high = (
            open_low | (mixed & ~(start > -limit)),
            open_high | (mixed & ~(end < limit)),
        )
        low = jnp.where(mixed, jnp.fmax(start, -limit), low)
        high = jnp.where(mixed, jnp.fmin(end, limit), high)
    shells = jnp.where(open_low, low * SHELL, -jnp.inf), jnp.where(open_high, high * SHELL, jnp.inf)
    center = jnp.clip(center, low, high)
    return Whitening(
        shear,
        inverse,
        center,
        scale,
        low,
        high,
        *shells,
        base_center,
        base_scale,
        support,
        singular,
    )


def unsheared(problem: Problem, whitening: Whitening) -> Whitening:
    """The same centre and scales, with z = x."""
    parts, (low, high) = Parts(problem.base), whitening.support
    open_low, open_high = (jnp.isinf(parts.flatten(end)) for end in problem.base.support())
    identity = jnp.eye(parts.size, dtype=parts.float_dtype)
    return whitening._replace(
        shear=identity,
        inverse=identity,
        center=jnp.clip(whitening.to_x(whitening.center), low, high),
        base_center=whitening.to_x(whitening.base_center),
        low=low,
        high=high,
        shell_low=jnp.where(open_low, low * SHELL, -jnp.inf),
        shell_high=jnp.where(open_high, high * SHELL, jnp.inf),
    )


def _from_laplace(
    problem: Problem, parts: Parts, center: Array, scale: Array, low: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
    """The shear, mode, scales and singular ends, from a Laplace approximation if there is one."""
    rest = parts.rest.ordinary_point() if parts.rest else []

    def log_density(vector: Array) -> Array:
        x = parts.join(vector, rest)
        return problem.log_density(x) + parts.log_density(x)

    identity = jnp.eye(parts.size, dtype=parts.float_dtype)
    margin = jnp.minimum(scale, high / 2 - low / 2)
    start = jnp.clip(center + _OFF_CENTER * margin, low + margin, high - margin)
    try:
        # In units of the scale, the curvature neither overflows nor underflows.
        mode, curvature = find_mode(
            lambda t: log_density(t * scale), start / scale, low / scale, high / scale
        )
        mode *= scale
    except NOT_DIFFERENTIABLE:
        return identity, center, scale, jnp.zeros((2, parts.size), bool)

    at_ends = jnp.where(identity[None] > 0, jnp.stack([low, high])[:, None], mode[None, None])
    closed = jnp.isfinite(jnp.stack([parts.flatten(end) for end in problem.base.support()]))
    singular = closed & ~jnp.isfinite(jax.vmap(jax.vmap(log_density))(at_ends))
    deviation = jnp.sqrt(diagonal(invert(curvature)))
    free = jnp.minimum(mode - low, high - mode) > _NEAR_AN_END * deviation * scale
    free &= ~singular.any(0)
    both = free[:, None] & free[None]
    covariance = jnp.where(both, invert(jnp.where(both, curvature, identity)), identity)
    factor = cholesky(covariance)
    spread = jnp.where(free, diagonal(factor), jnp.minimum(deviation, 1))
    # The free coordinates follow the others by their regression on them.
    regression = -matmul(covariance, jnp.where(free[:, None] & ~free[None], curvature, 0.0))
    shear = factor / diagonal(factor)[None] + regression
    weak = _WEAK if parts.size <= _FEW else _WEAK_AMONG_MANY
    shear = jnp.where(jnp.abs(shear) * spread[None] > weak * spread[:, None], shear, 0.0)
    shear = jnp.where(shear != 0, shear * (scale[:, None] / scale[None]), 0.0)
    shear, spread = jnp.where(jnp.isfinite(shear), shear, 0.0), spread * scale
    shear = jnp.where(identity > 0, identity, shear)
    usable = jnp.isfinite(factor).all() & (spread > 0).all() & jnp.isfinite(spread).all()
    pairs = (shear, identity), (mode, center), (spread, scale)
    shear, mode, spread = (jnp.where(usable, *pair) for pair in pairs)
    return shear, mode, spread, singular

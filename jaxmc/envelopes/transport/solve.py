"""Solves Θ(z) = y for a proposal, where

    Θ(z) = Σ_i c_i T_i(u_i · z) u_i + Σ_r (γ_r e_r · z + o_r) e_r

over the general terms and the Gaussian rows. The u_i are unit vectors, and Σ c u uᵀ + Σ e eᵀ = I. Θ
is the gradient of a strictly convex function, with the Jacobian J = Σ c T′ u uᵀ + Σ γ e eᵀ. The
proposal is x = m + L z for a standard normal y, so its density is φ(Θ) det J / det L.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.envelopes.transport.maps import Maps
from jaxmc.gaussian import factor as gaussian
from jaxmc.xla.fusion import matmul

_NEWTON_STEPS = 200
# A residual above this many deviations is a failure, even if rounding explains it.
_MOST_NOISE = 0.02


class System(NamedTuple):
    centre: Array  # [d], m
    factor: Array  # [d, d], L
    directions: Array  # [n, d], u
    leverages: Array  # [n], c
    maps: Maps | None  # None if there are no general terms
    curvature: Array  # [d, d], Σ γ e eᵀ
    shift: Array  # [d], Σ o e

    def point(self, z: Array) -> Array:
        return self.centre + matmul(self.factor, z)

    def log_density(self, theta: Array) -> Array:
        """Of the proposal at which Θ is `theta`, without log det J."""
        return -gaussian.log_volume(self.factor) - (theta**2).sum() / 2

    def least_log_density(self, x: Array) -> Array:
        """At any point, with `least_log_det` in place of log det J."""
        z = gaussian.over(self.factor, x - self.centre)
        if self.maps is None:
            return self.log_density(z)
        theta, slopes = self.at(z, rolled=True)
        return self.log_density(theta) + self.least_log_det(slopes)

    def at(self, z: Array, rolled: bool = False) -> tuple[Array, Array]:
        """Θ, and T′ of the general terms."""
        assert self.maps is not None
        value, slope = self.maps(matmul(self.directions, z), rolled)
        general = matmul(self.leverages * value, self.directions)
        return general + matmul(self.curvature, z) + self.shift, slope

    def least_log_det(self, slopes: Array) -> Array:
        """Σ c log T′. With Σ |e|² log γ it is at most log det J."""
        return (self.leverages * jnp.log(slopes)).sum()

    def jacobian(self, slopes: Array) -> Array:
        weighted = self.directions.T * (self.leverages * slopes)[None]
        return matmul(weighted, self.directions) + self.curvature


class Solution(NamedTuple):
    z: Array  # [d]
    theta: Array  # [d], Θ(z), which is y to within the tolerance
    log_det: Array  # of J
    solved: Array


def tolerance(dtype: np.dtype) -> float:
    """On each coordinate of Θ(z) - y: 10⁻⁴ in float32, a few hundred roundings of Θ."""
    return 1e-4 if dtype == np.float32 else 1e-10


def work(count: int, size: int) -> float:
    """About how many operations a proposal takes, for n terms in d coordinates."""
    return 100 * size + (count * (200 + 4 * size) + size**3) * (count > 0)


class _Newton(NamedTuple):
    solution: Solution  # at the last point that was tried
    trial: Array  # [d], the next point
    step: Array  # [d], from the last point that was accepted to `trial`
    descent: Array  # the potential's derivative along `step` at that point
    rounds: Array


def newton(system: System, y: Array, start: Array) -> Solution:
    """Newton's method for one `y`. A step far past the minimum along its line is halved."""
    eps, zero = jnp.finfo(y.dtype).eps, jnp.zeros((), y.dtype)
    if system.maps is None:
        return Solution(y, y, zero, jnp.bool(True))

    def iterate(state: _Newton) -> _Newton:
        theta, slopes = system.at(state.trial)
        residual, jacobian = theta - y, system.jacobian(slopes)
        lower = gaussian.cholesky(jacobian)
        whitened = gaussian.over(lower, residual, lower=True)
        step = -gaussian.over(lower, whitened, lower=True, transposed=True)
        # On a steep wall no float z does better, as |J_jk| ≤ √(J_jj J_kk) magnifies its rounding.
        roots = jnp.sqrt(gaussian.diagonal(jacobian))
        noise = 8 * eps * roots * roots.max() * (1 + jnp.abs(state.trial).max())
        allowed = tolerance(y.dtype) + jnp.minimum(noise, _MOST_NOISE)
        log_det = 2 * gaussian.log_det(lower)
        solved = (jnp.abs(residual) <= allowed).all() & jnp.isfinite(log_det)
        solution, count = Solution(state.trial, theta, log_det, solved), state.rounds + 1
        onwards = _Newton(solution, state.trial + step, step, (residual * step).sum(), count)
        back = _Newton(
            solution, state.trial - state.step / 2, state.step / 2, state.descent / 2, count
        )
        return select((residual * state.step).sum() <= -0.5 * state.descent, onwards, back)

    def unfinished(state: _Newton) -> Array:
        return ~state.solution.solved & (state.rounds < _NEWTON_STEPS) & jnp.isfinite(state.descent)

    first = _Newton(
        Solution(start, y, zero, jnp.bool(False)), start, jnp.zeros_like(y), zero, jnp.int32(0)
    )
    return lax.while_loop(unfinished, iterate, first).solution

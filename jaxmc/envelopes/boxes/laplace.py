"""The Laplace approximation: a mode of the log density f, and the curvature C = -∇²f there.

Newton's method tries x + t |C|⁻¹ ∇f for many lengths t at once, where |C| has the absolute values
of C's eigenvalues. The result only chooses coordinates, so it may be rough or wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.xla.fusion import matmul

_ITERATIONS = 60
_STEP_LENGTHS = 2.0 ** np.array([8, 4, 2, 1, 0, -1, -2, -3, -4, -6, -8, -11, -14, -18, -22, -28])
# The search ends when a step gains fewer nats than this.
_CONVERGED = 1e-3
# A step leaves this share of the way to an end, so the point stays where the density is defined.
_STAND_OFF = 0.1
# An axis with less curvature than this is flat.
_FLAT = 1e-30


class _Newton(NamedTuple):
    x: Array  # [D]
    height: Array  # [], the log density there
    curvature: Array  # [D, D], at the point before
    iterations: Array  # []
    improving: Array  # []


def invert(curvature: Array) -> Array:
    """The inverse, with every eigenvalue made positive. A flat axis gets the scale 1."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0.0)
    diagonal = jnp.abs(jnp.diag(curvature))
    flat = diagonal < _FLAT
    # Scaling to a unit diagonal first keeps badly scaled coordinates within float32.
    unit = jnp.where(flat, 1.0, lax.rsqrt(diagonal))
    units = unit[:, None] * unit[None]
    values, vectors = jnp.linalg.eigh(curvature * units + jnp.diag(flat.astype(unit.dtype)))
    floor = 8 * float(jnp.finfo(unit.dtype).eps)
    return matmul(vectors / jnp.maximum(jnp.abs(values), floor)[None], vectors.T) * units


def find_mode(
    log_density: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Newton's method with a line search in the box. Returns the point and minus the Hessian."""

    def twice(x: Array) -> tuple[Array, Array]:
        gradient = jax.grad(log_density)(x)
        return gradient, gradient

    def improve(state: _Newton) -> _Newton:
        x, height = state.x, state.height
        hessian, gradient = jax.jacrev(twice, has_aux=True)(x)
        direction = matmul(invert(-hessian), jnp.nan_to_num(gradient))
        trials = x[None] + _STEP_LENGTHS.astype(x.dtype)[:, None] * direction[None]
        ends = (((1 - _STAND_OFF) * end + _STAND_OFF * x)[None] for end in (low, high))
        trials = jnp.clip(trials, *ends)
        heights = jax.vmap(log_density)(trials)
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        gain = heights.max() - height
        x = jnp.where(gain > 0, trials[jnp.argmax(heights)], x)
        height = jnp.maximum(height, heights.max())
        return _Newton(x, height, -hessian, state.iterations + 1, gain > _CONVERGED)

    lowest, flat = jnp.full((), -jnp.inf, start.dtype), jnp.zeros(2 * start.shape, start.dtype)
    state = _Newton(start, lowest, flat, jnp.int32(0), jnp.bool(True))
    state = lax.while_loop(lambda s: s.improving & (s.iterations < _ITERATIONS), improve, state)
    return state.x, state.curvature

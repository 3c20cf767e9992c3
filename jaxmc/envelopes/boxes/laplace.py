"""A mode and the curvature there. They only choose coordinates, so they may be rough or wrong."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.xla.fusion import matmul

_ITERATIONS = 60
_STEP_LENGTHS = 2.0 ** np.array([8, 4, 2, 1, 0, -1, -2, -3, -4, -6, -8, -11, -14, -18, -22, -28])


def invert(curvature: Array) -> Array:
    """The inverse, with every eigenvalue made positive. A flat axis gets the scale 1."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0.0)
    diagonal = jnp.abs(jnp.diag(curvature))
    flat = diagonal < 1e-30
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

    def improve(state: tuple) -> tuple:
        x, height, _, count, _ = state
        hessian, gradient = jax.jacrev(twice, has_aux=True)(x)
        direction = matmul(invert(-hessian), jnp.nan_to_num(gradient))
        trials = x[None] + _STEP_LENGTHS.astype(x.dtype)[:, None] * direction[None]
        # Going only part of the way to an end keeps the point inside, where the density is defined.
        trials = jnp.clip(trials, (0.9 * low + 0.1 * x)[None], (0.9 * high + 0.1 * x)[None])
        heights = jax.vmap(log_density)(trials)
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        gain = heights.max() - height
        x = jnp.where(gain > 0, trials[jnp.argmax(heights)], x)
        return x, jnp.maximum(height, heights.max()), -hessian, count + 1, gain > 1e-3

    lowest, flat = jnp.full((), -jnp.inf, start.dtype), jnp.zeros(2 * start.shape, start.dtype)
    state = start, lowest, flat, jnp.int32(0), jnp.bool(True)
    x, _, curvature, _, _ = lax.while_loop(lambda s: s[4] & (s[3] < _ITERATIONS), improve, state)
    return x, curvature

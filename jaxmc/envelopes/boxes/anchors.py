"""Where in a box to take the tangent. A poor choice makes a loose envelope, never a wrong one.

For a concave log density, the tangent with the least mass is taken at the mean of its own
envelope. That point is close to the maximum of the log density plus a log barrier at the ends.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.envelopes.boxes.chart import NOT_DIFFERENTIABLE

_STEPS = 4


def step(z: Array, gradient: Array, scale: Array, low: Array, high: Array) -> Array:
    """The anchor, if the target were a normal with these scales and this gradient at `z`."""
    mode = z + scale * jnp.clip(jnp.nan_to_num(gradient * scale), -1e15, 1e15)
    upwards = mode - low < high - mode
    inside = jnp.clip(jnp.where(upwards, mode - low, high - mode) / scale, -1e18, 1e18)
    pushed = 2 * scale / (jnp.sqrt(inside**2 + 4) + jnp.abs(inside))
    nearest, middle = jnp.clip(mode, low, high), low / 2 + high / 2
    return jnp.where(
        upwards, jnp.minimum(nearest + pushed, middle), jnp.maximum(nearest - pushed, middle)
    )


def search(
    log_density: Callable[[Array], Array],
    z: Array,
    gradient: Array,
    scale: Array,
    low: Array,
    high: Array,
) -> Array:
    """Repeat `step` with true gradients, and with the curvature along the step before.

    In many dimensions a rough anchor has a slope that rises along some infinite side of its box.
    """

    def improve(_: Array, state: tuple) -> tuple:
        z, gradient, new, curvature = state
        found = jax.grad(log_density)(new)
        moved = (((new - z) / scale) ** 2).sum()
        secant = ((gradient - found) * (new - z)).sum() / moved
        curvature = jnp.where(
            moved > 1e-4,
            jnp.clip(jnp.nan_to_num(secant), curvature / 4, curvature * 100),
            curvature,
        )
        return new, found, step(new, found, scale * lax.rsqrt(curvature), low, high), curvature

    first = step(z, gradient, scale, low, high)
    try:
        return lax.fori_loop(0, _STEPS, improve, (z, gradient, first, jnp.ones((), z.dtype)))[2]
    except NOT_DIFFERENTIABLE:
        return first

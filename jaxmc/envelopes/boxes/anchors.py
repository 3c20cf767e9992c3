"""Where in a box to take the tangent. A poor choice makes a loose envelope, never a wrong one.

For a concave log density, the tangent with the least mass is taken at the mean of its own
envelope. That point is close to the maximum of the log density plus a log barrier at the ends. For
a normal of scale s whose mode is t scales inside or outside the nearer end, it is about

    2 s / (√(t² + 4) + |t|)

further in than the box's nearest point to the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.envelopes.boxes.whitening import NOT_DIFFERENTIABLE

_STEPS = 4
# In scales: the longest Newton step, and the longest distance that can be squared.
_LONGEST_STEP, _LONGEST_DISTANCE = 1e15, 1e18
# A secant needs a squared step of this many scales, and changes the curvature by these factors.
_SHORTEST_SECANT, _MOST_FLATTENING, _MOST_SHARPENING = 1e-4, 4, 100


class _Secant(NamedTuple):
    before: Array  # [D]
    gradient: Array  # [D], at that point
    anchor: Array  # [D]
    curvature: Array  # [], relative to the scales


def step(z: Array, gradient: Array, scale: Array, low: Array, high: Array) -> Array:
    """The anchor, if the target were a normal with these scales and this gradient at `z`."""
    mode = z + scale * jnp.clip(jnp.nan_to_num(gradient * scale), -_LONGEST_STEP, _LONGEST_STEP)
    upwards = mode - low < high - mode
    inside = jnp.where(upwards, mode - low, high - mode) / scale
    inside = jnp.clip(inside, -_LONGEST_DISTANCE, _LONGEST_DISTANCE)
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

    def improve(_: Array, state: _Secant) -> _Secant:
        z, gradient, new, curvature = state
        found = jax.grad(log_density)(new)
        moved = (((new - z) / scale) ** 2).sum()
        secant = ((gradient - found) * (new - z)).sum() / moved
        curvature = jnp.where(
            moved > _SHORTEST_SECANT,
            jnp.clip(
                jnp.nan_to_num(secant), curvature / _MOST_FLATTENING, curvature * _MOST_SHARPENING
            ),
            curvature,
        )
        return _Secant(
            new, found, step(new, found, scale * lax.rsqrt(curvature), low, high), curvature
        )

    first = step(z, gradient, scale, low, high)
    try:
        return lax.fori_loop(
            0, _STEPS, improve, _Secant(z, gradient, first, jnp.ones((), z.dtype))
        ).anchor
    except NOT_DIFFERENTIABLE:
        return first

"""The mode of a log density f in a box. It only guides other work, so it may be rough or wrong.

Each round tries many steps at once, and takes the best. `find_mode` tries x + t |C|⁻¹ ∇f for many
lengths t, where |C| has the absolute values of the eigenvalues of the curvature C = -∇²f. Where
derivatives would cost too much to compile, `compass_search` tries a step each way along each axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.gaussian.factor import spectrum
from jaxmc.xla.fusion import matmul

_ITERATIONS = 60
_STEP_LENGTHS = 2.0 ** np.array([8, 4, 2, 1, 0, -1, -2, -3, -4, -6, -8, -11, -14, -18, -22, -28])
# The search ends when a step gains fewer nats than this.
_CONVERGED = 1e-3
# A step leaves this share of the way to an end, so the point stays where the density is defined.
_STAND_OFF = 0.1
# An axis with less curvature than this is flat.
_FLAT = 1e-30
_COMPASS_ROUNDS, _FIRST_STEP, _LAST_STEP = 80, 2.0, 0.1
# A compass search takes no step that gains fewer nats, so that it does not wander along a plateau.
_LEAST_GAIN = 0.05


class _Newton(NamedTuple):
    x: Array  # [D]
    height: Array  # [], the log density there
    curvature: Array  # [D, D], at the point before
    iterations: Array  # []
    improving: Array  # []


def invert(curvature: Array) -> Array:
    """The inverse, with every eigenvalue made positive. A flat axis gets the scale 1."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0.0)
    flat = (jnp.abs(jnp.diag(curvature)) < _FLAT).astype(curvature.dtype)
    scales, values, vectors = spectrum(curvature + jnp.diag(flat))
    vectors, floor = vectors / scales[:, None], 8 * float(jnp.finfo(flat.dtype).eps)
    return matmul(vectors / jnp.maximum(jnp.abs(values), floor)[None], vectors.T)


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


class _Compass(NamedTuple):
    x: Array  # [D]
    steps: Array  # [D]
    rounds: Array
    found: tuple[Array, Array]  # at the last trials, of which the last is x itself
    probed: Array


def compass_search(
    log_density: Callable[[Array], tuple[Array, Array]], start: Array, box: Array, probes: Array
) -> tuple[Array, Array, Array]:
    """A mode in a `[2, D]` box (Kolda et al. 2003). `log_density` also gives an int32 of its own.

    Its results come back for `[2 D + 1]` points: the mode with each coordinate in turn moved to
    each row of the `[2, D]` `probes`, where that is finite, and last the mode itself.
    """
    # The point itself is tried too, since the first steps may all go beyond a wall.
    directions = np.pad(np.kron(np.eye(len(start)), [[-1], [1]]), ((0, 1), (0, 0)))
    probes = jnp.where(directions == 0, jnp.inf, jnp.where(directions < 0, probes[:1], probes[1:]))

    def advance(state: _Compass) -> _Compass:
        x, probing = state.x[None], state.steps.max() <= _LAST_STEP
        probing |= state.rounds == _COMPASS_ROUNDS
        trials = jnp.clip(x + directions.astype(x.dtype) * state.steps[None], box[:1], box[1:])
        trials = jnp.where(probing, jnp.where(jnp.isfinite(probes), probes, x), trials)
        heights, _ = found = jax.vmap(log_density)(trials)
        gains = (heights[:-1] > heights[-1] + _LEAST_GAIN).reshape(-1, 2).any(1) & ~probing
        steps = state.steps * jnp.where(gains | (heights.max() == -jnp.inf), 1.5, 0.5)
        best = jnp.where(gains.any(), jnp.argmax(heights), len(heights) - 1)
        return _Compass(trials[best], steps, state.rounds + 1, found, probing)

    blank = jnp.zeros(len(directions), start.dtype), jnp.zeros(len(directions), np.int32)
    first = _Compass(start, jnp.full_like(start, _FIRST_STEP), jnp.int32(0), blank, jnp.bool(False))
    last = lax.while_loop(lambda state: ~state.probed, advance, first)
    return last.x, *last.found

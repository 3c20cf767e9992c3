"""∫ p s over each panel, as the derivative of an array whose value has no meaning.

With a few parameters, the panels already hold the mean of each one's score s. With many, it is the
derivative of Σ w log f over the nodes, with the weights w of ∫ p held constant. Reverse mode then
takes one gradient of one weighted sum for each target, over the panels that it uses.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.autodiff import directional, scores
from jaxmc.autodiff.linear import moving_leaves
from jaxmc.autodiff.panels import NODES, Panels, nodes
from jaxmc.autodiff.quotients import steadied
from jaxmc.batching.rows import each_row
from jaxmc.tracing.problem import Problem
from jaxmc.xla.vmap_rules import greatest

_CHUNK = 32  # panels at a time. It divides their number.


def heights(problem: Problem, points: Array) -> Array:
    """The log density at an array of scalars."""

    def height(point: Array) -> Array:
        return scores.log_joint(problem, problem.base.inside(directional.as_point(problem, point)))

    tune = tuning.current()
    together = tune.fit(problem.elements, tune.max_proposals)
    return scores.map_in_chunks(height, points.ravel(), together).reshape(points.shape)


def heaviest_node(panels: Panels) -> Array:
    at = panels.log_mass.argmax()
    points, _ = nodes(panels.low[at][None], panels.high[at][None])
    return points[0, panels.heights[at].argmax()]


def weighted(problem: Problem, points: Array, weights: Array, heaviest: Array) -> Array:
    """`[n]` sums of w log f. Where there is no mass its derivative may be NaN, so none is taken."""
    found = heights(problem, jnp.where(weights > 0, points, heaviest))
    # The outer select also keeps clear of the fault that `xla.fusion.product` describes.
    return jnp.where(weights > 0, weights * found, 0.0).sum(1)


def _chunk(problem: Problem, work: tuple, at: Array) -> Array:
    """`[_CHUNK]` sums. `work` is `(low, high, heights, masses, heaviest node)`."""
    low, high, known, masses = (lax.dynamic_slice_in_dim(a, at * _CHUNK, _CHUNK) for a in work[:4])
    points, widths = nodes(low, high)
    shares = jax.nn.softmax(known + jnp.log(widths))
    weights = jnp.where(masses[:, None] > 0, masses[:, None] * shares, 0)
    return weighted(problem, points, weights, work[4])


def _chunks(used: Array) -> Array:
    return -(-greatest(used) // _CHUNK)


def _gradient(
    moving: tuple[bool, ...], problem: Problem, work: tuple, used: Array, cotangents: Array
) -> list[Array]:
    parameters, problem_at = moving_leaves(problem, moving)

    def add(at: Array, total: list[Array]) -> list[Array]:
        sums = steadied(lambda own: _chunk(problem_at(own), work, at))
        own = lax.dynamic_slice_in_dim(cotangents, at * _CHUNK, _CHUNK)
        return jax.tree.map(jnp.add, total, *jax.vjp(sums, parameters)[1](own))

    zeros = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in parameters]
    return lax.fori_loop(np.int32(0), _chunks(used), add, zeros)


def _pull_back(moving: tuple[bool, ...], constants: tuple, cotangents: Array) -> tuple:
    elements = _CHUNK * NODES * constants[0].elements
    return each_row(_gradient, (moving,), (*constants, cotangents), elements), None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _in_reverse(moving: tuple[bool, ...], parameters: list[Array], constants: tuple) -> Array:
    """A loop that stops early has no reverse mode of its own."""
    return jnp.zeros_like(constants[1][0])


_in_reverse.defvjp(
    lambda moving, parameters, constants: (_in_reverse(moving, parameters, constants), constants),
    _pull_back,
)


def changes(
    problem: Problem, moving: Problem, panels: Panels, masses: Array, used: Array, reverse: bool
) -> Array:
    """`[panels]`, with the derivative ∫ p s. `masses` is ∫ p. It serves one mode of autodiff."""
    parameters, _ = moving_leaves(problem, moving)
    if directional.are_few(parameters):
        total = jnp.zeros_like(masses)
        steps = (scores.displacement(leaf) / directional.units(leaf) for leaf in parameters)
        for at, step in enumerate(one for leaf in steps for one in leaf.ravel()):
            slope = jnp.where(masses > 0, masses * panels.mean[:, at], 0)
            total += slope * step.astype(masses.dtype)
        return total

    work = panels.low, panels.high, panels.heights, masses, heaviest_node(panels)
    if reverse:
        constants = lax.stop_gradient(problem), work, used
        return _in_reverse(tuple(jax.tree.leaves(moving)), parameters, constants)

    def fill(at: Array, total: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(total, _chunk(problem, work, at), at * _CHUNK, 0)

    return lax.fori_loop(np.int32(0), _chunks(used), fill, jnp.zeros_like(masses))

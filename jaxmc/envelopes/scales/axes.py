"""The coordinates u in which boxes are cut: θ = ±exp(u) for a scale, and otherwise θ = u."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.envelopes.transport.envelope import feasible_start
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.structure.evaluation import Outer
from jaxmc.tracing.structure.ridge_sum import flatten
from jaxmc.tracing.structure.split import Structure

# An infinite end is searched this far, where the square of a scale still fits a float32.
_EDGE = 2.0**60
# The last factor of 16 before the edge is the shell. Mass there means that the tail is open.
_SHELL = _EDGE / 16


def outer_at(structure: Structure, u: list[Array], signs: Array) -> Outer:
    scales = structure.scales
    values = [signs[k] * jnp.exp(own) if scales[k] else own for k, own in enumerate(u)]
    return Outer(values, [own if scales[k] else jnp.log(jnp.abs(own)) for k, own in enumerate(u)])


def of_outer(structure: Structure, theta: Array) -> tuple[Array, Array]:
    """u and the signs, for `[points, D]` values of θ."""
    is_scale = np.array([structure.scales])
    signs = jnp.where(is_scale & (theta < 0), -1, 1).astype(theta.dtype)
    return jnp.where(is_scale, jnp.log(jnp.abs(theta)), theta), signs


def log_jacobian(structure: Structure, u: list[Array]) -> Array:
    """log |dθ / du|."""
    return sum(itertools.compress(u, structure.scales), jnp.zeros((), u[0].dtype))


class Roots(NamedTuple):
    """A box in u for each choice of the scales' signs. `[roots, D]` each; a root may be empty."""

    signs: Array
    low: Array
    high: Array
    shell_low: Array  # the shell is below this, which is -inf where the base itself ends
    shell_high: Array
    start: Array  # a point in the box


def roots(structure: Structure, problem: Problem) -> Roots:
    at, is_scale = np.array(structure.outer), np.array([structure.scales])
    low, high = (flatten(end)[at][None] for end in problem.base.support())
    choices = [
        (1, -1) if scale and not structure.ends.positive[i] else (1,)
        for i, scale in zip(structure.outer, structure.scales, strict=True)
    ]
    signs = jnp.asarray(list(itertools.product(*choices)), low.dtype)
    ends = jnp.stack([jnp.where(signs > 0, low, -high), jnp.where(signs > 0, high, -low)])
    low, high = jnp.where(is_scale[None], jnp.log(jnp.maximum(ends, 0)), ends)
    is_log = is_scale | np.array([structure.log_scales])
    edge, shell = (np.where(is_log, math.log(v), v).astype(low.dtype) for v in (_EDGE, _SHELL))
    shells = jnp.where(low < -edge, -shell, -jnp.inf), jnp.where(high > edge, shell, jnp.inf)
    low, high = jnp.maximum(low, -edge), jnp.minimum(high, edge)
    start = jnp.where(is_scale, 0, feasible_start(problem)[at][None])
    margin = jnp.minimum(1, high / 2 - low / 2)
    return Roots(signs, low, high, *shells, jnp.clip(start, low + margin, high - margin))


def middle(low: Array, high: Array, origin: Array) -> Array:
    """Halfway in asinh(u - origin), so that a tail is cut near its start."""
    curved = origin + jnp.sinh((jnp.arcsinh(low - origin) + jnp.arcsinh(high - origin)) / 2)
    is_wide = high - low > 1 + jnp.maximum(jnp.maximum(low - origin, origin - high), 0) / 4
    return jnp.where(is_wide & (low < curved) & (curved < high), curved, low / 2 + high / 2)

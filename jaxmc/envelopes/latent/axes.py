"""The coordinates u in which boxes are cut: θ = ±exp(u) for a scale, and otherwise θ = u.

The cells reach every finite end of the base. Towards an infinite end they reach the last float of a
scale, far beyond that for a log scale, and for another coordinate as far as its square fits. The
far part of that is the *shell*. It is bounded like the rest, but draws there would overflow, and
a tail that is still heavy there may be improper. So its bound must be negligible.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.ridges import feasible_start
from jaxmc.measures.product import flatten
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import entries

# The shell starts here, where the square of a scale still fits a float32.
_SHELL = 2.0**56
MOST_LOG_WEIGHT = 2 * math.log(_SHELL)
# The edge of a coordinate that is no scale is this many times as far out as its shell.
_BEYOND_SHELL = 16.0


def outer_at(structure: Structure, u: list[Array], signs: Array) -> Outer:
    scales = structure.scales
    values = [signs[k] * jnp.exp(own) if scales[k] else own for k, own in enumerate(u)]
    return Outer(values, [own if scales[k] else jnp.log(jnp.abs(own)) for k, own in enumerate(u)])


def outer_near(structure: Structure, corner: Array, offset: Array, signs: Array) -> Outer:
    """At u = corner + offset. That sum has fewer digits than a scale of 1e6 or 1e-6 has."""
    outer = outer_at(structure, list(corner + offset), signs)
    near = np.array(structure.scales) & (jnp.abs(offset) < 1)
    values = jnp.where(near, signs * jnp.exp(corner) * jnp.exp(offset), jnp.stack(outer.values))
    return outer._replace(values=list(values))


def offset_of(structure: Structure, corner: Array, u: Array, theta: Array) -> Array:
    """The inverse of `outer_near`."""
    near = np.array(structure.scales) & (jnp.abs(u - corner) < 1)
    return jnp.where(near, jnp.log(jnp.abs(theta) / jnp.exp(corner)), u - corner)


def of_outer(structure: Structure, theta: Array) -> tuple[Array, Array]:
    """u and the signs, for `[points, D]` values of θ."""
    is_scale = np.array([structure.scales])
    signs = jnp.where(is_scale & (theta < 0), -1, 1).astype(theta.dtype)
    return jnp.where(is_scale, jnp.log(jnp.abs(theta)), theta), signs


def log_jacobian(structure: Structure, u: list[Array]) -> Array:
    """log |dθ / du|."""
    return sum(itertools.compress(u, structure.scales), jnp.zeros((), u[0].dtype))


def rest(ridges: RidgeSum, outer: Outer, u: list[Array]) -> Array:
    """h(θ) with that Jacobian: the part of the log density in u that x has no share in."""
    return ridges.rest(outer) + log_jacobian(ridges.structure, u)


class Roots(NamedTuple):
    """A box in u for each choice of the scales' signs. `[roots, D]` each; a root may be empty."""

    signs: Array
    low: Array
    high: Array
    shell_low: Array  # the shell is below this, which is -inf where the base itself ends
    shell_high: Array
    start: Array  # a point in the box

    def at(self, number: Array) -> "Roots":
        return entries(self, number)

    def first(self) -> "Roots":
        """The first that is not empty."""
        return self.at(jnp.argmax((self.low < self.high).all(1)))


def _slack(end: Array) -> Array:
    """The logarithm of an end is rounded outwards by this much."""
    return 2 * float(jnp.finfo(end.dtype).eps) * jnp.abs(end)


def floor_mass(floor: Plane, root: Roots) -> Array:
    """The log mass under a floor, on the part of its box that is surely in the base."""
    low = jnp.maximum(floor.low, root.low + 2 * _slack(root.low))
    high = jnp.minimum(floor.high, root.high - 2 * _slack(root.high))
    return jnp.where((low < high).all(), floor.on(low, high).log_mass(), -jnp.inf)


def roots(ridges: RidgeSum, problem: Problem) -> Roots:
    structure = ridges.structure
    at, is_scale = np.array(structure.outer), np.array([structure.scales])
    low, high = (flatten(end)[at][None] for end in problem.base.support())
    choices = [
        (1, -1) if scale and not structure.ends.positive[i] else (1,)
        for i, scale in zip(structure.outer, structure.scales, strict=True)
    ]
    signs, limits = jnp.asarray(list(itertools.product(*choices)), low.dtype), jnp.finfo(low.dtype)
    ends = jnp.stack([jnp.where(signs > 0, low, -high), jnp.where(signs > 0, high, -low)])
    sides, logs = np.array([-1, 1], low.dtype)[:, None, None], jnp.log(jnp.maximum(ends, 0))
    slack = jnp.where(jnp.isfinite(logs), _slack(logs), 0)
    ends = jnp.where(is_scale[None], logs + sides * slack, ends)
    floats = np.log([limits.tiny, limits.max / 2], dtype=low.dtype)[:, None, None]
    is_open = ends == sides * np.inf
    low, high = jnp.where(is_open & is_scale[None], floats, ends)
    start = jnp.where(is_scale, 0, feasible_start(problem)[at][None])
    margin = jnp.minimum(1, high / 2 - low / 2)
    start = jnp.clip(start, low + margin, high - margin)
    reach = jnp.where(is_scale, math.log(_SHELL), _reach(ridges, start[0], signs[0])[None])
    reach = sides * reach[None]
    centre = jnp.where(is_scale, 0, start)[None]
    edges = jnp.clip(centre + _BEYOND_SHELL * reach, -limits.max / 4, limits.max / 4)
    low, high = jnp.where(is_open & ~is_scale[None], edges, jnp.stack([low, high]))
    shell_low, shell_high = jnp.where(is_open, centre + reach, sides * np.inf)
    return Roots(signs, low, high, shell_low, shell_high, start)


def _reach(ridges: RidgeSum, start: Array, signs: Array) -> Array:
    """`[D]`, from the start to the shell. A log scale is there once a weight has moved by 2¹¹²."""
    structure, usual = ridges.structure, _SHELL + 16 * jnp.abs(start)
    if not any(structure.log_scales):
        return usual
    steps = start[None] + np.eye(len(start) + 1, len(start), -1, start.dtype)
    logs = jax.vmap(lambda u: ridges.log_weights(outer_at(structure, list(u), signs))[0])(steps)
    rates = jnp.nan_to_num(jnp.abs(logs[1:] - logs[:1]), posinf=0).max(1)
    return jnp.where(
        np.array(structure.log_scales), jnp.fmin(MOST_LOG_WEIGHT / rates, usual), usual
    )


def middle(low: Array, high: Array, origin: Array) -> Array:
    """Halfway in asinh(u - origin), so that a tail is cut near its start."""
    curved = origin + jnp.sinh((jnp.arcsinh(low - origin) + jnp.arcsinh(high - origin)) / 2)
    is_wide = high - low > 1 + jnp.maximum(jnp.maximum(low - origin, origin - high), 0) / 4
    return jnp.where(is_wide & (low < curved) & (curved < high), curved, low / 2 + high / 2)

"""A point drawn under a cell's plane, and how it compares with the density."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.boxes.whitening import Whitening
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.planes import Plane
from jaxmc.search.regions import check_point
from jaxmc.tracing.problem import Problem


def point(parts: Parts, whitening: Whitening, z: Array, rest: list) -> PyTree:
    return parts.base.inside(parts.join(whitening.to_x(z), rest))


def compare(
    problem: Problem, whitening: Whitening, plane: Plane, z: Array, rest: list
) -> tuple[Array, Array, Array]:
    """The log density at a point, its log ratio to the envelope, and the status on both planes."""
    parts = Parts(problem.base)
    z = jnp.clip(z, plane.low, plane.high)
    x = point(parts, whitening, z, rest)
    value = problem.log_density(x) + parts.log_density(x)
    outside = jnp.bool(False)
    if whitening.shear is not None:
        start, end = whitening.support
        outside = ((whitening.to_x(z) < start) | (whitening.to_x(z) > end)).any()
    value = jnp.where(outside, -jnp.inf, value)
    fall = plane.fall(z)
    height = plane.top + fall
    status = check_point(problem, value, height, fall)
    squeezed = (plane.gap < jnp.inf) & (check_point(problem, height - plane.gap, value, fall) != 0)
    status = jnp.where((status == 0) & squeezed, np.int32(Status.BOUND_VIOLATED), status)
    return value, jnp.where(value > -jnp.inf, jnp.minimum(value - height, 0.0), -jnp.inf), status

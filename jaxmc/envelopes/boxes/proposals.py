"""A point drawn under a cell's plane, and how it compares with the density."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.boxes.chart import Chart
from jaxmc.envelopes.boxes.parts import Parts
from jaxmc.envelopes.planes import Plane
from jaxmc.search.regions import check_point
from jaxmc.tracing.problem import Problem


def point(parts: Parts, chart: Chart, z: Array, rest: list) -> PyTree:
    return parts.base.inside(parts.join(chart.to_x(z), rest))


def compare(
    problem: Problem, chart: Chart, plane: Plane, z: Array, rest: list
) -> tuple[Array, Array, Array]:
    """The log density at a point, its log ratio to the envelope, and the verdict on both planes."""
    parts = Parts(problem.base)
    z = jnp.clip(z, plane.low, plane.high)
    x = point(parts, chart, z, rest)
    value = problem.log_density(x) + parts.log_density(x)
    outside = jnp.bool(False)
    if chart.shear is not None:
        start, end = chart.support
        outside = ((chart.to_x(z) < start) | (chart.to_x(z) > end)).any()
    value = jnp.where(outside, -jnp.inf, value)
    fall = (plane.slope * (z - plane.corner)).sum()
    height = plane.top + fall
    verdict = check_point(problem, value, height, fall)
    squeezed = (plane.gap < jnp.inf) & (check_point(problem, height - plane.gap, value, fall) != 0)
    verdict = jnp.where((verdict == 0) & squeezed, np.int32(Status.BOUND_VIOLATED), verdict)
    return value, jnp.where(value > -jnp.inf, jnp.minimum(value - height, 0.0), -jnp.inf), verdict

"""A target on one region: its bound, its split, and the check of a point against the bound."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree, Status
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import Region
from jaxmc.tracing.problem import Problem

# A value may exceed its bound by this share of its size: the two add up many terms, in different
# orders, and each sum is rounded.
_TOLERANCE_32, _TOLERANCE_64 = 2e-5, 1e-10


def upper_bound(problem: Problem, region: Region) -> tuple[Array, Array]:
    """An upper bound of the log density on the region, and whether it may be NaN there."""
    dtype, undefined = problem.base.float_dtype, jnp.zeros((), bool)
    if problem.given_bound is not None:
        # A NaN must fail the check against the density, not pass as a harmless bound.
        return jnp.asarray(problem.given_bound(*region)).astype(dtype), undefined
    if problem.sloped:
        result = bounds.enclose_sloped(problem.density, *region, jax.tree.map(_anchor, *region))
    else:
        result = bounds.propagate(problem.density, jax.tree.map(bounds.Enclosure, *region))
    upper = jnp.asarray(result.upper).astype(dtype)
    if result.undefined is not None:
        undefined = jnp.asarray(result.undefined)
    return jnp.where(jnp.isnan(upper), jnp.inf, upper), undefined


def _anchor(low: Array, high: Array) -> Array:
    """The centre, or close to the origin if the box is so wide that the centre is remote."""
    if is_discrete(low):
        return low
    nearest = jnp.clip(0.0, low, high)
    reach = 2 * (1 + jnp.abs(nearest))
    return jnp.clip(low / 2 + high / 2, nearest - reach, nearest + reach)


def split(problem: Problem, region: Region, x: PyTree) -> tuple[Region, Array]:
    """The two parts of a region, stacked, and whether it is an atom."""
    if problem.given_split is None:
        return problem.base.split(region)
    wish = problem.given_split(*problem.base.with_infinite_ends(region), x)
    axis, position = (jnp.asarray(part).reshape(()) for part in wish)
    return problem.base.split(region, (axis, position))


def check_point(
    problem: Problem, value: Array, bound: Array, cancelled: Array | float = 0.0
) -> Array:
    """The `Status` that a log density gives against its bound, in which `cancelled` was a term."""
    types = problem.density.program.jaxpr.outvars[0].aval, *jax.tree.leaves(problem.base.example())
    double = value.dtype == np.float64 and all(aval.dtype != np.float32 for aval in types)
    room = (_TOLERANCE_64 if double else _TOLERANCE_32) * (1 + jnp.abs(value) + jnp.abs(cancelled))
    within = (value == -jnp.inf) | (value - room <= bound)
    status = jnp.where(within & ~jnp.isnan(bound), 0, Status.BOUND_VIOLATED.value)
    return jnp.where(value < jnp.inf, status, Status.INVALID_DENSITY.value).astype(np.int32)


def check_split(
    problem: Problem, x: PyTree, value: Array, parts: Region, uppers: Array, masses: Array
) -> tuple[Array, Array]:
    """The `Status` of a point and the two parts of its region, and the bound of its own part.

    That bound is no higher than the whole region's, so it is the stricter check.
    """
    below = jax.tree.map(lambda leaf, end: (leaf <= end[0]).all(), x, parts.high)
    own = jnp.where(jnp.stack(jax.tree.leaves(below)).all(), uppers[0], uppers[1])
    value = jnp.where(jnp.isnan(masses).any(), jnp.nan, value)
    return check_point(problem, value, jnp.where(jnp.isnan(uppers).any(), jnp.nan, own)), own

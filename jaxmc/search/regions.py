"""A target on one region: its bound, its split, and the check of a point against the bound."""

from collections.abc import Callable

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


def uses_slopes(problem: Problem) -> bool:
    """Whether a search bounds with slopes.

    They pay where terms cancel: if there are many, or if a count enters log factorials.
    """
    if problem.given_bound is not None or not any(problem.base.counts):
        return problem.sloped
    return problem.costly or problem.density.calls("lgamma")


def upper_bound(problem: Problem, region: Region) -> tuple[Array, Array]:
    """An upper bound of the log density on the region, and whether it may be NaN there."""
    dtype, undefined = problem.base.float_dtype, jnp.zeros((), bool)
    if problem.given_bound is not None:
        # A NaN must fail the check against the density, not pass as a harmless bound.
        return jnp.asarray(problem.given_bound(*region)).astype(dtype), undefined
    sloped = uses_slopes(problem)
    ends = zip(jax.tree.leaves(region.low), problem.base.counts, strict=True)
    tracked = [sloped and (count or not is_discrete(low)) for low, count in ends]
    x, nothing = jax.tree.map(bounds.Enclosure, *region), jnp.zeros(0, dtype)
    result = enclose(problem.density, x, (nothing, nothing), tracked)
    upper = jnp.asarray(result.upper).astype(dtype)
    if result.undefined is not None:
        undefined = jnp.asarray(result.undefined)
    return jnp.where(jnp.isnan(upper), jnp.inf, upper), undefined


def enclose(
    fn: Callable[[PyTree], Array], x: PyTree, offsets: tuple[Array, Array], tracked: list[bool]
) -> bounds.Enclosure:
    """`bounds.propagate` of a scalar, with slopes for the `tracked` leaves of `x` too.

    Those slopes cancel between the terms of `fn`. What is left of them goes into the remainder, so
    the result has a slope in the `[D]` given `offsets` alone, or none if there is nothing to track.
    """
    leaves, tree = jax.tree.flatten(x, is_leaf=lambda node: isinstance(node, bounds.Enclosure))
    given, dtype = len(offsets[0]), offsets[0].dtype
    extra = sum(leaf.lower.size for leaf, track in zip(leaves, tracked, strict=True) if track)
    if not extra:
        return bounds.propagate(fn, x, offsets if given else None)
    downs, ups, row = [offsets[0]], [offsets[1]], given
    for at, (leaf, track) in enumerate(zip(leaves, tracked, strict=True)):
        if track:
            count = is_discrete(leaf.lower)
            low, high = (end.astype(dtype if count else end.dtype) for end in leaf[:2])
            anchor, eps = _anchor(low, high), float(jnp.finfo(low.dtype).eps)
            slope = jnp.eye(given + extra, low.size, -row, low.dtype).reshape(-1, *low.shape)
            leaves[at] = leaf._replace(slope=slope, below=anchor, above=anchor, center=anchor)
            for side, end, outwards in ((downs, low, -eps), (ups, high, eps)):
                # The difference is rounded, and so is the cast of an integer with many digits.
                cast = jnp.where(jnp.abs(end) * eps > 1, jnp.abs(end), 0) if count else 0
                offset = end - anchor + outwards * (2 * jnp.abs(end - anchor) + cast)
                side.append(offset.ravel().astype(dtype))
            row += low.size
        elif leaf.slope is not None:
            padding = [(0, extra), *[(0, 0)] * leaf.lower.ndim]
            leaves[at] = leaf._replace(slope=jnp.pad(leaf.slope, padding))
    down, up = jnp.concatenate(downs), jnp.concatenate(ups)
    result = bounds.propagate(fn, jax.tree.unflatten(tree, leaves), (down, up))
    ends = [result.slope[given:].astype(dtype) * end[given:] for end in (down, up)]
    fall, rise = jnp.minimum(*ends).sum(), jnp.maximum(*ends).sum()
    slack = 4 * float(jnp.finfo(dtype).eps) * (rise - fall)
    return result._replace(
        slope=result.slope[:given].astype(dtype),
        below=result.below.astype(dtype) + fall - slack,
        above=result.above.astype(dtype) + rise + slack,
    )


def _anchor(low: Array, high: Array) -> Array:
    """The centre, or close to the origin if the box is so wide that the centre is remote."""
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
    """The `Status` of a log density `value` against its `bound`.

    `cancelled` is a term that was added into the bound. The tolerance grows with its size.
    """
    types = problem.density.program.jaxpr.outvars[0].aval, *jax.tree.leaves(problem.base.example())
    double = value.dtype == np.float64 and all(aval.dtype != np.float32 for aval in types)
    room = (_TOLERANCE_64 if double else _TOLERANCE_32) * (1 + jnp.abs(value) + jnp.abs(cancelled))
    within = (value == -jnp.inf) | (value - room <= bound)
    status = jnp.where(within & ~jnp.isnan(bound), 0, Status.BOUND_VIOLATED.value)
    return jnp.where(value < jnp.inf, status, Status.INVALID_DENSITY.value).astype(np.int32)


def is_lost_in_rounding(problem: Problem, value: Array) -> Array:
    """Whether a log density is so low that neighbouring floats are more than a nat apart.

    It may then be above a derived bound through rounding alone, as beside the edge of a support.
    Such a point has no mass, or else all the mass is that low and the status is `IMPRECISE`.
    """
    lost = (value * float(jnp.finfo(value.dtype).eps) < -2) & (value > -jnp.inf)
    return lost & (problem.given_bound is None)


def check_split(
    problem: Problem, x: PyTree, value: Array, parts: Region, uppers: Array, masses: Array
) -> tuple[Array, Array]:
    """The `Status` of a point and the two parts of its region, and the bound of its own part.

    That bound is no higher than the whole region's, so it is the stricter check.
    """
    below = jax.tree.map(lambda leaf, end: (leaf <= end[0]).all(), x, parts.high)
    own = jnp.where(jnp.stack(jax.tree.leaves(below)).all(), uppers[0], uppers[1])
    value = jnp.where(jnp.isnan(masses).any(), jnp.nan, value)
    status = check_point(problem, value, jnp.where(jnp.isnan(uppers).any(), jnp.nan, own))
    return jnp.where(is_lost_in_rounding(problem, value), 0, status), own

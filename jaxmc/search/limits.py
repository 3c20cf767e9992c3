"""One policy for where floats give out, shared by A*, OS* and the box envelope.

Three places cannot be bounded in the usual way:

- The outermost shell at an infinite end of an improper base. Mass beyond it is never seen.
- A pole: an atom, which is a region too narrow to cut, that has no finite bound.
- A region where the density may be NaN, which its bound says nothing about.

In the first two the density is multiplied by e^MARGIN. If they then hold a draw, or most of the
mass, what floats cannot reach is not negligible and the status is `UNBOUNDED`. Regions of the third
kind, and all with no finite bound, are cut before any other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree, Status
from jaxmc.measures.product import Product, Region
from jaxmc.tracing.problem import Problem

#: In nats. A share e^-14 of the mass is about what float32 can resolve.
MARGIN = 14.0
#: A region where the density may be NaN is never pruned before it has been cut this often.
PROBE_DEPTH = 8
#: Above any log mass, and low enough to be multiplied by a depth.
URGENT = 1e34
# A region that is this deep without a finite bound will not get one.
_HOPELESS_DEPTH = 40
# With this many atoms that have no finite bound, they are not isolated poles.
_MOST_POLES = 256


def urgent_first(priority: Array, bound: Array, undefined: Array, depth: Array) -> Array:
    """Raise the priority of a region that must be cut. The deepest leads, to reach a pole soon."""
    urgent = (bound == jnp.inf) | (undefined & (depth <= PROBE_DEPTH))
    return jnp.where(urgent, URGENT * (depth + 1).astype(priority.dtype), priority)


def has_no_bound(priority: Array) -> Array:
    """Whether this is the priority of a region that will never get a finite bound."""
    return (priority > _HOPELESS_DEPTH * URGENT) & (priority < jnp.inf)


def is_pole(base: Product, atom: Array, bound: Array) -> Array:
    """A discrete atom is a point whose value is known, and so never a pole."""
    return atom & (bound == jnp.inf) & (not base.discrete)


def is_overflow(problem: Problem, value: Array, bound: Array, undefined: Array) -> Array:
    """Whether a value is NaN with no domain error near it, as 0 · exp(200) is in floats.

    A* offers such a point at its derived `bound`, as a NaN that fails the draw if it wins. If it
    loses it counts as no mass, as it would in a region that was pruned at that bound. The bound
    need not hold for the real number: where both factors have left the floats, 0 · ∞ counts as 0.
    """
    excusable = problem.given_bound is None and not problem.base.discrete
    return jnp.isnan(value) & jnp.isfinite(bound) & ~undefined & excusable


def region_weight(base: Product, region: Region) -> Array:
    """The highest log weight of any point of a region, poles aside."""
    return jnp.where(base.shell(region)[1], MARGIN, jnp.zeros((), base.float_dtype))


def point_weight(base: Product, x: PyTree, pole: Array) -> tuple[Array, Array]:
    """The log weight of a point, and whether a draw there is suspect."""
    point = Region(x, x)
    return jnp.where(pole, MARGIN, region_weight(base, point)), base.shell(point)[0] | pole


def unless_unbounded(status: Array, unbounded: Array) -> Array:
    """`UNBOUNDED` where that holds and nothing else is wrong."""
    return jnp.where((status == 0) & unbounded, np.int32(Status.UNBOUNDED), status)


def after_poles(status: Array, poles: Array) -> Array:
    """The status of a search that has met this many poles."""
    return unless_unbounded(status, poles > _MOST_POLES)

"""One proposal of OS*: Algorithm 4 of the paper, in log time.

The paper picks a region in proportion to `Q(B) M(B)` and adds an exponential to the time. Here each
region has its own exponential clock of that rate, and the first to ring is picked. By the paper's
lemma on minima of exponentials the law is the same, and no randomness depends on the order of work.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.batching.stages import select
from jaxmc.draws import PyTree, Status
from jaxmc.measures.product import MARGIN, Region
from jaxmc.processes.gumbel import truncate
from jaxmc.search.limits import PROBE_DEPTH, URGENT
from jaxmc.search.regions import check_split, split, upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last

# With this many points that have no finite bound, they are not isolated poles.
_MOST_POLES = 256


class Cell(NamedTuple):
    """A region of the partition, with the time of its next proposal."""

    region: Region
    gumbel: Array
    bound: Array
    log_share: Array  # of the region's mass: an atom is split by halving its share
    seed: noise.Words  # a hash of the path from the root
    depth: Array


class Visit(NamedTuple):
    gumbel: Array  # of the arrival, -inf if the proposal was rejected
    x: PyTree
    suspect: Array  # it is where floats give out: at a pole, or next to an infinite end
    verdict: Array
    proposed: Array  # false for the visit that only bounds the root
    pole: Array
    children: Cell  # [2]
    priorities: Array  # [2], the children's Gumbels, or more if they must be looked at anyway


def above_root(problem: Problem, seed: noise.Words) -> Cell:
    """A cell whose only child is the root, so that the bound is compiled in one place."""
    infinity, zero = (jnp.full((), value, problem.base.float_dtype) for value in (jnp.inf, 0.0))
    return Cell(problem.base.root(), infinity, infinity, zero, seed, jnp.int32(0))


def fault_after(verdict: Array, poles: Array) -> Array:
    """The status of a search, from its worst verdict and the number of poles it has met."""
    return jnp.where((verdict == 0) & (poles > _MOST_POLES), Status.UNBOUNDED.value, verdict)


@lanes_last
@jax.jit
def visit(problem: Problem, cell: Cell, distinct: Array) -> Visit:
    """Propose a point in the cell, accept or reject it, and split the cell.

    If `distinct`, an atom gives its first arrival only.
    """
    base, real = problem.base, problem.base.float_dtype
    x = base.draw(cell.seed, cell.region)
    value = problem.log_density(x)
    words = noise.words_of_shape(cell.seed, (4,))
    seeds, coin, wait = ((words[0][at], words[1][at]) for at in (slice(2), 2, 3))

    proposed = cell.depth > 0
    regions, atom = split(problem, cell.region, x)
    regions = select(proposed, regions, jax.tree.map(lambda end: end[None], cell.region))
    atom &= proposed
    bounds, undefined = jax.vmap(upper_bound, (None, 0))(problem, regions)
    bounds = jnp.minimum(bounds, cell.bound)
    masses = jax.vmap(base.log_mass)(regions) + cell.log_share

    # A point of a vast region is so far out that densities overflow, so its value is only heeded
    # as a sign of mass next to an infinite end. The proposal itself is handed down to a child.
    far, margin = base.shell(Region(x, x))
    vast = base.is_vast(cell.region)
    value = jnp.where(vast & ~(far & (value <= cell.bound) & (value < jnp.inf)), -jnp.inf, value)

    verdict, _ = check_split(problem, x, value, regions, bounds, masses)
    pole = atom & (bounds[0] == jnp.inf) & (not base.discrete)
    weighted = value + jnp.where(pole, MARGIN, margin)
    ceiling = cell.bound + base.shell(cell.region)[1]
    threshold = jnp.log(noise.uniform(coin, real))
    accepted = threshold < weighted - ceiling
    # An atom's true rate is now known, so its next arrival needs no more proposals.
    later = truncate(masses[0] + weighted + noise.gumbel(wait, real), cell.gumbel)
    arrival = jnp.where(accepted, cell.gumbel, jnp.where(atom, later, -jnp.inf))

    if base.discrete:
        bounds = jnp.where(atom, value, bounds)
    halving = jnp.where(atom, np.log(0.5).item(), jnp.zeros(2, real))
    exists = (masses > -jnp.inf) & ~pole & ~(atom & distinct) & (proposed | np.array([True, False]))
    ceilings = bounds + jax.vmap(base.shell)(regions)[1]
    now = jnp.where(atom, arrival, cell.gumbel)
    gumbels = truncate(masses + halving + ceilings + noise.gumbel(seeds, real), now[None])
    if any(factor.improper for factor in base.factors):
        first = noise.uniform(wait, real) < jax.nn.sigmoid(masses[0] - masses[1])
        inherits = vast & jnp.stack([first, ~first]) & (threshold < ceilings - ceiling)
        gumbels = jnp.where(inherits & proposed, cell.gumbel, gumbels)
    depths = jnp.full(2, cell.depth + 1)
    urgent = (bounds == jnp.inf) | (undefined & (cell.depth <= PROBE_DEPTH))
    priorities = jnp.where(urgent, URGENT * depths.astype(real), gumbels)
    children = Cell(regions, gumbels, bounds, cell.log_share + halving, seeds, depths)
    priorities = jnp.where(exists, priorities, -jnp.inf)
    return Visit(arrival, x, far | pole, verdict, proposed, pole, children, priorities)

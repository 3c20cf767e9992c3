"""The visit of OS* (Dymetman, Bouchard and Carter 2012): Algorithm 4 of the paper, in log time.

Q is the base, f the log density, and M(B) its bound on a region B. The node of B holds the Gumbel G
of the next proposal in B, which come at the rate Q(B) exp M(B). A visit

1. draws x ~ Q( · | B), and accepts it as an arrival at G with probability exp(f(x) - M(B));
2. splits B, and queues each part C at G_C ~ Gumbel(log Q(C) + M(C)), truncated at G.

The paper picks a region in proportion to its rate and adds an exponential to the time. Here each
region has its own clock, and the first to ring is picked. By the paper's lemma on minima of
exponentials the law is the same, and no randomness depends on the order of work.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import noise
from jaxmc.batching.stages import select
from jaxmc.measures.product import Region
from jaxmc.processes.gumbel import truncate
from jaxmc.search import limits
from jaxmc.search.best_first import Subtree, Visit
from jaxmc.search.incumbents import Incumbents
from jaxmc.search.regions import check_split, split, upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last
from jaxmc.xla.programs import bounded_jit


def above_root(problem: Problem, seed: noise.Words) -> Subtree:
    """A node whose only child is the root, so that the bound is compiled in one place."""
    infinity, zero = (jnp.full((), value, problem.base.float_dtype) for value in (jnp.inf, 0.0))
    return Subtree(problem.base.root(), infinity, infinity, seed, jnp.int32(-1), zero)


def _visit(problem: Problem, node: Subtree, repeats: bool) -> Visit:
    base, dtype = problem.base, problem.base.float_dtype
    assert node.log_share is not None
    x = base.draw(node.seed, node.region)
    value = problem.log_density(x)
    words = noise.words_of_shape(node.seed, (4,))
    seeds, coin, wait = ((words[0][at], words[1][at]) for at in (slice(2), 2, 3))

    proposed = node.depth >= 0
    regions, atom = split(problem, node.region, x)
    regions = select(proposed, regions, jax.tree.map(lambda end: end[None], node.region))
    atom &= proposed
    bounds, undefined = jax.vmap(upper_bound, (None, 0))(problem, regions)
    bounds = jnp.minimum(bounds, node.bound)
    masses = jax.vmap(base.log_mass)(regions) + node.log_share

    # A point of a vast region is so far out that densities overflow, so its value is only heeded
    # as a sign of mass next to an infinite end. The proposal itself is handed down to a child.
    far, vast = base.shell(Region(x, x))[0], base.is_vast(node.region)
    value = jnp.where(vast & ~(far & (value <= node.bound) & (value < jnp.inf)), -jnp.inf, value)

    status, _ = check_split(problem, x, value, regions, bounds, masses)
    pole = limits.is_pole(base, atom, bounds[0])
    weight, suspect = limits.point_weight(base, x, pole)
    ceiling = node.bound + limits.region_weight(base, node.region)
    threshold = jnp.log(noise.uniform(coin, dtype))
    accepted = threshold < value + weight - ceiling
    # An atom's true rate is now known, so its next arrival needs no more proposals.
    later = truncate(masses[0] + (value + weight) + noise.gumbel(wait, dtype), node.gumbel)
    arrival = jnp.where(accepted, node.gumbel, jnp.where(atom, later, -jnp.inf))

    if base.discrete:
        bounds = jnp.where(atom, value, bounds)
    halving = jnp.where(atom, np.log(0.5).item(), jnp.zeros(2, dtype))
    ceilings = bounds + jax.vmap(limits.region_weight, (None, 0))(base, regions)
    now = jnp.where(atom, arrival, node.gumbel)
    gumbels = truncate(masses + halving + ceilings + noise.gumbel(seeds, dtype), now[None])
    if any(factor.improper for factor in base.factors):
        # The child that holds the proposal keeps it, if it survives thinning to the lower ceiling.
        first = noise.uniform(wait, dtype) < jax.nn.sigmoid(masses[0] - masses[1])
        inherits = vast & jnp.stack([first, ~first]) & (threshold < ceilings - ceiling)
        gumbels = jnp.where(inherits & proposed, node.gumbel, gumbels)

    depths = jnp.full(2, node.depth + 1)
    children = Subtree(regions, gumbels, bounds, seeds, depths, node.log_share + halving)
    spent = pole | (atom & (base.discrete and not repeats))
    exists = (masses > -jnp.inf) & ~spent & (proposed | np.array([True, False]))
    priorities = jnp.where(
        exists, limits.urgent_first(gumbels, bounds, undefined, depths), -jnp.inf
    )
    return Visit(Incumbents(arrival, x, suspect), status, children, priorities, pole)


#: A point of a discrete base gives its first arrival only.
visit = lanes_last(bounded_jit(functools.partial(_visit, repeats=False)))
#: It gives every arrival, as a Poisson process needs.
visit_with_repeats = lanes_last(bounded_jit(functools.partial(_visit, repeats=True)))

"""The visit of A* sampling (Maddison, Tarlow and Minka 2014): Algorithm 5 of the paper.

Q is the base, f the log density, and M(B) its bound on a region B. The node of B holds the next
arrival of Q's race in B: a Gumbel G and a point x ~ Q( · | B). A visit

1. offers the perturbed arrival G + f(x) to the incumbents;
2. splits B, and gives each part C the Gumbel G_C ~ Gumbel(log Q(C)), truncated at G;
3. queues C at the priority G_C + M(C).

The paper's queue L is the fringe, and its queue U the incumbents. A time T there is the Gumbel
-log T here, so its minima are maxima. `best_first.py` has the loop.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.draws import blank_unless
from jaxmc.measures.product import Product, Region
from jaxmc.processes.gumbel import truncate
from jaxmc.search import limits
from jaxmc.search.best_first import Subtree, Visit
from jaxmc.search.incumbents import Incumbents
from jaxmc.search.regions import check_split, split, upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last
from jaxmc.xla.programs import bounded_jit


def root(problem: Problem, seed: noise.Words) -> Subtree:
    base, dtype = problem.base, problem.base.float_dtype
    gumbel = base.log_total() + noise.gumbel(seed, dtype)
    # The root is always visited, so its own bound would prune nothing.
    return Subtree(base.root(), gumbel, jnp.full((), jnp.inf, dtype), seed, jnp.int32(0))


# A network's layers are long enough to vectorise, and its products want the lanes first.
@functools.partial(lanes_last, unless=lambda problem, _: problem.is_network)
@bounded_jit
def visit(problem: Problem, node: Subtree) -> Visit:
    base = problem.base
    x = base.draw(node.seed, node.region)
    value = problem.log_density(x)

    regions, atom = split(problem, node.region, x)
    seeds = noise.words_of_shape(node.seed, (2,))
    masses = jax.vmap(base.log_mass)(regions)
    gumbels = masses + noise.gumbel(seeds, base.float_dtype)
    value, gumbels = _hand_down(base, node.region, value, gumbels)
    gumbels = truncate(gumbels, node.gumbel[None])
    bounds, undefined = jax.vmap(upper_bound, (None, 0))(problem, regions)
    bounds = jnp.minimum(bounds, node.bound)
    children = Subtree(regions, gumbels, bounds, seeds, jnp.full(2, node.depth + 1))
    status, own_bound = check_split(problem, x, value, regions, bounds, masses)
    overflow = limits.is_overflow(problem, value, own_bound, undefined.any())
    status, value = jnp.where(overflow, 0, status), jnp.where(overflow, own_bound, value)

    pole = limits.is_pole(base, atom | base.is_unresolved(x), own_bound)
    weight, suspect = limits.point_weight(base, x, pole)
    arrival = Incumbents(node.gumbel + (value + weight), blank_unless(~overflow, x), suspect)
    priorities = _priorities(base, children, undefined, atom, value + weight)
    return Visit(arrival, status, children, priorities)


def _hand_down(base: Product, region: Region, value: Array, gumbels: Array) -> tuple[Array, Array]:
    """Passes the arrival of a vast region (`Product.is_vast`) on to one of its children.

    The region's own point is so far out that densities overflow, so it is not used. With waits
    W = exp(-gumbel) after the parent's arrival, the children get W - min W: one arrives with the
    parent, and the other's wait is still exponential.
    """
    if not any(factor.improper for factor in base.factors):
        return value, gumbels
    vast = base.is_vast(region)
    handed_down = gumbels - jnp.log(-jnp.expm1(gumbels - gumbels.max()))
    return jnp.where(vast, -jnp.inf, value), jnp.where(vast, handed_down, gumbels)


def _priorities(
    base: Product, children: Subtree, undefined: Array, atom: Array, value: Array
) -> Array:
    """The most that an arrival in each child can reach: its Gumbel plus its bound."""
    weights = jax.vmap(limits.region_weight, (None, 0))(base, children.region)
    priorities = children.gumbel + children.bound + weights
    priorities = limits.urgent_first(priorities, children.bound, undefined, children.depth)
    # An atom is a region too narrow to cut. A continuous one stands for many points, so it is
    # queued again, as the first child, for its later arrivals.
    again = (np.arange(2) == 0) & (children.bound < jnp.inf) & (not base.discrete)
    priorities = jnp.where(atom, jnp.where(again, children.gumbel + value, -jnp.inf), priorities)
    return jnp.where(children.gumbel == -jnp.inf, -jnp.inf, priorities)

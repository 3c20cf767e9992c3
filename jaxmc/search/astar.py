"""One round of A* sampling: Algorithm 5 of the paper, in log time.

The paper's queue L is the fringe, and its queue U is `Search.best`. A time `T` there is the Gumbel
`-log T` here, so its minima are maxima. Every form of A* in jaxmc is a loop around `step`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.batching.stages import select
from jaxmc.draws import Draws, Status
from jaxmc.measures.product import MARGIN, Product, Region
from jaxmc.processes.gumbel import truncate
from jaxmc.search.fringe import Fringe
from jaxmc.search.incumbents import Incumbents
from jaxmc.search.limits import PROBE_DEPTH, URGENT, has_no_bound
from jaxmc.search.regions import check_split, split, upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last


class Node(NamedTuple):
    """A region of the tree, with the next arrival of the base's race in it."""

    region: Region
    gumbel: Array
    bound: Array
    seed: noise.Words  # a hash of the path from the root: the source of all this node's randomness
    depth: Array


class Search(NamedTuple):
    fringe: Fringe
    best: Incumbents  # [k], the earliest so far, in order
    steps: Array
    fault: Array  # a Status, EXACT while nothing is wrong with the target


def root(problem: Problem, seed: noise.Words) -> Node:
    region, real = problem.base.root(), problem.base.float_dtype
    gumbel = problem.base.log_mass(region) + noise.gumbel(seed, real)
    # The root is always expanded, so its own bound would prune nothing.
    return Node(region, gumbel, jnp.full((), jnp.inf, real), seed, jnp.int32(0))


def start(
    problem: Problem,
    seed: noise.Words,
    k: int,
    capacity: int,
    used: Search | None = None,
    now: Array | None = None,
) -> Search:
    """A search for `k` arrivals. Given a `used` one, it takes over its arrays if `now`."""
    node, real = root(problem, seed), problem.base.float_dtype
    rest = Incumbents.empty(problem.base, k), jnp.int32(0), problem.base.status()
    if used is None or now is None:
        return Search(Fringe.empty(node, capacity, real).restart(node, jnp.bool(True)), *rest)
    return Search(used.fringe.restart(node, now), *select(now, rest, used[1:]))


@lanes_last
@jax.jit
def expand(problem: Problem, node: Node) -> tuple[Incumbents, Array, Node, Array]:
    """Visit a node: its perturbed arrival, the verdict, its children and their priorities."""
    base = problem.base
    x = base.draw(node.seed, node.region)
    value = problem.log_density(x)

    # Each child's next arrival comes after the parent's: a Gumbel truncated at the parent's.
    regions, atom = split(problem, node.region, x)
    seeds = noise.words_of_shape(node.seed, (2,))
    masses = jax.vmap(base.log_mass)(regions)
    value, gumbels = _hand_down(
        base, node.region, value, masses + noise.gumbel(seeds, base.float_dtype)
    )
    gumbels = truncate(gumbels, node.gumbel[None])
    bounds, undefined = jax.vmap(upper_bound, (None, 0))(problem, regions)
    bounds = jnp.minimum(bounds, node.bound)
    children = Node(regions, gumbels, bounds, seeds, jnp.full(2, node.depth + 1))
    verdict, own_bound = check_split(problem, x, value, regions, bounds, masses)

    # Where floats give out, the density is weighted up, so that mass there cannot go unnoticed.
    far, margin = base.shell(Region(x, x))
    pole = (own_bound == jnp.inf) & (atom | base.is_unresolved(x)) & (not base.discrete)
    value += jnp.where(pole, MARGIN, margin)
    arrival = Incumbents(node.gumbel + value, x, far | pole)
    return arrival, verdict, children, _priorities(base, children, undefined, atom, value)


def _hand_down(base: Product, region: Region, value: Array, gumbels: Array) -> tuple[Array, Array]:
    """A point of a vast region is so far out that densities overflow, so it is not used.

    Its arrival goes to a child instead: the first waits no longer, and the other the difference.
    """
    if not any(factor.improper for factor in base.factors):
        return value, gumbels
    vast = base.is_vast(region)
    handed_down = gumbels - jnp.log(-jnp.expm1(gumbels - gumbels.max()))
    return jnp.where(vast, -jnp.inf, value), jnp.where(vast, handed_down, gumbels)


def _priorities(
    base: Product, children: Node, undefined: Array, atom: Array, value: Array
) -> Array:
    """The most that an arrival in each child can reach: its Gumbel plus its bound."""
    priorities = children.gumbel + children.bound + jax.vmap(base.shell)(children.region)[1]
    urgent = (children.bound == jnp.inf) | (undefined & (children.depth <= PROBE_DEPTH))
    priorities = jnp.where(urgent, URGENT * children.depth.astype(base.float_dtype), priorities)
    # An atom has no parts. A continuous one stands for many points, and stays for later arrivals.
    again = (np.arange(2) == 0) & (children.bound < jnp.inf) & (not base.discrete)
    priorities = jnp.where(atom, jnp.where(again, children.gumbel + value, -jnp.inf), priorities)
    return jnp.where(children.gumbel == -jnp.inf, -jnp.inf, priorities)


def _expand_all(problem: Problem, nodes: Node) -> tuple[Incumbents, Array, Node, Array]:
    if len(nodes.gumbel) > 1:
        return jax.vmap(expand, (None, 0))(problem, nodes)
    # With no `vmap` here, the batch of searches is the axis that gets vectorised.
    results = expand(problem, jax.tree.map(lambda leaf: leaf[0], nodes))
    return jax.tree.map(lambda leaf: leaf[None], results)


def unfinished(search: Search) -> Array:
    """Whether a region on the fringe could still hold one of the first `k` arrivals."""
    return (search.fringe.top > search.best.gumbel[-1]) & (search.fault == 0)


def running(search: Search, width: int, max_steps: int) -> Array:
    return unfinished(search) & (search.steps < max_steps) & search.fringe.has_room(width)


def step(problem: Problem, search: Search, width: int, max_steps: int) -> Search:
    """Visit the `width` most promising regions. A search that has stopped stays as it is."""
    like = jax.eval_shape(root, problem, (jnp.uint32(0), jnp.uint32(0)))
    slots, promise, nodes = search.fringe.best(width, like)
    visited = running(search, width, max_steps) & (promise > search.best.gumbel[-1])
    visited &= np.arange(width, dtype=np.int32) < max_steps - search.steps

    arrivals, verdicts, children, priorities = _expand_all(problem, nodes)
    valid = visited & (verdicts == 0)
    gumbels = jnp.where(valid, arrivals.gumbel, -jnp.inf)
    # An earlier arrival at the same point belongs to an ancestor, so it has been offered before.
    best = search.best.admit(gumbels, arrivals.x, arrivals.suspect, problem.base.discrete)
    return Search(
        search.fringe.replace(slots, visited, children, priorities, best.gumbel[-1]),
        best,
        search.steps + visited.sum(dtype=np.int32),
        jnp.maximum(search.fault, jnp.where(visited, verdicts, 0).max()),
    )


def result(search: Search) -> Draws:
    """The `k` best arrivals, each certified if nothing on the fringe can come before it."""
    top = search.fringe.top
    hopeless = (search.fault == 0) & has_no_bound(top)
    fault = jnp.where(hopeless, Status.UNBOUNDED.value, search.fault)
    return search.best.certify(top, fault, search.steps)

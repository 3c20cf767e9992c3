"""One round of A* sampling: Algorithm 5 of the paper, in log time.

The paper's queue L is the fringe, and its queue U is `Search.best`. A time `T` there is the Gumbel
`-log T` here, so its minima are maxima. Every form of A* in jaxmc is a loop around `step`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise
from jaxmc.draws import Draws, PyTree, Status
from jaxmc.measures.product import MARGIN, Region
from jaxmc.processes.gumbel import truncate
from jaxmc.samplers.fringe import Fringe
from jaxmc.samplers.lanes_last import lanes_last
from jaxmc.samplers.problem import PROBE_DEPTH, URGENT, Problem, has_no_bound


class Node(NamedTuple):
    """A region of the tree, with the next arrival of the base's race in it."""

    region: Region
    gumbel: Array
    bound: Array
    seed: noise.Words  # a hash of the path from the root: the source of all this node's randomness
    depth: Array


class Arrival(NamedTuple):
    """An arrival of the perturbed race."""

    gumbel: Array
    x: PyTree
    suspect: Array  # it is where floats give out: at a pole, or next to an infinite end


class Search(NamedTuple):
    fringe: Fringe
    best: Arrival  # [k], the earliest so far, in order
    steps: Array
    fault: Array  # a Status, EXACT while nothing is wrong with the target


def root(problem: Problem, seed: noise.Words) -> Node:
    region, real = problem.base.root(), problem.base.real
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
    node, real = root(problem, seed), problem.base.real
    x = jax.tree.map(lambda end: jnp.broadcast_to(end, (k, *end.shape)), node.region.low)
    best = Arrival(jnp.full(k, -jnp.inf, real), x, jnp.zeros(k, bool))
    rest = best, jnp.int32(0), problem.base.status()
    if used is None or now is None:
        return Search(Fringe.empty(node, capacity, real).restart(node, jnp.bool(True)), *rest)
    rest = jax.tree.map(lambda new, old: jnp.where(now, new, old), rest, used[1:])
    return Search(used.fringe.restart(node, now), *rest)


@lanes_last
@jax.jit
def expand(problem: Problem, node: Node) -> tuple[Arrival, Array, Node, Array]:
    """Visit a node: its perturbed arrival, the verdict on it, its children and their priorities."""
    base = problem.base
    x = base.draw(node.seed, node.region)
    value = problem.log_density(x)

    # Each child's next arrival comes after the parent's: a Gumbel truncated at the parent's.
    regions, atom = problem.split(node.region, x)
    seeds = noise.words_of_shape(node.seed, (2,))
    gumbels = truncate(
        jax.vmap(base.log_mass)(regions) + noise.gumbel(seeds, base.real), node.gumbel[None]
    )
    bounds, undefined = jax.vmap(problem.bound)(regions)
    bounds = jnp.minimum(bounds, node.bound)
    depths = jnp.full(2, node.depth + 1)
    children = Node(regions, gumbels, bounds, seeds, depths)

    priorities = gumbels + bounds + jax.vmap(base.shell)(regions)[1]
    urgent = (bounds == jnp.inf) | (undefined & (depths <= PROBE_DEPTH))
    priorities = jnp.where(urgent, URGENT * depths.astype(base.real), priorities)
    priorities = jnp.where(atom | (gumbels == -jnp.inf), -jnp.inf, priorities)

    # The child that holds the point has a bound no higher than its parent's: the stricter check.
    inside = jax.tree.map(lambda leaf, end: (leaf <= end[0]).all(), x, regions.high)
    own = jnp.where(jnp.stack(jax.tree.leaves(inside)).all(), bounds[0], bounds[1])
    verdict = problem.verdict(
        jnp.where(jnp.isnan(gumbels).any(), jnp.nan, value),
        jnp.where(jnp.isnan(bounds).any(), jnp.nan, own),
    )
    far, margin = base.shell(Region(x, x))
    pole = atom & (bounds[0] == jnp.inf) & (not base.discrete)
    arrival = Arrival(node.gumbel + value + jnp.where(pole, MARGIN, margin), x, far | pole)
    return arrival, verdict, children, priorities


def _expand_all(problem: Problem, nodes: Node) -> tuple[Arrival, Array, Node, Array]:
    if len(nodes.gumbel) > 1:
        return jax.vmap(expand, (None, 0))(problem, nodes)
    # With no `vmap` here, the batch of searches is the axis that gets vectorised.
    results = expand(problem, jax.tree.map(lambda leaf: leaf[0], nodes))
    return jax.tree.map(lambda leaf: leaf[None], results)


def _earliest(best: Arrival, new: Arrival, distinct: bool) -> Arrival:
    """The first `k` arrivals of both. If `distinct`, a point counts only at its first arrival."""
    k = len(best.gumbel)
    if k == 1 and len(new.gumbel) == 1:
        earlier = new.gumbel[0] > best.gumbel[0]
        return jax.tree.map(lambda a, b: jnp.where(earlier, a, b), new, best)
    if distinct and k > 1:
        # An earlier arrival at the same point belongs to an ancestor, so it has been seen.
        pairs = zip(jax.tree.leaves(new.x), jax.tree.leaves(best.x), strict=True)
        same = jnp.stack([(a[:, None] == b[None]).reshape(len(a), k, -1).all(2) for a, b in pairs])
        seen = (same.all(0) & (best.gumbel > -jnp.inf)[None]).any(1)
        new = new._replace(gumbel=jnp.where(seen, -jnp.inf, new.gumbel))
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), best, new)
    order = lax.top_k(both.gumbel, k)[1]
    return jax.tree.map(lambda leaf: leaf[order], both)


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
    arrivals = arrivals._replace(gumbel=jnp.where(valid, arrivals.gumbel, -jnp.inf))
    best = _earliest(search.best, arrivals, problem.base.discrete)
    return Search(
        search.fringe.replace(slots, visited, children, priorities, best.gumbel[-1]),
        best,
        search.steps + visited.sum(dtype=np.int32),
        jnp.maximum(search.fault, jnp.where(visited, verdicts, 0).max()),
    )


def result(search: Search) -> Draws:
    """The `k` best arrivals, each certified if nothing on the fringe can come before it."""
    best, top = search.best, search.fringe.top
    status = jnp.select(
        [
            jnp.broadcast_to(search.fault != 0, best.gumbel.shape),
            (best.suspect.any() & (best.gumbel >= top)) | has_no_bound(top),
            best.gumbel < top,
            best.gumbel == -jnp.inf,
        ],
        [
            search.fault,
            *(np.int32(s) for s in (Status.UNBOUNDED, Status.OUT_OF_STEPS, Status.ZERO_MASS)),
        ],
        np.int32(Status.EXACT),
    )
    return Draws(best.x, best.gumbel, status, jnp.broadcast_to(search.steps, status.shape))

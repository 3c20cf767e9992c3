"""The loop that A* sampling and OS* share: visit the best region, and queue its two parts.

Every region B on the fringe has a priority, which no Gumbel of an arrival still to come in B can
exceed. The incumbents are the k highest Gumbels so far. They are the race's first k arrivals once

    the k-th incumbent ≥ the highest priority on the fringe.

The two algorithms differ only in the root and in the visit: see `astar.py` and `os_star.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.batching.rows import configured_jit
from jaxmc.batching.stages import select
from jaxmc.draws import Draws, PyTree
from jaxmc.measures.product import Region, flatten
from jaxmc.search import limits
from jaxmc.search.fringe import Fringe
from jaxmc.search.incumbents import Incumbents
from jaxmc.tracing.problem import Problem
from jaxmc.xla.vmap_rules import apply_maps, with_vmap_rule

# A tuning limits memory in slots. A node takes one slot for each group of this many coordinates.
_COORDINATES_PER_SLOT = 3


class Subtree(NamedTuple):
    """A node of the search tree: a region, with the next arrival or proposal in it."""

    region: Region
    gumbel: Array  # []
    bound: Array  # [], of the log density
    seed: noise.Words  # a hash of the path from the root: the source of all this node's randomness
    depth: Array  # [], the cuts that led here; -1 for a node above the root
    log_share: Array | None = None  # [], of the region's mass: OS* splits an atom by halving this


class Visit(NamedTuple):
    arrival: Incumbents  # scalars; the Gumbel is -inf if there was none
    status: Array  # []
    children: Subtree  # [2]
    priorities: Array  # [2], -inf for a child that does not exist
    pole: Array | None = None  # [], whether the region is a pole (see `limits`); OS* counts these


class Search(NamedTuple):
    fringe: Fringe
    best: Incumbents  # [k]
    steps: Array  # []
    status: Array  # [], EXACT while nothing is wrong with the target
    poles: Array | None  # []


@dataclasses.dataclass(frozen=True)
class BestFirst:
    """A search with a fringe of one capacity: a `Stage` for rows of `(problem, seed)`."""

    root: Callable[[Problem, noise.Words], Subtree]
    visit: Callable[[Problem, Subtree], Visit]
    k: int
    max_steps: int
    width: int  # regions visited in a round
    capacity: int
    rounds: int = 4

    def lanes(self, inputs: tuple) -> int:
        slots = self.capacity * max(1, inputs[0].base.size // _COORDINATES_PER_SLOT)
        tune = tuning.current()
        if inputs[0].is_network:
            tune = tune._replace(max_lanes=min(tune.max_lanes, tune.network_lanes))
        return tune.lanes(inputs[0].elements, self.width, slots)

    def start(self, inputs: tuple, used: Search | None = None, now: Array | None = None) -> Search:
        base, root, zero = inputs[0].base, self.root(*inputs), jnp.int32(0)
        poles = None if root.log_share is None else zero
        rest = Incumbents.empty(base, self.k), zero, base.status(), poles
        if used is None or now is None:
            empty = Fringe.empty(root, self.capacity, self.width, base.float_dtype)
            return Search(empty.restart(root, jnp.bool(True)), *rest)
        return Search(used.fringe.restart(root, now), *select(now, rest, used[1:]))

    def step(self, inputs: tuple, search: Search) -> Search:
        """Visit the `width` most promising regions. A search that has stopped stays as it is."""
        problem = inputs[0]
        slots, priority, nodes = search.fringe.best(self.width, jax.eval_shape(self.root, *inputs))
        visited = self.running(search) & (priority > search.best.gumbel[-1])
        visited &= np.arange(self.width, dtype=np.int32) < self.max_steps - search.steps

        visits = visit_each(self.visit, problem, nodes)
        gumbels = jnp.where(visited & (visits.status == 0), visits.arrival.gumbel, -jnp.inf)
        # An earlier arrival at the same point belongs to an ancestor, so it was offered before.
        best = search.best.admit(visits.arrival._replace(gumbel=gumbels), problem.base.discrete)
        status = jnp.maximum(search.status, jnp.where(visited, visits.status, 0).max())
        counted, poles = visited, search.poles
        if poles is not None and visits.pole is not None:
            counted &= nodes.depth >= 0
            poles += (visited & visits.pole).sum(dtype=np.int32)
            status = limits.after_poles(status, poles)
        floor = best.gumbel[-1]
        fringe = search.fringe.replace(slots, visited, visits.children, visits.priorities, floor)
        return Search(fringe, best, search.steps + counted.sum(dtype=np.int32), status, poles)

    def _uncertified(self, search: Search) -> Array:
        return (search.fringe.top > search.best.gumbel[-1]) & (search.status == 0)

    def running(self, search: Search) -> Array:
        within = (search.steps < self.max_steps) & search.fringe.has_room(self.width)
        return self._uncertified(search) & within

    def outgrown(self, search: Search) -> Array:
        """Whether a search that has stopped lacks nothing but room."""
        return self._uncertified(search) & (search.steps < self.max_steps)

    def result(self, search: Search) -> Draws:
        """The `k` best arrivals, each certified if nothing on the fringe can come before it."""
        top = search.fringe.top
        status = limits.unless_unbounded(search.status, limits.has_no_bound(top))
        return search.best.certify(top, status, search.steps)

    def open_tail(self, inputs: tuple, search: Search) -> Array:
        """The coordinate along which the best region reaches an infinite end, or -1."""
        base, (_, _, nodes) = inputs[0].base, search.fringe.best(1, self.root(*inputs))
        region = jax.tree.map(lambda leaf: leaf[0], nodes.region)
        low, high = (flatten(jax.tree.leaves(end), base.float_dtype) for end in region)
        # Of several, the one that has been cut furthest out has the mass.
        distance = jnp.where(base.open_tails(region), jnp.maximum(low, -high).clip(0), -1)
        return jnp.where(distance.max() >= 0, jnp.argmax(distance), -1)


@configured_jit
def _visit_lanes(task: tuple[Callable, tuple], problem: Problem, nodes: Subtree) -> Visit:
    visit, axes = task
    return apply_maps(visit, (axes + (0,) * len(jax.tree.leaves(nodes)),), (problem, nodes))


def visit_each(visit: Callable, problem: Problem, nodes: Subtree) -> Visit:
    """Visit `[width]` nodes. This is meant to run under a `vmap` over searches.

    The two axes then become one. So a stage of 8 searches of width 32 has the same loops as one of
    256 searches of width 1, and JAX traces them, and XLA compiles them, only once.
    """
    width = len(nodes.gumbel)

    def in_turn(problem: Problem, nodes: Subtree) -> Visit:
        return lax.map(functools.partial(visit, problem), nodes)

    def at_once(size: int, batched: list, problem: Problem, nodes: Subtree) -> tuple:
        def of_problem(has: bool, leaf: Array) -> Array:
            return leaf if not has else leaf[0] if size == 1 else jnp.repeat(leaf, width, 0)

        def of_node(has: bool, leaf: Array) -> Array:
            leaf = leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * width, *leaf.shape[2:])

        axes = tuple(0 if has and size > 1 else None for has in jax.tree.leaves(batched[0]))
        visits: PyTree = _visit_lanes(
            (visit, axes),
            jax.tree.map(of_problem, batched[0], problem),
            jax.tree.map(of_node, batched[1], nodes),
        )
        visits = jax.tree.map(lambda leaf: leaf.reshape(size, width, *leaf.shape[1:]), visits)
        return visits, jax.tree.map(lambda _: True, visits)

    return with_vmap_rule(in_turn, at_once)(problem, nodes)

"""Runs a batch of A* searches in lanes that are refilled as their searches end.

The slowest search of a batch takes several times the mean, and a round costs in proportion to the
fringe's capacity. So every search starts with a small fringe, and one that fills it starts again
in a later tier with a larger one. Its randomness is keyed by path, so it finds the same draw.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import Draws
from jaxmc.samplers import search
from jaxmc.samplers.problem import Problem
from jaxmc.samplers.rows import Rows

_WIDE = 32


class Tier(NamedTuple):
    capacity: int
    width: int
    rounds: int  # between two refills of the lanes


def tiers(problem: Problem, k: int, max_steps: int, width: int | None) -> list[Tier]:
    """They depend on the target alone, so `steps` and `status` do not depend on the batch."""
    size = min(problem.base.size, 4)
    # When the density is costly, scanning a larger fringe costs little beside it.
    capacity = 512 if problem.costly else 16 << size
    first = Tier(capacity, width or 1, min(1 << size, 8))
    # Each step adds one region at the most, so the last fringe never fills.
    last = Tier(max_steps + (width or _WIDE), width or _WIDE, 4)
    if first.capacity >= max_steps + first.width:
        return [first]
    return [first, last] if first.capacity >= 4 * max(first.width, k) else [last]


@dataclasses.dataclass(frozen=True)
class AStar:
    """Solves rows of `(problem, seed)` for their first `k` arrivals."""

    k: int | None  # None for one draw, with no axis of arrivals
    max_steps: int
    width: int | None

    def __call__(self, rows: Rows) -> Draws:
        problem, seed = rows.first()
        shapes = jax.eval_shape(lambda: search.result(search.start(problem, seed, self.k or 1, 1)))
        draws = jax.tree.map(lambda s: jnp.zeros((rows.count, *s.shape), s.dtype), shapes)
        pending = jnp.arange(rows.count, dtype=np.int32)
        count = jnp.int32(rows.count)
        for tier in tiers(problem, self.k or 1, self.max_steps, self.width):
            run = functools.partial(self._run, rows, tier)
            # An unused tier must not even allocate its fringes.
            draws, pending, count = lax.cond(
                count > 0, run, lambda *same: same, draws, pending, count
            )
        return draws if self.k else jax.tree.map(lambda leaf: leaf[:, 0], draws)

    def _run(self, rows: Rows, tier: Tier, draws: Draws, pending: Array, count: Array) -> tuple:
        """Solve the first `count` pending rows. Returns the rows whose fringe was too small."""
        problem, seed = rows.first()
        idle = rows.count
        lanes = min(rows.count, tuning.current().lanes(problem.elements, tier.width, tier.capacity))
        limits = tier.width, self.max_steps

        def restart(inputs: tuple, state: search.Search, now: Array) -> search.Search:
            return search.start(*inputs, self.k or 1, tier.capacity, state, now)

        def advance(inputs: tuple, state: search.Search) -> search.Search:
            return search.step(inputs[0], state, *limits)

        def refill_and_advance(carry: tuple) -> tuple:
            states, row, taken, draws, crowded, crowd = carry
            ticket = taken + jnp.cumsum(row == idle, dtype=np.int32) - 1
            fresh = (row == idle) & (ticket < count)
            row = jnp.where(fresh, pending[jnp.clip(ticket, 0, idle - 1)], row)
            leaves = rows.take(row)
            states = rows.vmap(restart, leaves, states, fresh)
            states = lax.fori_loop(
                0, tier.rounds, lambda _, s: rows.vmap(advance, leaves, s), states
            )

            ended = (row != idle) & ~jax.vmap(lambda s: search.running(s, *limits))(states)
            into = jnp.where(ended, row, idle)
            results = jax.vmap(search.result)(states)
            draws = jax.tree.map(lambda a, b: a.at[into].set(b, mode="drop"), draws, results)
            full = ended & jax.vmap(search.unfinished)(states) & (states.steps < self.max_steps)
            place = jnp.where(full, crowd + jnp.cumsum(full, dtype=np.int32) - 1, idle)
            crowded = crowded.at[place].set(row, mode="drop")
            taken, crowd = taken + fresh.sum(dtype=np.int32), crowd + full.sum(dtype=np.int32)
            return states, jnp.where(ended, idle, row), taken, draws, crowded, crowd

        def busy(carry: tuple) -> Array:
            return (carry[2] < count) | (carry[1] != idle).any()

        shapes = jax.eval_shape(lambda: search.start(problem, seed, self.k or 1, tier.capacity))
        states = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), shapes)
        zero = jnp.int32(0)
        carry = states, jnp.full(lanes, idle, np.int32), zero, draws, jnp.zeros_like(pending), zero
        return lax.while_loop(busy, refill_and_advance, carry)[3:]

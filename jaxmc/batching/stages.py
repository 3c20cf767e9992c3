"""Runs a batch of searches in lanes that are refilled as their searches end.

Every search starts in a stage with many lanes and little memory for each. One that outgrows it
starts again in the next, which has few lanes, so a slow row costs the others little.
"""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.rows import Rows
from jaxmc.draws import PyTree


class Stage(Protocol):
    """A search, written for one row. All stages of a batch give results of the same shapes."""

    @property
    def rounds(self) -> int:
        """Steps between two refills of the lanes."""

    def lanes(self, inputs: Any) -> int:
        """How many searches advance side by side."""

    def start(self, inputs: Any, used: Any = None, now: Any = None) -> Any:
        """A new search. Given a `used` one, it takes over its arrays if `now`, or else keeps it."""

    def step(self, inputs: Any, state: Any) -> Any:
        """Advance. A search that is not running stays as it is."""

    def running(self, state: Any) -> Array: ...

    def outgrown(self, state: Any) -> Array:
        """Whether a search that has stopped would go on in a later stage."""

    def result(self, state: Any) -> PyTree: ...


def select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def solve_in_stages(rows: Rows, stages: Sequence[Stage]) -> PyTree:
    """The result of each row, from the first stage that it does not outgrow."""
    shapes = jax.eval_shape(lambda: stages[0].result(stages[0].start(rows.first())))
    pending = jnp.arange(rows.count, dtype=np.int32)
    work = _run(rows, stages[0], _zeros(rows.count, shapes), pending, jnp.int32(rows.count))
    for stage in stages[1:]:
        # An unused stage must not even allocate its lanes.
        work = lax.cond(work[2] > 0, functools.partial(_run, rows, stage), lambda *w: w, *work)
    return work[0]


def _zeros(count: int, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes)


def _run(rows: Rows, stage: Stage, results: PyTree, pending: Array, count: Array) -> tuple:
    """Solve the first `count` pending rows. Returns the results and the rows left over."""
    idle = rows.count
    lanes = min(rows.count, stage.lanes(rows.first()))

    def refill_and_advance(carry: tuple) -> tuple:
        states, row, taken, results, left, number_left = carry
        ticket = taken + jnp.cumsum(row == idle, dtype=np.int32) - 1
        fresh = (row == idle) & (ticket < count)
        row = jnp.where(fresh, pending[jnp.clip(ticket, 0, idle - 1)], row)
        leaves = rows.take(row)
        states = rows.vmap(stage.start, leaves, states, fresh)
        states = lax.fori_loop(
            0, stage.rounds, lambda _, s: rows.vmap(stage.step, leaves, s), states
        )

        ended = (row != idle) & ~jax.vmap(stage.running)(states)
        into = jnp.where(ended, row, idle)
        new = jax.vmap(stage.result)(states)
        results = jax.tree.map(lambda a, b: a.at[into].set(b, mode="drop"), results, new)
        moves = ended & jax.vmap(stage.outgrown)(states)
        place = jnp.where(moves, number_left + jnp.cumsum(moves, dtype=np.int32) - 1, idle)
        left = left.at[place].set(row, mode="drop")
        taken += fresh.sum(dtype=np.int32)
        number_left += moves.sum(dtype=np.int32)
        return states, jnp.where(ended, idle, row), taken, results, left, number_left

    def busy(carry: tuple) -> Array:
        return (carry[2] < count) | (carry[1] != idle).any()

    states = _zeros(lanes, jax.eval_shape(lambda: stage.start(rows.first())))
    zero = jnp.int32(0)
    carry = states, jnp.full(lanes, idle, np.int32), zero, results, jnp.zeros_like(pending), zero
    return lax.while_loop(busy, refill_and_advance, carry)[3:]

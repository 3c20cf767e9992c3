"""Runs a batch of searches in lanes that are refilled as their searches end.

Every search starts in a stage with many lanes and little memory for each. One that outgrows it
starts again in the next, which has few lanes, so a slow row costs the others little.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.rows import Rows
from jaxmc.draws import PyTree
from jaxmc.xla.compaction import count_before, take, write
from jaxmc.xla.fusion import once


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


class Lanes(NamedTuple):
    """The lanes of one stage."""

    states: PyTree  # [lanes, ...]
    row: Array  # [lanes], the number of rows in a lane that is idle
    taken: Array  # [], how many of the stage's pending rows have been started
    left: Array  # [rows], those that have outgrown it; stale from `number_left` on
    number_left: Array  # []


def solve_in_stages(rows: Rows, stages: Sequence[Stage]) -> PyTree:
    """The result of each row, from the first stage that it does not outgrow."""

    def run(stage: Stage, work: tuple) -> tuple:
        results, pending, count = work
        results, lanes = _run(rows, stage, results, _idle(rows, stage), pending, count)
        return results, lanes.left, lanes.number_left

    work = run(stages[0], (_no_results(rows, stages[0]), *_all(rows)))
    for stage in stages[1:]:
        # An unused stage must not even fill its lanes. XLA folds constants into a loop that runs
        # at most once, but not into a `cond`, and so the stages' kernels stay alike and are shared.
        work = once(work[2] > 0, functools.partial(run, stage), work)
    return work[0]


def begin(rows: Rows, stages: Sequence[Stage]) -> tuple[PyTree, list[Lanes]]:
    """The results and the lanes before the first `advance`."""
    return _no_results(rows, stages[0]), [_idle(rows, stage) for stage in stages]


def advance(
    rows: Rows, stages: Sequence[Stage], results: PyTree, lanes: list[Lanes], refills: Array
) -> tuple[PyTree, list[Lanes], Array]:
    """A part of `solve_in_stages`, at most `refills` in each stage, and whether more is to come."""
    (pending, count), advanced, busy = _all(rows), [], jnp.bool(False)
    for stage, own in zip(stages, lanes, strict=True):
        results, own = _run(rows, stage, results, own, pending, count, refills)
        advanced.append(own)
        busy |= _busy(own, count)
        pending, count = own.left, own.number_left
    return results, advanced, busy


def _all(rows: Rows) -> tuple[Array, Array]:
    return jnp.arange(rows.count, dtype=np.int32), jnp.int32(rows.count)


def _zeros(count: int, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes)


def _no_results(rows: Rows, stage: Stage) -> PyTree:
    return _zeros(rows.count, jax.eval_shape(lambda: stage.result(stage.start(rows.first()))))


def _idle(rows: Rows, stage: Stage) -> Lanes:
    count, zero = min(rows.count, stage.lanes(rows.first())), jnp.int32(0)
    states = _zeros(count, jax.eval_shape(lambda: stage.start(rows.first())))
    row, left = jnp.full(count, rows.count, np.int32), jnp.zeros(rows.count, np.int32)
    return Lanes(states, row, zero, left, zero)


def _busy(lanes: Lanes, count: Array) -> Array:
    return (lanes.taken < count) | (lanes.row != len(lanes.left)).any()


def _run(
    rows: Rows,
    stage: Stage,
    results: PyTree,
    lanes: Lanes,
    pending: Array,
    count: Array,
    refills: Array | None = None,
) -> tuple[PyTree, Lanes]:
    """Solve the first `count` pending rows, or stop after `refills`."""
    idle = rows.count

    def refill_and_advance(carry: tuple[PyTree, Lanes, Array]) -> tuple[PyTree, Lanes, Array]:
        results, (states, row, taken, left, number_left), done = carry
        rank = taken + count_before(row == idle)
        fresh = (row == idle) & (rank < count)
        row = jnp.where(fresh, take(pending, jnp.minimum(rank, idle - 1)), row)
        leaves = rows.take(row)
        states = rows.vmap(stage.start, leaves, states, fresh)
        states = lax.fori_loop(
            0, stage.rounds, lambda _, s: rows.vmap(stage.step, leaves, s), states
        )
        ended = (row != idle) & ~jax.vmap(stage.running)(states)
        results = write(results, row, ended, jax.vmap(stage.result)(states))
        moves = ended & jax.vmap(stage.outgrown)(states)
        left = write(left, number_left + count_before(moves), moves, row)
        taken += fresh.sum(dtype=np.int32)
        number_left += moves.sum(dtype=np.int32)
        row = jnp.where(ended, idle, row)
        return results, Lanes(states, row, taken, left, number_left), done + 1

    def goes_on(carry: tuple[PyTree, Lanes, Array]) -> Array:
        _, lanes, done = carry
        return _busy(lanes, count) & (refills is None or done < refills)

    return lax.while_loop(goes_on, refill_and_advance, (results, lanes, jnp.int32(0)))[:2]

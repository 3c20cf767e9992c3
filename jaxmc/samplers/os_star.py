"""OS*: rejection sampling that refines its bound wherever a proposal is rejected."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import tuning
from jaxmc.arguments import as_count
from jaxmc.batching.rows import Rows
from jaxmc.batching.stages import select, solve_in_stages
from jaxmc.draws import Draws
from jaxmc.samplers.entry import MAX_STEPS, Shape, finish, prepare, solve_each
from jaxmc.search import os_star as os_star_step
from jaxmc.search.incumbents import Incumbents, first_only
from jaxmc.search.os_star_queue import Partition
from jaxmc.target import Target

_FIRST_STAGE_STEPS = 1022


class _State(NamedTuple):
    partition: Partition
    best: Incumbents
    steps: Array
    poles: Array
    fault: Array


@dataclasses.dataclass(frozen=True)
class _Stage:
    k: int
    limit: int  # of proposals
    rounds = 4

    @property
    def capacity(self) -> int:
        """Each visit adds a cell, and one visit comes before the first proposal."""
        return self.limit + 2

    def lanes(self, inputs: tuple) -> int:
        return tuning.current().lanes(inputs[0].elements, 1, self.capacity)

    def start(self, inputs: tuple, used: _State | None = None, now: Array | None = None) -> _State:
        base, cell = inputs[0].base, os_star_step.above_root(*inputs)
        rest = Incumbents.empty(base, self.k), jnp.int32(0), jnp.int32(0), base.status()
        if used is None or now is None:
            empty = Partition.empty(cell, self.capacity, base.float_dtype)
            return _State(empty.restart(cell, jnp.bool(True)), *rest)
        return _State(used.partition.restart(cell, now), *select(now, rest, used[1:]))

    def step(self, inputs: tuple, state: _State) -> _State:
        problem, running = inputs[0], self.running(state)
        distinct = problem.base.discrete
        slot, cell = state.partition.first(jax.eval_shape(os_star_step.above_root, *inputs))
        visit = os_star_step.visit(problem, cell, jnp.bool(distinct))
        arrival = jax.tree.map(lambda leaf: leaf[None], (visit.gumbel, visit.x, visit.suspect))
        poles = state.poles + visit.pole.astype(np.int32)
        rest = (
            state.best.admit(*arrival, distinct=distinct),  # type: ignore[misc]
            state.steps + visit.proposed.astype(np.int32),
            poles,
            os_star_step.fault_after(visit.verdict, poles),
        )
        partition = state.partition.refine(slot, visit.children, visit.priorities, running)
        return _State(partition, *select(running, rest, state[1:]))

    def outgrown(self, state: _State) -> Array:
        return (state.partition.top > state.best.gumbel[-1]) & (state.fault == 0)

    def running(self, state: _State) -> Array:
        return self.outgrown(state) & (state.steps < self.limit)

    def result(self, state: _State) -> Draws:
        return state.best.certify(state.partition.top, state.fault, state.steps)


@dataclasses.dataclass(frozen=True)
class OSStar:
    """Solves rows of `(problem, seed)` for their first `k` arrivals."""

    k: int | None  # None for one draw, with no axis of arrivals
    max_steps: int

    def __call__(self, rows: Rows) -> Draws:
        k = self.k or 1
        short = [_FIRST_STAGE_STEPS] if 4 * k < _FIRST_STAGE_STEPS < self.max_steps else []
        draws = solve_in_stages(rows, [_Stage(k, limit) for limit in (*short, self.max_steps)])
        return draws if self.k else first_only(draws)


def os_star(
    key: Array, target: Target, shape: Shape = (), *, max_steps: int = MAX_STEPS, throw: bool = True
) -> Draws:
    """Exact draws by OS* (Dymetman et al. 2012), with a fresh partition for each.

    It uses the same bounds, splits and regions as `astar`, which needs fewer proposals on the
    paper's problems.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most proposals for one draw.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> target = jaxmc.Target(lambda x: -jnp.abs(x - 5), jaxmc.Box(-jnp.inf, jnp.inf))
    >>> draws = jaxmc.os_star(jax.random.key(0), target, (1000,), max_steps=100)
    >>> round(float(draws.value.mean()))
    5
    """
    key, problem, shape = prepare("os_star", key, target, shape)
    draws = solve_each(OSStar(None, as_count(max_steps, "max_steps")), key, problem, shape)
    return finish(draws, problem, throw)

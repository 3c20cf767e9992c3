"""Poisson processes: the arrivals of a target's race before time 1, found by adaptive thinning.

Every node of OS* whose clock rings before time 1 must be visited, in any order. So the nodes wait
on a stack and are visited many at once, and the work follows the number of points.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import tuning
from jaxmc.arguments import as_count
from jaxmc.batching.rows import Rows, configured_jit, rowwise
from jaxmc.batching.stages import select, solve_in_stages
from jaxmc.draws import PyTree, SamplingError, Status, blank_unless, is_concrete
from jaxmc.envelopes.running import Outcome
from jaxmc.processes.points import Points
from jaxmc.samplers.entry import MAX_STEPS, check_rounding, deliver, prepare
from jaxmc.samplers.readout import read_out
from jaxmc.samplers.slices import row_inputs
from jaxmc.search import limits
from jaxmc.search.best_first import visit_each
from jaxmc.search.fringe import pack_one
from jaxmc.search.incumbents import Incumbents
from jaxmc.search.os_star import above_root, visit_with_repeats
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.rounding import may_explain
from jaxmc.xla import packing
from jaxmc.xla.compaction import write

_STEPS_PER_POINT = 100
# The stack grows by at most the width for each level of the tree, so this is hardly ever reached.
_LARGE_STACK = 1 << 16


class _Stack(NamedTuple):
    stack: Array  # [capacity, words], packed nodes
    gumbel: Array  # [max_points], stale from `found` on
    x: PyTree  # [max_points, *x.shape]
    height: Array  # [], of the stack; this field and all below are scalars
    found: Array
    steps: Array
    poles: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class _Realisation:
    max_points: int
    max_steps: int
    width: int

    def __call__(self, rows: Rows) -> tuple:
        return solve_in_stages(rows, [self])

    @property
    def rounds(self) -> int:
        """A refill copies the points, so it is rare when they are many."""
        return max(4, self.max_points // (16 * self.width))

    @property
    def capacity(self) -> int:
        return min(self.max_steps + 1, max(_LARGE_STACK, 64 * self.width)) + self.width

    def lanes(self, inputs: tuple) -> int:
        return tuning.current().lanes(inputs[0].elements, self.width, self.capacity)

    def start(self, inputs: tuple, used: _Stack | None = None, now: Array | None = None) -> _Stack:
        base, node = inputs[0].base, pack_one(above_root(*inputs))
        counters = jnp.int32(1), jnp.int32(0), jnp.int32(0), jnp.int32(0), base.status()
        if used is None or now is None:
            stack = jnp.broadcast_to(node, (self.capacity, node.size))
            return _Stack(stack, *Incumbents.empty(base, self.max_points)[:2], *counters)
        stack = used.stack.at[jnp.where(now, 0, self.capacity)].set(node, mode="drop")
        return _Stack(stack, used.gumbel, used.x, *select(now, counters, used[3:]))

    def step(self, inputs: tuple, state: _Stack) -> _Stack:
        taken = jnp.minimum(jnp.minimum(state.height, self.width), self.max_steps - state.steps)
        taken = jnp.where(self.running(state), taken, 0)
        places = jnp.arange(self.width, dtype=np.int32)
        active, height = places < taken, state.height - taken
        like = jax.eval_shape(above_root, *inputs)
        nodes = packing.unpack(state.stack[jnp.where(active, height + places, 0)], like)
        visits = visit_each(visit_with_repeats, inputs[0], nodes)
        assert visits.pole is not None

        # Time 1 is the Gumbel 0.
        arrived = active & (visits.arrival.gumbel > 0)
        waiting = (active[:, None] & (visits.priorities > 0)).ravel()
        children = jax.tree.map(lambda a: a.reshape(len(waiting), *a.shape[2:]), visits.children)
        stack, height = _append(state.stack, height, packing.pack(children), waiting)
        (gumbel, x), found = _append(
            (state.gumbel, state.x), state.found, visits.arrival[:2], arrived
        )

        poles = state.poles + (active & visits.pole).sum(dtype=np.int32)
        status = jnp.maximum(state.status, jnp.where(active, visits.status, 0).max())
        status = limits.unless_unbounded(status, (arrived & visits.arrival.suspect).any())
        status = limits.after_poles(status, poles)
        return _Stack(stack, gumbel, x, height, found, state.steps + taken, poles, status)

    def outgrown(self, state: _Stack) -> Array:
        return (state.height > 0) | (state.found > self.max_points)

    def running(self, state: _Stack) -> Array:
        room = (state.found <= self.max_points) & (state.height + self.width <= self.capacity)
        return (state.height > 0) & room & (state.steps < self.max_steps) & (state.status == 0)

    def result(self, state: _Stack) -> tuple:
        unfinished = (state.status == 0) & self.outgrown(state)
        status = jnp.where(unfinished, Status.OUT_OF_STEPS.value, state.status)
        return state.gumbel, state.x, state.found, status


def _append(arrays: PyTree, length: Array, rows: PyTree, keep: Array) -> tuple[PyTree, Array]:
    """Write the kept rows after the first `length`. Those that do not fit are still counted."""
    slots = length + jnp.cumsum(keep, dtype=np.int32) - 1
    return write(arrays, slots, keep, rows), length + keep.sum(dtype=np.int32)


@configured_jit
def _realise(solver: _Realisation, key: Array, problem: Problem) -> tuple[Points, Array, Array]:
    """The points in order of arrival, whether there were too many, and the rounding at them."""
    surveyed, seeds = row_inputs(key, problem, 1)
    gumbel, x, found, status = jax.tree.map(lambda a: a[0], rowwise(solver, surveyed, seeds))
    filled = jnp.arange(solver.max_points, dtype=np.int32) < found
    imprecise, error = check_rounding(problem, x, filled & (status == 0), filled)
    status = jnp.where(imprecise & may_explain(status), Status.IMPRECISE.value, status)
    count = jnp.where(status == 0, found, -1)
    present = jnp.arange(solver.max_points, dtype=np.int32) < count
    order = jnp.argsort(jnp.where(present, -gumbel, jnp.inf))
    value = blank_unless(present, jax.tree.map(lambda leaf: leaf[order], x))
    overflow = (found > solver.max_points) & (status == Status.OUT_OF_STEPS.value)
    return Points(value, count, status), overflow, error


def poisson_process(
    key: Array,
    target: Target,
    *,
    max_points: int,
    max_steps: int | None = None,
    throw: bool = True,
) -> Points:
    """A Poisson process whose intensity is the target, so the count is Poisson(Z).

    Points come in random order, and may repeat on a discrete base. An intensity that is zero
    everywhere gives no points. The same key gives the same points for any limits that suffice.

    Args:
        key: a random key.
        target: its `log_density` is the log intensity, relative to its base.
        max_points: the rows of the result. With more points the status is `OUT_OF_STEPS`.
        max_steps: the most density evaluations. The default is 100,000 and 100 for each row.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Points` whose `value` has shape `[max_points, *x.shape]`; its first `count` rows are the
        points.

    >>> decay = jaxmc.Target(lambda t: jnp.log(1000.0) - t, jaxmc.Box(0.0, jnp.inf))
    >>> points = jaxmc.poisson_process(jax.random.key(0), decay, max_points=2000)
    >>> round(int(points.count), -3), round(float(points.value[: points.count].mean()))
    (1000, 1)
    """
    key, problem, _ = prepare("poisson_process", key, target, ())
    max_points = as_count(max_points, "max_points")
    if max_steps is None:
        max_steps = min(MAX_STEPS + _STEPS_PER_POINT * max_points, np.iinfo(np.int32).max)
    tune = tuning.current()
    widest = tune.fit(2 * problem.elements, tune.max_lanes)
    width = min(widest, max(16, 1 << (max_points // 16).bit_length()))
    solver = _Realisation(max_points, as_count(max_steps, "max_steps"), width)
    points, overflow, error = _realise(solver, key, jax.lax.stop_gradient(problem))
    if throw and is_concrete(overflow) and overflow:
        raise SamplingError(
            f"OUT_OF_STEPS: the process has more than max_points={max_points} points. Call again "
            "with the same key and a larger max_points (a new key would bias the count down).",
            Status.OUT_OF_STEPS,
            read_out(points, problem),
        )
    return deliver(Outcome(points, error), key, problem, throw)  # type: ignore[arg-type, return-value]

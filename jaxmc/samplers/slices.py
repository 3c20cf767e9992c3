"""Runs an eager search in short slices, so that Python can notice Ctrl-C. Slices change no draw."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.batching import stages
from jaxmc.batching.pacing import News, in_slices
from jaxmc.batching.rows import Rows, configured_jit
from jaxmc.draws import Draws, PyTree, Status
from jaxmc.search import magnitudes
from jaxmc.search.best_first import BestFirst, Search
from jaxmc.search.staged import Staged, step_work
from jaxmc.tracing.problem import Problem

# A step costs at least this many operations, and each coordinate multiplies the steps by this.
_BOOKKEEPING, _STEPS_PER_COORDINATE = 500, 10.0
# `step_work` counts an operation on an interval as one. It takes about this many on floats.
_PER_INTERVAL = 10


def row_inputs(key: Array, problem: PyTree, count: int) -> tuple[PyTree, noise.Words]:
    """What all searches of a call share, and the seed of each."""
    if isinstance(problem, Problem):  # The samplers with one bound pair it with a schedule.
        problem = magnitudes.for_search(problem)
    return problem, noise.words_of_shape(noise.seed_words(key), (count,))


@configured_jit
def _begin(task: tuple[Staged, int], key: Array, problem: PyTree) -> tuple:
    solver, count = task
    shared, seeds = row_inputs(key, problem, count)
    results, lanes = stages.begin(Rows.of(shared, seeds), solver.stages(shared))
    unstarted = results._replace(
        gumbel=jnp.full_like(results.gumbel, -jnp.inf),
        status=jnp.full_like(results.status, Status.OUT_OF_STEPS.value),
    )
    base = shared.base if isinstance(shared, Problem) else None
    return (unstarted, lanes), base, seeds


@functools.partial(configured_jit, donates=True)
def _slice(solver: Staged, state: tuple, inputs: tuple, refills: Array, gives_up: bool) -> tuple:
    rows, (results, lanes) = Rows.of(*inputs), state
    results, lanes, busy = stages.advance(rows, solver.stages(inputs[0]), results, lanes, refills)
    stopped = results.status == Status.OUT_OF_STEPS.value
    exhausted = (stopped & (results.steps >= solver.max_steps)).any()
    steps = results.steps.max(1)
    for own in lanes:  # A search may run for long before it has a result.
        steps = steps.at[own.row].max(own.states.steps, mode="drop")
    goes_on = busy & ~(gives_up & exhausted)
    return (results, lanes), (goes_on, steps.sum(dtype=np.float32), exhausted)


@configured_jit
def _finish(task: tuple[Staged, tuple], draws: Draws) -> Draws:
    solver, shape = task
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), solver.finish(draws))


@configured_jit
def _open_tail(stage: BestFirst, problem: Problem, searches: Search) -> Array:
    longest = jax.tree.map(lambda leaf: leaf[jnp.argmax(searches.steps)], searches)
    return stage.open_tail((problem, (jnp.uint32(0), jnp.uint32(0))), longest)


def solve(
    solver: Staged, key: Array, problem: PyTree, shape: tuple, gives_up: bool
) -> tuple[Draws, Array | None]:
    """One search per draw, and the open tail if one spent its budget.

    If it `gives_up`, all searches stop then.
    """
    count, problem = math.prod(shape), jax.device_put(problem)
    begin = functools.partial(_begin, (solver, count), key, problem, quick=True)
    (state, base, seeds), each, expected = begin(), 0.0, math.inf
    if base is not None:
        each = step_work(problem) + _BOOKKEEPING
        expected = each * count * (solver.k or 1) * _STEPS_PER_COORDINATE ** min(base.size, 10)
        problem = problem._replace(base=base)

    def run(state: tuple, refills: np.int32, quick: bool) -> tuple:
        state, news = _slice(solver, state, (problem, seeds), refills, gives_up, quick=quick)
        goes_on, steps, any_exhausted = news
        return state, News(goes_on, _PER_INTERVAL * each * float(steps), (any_exhausted,))

    exhausted: list[bool] = []
    results, lanes = in_slices(run, state, lambda: begin()[0], exhausted.append, expected)
    last, tail = solver.stages(problem)[-1], None
    if exhausted[-1] and isinstance(last, BestFirst):
        tail = _open_tail(last, problem, lanes[-1].states, quick=True)
    return _finish((solver, shape), results, quick=True), tail

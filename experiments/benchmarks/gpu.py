"""The headline tasks on a GPU, each beside a peer on the same card.

XLA compiles for a GPU slowly, and on one core. So all programs are compiled side by side, and then
each is timed alone.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size

import jaxmc
from experiments import demo, posteriors
from experiments.benchmarks import many_regressions, many_targets, networks, nuts, rows, tokens
from experiments.benchmarks.categorical import LARGE
from experiments.benchmarks.models import catalogue
from experiments.benchmarks.regression import target_of
from experiments.benchmarks.timing import show

WARM_CHAINS, WARM_STEPS = 4096, 128
#: A program is run again and again until it has taken this long.
_SECONDS = 0.3


class Side(NamedTuple):
    run: Callable  # of a key and the data
    data: tuple = ()
    #: For chains `[chains, steps, d]`: their time is scaled to this many effective draws.
    effective: int | None = None


class Task(NamedTuple):
    name: str
    ours: Side
    peer: str = ""
    theirs: Side | None = None


def _each(draw: Callable, *data: Array, shared: tuple = ()) -> Side:
    """`draw(*shared, key, *row)` for each row of the data."""

    def run(key: Array, shared: tuple, *data: Array) -> Any:
        keys = jax.random.split(key, len(data[0]))
        return jax.vmap(functools.partial(draw, *shared))(keys, *data)

    return Side(run, (shared, *data))


def _draws(target: jaxmc.Target, count: int) -> Side:
    return Side(functools.partial(jaxmc.sample, shape=(count,)), (target,))


def _cold_chains(target: jaxmc.Target, count: int, dense: bool) -> Side:
    def run(key: Array, target: jaxmc.Target) -> Array:
        chain = functools.partial(
            nuts.chain, target=target, steps=count // nuts.CHAINS, dense=dense
        )
        return jax.vmap(chain)(jax.random.split(key, nuts.CHAINS))

    return Side(run, (target,), count)


def _warm_chains(target: jaxmc.Target, count: int) -> Side:
    def run(key: Array, target: jaxmc.Target, adapted: tuple) -> Array:
        keys = jax.random.split(key, WARM_CHAINS)
        return jax.vmap(lambda key: nuts.after_warm_up(key, target, adapted, WARM_STEPS))(keys)

    return Side(run, (target, jax.jit(nuts.warm_up)(jax.random.key(0), target)), count)


def _regressions() -> Iterator[Task]:
    cold, warm = f"NUTS, {nuts.CHAINS} chains", f"NUTS, {WARM_CHAINS:,} chains, already warm"
    name, small, wide = "{:,} draws, logistic regression, {}", target_of(31), target_of(100)
    for target, dim in (small, 31), (wide, 100):
        chains = _cold_chains(target, 10**4, dense=dim < 60)
        yield Task(name.format(10**4, f"d = {dim}"), _draws(target, 10**4), cold, chains)
    yield Task(name.format(10**6, "d = 31"), _draws(small, 10**6), warm, _warm_chains(small, 10**6))
    tall = posteriors.logistic_posterior(*rows.simulated(10**6))
    yield Task(name.format(10**6, "a million rows"), _draws(tall, 10**6))
    for count, length, dim in (20_000, 50, 3), (2000, 100, 8):
        _, *data = many_regressions.inputs(count, length, dim)
        yield Task(
            f"A draw from each of {count:,} regressions, {length} rows, d = {dim}",
            _each(many_regressions.draw, *data),
            f"NUTS, {many_regressions.WARM_UP} warm-up steps each",
            _each(many_regressions.warm_up, *data),
        )


def _clutter() -> Iterator[Task]:
    jitter = 0.1 * np.random.default_rng(0).standard_normal((10**6, 6, 2), np.float32)
    points = np.asarray(jaxmc.problems.clutter_points(2), np.float32) + jitter
    yield Task("`astar` on each of 1,000,000 clutter posteriors", _each(many_targets.draw, points))
    yield Task(
        "10,000,000 draws from one clutter posterior",
        _draws(jaxmc.problems.clutter(2, bounds="auto"), 10**7),
        "`jax.random.uniform`",
        Side(functools.partial(jax.random.uniform, shape=(10**7,))),
    )


def _network(dim: int) -> Task:
    model = networks.Energy((64, 64), networks.linen.relu)
    weights = networks.trained(model, dim, 1500)
    states = jax.random.uniform(jax.random.key(2), (networks.STATES, 4), minval=-1)

    def by(method: Callable) -> Side:
        def draw(weights: dict, key: Array, state: Array) -> Any:
            return method(key, networks.policy(model, weights, state, dim))

        return _each(draw, states, shared=(weights,))

    name = f"An action for each of {networks.STATES} states of a 64 × 64 network, d = {dim}"
    return Task(name, by(jaxmc.sample), "SIR", by(functools.partial(networks.resample, dim=dim)))


def _tokens() -> Iterator[Task]:
    logits = tokens.DEVIATION * np.random.default_rng(0).standard_normal(LARGE, np.float32)
    for task, draw, peer in [("no filter", jaxmc.categorical, "draw"), *tokens.TASKS[:5]]:
        theirs = Side(tokens.PEERS[peer], (logits,))
        yield Task(f"64 tokens, {task}", Side(draw, (logits,)), peer, theirs)


def tasks() -> Iterator[Task]:
    yield from _regressions()
    yield from _clutter()
    yield from map(_network, (1, 2))
    yield from _tokens()


class Program(NamedTuple):
    side: Side
    compiled: Callable
    compile_seconds: float  # tracing included


def _compile(side: Side, lowered: Any, tracing_seconds: float) -> Program:
    start, compiled = time.perf_counter(), lowered.compile()
    return Program(side, compiled, tracing_seconds + time.perf_counter() - start)


def compile_all(wanted: Iterator[Task]) -> list[tuple[Task, list[Program]]]:
    """Tracing holds Python's lock, but compiling does not."""

    def start(side: Side) -> concurrent.futures.Future:
        side, before = side._replace(data=jax.device_put(side.data)), time.perf_counter()
        lowered = jax.jit(side.run).lower(jax.random.key(0), *side.data)
        return pool.submit(_compile, side, lowered, time.perf_counter() - before)

    with concurrent.futures.ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2)) as pool:
        started = [(task, [start(s) for s in (task.ours, task.theirs) if s]) for task in wanted]
    return [(task, [future.result() for future in futures]) for task, futures in started]


def _milliseconds(program: Program) -> float:
    """The median over keys. A first run loads the kernels, and counts only if it is long."""
    times: list[float] = []
    while not times or (sum(times[1:]) < _SECONDS and times[0] < 10 * _SECONDS):
        key, start = jax.block_until_ready(jax.random.key(len(times))), time.perf_counter()
        result = jax.block_until_ready(program.compiled(key, *program.side.data))
        times.append(time.perf_counter() - start)
        if isinstance(result, jaxmc.Draws) and np.any(result.status):
            raise RuntimeError("The benchmark made draws that are not certified.")
    scale = 1.0
    if program.side.effective:
        scale = program.side.effective / effective_sample_size(np.asarray(result)).min()
    return 1e3 * float(scale * np.median(times[1:] or times))


def row_of(task: Task, programs: list[Program]) -> dict:
    ours, *theirs = map(_milliseconds, programs)
    row = {"task": task.name, "jaxmc_ms": ours, "compile_seconds": programs[0].compile_seconds}
    for peer_ms in theirs:
        row |= {"peer": task.peer, "peer_ms": peer_ms, "speedup": peer_ms / ours}
    return row


def _first_call(name: str, method: Callable) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    model, data = catalogue().get(name) or (demo.logistic_regression, rows.simulated(10**6))
    return method(jax.random.key(0), model, data, 4000).seconds


def first_answers() -> list[dict]:
    found = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in "Eight schools", "Logistic regression, 1,000,000 rows":
            ours, theirs = (
                pool.apply(_first_call, (name, m)) for m in (demo.exactly, demo.by_nuts)
            )
            found.append({"model": name, "jaxmc_seconds": ours, "nuts_seconds": theirs})
    return found


def measure() -> list[dict]:
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        first, compiled = pool.submit(first_answers), compile_all(tasks())
    return [*(row_of(*pair) for pair in compiled), *first.result()]


if __name__ == "__main__":
    show(measure())

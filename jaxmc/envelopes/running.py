"""Runs a method and the thinning loop: whole under a trace, and in short slices when eager."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.batching.pacing import LITTLE_WORK, News, in_slices
from jaxmc.batching.rows import Rows, configured_jit, runs_eagerly, solve_one
from jaxmc.draws import Draws, PyTree, Status
from jaxmc.envelopes import audit, thinning
from jaxmc.envelopes.progress import Progress
from jaxmc.envelopes.protocol import Envelope, Method, Report
from jaxmc.envelopes.thinning import Stream
from jaxmc.tracing.problem import Problem
from jaxmc.xla import blas, programs

# Rows that advance side by side get this many proposals for each draw, and a few blocks more.
_SHARED_PROPOSALS, _SHARED_BLOCKS = 4, 8
# Among so few rows, finishing the slow ones alone is cheaper than those further blocks.
_FEW_ROWS = 256
_MANY = 1 << 30
_PILOT_DRAWS = 12
# The operations that it takes to write one coordinate of a draw.
_CLOSING_WORK = 100


class Outcome(NamedTuple):
    draws: Draws
    rounding: Array  # the error of the log density at the draws, in nats
    report: Report | None = None  # of the envelope, if there was one
    log_mass: Array | None = None
    open_tail: Array | None = None  # if an eager search spent its budget: see `BestFirst.open_tail`


def _repeat(unfinished: Callable, step: Callable, state: PyTree, rounds: Any = None) -> PyTree:
    """`step` until finished, or for at most `rounds`."""
    if rounds is None:
        return lax.while_loop(unfinished, step, state)
    return lax.while_loop(
        lambda pair: (pair[0] < rounds) & unfinished(pair[1]),
        lambda pair: (pair[0] + 1, step(pair[1])),
        (jnp.int32(0), state),
    )[1]


def _refine(method: Method, problem: Problem, state: PyTree, rounds: Any = None) -> PyTree:
    refine = functools.partial(method.refine, problem)
    return _repeat(lambda state: method.progress(problem, state).unfinished, refine, state, rounds)


def build_row(method: Method, problem: Problem) -> Envelope:
    """The envelope of one row, inside a solver."""
    state = method.start(problem)
    return method.finish(problem, None if state is None else _refine(method, problem, state))


@dataclasses.dataclass(frozen=True)
class _Build:
    method: Method

    def __call__(self, rows: Rows) -> Envelope:
        together = self.method.pace(rows.first()).together
        return rows.map(lambda own: audit.for_keeps(own, build_row(self.method, own)), together)


@dataclasses.dataclass(frozen=True)
class _Thin:
    """Solves rows of `(problem, envelope, seed)`. Without an envelope, `method` builds one."""

    method: Method | None
    shape: tuple[int, ...]
    max_steps: int

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def unfinished(self, stream: Stream) -> Array:
        return thinning.unfinished(stream, self.count, self.max_steps)

    def thin(self, inputs: tuple, stream: Stream, rounds: Any = None) -> Stream:
        def step(stream: Stream) -> Stream:
            problem, envelope, seed = inputs
            return thinning.advance(problem, envelope, seed, stream, self.count, self.max_steps)

        return _repeat(self.unfinished, step, stream, rounds)

    def finish(self, inputs: tuple, stream: Stream) -> Outcome:
        problem, envelope, _ = inputs
        draws, error, report = thinning.finish(
            problem, envelope, stream, self.count, self.max_steps
        )
        draws = jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), draws)
        return Outcome(draws, error, report, envelope.log_mass)

    def __call__(self, rows: Rows) -> Outcome:
        problem, given, _ = rows.first()
        # Rows that share their problem share its envelope.
        shared, together = None, 1
        if self.method is not None and 0 not in rows.axes[: len(jax.tree.leaves(problem))]:
            shared = build_row(self.method, problem)
        if ready := given or shared:
            widest, own = (ready.pass_size(problem, n)[0] for n in (_MANY, self.count))
            together = widest // own
        elif self.method is not None:
            together = self.method.pace(problem).together

        def complete(inputs: tuple, built: Envelope | None) -> tuple:
            return inputs[0], inputs[1] or shared or built, inputs[2]

        def begin(inputs: tuple, limited: bool) -> tuple[Envelope | None, Stream]:
            built = None
            if self.method is not None and shared is None:
                built = build_row(self.method, inputs[0])
            own = complete(inputs, built)
            blocks = _SHARED_PROPOSALS * self.count // own[1].pass_size(own[0], self.count)[0]
            extra = _SHARED_BLOCKS if together > _FEW_ROWS else 1
            stream = thinning.start(own[0], own[1], self.count)
            return built, self.thin(own, stream, blocks + extra if limited else None)

        def finish(inputs: tuple, built: Envelope | None, stream: Stream) -> Outcome:
            return self.finish(complete(inputs, built), stream)

        if min(together, rows.count) == 1 or tuning.current().waits_for_host:
            return rows.map(lambda inputs: finish(inputs, *begin(inputs, False)), together)

        def side_by_side(numbers: Array) -> Outcome:
            """A row that needs many more proposals than the others finishes on its own."""
            leaves = rows.take(numbers)
            built, streams = rows.vmap(functools.partial(begin, limited=True), leaves)

            def alone(streams: Stream) -> Stream:
                at = jnp.argmax(jax.vmap(self.unfinished)(streams))
                envelope, stream = jax.tree.map(lambda leaf: leaf[at], (built, streams))
                stream = self.thin(complete(rows.inputs(rows.take(numbers[at])), envelope), stream)
                return jax.tree.map(lambda old, new: old.at[at].set(new), streams, stream)

            streams = lax.while_loop(lambda s: jax.vmap(self.unfinished)(s).any(), alone, streams)
            return rows.vmap(finish, leaves, built, streams)

        return rows.in_passes(side_by_side, together)


@configured_jit
def _solve_traced(solver: _Thin, key: Array, problem: Problem, given: Envelope | None) -> Outcome:
    return solve_one(solver, (problem, given, noise.seed_words(key)))


_build_traced = configured_jit(solve_one)
_start = configured_jit(lambda method, problem: method.start(problem))
_finish = configured_jit(lambda method, problem, state: method.finish(problem, state))
_audit = configured_jit(lambda _, problem, envelope: audit.for_keeps(problem, envelope))
_open_stream = configured_jit(lambda count, *inputs: thinning.start(inputs[0], inputs[1], count))
_close_stream = {
    donates: configured_jit(lambda solver, stream, inputs: solver.finish(inputs, stream), donates)
    for donates in (False, True)
}


@functools.partial(configured_jit, donates=True)
def _refine_slice(method: Method, state: PyTree, problem: Problem, rounds: Array) -> tuple:
    state = _refine(method, problem, state, rounds)
    unfinished, spent, *facts = method.progress(problem, state)
    return state, News(unfinished, spent, tuple(facts))


@functools.partial(configured_jit, donates=True)
def _thin_slice(solver: _Thin, stream: Stream, inputs: tuple, rounds: Array) -> tuple:
    problem, envelope, key = inputs
    stream = solver.thin((problem, envelope, noise.seed_words(key)), stream, rounds)
    return stream, (solver.unfinished(stream), stream.done, thinning.as_float(stream.proposed))


def _build_eagerly(
    method: Method, problem: Problem, bar: Progress, then: Callable[[Envelope], object]
) -> Envelope:
    """Its programs, and those that `then` will call on the envelope, compile side by side."""
    expected = method.pace(problem).setup
    brief = expected < LITTLE_WORK

    def start() -> PyTree:
        with blas.one_thread():
            return jax.block_until_ready(_start(method, problem, quick=brief))

    def refine(state: PyTree, rounds: np.int32, quick: bool) -> tuple:
        return _refine_slice(method, state, problem, rounds, quick=quick)

    def rehearse() -> None:
        if any(leaf.committed for leaf in jax.tree.leaves(problem)):
            return  # Shapes do not tell on which device the results will be.
        state = _start(method, problem, quick=brief)
        if state is not None:
            refine(state, np.int32(0), brief)
        then(_finish(method, problem, state, quick=brief))

    with programs.rehearsed(rehearse):
        state = start()
        if state is not None:
            state = in_slices(refine, state, start, bar.refined, expected)
        with blas.one_thread():
            return jax.block_until_ready(_finish(method, problem, state, quick=brief))


def _is_brief(solver: _Thin, problem: Problem) -> bool:
    """Opening and closing the stream only write the draws once, and audit the envelope."""
    writing = solver.count * problem.base.size * _CLOSING_WORK
    return max(writing, audit.work(problem, solver.count)) < LITTLE_WORK


def _stream(
    solver: _Thin, inputs: tuple, each: float, show: Callable, patience: int | None = None
) -> Stream:
    """A draw is expected to take `each` operations.

    With `patience` it is a pilot, which ends after a few draws, or that many proposals for each.
    It starts with all other draws done, so that it needs no program of its own.
    """
    problem, envelope, _ = inputs
    evaluation = problem.density.operations if envelope.report.rounding is None else 0

    def start() -> Stream:
        stream = _open_stream(solver.count, problem, envelope, quick=_is_brief(solver, problem))
        done = np.int32(solver.count - _PILOT_DRAWS)
        return stream._replace(done=jax.device_put(done)) if patience else stream

    def thin(stream: Stream, rounds: np.int32, quick: bool) -> tuple:
        stream, news = _thin_slice(solver, stream, inputs, rounds, quick=quick)
        unfinished, done, proposed = jax.device_get(news)
        spent = float(proposed) * (each + evaluation)
        unfinished = unfinished and (not patience or proposed < _PILOT_DRAWS * patience)
        return stream, News(unfinished, spent, (solver.count, done, proposed))

    stream = start()
    if np.asarray(stream.status):
        return stream
    # Where a proposal is cheap, the acceptance rate sets the work.
    tries = 1.0 if evaluation else math.exp(min(50.0, -float(envelope.report.log_acceptance)))
    return in_slices(thin, stream, start, show, solver.count * each * tries)


def _close(solver: _Thin, stream: Stream, inputs: tuple) -> Outcome:
    # The draws take over the stream's memory if it is of their shape.
    reuses = stream.gumbel.shape == solver.shape and stream.excess is None
    return _close_stream[reuses](solver, stream, inputs, quick=_is_brief(solver, inputs[0]))


def _thin_eagerly(solver: _Thin, inputs: tuple, each: float, bar: Progress) -> Outcome:
    return _close(solver, _stream(solver, inputs, each, bar.drawn), inputs)


def build(method: Method, problem: Problem, progress: bool = False) -> Envelope:
    """An audited envelope."""
    problem = lax.stop_gradient(problem)
    if not runs_eagerly(problem):
        return _build_traced(_Build(method), problem)
    problem = jax.device_put(problem)
    brief = audit.size(problem, math.inf) * method.pace(problem).each < LITTLE_WORK
    brief &= audit.work(problem, math.inf) < LITTLE_WORK
    audited = functools.partial(_audit, None, problem, quick=brief)
    with Progress(progress) as bar, blas.one_thread():
        return jax.block_until_ready(audited(_build_eagerly(method, problem, bar, audited)))


class Candidate(NamedTuple):
    """An envelope that a method has built for one eager call."""

    solver: _Thin
    problem: Problem
    envelope: Envelope
    each: float  # the operations that a draw is expected to take

    @staticmethod
    def of(
        method: Method, key: Array, problem: Problem, shape: tuple, max_steps: int, bar: Progress
    ) -> "Candidate":
        problem, solver = jax.device_put(lax.stop_gradient(problem)), _Thin(None, shape, max_steps)
        each = method.pace(problem).each

        def draws(envelope: Envelope) -> None:
            """The calls of `_thin_eagerly`, if a draw takes no more than expected."""
            if not key.committed:
                inputs, brief = (problem, envelope, key), _is_brief(solver, problem)
                stream = _open_stream(solver.count, problem, envelope, quick=brief)
                quick = solver.count * each < LITTLE_WORK
                _thin_slice(solver, stream, inputs, np.int32(0), quick=quick)
                _close(solver, stream, inputs)

        return Candidate(solver, problem, _build_eagerly(method, problem, bar, draws), each)

    def pilot(self, key: Array, patience: int) -> float:
        """About how many proposals a draw takes. It stops once that is more than `patience`."""
        inputs = self.problem, self.envelope, key
        stream = _stream(self.solver, inputs, self.each, lambda *_: None, patience)
        done, words, status = jax.device_get((stream.done, stream.proposed, stream.status))
        if status > Status.OUT_OF_STEPS:  # That is no matter of speed.
            return 0.0
        found = int(done) - (self.solver.count - _PILOT_DRAWS)
        return float(thinning.as_float(words)) / found if found else math.inf

    def draw(self, key: Array, bar: Progress) -> Outcome:
        return _thin_eagerly(self.solver, (self.problem, self.envelope, key), self.each, bar)


def draw(
    method: Method,
    key: Array,
    problem: Problem,
    shape: tuple[int, ...],
    max_steps: int,
    progress: bool = False,
) -> Outcome:
    """Draws from the envelope that a method builds."""
    problem = lax.stop_gradient(problem)
    if not runs_eagerly((key, problem)):
        return _solve_traced(_Thin(method, shape, max_steps), key, problem, None)
    with Progress(progress) as bar:
        return Candidate.of(method, key, problem, shape, max_steps, bar).draw(key, bar)


def draw_from(
    envelope: Envelope, key: Array, problem: Problem, shape: tuple, max_steps: int, progress: bool
) -> Outcome:
    """An envelope that is kept will serve many calls, so its loop is always optimised."""
    solver, problem = _Thin(None, shape, max_steps), lax.stop_gradient(problem)
    if not runs_eagerly((key, problem, envelope)):
        return _solve_traced(solver, key, problem, envelope)
    with Progress(progress) as bar:
        return _thin_eagerly(solver, (jax.device_put(problem), envelope, key), math.inf, bar)

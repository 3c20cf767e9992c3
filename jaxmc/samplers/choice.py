"""The one choice of method, for `sample`, `envelope` and the estimators.

The order of the methods depends on the target's program and shapes alone. Under a trace the first
is used. An eager call goes on to the next if the values show that a method cannot serve.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.arguments import as_count
from jaxmc.batching.rows import runs_eagerly
from jaxmc.draws import Draws, Status, blank_failures
from jaxmc.envelopes import running
from jaxmc.envelopes.boxes.partition import MOST_OPERATIONS, Boxes, default_capacity
from jaxmc.envelopes.latent.envelope import Scales
from jaxmc.envelopes.progress import Progress
from jaxmc.envelopes.protocol import Cause, Envelope, Method, Report
from jaxmc.envelopes.running import Candidate, Outcome
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.samplers.astar import astar_solver
from jaxmc.samplers.entry import MAX_STEPS, search
from jaxmc.search.staged import MOST_WORK, budget
from jaxmc.structure import concavity, split
from jaxmc.tracing.problem import Problem

_MOST_REGIONS = 1 << 22
#: Boxes reach about this many coordinates, and are quick up to the second number.
REACH_OF_BOXES, _EASY_FOR_BOXES = 12, 6
# From this many draws on, the boxes' squeeze repays their set-up, in up to so many coordinates:
# against transport, and against a linear solve. Where boxes are quick, a traced call, which is
# likely to run often, takes them from a tenth of these draws on.
_MANY_DRAWS, _AGAINST_TRANSPORT, _AGAINST_SOLVE = 100_000, 10, 3
# A structure that takes more proposals than this for a draw gives way to boxes that may serve.
_PATIENCE = 250
# With a smaller budget of proposals there is no second method, and the default is never smaller.
_FEWEST_STEPS = 2000
# A run that fits its budget with this many mean waits to spare fails once in e to that power.
_SPARE_WAITS = 8
_LAST_TRY = 1000  # folded into the key, as no pilot's or earlier run's number is


def most_searches(problem: Problem) -> int:
    """Up to this many draws, a search for each is faster than building an envelope."""
    size = problem.base.size
    if size <= 3 and not problem.costly:
        return 128
    # Elsewhere only an envelope has the coordinates and the slopes that the target needs.
    small = size == 1 or (size <= 3 and problem.given_bound is not None)
    return 16 if small or problem.base.discrete else 0


def _beats_boxes(structure: split.Structure, size: int, draws: float, eager: bool) -> bool:
    """Where boxes may serve too, a structure goes first only if it is all but sure to."""
    if size > REACH_OF_BOXES:
        return True
    many = _MANY_DRAWS / (1 if eager or size > _EASY_FOR_BOXES else 10)
    solves = structure.outer or not structure.general
    if draws >= many and size <= (_AGAINST_SOLVE if solves else _AGAINST_TRANSPORT):
        return False
    if structure.bent:  # Without priors to hold them, amplitudes may run off where rows vanish.
        saves = len(structure.inner) > 1 or size > _AGAINST_SOLVE
        return saves and (eager or structure.is_held or size > _EASY_FOR_BOXES)
    if size > _EASY_FOR_BOXES:
        return concavity.is_concave(structure, priors=False)
    scales = zip(structure.scales, structure.log_scales, strict=True)
    usual = all(map(any, scales)) and (size > 2 or not structure.outer)
    usual |= eager and len(structure.inner) > 1
    return usual and concavity.is_concave(structure, priors=not eager)


def methods(
    problem: Problem,
    count: int | None,
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    eager: bool = True,
) -> list[Method]:
    """The envelopes for `count` draws, or for any number of them, best first.

    There is none for a target that is far beyond the boxes, and beyond a limit of the others.
    """
    if max_regions is not None and as_count(max_regions, "max_regions", least=2) > _MOST_REGIONS:
        raise ValueError(f"max_regions must be at most {_MOST_REGIONS}, not {max_regions}.")
    size, draws = problem.base.size, count or math.inf
    boxes = Boxes(default_capacity(problem, count or 0, eager), draws, max_steps, MOST_OPERATIONS)
    if max_regions is not None:
        boxes = Boxes(int(max_regions), draws, max_steps)
    if size == 1:
        return [boxes]
    finding = split.find(problem)
    structure = finding.structure
    if structure is None:
        refused = finding.beyond_limit and size > 2 * REACH_OF_BOXES
        return [] if refused and count and max_regions is None else [boxes]
    structured: Method = Transport(structure, draws, max_steps, floor=count is None)
    if structure.outer:
        structured = Scales(structure, draws, max_steps, count is None, max_regions)
    if size > 2 * REACH_OF_BOXES:
        return [structured]
    asked_for_boxes = max_regions is not None and size <= REACH_OF_BOXES and not structure.bent
    if _beats_boxes(structure, size, draws, eager) and not asked_for_boxes:
        if structure.bent and max_regions is None:  # A curve that fails has spent half a minute.
            boxes = dataclasses.replace(boxes, operations=MOST_OPERATIONS / 2)
        return [structured, boxes]
    return [boxes] if asked_for_boxes else [boxes, structured]


def _gives_way(status: Array) -> bool:
    """Whether a failure may be the method's own. Any other is a fact about the target."""
    return int(status) in (Status.OUT_OF_STEPS, Status.BOUND_VIOLATED)


def build(problem: Problem, max_regions: int | None, progress: bool) -> Envelope:
    """The envelope for any number of draws."""
    eager = runs_eagerly(jax.lax.stop_gradient(problem))
    first, *others = methods(problem, None, MAX_STEPS, max_regions, eager)
    built = running.build(first, problem, progress)
    if eager and others and _gives_way(built.report.status):
        rival = running.build(others[0], problem, progress)
        # Even an envelope that is too loose for draws has a bracket, and a wrong one has none.
        wrong = built.report.status == Status.BOUND_VIOLATED.value
        return rival if wrong or rival.report.status == 0 else built
    return built


def _refusal(problem: Problem, shape: tuple[int, ...]) -> Outcome:
    zero = jnp.zeros((), problem.base.float_dtype)
    value = jax.tree.map(lambda x: jnp.zeros(shape + x.shape, x.dtype), problem.base.example())
    status = jnp.full(shape, Status.OUT_OF_STEPS.value, np.int32)
    draws = Draws(value, jnp.zeros(shape, zero.dtype), status, jnp.zeros(shape, np.int32))
    codes = Status.OUT_OF_STEPS, 0, Cause.BEYOND_LIMIT, -1
    failed, regions, cause, coordinate = (jnp.int32(int(code)) for code in codes)
    report = Report(
        failed, zero - jnp.inf, regions, (zero - jnp.inf, zero + jnp.inf), cause, coordinate
    )
    return Outcome(blank_failures(draws), zero, report, zero)


def draw(
    key: Array,
    problem: Problem,
    shape: tuple[int, ...],
    max_steps: int,
    max_regions: int | None,
    progress: bool = False,
) -> Outcome:
    """Certified draws by the fastest method. They are constants to autodiff."""
    count, max_steps = math.prod(shape), as_count(max_steps, "max_steps")
    if count == 0 or (count <= most_searches(problem) and max_regions is None):
        most = budget(None if max_steps == MAX_STEPS else max_steps, problem, count)
        return search(astar_solver(None, most, None), key, problem, shape)
    eager = runs_eagerly((key, jax.lax.stop_gradient(problem)))
    found = methods(problem, count, max_steps, max_regions, eager)
    if not found:
        return _refusal(problem, shape)

    def steps(method: Method) -> int:
        affordable = max(_FEWEST_STEPS, MOST_WORK / method.work(problem)[1])
        return int(min(max_steps, affordable)) if max_steps == MAX_STEPS else max_steps

    if not eager or len(found) == 1 or max_steps < _FEWEST_STEPS:
        return running.draw(found[0], key, problem, shape, steps(found[0]), progress)

    def candidates(bar: Progress) -> Iterator[Candidate]:
        yield Candidate.of(found[0], problem, shape, steps(found[0]), bar)
        # Boxes need a bound on the whole density, and structure does not.
        with contextlib.suppress(bounds.NoRuleError):
            yield Candidate.of(found[1], problem, shape, steps(found[1]), bar)

    with Progress(progress) as bar:
        impatient = not isinstance(found[0], Boxes) and problem.base.size <= REACH_OF_BOXES
        return _by_pilots(key, candidates(bar), impatient, bar)


def _by_pilots(
    key: Array, candidates: Iterator[Candidate], impatient: bool, bar: Progress
) -> Outcome:
    """Draws from the first envelope that is all but sure to finish, or else from the faster one.

    log Z is made of a run's counts of proposals. To keep a run or drop it by those counts would
    bias it, so pilots with keys of their own decide. Only a wrong envelope is dropped afterwards.
    """
    slow: list[tuple[float, Candidate]] = []
    outcome = None
    for number, candidate in enumerate(candidates):
        status, solver = int(candidate.envelope.report.status), candidate.solver
        # The longest of n waits is about log n times their mean.
        patience = int(solver.max_steps / (math.log(solver.count) + _SPARE_WAITS))
        patience = min(patience, _PATIENCE) if impatient and not number else patience
        if status in (Status.EXACT, Status.OUT_OF_STEPS):
            proposals = candidate.pilot(jax.random.fold_in(key, 2 * number + 1), patience)
            if proposals > patience:
                slow.append((proposals, candidate))
                continue
        elif any(proposals < math.inf for proposals, _ in slow):
            continue  # An envelope that works outweighs the failure of another.
        outcome = candidate.draw(jax.random.fold_in(key, 2 * number) if number else key, bar)
        if np.asarray(outcome.draws.status).max() != Status.BOUND_VIOLATED:
            return outcome
    proposals, best = min(slow, key=lambda pair: pair[0], default=(math.inf, None))
    if best is None or (outcome is not None and proposals == math.inf):
        assert outcome is not None
        return outcome
    return best.draw(jax.random.fold_in(key, _LAST_TRY), bar)

"""What the solvers of A*, OS*, REJ and PER share: stages, and a default budget."""

import abc
import dataclasses
import math
from typing import Any

import jax

from jaxmc import tuning
from jaxmc.arguments import as_count
from jaxmc.batching.rows import Rows
from jaxmc.batching.stages import Stage, solve_in_stages
from jaxmc.draws import Draws
from jaxmc.search.regions import uses_slopes
from jaxmc.tracing.problem import Problem
from jaxmc.xla.kernels import in_few_kernels

MAX_STEPS = 100_000
#: Regions in a round of a search that has outgrown its first fringe.
WIDE = 32
_FEWEST_STEPS = 2000
# The default budget is this many operations: about half a minute on one CPU core.
MOST_WORK = 3e10
# What a step costs in evaluations of the density: with intervals, and with slopes.
_FLAT_STEP, _SLOPED_STEP = 4, 10


def step_work(problem: Problem) -> float:
    """About how many operations a step takes: one point, and the bounds of two regions."""
    if problem.given_bound is not None:
        return problem.density.operations + 2 * problem.given_bound.operations
    sloped = uses_slopes(problem)
    return problem.density.operations * (_SLOPED_STEP + problem.base.size if sloped else _FLAT_STEP)


def budget(max_steps: int | None, problem: Problem, searches: int = 1) -> int:
    """`max_steps`, or by default as many steps as let this many hopeless searches end soon."""
    if max_steps is not None:
        return as_count(max_steps, "max_steps")
    side_by_side = tuning.CPU.lanes(problem.elements, WIDE, MAX_STEPS)
    affordable = MOST_WORK / (step_work(problem) * max(searches, side_by_side))
    if affordable >= MAX_STEPS:
        return MAX_STEPS
    return max(_FEWEST_STEPS, 1000 * math.floor(affordable / 1000))


@dataclasses.dataclass(frozen=True)
class Staged(abc.ABC):
    """Solves rows of `(problem, seed)` for their first `k` arrivals."""

    k: int | None  # None for one draw, with no axis of arrivals
    max_steps: int

    @abc.abstractmethod
    def stages(self, problem: Any) -> list[Stage]:
        """They depend on the target alone, so `steps` and `status` do not depend on the batch."""

    def finish(self, draws: Draws) -> Draws:
        """From `[rows, arrivals]` draws."""
        return draws if self.k else jax.tree.map(lambda leaf: leaf[:, 0], draws)

    def __call__(self, rows: Rows) -> Draws:
        return self.finish(in_few_kernels(solve_in_stages, rows, self.stages(rows.first()[0])))

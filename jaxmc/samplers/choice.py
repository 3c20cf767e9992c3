"""The one choice of method, for `sample`, `envelope` and the estimators.

It depends on the target's program and shapes alone, so it is the same under `jit` and `vmap`.
"""

import math

from jax import Array

from jaxmc.arguments import as_count
from jaxmc.envelopes import running
from jaxmc.envelopes.boxes.partition import Boxes, default_capacity
from jaxmc.envelopes.protocol import Method
from jaxmc.envelopes.running import Outcome
from jaxmc.samplers.astar import astar_solver
from jaxmc.samplers.entry import certify, solve_each
from jaxmc.tracing.problem import Problem

_MOST_REGIONS = 1 << 22


def most_searches(problem: Problem) -> int:
    """Up to this many draws, a search for each is faster than building an envelope."""
    size = problem.base.size
    if size <= 3 and not problem.costly:
        return 128
    # Elsewhere only an envelope has the coordinates and the slopes that the target needs.
    small = size == 1 or (size <= 3 and problem.given_bound is not None)
    return 16 if small or problem.base.discrete else 0


def choose(problem: Problem, count: int | None, max_steps: int, max_regions: int | None) -> Method:
    """The envelope for `count` draws, or for any number of them."""
    if max_regions is None:
        max_regions = default_capacity(problem, count or 0)
    elif as_count(max_regions, "max_regions", least=2) > _MOST_REGIONS:
        raise ValueError(f"max_regions must be at most {_MOST_REGIONS}, not {max_regions}.")
    return Boxes(int(max_regions), count or math.inf, max_steps)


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
        draws = solve_each(astar_solver(None, max_steps, None), key, problem, shape)
        return Outcome(*certify(draws, problem))
    method = choose(problem, count, max_steps, max_regions)
    return running.draw(method, key, problem, shape, max_steps, progress)

"""The front door, which picks the method."""

import math

from jax import Array

from jaxmc.arguments import as_count
from jaxmc.draws import Draws
from jaxmc.samplers.astar import astar_solver
from jaxmc.samplers.entry import MAX_STEPS, Shape, finish, prepare, solve_each
from jaxmc.samplers.envelope import Thin, as_regions, thin
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem


def most_searches(problem: Problem) -> int:
    """Up to this many draws, a search for each is faster than building an envelope."""
    size = problem.base.size
    if size <= 3 and not problem.costly:
        return 128
    # Elsewhere only an envelope has the coordinates and the slopes that the target needs.
    small = size == 1 or (size <= 3 and problem.given_bound is not None)
    return 16 if small or problem.base.discrete else 0


def sample(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    throw: bool = True,
) -> Draws:
    """Exact, independent draws, by the fastest method for this target and number of draws.

    A few draws from a small target come from `astar`. Otherwise an envelope is refined for as long
    as that saves time, and then thinned. The choice depends on shapes alone.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most proposals for one draw.
        max_regions: the most regions of the envelope. Giving it selects that method.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> target = jaxmc.Target(lambda x: 2 * jnp.log(x) - x, jaxmc.Box(0.0, jnp.inf))
    >>> draws = jaxmc.sample(jax.random.key(0), target, (100_000,))
    >>> round(float(draws.value.mean()), 1)
    3.0
    """
    key, problem, shape = prepare("sample", key, target, shape)
    count, max_steps = math.prod(shape), as_count(max_steps, "max_steps")
    if count == 0 or (count <= most_searches(problem) and max_regions is None):
        draws = solve_each(astar_solver(None, max_steps, None), key, problem, shape)
        return finish(draws, problem, throw)
    solver = Thin(shape, max_steps, as_regions(max_regions, problem, count))
    return thin(solver, key, problem, None, throw)

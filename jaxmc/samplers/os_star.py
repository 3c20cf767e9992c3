"""OS*: rejection sampling that refines its bound wherever a proposal is rejected."""

import dataclasses

from jax import Array

from jaxmc.batching.stages import Stage
from jaxmc.draws import Draws
from jaxmc.samplers.entry import Shape, deliver, prepare, search
from jaxmc.search.best_first import BestFirst
from jaxmc.search.os_star import above_root, visit
from jaxmc.search.staged import Staged, budget
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem

_FIRST_FRINGE = 1024


@dataclasses.dataclass(frozen=True)
class OSStar(Staged):
    def stages(self, problem: Problem) -> list[Stage]:
        # Each visit adds a region at the most, and one visit comes before the first proposal.
        k, whole = self.k or 1, self.max_steps + 2
        capacities = [_FIRST_FRINGE, whole] if 4 * k < _FIRST_FRINGE < whole else [whole]
        return [BestFirst(above_root, visit, k, self.max_steps, 1, size) for size in capacities]


def os_star(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int | None = None,
    throw: bool = True,
) -> Draws:
    """Exact draws by OS* (Dymetman et al. 2012), with a fresh partition for each.

    It uses the same bounds, splits and regions as `astar`, which needs fewer proposals on the
    paper's problems.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most proposals for one draw. The default is 100,000, and
            fewer for a costly density.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> target = jaxmc.Target(lambda x: -jnp.abs(x - 5), jaxmc.Box(-jnp.inf, jnp.inf))
    >>> draws = jaxmc.os_star(jax.random.key(0), target, (1000,), max_steps=100)
    >>> round(float(draws.value.mean()))
    5
    """
    key, problem, shape = prepare("os_star", key, target, shape)
    solver = OSStar(None, budget(max_steps, problem))
    outcome = search(solver, key, problem, shape, gives_up=throw and max_steps is None)
    return deliver(outcome, key, problem, throw)

"""The generator forms: the first `k` arrivals of a target's race."""

from jax import Array

from jaxmc.arguments import as_count
from jaxmc.draws import Draws, Status
from jaxmc.samplers.astar import astar_solver
from jaxmc.samplers.entry import deliver, prepare, search
from jaxmc.samplers.os_star import OSStar
from jaxmc.samplers.rejection import global_bound_advice
from jaxmc.search.global_bound import GlobalBound
from jaxmc.search.staged import budget
from jaxmc.target import Target

_METHODS = ("astar", "os_star", "rejection", "perturbation")


def arrivals(
    key: Array,
    target: Target,
    k: int,
    *,
    method: str = "astar",
    max_steps: int | None = None,
    throw: bool = True,
) -> Draws:
    """The first `k` arrivals of the target's exponential race, in order, from one search.

    On a continuous base the points are independent draws, and the gaps between the times
    `exp(-gumbel)` are exponential with rate Z. On a discrete base a point counts only at its first
    arrival, which samples without replacement. Once the points that have mass are used up, the
    status is `ZERO_MASS`; rejection and perturbation cannot tell, and report `OUT_OF_STEPS`.

    Args:
        key: a random key.
        target: what to sample.
        k: the number of arrivals.
        method: "astar", "os_star", "rejection" or "perturbation".
        max_steps: the most proposals for all `k` together. Those certified by then are kept.
            The default is 100,000, and fewer for a costly density.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[k, *x.shape]`. Each entry of `steps` is the total.

    >>> target = jaxmc.Target(lambda i: -30.0 * i, jaxmc.Integers(0, 10))
    >>> jaxmc.arrivals(jax.random.key(0), target, 3, max_steps=50).value.tolist()
    [0, 1, 2]
    """
    key, problem, shape = prepare("arrivals", key, target, ())
    k, max_steps = as_count(k, "k"), budget(max_steps, problem)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    one_bound = method in ("rejection", "perturbation")
    if one_bound:
        race = GlobalBound(k, max_steps, method == "perturbation")
        outcome = search(race, key, problem, shape, shared=(problem, None))
    else:
        tree = astar_solver(k, max_steps, None) if method == "astar" else OSStar(k, max_steps)
        outcome = search(tree, key, problem, shape)
    draws = outcome.draws

    def detail() -> str:
        found, worst = int(draws.exact.sum()), int(draws.status.max())
        if found and worst == Status.ZERO_MASS:
            return f"Only {found} points have mass: lower k. After them, nothing is left to draw."
        if problem.base.discrete and found and worst == Status.OUT_OF_STEPS:
            return f"{found} distinct points were found; the target may have no more."
        return global_bound_advice(draws) if one_bound else ""

    return deliver(outcome, key, problem, throw, detail)

"""The paper's two samplers with one global bound: rejection (REJ) and perturbation (PER)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.draws import Draws, Status
from jaxmc.samplers.entry import Shape, deliver, prepare, search
from jaxmc.search.global_bound import GlobalBound
from jaxmc.search.staged import budget
from jaxmc.target import Target


def global_bound_advice(draws: Draws) -> str:
    """What to add to the error of a failed REJ or PER."""
    if int(draws.status.max()) not in (Status.UNBOUNDED, Status.OUT_OF_STEPS):
        return ""
    return (
        "Rejection and perturbation need a base of finite mass and one good bound for all of it; "
        "astar and os_star need neither."
    )


def _draw(
    name: str,
    key: Array,
    target: Target,
    shape: Shape,
    max_steps: int | None,
    schedule: ArrayLike | None,
    throw: bool,
) -> Draws:
    key, problem, shape = prepare(name, key, target, shape)
    solver = GlobalBound(None, budget(max_steps, problem), name == "perturbation")
    if schedule is not None:
        schedule = jnp.asarray(schedule, problem.base.float_dtype)
        if schedule.ndim != 1 or not schedule.size:
            raise ValueError(
                f"schedule must list one log bound or more, but has shape {schedule.shape}."
            )
    gives_up = throw and max_steps is None
    outcome = search(solver, key, problem, shape, shared=(problem, schedule), gives_up=gives_up)
    return deliver(outcome, key, problem, throw, lambda: global_bound_advice(outcome.draws))


def rejection(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int | None = None,
    schedule: ArrayLike | None = None,
    throw: bool = True,
) -> Draws:
    """Exact draws by rejection sampling: the first arrival of the base's race to survive thinning.

    `steps` is geometric with mean `Q(Ω) M / Z`, where `M` bounds the density on the whole base. If
    `M` or the base's mass `Q(Ω)` is infinite, the status is `UNBOUNDED`.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most proposals for one draw. The default is 100,000, and
            fewer for a costly density.
        schedule: `[n]`, log bounds in place of the target's own: the paper's oracle. Proposal `i`
            uses entry `i`, and the last entry serves from then on. Each must hold everywhere.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> target = jaxmc.Target(jnp.log, jaxmc.Box(0.0, 1.0))
    >>> draws = jaxmc.rejection(jax.random.key(0), target, (1000,))
    >>> round(float(draws.steps.mean()))
    2
    """
    return _draw("rejection", key, target, shape, max_steps, schedule, throw)


def perturbation(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int | None = None,
    schedule: ArrayLike | None = None,
    throw: bool = True,
) -> Draws:
    """Exact draws by perturbing the times of the base's race until the earliest is certain.

    Arguments and shapes are those of `rejection`, and with one bound so is the law of `steps`. With
    a falling `schedule` it needs fewer: each new bound also applies to the proposals already made.

    >>> target = jaxmc.Target(jnp.log, jaxmc.Box(0.0, 1.0))
    >>> draws = jaxmc.perturbation(jax.random.key(0), target, (1000,), schedule=[9.0, 9.0, 0.0])
    >>> int(jnp.median(draws.steps))
    3
    """
    return _draw("perturbation", key, target, shape, max_steps, schedule, throw)

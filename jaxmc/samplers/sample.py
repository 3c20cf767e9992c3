"""The front door, which picks the method."""

from jax import Array

from jaxmc.draws import Draws
from jaxmc.samplers import choice
from jaxmc.samplers.entry import MAX_STEPS, Shape, deliver, prepare
from jaxmc.target import Target


def sample(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Draws:
    """Exact, independent draws, by the fastest method for this target and number of draws.

    A few draws from a small target come from `astar`. Otherwise an envelope is built and thinned:
    from the structure of a regression or hierarchy, or else of boxes. `explain` says which.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most proposals for one draw. The default is lowered for a costly density.
        max_regions: the most boxes. In up to 12 dimensions, giving it selects boxes in every
            coordinate, unless the target is a curve.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.
        progress: whether to show a progress bar. Under a trace there is none.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> target = jaxmc.Target(lambda x: 2 * jnp.log(x) - x, jaxmc.Box(0.0, jnp.inf))
    >>> draws = jaxmc.sample(jax.random.key(0), target, (100_000,))
    >>> round(float(draws.value.mean()), 1)
    3.0
    """
    key, problem, shape = prepare("sample", key, target, shape)
    return deliver(
        choice.draw(key, problem, shape, max_steps, max_regions, progress), key, problem, throw
    )

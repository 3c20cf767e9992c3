"""The front door."""

from jax import Array

from jaxmc.draws import Draws
from jaxmc.samplers.astar import astar
from jaxmc.samplers.entry import MAX_STEPS, Shape
from jaxmc.target import Target


def sample(
    key: Array, target: Target, shape: Shape = (), *, max_steps: int = MAX_STEPS, throw: bool = True
) -> Draws:
    """Exact, independent draws, with `value` of shape `[*shape, *x.shape]`."""
    return astar(key, target, shape, max_steps=max_steps, throw=throw)

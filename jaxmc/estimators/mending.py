"""The log density of a draw, for an estimate that averages it.

Where a large dispersion has garbled the user's function, it comes from the reading of the model.
That depends on the target alone, and not on the envelope that drew from it.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum, split
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem


@dataclasses.dataclass(frozen=True)
class Mending:
    structure: Structure

    @staticmethod
    def of(problem: Problem) -> "Mending | None":
        """None unless the target has log-gamma functions of a dispersion."""
        structure = split.find(problem).structure if problem.base.size > 1 else None
        return Mending(structure) if structure is not None and structure.log_shapes else None

    def __call__(self, problem: Problem) -> Callable[[PyTree, Array], Array]:
        """A function of a point, and of the user's log joint density there."""
        ridges = ridge_sum.of(self.structure, problem)
        holds = functools.reduce(jnp.logical_and, ridges.conditions)

        def mended(x: PyTree, value: Array) -> Array:
            outer, inner, _ = ridges.coordinates(problem, flatten(x))
            never = jnp.full_like(value, -jnp.inf)
            read = ridges.unless_garbled(value, problem, outer, inner, never)
            return jnp.where(holds, read, value)

        return mended

"""What every sampler does before and after its search."""

import math
from collections.abc import Callable, Sequence

import jax
from jax import Array

from jaxmc import noise
from jaxmc.arguments import as_count, as_key, as_shape
from jaxmc.autodiff import pathwise
from jaxmc.autodiff.no_gradient import forbid_gradient
from jaxmc.batching.rows import Solver, configured_jit, rowwise
from jaxmc.draws import Draws, Status, blank_unless, is_concrete, raise_on_failure
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem

Shape = Sequence[int] | int

MAX_STEPS = 100_000

_NO_GRADIENT = (
    "Only draws of one continuous coordinate, from a base that defines log_density, can be "
    "differentiated with respect to their target's parameters: autodiff through the winning point "
    "would be wrong. Use jaxmc.expectation or jaxmc.log_normalizer for unbiased gradients, or wrap "
    "the draw in jax.lax.stop_gradient."
)


def prepare(name: str, key: Array, target: Target, shape: Shape) -> tuple[Array, Problem, tuple]:
    """Check the arguments that all samplers share, and trace the target."""
    usage = f"{name}(key, target, ...)"
    key, problem, shape = as_key(key, usage), Problem.of(target, usage), as_shape(shape)
    as_count(math.prod(shape), "The number of draws", least=0)
    return key, problem, shape


@configured_jit
def _solve_each(task: tuple[Solver, tuple, bool], key: Array, problem: Problem) -> Draws:
    solver, shape, guess = task
    seeds = noise.words_of_shape(noise.seed_words(key), (math.prod(shape),))
    draws = rowwise(solver, problem, seeds)
    draws = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)
    unfinished = draws.status == Status.OUT_OF_STEPS.value
    keep = draws.exact | (guess & unfinished & (draws.gumbel > -math.inf))
    value, gumbel = blank_unless(keep, (draws.value, draws.gumbel))
    return draws._replace(value=value, gumbel=gumbel)


def solve_each(
    solver: Solver, key: Array, problem: Problem, shape: tuple, guess: bool = False
) -> Draws:
    """One search per draw, on rows of `(problem, seed)`. `guess` keeps unfinished draws."""
    return _solve_each((solver, shape, guess), key, problem)


def finish(draws: Draws, problem: Problem, throw: bool, detail: Callable[[], str] = str) -> Draws:
    """Raise for a concrete failure, and give the draws their derivatives."""
    if throw:
        raise_on_failure(draws.status, draws, lambda: problem.base.complaint()[1] or detail())
    # A Poisson process gains and loses points as its intensity moves, which no path shows.
    if isinstance(draws, Draws) and not is_concrete(problem) and pathwise.applies(problem):
        return pathwise.with_pathwise_derivative(draws, problem)
    return forbid_gradient(draws, problem, _NO_GRADIENT)

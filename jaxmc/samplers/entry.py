"""What every sampler does before and after its search."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import tuning
from jaxmc.arguments import as_count, as_key, as_shape
from jaxmc.autodiff import frame, hamiltonian, pathwise
from jaxmc.autodiff.no_gradient import forbid_gradient
from jaxmc.batching.rows import Rows, Solver, jit_around_vmap, rowwise, runs_eagerly, solve_one
from jaxmc.draws import (
    Draws,
    PyTree,
    SamplingError,
    Status,
    blank_unless,
    is_concrete,
    raise_on_failure,
)
from jaxmc.envelopes.running import Outcome
from jaxmc.samplers import diagnosis, slices
from jaxmc.samplers.readout import read_out
from jaxmc.search import staged
from jaxmc.target import Target
from jaxmc.tracing import rounding
from jaxmc.tracing.hoisting import hoisted
from jaxmc.tracing.problem import Problem
from jaxmc.xla.kernels import in_few_kernels

Shape = Sequence[int] | int

MAX_STEPS = staged.MAX_STEPS
# On a CPU, longer passes over the rows cost more to compile than they save.
_JUDGED_TOGETHER = 8

_NO_GRADIENT = (
    "{} cannot be differentiated with respect to the target's parameters: autodiff through the "
    "winning point would be wrong. Use jaxmc.expectation or jaxmc.log_normalizer for unbiased "
    "gradients, or jax.lax.stop_gradient."
)


def prepare(name: str, key: Array, target: Target, shape: Shape) -> tuple[Array, Problem, tuple]:
    """Check the arguments that all samplers share, and trace the target."""
    usage = f"{name}(key, target, ...)"
    key, problem, shape = as_key(key, usage), Problem.of(target, usage), as_shape(shape)
    as_count(math.prod(shape), "The number of draws", least=0)
    return key, problem, shape


@jit_around_vmap
def _solve_each(task: tuple[Solver, tuple], key: Array, problem: Problem) -> Draws:
    solver, shape = task
    draws = rowwise(solver, *slices.row_inputs(key, problem, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)


def search(
    solver: Solver,
    key: Array,
    problem: Problem,
    shape: tuple,
    *,
    shared: PyTree = None,
    gives_up: bool = False,
    guess: bool = False,
) -> Outcome:
    """One certified search per draw, on rows of `(shared or problem, seed)`.

    An eager call that `gives_up` stops all searches once one has spent its budget.
    """
    if shared is None and problem.is_network:
        shared = problem._replace(density=hoisted(problem.density, problem.base.example()))
    shared, tail = shared or problem, None
    if isinstance(solver, staged.Staged) and 0 not in shape and runs_eagerly((key, shared)):
        draws, tail = slices.solve(solver, key, shared, shape, gives_up)
    else:
        draws = _solve_each((solver, shape), key, shared)
    draws, error = _certify(guess, draws, problem)
    return Outcome(draws, error, open_tail=tail)


@dataclasses.dataclass(frozen=True)
class _Rounding:
    """Solves rows of `(problem, points, drawn, known)` for `rounding.judge`."""

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        def judge(inputs: tuple) -> tuple[Array, Array]:
            problem, points, *flags = inputs
            return rounding.judge(rounding.at_points(problem, points), *flags)

        (problem, _, drawn, _), tune = rows.first(), tuning.current()
        most = _JUDGED_TOGETHER if tune.shapes_loops else tune.max_proposals
        return in_few_kernels(rows.map, judge, tune.fit(len(drawn) * problem.elements, most))


def check_rounding(problem: Problem, points: PyTree, drawn: Array, known: Array) -> tuple:
    """Whether rounding changes the law, and its size, at the first of some `[*shape]` points."""
    if not drawn.size:
        return jnp.bool(False), jnp.zeros((), problem.base.float_dtype)

    def first(leaf: Array) -> Array:
        return leaf.reshape(drawn.size, *leaf.shape[drawn.ndim :])[: rounding.PROBES]

    return solve_one(_Rounding(), (problem, *jax.tree.map(first, (points, drawn, known))))


@jit_around_vmap
def _certify(guess: bool, draws: Draws, problem: Problem) -> tuple[Draws, Array]:
    """Searched draws with their failures blanked, and the rounding error of the density at them.

    `guess` keeps the best point of a search that is merely unfinished.
    """
    known = draws.gumbel > -math.inf
    imprecise, error = check_rounding(problem, draws.value, draws.exact, known)
    spoilt = imprecise & rounding.may_explain(draws.status)
    draws = draws._replace(status=jnp.where(spoilt, Status.IMPRECISE.value, draws.status))
    keep = draws.exact | (guess & (draws.status == Status.OUT_OF_STEPS.value) & known)
    value, gumbel = blank_unless(keep, (draws.value, draws.gumbel))
    return draws._replace(value=value, gumbel=gumbel), error


def deliver(
    outcome: Outcome, key: Array, problem: Problem, throw: bool, detail: Callable = str
) -> Draws:
    """Raise for a concrete failure, give the draws their derivatives, and read them out."""
    if throw:
        check(outcome, problem, detail)
    draws = outcome.draws
    return read_out(
        draws if is_concrete(problem) else _differentiable(draws, key, problem), problem
    )


def _differentiable(draws: Draws, key: Array, problem: Problem) -> Draws:
    # What only the readout, the bound or the split reads does not move the law.
    bound, split = jax.lax.stop_gradient((problem.given_bound, problem.given_split))
    law = Problem(problem.base, problem.density.with_unread_constant(), bound, split)
    if not isinstance(draws, Draws):  # It gains and loses points, which no path shows.
        return forbid_gradient(draws, law, _NO_GRADIENT.format("A Poisson process"))
    if pathwise.applies(law):
        return pathwise.with_pathwise_derivative(draws, law)
    if not frame.applies(law.base) or not draws.status.size:
        name = "A draw from a base that is discrete, or defines no log_density,"
        return forbid_gradient(draws, law, _NO_GRADIENT.format(name))
    name = "The gumbel of a draw of several coordinates"
    return draws._replace(
        value=hamiltonian.with_derivative_of_chain(draws, key, law),
        gumbel=forbid_gradient(draws.gumbel, law, _NO_GRADIENT.format(name)),
    )


def check(outcome: Outcome, problem: Problem, detail: Callable = str) -> None:
    """Raise for a concrete failure."""

    def describe(status: Status) -> str:
        cause = diagnosis.describe(status, problem, outcome.report, outcome.rounding)
        cause = f"{diagnosis.of_search(status, problem, outcome.open_tail)} {cause}".strip()
        return f"{detail()} {cause}".strip()

    try:
        raise_on_failure(outcome.draws.status, describe=describe)
    except SamplingError as error:
        error.result = read_out(outcome.draws, problem)
        raise

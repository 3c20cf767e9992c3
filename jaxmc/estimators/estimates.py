"""The normaliser, means and the entropy of a target."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.arguments import as_count, as_key
from jaxmc.autodiff.rule import with_derivative
from jaxmc.autodiff.scores import has_density
from jaxmc.batching.rows import configured_jit, each_row
from jaxmc.draws import PyTree, Status
from jaxmc.estimators import averages, race
from jaxmc.estimators.gradients import Inputs, Quantity, ScoreRule, averager
from jaxmc.estimators.mending import Mending
from jaxmc.samplers import choice
from jaxmc.samplers.entry import MAX_STEPS, check
from jaxmc.target import Target
from jaxmc.tracing import rounding
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem, require_scalar


class _Pair(NamedTuple):
    value: PyTree
    stderr: PyTree


@jax.tree_util.register_pytree_with_keys_class
class Estimate(_Pair):
    """An unbiased estimate. It unpacks as `value, stderr`, and both are NaN if any draw failed.

    Attributes:
        value: the estimate. Its first derivatives are unbiased too.
        stderr: its standard error, structured like `value`, and a constant to autodiff. It is NaN
            for a mean of one draw.
        status: `[]`, the highest code of `Status` among the draws behind it.

    >>> target = jaxmc.Target(lambda x: -jnp.abs(x), jaxmc.Box(0.0, jnp.inf))
    >>> value, stderr = estimate = jaxmc.log_normalizer(jax.random.key(0), target, 10_000)
    >>> bool(abs(value) < 5 * stderr < 0.05), jaxmc.Status(int(estimate.status)).name
    (True, 'EXACT')
    """

    status: Any = Status.EXACT.value

    def __new__(cls, value: PyTree, stderr: PyTree, status: Any = Status.EXACT.value) -> Self:
        estimate = super().__new__(cls, value, stderr)
        estimate.status = status
        return estimate

    def _replace(self, **changes: PyTree) -> Self:  # type: ignore[override]
        return type(self)(**(self._asdict() | {"status": self.status} | changes))

    def __repr__(self) -> str:
        return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, status={self.status!r})"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        names = *self._fields, "status"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable) -> Self:
        return cls(*children)


def log_normalizer(
    key: Array,
    target: Target,
    num_draws: int,
    *,
    unbiased: Literal["log", "mass"] = "log",
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    throw: bool = True,
) -> Estimate:
    """An unbiased estimate of log Z, the log of the target's total mass, from one draw or more.

    Over a prior such as `Normal` that is the log marginal likelihood. The standard error is about
    `1 / sqrt(num_draws)` at the most, unless rounding adds to it. The gradient is the mean score.

    Args:
        key: a random key.
        target: what to integrate. Gradients reach its `args`, what it closes over, and its base.
        num_draws: how many exact draws to use.
        unbiased: with "log", `value` is unbiased for log Z, so `exp(value)` is too large on
            average. With "mass", `exp(value)` and its gradient are unbiased for Z and its gradient,
            as the weights of a particle filter must be. That takes two draws or more.
        max_steps: the most proposals for one draw.
        max_regions: the most regions of the envelope, as for `sample`.
        throw: whether a failed draw raises `SamplingError`. Under a trace the estimate is NaN.

    Returns:
        An `Estimate` of two scalars.

    >>> def log_z(rate):
    ...     target = jaxmc.Target(lambda x: -rate * x, jaxmc.Box(0.0, jnp.inf))
    ...     return jaxmc.log_normalizer(jax.random.key(0), target, 10_000).value
    >>> [round(float(a), 1) for a in jax.value_and_grad(log_z)(2.0)]
    [-0.7, -0.5]
    """
    problem = Problem.of(target, "log_normalizer(key, target, num_draws)")
    budget = num_draws, max_steps, max_regions
    if unbiased not in ("log", "mass"):
        raise ValueError(f'unbiased must be "log" or "mass", not {unbiased!r}.')
    if unbiased == "mass" and as_count(num_draws, "num_draws") < 2:
        raise ValueError(
            'unbiased="mass" needs num_draws of 2 or more, and 3 or more for a finite variance.'
        )
    values, errors, status = _estimate(
        "log_normalizer", key, problem, None, budget, throw, unbiased
    )
    return Estimate(values[0], errors[0], status)


def expectation(
    key: Array,
    target: Target,
    fn: Callable[[PyTree], PyTree],
    num_draws: int,
    *,
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    throw: bool = True,
) -> Estimate:
    """An unbiased estimate of the mean of `fn(x)`, structured and shaped like `fn`'s result.

    `fn` takes one point, and returns a pytree of floats, integers or booleans. It need not be
    differentiable in `x`. Gradients reach what `fn` closes over and, from two draws on, the
    target's parameters. In several dimensions they are less noisy if `fn` is smooth. The other
    arguments are those of `log_normalizer`.

    >>> def tail(rate):
    ...     target = jaxmc.Target(lambda x: -rate * x, jaxmc.Box(0.0, jnp.inf))
    ...     return jaxmc.expectation(jax.random.key(0), target, lambda x: x > 0.5, 10_000).value
    >>> [round(float(a), 1) for a in jax.value_and_grad(tail)(2.0)]
    [0.4, -0.2]
    """
    usage = "expectation(key, target, fn, num_draws)"
    problem = Problem.of(target, usage)
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {type(fn).__name__}. Call {usage}.")
    closure, shapes = Closure.trace(_of_readout, (problem.base.example(),), (fn, problem.readout))
    closure = closure.part(lambda result: result)  # without what `fn` ignores of the readout
    leaves, tree = jax.tree.flatten(shapes)
    kinds = jnp.floating, jnp.integer, jnp.bool_
    if not leaves or not all(any(jnp.issubdtype(a.dtype, k) for k in kinds) for a in leaves):
        raise TypeError(f"fn must return real numbers or booleans, not {shapes}.")
    budget = num_draws, max_steps, max_regions
    values, errors, status = _estimate("expectation", key, problem, closure, budget, throw)
    return Estimate(jax.tree.unflatten(tree, values), jax.tree.unflatten(tree, errors), status)


def _of_readout(x: PyTree, fn: Callable[[PyTree], PyTree], readout: Closure | None) -> PyTree:
    return fn(x if readout is None else readout(x))


def entropy(
    key: Array,
    target: Target,
    num_draws: int,
    *,
    max_steps: int = MAX_STEPS,
    max_regions: int | None = None,
    throw: bool = True,
) -> Estimate:
    """An unbiased estimate of the entropy in nats, relative to Lebesgue or counting measure.

    It is log Z less the mean log density, the base's included. Its gradient needs two draws or
    more. With a `readout` it is the entropy of that: for a numpyro model, of the latent sites on
    their own supports. The arguments and the result are those of `log_normalizer`.

    >>> target = jaxmc.Target(lambda x: -2.0 * x, jaxmc.Box(0.0, jnp.inf))
    >>> round(float(jaxmc.entropy(jax.random.key(0), target, 10_000).value), 1)
    0.3
    """
    problem = Problem.of(target, "entropy(key, target, num_draws)")
    for factor in problem.base.factors:
        if not has_density(factor):
            raise TypeError(f"entropy needs {type(factor).__name__} to define log_density(x).")
    target, log_jacobian = target.without_empty_leaves(), None
    if target.log_jacobian is not None:
        x = problem.base.example()
        log_jacobian, shapes = Closure.trace(target.log_jacobian, (x,), target.args)
        require_scalar(shapes, "log_jacobian", "Add its terms up with .sum().")
    elif target.readout is not None:
        raise TypeError("The entropy of a readout needs the target's log_jacobian too.")
    budget = num_draws, max_steps, max_regions
    (value,), (stderr,), status = _estimate("entropy", key, problem, log_jacobian, budget, throw)
    return Estimate(value, stderr, status)


def _estimate(
    quantity: Quantity,
    key: Array,
    problem: Problem,
    fn: Closure | None,
    budget: tuple,
    throw: bool,
    unbiased: str = "log",
) -> tuple[list[Array], list[Array], Array]:
    key = as_key(key, f"{quantity}(key, target, ...)")
    outcome = choice.draw(key, problem, (as_count(budget[0], "num_draws"),), *budget[1:])
    if throw:
        check(outcome, problem)
    reads = quantity == "entropy" and outcome.log_mass is not None
    problem = problem._replace(readout=None)
    rule = ScoreRule(quantity, Mending.of(problem) if reads else None)
    drawn = race.of(outcome.draws, outcome.log_mass, unbiased)
    values, errors, moments = _summarise(rule, *lax.stop_gradient((problem, fn)), drawn)
    values = with_derivative(rule, values, Inputs(problem, fn, drawn, moments))
    return values, errors, drawn.status.max()


def _moments(
    rule: ScoreRule, elements: int, problem: Problem, fn: Closure | None, points: PyTree
) -> list[averages.Moments]:
    return averages.moments(averager(rule.quantity, rule.mending, problem, fn), points, elements)


@configured_jit
def _summarise(rule: ScoreRule, problem: Problem, fn: Closure | None, drawn: race.Race) -> tuple:
    quantity, moments, pairs = rule.quantity, [], []
    if quantity == "log_normalizer":
        first = jax.tree.map(lambda leaf: leaf[0], drawn.points)
        # In an entropy, the rounding of constant terms cancels.
        error = each_row(rounding.of_log_z, (), (problem, first), problem.elements)
        pairs = [(drawn.log_z, drawn.variance + error**2)]
    else:
        elements, inputs = (fn or problem).elements, (problem, fn, drawn.points)
        if quantity == "entropy":
            elements = max(elements, problem.elements)
        moments = each_row(_moments, (rule, elements), inputs, len(drawn.status) * elements)
        pairs = [(moment.mean, moment.variance) for moment in moments]
    if quantity == "entropy":
        pairs = [(drawn.log_z - mean, drawn.variance + variance) for mean, variance in pairs]
    exact = drawn.status.max() == 0
    values = [jnp.where(exact, mean, np.nan) for mean, _ in pairs]
    return values, [jnp.where(exact, jnp.sqrt(variance), np.nan) for _, variance in pairs], moments

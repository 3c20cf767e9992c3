"""Gradient estimators for `perturb`. Each is a pytree, so its numbers may be traced.

>>> draw = jaxmc.perturb(jaxmc.solvers.argmax, gradient=jaxmc.gradients.ReinMax())
>>> float(draw(jax.random.key(0), jnp.zeros(3)).sum())
1.0
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.arguments import as_count
from jaxmc.discrete.conditional import noise_given_winner
from jaxmc.draws import PyTree
from jaxmc.transforms.perturbation import Gradient, Perturbation
from jaxmc.transforms.protocol import Solver
from jaxmc.transforms.resolving import solve_with_imle_gradient
from jaxmc.transforms.solvers import Argmax, Ranking
from jaxmc.transforms.surrogates import displacement, divided, with_gradient_of
from jaxmc.xla.compat import register_dataclass
from jaxmc.xla.fusion import product

__all__ = [
    "IMLE",
    "Gradient",
    "GumbelRao",
    "Perturbation",
    "ReinMax",
    "Relaxed",
    "Smoothed",
    "StraightThrough",
    "with_gradient_of",
]


@register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxed(Gradient):
    """Return the solver's relaxation, with its exact gradient (Maddison et al.; Jang et al. 2017).

    At temperature 0 the value is the hard sample, whose gradient is 0.

    >>> draw = jaxmc.perturb(jaxmc.solvers.argmax, gradient=jaxmc.gradients.Relaxed(0.5))
    >>> bool((draw(jax.random.key(0), jnp.zeros(3)) > 0).all())
    True
    """

    temperature: ArrayLike

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        return solver.relax is not None

    def __call__(self, problem: Perturbation) -> Array:
        soft = problem.relaxed(self.temperature, problem.gumbels())
        frozen = problem.per_problem(self.temperature) < problem.coldest
        return jnp.where(problem.against(frozen, soft), problem.sample(), soft)


@register_dataclass
@dataclasses.dataclass(frozen=True)
class StraightThrough(Gradient):
    """Return the hard sample, with the gradient of its relaxation (Jang et al. 2017).

    >>> gradient = jaxmc.gradients.StraightThrough(1.0)
    >>> draw = jaxmc.perturb(jaxmc.solvers.ranking, gradient=gradient)
    >>> draw(jax.random.key(0), jnp.ones(3)).shape
    (3, 3)
    """

    temperature: ArrayLike

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        return solver.relax is not None

    def __call__(self, problem: Perturbation) -> Array:
        soft = problem.relaxed(self.temperature, problem.gumbels())
        return with_gradient_of(problem.sample(), soft)


@register_dataclass
@dataclasses.dataclass(frozen=True)
class GumbelRao(Gradient):
    """`StraightThrough`, averaged over noise that gives the same sample (Paulus et al. 2021).

    The mean of the gradient is the same, and its variance is lower. For `argmax` only.

    >>> jaxmc.gradients.GumbelRao(0.5, num_samples=10)
    GumbelRao(temperature=0.5, num_samples=10)
    """

    temperature: ArrayLike
    num_samples: int = dataclasses.field(metadata={"static": True})
    positive = ("scale",)

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        return isinstance(solver, Argmax)

    def __call__(self, problem: Perturbation) -> Array:
        hard = problem.sample()
        log_probs = lax.stop_gradient(jax.nn.log_softmax(problem.logits / problem.scale))

        def relaxed(stream: Array) -> Array:
            gumbels = noise_given_winner(problem.exponentials(stream), log_probs, hard > 0)
            return problem.relaxed(self.temperature, gumbels)

        streams = 1 + jnp.arange(as_count(self.num_samples, "num_samples"))
        return with_gradient_of(hard, jax.vmap(relaxed)(streams).mean(0))


@register_dataclass
@dataclasses.dataclass(frozen=True)
class ReinMax(Gradient):
    """Return the hard sample, with a gradient of second order (Liu et al. 2023).

    At temperature 1 it is unbiased for a quadratic loss. For `argmax` only.

    >>> jaxmc.gradients.ReinMax()
    ReinMax(temperature=1.0)
    """

    temperature: ArrayLike = 1.0
    positive = ("scale",)

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        return isinstance(solver, Argmax)

    def __call__(self, problem: Perturbation) -> Array:
        hard = problem.sample()
        logits = divided(problem.logits, problem.scale)
        fixed, change = lax.stop_gradient(logits), displacement(logits)
        temperature = jnp.maximum(problem.per_problem(self.temperature), problem.coldest)
        midway = (hard + jax.nn.softmax(fixed / lax.stop_gradient(temperature))) / 2

        def softmax_change(probs: Array) -> Array:
            return probs * (change - product(probs, change).sum(-1, keepdims=True))

        heun = 2 * softmax_change(midway) - softmax_change(jax.nn.softmax(fixed)) / 2
        return with_gradient_of(hard, heun)


@register_dataclass
@dataclasses.dataclass(frozen=True)
class Smoothed(Gradient):
    """Return the mean of `num_samples` samples, with an unbiased gradient (Berthet et al. 2020).

    It needs nothing of the solver, whose result may be any pytree. The gradient is the score
    function of the noise, with a leave-one-out baseline.

    >>> draw = jaxmc.perturb(jaxmc.solvers.argmax, gradient=jaxmc.gradients.Smoothed(100_000))
    >>> round(float(draw(jax.random.key(0), jnp.array([0.0, 1.0]))[1]), 1)
    0.7
    """

    num_samples: int = dataclasses.field(metadata={"static": True})
    positive = ("scale",)

    def __call__(self, problem: Perturbation) -> PyTree:
        count = as_count(self.num_samples, "num_samples")
        samples = jax.vmap(problem.sample)(jnp.arange(count))
        ratios = jax.vmap(lambda stream: _likelihood_ratio(problem, stream))(jnp.arange(count))

        def average(values: Array) -> Array:
            mean = values.mean(0)
            others = (values.sum(0, keepdims=True) - values) / max(count - 1, 1)
            change = product(
                values - lax.stop_gradient(others), problem.against(ratios, values) - 1
            )
            return with_gradient_of(mean, mean + change.mean(0))

        return jax.tree.map(average, samples)


def _likelihood_ratio(problem: Perturbation, stream: Array) -> Array:
    """One for each problem, with the derivatives of the density of the scores that were drawn."""
    log_stretch = displacement(jnp.log(problem.scale))
    live = jnp.isfinite(problem.logits)
    shift = displacement(problem.logits) / problem.scale
    change = problem.gumbels(stream) * jnp.expm1(-log_stretch) - shift
    log_ratio = -change - problem.exponentials(stream) * jnp.expm1(-change) - log_stretch
    return jnp.exp(jnp.where(live, log_ratio, 0).sum(problem.axes, keepdims=True))


@register_dataclass
@dataclasses.dataclass(frozen=True)
class IMLE(Gradient):
    """Return the hard sample; for the gradient, solve again (Niepert et al. 2021).

    With `g` the gradient of the loss at the sample, the estimate is
    `(solve(scores) - solve(scores - step * g)) / step`. The solution must be shaped like the
    logits. This is not linear in `g`, so it has no forward mode.

    >>> draw = jaxmc.perturb(jaxmc.solvers.argmax, gradient=jaxmc.gradients.IMLE(100.0))
    >>> jax.grad(lambda logits: draw(jax.random.key(0), logits)[0])(jnp.array([50.0, 0.0])) * 100
    Array([ 1., -1.], dtype=float32)
    """

    step: ArrayLike
    positive = ("step",)

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        return not isinstance(solver, Ranking)

    def __call__(self, problem: Perturbation) -> Array:
        noise = problem.scale * problem.gumbels()
        step = lax.stop_gradient(problem.per_problem(self.step))
        return solve_with_imle_gradient(problem.solver, problem.logits, noise, step)

"""What a gradient estimator is given, and what it must provide."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.draws import PyTree
from jaxmc.noise import Words, counters, exponential_at
from jaxmc.transforms.protocol import Solver


@dataclasses.dataclass(frozen=True)
class Perturbation:
    """A batch of valid problems and their noise.

    Attributes:
        solver: The solver.
        logits: Centred by the solver, in float32 or float64. They may hold -inf.
        scale: Of the noise, with the same number of axes as `logits`.
        seed: Numbered streams of noise come from it. Stream 0 makes the sample.
    """

    solver: Solver
    logits: Array
    scale: Array
    seed: Words

    # Below this a temperature counts as 0: its reciprocal, squared, would overflow float32.
    coldest: ClassVar[float] = 1e-18

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of the logits that make one problem."""
        return problem_axes(self.solver, self.logits)

    def exponentials(self, stream: ArrayLike = 0) -> Array:
        """Exponential(1) noise, shaped like the logits."""
        return exponential_at(self.seed, counters(self.logits.shape), stream, self.logits.dtype)

    def gumbels(self, stream: ArrayLike = 0) -> Array:
        """The same noise as Gumbel(0), not yet scaled."""
        return -jnp.log(self.exponentials(stream))

    def sample(self, stream: ArrayLike = 0) -> PyTree:
        """The hard sample, with no gradient to the logits or the scale."""
        inputs = self.logits, self.scale * self.gumbels(stream)
        return self.solver.solve_perturbed(*lax.stop_gradient(inputs))

    def relaxed(self, temperature: ArrayLike, gumbels: Array) -> Array:
        """The solver's relaxation under this noise. At temperature 0 it has no gradient."""
        assert self.solver.relax is not None
        temperature = self.per_problem(temperature)
        frozen = temperature < self.coldest
        scores = self.logits + self.scale * gumbels
        scores = jnp.where(frozen, lax.stop_gradient(scores), scores)
        return self.solver.relax(scores, jnp.where(frozen, 1, temperature))

    def per_problem(self, setting: ArrayLike) -> Array:
        """One of the estimator's numbers, with the dtype and the number of axes of the logits."""
        return per_problem(setting, "A setting", self.logits, self.axes)

    def against(self, values: Array, solution: Array) -> Array:
        """`values`, which has length 1 along a problem's axes, with as many axes as `solution`."""
        batch = values.shape[: values.ndim - len(self.axes)]
        return values.reshape(batch + (1,) * (solution.ndim - len(batch)))


class Gradient:
    """The base of gradient estimators. A subclass is a dataclass that is registered as a pytree.

    `perturb` checks that each of its numbers is finite and 0 or more.

    Attributes:
        positive: The names of the fields that must not be 0 either. It may include "scale".

    >>> isinstance(jaxmc.gradients.ReinMax(), jaxmc.gradients.Gradient)
    True
    """

    positive: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def accepts(cls, solver: Solver) -> bool:
        """Whether this estimator has a meaning for `solver`."""
        return True

    def __call__(self, problem: Perturbation) -> PyTree:
        """The value that `perturb` returns, with the derivatives that it should have."""
        raise NotImplementedError


def problem_axes(solver: Solver, logits: Array) -> tuple[int, ...]:
    ndim = logits.ndim if solver.ndim is None else solver.ndim
    if logits.ndim < ndim or 0 in logits.shape[logits.ndim - ndim :]:
        raise ValueError(
            f"{solver} needs logits whose last {ndim} axes hold a problem, and are not empty, "
            f"but their shape is {logits.shape}."
        )
    return tuple(range(logits.ndim - ndim, logits.ndim))


def per_problem(setting: ArrayLike, name: str, logits: Array, axes: tuple[int, ...]) -> Array:
    """Spread a number, or one for each problem, over the batch; a problem's axes have length 1."""
    setting = jnp.asarray(setting).astype(logits.dtype)
    batch, ones = logits.shape[: logits.ndim - len(axes)], (1,) * len(axes)
    if setting.ndim == logits.ndim and setting.shape[len(batch) :] == ones:
        setting = setting.reshape(setting.shape[: len(batch)])
    try:
        return jnp.broadcast_to(setting, batch).reshape(batch + ones)
    except ValueError:
        raise ValueError(
            f"{name} has shape {setting.shape}, which does not broadcast to the batch of logits, "
            f"{batch}. Pass one number, or one for each problem."
        ) from None

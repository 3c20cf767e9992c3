"""An envelope that is built once and then gives any number of draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.arguments import as_count, as_key, as_shape
from jaxmc.autodiff.no_gradient import forbid_gradient
from jaxmc.draws import Draws, Status, raise_on_failure
from jaxmc.envelopes import protocol, running
from jaxmc.samplers import choice, diagnosis
from jaxmc.samplers.entry import MAX_STEPS, Shape, deliver
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem
from jaxmc.xla.programs import bounded_jit


class Envelope(NamedTuple):
    """Bounds above and below a target's density, from `envelope`. A pytree of fixed shapes."""

    problem: Problem
    partition: protocol.Envelope

    @property
    def log_normalizer_bounds(self) -> tuple[Array, Array]:
        """`(lower, upper)` that surely hold log Z.

        `lower` may be -inf with a user's `bound`, in a linear mixed model, with an unknown
        dispersion, and in a large model with walls or heavy-tailed priors on its coefficients.
        """
        message = "A bracket has no useful derivative. Use jaxmc.log_normalizer, or stop_gradient."
        return forbid_gradient(self.partition.report.log_bounds, self.problem, message)

    @property
    def acceptance_rate(self) -> Array:
        """An estimate of the share of proposals that become draws."""
        return jnp.exp(self.partition.report.log_acceptance)

    @property
    def regions(self) -> Array:
        """How many regions are in use."""
        return self.partition.report.regions

    @property
    def status(self) -> Array:
        """`EXACT`, or the `Status` that every draw will have."""
        return self.partition.report.status

    @property
    def diagnosis(self) -> str:
        """The cause of `status` and its remedy, as an error would give them. It needs values."""
        return diagnosis.describe(Status(int(self.status)), self.problem, self.partition.report)

    def sample(
        self,
        key: Array,
        shape: Shape = (),
        *,
        max_steps: int = MAX_STEPS,
        throw: bool = True,
        progress: bool = False,
    ) -> Draws:
        """Exact, independent draws, with `value` of shape `[*shape, *x.shape]`.

        `steps` counts the proposals for each draw, at most `max_steps`. The squeeze settles most of
        them without evaluating the density.

        >>> envelope = jaxmc.envelope(jaxmc.Target(lambda x: -(x**2), jaxmc.Box(-3.0, 3.0)))
        >>> envelope.sample(jax.random.key(0), (1000,)).value.shape
        (1000,)
        """
        key = as_key(key, "envelope.sample(key, shape)")
        if self.status.ndim:
            raise ValueError("These envelopes were built under vmap. Sample them under vmap too.")
        sizes = as_shape(shape), as_count(max_steps, "max_steps")
        outcome = running.draw_from(self.partition, key, self.problem, *sizes, progress)
        return deliver(outcome, key, self.problem, throw)


def envelope(
    target: Target, *, max_regions: int | None = None, throw: bool = True, progress: bool = False
) -> Envelope:
    """Build an envelope once, for any number of draws and a sure bracket on log Z.

    With boxes, more regions give a narrower bracket and fewer evaluations per draw. The default
    grows with the dimension, from 1,024 to 262,144. A large regression needs no regions. The
    target's `split` is not used. With `throw`, a faulty concrete target raises `SamplingError`.

    >>> envelope = jaxmc.envelope(jaxmc.Target(lambda x: -(x**2), jaxmc.Box(-3.0, 3.0)))
    >>> [round(float(end), 2) for end in envelope.log_normalizer_bounds]
    [0.57, 0.57]
    """
    problem = Problem.of(target, "envelope(target)")
    # It must outlive whatever the caller does to the arrays, such as donating them.
    result = Envelope(_copy(problem), choice.build(problem, max_regions, progress))
    if throw:
        # Too few regions still give a bracket, so that failure waits for the draws.
        status = jnp.where(result.status == Status.OUT_OF_STEPS.value, 0, result.status)
        raise_on_failure(
            status, describe=lambda s: diagnosis.describe(s, problem, result.partition.report)
        )
    return result


_copy = bounded_jit(lambda tree: jax.tree.map(jnp.copy, tree))

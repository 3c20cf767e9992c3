"""An envelope that is built once and then gives any number of draws."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise, tuning
from jaxmc.arguments import as_count, as_key, as_shape
from jaxmc.autodiff.no_gradient import forbid_gradient
from jaxmc.batching.rows import Rows, configured_jit, solve_one
from jaxmc.draws import Draws, Status, raise_on_failure
from jaxmc.envelopes import thinning
from jaxmc.envelopes.boxes import partition
from jaxmc.envelopes.boxes.partition import Partition
from jaxmc.samplers.entry import MAX_STEPS, Shape, finish
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem

_MOST_REGIONS = 1 << 22
# An envelope for any number of draws is refined as it would be for this many.
_ENDLESS = 1e12


def as_regions(max_regions: int | None, problem: Problem, draws: float) -> int:
    if max_regions is None:
        return partition.default_capacity(problem, draws)
    if as_count(max_regions, "max_regions", least=2) > _MOST_REGIONS:
        raise ValueError(f"max_regions must be at most {_MOST_REGIONS}, not {max_regions}.")
    return int(max_regions)


@dataclasses.dataclass(frozen=True)
class _Build:
    capacity: int

    def __call__(self, rows: Rows) -> Partition:
        def build(problem: Problem) -> Partition:
            return partition.build(problem, self.capacity, _ENDLESS, MAX_STEPS)

        return rows.map(build, tuning.current().envelopes)


@dataclasses.dataclass(frozen=True)
class Thin:
    """Solves rows of `(problem, partition, seed)`. Without a partition, it builds one to suit."""

    shape: tuple[int, ...]
    max_steps: int
    capacity: int = 0

    def __call__(self, rows: Rows) -> tuple[Draws, Array, Array]:
        count = math.prod(self.shape)

        def build(problem: Problem) -> Partition:
            return partition.build(problem, self.capacity, count, self.max_steps)

        problem, given, _ = rows.first()
        shared = given is None and 0 not in rows.axes[: len(jax.tree.leaves(problem))]
        built = build(problem) if shared else None

        def draw(inputs: tuple) -> tuple[Draws, Array, Array]:
            problem, given, seed = inputs
            cells = given or built or build(problem)
            draws = thinning.draw(problem, cells, seed, count, self.max_steps)
            draws = jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), draws)
            return draws, cells.log_acceptance, cells.regions

        return rows.map(draw, tuning.current().envelopes)


@configured_jit
def _thin(solver: Thin, key: Array, problem: Problem, cells: Partition | None) -> tuple:
    return solve_one(solver, (problem, cells, noise.seed_words(key)))


def thin(solver: Thin, key: Array, problem: Problem, cells: Partition | None, throw: bool) -> Draws:
    draws, log_acceptance, regions = _thin(solver, key, problem, cells)

    def detail() -> str:
        if np.max(draws.status) != Status.OUT_OF_STEPS:
            return ""
        rate = math.exp(log_acceptance)
        reached = f"about {rate:.1e}" if rate > 1e-30 else "below 1e-30"
        return (
            f"With {regions} regions the envelope reached an acceptance rate of {reached}. Try a "
            "larger max_regions, a base that leaves out absurd values, or a reparameterisation "
            "that makes the target closer to normal; beyond about ten dimensions, use an MCMC "
            "method such as NUTS."
        )

    return finish(draws, problem, throw, detail)


class Envelope(NamedTuple):
    """Bounds above and below a target's density, from `envelope`. A pytree of fixed shapes."""

    problem: Problem
    partition: Partition

    @property
    def log_normalizer_bounds(self) -> tuple[Array, Array]:
        """`(lower, upper)` that surely hold log Z. With a user's `bound`, `lower` may be -inf."""
        message = "A bracket has no useful derivative. Use jaxmc.log_normalizer, or stop_gradient."
        return forbid_gradient(self.partition.log_bounds, self.problem, message)

    @property
    def acceptance_rate(self) -> Array:
        """An estimate of the share of proposals that become draws."""
        return jnp.exp(self.partition.log_acceptance)

    @property
    def regions(self) -> Array:
        """How many regions are in use."""
        return self.partition.regions

    @property
    def status(self) -> Array:
        """`EXACT`, or the `Status` that every draw will have."""
        return self.partition.status

    def sample(
        self, key: Array, shape: Shape = (), *, max_steps: int = MAX_STEPS, throw: bool = True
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
        solver = Thin(as_shape(shape), as_count(max_steps, "max_steps"))
        return thin(solver, key, self.problem, self.partition, throw)


def envelope(target: Target, *, max_regions: int | None = None, throw: bool = True) -> Envelope:
    """Refine a partition once, for any number of draws and a sure bracket on log Z.

    More regions give a narrower bracket and fewer evaluations per draw. The default grows with the
    dimension, from 1,024 to 262,144. The target's `split` is not used. With `throw`, a faulty
    concrete target raises `SamplingError`.

    >>> envelope = jaxmc.envelope(jaxmc.Target(lambda x: -(x**2), jaxmc.Box(-3.0, 3.0)))
    >>> [round(float(end), 2) for end in envelope.log_normalizer_bounds]
    [0.57, 0.57]
    """
    problem = Problem.of(target, "envelope(target)")
    cells = _build(_Build(as_regions(max_regions, problem, 0)), problem)
    if throw:
        # Too few regions still give a bracket, so that failure waits for the draws.
        fault = jnp.where(cells.status == Status.OUT_OF_STEPS.value, 0, cells.status)
        raise_on_failure(fault, detail=lambda: problem.base.complaint()[1])
    return Envelope(problem, cells)


_build = configured_jit(solve_one)

"""Exact draws, and what the times of their race say about log Z."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, logsumexp, polygamma

from jaxmc import noise, tuning
from jaxmc.batching.rows import Rows, configured_jit, solve_one
from jaxmc.draws import Draws, PyTree
from jaxmc.envelopes import thinning
from jaxmc.envelopes.boxes import partition
from jaxmc.samplers.astar import astar_solver
from jaxmc.samplers.entry import solve_each
from jaxmc.samplers.envelope import as_regions
from jaxmc.samplers.sample import most_searches
from jaxmc.tracing.problem import Problem


class Race(NamedTuple):
    """The estimates of Z are independent of the points."""

    points: PyTree  # [count, *x.shape]
    status: Array  # [count]
    log_z: Array  # unbiased for log Z
    variance: Array  # of `log_z`
    log_inverse: Array  # the log of an unbiased estimate of 1 / Z


def _from_times(draws: Draws) -> Race:
    """The sum of the times is Gamma(count, Z) and sufficient for Z (Balog et al. 2017)."""
    count = jnp.asarray(len(draws.status), draws.gumbel.dtype)
    log_time = logsumexp(-draws.gumbel)
    log_z, variance = digamma(count) - log_time, polygamma(1, count)
    return Race(draws.value, draws.status, log_z, variance, log_time - jnp.log(count))


def _from_proposals(draws: Draws, log_rate: Array) -> Race:
    """The mean of `_from_times` given the number of proposals, which arrive at a known rate.

    This leaves only the noise of the rejections: the variance is smaller by their share.
    """
    count = jnp.asarray(len(draws.status), log_rate.dtype)
    proposals = count + (draws.steps - 1).astype(log_rate.dtype).sum()
    log_z = log_rate + (digamma(count) - digamma(proposals))
    # One proposal more keeps the error bar open when none happened to be rejected.
    variance = polygamma(1, count) - polygamma(1, proposals) + proposals**-2
    variance = jnp.maximum(variance, proposals**-2)
    return Race(draws.value, draws.status, log_z, variance, jnp.log(proposals / count) - log_rate)


@dataclasses.dataclass(frozen=True)
class _Thinned:
    """Solves rows of `(problem, seed)`. Rows that share their problem share its envelope."""

    count: int
    max_steps: int
    capacity: int

    def __call__(self, rows: Rows) -> Race:
        def build(problem: Problem) -> partition.Partition:
            return partition.build(problem, self.capacity, self.count, self.max_steps)

        first, _ = rows.first()
        shared = None if 0 in rows.axes[: len(jax.tree.leaves(first))] else build(first)

        def race(inputs: tuple) -> Race:
            problem, seed = inputs
            cells = shared or build(problem)
            draws = thinning.draw(problem, cells, seed, self.count, self.max_steps)
            return _from_proposals(draws, cells.log_rate)

        return rows.map(race, tuning.current().envelopes)


@configured_jit
def _run(task: tuple[int, int, int | None], key: Array, problem: Problem) -> Race:
    count, max_steps, max_regions = task
    if count <= most_searches(problem) and max_regions is None:
        race = _from_times(solve_each(astar_solver(None, max_steps, None), key, problem, (count,)))
    else:
        solver = _Thinned(count, max_steps, as_regions(max_regions, problem, count))
        race = solve_one(solver, (problem, noise.seed_words(key)))
    rounding = float(jnp.finfo(race.log_z.dtype).eps) * (jnp.abs(race.log_z) + math.log(count))
    return race._replace(variance=race.variance + rounding**2)


def run(key: Array, problem: Problem, count: int, max_steps: int, max_regions: int | None) -> Race:
    """`count` draws by the method that `sample` would choose. They are constants to autodiff."""
    return _run((count, max_steps, max_regions), key, lax.stop_gradient(problem))

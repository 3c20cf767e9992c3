"""REJ and PER: one race of the base, thinned or perturbed under one bound for the whole space.

These are the paper's two samplers with a global bound. With Q the base, f the log density and M its
bound, proposal i has the point x_i ~ Q and the time T_i of a race of rate Q(Ω) exp M.

- REJ keeps it, at T_i, with probability exp(f(x_i) - M).
- PER moves it to the time T_i exp(M - f(x_i)), and stops once no later one can come first.

Proposals are evaluated a block at a time. Each is keyed by its number, and `steps` counts only
those that the paper's loop would have made.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise, tuning
from jaxmc.batching.stages import Stage, select
from jaxmc.draws import Draws, PyTree
from jaxmc.search.incumbents import Incumbents
from jaxmc.search.limits import PROBE_DEPTH, unless_unbounded
from jaxmc.search.regions import check_point, upper_bound
from jaxmc.search.staged import Staged
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last
from jaxmc.xla.programs import bounded_jit

_FIRST_STAGE_STEPS = 1024
# Proposals in a block of the first stage and, at the most, of the second.
_SHORT_BLOCK, _LONG_BLOCK = 16, 256


class RaceState(NamedTuple):
    """Times are in units of `1 / (Q(Ω) M)`, so they keep their precision whatever Z is."""

    best: Incumbents
    horizon: Array  # no later proposal can have a higher Gumbel
    time: Array  # REJ: of the last proposal. PER: of the next
    bound: Array  # log M, the lowest of a schedule
    log_rate: Array  # log(Q(Ω) M)
    evaluated: Array
    probes: Array  # evaluations that are made even if the draw is certified sooner
    steps: Array
    status: Array


def _bound_everywhere(problem: Problem) -> tuple[Array, Array]:
    """log M and whether the density may be NaN. M is infinite if it grows towards infinity."""
    base = problem.base
    regions = jax.tree.map(lambda *ends: jnp.stack(ends), base.root(), base.inside_shells())
    (whole, inner), undefined = jax.vmap(upper_bound, (None, 0))(problem, regions)
    return jnp.where(whole > inner + 1, jnp.inf, whole), undefined[0]


@lanes_last
@bounded_jit
def _propose(problem: Problem, seed: noise.Words) -> tuple[PyTree, Array, Array, Array]:
    """A point, its log density, the wait that goes with it, and the log of a uniform."""
    base = problem.base
    x = base.draw(seed, base.root())
    coin = jnp.log(noise.uniform(noise.threefry(seed, 0), base.float_dtype))
    return x, problem.log_density(x), noise.exponential(seed, base.float_dtype), coin


@dataclasses.dataclass(frozen=True)
class _Blocks:
    perturbs: bool
    k: int
    limit: int  # of proposals
    block: int
    sharing: int  # the lanes take one part in this many of a pass
    rounds: int

    def lanes(self, inputs: tuple) -> int:
        (problem, _), _ = inputs
        tune = tuning.current()
        proposals = tune.fit(max(problem.elements, self.k), tune.max_proposals)
        return max(1, proposals // (self.block * self.sharing))

    def start(
        self, inputs: tuple, used: RaceState | None = None, now: Array | None = None
    ) -> RaceState:
        (problem, schedule), seed = inputs
        base, root = problem.base, problem.base.root()
        if schedule is None:
            bound, undefined = _bound_everywhere(problem)
        else:
            # XLA's minimum of a long array may skip a NaN.
            bound = jnp.where(jnp.isnan(schedule).any(), jnp.nan, schedule.min())
            undefined = jnp.zeros((), bool)
        status, infinite_mass = base.status(), base.shell(root)[1]
        race = RaceState(
            best=Incumbents.empty(base, self.k),
            horizon=jnp.full((), jnp.inf, base.float_dtype),
            time=noise.exponential(seed, base.float_dtype)
            if self.perturbs
            else jnp.zeros((), base.float_dtype),
            bound=bound,
            log_rate=base.log_total() + bound,
            evaluated=jnp.int32(0),
            # An early acceptance must not hide a part of the base where the density is NaN.
            probes=jnp.where(undefined, np.int32(1 << PROBE_DEPTH), np.int32(0)),
            steps=jnp.int32(0),
            status=unless_unbounded(status, infinite_mass),
        )
        return race if now is None else select(now, race, used)

    def step(self, inputs: tuple, race: RaceState) -> RaceState:
        (problem, schedule), seed = inputs
        numbers = race.evaluated + np.arange(self.block, dtype=np.int32)
        seeds = noise.threefry(seed, numbers.astype(np.uint32))
        x, values, waits, coins = jax.vmap(_propose, (None, 0))(problem, seeds)
        excess = jnp.where(values == -jnp.inf, -jnp.inf, values - race.bound)
        slack = jnp.zeros_like(values)
        if schedule is not None:
            slack = schedule[jnp.minimum(numbers, len(schedule) - 1)] - race.bound

        if self.perturbs:
            times = race.time + jnp.cumsum(waits)
            gumbels = excess - jnp.log(jnp.concatenate([race.time[None], times[:-1]]))
            horizons = slack - jnp.log(times)
        else:
            times = race.time + jnp.cumsum(waits * jnp.exp(-slack))
            horizons = -jnp.log(times)
            gumbels = jnp.where(coins < excess - slack, horizons, -jnp.inf)

        allowed = numbers < self.limit
        gumbels = jnp.where(allowed, gumbels, -jnp.inf)
        horizons = jnp.where(race.bound == -jnp.inf, -jnp.inf, horizons)
        horizons = jnp.where(allowed, horizons, jnp.inf)
        best = race.best.admit(
            Incumbents(gumbels, x, jnp.zeros(self.block, bool)), problem.base.discrete
        )

        statuses = check_point(problem, values, race.bound)
        unbounded = race.bound == jnp.inf
        status = statuses.max()
        stops = (horizons <= best.gumbel[-1]) | (statuses != 0) | unbounded
        steps = jnp.minimum(jnp.where(stops, numbers, numbers[-1]).min() + 1, self.limit)
        advanced = race._replace(
            best=best,
            horizon=jnp.minimum(race.horizon, horizons.min()),
            time=times[-1],
            evaluated=race.evaluated + self.block,
            steps=jnp.where(self.outgrown(race), steps, race.steps),
            status=unless_unbounded(status, unbounded),
        )
        return select(self.running(race), advanced, race)

    def outgrown(self, race: RaceState) -> Array:
        return (race.horizon > race.best.gumbel[-1]) & (race.status == 0)

    def running(self, race: RaceState) -> Array:
        probing = (race.evaluated < race.probes) & (race.status == 0)
        return probing | (self.outgrown(race) & (race.steps < self.limit))

    def result(self, race: RaceState) -> Draws:
        draws = race.best.certify(race.horizon, race.status, race.steps)
        return draws._replace(gumbel=draws.gumbel + race.log_rate)


@dataclasses.dataclass(frozen=True)
class GlobalBound(Staged):
    """Its problem comes in a pair with a schedule of bounds, or with None."""

    perturbs: bool  # PER if true, else REJ

    def stages(self, problem: tuple[Problem, Array | None]) -> list[Stage]:
        # Blocks depend on the target alone, so neither the batch nor the budget changes a sum.
        k, block = self.k or 1, max(_SHORT_BLOCK, tuning.CPU.fit(problem[0].elements, _LONG_BLOCK))
        long = _Blocks(self.perturbs, k, self.max_steps, block, sharing=8, rounds=4)
        limit = min(self.max_steps, _FIRST_STAGE_STEPS)
        short = _Blocks(self.perturbs, k, limit, _SHORT_BLOCK, sharing=2, rounds=1)
        if k > 2 * _SHORT_BLOCK:
            return [long]
        return [short] if limit == self.max_steps else [short, long]

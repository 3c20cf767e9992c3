"""The transport envelope of a ridge sum with no outer coordinates.

A proposal's ratio is f over B times the density that `solve` gives it. Since
Σ c log T′ ≤ log det J ≤ Σ c (T′ - 1), a squeeze settles most proposals without J.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, Cause
from jaxmc.envelopes.protocol import Claims, Method, Pace, Proposals, Report, block_for, variates
from jaxmc.envelopes.ridges import (
    COLLINEAR,
    collinear,
    feasible_start,
    log_joint,
    report,
    status_of,
    unless_failed,
    with_risk,
)
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import solve, terms
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.envelopes.transport.solve import System
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure, unflatten
from jaxmc.tracing.problem import Problem

# From this many multiplications in Jacobians on, the squeeze repays the time to compile it.
_WORTH_A_SQUEEZE = 3e8
# Newton's method waits for the slowest proposal of a pass, so a CPU's passes are short.
_SHORTER_PASSES = 4

CONVEX = Cause(
    Status.OUT_OF_STEPS,
    "A quadratic term of the log density curves upwards, so it has no normal envelope. Check the "
    "signs of its weights, or that its matrix is positive definite.",
)


class _State(NamedTuple):
    y: Array  # [d, block]
    z: Array  # [d, block], the solution or a start for it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transported:
    ridges: RidgeSum
    system: System
    log_mass: Array
    typical: PyTree
    report: Report
    squeezes: bool = dataclasses.field(metadata={"static": True})
    touches = True

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.system.directions.shape
        wanted = block_for(draws)
        together = tune.fit(
            max((count + size) * size // 4, problem.elements),
            min(wanted, tune.max_lanes // _SHORTER_PASSES),
        )
        if not self.squeezes:
            return together, together
        block = tune.fit(max(count, problem.elements) // 2, min(wanted, tune.max_proposals))
        block = max(block, min(wanted, 64))
        return block, min(together, max(1, block // 8))

    def _log_ratio_but_jacobian(
        self, problem: Problem, z: Array, theta: Array
    ) -> tuple[Array, Array]:
        value = log_joint(problem, unflatten(problem, self.system.point(z)))
        return value, (value - self.log_mass) - self.system.log_density(theta)

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype = self.system.centre.dtype
        _, u, wait, _, y = variates(seed, numbers, 0, len(self.system.centre), dtype)
        if not self.squeezes:
            return Proposals(_State(y, y), u, wait)

        def squeeze(y: Array, z: Array) -> tuple[Array, Array]:
            theta, slopes = self.system.at(z)
            value, ratio = self._log_ratio_but_jacobian(problem, z, theta)
            floor = ratio - (self.system.leverages * (slopes - 1)).sum()
            ceiling = ratio - self.system.least_log_det(slopes)
            known = (jnp.abs(theta - y).max() <= solve.tolerance(dtype)) & (value < jnp.inf)
            return jnp.where(known, jnp.exp(floor), 0), jnp.where(known, jnp.exp(ceiling), 1)

        z = solve.descend(self.system, y.T)
        z = jnp.where(jnp.isfinite(z).all(1, keepdims=True), z, y.T)
        return Proposals(_State(y, z.T), u, wait, jax.vmap(squeeze)(y.T, z))

    def log_ratio(self, problem: Problem, state: _State) -> tuple[Array, Array, _State | None]:
        def one(y: Array, start: Array) -> tuple[Array, Array, Array]:
            found = solve.newton(self.system, y, start)
            value, ratio = self._log_ratio_but_jacobian(problem, found.z, found.theta)
            return ratio - found.log_det, status_of(value, found.solved), found.z

        ratio, status, z = jax.vmap(one)(state.y.T, state.z.T)
        return ratio, status, state._replace(z=z.T)

    def points(self, problem: Problem, state: _State) -> PyTree:
        return unflatten(problem, jax.vmap(self.system.point)(state.z.T))

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        def at(x: Array) -> Claims:
            height = self.log_mass + self.system.least_log_density(x)
            return Claims(height, reading=self.ridges.log_density(None, x), slack=self.ridges.slack)

        return jax.vmap(at)(jax.vmap(flatten)(points))


class _Parts(NamedTuple):
    system: System
    log_floor: Array  # these two are without h
    log_mass: Array
    loss: Array  # that is known before any proposal, in nats
    cause: Array


def _normal(ridges: RidgeSum, quadratic: Quadratic) -> _Parts:
    """With no general terms, the envelope is the target."""
    found, none = gaussian.solve(quadratic), quadratic.targets[:0]
    system = System(found.centre, found.factor, quadratic.rows[:0], none, None, none, none)
    margin = gaussian.margin(quadratic, found.centre, found.factor, ridges.written_rows)
    ends = found.log_mass - margin, found.log_mass + margin
    return _Parts(system, *ends, none.sum(), COLLINEAR.where(found.singular, found.weakest))


@dataclasses.dataclass(frozen=True)
class Transport(Method):
    """Builds the envelope for this many `draws`. With `floor`, it also bounds log Z from below."""

    structure: Structure
    draws: float
    max_steps: int
    floor: bool = False

    def pace(self, problem: Problem) -> Pace:
        tune, count, size = tuning.current(), self.structure.general_count, problem.base.size
        together = tune.fit(16 * count + problem.elements + size**2, tune.max_lanes)
        if tune.waits_for_host and self.draws < math.inf:  # Their long blocks must fit a pass too.
            together = tune.fit(block_for(int(self.draws)) * problem.elements, together)
        return Pace(together, 1e4 * count, solve.work(count, size) + 10 * problem.elements)

    def _general(self, problem: Problem, ridges: RidgeSum, quadratic: Quadratic) -> _Parts:
        effort, shapes = Effort.of(problem.base.size, self.draws), terms.shapes(ridges)
        start = feasible_start(problem)
        bound = bounding.build(ridges, quadratic, shapes, start, effort, self.floor)
        ones = jnp.ones_like(quadratic.targets)
        system = bounding.system(ridges, bound, quadratic.rows, ones, 0 * ones)
        squares = (quadratic.residuals(system.centre) ** 2).sum() / 2
        ends = bound.log_floor - squares, bound.log_mass - squares
        cause = causes.first(collinear(ridges, quadratic.rows), bound.cause)
        return _Parts(system, *ends, bound.idle_loss, jnp.where(bound.cause != 0, cause, 0))

    def finish(self, problem: Problem, state: None) -> Transported:
        ridges = ridge_sum.of(self.structure, problem)
        quadratic, (count, size) = ridges.quadratic(ridges.gaussians().targets), ridges.rows.shape
        parts = self._general(problem, ridges, quadratic) if count else _normal(ridges, quadratic)
        hopeless = LOW_ACCEPTANCE.where(parts.loss > math.log(self.max_steps))
        cause = causes.first(CONVEX.where(~ridges.is_concave()), parts.cause, hopeless)
        rest = ridges.rest()
        floor, log_mass = parts.log_floor + rest, parts.log_mass + rest
        known = report(problem, ridges, cause, -parts.loss, floor, log_mass)
        squeezes = self.draws * count * (size**2 + 50) > _WORTH_A_SQUEEZE
        typical = unless_failed(problem, parts.system.centre, known)
        return Transported(ridges, parts.system, log_mass, typical, known, squeezes)


def bid(request: Request) -> Bid:
    structure = request.finding.structure
    if structure is None or structure.outer:
        return Bid(None, "it is not a ridge sum in all its coordinates")
    if request.selects_boxes:
        return Bid(None, "max_regions selects boxes")
    method = Transport(structure, request.draws, request.max_steps, request.count is None)
    if structure.general:
        return with_risk(request, Bid(method, "a transport envelope", setup=1000, each=20))
    return with_risk(request, Bid(method, "a normal envelope, by a linear solve", each=1.2))

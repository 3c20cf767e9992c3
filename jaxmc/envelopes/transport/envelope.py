"""The transport envelope of a ridge sum with no outer coordinates.

A proposal is x = m + L z, where Θ(z) is a standard normal y. Its density is φ(y) det J / det L, and
its ratio is f over B times that. Since Σ c log T′ ≤ log det J ≤ Σ c (T′ - 1), a squeeze settles
most proposals without J.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, Cause
from jaxmc.envelopes.protocol import Claims, Method, Proposals, Report, variates
from jaxmc.envelopes.ridges import (
    COLLINEAR,
    feasible_start,
    log_joint,
    report,
    status_of,
    unless_failed,
    with_risk,
)
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import gaussian, solve, terms
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.envelopes.transport.fit import Quadratic
from jaxmc.envelopes.transport.maps import LOG_ROOT_TAU
from jaxmc.envelopes.transport.solve import System
from jaxmc.structure import ridge_sum
from jaxmc.structure.ridge_sum import RidgeSum, flatten
from jaxmc.structure.split import Structure, unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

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


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["ridges", "centre", "factor", "system", "log_mass", "report"],
    meta_fields=["squeezes"],
)
@dataclasses.dataclass(frozen=True)
class Transported:
    ridges: RidgeSum
    centre: Array  # [d], m
    factor: Array  # [d, d], L
    system: System
    log_mass: Array
    report: Report
    squeezes: bool
    touches = True

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.system.directions.shape
        wanted = 1 << max(1, min(draws.bit_length(), max(4, draws.bit_length() - 3)))
        together = tune.fit(
            max((count + size) * size // 4, problem.elements),
            min(wanted, tune.max_lanes // _SHORTER_PASSES),
        )
        if not self.squeezes:
            return together, together
        block = tune.fit(max(count, problem.elements) // 2, min(wanted, tune.max_proposals))
        block = max(block, min(wanted, 64))
        return block, min(together, max(1, block // 8))

    def _point(self, problem: Problem, z: Array) -> PyTree:
        return unflatten(problem, self.centre + matmul(self.factor, z))

    def _log_ratio_but_jacobian(
        self, problem: Problem, z: Array, theta: Array
    ) -> tuple[Array, Array]:
        value = log_joint(problem, self._point(problem, z))
        volume = jnp.log(jnp.diag(self.factor)).sum() + len(z) * LOG_ROOT_TAU
        return value, (value - self.log_mass) + (volume + (theta**2).sum() / 2)

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype = self.centre.dtype
        _, u, wait, _, y = variates(seed, numbers, 0, len(self.centre), dtype)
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
            found = solve.Solution(y, y, jnp.zeros((), y.dtype), jnp.bool(True))
            if self.system.maps is not None:
                found = solve.newton(self.system, y, start)
            value, ratio = self._log_ratio_but_jacobian(problem, found.z, found.theta)
            return ratio - found.log_det, status_of(value, found.solved), found.z

        ratio, status, z = jax.vmap(one)(state.y.T, state.z.T)
        return ratio, status, state._replace(z=z.T)

    def points(self, problem: Problem, state: _State) -> PyTree:
        return jax.vmap(functools.partial(self._point, problem))(state.z.T)

    def typical_point(self, problem: Problem) -> PyTree:
        return unless_failed(problem, self.centre, self.report)

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        def at(x: Array) -> Claims:
            density = least_log_density(self.system, self.centre, self.factor, x)
            return Claims(self.log_mass + density, reading=self.ridges.log_density(None, x))

        return jax.vmap(at)(jax.vmap(flatten)(points))


def least_log_density(system: System, centre: Array, factor: Array, x: Array) -> Array:
    """A proposal's log density at x, with `System.least_log_det` in place of log det J."""
    theta = z = lax.linalg.triangular_solve(factor, (x - centre)[:, None], left_side=True)[:, 0]
    volume = jnp.log(jnp.diag(factor)).sum() + len(z) * LOG_ROOT_TAU
    if system.maps is not None:
        theta, slopes = system.at(z, rolled=True)
        volume -= system.least_log_det(slopes)
    return -volume - (theta**2).sum() / 2


def quadratic_of(ridges: RidgeSum, rows: Array, targets: Array) -> Quadratic:
    return Quadratic(rows, targets, ridges.linear, jnp.ones(len(rows), bool))


class _Parts(NamedTuple):
    centre: Array
    factor: Array
    system: System
    log_floor: Array  # these two are without h
    log_mass: Array
    loss: Array  # that is known before any proposal, in nats
    cause: Array


def _normal(ridges: RidgeSum, quadratic: Quadratic) -> _Parts:
    """With no general terms, the envelope is the target."""
    found, none = gaussian.solve(quadratic), quadratic.targets[:0]
    system = System(quadratic.rows[:0], none, None, none, none)
    cause = COLLINEAR.where(found.singular, found.weakest)
    margin = gaussian.margin(quadratic, found.centre, found.factor, ridges.written_rows)
    ends = found.log_mass - margin, found.log_mass + margin
    return _Parts(found.centre, found.factor, system, *ends, none.sum(), cause)


@dataclasses.dataclass(frozen=True)
class Transport(Method):
    """Builds the envelope for this many `draws`. With `floor`, it also bounds log Z from below."""

    structure: Structure
    draws: float
    max_steps: int
    floor: bool = False

    def side_by_side(self, problem: Problem) -> int:
        tune, size = tuning.current(), problem.base.size
        return tune.fit(
            16 * self.structure.general_count + problem.elements + size**2, tune.max_lanes
        )

    def work(self, problem: Problem) -> tuple[float, float]:
        count, size = self.structure.general_count, problem.base.size
        return 1e4 * count, solve.work(count, size) + 10 * problem.elements

    def start(self, problem: Problem) -> None:
        return None

    def _general(self, problem: Problem, ridges: RidgeSum, quadratic: Quadratic) -> _Parts:
        effort, shapes = Effort.of(problem.base.size, self.draws), terms.shapes(ridges)
        start = feasible_start(problem)
        bound = bounding.build(ridges, quadratic, shapes, start, effort, self.floor)
        ones, fit = jnp.ones_like(quadratic.targets), bound.fit
        system = bounding.system(ridges, bound, quadratic.rows, ones, 0 * ones)
        rows = LOG_ROOT_TAU * jnp.trace(system.curvature)
        rows -= (quadratic.residuals(fit.centre) ** 2).sum() / 2
        floor = -jnp.inf if bound.log_floor is None else bound.log_floor
        ends = floor + rows, bound.log_mass + rows
        return _Parts(fit.centre, fit.factor, system, *ends, bound.idle_loss, bound.cause)

    def finish(self, problem: Problem, state: None) -> Transported:
        ridges = ridge_sum.of(self.structure, problem)
        gaussians, (count, size) = ridges.gaussians(), ridges.rows.shape
        quadratic = quadratic_of(ridges, ridges.gaussian_rows, gaussians.targets)
        parts = self._general(problem, ridges, quadratic) if count else _normal(ridges, quadratic)
        hopeless = LOW_ACCEPTANCE.where(parts.loss > math.log(self.max_steps))
        cause = causes.first(CONVEX.where(~ridges.is_concave()), parts.cause, hopeless)
        rest = ridges.rest()
        floor, log_mass = parts.log_floor + rest, parts.log_mass + rest
        known = report(problem, ridges, cause, -parts.loss, floor, log_mass)
        squeezes = self.draws * count * (size**2 + 50) > _WORTH_A_SQUEEZE
        return Transported(ridges, *parts[:3], log_mass, known, squeezes)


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

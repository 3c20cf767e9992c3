"""The transport envelope of a ridge sum with no outer coordinates.

A proposal's ratio is f over B times the density that `solve` gives it. `Transported` finds that by
Newton's method, and `Squeezed` is the same envelope in a longer program that is faster.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request, dense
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
from jaxmc.envelopes.transport import determinant, solve, terms, tiles
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.envelopes.transport.descent import descend
from jaxmc.envelopes.transport.solve import System
from jaxmc.envelopes.transport.tiles import Tiles
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure, unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import positions, running_count

# From this many multiplications in Jacobians on, the squeeze repays the time to compile it.
_WORTH_A_SQUEEZE = 3e8
# Newton's method waits for the slowest proposal of a pass, so a CPU's passes are short.
_SHORTER_PASSES = 4
# A product with fewer proposals than this is slow for each.
_FEWEST = 64
# Of a block, one in so many are bounded more closely at once.
_OPEN = 8

CONVEX = Cause(
    Status.OUT_OF_STEPS,
    "A quadratic term of the log density curves upwards, so it has no normal envelope. Check the "
    "signs of its weights, or that its matrix is positive definite.",
)


class _State(NamedTuple):
    z: Array  # [d, block], the solution, or y before there is one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transported:
    ridges: RidgeSum
    system: System
    log_mass: Array
    typical: PyTree
    report: Report
    touches = True

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.system.directions.shape
        together = tune.fit(
            max((count + size) * size // 4, problem.elements),
            min(block_for(draws), tune.max_lanes // _SHORTER_PASSES),
        )
        return together, together

    def _but_jacobian(
        self, problem: Problem, z: Array, theta: Array, solved: Array
    ) -> tuple[Array, Array]:
        """The log ratio without log det J, and the status."""
        value = log_joint(problem, unflatten(problem, self.system.point(z)))
        return (value - self.log_mass) - self.system.log_density(theta), status_of(value, solved)

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        _, u, wait, _, y = variates(seed, numbers, 0, len(self.system.centre), self.log_mass.dtype)
        return Proposals(_State(y), u, wait)

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, PyTree | None]:
        def one(y: Array) -> tuple[Array, Array, Array]:
            z, theta, log_det, solved = solve.newton(self.system, y, y)
            ratio, status = self._but_jacobian(problem, z, theta, solved)
            return ratio - log_det, status, z

        ratio, status, z = jax.vmap(one)(state.z.T)
        return ratio, status, _State(z.T)

    def points(self, problem: Problem, state: PyTree) -> PyTree:
        return unflatten(problem, jax.vmap(self.system.point)(state.z.T))

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        def at(x: Array) -> Claims:
            height = self.log_mass + self.system.least_log_density(x)
            return Claims(height, reading=self.ridges.log_density(None, x), slack=self.ridges.slack)

        return jax.vmap(at)(jax.vmap(flatten)(points))


def _where(wanted: Array, fn: Callable, inputs: tuple, others: PyTree, together: int) -> PyTree:
    """`fn` of the rows that are `wanted`, `together` at a time, and elsewhere `others`."""
    size, ranks = len(wanted), running_count(wanted)
    pending, count = positions(wanted, ranks), ranks[-1]

    def evaluate(index: Array, results: PyTree) -> PyTree:
        at = lax.dynamic_slice_in_dim(pending, index * together, together)
        found = fn(*jax.tree.map(lambda leaf: leaf[at], inputs))
        at = jnp.where(index * together + jnp.arange(together, dtype=np.int32) < count, at, size)
        return jax.tree.map(lambda old, new: old.at[at].set(new, mode="drop"), results, found)

    return lax.fori_loop(jnp.int32(0), -(-count // together), evaluate, others)


class _Solved(NamedTuple):
    z: Array  # [d, block]
    ratio: Array  # [block], in logarithms and without log det J
    status: Array
    uniforms: Array  # [2, block] for `determinant.screen`, or none


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squeezed(Transported):
    """Solves by `descend`, and forms J only where the bounds of `determinant` do not decide."""

    tiles: Tiles

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.system.directions.shape
        wanted = min(block_for(draws), tune.max_proposals)
        block = max(tune.fit(max(self.tiles.length, size), wanted), min(wanted, _FEWEST))
        each = size**2 // 4 if self.tiles.are_packed else count // tiles.STREAMED
        return block, tune.fit(each, max(1, block // _OPEN))

    def _few(self, block: int) -> int:
        """For how many at once to form J one by one, which few proposals need."""
        tune, (count, size) = tuning.current(), self.system.directions.shape
        return tune.fit((count + size) * size, max(1, block // _OPEN))

    def _but_jacobians(self, problem: Problem, *solutions: Array) -> tuple[Array, Array]:
        """Of a block, in passes that fit the density."""
        size = len(solutions[0])
        each = max(tuning.current().fit(problem.elements, size), min(size, _FEWEST))
        passes = [a.reshape(-1, each, *a.shape[1:]) for a in solutions]
        one = functools.partial(self._but_jacobian, problem)
        ratio, status = lax.map(lambda own: jax.vmap(one)(*own), passes)
        return ratio.ravel(), status.ravel()

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        extra, dtype = 0 if self.tiles.are_packed else 2, self.log_mass.dtype
        _, u, wait, uniforms, y = variates(seed, numbers, extra, len(self.system.centre), dtype)

        def finish(y: Array, z: Array, theta: Array) -> tuple[Array, Array, Array]:
            found = solve.newton(self.system, y, jnp.where((jnp.abs(theta - y) < 1).all(), z, y))
            return found.z, found.theta, found.solved

        z, theta, solved = (a.T for a in descend(self.tiles, y))
        found = _where(
            ~solved, jax.vmap(finish), (y.T, z, theta), (z, theta, solved), self._few(len(u))
        )
        z, (ratio, status) = found[0].T, self._but_jacobians(problem, *found)
        most, width = self.tiles.window(z)
        floor, usable = ratio - most, (status == 0) & (width < jnp.inf)
        ends = jnp.where(usable, floor, -jnp.inf), jnp.where(usable, floor + width, 0)
        squeeze = jnp.exp(ends[0]), jnp.exp(ends[1])
        return Proposals(_Solved(z, ratio, status, uniforms), u, wait, squeeze)

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, None]:
        """Where J is costly, the ratio is random, and its mean is the true one."""

        def gains(z: Array, found: determinant.Screen) -> Array:
            return jax.vmap(determinant.gain)(found, self.tiles.jacobians(z.T))

        if self.tiles.are_packed:
            log_det = jax.vmap(determinant.of)(self.tiles.jacobians(state.z))
        else:
            z, screen = state.z.T, functools.partial(determinant.screen, self.system)
            found = jax.vmap(screen)(z, state.uniforms.T)
            none = jnp.zeros_like(found.most)
            log_det = found.most - _where(found.passes, gains, (z, found), none, self._few(len(z)))
        status = jnp.where(jnp.isfinite(log_det), state.status, np.int32(Status.IMPRECISE))
        return state.ratio - log_det, status, None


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

    def _squeezes(self, problem: Problem) -> bool:
        count = self.structure.general_count
        return count > 0 and self.draws * count * (problem.base.size**2 + 50) > _WORTH_A_SQUEEZE

    def _general(self, problem: Problem, ridges: RidgeSum, quadratic: Quadratic) -> _Parts:
        effort, shapes = Effort.of(problem.base.size, self.draws), terms.shapes(ridges)
        if self._squeezes(problem):
            effort = effort.in_tiles(tiles.length(len(ridges.offsets)))
        start = feasible_start(problem)
        bound = bounding.build(ridges, quadratic, shapes, start, effort, self.floor)
        ones = jnp.ones_like(quadratic.targets)
        system = bounding.system(ridges, bound, quadratic.rows, ones, -bound.pulls)
        squares = (quadratic.residuals(system.centre) ** 2).sum() / 2
        ends = bound.log_floor - squares, bound.log_mass - squares
        cause = causes.first(collinear(ridges, quadratic.rows), bound.cause)
        return _Parts(system, *ends, bound.idle_loss, jnp.where(bound.cause != 0, cause, 0))

    def finish(self, problem: Problem, state: None) -> Transported:
        ridges = ridge_sum.of(self.structure, problem)
        quadratic, count = ridges.quadratic(ridges.gaussians().targets), len(ridges.offsets)
        parts = self._general(problem, ridges, quadratic) if count else _normal(ridges, quadratic)
        hopeless = LOW_ACCEPTANCE.where(parts.loss > math.log(self.max_steps))
        cause = causes.first(CONVEX.where(~ridges.is_concave()), parts.cause, hopeless)
        rest = ridges.rest()
        floor, log_mass = parts.log_floor + rest, parts.log_mass + rest
        known = report(problem, ridges, cause, -parts.loss, floor, log_mass)
        typical = unless_failed(problem, parts.system.centre, known)
        fields = ridges, parts.system, log_mass, typical, known
        if self._squeezes(problem):
            return Squeezed(*fields, Tiles.of(parts.system))
        return Transported(*fields)


@dense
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

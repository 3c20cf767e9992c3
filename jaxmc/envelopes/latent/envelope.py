"""The envelope of a ridge sum with outer coordinates.

A proposal picks a cell by its mass, u under the cell's plane, and x given θ. Its ratio is the
user's own density, with the Jacobians, over exp(plane(u)) times the density of x given θ. An
inside may mend that density: see `Inside.judged`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise, tuning
from jaxmc.draws import PyTree
from jaxmc.envelopes import planes
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.cells import Inside
from jaxmc.envelopes.lookup import Lookup, locate
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Claims, Proposals, Report, block_for, variates
from jaxmc.envelopes.ridges import log_joint, status_of
from jaxmc.measures.product import flatten
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import entries


class State(NamedTuple):
    cell: Array  # [block]
    uniforms: Array  # [D, block]
    y: Array  # [d, block], standard normal
    point: Array  # [D + d, block], the user's coordinates once `log_ratio` has found them
    counts: Array  # [block], false if the lookup thins it out, whatever its density is


class Place(NamedTuple):
    """A proposal's θ. A log density there is (density - top) + rest above its cell's plane."""

    outer: Outer
    kept: PyTree
    top: Array
    rest: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled:
    inside: Inside = dataclasses.field(metadata={"static": True})
    ridges: RidgeSum
    planes: Plane  # [cells]
    signs: Array  # [cells, D]
    kept: PyTree  # [cells]
    lookup: Lookup
    typical: PyTree
    report: Report
    touches = True

    @property
    def log_mass(self) -> Array:
        return self.lookup.log_mass

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.ridges.rows.shape
        work = max((count + len(self.ridges.gaussian_rows)) * size // 2, problem.elements // 8)
        block = tune.fit(work, min(block_for(draws), tune.max_lanes))
        return block, block

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype, outer = self.signs.dtype, self.signs.shape[1]
        bits, u, wait, uniforms, y = variates(
            seed, numbers, outer, problem.base.size - outer, dtype
        )
        point = jnp.zeros((problem.base.size, len(numbers)), dtype)
        cell = self.lookup.pick(bits)
        return Proposals(State(cell, uniforms, y, point, u < self.lookup.kept[cell]), u, wait)

    def place(self, picked: Array, uniforms: Array) -> Place:
        is_spare = picked == len(self.signs)
        cell = jnp.where(is_spare, self.lookup.table[0], picked)
        own = self.planes, self.signs, self.kept
        plane, signs, kept = entries(own, cell)
        corner, *fall = planes.descent(plane)
        offset = planes.descend(uniforms, jnp.zeros_like(corner), *fall)
        offset = jnp.clip(offset, plane.low - corner, plane.high - corner)
        structure = self.ridges.structure
        outer = axes.outer_near(structure, corner, offset, signs)
        rest = axes.log_jacobian(structure, list(corner + offset)) - (plane.slope * offset).sum()
        return Place(outer, kept, plane.top, rest)

    def log_ratio(self, problem: Problem, state: State) -> tuple[Array, Array, State]:
        def one(picked: Array, uniforms: Array, y: Array) -> tuple[Array, Array, Array]:
            outer, kept, top, rest = self.place(picked, uniforms)
            inner, log_density, solved = self.inside.given(self.ridges, kept, outer).draw(y)
            x, log_jacobian = self.ridges.point(problem, outer, inner)
            height, value = top + log_density - rest, log_joint(problem, x)
            value = self.inside.judged(self.ridges, problem, (outer, inner), value, height)
            ratio = (value - top) + (log_jacobian + rest - log_density)
            ratio += jnp.log(self.lookup.kept[picked])
            return ratio, status_of(value, solved), flatten(x)

        ratio, status, point = jax.vmap(one, (0, 1, 1), (0, 0, 1))(*state[:3])
        # The lookup picks even a negligible cell now and then, where the density may overflow.
        void = ~state.counts & (status != 0)
        ratio, status = jnp.where(void, -jnp.inf, ratio), jnp.where(void, 0, status)
        return ratio, status, state._replace(point=point)

    def points(self, problem: Problem, state: State) -> PyTree:
        return unflatten(problem, state.point.T)

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        ridges, structure = self.ridges, self.ridges.structure
        x = jax.vmap(flatten)(points)
        # Beyond the edge of an infinite end there is no claim.
        low, high = (flatten(end)[np.array(structure.outer)] for end in problem.base.support())
        u, signs = axes.of_outer(structure, x[:, np.array(structure.outer)])

        def ends(numbers: Array) -> tuple[list, list]:
            own = self.signs[numbers]
            return [self.planes.low[numbers], own], [self.planes.high[numbers], own]

        def at(x: Array, u: Array, signs: Array, cell: Array) -> Claims:
            theta = x[np.array(structure.outer)]
            outer = axes.outer_at(structure, list(u), signs)._replace(values=list(theta))
            inner, log_jacobian = ridges.inner_of(problem, outer, x)
            plane, kept = entries((self.planes, self.kept), jnp.maximum(cell, 0))
            fall = (plane.slope * axes.offset_of(structure, plane.corner, u, theta)).sum()
            height = plane.top + fall - axes.log_jacobian(structure, list(u))
            given = self.inside.given(ridges, kept, outer)
            height += given.least_log_density(inner) - log_jacobian
            reading = ridges.log_density(outer, inner) - log_jacobian
            overflows = (jnp.abs(given.log_weights) > axes.MOST_LOG_WEIGHT).any()
            height = jnp.where((cell < 0) | (plane.top == -jnp.inf), -jnp.inf, height)
            reading = jnp.where(cell < 0, -jnp.inf, reading)
            beyond = (u < self.planes.low.min(0)) & (low == -jnp.inf)
            beyond |= (u > self.planes.high.max(0)) & (high == jnp.inf)
            blind = jnp.where(cell < 0, beyond.any(), overflows | jnp.isinf(inner).any())
            found = Claims(height, reading=reading, blind=blind, slack=ridges.slack)
            in_base = ((low < theta) & (theta < high)).all()
            return self.inside.audited(ridges, outer, found, cell >= 0, in_base)

        return jax.vmap(at)(x, u, signs, locate([u, signs], ends, self.report.regions))

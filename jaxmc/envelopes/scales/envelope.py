"""The envelope of a ridge sum with outer coordinates: its refinement and its proposals.

A proposal picks a cell by its mass, u under the cell's plane, and x given θ. Its ratio is the
user's own density, with the Jacobians, over exp(plane(u)) times the density of x given θ.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import planes
from jaxmc.envelopes.lookup import Lookup
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Cause, Proposals, Report, variates
from jaxmc.envelopes.scales import axes, cells
from jaxmc.envelopes.scales.cells import Cell
from jaxmc.envelopes.scales.inner import Conjugate, Mixed, Setting, Sites
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import envelope as transport
from jaxmc.envelopes.transport import solve
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.search.limits import MARGIN
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.structure import concavity, ridge_sum
from jaxmc.tracing.structure.ridge_sum import RidgeSum, flatten
from jaxmc.tracing.structure.split import Structure, unflatten

# A cut saves about this share of its cell's waste.
_SAVING = 0.4
_ENOUGH_ACCEPTANCE = 0.97
# By the number of outer coordinates. Cells with hulls are also limited by the floats that they
# hold.
_MOST_CELLS, _MOST_FLOATS = (0, 256, 2048, 16384), 1 << 26


class _State(NamedTuple):
    cell: Array  # [block]
    uniforms: Array  # [D, block]
    y: Array  # [d, block], standard normal
    point: Array  # [D + d, block], the user's coordinates once `log_ratio` has found them


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["ridges", "planes", "signs", "sites", "lookup", "report"],
    meta_fields=["inner"],
)
@dataclasses.dataclass(frozen=True)
class Scaled:
    inner: Conjugate | Mixed
    ridges: RidgeSum
    planes: Plane  # [cells]
    signs: Array  # [cells, D]
    sites: Sites | None  # [cells]
    lookup: Lookup
    report: Report
    touches = True

    @property
    def log_mass(self) -> Array:
        return self.lookup.log_mass

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, (count, size) = tuning.current(), self.ridges.rows.shape
        work = max((count + len(self.ridges.gaussian_rows)) * size // 2, problem.elements // 8)
        wanted = 1 << max(1, min(draws.bit_length(), max(4, draws.bit_length() - 3)))
        block = tune.fit(work, min(wanted, tune.max_lanes))
        return block, block

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype, outer = self.signs.dtype, self.signs.shape[1]
        bits, u, wait, uniforms, y = variates(
            seed, numbers, outer, problem.base.size - outer, dtype
        )
        point = jnp.zeros((problem.base.size, len(numbers)), dtype)
        return Proposals(_State(self.lookup.pick(bits), uniforms, y, point), u, wait)

    def log_ratio(self, problem: Problem, state: _State) -> tuple[Array, Array, _State]:
        ridges, structure = self.ridges, self.ridges.structure

        def one(picked: Array, uniforms: Array, y: Array) -> tuple[Array, Array, Array]:
            is_spare = picked == len(self.signs)
            cell = jnp.where(is_spare, self.lookup.table[0], picked)
            own = self.planes, self.signs, self.sites
            plane, signs, sites = jax.tree.map(lambda a: a[cell], own)
            u = jnp.clip(planes.descend(uniforms, *planes.descent(plane)), plane.low, plane.high)
            outer = axes.outer_at(structure, list(u), signs)
            found = self.inner.propose(ridges, sites, ridges.gaussians(outer), y)
            x, log_jacobian = ridges.point(problem, outer, found.x)
            value = transport.log_joint(problem, x)
            height = (plane.slope * (u - plane.corner)).sum() + found.log_density
            ratio = (value - plane.top) + (
                log_jacobian + axes.log_jacobian(structure, list(u)) - height
            )
            ratio += jnp.log(self.lookup.kept[picked])
            return ratio, transport.status_of(value, found.solved), flatten(x)

        ratio, status, point = jax.vmap(one, (0, 1, 1), (0, 0, 1))(*state[:3])
        return ratio, status, state._replace(point=point)

    def points(self, problem: Problem, state: _State) -> PyTree:
        return unflatten(problem, state.point.T)

    def typical_point(self, problem: Problem) -> PyTree:
        return unflatten(problem, transport.feasible_start(problem))


class _Refinement(NamedTuple):
    ridges: RidgeSum
    roots: axes.Roots
    setting: Setting
    cells: Cell  # [capacity]; one that is not in use has no mass
    used: Array
    outlook: "_Outlook"


class _Outlook(NamedTuple):
    next: Array  # the cell to cut
    log_acceptance: Array
    log_saving: Array  # the share of the envelope's mass that the cut should remove
    open_cell: Array  # with the most mass in the shell, if that is too much, or else -1
    improper: Array


def _outlook(all_cells: Cell) -> _Outlook:
    masses, losses = all_cells.log_mass, all_cells.loss
    log_z = logsumexp(jnp.where(masses < jnp.inf, masses - losses, -jnp.inf))
    total, wastes = logsumexp(masses), masses + jnp.log(-jnp.expm1(-losses - 1e-6))
    worst = jnp.argmax(all_cells.shell).astype(np.int32)
    is_open = all_cells.shell[worst] > log_z - MARGIN
    # The shell is cleared once the bulk is known, since it is measured against the bulk's mass.
    clearing = is_open & (all_cells.shell[worst] + MARGIN > wastes.max()) & (total - log_z < 3)
    chosen = jnp.where(clearing, worst, jnp.argmax(wastes).astype(np.int32))
    plane = jax.tree.map(lambda a: a[worst], all_cells.plane)
    improper = clearing & (losses[worst] < 1) & ((plane.high - plane.low).min() < 4)
    improper &= all_cells.shell[worst] > masses[worst] - 2
    log_acceptance = jnp.where(total < jnp.inf, log_z - total, -jnp.inf)
    saving = jnp.where(total < jnp.inf, wastes.max() - total, 0) + math.log(_SAVING)
    return _Outlook(chosen, log_acceptance, saving, jnp.where(is_open, worst, -1), improper)


@dataclasses.dataclass(frozen=True)
class Scales:
    """Cuts the cell that wastes most, for as long as that saves time on this many `draws`."""

    structure: Structure
    draws: float
    max_steps: int
    floor: bool = False
    max_cells: int | None = None

    @property
    def inner(self) -> Conjugate | Mixed:
        if self.structure.only_priors and not concavity.has_concave_term(self.structure):
            return Conjugate(self.floor)
        return Mixed(self.floor, Effort.of(len(self.structure.inner), self.draws))

    def side_by_side(self, problem: Problem) -> int:
        return tuning.current().envelopes

    def _blank(self, ridges: RidgeSum, roots: axes.Roots) -> Cell:
        """The roots, with no bound yet, and room for the other cells."""
        inner, (count, outer), dtype = self.inner, roots.low.shape, roots.low.dtype
        capacity, sites, zero = self.max_cells or _MOST_CELLS[outer], None, jnp.zeros((), dtype)
        if isinstance(inner, Mixed):
            rows = jnp.zeros(len(ridges.gaussian_rows), dtype)
            blank = bounding.blank(ridges, inner.effort, self.floor)
            sites = Sites(rows, rows, rows == 0, rows, rows, zero, zero, blank)
            floats = sum(leaf.size for leaf in jax.tree.leaves(sites))
            capacity = self.max_cells or max(32, min(capacity // 2, _MOST_FLOATS // floats))
        capacity = max(capacity, 2 * count)
        which = np.minimum(np.arange(capacity, dtype=np.int32), count - 1)
        low, high = roots.low[which], roots.high[which]
        live = (np.arange(capacity) < count) & (low < high).all(1)
        zeros, none = jnp.zeros(capacity, dtype), jnp.full(capacity, -jnp.inf, dtype)
        axis = jnp.zeros(capacity, np.int32)
        sites = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), sites)
        plane = Plane(low, high, jnp.zeros_like(low), zeros, zeros)
        masses = jnp.where(live, jnp.inf, none)
        return Cell(plane, jnp.asarray(which), masses, zeros + 1, axis, none, axis, none, sites)

    def work(self, problem: Problem) -> tuple[float, float]:
        """A cell's time goes into factorisations, which no compiler option slows, or into hulls."""
        count = self.structure.general_count * isinstance(self.inner, Mixed)
        hulls = 1e5 * count * 4 ** (len(self.structure.outer) - 1)
        return hulls, 2 * solve.work(count, problem.base.size) + 10 * problem.elements

    def start(self, problem: Problem) -> _Refinement:
        ridges, roots = ridge_sum.of(self.structure, problem), axes.roots(self.structure, problem)
        setting, blank = self.inner.setting(ridges, problem, roots), self._blank(ridges, roots)
        first, unknown = jnp.argmax(blank.log_mass).astype(np.int32), blank.shell[0]
        outlook = _Outlook(first, unknown, blank.plane.top[0], jnp.int32(-1), jnp.bool(False))
        return _Refinement(ridges, roots, setting, blank, jnp.int32(len(roots.low)), outlook)

    def unfinished(self, problem: Problem, state: _Refinement) -> Array:
        outlook = state.outlook
        saved = outlook.log_saving - outlook.log_acceptance + math.log(self.draws)
        pays = saved > math.log(2 * self.inner.cell_cost)
        pays |= outlook.log_acceptance < math.log(100 / self.max_steps)
        pays &= outlook.log_acceptance < math.log(_ENOUGH_ACCEPTANCE)
        possible = (state.used < len(state.cells.loss)) & (state.setting.cause == 0)
        possible &= (state.cells.log_mass[outlook.next] > -jnp.inf) & (problem.base.status() == 0)
        return possible & ~outlook.improper & (pays | (outlook.open_cell >= 0))

    def refine(self, problem: Problem, state: _Refinement) -> _Refinement:
        at, old = state.outlook.next, state.cells
        low, high, which = old.plane.low[at], old.plane.high[at], old.root[at]
        is_cut = jnp.arange(len(low), dtype=np.int32) == old.axis[at]
        cut = axes.middle(low, high, state.setting.origin)

        def add_half(upper: Array, all_cells: Cell) -> Cell:
            ends = (
                jnp.where(is_cut & (upper == 1), cut, low),
                jnp.where(is_cut & (upper == 0), cut, high),
            )
            cell = cells.bound(self.inner, state.ridges, state.setting, state.roots, which, *ends)
            place = jnp.where(upper == 1, state.used, at)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
            return jax.tree.map(write, all_cells, cell)

        new = lax.fori_loop(0, 2, add_half, old)
        return state._replace(cells=new, used=state.used + 1, outlook=_outlook(new))

    def progress(self, state: _Refinement) -> tuple[Array, Array]:
        return state.used, state.outlook.log_acceptance

    def finish(self, problem: Problem, state: _Refinement) -> Scaled:
        found, outlook = state.cells, state.outlook
        total, is_open = logsumexp(found.log_mass), outlook.open_cell >= 0
        hopeless = outlook.log_acceptance < -math.log(self.max_steps)
        cause = jnp.select(
            [state.setting.cause != 0, total == jnp.inf, is_open, hopeless],
            [
                state.setting.cause,
                *map(np.int32, (Cause.NO_FIT, Cause.OPEN_TAIL, Cause.LOW_ACCEPTANCE)),
            ],
            np.int32(0),
        )
        report = transport.report(
            problem, cause, outlook.log_acceptance, logsumexp(found.log_floor), total
        )
        coordinate = jnp.asarray(self.structure.outer, np.int32)[
            found.shell_axis[outlook.open_cell]
        ]
        improper = outlook.improper & (report.cause != 0)
        report = report._replace(
            status=jnp.where(improper, np.int32(Status.UNBOUNDED), report.status),
            cause=jnp.where(improper, np.int32(Cause.IMPROPER_SCALE), report.cause),
            regions=state.used,
            coordinate=jnp.where(is_open, coordinate, -1),
        )
        signs, lookup = state.roots.signs[found.root], Lookup.of(found.log_mass)
        return Scaled(self.inner, state.ridges, found.plane, signs, found.sites, lookup, report)

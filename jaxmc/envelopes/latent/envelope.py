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
from jaxmc.envelopes import causes, planes
from jaxmc.envelopes.bids import Bid, Request, Risk
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, OPEN_TAIL, Cause
from jaxmc.envelopes.latent import axes, cells
from jaxmc.envelopes.latent.cells import Cell
from jaxmc.envelopes.latent.curves import Curves
from jaxmc.envelopes.latent.inner import IMPROPER, Conjugate, Mixed, Setting, Sites
from jaxmc.envelopes.lookup import Lookup, locate
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Claims, Proposals, Report, variates
from jaxmc.envelopes.ridges import log_joint, report, status_of, unless_failed, with_risk
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import solve
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.search.limits import MARGIN
from jaxmc.structure import concavity, ridge_sum
from jaxmc.structure.ridge_sum import RidgeSum, flatten
from jaxmc.structure.split import Structure, unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import take

#: Boxes in more outer coordinates than this are too many.
MOST_OUTER = 3
#: Each cell of the outer coordinates factorises a matrix of this size.
MOST_INNER = 256
#: In a curve the bound on each cell is looser, by a factor that grows with the inner coordinates.
MOST_AMPLITUDES = 24
# A cut saves about this share of its cell's waste.
_SAVING = 0.4
_ENOUGH_ACCEPTANCE = 0.97
# By the number of outer coordinates. Cells with hulls are also limited by the floats that they
# hold.
_MOST_CELLS, _MOST_FLOATS = (0, 256, 2048, 16384), 1 << 26
# A curve may have hundreds of modes, so it gets the cells that take about half a minute. With D
# outer coordinates, a cut costs (D + 1)² times the entries of its rows, and an overhead of more.
_MOST_CURVE_CELLS, _CURVE_WORK, _OVERHEAD = 1 << 17, 250_000_000, 130
# A round cuts the cells within this many nats of the top priority, or of log Z if that is lower.
_WORTHWHILE = 2.5

NO_BOUND = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} regions, a stretch of {place} still has no finite bound. Give that "
    "coordinate ends that leave out absurd values, or use float64.",
)


class _State(NamedTuple):
    cell: Array  # [block]
    uniforms: Array  # [D, block]
    y: Array  # [d, block], standard normal
    point: Array  # [D + d, block], the user's coordinates once `log_ratio` has found them
    kept: Array  # [block], false if the lookup thins it out, whatever its density is


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["ridges", "planes", "signs", "sites", "lookup", "typical", "report"],
    meta_fields=["inner"],
)
@dataclasses.dataclass(frozen=True)
class Scaled:
    inner: Conjugate | Mixed | Curves
    ridges: RidgeSum
    planes: Plane  # [cells]
    signs: Array  # [cells, D]
    sites: Sites | None  # [cells]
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
        wanted = 1 << max(1, min(draws.bit_length(), max(4, draws.bit_length() - 3)))
        block = tune.fit(work, min(wanted, tune.max_lanes))
        return block, block

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype, outer = self.signs.dtype, self.signs.shape[1]
        bits, u, wait, uniforms, y = variates(
            seed, numbers, outer, problem.base.size - outer, dtype
        )
        point = jnp.zeros((problem.base.size, len(numbers)), dtype)
        cell = self.lookup.pick(bits)
        return Proposals(_State(cell, uniforms, y, point, u < self.lookup.kept[cell]), u, wait)

    def log_ratio(self, problem: Problem, state: _State) -> tuple[Array, Array, _State]:
        ridges, structure = self.ridges, self.ridges.structure

        def one(picked: Array, uniforms: Array, y: Array) -> tuple[Array, Array, Array]:
            is_spare = picked == len(self.signs)
            cell = jnp.where(is_spare, self.lookup.table[0], picked)
            own = self.planes, self.signs, self.sites
            plane, signs, sites = jax.tree.map(lambda a: a[cell], own)
            corner, *fall = planes.descent(plane)
            offset = planes.descend(uniforms, jnp.zeros_like(corner), *fall)
            offset = jnp.clip(offset, plane.low - corner, plane.high - corner)
            u, outer = corner + offset, axes.outer_near(structure, corner, offset, signs)
            found = self.inner.propose(ridges, sites, outer, y)
            x, log_jacobian = ridges.point(problem, outer, found.x)
            value = log_joint(problem, x)
            height = (plane.slope * offset).sum() + found.log_density
            ratio = (value - plane.top) + (
                log_jacobian + axes.log_jacobian(structure, list(u)) - height
            )
            ratio += jnp.log(self.lookup.kept[picked])
            return ratio, status_of(value, found.solved), flatten(x)

        ratio, status, point = jax.vmap(one, (0, 1, 1), (0, 0, 1))(*state[:3])
        # The lookup picks even a negligible cell now and then, where the density may overflow.
        void = ~state.kept & (status != 0)
        ratio, status = jnp.where(void, -jnp.inf, ratio), jnp.where(void, 0, status)
        return ratio, status, state._replace(point=point)

    def points(self, problem: Problem, state: _State) -> PyTree:
        return unflatten(problem, state.point.T)

    def typical_point(self, problem: Problem) -> PyTree:
        return self.typical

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
            plane, sites = jax.tree.map(lambda a: a[cell], (self.planes, self.sites))
            fall = (plane.slope * axes.offset_of(structure, plane.corner, u, theta)).sum()
            height = plane.top + fall - axes.log_jacobian(structure, list(u))
            height += self.inner.least_log_density(ridges, sites, outer, inner) - log_jacobian
            reading = ridges.log_density(outer, inner) - log_jacobian
            log_weights = ridges.log_weights(outer)[0]
            overflows = (jnp.abs(log_weights) > axes.MOST_LOG_WEIGHT).any() | jnp.isinf(inner).any()
            height = jnp.where((cell < 0) | (plane.top == -jnp.inf), -jnp.inf, height)
            reading = jnp.where(cell < 0, -jnp.inf, reading)
            beyond = (u < self.planes.low.min(0)) & (low == -jnp.inf)
            beyond |= (u > self.planes.high.max(0)) & (high == jnp.inf)
            blind = jnp.where(cell < 0, beyond.any(), overflows)
            return Claims(height, reading=reading, blind=blind)

        return jax.vmap(at)(x, u, signs, locate([u, signs], ends, self.report.regions))


class _Refinement(NamedTuple):
    ridges: RidgeSum
    roots: axes.Roots
    setting: Setting
    cells: Cell  # [capacity]; one that is not in use has no mass
    used: Array
    outlook: "_Outlook"


class _Outlook(NamedTuple):
    next: Array  # [together], the cells to cut, or the capacity for none
    log_z: Array  # an estimate
    log_acceptance: Array
    log_saving: Array  # the share of the envelope's mass that the cut should remove
    open_cell: Array  # with the most mass in the shell, if that is too much, or else -1
    improper: Array


def _outlook(all_cells: Cell, roots: axes.Roots, together: int) -> _Outlook:
    plane, losses, shells = all_cells.plane, all_cells.loss, all_cells.shell
    shell_low, shell_high = roots.shell_low[all_cells.root], roots.shell_high[all_cells.root]
    far = ((plane.high <= shell_low) | (plane.low >= shell_high)).any(1)
    masses, widths = jnp.where(far, -jnp.inf, all_cells.log_mass), plane.high - plane.low
    log_z = logsumexp(jnp.where(masses < jnp.inf, masses - losses, -jnp.inf))
    total, wastes = logsumexp(masses), masses + jnp.log(-jnp.expm1(-losses - 1e-6))
    # Of the cells that lie in the shell the narrow ones go first, as only they can show that the
    # mass is really there.
    urgency = jnp.where(far, log_z - jnp.log1p(widths.max(1)) / 16, shells)
    urgency = jnp.where(shells > log_z - MARGIN, jnp.maximum(urgency, -1e30), -jnp.inf)
    worst = jnp.argmax(urgency).astype(np.int32)
    is_open = urgency[worst] > -jnp.inf
    # The shell is cleared once the bulk is known, since it is measured against the bulk's mass.
    clearing = is_open & (shells[worst] + MARGIN > wastes.max()) & (total - log_z < 3)
    priorities = jnp.where(clearing, urgency, wastes)
    if together == 1:
        chosen = jnp.argmax(priorities).astype(np.int32)[None]
    else:
        highest, chosen = lax.top_k(priorities, together)
        least = jnp.minimum(highest.max(), jnp.where(clearing, log_z - MARGIN, log_z)) - _WORTHWHILE
        chosen = jnp.where((highest >= least) & (highest > -jnp.inf), chosen, len(masses))
    improper = clearing & (losses[worst] < 1) & (widths[worst].min() < 4)
    improper &= shells[worst] > all_cells.log_mass[worst] - 2
    log_acceptance = jnp.where(total < jnp.inf, log_z - total, -jnp.inf)
    saving = jnp.where(total < jnp.inf, wastes.max() - total, 0) + math.log(_SAVING)
    return _Outlook(chosen, log_z, log_acceptance, saving, jnp.where(is_open, worst, -1), improper)


@dataclasses.dataclass(frozen=True)
class Scales:
    """Cuts the cell that wastes most, for as long as that saves time on this many `draws`."""

    structure: Structure
    draws: float
    max_steps: int
    floor: bool = False
    max_cells: int | None = None

    @functools.cached_property
    def inner(self) -> Conjugate | Mixed | Curves:
        if self.structure.bent:
            return Curves(self.floor)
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
            sites = Sites(
                rows, rows, rows == 0, rows, rows, zero, zero, zero, blank.fit.centre, blank
            )
            floats = sum(leaf.size for leaf in jax.tree.leaves(sites))
            capacity = self.max_cells or max(32, min(capacity // 2, _MOST_FLOATS // floats))
        if isinstance(inner, Curves):
            height, width = ridges.gaussian_rows.shape
            affordable = _CURVE_WORK // ((outer + 1) ** 2 * (height * (width + 1) + _OVERHEAD))
            capacity = self.max_cells or max(256, min(_MOST_CURVE_CELLS, affordable))
        capacity = max(capacity, 2 * count, inner.together)
        which = np.minimum(np.arange(capacity, dtype=np.int32), count - 1)
        low, high = roots.low[which], roots.high[which]
        live = (np.arange(capacity) < count) & (low < high).all(1)
        zeros, none = jnp.zeros(capacity, dtype), jnp.full(capacity, -jnp.inf, dtype)
        axis = jnp.zeros(capacity, np.int32)
        sites = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), sites)
        plane = Plane(low, high, jnp.zeros_like(low), zeros, zeros)
        masses = jnp.where(live, jnp.inf, none)
        centres = jnp.zeros((capacity, ridges.rows.shape[1]), dtype)
        roots_of = jnp.asarray(which)
        return Cell(plane, roots_of, masses, zeros + 1, axis, none, axis, none, centres, sites)

    def work(self, problem: Problem) -> tuple[float, float]:
        """A cell's time goes into factorisations, which no compiler option slows, or into hulls."""
        count = self.structure.general_count * isinstance(self.inner, Mixed)
        hulls = 1e5 * count * 4 ** (len(self.structure.outer) - 1)
        setup = _CURVE_WORK if self.structure.bent else hulls
        return setup, 2 * solve.work(count, problem.base.size) + 10 * problem.elements

    def start(self, problem: Problem) -> _Refinement:
        ridges = ridge_sum.of(self.structure, problem)
        roots = axes.roots(ridges, problem)
        setting, blank = self.inner.setting(ridges, problem, roots), self._blank(ridges, roots)
        first, unknown = jnp.argmax(blank.log_mass).astype(np.int32), blank.shell[0]
        first = jnp.full(self.inner.together, len(blank.loss), np.int32).at[0].set(first)
        zero = blank.plane.top[0]
        outlook = _Outlook(first, unknown, unknown, zero, jnp.int32(-1), jnp.bool(False))
        return _Refinement(ridges, roots, setting, blank, jnp.int32(len(roots.low)), outlook)

    def unfinished(self, problem: Problem, state: _Refinement) -> Array:
        outlook = state.outlook
        saved = outlook.log_saving - outlook.log_acceptance + math.log(self.draws)
        pays = saved > math.log(2 * self.inner.cell_cost)
        pays |= outlook.log_acceptance < math.log(100 / self.max_steps)
        pays &= outlook.log_acceptance < math.log(_ENOUGH_ACCEPTANCE)
        possible = (state.used < len(state.cells.loss)) & (state.setting.cause == 0)
        at, plane = outlook.next[0], state.cells.plane
        ends = plane.low[at], plane.high[at]
        cut = axes.middle(*ends, state.setting.origin)
        possible &= ((ends[0] < cut) & (cut < ends[1]))[state.cells.axis[at]]
        possible &= functools.reduce(jnp.logical_and, state.ridges.conditions)
        possible &= (state.cells.log_mass[at] > -jnp.inf) & (problem.base.status() == 0)
        return possible & ~outlook.improper & (pays | (outlook.open_cell >= 0))

    def refine(self, problem: Problem, state: _Refinement) -> _Refinement:
        """The lower half of each cell takes its place, and the upper half a new one."""
        inner, old, capacity = self.inner, state.cells, len(state.cells.loss)
        fresh = state.used + np.arange(inner.together, dtype=np.int32)
        live = (state.outlook.next < capacity) & (fresh < capacity)
        at = jnp.where(live, state.outlook.next, state.outlook.next[0])
        low, high = old.plane.low[at], old.plane.high[at]
        is_cut = np.arange(low.shape[1], dtype=np.int32)[None] == old.axis[at][:, None]
        cut = axes.middle(low, high, state.setting.origin[None])
        lows = jnp.concatenate([low, jnp.where(is_cut, cut, low)])
        highs = jnp.concatenate([jnp.where(is_cut, cut, high), high])
        boxes, which = jnp.stack([lows, highs], 1), jnp.tile(old.root[at], 2)
        places = jnp.where(jnp.tile(live, 2), jnp.concatenate([at, fresh]), capacity)

        def bound(box: Array, which: Array) -> Cell:
            given = state.ridges, state.setting, jax.tree.map(lambda a: a[which], state.roots), box
            if isinstance(inner, Curves):
                return inner.bound(*given, state.outlook.log_z)._replace(root=which)
            return cells.bound(inner, *given)._replace(root=which)

        def add_half(half: Array, all_cells: Cell) -> Cell:
            write = functools.partial(lax.dynamic_update_index_in_dim, index=places[half], axis=0)
            return jax.tree.map(write, all_cells, bound(boxes[half], which[half]))

        if inner.together == 1:  # Its loops and branches would all run under `vmap`.
            new = lax.fori_loop(0, 2, add_half, old)
        else:
            halves = jax.vmap(bound)(boxes, which)
            new = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), old, halves)
        used = state.used + live.sum(dtype=np.int32)
        return state._replace(
            cells=new, used=used, outlook=_outlook(new, state.roots, inner.together)
        )

    def spent(self, problem: Problem, state: _Refinement) -> Array:
        """Only hulls count, as in `work`."""
        each = self.inner.cell_cost * self.work(problem)[1] * isinstance(self.inner, Mixed)
        return state.used.astype(np.float32) * each

    def progress(self, state: _Refinement) -> tuple[Array, Array]:
        return state.used, state.outlook.log_acceptance

    def finish(self, problem: Problem, state: _Refinement) -> Scaled:
        found, outlook = state.cells, state.outlook
        total, is_open = logsumexp(found.log_mass), outlook.open_cell >= 0
        hopeless = outlook.log_acceptance < -math.log(self.max_steps)
        worst = jnp.where(
            total == jnp.inf,
            found.axis[jnp.argmax(found.log_mass)],
            found.shell_axis[outlook.open_cell],
        )
        tail = take(jnp.asarray(self.structure.outer, np.int32), worst)
        cause = causes.first(
            state.setting.cause,
            IMPROPER.where(outlook.improper, tail),
            NO_BOUND.where(total == jnp.inf, tail),
            OPEN_TAIL.where(is_open, tail),
            LOW_ACCEPTANCE.where(hopeless),
        )
        # The reading leaves out the ends of a rescaled coordinate, so it is no floor if it has any.
        rescaled = np.array(sorted(self.structure.model.rescaled), int)
        walls = jnp.isfinite(jnp.stack(list(map(flatten, problem.base.support())))[:, rescaled])
        floor = jnp.where(walls.any(), -jnp.inf, logsumexp(found.log_floor))
        ridges = state.ridges
        known = report(problem, ridges, cause, outlook.log_acceptance, floor, total)
        known = known._replace(regions=state.used)
        signs, lookup = state.roots.signs[found.root], Lookup.of(found.log_mass)
        heaviest = jnp.argmax(found.log_mass - found.loss)
        u = axes.middle(found.plane.low[heaviest], found.plane.high[heaviest], state.setting.origin)
        outer = axes.outer_at(self.structure, list(u), signs[heaviest])
        typical, _ = ridges.point(problem, outer, found.centre[heaviest])
        typical = unless_failed(problem, flatten(typical), known)
        return Scaled(self.inner, ridges, found.plane, signs, found.sites, lookup, typical, known)


def _limit(structure: Structure) -> str:
    """The limit that a structure misses, or an empty string."""
    outer, inner = len(structure.outer), len(structure.inner)
    if outer > MOST_OUTER:
        return f"it has {outer} scales or other outer coordinates, and the limit is {MOST_OUTER}"
    if structure.bent and inner > MOST_AMPLITUDES:
        return f"it is a curve with {inner} amplitudes, and the limit is {MOST_AMPLITUDES}"
    if inner > MOST_INNER:
        return f"it has {inner} coordinates beside its scales, and the limit is {MOST_INNER}"
    return ""


def bid(request: Request) -> Bid:
    structure = request.finding.structure
    if structure is None or not structure.outer:
        return Bid(None, "no few outer coordinates leave a ridge sum")
    if limit := _limit(structure):
        return Bid(None, limit, obstacle=f"{limit.capitalize()}: fix or share some.")
    if request.selects_boxes and not structure.bent:
        return Bid(None, "max_regions selects boxes")
    settings = request.draws, request.max_steps, request.count is None, request.max_regions
    method, risk, obstacle = Scales(structure, *settings), Risk.NONE, ""
    if structure.bent and not structure.is_held:  # Amplitudes may run off where rows vanish.
        risk = Risk.SLIGHT
        obstacle = "An amplitude needs a normal prior or two ends wherever the data leave it open."
    usual = all(map(any, zip(structure.scales, structure.log_scales, strict=True)))
    if not structure.bent and not usual:  # The cells are made for scales.
        risk = Risk.SLIGHT if len(structure.inner) > 1 else Risk.HIGH
    account = f"boxes in {request.problem.names(structure.outer)}, and {method.inner.account}"
    setup = 2000 + (300 if structure.bent else 100) * 4.0 ** len(structure.outer)
    return with_risk(request, Bid(method, f"{account} in the rest", risk, setup, 1.2, obstacle))

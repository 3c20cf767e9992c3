"""Bounds and cuts the boxes of a `refinement` in the outer coordinates, a few at a time.

A cell's waste is the mass of the proposals that are rejected. The cells are few and unequal, so a
cut is taken to remove a share of the greatest waste.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes, refinement
from jaxmc.envelopes.bids import Bid, Request, Risk, dense
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, Cause
from jaxmc.envelopes.latent import axes, dispersed
from jaxmc.envelopes.latent.cells import Cell, Cost, Inside, Setting
from jaxmc.envelopes.latent.curves import Curves
from jaxmc.envelopes.latent.envelope import Scaled
from jaxmc.envelopes.latent.inner import IMPROPER, Conjugate, Mixed
from jaxmc.envelopes.lookup import Lookup
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Pace, Round
from jaxmc.envelopes.refinement import Entry, Masses, Table
from jaxmc.envelopes.ridges import report, unless_failed, with_risk
from jaxmc.envelopes.transport import solve
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.measures.product import flatten
from jaxmc.search.limits import MARGIN
from jaxmc.structure import concavity
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import entries, take

#: Boxes in more outer coordinates than this are too many.
MOST_OUTER = 3
#: Each cell of the outer coordinates factorises a matrix of this size.
MOST_INNER = 256
#: In a curve the bound on each cell is looser, by a factor that grows with the inner coordinates.
MOST_AMPLITUDES = 24
# A cut saves about this share of its cell's waste, and up to the second if the envelope is loose.
_SAVING, _LOOSE_SAVING = 0.4, 0.8
_ENOUGH_ACCEPTANCE = 0.97
# A cell in which a row is NaN must be this many nats lighter than the outermost shell.
_BEYOND_SHELL = 6.0

NO_BOUND = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} boxes, a range of {place} still has no finite bound. Centre and scale the "
    "covariates, or truncate its prior so as to leave out absurd values.",
)


class _Stored(NamedTuple):
    """What the table holds of a `Cell`, beside its masses."""

    plane: Plane
    axis: Array
    shell_axis: Array
    root: Array
    kept: PyTree


class _Refinement(NamedTuple):
    ridges: RidgeSum
    roots: axes.Roots
    setting: Setting
    table: Table


def _entry(cell: Cell, root: Array, origin: Array) -> Entry:
    plane, upper, none = cell.plane, cell.log_mass, jnp.full_like(cell.log_mass, -jnp.inf)
    loss = jnp.where(jnp.isnan(cell.loss), jnp.inf, cell.loss)
    waste = upper + jnp.log(-jnp.expm1(-loss - 1e-6))
    estimate = jnp.where(upper < jnp.inf, upper - loss, none)
    # Only a narrow cell with a tight plane can show that the mass in the shell is really there.
    shows = (loss < 1) & ((plane.high - plane.low).min() < 4) & (cell.shell > upper - 2)
    suspect = jnp.where(shows, estimate, none)
    hazard = jnp.where(cell.undefined, upper + _BEYOND_SHELL, none)
    masses = Masses(upper, cell.log_floor, waste, estimate, cell.shell, suspect, hazard)
    cut = axes.middle(plane.low, plane.high, origin)
    atom = ~(((plane.low < cut) & (cut < plane.high))[cell.axis] & (upper > -jnp.inf))
    stored = _Stored(plane, cell.axis, cell.shell_axis, root, cell.kept)
    return refinement.entry(stored, masses, atom, jnp.bool(False), jnp.int32(0))


def _is_stuck(table: Table) -> Array:
    """Whether a cell that cannot be cut has no bound, or too heavy a tail for any Z."""
    each = table.each
    heavy = each.tail + MARGIN > table.total.upper
    return ((table.priorities[1] == -jnp.inf) & (heavy | ~(each.upper < jnp.inf))).any()


@dataclasses.dataclass(frozen=True)
class Scales:
    """Cuts the cell that wastes most, for as long as that saves time on this many `draws`."""

    structure: Structure
    draws: float
    max_steps: int
    floor: bool = False
    max_cells: int | None = None

    @functools.cached_property
    def inside(self) -> Inside:
        if self.structure.dispersed:
            return dispersed.Dispersed.of(self.structure, self.draws)
        if self.structure.bent:
            return Curves(self.floor)
        if self.structure.only_priors and not concavity.has_concave_term(self.structure):
            return Conjugate(self.floor)
        return Mixed(self.floor, Effort.of(len(self.structure.inner), self.draws))

    @property
    def cost(self) -> Cost:
        return self.inside.cost(self.structure)

    def pace(self, problem: Problem) -> Pace:
        each = 2 * solve.work(self.cost.hulls, problem.base.size) + 10 * problem.elements
        return Pace(tuning.current().envelopes, self.cost.setup, each)

    def start(self, problem: Problem) -> _Refinement:
        """The roots, with no bound yet, and room for the other cells."""
        ridges, inside = self.inside.read(self.structure, problem), self.inside
        roots = axes.roots(ridges, problem)
        count, zero, axis = len(roots.low), jnp.zeros((), roots.low.dtype), jnp.int32(0)
        capacity = max(self.max_cells or inside.capacity(ridges), 2 * count, self.cost.together)
        live, kept = (roots.low < roots.high).all(1), inside.blank(ridges)

        def root(number: Array) -> _Stored:
            low, top = roots.low[number], jnp.where(live[number], jnp.inf, zero)
            plane = Plane(low, roots.high[number], jnp.zeros_like(low), top, zero)
            return _Stored(plane, axis, axis, number, kept)

        cells = jax.vmap(root)(jnp.minimum(jnp.arange(capacity, dtype=np.int32), count - 1))
        table = refinement.start(cells, live, capacity, zero.dtype)
        return _Refinement(ridges, roots, inside.setting(ridges, problem, roots), table)

    def refine(self, problem: Problem, state: _Refinement) -> _Refinement:
        (ridges, roots, setting, table), together = state, self.cost.together
        slots, count = refinement.choose(table, together)
        ranks, halves = (jnp.arange(k * together, dtype=np.int32) for k in (1, 2))
        # A spare lane copies the first, so that it keeps no loop running for longer.
        slots = jnp.where(ranks < count, slots, slots[0])
        into = refinement.places(table, slots, ranks < count, ranks)
        parents = entries(table.cells._replace(kept=None), slots)

        def bound(half: Array) -> Entry:
            whole, axis, _, which, _ = entries(parents, half // 2)
            root, cut = roots.at(which), axes.middle(whole.low, whole.high, setting.origin)
            moves = np.array([[1], [0]], np.int32) == half % 2
            moves &= (np.arange(len(cut), dtype=np.int32) == axis)[None]
            ends = jnp.where(moves, cut[None], jnp.stack([whole.low, whole.high]))
            cell = self.inside.bound(ridges, setting, root, ends, table.total.estimate)
            return _entry(self.inside.inherit(cell, whole, root), which, setting.origin)

        def add(half: Array, table: Table) -> Table:
            new = jax.tree.map(lambda leaf: leaf[None], bound(half))
            return refinement.put(table, into[half][None], new)

        if together == 1:  # Its loops and branches would all run under `vmap`.
            new = lax.fori_loop(np.int32(0), np.int32(2), add, table)
        else:
            new = refinement.put(table, into, jax.vmap(bound)(halves))
        return state._replace(table=refinement.summed(new))

    def progress(self, problem: Problem, state: _Refinement) -> Round:
        table, rate, cost = state.table, state.table.total.log_acceptance, self.cost
        saving = jnp.maximum(_SAVING, -_LOOSE_SAVING * jnp.expm1(rate))
        gain = table.priorities[0].max() + jnp.log(saving / (2 * cost.proposals))
        gain = jnp.where(rate < math.log(_ENOUGH_ACCEPTANCE), gain, -jnp.inf)
        goes_on = refinement.unfinished(table, gain, self.draws, self.max_steps) & ~_is_stuck(table)
        goes_on &= (state.setting.cause == 0) & (problem.base.status() == 0)
        goes_on &= functools.reduce(jnp.logical_and, state.ridges.conditions)
        each = cost.proposals * self.pace(problem).each * bool(cost.hulls)
        return Round(goes_on, table.used.astype(np.float32) * each, table.used, rate)

    def finish(self, problem: Problem, state: _Refinement) -> Scaled:
        ridges, roots, setting, table = state
        found, total, worst = table.cells, table.total, refinement.worst(table)
        unbounded = total.upper == jnp.inf
        axis = jnp.where(unbounded, found.axis[worst], found.shell_axis[worst])
        tail = take(jnp.asarray(self.structure.outer, np.int32), axis)
        cause = causes.first(
            setting.cause,
            IMPROPER.where(total.is_improper, tail),
            jnp.where(unbounded & (total.estimate == -jnp.inf), self.inside.cause(found.kept), 0),
            NO_BOUND.where(unbounded, tail),
            refinement.cause(total, tail),
            LOW_ACCEPTANCE.where(total.log_acceptance < -math.log(self.max_steps)),
        )
        # The reading leaves out the ends of a rescaled coordinate, so it is no floor if it has any.
        rescaled = np.array(sorted(self.structure.model.rescaled), int)
        walls = jnp.isfinite(jnp.stack(list(map(flatten, problem.base.support())))[:, rescaled])
        floor = jnp.where(walls.any(), -jnp.inf, total.lower)
        known = report(problem, ridges, cause, total.log_acceptance, floor, total.upper)
        known = known._replace(regions=table.used)
        signs, lookup = roots.signs[found.root], Lookup.of(table.each.upper)
        heaviest = jnp.argmax(table.each.estimate)
        u = axes.middle(found.plane.low[heaviest], found.plane.high[heaviest], setting.origin)
        outer = axes.outer_at(self.structure, list(u), signs[heaviest])
        kept = entries(found.kept, heaviest)
        typical, _ = ridges.point(problem, outer, self.inside.given(ridges, kept, outer).centre)
        typical = unless_failed(problem, flatten(typical), known)
        return Scaled(self.inside, ridges, found.plane, signs, found.kept, lookup, typical, known)


def limit(structure: Structure) -> str:
    """The limit that a structure misses, or an empty string."""
    outer, inner = len(structure.outer), len(structure.inner)
    if outer > MOST_OUTER:
        return f"it has {outer} scales or other outer coordinates, and the limit is {MOST_OUTER}"
    if structure.bent and inner > MOST_AMPLITUDES:
        return f"it is a curve with {inner} amplitudes, and the limit is {MOST_AMPLITUDES}"
    if inner > MOST_INNER:
        return f"it has {inner} coordinates beside its scales, and the limit is {MOST_INNER}"
    return ""


@dense
def bid(request: Request) -> Bid:
    structure = request.finding.structure
    if structure is None or not structure.outer:
        return Bid(None, "no few outer coordinates leave a ridge sum")
    if missed := limit(structure):
        return Bid(None, missed, obstacle=f"{missed.capitalize()}: fix or share some.")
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
    account = f"boxes in {request.problem.names(structure.outer)}, and {method.inside.account}"
    if structure.dispersed:
        return dispersed.bid(request, method, f"{account} in the rest")
    setup = 2000 + (300 if structure.bent else 100) * 4.0 ** len(structure.outer)
    return with_risk(request, Bid(method, f"{account} in the rest", risk, setup, 1.2, obstacle))

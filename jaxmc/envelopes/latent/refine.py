"""Where to cut the outer coordinates, and when to stop. Any cuts give a valid envelope."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc import tuning
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request, Risk, dense
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, OPEN_TAIL, Cause
from jaxmc.envelopes.latent import axes, dispersed
from jaxmc.envelopes.latent.cells import Cell, Cost, Inside, Setting
from jaxmc.envelopes.latent.curves import Curves
from jaxmc.envelopes.latent.envelope import Scaled
from jaxmc.envelopes.latent.inner import IMPROPER, Conjugate, Mixed
from jaxmc.envelopes.lookup import Lookup
from jaxmc.envelopes.planes import Plane, most_wasteful
from jaxmc.envelopes.protocol import Pace, Round
from jaxmc.envelopes.ridges import report, unless_failed, with_risk
from jaxmc.envelopes.transport import solve
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.measures.product import flatten
from jaxmc.search.limits import MARGIN
from jaxmc.structure import concavity
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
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

NO_BOUND = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} boxes, a range of {place} still has no finite bound. Centre and scale the "
    "covariates, or truncate its prior so as to leave out absurd values.",
)


class _Refinement(NamedTuple):
    ridges: RidgeSum
    roots: axes.Roots
    setting: Setting
    cells: Cell  # [capacity]; one that is not in use has no mass
    root_of: Array  # [capacity]
    used: Array
    outlook: "_Outlook"


class _Outlook(NamedTuple):
    next: Array  # [together], the cells to cut, or the capacity for none
    log_z: Array  # an estimate
    log_acceptance: Array
    log_saving: Array  # the share of the envelope's mass that the cut should remove
    open_cell: Array  # with the most mass in the shell, if that is too much, or else -1
    improper: Array


def _outlook(cells: Cell, roots: axes.Roots, together: int) -> _Outlook:
    """`roots` has the root of each cell."""
    plane, losses, shells = cells.plane, cells.loss, cells.shell
    far = ((plane.high <= roots.shell_low) | (plane.low >= roots.shell_high)).any(1)
    masses, widths = jnp.where(far, -jnp.inf, cells.log_mass), plane.high - plane.low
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
        level = jnp.where(clearing, log_z - MARGIN, log_z)
        chosen, worthwhile = most_wasteful(priorities, together, level)
        chosen = jnp.where(worthwhile, chosen, len(masses))
    improper = clearing & (losses[worst] < 1) & (widths[worst].min() < 4)
    improper &= shells[worst] > cells.log_mass[worst] - 2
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
        roots, together = axes.roots(ridges, problem), self.cost.together
        count, zero = len(roots.low), jnp.zeros((), roots.low.dtype)
        capacity = max(self.max_cells or inside.capacity(ridges), 2 * count, together)
        which = np.minimum(np.arange(capacity, dtype=np.int32), count - 1)
        none, axis, kept = zero - jnp.inf, jnp.int32(0), inside.blank(ridges)
        blank = Cell(Plane(*[zero] * 5), none, zero + 1, axis, none, axis, none, kept)
        cells = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), blank)
        low, high = roots.low[which], roots.high[which]
        live = (np.arange(capacity) < count) & (low < high).all(1)
        top = jnp.where(live, jnp.inf, zero)
        plane = cells.plane._replace(low=low, high=high, slope=jnp.zeros_like(low), top=top)
        cells = cells._replace(plane=plane, log_mass=jnp.where(live, jnp.inf, none))
        first = jnp.full(together, capacity, np.int32).at[0].set(jnp.argmax(live).astype(np.int32))
        outlook = _Outlook(first, none, none, zero, jnp.int32(-1), jnp.bool(False))
        setting, used = inside.setting(ridges, problem, roots), jnp.int32(count)
        return _Refinement(ridges, roots, setting, cells, jnp.asarray(which), used, outlook)

    def _unfinished(self, problem: Problem, state: _Refinement) -> Array:
        outlook = state.outlook
        saved = outlook.log_saving - outlook.log_acceptance + math.log(self.draws)
        pays = saved > math.log(2 * self.cost.proposals)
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
        together, old, capacity = self.cost.together, state.cells, len(state.cells.loss)
        fresh = state.used + np.arange(together, dtype=np.int32)
        live = (state.outlook.next < capacity) & (fresh < capacity)
        at = jnp.where(live, state.outlook.next, state.outlook.next[0])
        low, high = old.plane.low[at], old.plane.high[at]
        is_cut = np.arange(low.shape[1], dtype=np.int32)[None] == old.axis[at][:, None]
        cut = axes.middle(low, high, state.setting.origin[None])
        lows = jnp.concatenate([low, jnp.where(is_cut, cut, low)])
        highs = jnp.concatenate([jnp.where(is_cut, cut, high), high])
        boxes, which = jnp.stack([lows, highs], 1), jnp.tile(state.root_of[at], 2)
        places = jnp.where(jnp.tile(live, 2), jnp.concatenate([at, fresh]), capacity)

        wholes = jax.tree.map(lambda leaf: leaf[jnp.tile(at, 2)], old.plane)

        def bound(half: Array) -> Cell:
            root, whole = state.roots.at(which[half]), jax.tree.map(lambda a: a[half], wholes)
            known = state.ridges, state.setting, root, boxes[half], state.outlook.log_z
            return self.inside.inherit(self.inside.bound(*known), whole, root)

        def add_half(half: Array, cells: Cell) -> Cell:
            write = functools.partial(lax.dynamic_update_index_in_dim, index=places[half], axis=0)
            return jax.tree.map(write, cells, bound(half))

        if together == 1:  # Its loops and branches would all run under `vmap`.
            new = lax.fori_loop(0, 2, add_half, old)
        else:
            halves = jax.vmap(bound)(jnp.arange(2 * together, dtype=np.int32))
            new = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), old, halves)
        root_of, used = state.root_of.at[places].set(which, mode="drop"), live.sum(dtype=np.int32)
        outlook = _outlook(new, state.roots.at(root_of), together)
        return state._replace(cells=new, root_of=root_of, used=state.used + used, outlook=outlook)

    def progress(self, problem: Problem, state: _Refinement) -> Round:
        each = self.cost.proposals * self.pace(problem).each * bool(self.cost.hulls)
        spent, rate = state.used.astype(np.float32) * each, state.outlook.log_acceptance
        return Round(self._unfinished(problem, state), spent, state.used, rate)

    def finish(self, problem: Problem, state: _Refinement) -> Scaled:
        found, outlook = state.cells, state.outlook
        total, is_open = logsumexp(found.log_mass), outlook.open_cell >= 0
        hopeless = outlook.log_acceptance < -math.log(self.max_steps)
        unbounded = (total == jnp.inf) & ~outlook.improper
        worst = found.shell_axis[outlook.open_cell]
        worst = jnp.where(unbounded, found.axis[jnp.argmax(found.log_mass)], worst)
        tail = take(jnp.asarray(self.structure.outer, np.int32), worst)
        cause = causes.first(
            state.setting.cause,
            IMPROPER.where(outlook.improper, tail),
            NO_BOUND.where(unbounded, tail),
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
        signs, lookup = state.roots.signs[state.root_of], Lookup.of(found.log_mass)
        heaviest = jnp.argmax(found.log_mass - found.loss)
        u = axes.middle(found.plane.low[heaviest], found.plane.high[heaviest], state.setting.origin)
        outer = axes.outer_at(self.structure, list(u), signs[heaviest])
        kept = jax.tree.map(lambda leaf: leaf[heaviest], found.kept)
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

"""Bounds and cuts the boxes of a `refinement`, hundreds at a time.

The waste U is the mass between envelope and squeeze: n draws evaluate the density about n U / Z
times. In D dimensions U falls about as cells^(-2/D), so a cut removes

    S = U / ((D / 2) · cells).

Z is estimated from one trial point in each cell. `search/limits.py` has the policy for poles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.batching.stages import select
from jaxmc.draws import Status
from jaxmc.envelopes import causes, refinement
from jaxmc.envelopes.boxes import cells, cuts, proposals
from jaxmc.envelopes.boxes.cells import Cell
from jaxmc.envelopes.boxes.whitening import Whitening
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.planes import descend, descent
from jaxmc.envelopes.refinement import Masses, Table
from jaxmc.measures.product import Region
from jaxmc.search.limits import has_no_bound, is_pole
from jaxmc.search.regions import is_lost_in_rounding
from jaxmc.tracing.closure import count_operations
from jaxmc.tracing.problem import Problem
from jaxmc.xla import packing
from jaxmc.xla.lanes_last import lanes_last
from jaxmc.xla.programs import bounded_jit

# What a cut costs, in evaluations of the density.
_CUT_COST = 30.0
# A round cuts at most min(used / _OF_USED, capacity / _OF_CAPACITY) cells, or `_SMALL_ROUND` if
# that is more.
_SMALL_ROUND, _OF_USED, _OF_CAPACITY = 16, 3, 128
# A proposal at which the density overflows voids all draws, so it costs e to this many evaluations.
_VOIDING_COST = 18.0
# A trial point this many nats under its plane shows a cell that is all but empty.
_EMPTY = 10.0
# This many nats under a plane, a ratio keeps none of the density's digits.
_LOST = 1e3
# This many nats between the envelope and the estimate of log Z are beyond any budget of proposals.
_HOPELESS = 25.0
# In scales from the centre: a point where no usual density has a pole or a kink.
_ORDINARY_OFFSET = 0.271828
# A probe reaches this many scales along a face of the base, and this many, or roundings, into it.
_PROBE_WIDTH, _PROBE_DEPTH, _PROBE_ULPS = 1e-3, 1e-10, 8
# A face whose probe has no bound ends the refinement once this many cells have none either.
_MOST_UNBOUNDED = 1024

NO_BOUND = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} boxes, the derived bound was still infinite on a box that had been cut more "
    "than 40 times, furthest out along {place}. Give the coordinates ends that leave out absurd "
    "values, pass a finite `bound`, or use an MCMC method such as NUTS.",
)
NO_BOUND_AT_END = Cause(
    Status.OUT_OF_STEPS,
    "The bound is infinite even on a tiny box at an end of {place}, where the density or one of "
    "its terms has a pole. No number of boxes covers such a face. Move that end inwards, sample "
    "the logarithm of the distance from it, or use an MCMC method such as NUTS.",
)


class Refinement(NamedTuple):
    table: Table  # a cell is packed, and beside it is its `planes.descent`
    status: Array  # [], the worst of any trial point
    work: Array  # [], the operations that the bounds have taken
    wary: Array  # [], whether the density has overflowed at a trial point
    face: Array  # [], a tilted axis with an end at which a probe has no finite bound, or -1
    pole: Array  # [], whether the density itself is infinite at an end
    has_poles: Array  # [], whether some cell is a pole, where no bound holds


def _shell_shares(parts: Parts, whitening: Whitening, cell: Cell) -> Array:
    """At most these log shares of the cell's envelope are in the outermost shell of each axis.

    The tilted axes come first. Only the shells of an improper base count among the others.
    """
    shares = [cell.plane.shell_shares(whitening.shell_low, whitening.shell_high)]
    if parts.rest and cell.rest:
        shares.append(
            jnp.where(parts.rest.open_tails(cell.rest), 0, -jnp.inf).astype(parts.float_dtype)
        )
    return jnp.concatenate(shares)


@lanes_last
@bounded_jit
def _assess(
    problem: Problem, whitening: Whitening, wary: Array, cell: Cell, atom: Array, number: Array
) -> tuple:
    """Bound a new cell and try one point in it. Returns its entry, and what that point showed."""
    parts = Parts(problem.base)
    cell, undefined = cells.bounded(problem, whitening, cell)
    plane = cell.plane
    # The trial points are the same for every key: they steer the cuts and never become draws.
    seed = (number, cell.depth.astype(np.uint32))
    u = noise.uniform(noise.words_of_shape(seed, (parts.size,)), parts.float_dtype)
    z = descend(u, *descent(plane))
    rest = parts.rest.draw(seed, cell.rest) if parts.rest and cell.rest else []
    value, ratio, status = proposals.compare(problem, whitening, plane, z, rest)
    far = ((z < whitening.shell_low) | (z > whitening.shell_high)).any()
    far |= parts.rest.shell(Region(rest, rest))[0] if parts.rest else False

    # Far out, a density that is fine wherever it matters may overflow or lose its digits. If it
    # does matter there, the draws will show it, as such a cell keeps no squeeze.
    overflows = whitening.is_remote(z) & ~undefined & ~jnp.isfinite(value) & ~jnp.isnan(plane.top)
    overflows |= is_lost_in_rounding(problem, value)
    voids = overflows & (status == Status.INVALID_DENSITY.value)
    ratio = jnp.where(voids, -jnp.inf, ratio)
    # An overflow may fill only a corner of a cell, so once there is one, all far cells are suspect.
    risky = voids | (wary & whitening.is_remote(z) & (ratio < -_EMPTY))
    status = jnp.where(overflows, 0, status)
    plane = plane._replace(gap=jnp.where(overflows, jnp.inf, plane.gap))

    # An atom has only the value at its point, and at a pole that is all there is to go by.
    pole = is_pole(problem.base, atom, plane.top)
    known = pole | (atom & problem.base.discrete)
    level = plane._replace(slope=jnp.zeros_like(plane.slope), top=value, gap=jnp.zeros_like(value))
    plane = select(known, level, plane)
    upper = plane.log_mass() + (parts.rest.log_mass(cell.rest) if parts.rest and cell.rest else 0.0)

    def part(log_share: Array) -> Array:
        return jnp.where((log_share > -jnp.inf) & (upper < jnp.inf), upper + log_share, -jnp.inf)

    estimate = part(jnp.where(known, 0.0, jnp.where(ratio > -_LOST, ratio, -jnp.inf)))
    masses = Masses(
        upper,
        part(jnp.where(pole | (plane.gap > _LOST), -jnp.inf, -plane.gap)),
        part(jnp.where(risky, _VOIDING_COST, jnp.log(-jnp.expm1(-plane.gap)))),
        estimate,
        part(_shell_shares(parts, whitening, cell._replace(plane=plane)).max()),
        jnp.where(far | pole, estimate, -jnp.inf),
        jnp.full_like(upper, -jnp.inf),
    )
    own = cell._replace(plane=plane), jnp.concatenate(descent(plane))
    return refinement.entry(own, masses, atom, undefined, cell.depth), status, voids, pole


def _ordinary(whitening: Whitening) -> Array:
    return jnp.minimum(
        whitening.center + _ORDINARY_OFFSET * whitening.scale,
        whitening.center / 2 + whitening.high / 2,
    )


def _has_faces(parts: Parts) -> bool:
    return parts.size > 1 and not parts.rest


def _first_look(problem: Problem, parts: Parts, whitening: Whitening) -> tuple[Array, Array]:
    """The status, and whether the density is infinite where an axis has an end.

    A density that is NaN at an ordinary point, as it is for NaN data, is invalid.
    """
    rest = parts.rest.ordinary_point() if parts.rest else []
    points = _ordinary(whitening)[None]
    if _has_faces(parts):
        sides = (whitening.low, whitening.shell_low), (whitening.high, whitening.shell_high)
        own = np.eye(parts.size, dtype=bool)
        faces = (jnp.where(own & jnp.isinf(shell)[None], end[None], points) for end, shell in sides)
        points = jnp.concatenate([points, *faces])

    def at(z: Array, on_face: Array) -> Array:
        x = parts.join(whitening.to_x(z), rest)
        return problem.log_density(select(on_face, x, parts.base.inside(x)))

    values = jax.vmap(at)(points, jnp.asarray(np.arange(len(points)) > 0))
    status = problem.base.status()
    invalid = (status == 0) & ~(values[0] < jnp.inf)
    return jnp.where(invalid, Status.INVALID_DENSITY.value, status), (values == jnp.inf).any()


def _probes(whitening: Whitening, root: Cell, count: int) -> tuple[Cell, Array]:
    """Tiny cells at the lower and the upper end of one axis after another, and those axes.

    The axis is -1 where the base has no end. Every cell that holds one of these shares its lack of
    a bound, and in several dimensions such cells are too many to cut into atoms.
    """
    low, high, scale = whitening.low, whitening.high, whitening.scale
    axes, upper = np.divmod(np.arange(count, dtype=np.int32) % (2 * len(low)), 2)
    own, upper = axes[:, None] == np.arange(len(low))[None], upper[:, None] > 0
    end = jnp.where(upper, high[None], low[None])
    rounding = _PROBE_ULPS * float(jnp.finfo(low.dtype).eps) * jnp.abs(end)
    middle = jnp.where(own, end, _ordinary(whitening)[None])
    reach = jnp.where(own, _PROBE_DEPTH * scale[None] + rounding, _PROBE_WIDTH * scale[None])
    ends = (jnp.clip(middle + side * reach, low[None], high[None]) for side in (-1, 1))
    found = jax.vmap(lambda *ends: root._replace(plane=root.plane.on(*ends)))(*ends)
    shell = jnp.where(upper[:, 0], whitening.shell_high[axes], whitening.shell_low[axes])
    return found, jnp.where(jnp.isinf(shell), axes, -1)


def _has_open_face(state: Refinement) -> Array:
    return (state.face >= 0) & (state.table.total.upper == jnp.inf)


def _is_stuck(state: Refinement) -> Array:
    return (state.face >= 0) & ((state.table.each.upper == jnp.inf).sum() > _MOST_UNBOUNDED)


def refine(problem: Problem, whitening: Whitening, state: Refinement) -> Refinement:
    """One round of cuts."""
    parts, tune, capacity = Parts(problem.base), tuning.current(), state.table.capacity
    root = cells.root(parts, whitening)
    most = min(capacity, max(_SMALL_ROUND, capacity // _OF_CAPACITY))
    axes = cuts.axes_to_try(problem)
    elements = 2 * problem.elements * (1 + parts.size // 2)
    together = max(axes, tune.fit(elements, min(most, tune.max_lanes // 8)))
    lanes = np.arange(together, dtype=np.int32)
    one = jax.make_jaxpr(_assess)(problem, whitening, state.wary, root, state.wary, np.uint32(0))
    each_bound = count_operations(one.jaxpr)

    has_faces = _has_faces(parts)

    def cut(
        state: Refinement, slots: Array, live: Array, tries: Array, probing: Array
    ) -> Refinement:
        """Each cell comes in `tries` lanes in a row: one, or one for each axis.

        If `probing`, no lane is live, and they bound the `_probes`, which so need no program of
        their own.
        """
        table, turn = state.table, lax.rem(lanes, tries)
        trials = jax.vmap(lambda cell, axis: cuts.cut(parts, whitening, cell, axis))(
            packing.unpack(table.cells[0][slots], root), jnp.where(tries > 1, turn, -1)
        )
        new = jax.tree.map(lambda leaf: leaf.reshape(2 * together, *leaf.shape[2:]), trials.halves)
        if has_faces:
            probes, faces = _probes(whitening, root, 2 * together)
            new = select(probing, probes, new)
        opens = live & ~trials.atom
        ranks = jnp.cumsum(opens & (turn == 0), dtype=np.int32) - 1
        into = refinement.places(table, slots, live, jnp.where(opens, ranks, -1))
        found, statuses, voids, poles = jax.vmap(_assess, (None, None, None, 0, 0, 0))(
            problem, whitening, state.wary, new, jnp.repeat(trials.atom, 2), into.astype(np.uint32)
        )
        (new, descents), face = found.cell, state.face
        if has_faces:
            face = jnp.where(probing, jnp.where(new.plane.top == jnp.inf, faces, -1).max(), face)
        if axes > 1:
            before, after = table.masses[0, slots], found.masses[:, 0].reshape(together, 2)
            wins = (tries == 1) | cuts.winners(trials, before, after, table.total.estimate, axes)
            into = jnp.where(jnp.repeat(wins, 2), into, capacity)
        return Refinement(
            refinement.put(table, into, found._replace(cell=(packing.pack(new), descents))),
            jnp.maximum(state.status, jnp.where(into < capacity, statuses, 0).max()),
            state.work + 2.0 * together * each_bound,
            state.wary | (voids.any() & ~probing),
            face,
            state.pole,
            state.has_poles | (poles & (into < capacity)).any(),
        )

    slots, count = refinement.choose(state.table, most)
    count = jnp.minimum(count, jnp.maximum(_SMALL_ROUND, state.table.used // _OF_USED))
    tries = jnp.int32(1)
    if axes > 1:
        loose = packing.unpack(state.table.cells[0][slots], root).loose
        loose &= np.arange(most, dtype=np.int32) < count
        tries = jnp.where(2 * loose.sum(dtype=np.int32) > count, np.int32(axes), tries)
    places, each = lax.div(lanes, tries), together // tries

    def some(index: Array, state: Refinement) -> Refinement:
        ranks = index * each + places
        live = (ranks < count) & (places < each) & (index >= 0)
        return cut(state, slots[jnp.clip(ranks, 0, count - 1)], live, tries, index < 0)

    first = -((state.table.used == 1) & has_faces).astype(np.int32)
    state = lax.fori_loop(first, (count + each - 1) // each, some, state)
    return state._replace(table=refinement.summed(state.table))


def unfinished(problem: Problem, state: Refinement, draws: float, max_steps: int) -> Array:
    """Whether more cuts are possible, and pay for this many `draws`."""
    parts, table = Parts(problem.base), state.table
    cost = _CUT_COST * max(1, parts.size / 2) * table.used.astype(parts.float_dtype)
    pays = refinement.unfinished(table, table.total.waste - jnp.log(cost), draws, max_steps)
    return pays & ~_is_stuck(state) & (state.status == 0)


def start(problem: Problem, whitening: Whitening, capacity: int) -> Refinement:
    parts, no = Parts(problem.base), jnp.bool(False)
    packed = packing.pack(jax.tree.map(lambda leaf: leaf[None], cells.root(parts, whitening)))
    descents = jnp.zeros((capacity, 3 * parts.size), parts.float_dtype)
    own = jnp.broadcast_to(packed, (capacity, packed.shape[1])), descents
    table = refinement.start(own, jnp.ones(1, bool), capacity, parts.float_dtype)
    status, pole = _first_look(problem, parts, whitening)
    return Refinement(table, status, jnp.zeros((), parts.float_dtype), no, jnp.int32(-1), pole, no)


def has_failed(state: Refinement, operations: float) -> Array:
    """Whether the cells or these operations have run out while no draw is in sight."""
    total, full = state.table.total, state.table.used == state.table.capacity
    hopeless = ~(total.upper - total.estimate < _HOPELESS)
    spent = (hopeless & (state.work >= operations)) | (full & (hopeless | ~total.covers))
    return spent & ~total.is_improper


def restarted(
    problem: Problem, whitening: Whitening, state: Refinement, again: Array
) -> Refinement:
    """Back at the root if `again`. The other cells stay in memory, but without mass."""
    new, old = start(problem, whitening, state.table.capacity).table, state.table
    table = select(again, *(own._replace(cells=own.cells[0][0]) for own in (new, old)))
    table = table._replace(cells=(old.cells[0].at[0].set(table.cells), old.cells[1]))
    return state._replace(table=table, has_poles=state.has_poles & ~again)


def status(state: Refinement) -> Array:
    """Whether draws from this envelope can be certified."""
    total = state.table.total
    outcomes = {
        Status.UNBOUNDED: total.is_improper | (state.pole & _has_open_face(state)),
        Status.ZERO_MASS: total.upper == -jnp.inf,
        Status.OUT_OF_STEPS: ~total.covers | has_no_bound(state.table.priority.max()),
    }
    codes = [np.int32(status) for status in outcomes]
    # Cuts towards a face end among the least floats, whose differences are flushed to 0.
    excused = _has_open_face(state) & (state.status == Status.BOUND_VIOLATED.value)
    failed = (state.status != 0) & ~excused
    return jnp.select([failed, *outcomes.values()], [state.status, *codes], np.int32(0))


def cell_at(parts: Parts, whitening: Whitening, table: Table, number: Array) -> Cell:
    cell = packing.unpack(table.cells[0][number[None]], cells.root(parts, whitening))
    return jax.tree.map(lambda leaf: leaf[0], cell)


def cause(problem: Problem, whitening: Whitening, state: Refinement) -> Array:
    """Why an envelope does not cover its target, if a tail or a missing bound is at fault."""
    parts, table = Parts(problem.base), state.table
    lacks = has_no_bound(table.priority.max())
    worst = jnp.where(lacks, jnp.argmax(table.priority), refinement.worst(table))
    cell = cell_at(parts, whitening, table, worst)
    shares = _shell_shares(parts, whitening, cell)
    # Among axes that reach a shell alike, the one that has been cut furthest out has the mass.
    near = jnp.maximum(cell.plane.low - whitening.center, whitening.center - cell.plane.high)
    near = jnp.pad(near / whitening.scale, (0, len(shares) - parts.size))
    axis = jnp.argmax(jnp.where(shares >= shares.max() - 1, jnp.maximum(near, 0), -1))
    places = jnp.asarray(parts.coordinates())
    return causes.first(
        NO_BOUND_AT_END.where(_has_open_face(state), places[state.face]),
        NO_BOUND.where(lacks, places[jnp.argmax(near)]),
        jnp.where(shares.max() > -jnp.inf, refinement.cause(table.total, places[axis]), 0),
    )

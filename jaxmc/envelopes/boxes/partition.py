"""A partition into boxes as an envelope, and the method that builds it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import noise, tuning
from jaxmc.batching.stages import select
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.bids import REACH_OF_BOXES, Bid, Request, Risk, dense
from jaxmc.envelopes.boxes import proposals, refine
from jaxmc.envelopes.boxes.cells import Cell, root
from jaxmc.envelopes.boxes.whitening import Whitening, unsheared, whiten
from jaxmc.envelopes.lookup import Lookup, locate
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.planes import Plane, descend
from jaxmc.envelopes.protocol import Claims, Pace, Proposals, Report, Round, variates
from jaxmc.tracing.problem import Problem
from jaxmc.xla import packing
from jaxmc.xla.compaction import take
from jaxmc.xla.fusion import barrier
from jaxmc.xla.lanes_last import lanes_last
from jaxmc.xla.programs import bounded_jit

_NARROW = 6  # A table with at most this many columns is read column by column.
# By the number of coordinates, the default cells for up to `_MANY_DRAWS` draws, and for more.
_MANY_DRAWS, _CELLS = 1e5, {1: (1024, 4096), 2: (8192, 16384), 3: (16384, 32768)}
# With more coordinates: the usual number of cells, and more for the sizes that are just in reach.
_USUAL_CELLS, _MOST_CELLS, _JUST_IN_REACH = 1 << 16, 1 << 18, range(11, 15)
# All cells together bound at most this many array elements, unless they are this few.
_MOST_ELEMENTS, _FEWEST_CELLS = 2**32, 512
# An element stands for this many operations. A bound costs as much as this many more slopes.
_OPERATIONS_PER_ELEMENT, _BOUND_COST = 32, 10
#: By default refinement ends once its bounds, trial cuts included, have taken this many operations.
#: A CPU core does 3e9 to 1e10 of them in a second.
MOST_OPERATIONS = 1.4e11
# Up to this many coordinates boxes are quick.
_EASY = 6
# Sheared boxes get this share of them to bring a draw in sight.
_SHARE_OF_SHEAR = 0.35
# Roundings, in ε, of a sum over the cells, and of its logarithm.
_SUM_ULPS, _LOG_ULPS = 64, 4

_compare = lanes_last(bounded_jit(proposals.compare))


class _Points(NamedTuple):
    cell: Array  # [block]
    z: Array  # [D, block]
    rest: list  # of [..., block]


def _rows_last(table: Array, rows: Array) -> Array:
    """`table[rows].T`. A narrow table is read column by column, which spares the transpose."""
    rows = jnp.minimum(rows, len(table) - 1)
    if 0 < table.shape[1] <= _NARROW:
        columns = range(table.shape[1])
        return jnp.stack([barrier(take(table.ravel(), rows * len(columns) + i)) for i in columns])
    return barrier(
        barrier(table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)).T
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partition:
    """A proposal picks a cell by its mass, and then a point under the cell's plane."""

    whitening: Whitening
    cells: Array  # [capacity, words], packed
    descents: Array  # [capacity, 3 D], from `planes.descent`
    lookup: Lookup
    sure: Array  # [capacity + 1], the share of a cell's proposals that falls under the squeeze
    typical: PyTree  # the anchor of the cell with the most estimated mass
    report: Report
    touches = False

    @property
    def log_mass(self) -> Array:
        return self.lookup.log_mass

    def cells_at(self, parts: Parts, indices: Array) -> Cell:
        packed = self.cells.at[indices].get(mode="clip", wrap_negative_indices=False)
        return packing.unpack(packed, root(parts, self.whitening))

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune = tuning.current()
        wanted = max(256, 1 << (draws - 1).bit_length())
        size = min(tune.fit(2 * problem.base.size, tune.max_proposals), wanted)
        return size, tune.fit(problem.elements, min(size, tune.max_lanes))

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        parts = Parts(problem.base)
        bits, u, wait, along, _ = variates(seed, numbers, parts.size, 0, parts.float_dtype)
        cell = self.lookup.pick(bits)
        descent = _rows_last(self.descents, cell).reshape(3, parts.size, len(cell))
        rest = []
        if parts.rest:
            seeds = noise.threefry(seed, numbers, 2 + parts.size + 1)
            regions = self.cells_at(parts, cell).rest
            assert regions is not None
            rest = jax.vmap(parts.rest.draw, out_axes=-1)(seeds, regions)
        state, u, wait = barrier((_Points(cell, descend(along, *descent), rest), u, wait))
        return Proposals(state, u, wait, (take(self.sure, cell), take(self.lookup.kept, cell)))

    def log_ratio(self, problem: Problem, state: _Points) -> tuple[Array, Array, None]:
        plane = self.cells_at(Parts(problem.base), state.cell).plane
        _, ratio, status = jax.vmap(_compare, (None, None, 0, -1, -1))(
            problem, self.whitening, plane, state.z, state.rest
        )
        return ratio + jnp.log(take(self.lookup.kept, state.cell)), status, None

    def points(self, problem: Problem, state: _Points) -> PyTree:
        parts = Parts(problem.base)
        return jax.vmap(lambda z, rest: proposals.point(parts, self.whitening, z, rest), -1)(
            *state[1:]
        )

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        """A shear may bring an edge close, and beyond an edge there is no claim."""
        parts, whitening = Parts(problem.base), self.whitening
        z = whitening.to_z(jax.vmap(parts.flatten, out_axes=1)(points)).T
        coordinates = [z, *parts.rest_of(jax.tree.leaves(points))]

        def ends(numbers: Array) -> tuple[list, list]:
            cells = self.cells_at(parts, numbers)
            low, high = cells.rest or ([], [])
            return [cells.plane.low, *low], [cells.plane.high, *high]

        number = locate(coordinates, ends, self.report.regions)
        plane = self.cells_at(parts, number).plane
        height = jnp.where(number < 0, -jnp.inf, jax.vmap(Plane.at)(plane, z))
        beyond = ((z < whitening.shell_low[None]) | (z > whitening.shell_high[None])).any(1)
        height = jnp.where(beyond & (number < 0), jnp.nan, height)
        return Claims(height, squeeze=height - plane.gap)


def _default_capacity(problem: Problem, draws: float, eager: bool) -> int:
    """Enough cells for the dimension, and fewer where the density's arrays are large."""
    size = problem.base.size
    capacity = _MOST_CELLS if size in _JUST_IN_REACH else _USUAL_CELLS
    capacity = _CELLS[size][draws > _MANY_DRAWS] if size in _CELLS else capacity
    if eager and draws and size == 3 and problem.costly:
        capacity = _USUAL_CELLS  # Spare cells cost little beside such bounds, and in no batch.
    each = problem.elements * (size + _BOUND_COST) + _BOUND_COST * size**2
    affordable = max(_FEWEST_CELLS, _MOST_ELEMENTS // each)
    return min(capacity, 1 << (affordable.bit_length() - 1))


class _Building(NamedTuple):
    whitening: Whitening
    cells: refine.Refinement


@dataclasses.dataclass(frozen=True)
class Boxes:
    """Refines up to `capacity` cells, or fewer where that is faster for this many `draws`."""

    capacity: int
    draws: float
    max_steps: int
    operations: float = math.inf  # the most that their bounds may take

    def pace(self, problem: Problem) -> Pace:
        cells = min(self.capacity, self.draws * problem.base.size**2 / 10)
        # A `scan` has small arrays and yet much work.
        elements = max(problem.elements, problem.density.operations // _OPERATIONS_PER_ELEMENT)
        setup = 20 * cells * (elements + 100) * problem.base.size
        return Pace(tuning.current().envelopes, setup, 1000 + elements)

    def start(self, problem: Problem) -> _Building:
        coordinates = whiten(problem)
        return _Building(coordinates, refine.start(problem, coordinates, self.capacity))

    def refine(self, problem: Problem, state: _Building) -> _Building:
        whitening, cells = state.whitening, refine.refine(problem, *state)
        if whitening.shear is None:
            return _Building(whitening, cells)
        # Far from the mode, a shear smears each wide axis over the others. If refinement gets
        # nowhere, the work that is left goes to boxes without it.
        plain, sheared = unsheared(problem, whitening), (whitening.shear != 0).sum(1).max() > 1
        again = sheared & refine.has_failed(cells, _SHARE_OF_SHEAR * self.operations)
        whitening = select(again, plain, whitening)
        return _Building(whitening, refine.restarted(problem, whitening, cells, again))

    def progress(self, problem: Problem, state: _Building) -> Round:
        cells, table = state.cells, state.cells.table
        pays = refine.unfinished(problem, cells, self.draws, self.max_steps)
        pays &= cells.work < self.operations
        return Round(pays, cells.work, table.used, table.total.log_acceptance)

    def finish(self, problem: Problem, state: _Building) -> Partition:
        cells, table = state.cells, state.cells.table
        status, masses = refine.status(cells), table.each
        upper = jnp.where(status == 0, masses.upper, -jnp.inf)
        lookup = Lookup.of(upper)
        squeezed = jnp.where(upper > -jnp.inf, jnp.exp(masses.lower - upper), 0.0)
        bracket = _bracket(cells, status)
        cause = refine.cause(problem, state.whitening, cells)
        cause = jnp.where(status == Status.OUT_OF_STEPS.value, cause, 0)
        report = Report(status, table.total.log_acceptance, table.used, bracket, cause)
        sure, parts = lookup.kept * jnp.append(squeezed, 0.0), Parts(problem.base)
        best = refine.cell_at(parts, state.whitening, table, jnp.argmax(masses.estimate))
        typical = proposals.point(parts, state.whitening, best.anchor, best.corner_of_rest)
        packed, descents = table.cells
        return Partition(state.whitening, packed, descents, lookup, sure, typical, report)


@dense
def bid(request: Request) -> Bid:
    """Boxes serve any density with a bound, at a cost that is exponential in its coordinates."""
    problem, size, structure = request.problem, request.size, request.finding.structure
    beyond, far_beyond = size > REACH_OF_BOXES, size > 2 * REACH_OF_BOXES
    coupled = structure is not None and (not structure.bent or len(structure.outer) > _EASY)
    if far_beyond and coupled and request.count and request.max_regions is None:
        return Bid(None, f"it has {size} coordinates, and they reach about {REACH_OF_BOXES}")
    capacity, operations = request.max_regions, math.inf
    if capacity is None:
        capacity = _default_capacity(problem, request.count or 0, request.eager)
        # As the second try at a curve, they follow a failure that has taken half a minute.
        second = request.eager and size > 3 and structure is not None and structure.bent
        operations = MOST_OPERATIONS / (2 if second else 1)
    risk = Risk.HIGH if beyond else Risk.MODERATE if size > _EASY else Risk.NONE
    advice = f"Boxes seldom reach beyond {REACH_OF_BOXES} coordinates: consider NUTS."
    unread = structure is None and request.finding.softmax is None
    return Bid(
        Boxes(int(capacity), request.draws, request.max_steps, operations),
        "boxes in every coordinate",
        Risk.HOPELESS if far_beyond else risk,
        setup=100 * 4.0 ** min(size, 64),
        each=0.3 * 1.5 ** min(size, 64),  # The squeeze settles most proposals.
        obstacle=advice * (beyond and unread and not problem.base.discrete),
        bounds_whole=True,
    )


def _bracket(cells: refine.Refinement, status: Array) -> tuple[Array, Array]:
    def room(value: Array) -> Array:
        eps = float(jnp.finfo(value.dtype).eps)
        return jnp.where(jnp.isfinite(value), eps * (_SUM_ULPS + _LOG_ULPS * jnp.abs(value)), 0.0)

    total = cells.table.total
    # Mass beyond the outermost shell is taken to be no more than the mass in it.
    upper = jnp.where(cells.has_poles, jnp.inf, jnp.logaddexp(total.upper, total.shell))
    upper = jnp.where(status == Status.UNBOUNDED.value, jnp.inf, upper + room(upper))
    upper = jnp.where(status == Status.ZERO_MASS.value, -jnp.inf, upper)
    broken = (status == Status.BOUND_VIOLATED.value) | (status == Status.INVALID_DENSITY.value)
    return jnp.where(broken, jnp.nan, total.lower - room(total.lower)), jnp.where(
        broken, jnp.nan, upper
    )

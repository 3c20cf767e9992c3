"""The refinement of a partition into cells: which to cut, when to stop, and whether it covers.

A kind of envelope says how a cell is bounded and where it is cut. It tells the `Masses` of each new
cell, and any cuts give a valid envelope. A round is `choose`, `places`, `put` and `summed`.

A cut pays while n S / Z > c, for n draws, where S is the waste that it removes and c its cost in
evaluations of the density. Z is an estimate.

The law rests on `covers`. The outermost shell stands for what lies beyond the floats, as in
`search/limits.py`, so the envelope's mass in it, over all cells, must be at most e^-MARGIN Z.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, OPEN_TAIL
from jaxmc.search.limits import MARGIN, URGENT, urgent_first

# A round cuts the cells within this many nats of the top priority, or of log Z if that is lower.
_WORTHWHILE = 2.5
# A shell is cut until it is up to this many nats lighter than it must be, as Z is only an estimate.
_SHELL_SPARE = 2
# An envelope for any number of draws is refined as if for this many.
_MOST_DRAWS = 1e12
# Refinement goes on at least until the proposals for a draw fall to this share of `max_steps`, or
# to the second number if that is more.
_BUDGET_SHARE, _FEWEST_PROPOSALS = 0.01, 1.1


class Masses(NamedTuple):
    """Log masses of a cell, or of all cells together."""

    upper: Array  # under the envelope
    lower: Array  # surely under the density
    waste: Array  # whose proposals cost work that a tight envelope would spare, times that cost
    estimate: Array  # under the density
    shell: Array  # under the envelope, in the outermost shell
    suspect: Array  # the estimate, if it shows mass that is really in that shell, or at a pole
    hazard: Array  # must be as light as the shell, but cell by cell: the total is the greatest

    @property
    def tail(self) -> Array:
        """What must be light beside Z."""
        return jnp.maximum(self.shell, self.hazard)

    @property
    def covers(self) -> Array:
        return (self.upper < jnp.inf) & (self.tail + MARGIN <= self.estimate)

    @property
    def is_improper(self) -> Array:
        return (self.suspect + MARGIN > self.upper) & (self.upper < jnp.inf)

    @property
    def log_acceptance(self) -> Array:
        ratio = self.estimate - self.upper
        return jnp.where(ratio > -jnp.inf, jnp.minimum(ratio, 0.0), -jnp.inf)


class Entry(NamedTuple):
    """What a table holds of a cell."""

    cell: PyTree  # the kind's own
    masses: Array  # [fields of Masses]
    priorities: Array  # [2], by its waste, and by its tail too


def entry(cell: PyTree, masses: Masses, atom: Array, undefined: Array, depth: Array) -> Entry:
    """An `atom` cannot be cut. A cell that is `undefined` or has no bound goes before any other."""
    tail = masses.tail + MARGIN + _SHELL_SPARE
    both = jnp.minimum(jnp.stack([masses.waste, jnp.maximum(masses.waste, tail)]), URGENT / 2)
    both = urgent_first(both, masses.upper, undefined, depth)
    return Entry(cell, jnp.stack(masses), jnp.where(atom, -jnp.inf, both))


class Table(NamedTuple):
    cells: PyTree  # [capacity, ...]; one that is not in use has no mass
    masses: Array  # [fields of Masses, capacity]
    priorities: Array  # [2, capacity]
    used: Array  # []
    total: Masses  # scalars

    @property
    def capacity(self) -> int:
        return self.masses.shape[1]

    @property
    def each(self) -> Masses:
        return Masses(*self.masses)

    @property
    def priority(self) -> Array:
        """`[capacity]`. Tails count while they are too heavy, or nearly so as the table fills."""
        spare = self.used.astype(self.masses.dtype) * (_SHELL_SPARE / self.capacity)
        clear = self.total._replace(shell=self.total.shell + spare).covers
        return jnp.where(clear, self.priorities[0], self.priorities[1])


def start(cells: PyTree, roots: Array, capacity: int, dtype: np.dtype) -> Table:
    """The first cells are the roots, with no bound yet. `roots` says which are not empty."""
    first = jnp.full((len(Masses._fields), len(roots)), -jnp.inf, dtype)
    first = first.at[0].set(jnp.where(roots, jnp.inf, first[0]))
    # Padded last: XLA would work out, slowly, whatever else is done to so large a constant.
    masses, priorities = (
        jnp.pad(own, ((0, 0), (0, capacity - len(roots))), constant_values=-np.inf)
        for own in (first, jnp.stack([jnp.minimum(first[0], URGENT)] * 2))
    )
    return Table(cells, masses, priorities, jnp.int32(len(roots)), Masses(*first.max(1)))


def choose(table: Table, most: int) -> tuple[Array, Array]:
    """The slots of the `most` highest priorities, and how many of them this round cuts."""
    if most == 1:
        return lax.argmax(table.priority, 0, np.int32)[None], jnp.int32(1)
    highest, slots = lax.top_k(table.priority, most)
    # Not `highest[0]`: XLA turns a `top_k` that is sliced into a full sort.
    least = jnp.minimum(table.total.estimate, highest.max()) - _WORTHWHILE
    count = ((highest >= least) & (highest > -jnp.inf)).sum(dtype=np.int32)
    return slots, jnp.clip(count, 1, table.capacity - table.used)


def places(table: Table, slots: Array, live: Array, ranks: Array) -> Array:
    """`[2 · cuts]`: the lower half of a `live` cell takes its slot, and the upper half a new one.

    `ranks` numbers those from 0, and is negative for none. The slot `capacity` is nowhere.
    """
    both = jnp.stack([slots, jnp.where(ranks >= 0, table.used + ranks, table.capacity)], 1)
    return jnp.where(live[:, None], both, table.capacity).ravel()


def put(table: Table, into: Array, new: Entry) -> Table:
    """With these entries in these slots. The total is stale until the table is `summed`."""
    options: dict = {"mode": "drop", "wrap_negative_indices": False}
    return Table(
        jax.tree.map(lambda a, b: a.at[into].set(b, **options), table.cells, new.cell),
        table.masses.at[:, into].set(new.masses.T, **options),
        table.priorities.at[:, into].set(new.priorities.T, **options),
        jnp.maximum(table.used, jnp.where(into < table.capacity, into + 1, 0).max()),
        table.total,
    )


def summed(table: Table) -> Table:
    highest = table.masses.max(axis=1)
    shift = jnp.where(jnp.isfinite(highest), highest, 0.0)
    sums = shift + jnp.log(jnp.exp(table.masses - shift[:, None]).sum(axis=1))
    return table._replace(total=Masses(*sums)._replace(hazard=Masses(*highest).hazard))


def unfinished(table: Table, log_gain: Array, draws: float, max_steps: int) -> Array:
    """Whether a cut is possible, and is needed or pays. `log_gain` is log (S / c) for the next."""
    total, top = table.total, table.priority.max()
    enough = math.log(min(max(draws, 1), _MOST_DRAWS)) + log_gain < total.estimate
    enough &= -total.log_acceptance < math.log(max(max_steps * _BUDGET_SHARE, _FEWEST_PROPOSALS))
    done = (enough & total.covers & (top < URGENT)) | total.is_improper
    return ~done & (table.used < table.capacity) & (top > -jnp.inf)


def worst(table: Table) -> Array:
    """The slot of a cell without a bound, or else of the heaviest tail."""
    each = table.each
    return jnp.argmax(jnp.where(each.upper == jnp.inf, jnp.inf, each.tail))


def cause(total: Masses, place: Array) -> Array:
    """Why the cells do not cover, if so. The `worst` of them has its tail along `place`."""
    # A shell that is light beside the rest of the envelope is not what holds it up.
    light = total.tail + 2 * MARGIN <= total.upper
    light &= total.upper < jnp.inf
    return causes.first(
        OPEN_TAIL.where(~total.covers & ~light, place), LOW_ACCEPTANCE.where(~total.covers)
    )

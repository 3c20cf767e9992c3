"""Where top-k, top-p and min-p cut a row, found without sorting it.

Sources: top-k, Fan, Lewis and Dauphin (2018); top-p, Holtzman et al. (2020); min-p, Nguyen et al.
(2025). With logits `x`, temperature `T` and weights `w = exp((x - max x) / T)`, class `i` stays if

    top-k:  the number of classes that rank before i  <  k
    top-p:  the weight of classes that rank before i  <  p Z,  where Z is the weight of the top k
    min-p:  w_i >= min_p

The first two left sides only grow along the ranking, in floating point too, since the sums have a
fixed order. So bisection finds the cutoff, and any class that passes the test is before it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.discrete import blocks
from jaxmc.discrete.logits import capped
from jaxmc.discrete.loops import if_any, while_any
from jaxmc.discrete.rows import Cutoff, Rows
from jaxmc.discrete.settings import Settings

# XLA sums a lone row in another order than a batch. Within this relative distance of its target a
# row is left to the batch, so that its neighbours cannot change the result.
_CLOSE_CALL = 1e-4


class _Turns(NamedTuple):
    waiting: Array  # [rows, 1]
    masses: Array  # [rows, 1]


def _mass_before(rows: Rows, index: Array) -> Array:
    return rows.mass(Cutoff(rows.at(index), index))


@dataclasses.dataclass(frozen=True)
class Nucleus:
    """The condition of top-p, in the rows where it is still to be applied."""

    rows: Rows
    target: Array  # [rows, 1], p Z
    applies: Array  # [rows, 1]

    def cuts(self, index: Array, pending: Array) -> Array:
        """Whether the class `index[rows, 1]` is cut, in the `pending` rows: a pass over each."""
        rows = self.rows
        undecided, cut = self._in_turn(index, self.applies & pending)

        def together() -> Array:
            return jnp.where(undecided, _mass_before(rows, index) >= self.target, cut)

        return if_any(undecided, together, cut, (rows.arrays, index))

    def _in_turn(self, index: Array, needed: Array) -> tuple[Array, Array]:
        """The rows left undecided, and those that are cut, by testing one row at a time.

        After the first round few rows are pending, and on a CPU this beats a pass over all.
        """
        rows = self.rows
        turns_a_pass = len(index) * rows.classes / (rows.classes + tuning.TURN_COST)
        few = int(tuning.IN_TURN_SHARE * turns_a_pass)
        if few == 0 or rows.devices > 1 or not tuning.current().shapes_loops:
            return needed, jnp.zeros_like(needed)

        def test_next(state: _Turns) -> _Turns:
            row = state.waiting[:, 0].argmax()
            mass = _mass_before(rows.only(row), index[row][None])[0]
            return _Turns(state.waiting.at[row].set(False), state.masses.at[row].set(mass))

        # A row that is not tested keeps its target, which leaves it undecided.
        start = _Turns(needed & (needed.sum() <= few), self.target)
        ends = while_any(lambda state: state.waiting, test_next, start, (rows.arrays, index))
        decided = jnp.abs(ends.masses - self.target) > _CLOSE_CALL * self.target
        return needed & ~decided, decided & (ends.masses > self.target)

    def cutoff(self, needed: Array | bool = True) -> Cutoff:
        """The cutoff itself, in the rows where it is `needed`. It takes tens of passes."""
        rows = self.rows

        def weight(logit: Array) -> Array:
            return blocks.weights(logit, rows.top, rows.inverse_temperature)

        return _shortest_prefix(rows, rows.mass, weight, self.target, self.applies & needed)


def truncate(rows: Rows, settings: Settings) -> tuple[Cutoff | None, Nucleus | None]:
    """The cutoff of the filters that are cheap to settle, and what is left of top-p."""
    cutoff, nucleus = None, None
    # A greedy row needs no filter, because the most likely class always stays.
    unsettled = rows.good & ~rows.greedy
    if settings.top_k is not None:
        cutoff, settled = _top_k(rows, settings.top_k, settings.top_p, unsettled)
        unsettled &= ~settled
    if settings.top_p is not None:
        applies = unsettled & (settings.top_p < 1)
        mass = functools.partial(rows.mass, cutoff)
        # With no other filter a draw makes the same pass, and the compiler keeps one of the two.
        alone = cutoff is None and settings.min_p is None
        total = mass() if alone else if_any(applies, mass, rows.top, rows.arrays)
        nucleus = Nucleus(rows, _share(settings.top_p, total), applies)
    if settings.min_p is not None:
        # At an infinite temperature every class is as likely as the first.
        likely = _min_p(rows, jnp.where(settings.temperature == jnp.inf, 0, settings.min_p))
        cutoff = likely if cutoff is None else cutoff & likely
    return cutoff, nucleus


def _share(top_p: Array, total: Array) -> Array:
    """p Z, but above 0, so that the first class stays."""
    return jnp.maximum(top_p * total, jnp.finfo(total.dtype).tiny)


def _min_p(rows: Rows, min_p: Array) -> Cutoff:
    gap = jnp.log(min_p) / rows.inverse_temperature
    # Beside a large maximum the sum rounds, and it must not round down to admit a class. The
    # barrier keeps the compiler from cancelling the check.
    value = lax.optimization_barrier(rows.top + gap)
    value = jnp.where(value - rows.top < gap, jnp.nextafter(value, rows.top), value)
    return Cutoff.through(jnp.where(min_p > 0, value, -jnp.inf))


def _top_k(rows: Rows, k: Array, top_p: Array | None, wanted: Array) -> tuple[Cutoff, Array]:
    """The cutoff of top-k, and the rows in which it includes that of top-p."""
    wanted &= (k > 0) & (k < rows.classes)
    cutoff, settled = rows.uncut(), jnp.zeros_like(wanted)
    for length in tuning.SHORTLISTS:
        if rows.worth_opening(length):
            fits = wanted & ~settled & (k <= length)
            find = functools.partial(_cut_shortlist, rows, length, k, top_p)
            cutoff = if_any(fits, find, cutoff, rows.arrays).where(fits, cutoff)
            settled |= fits
    return cutoff & _shortest_prefix(rows, rows.count, lambda _: 1, k, wanted & ~settled), settled


def _cut_shortlist(rows: Rows, length: int, k: Array, top_p: Array | None) -> Cutoff:
    """Top-k and top-p for `k <= length`: the first `length` classes lie in as many best blocks."""
    assert rows.maxima is not None
    # `lax.top_k` puts the earlier of a tie first, so the blocks are opened in the row's order.
    maxima, opened = lax.top_k(_unsigned_zero(rows.maxima), length)
    classes, inside = (
        x.reshape(len(opened), length * tuning.MIN_BLOCK)
        for x in blocks.open_blocks(rows.stored, tuning.MIN_BLOCK, jnp.sort(opened))
    )
    # Most of these cannot be among the first, and `lax.top_k` is quicker without them.
    inside = jnp.where(inside < maxima.min(-1, keepdims=True), -jnp.inf, inside)
    logits, places = lax.top_k(_unsigned_zero(inside), length)
    classes = jnp.take_along_axis(classes, places, 1)
    kept = lax.broadcasted_iota(jnp.int32, logits.shape, 1) < k
    if top_p is not None:
        running = jnp.cumsum(jnp.where(kept, rows.weights(logits, classes), 0), axis=1)
        before = jnp.pad(running[:, :-1], ((0, 0), (1, 0)))
        kept &= (before < _share(top_p, running[:, -1:])) | (top_p == 1)
    last = kept.sum(-1, keepdims=True, dtype=jnp.int32) - 1
    value, index = (jnp.take_along_axis(x, last, 1, mode="clip") for x in (logits, classes))
    return Cutoff(value, index + 1)


def _unsigned_zero(logits: Array) -> Array:
    """-0 as 0: they are a tie, but `lax.top_k` tells them apart."""
    return jnp.where(logits == 0, 0, logits)


class _Bracket(NamedTuple):
    """Two places in the ranking: the first falls short of the target, and the second reaches it.

    A place is a logit's number and an index. All fields are `[rows, 1]`.
    """

    short: Array
    short_index: Array
    enough: Array
    enough_index: Array
    pending: Array


def _shortest_prefix(
    rows: Rows,
    measure: Callable[[Cutoff], Array],
    of_one: Callable[[Array], Array | int],
    target: Array,
    wanted: Array,
) -> Cutoff:
    """The fewest first classes whose `measure` reaches `target`; all of them if not `wanted`.

    It bisects the logit, and then the index among the ties at that logit. `of_one(logit)` is the
    measure of one class.
    """
    numbering = _Numbering(rows.dtype, rows.top.dtype)

    def middle(low: Array, high: Array) -> Array:
        return (low | high) - ((low ^ high) >> 1)  # rounds up, and cannot overflow

    def halve(ends: _Bracket) -> _Bracket:
        number = middle(ends.short, ends.enough)
        tied = number == ends.enough
        index = jnp.where(tied, middle(ends.short_index, ends.enough_index), ends.enough_index)
        cutoff = Cutoff(numbering.logit(number), index)
        found = if_any(ends.pending, lambda: measure(cutoff), target, (rows.arrays, wanted))
        reached, missed = ends.pending & (found >= target), ends.pending & ~(found >= target)
        short = jnp.where(missed & ~tied, number, ends.short)
        short_index = jnp.where(missed & tied, index, ends.short_index)
        enough = jnp.where(reached, number, ends.enough)
        enough_index = jnp.where(reached, index, ends.enough_index)
        apart = (short + 1 < enough) | (short_index + 1 < enough_index)
        # No class that is kept is lighter than one at the cutoff, so none can be spared.
        fewest = reached & (found - of_one(cutoff.value) < target)
        return _Bracket(short, short_index, enough, enough_index, ends.pending & apart & ~fewest)

    first, last = numbering.number(rows.top), numbering.number(rows.uncut().value)
    zero = jnp.zeros(wanted.shape, jnp.int32)
    start = _Bracket(first - 1, zero, last, zero + rows.classes, wanted)
    ends = while_any(lambda ends: ends.pending, halve, start, (rows.arrays, wanted))
    return Cutoff(numbering.logit(ends.enough), ends.enough_index)


class _Numbering:
    """Consecutive integers for the floats of the logits' precision, from the largest down."""

    def __init__(self, stored: np.dtype, working: np.dtype) -> None:
        self.working, self.integer = working, np.dtype(f"int{8 * working.itemsize}")
        self.unused_bits = int(jnp.finfo(working).nmant - jnp.finfo(stored).nmant)

    def number(self, logit: Array) -> Array:
        bits = lax.bitcast_convert_type(jnp.abs(logit), self.integer)
        # Rounding up takes a capped logit back to the number of +inf.
        magnitude = -(-bits >> self.unused_bits)
        return jnp.where(logit > 0, -magnitude, magnitude)

    def logit(self, number: Array) -> Array:
        magnitude = lax.bitcast_convert_type(jnp.abs(number) << self.unused_bits, self.working)
        return capped(jnp.where(number > 0, -magnitude, magnitude))

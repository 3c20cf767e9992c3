"""Where to cut a cell. A poor cut makes a loose envelope, never a wrong one.

Where the planes are true tangents, the axis follows from the cell's shape. Where they are loose,
one axis is usually to blame, such as a scale that reaches zero, and only a trial shows which.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.envelopes.boxes.cells import Cell
from jaxmc.envelopes.boxes.whitening import Whitening
from jaxmc.envelopes.parts import Parts
from jaxmc.measures.base import WIDE_SIDE, cut_outwards
from jaxmc.measures.product import can_cut
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import barrier

# Scores above any width: of an axis that reaches far out, and of one that nears a singular end.
_WIDE, _SINGULAR = 1e20, 1e23
# Among the wide axes, one that starts at the centre scores this many times more than a far one.
_NEAREST_FIRST = 100
# Once a box is this many e-folds nearer to a singular end than the centre is, the other axes matter
# more, and this one gets the low score.
_DEEP, _DEEP_SCORE = 3.0, 1e-3
# Under a slope s, an envelope's mass spreads over about √8 / |s|.
_SPREAD_SQUARED = 8
# Widths are kept between these, in scales, so that squares and logarithms of them are finite.
_NARROWEST, _WIDEST = 1e-30, 1e15
# A far axis is wide by nature. At every fourth depth it is discounted, or no other would be cut.
_DISCOUNT_EVERY = 4
# Beyond this, trials cost much and a loose target is out of reach anyway.
_MOST_AXES_TO_TRY = 12
# In a trial, a half this many nats below the estimate of log Z is as good as empty.
_NEGLIGIBLE = 10
# Stands for an infinite log mass, so that gains are finite.
_HUGE = 1e30
# Beyond this many nats an excess counts by its logarithm: to halve 1e15 nats is next to no gain.
_VAST = 1e4
# Every half counts as gaining this share, so that one without gain does not void the product, and
# a slight gain does not keep winning while the axes that pay only later stay uncut.
_LEAST_GAIN = 0.05
# The power of an axis's score in that product, which breaks ties.
_TIE_BREAK = 0.05
# Some axes pay only after several cuts, so the trial of a `Cut.due` axis scores at least this.
_DUE_PRODUCT = 0.3


class Cut(NamedTuple):
    halves: Cell  # [2], with their parent's plane
    atom: Array  # [], whether the cell cannot be cut
    score: Array  # [], the axis's branching score, from the cell's shape
    #: [], whether the axis has the top score at a cut where the shape overrules a weak trial:
    #: at every second depth, near a singular end, or while a wide axis straddles the centre.
    due: Array


def axes_to_try(problem: Problem) -> int:
    """How many trial cuts a loose cell gets."""
    size = Parts(problem.base).size
    return size if 1 < size <= _MOST_AXES_TO_TRY and problem.given_bound is None else 1


def _candidates(whitening: Whitening, cell: Cell) -> tuple[Array, Array]:
    """Along each axis, where to cut and the branching score, or -1 if no cut is possible."""
    low, high, slope = cell.plane.low, cell.plane.high, cell.gradient
    width, position = cut_outwards(low, high, whitening.center, whitening.scale)
    position = jnp.where(can_cut(low, high, position), position, low / 2 + high / 2)
    near = (
        jnp.maximum(jnp.maximum(low - whitening.center, whitening.center - high), 0.0)
        / whitening.scale
    )
    # A true tangent errs only where the envelope has its mass; a loose plane, on the whole box.
    spread = lax.rsqrt(
        1 / jnp.minimum(width, _WIDEST) ** 2 + (slope * whitening.scale) ** 2 / _SPREAD_SQUARED
    )
    uphill = jnp.where(slope > 0, high - cell.anchor, cell.anchor - low) / whitening.scale
    extent = jnp.where(cell.loose, width, jnp.maximum(spread, uphill) + _NARROWEST)

    first = last = jnp.zeros(low.shape, bool)
    if whitening.singular is not None:
        logs = whitening.in_logarithms(low, high)
        log_width, at = cut_outwards(logs.low, logs.high, 0.0, 1.0)
        at = logs.to_z(at)
        use = logs.applies & cell.loose & can_cut(low, high, at)
        position, extent = jnp.where(use, at, position), jnp.where(use, log_width, extent)
        near = jnp.where(use, logs.near, near)
        first = whitening.singular.any(0) & cell.loose & (logs.folds < _DEEP)
        last = use & (logs.folds > _DEEP) & (high <= whitening.center)

    usual = jnp.where(
        cell.loose & (cell.depth % _DISCOUNT_EVERY == 0), extent / (1 + near / WIDE_SIDE), extent
    )
    outwards = jnp.where(first, _SINGULAR, _WIDE * (1 + _NEAREST_FIRST / (1 + near)))
    score = jnp.where(
        last, _DEEP_SCORE, jnp.where(extent > WIDE_SIDE * (1 + near), outwards, usual)
    )
    return position, jnp.where(can_cut(low, high, position), score, -1.0)


def cut(parts: Parts, whitening: Whitening, cell: Cell, axis: Array) -> Cut:
    """Cut along `axis`, or along the top score if that is negative or cannot be cut."""
    low, high = cell.plane.low, cell.plane.high
    # Each of their many users would otherwise compile a copy of them.
    position, score = barrier(_candidates(whitening, cell))
    axes, highest = np.arange(parts.size, dtype=np.int32), score.max(initial=-1.0)
    own = jnp.where(axes == axis, score, 0.0).sum()
    straddles = (low < whitening.center) & (high > whitening.center) & (score > _WIDE)
    due = (own == highest) & ((cell.depth % 2 == 0) | (highest >= _SINGULAR) | straddles.any())
    leader = jnp.where(score == highest, axes, parts.size).min(initial=parts.size)
    atom = highest < 0
    chosen = (axes == jnp.where(own > 0, axis, leader)) & ~atom

    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cell._replace(depth=cell.depth + 1))
    if parts.rest and cell.rest:
        # Widths of integers and of reals do not compare, so the two kinds take turns.
        regions, fixed = parts.rest.split(cell.rest)
        turn = ~fixed & (atom | (cell.depth % 2 == 0))
        both = both._replace(rest=select(turn, regions, both.rest))
        chosen, atom = chosen & ~turn, atom & fixed
    lows = jnp.stack([low, jnp.where(chosen, position, low)])
    highs = jnp.stack([jnp.where(chosen, position, high), high])
    return Cut(both._replace(plane=jax.vmap(cell.plane.on)(lows, highs)), atom, own, due)


def winners(trials: Cut, before: Array, after: Array, estimate: Array, axes: int) -> Array:
    """Which trial is the best of each run of `axes`.

    `before` and `after` are the log masses of the cells, `[trials]`, and their halves,
    `[trials, 2]`, and `estimate` is of log Z. As in strong branching (Achterberg, Koch and Martin
    2005), the best has the highest product of the two halves' gains.
    """
    negligible = jnp.maximum(estimate - _NEGLIGIBLE, -_HUGE)

    def excess(log_mass: Array) -> Array:
        nats = jnp.maximum(log_mass - negligible, 0.0)
        return jnp.where(nats < _HUGE, _VAST * jnp.log1p(nats / _VAST), _HUGE)

    before, after = excess(before)[:, None], excess(after)
    gains = jnp.clip((before - after) / jnp.maximum(before, 1.0), 0.0, 1.0)
    score = jnp.log(gains + _LEAST_GAIN).sum(1)
    score += _TIE_BREAK * jnp.log(jnp.maximum(trials.score, _NARROWEST))
    score = jnp.where(trials.due, jnp.maximum(score, math.log(_DUE_PRODUCT)), score)
    runs, spare = divmod(len(score), axes)
    best = lax.argmax(score[: runs * axes].reshape(runs, axes), 1, np.int32)
    return jnp.pad((best[:, None] == np.arange(axes, dtype=np.int32)[None]).ravel(), (0, spare))

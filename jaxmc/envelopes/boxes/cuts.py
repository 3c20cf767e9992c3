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

from jaxmc.envelopes.boxes.cells import Cell
from jaxmc.envelopes.boxes.chart import Chart
from jaxmc.envelopes.boxes.parts import Parts
from jaxmc.measures.base import cut_outwards
from jaxmc.measures.product import can_cut
from jaxmc.tracing.problem import Problem

# Urgencies above any width: an axis that reaches far out, and one that nears a singular end.
_WIDE, _SINGULAR = 1e20, 1e23
# This many e-folds towards a singular end, the other axes matter more.
_DEEP = 3.0
# Beyond this, trials cost much and a loose target is out of reach anyway.
_MOST_AXES_TO_TRY = 12


class Cut(NamedTuple):
    halves: Cell  # stacked, with their parent's plane
    atom: Array  # whether the cell cannot be cut
    urgency: Array  # of the axis, from the cell's shape
    due: Array  # whether the axis is the most urgent, and it is that one's turn


def axes_to_try(problem: Problem) -> int:
    """How many trial cuts a loose cell gets."""
    size = Parts(problem.base).size
    return size if 1 < size <= _MOST_AXES_TO_TRY and problem.given_bound is None else 1


def _candidates(chart: Chart, cell: Cell) -> tuple[Array, Array]:
    """Along each axis, where to cut and how urgently. The urgency is -1 if no cut is possible."""
    low, high, slope = cell.plane.low, cell.plane.high, cell.gradient
    width, position = cut_outwards(low, high, chart.center, chart.scale)
    position = jnp.where(can_cut(low, high, position), position, low / 2 + high / 2)
    near = jnp.maximum(jnp.maximum(low - chart.center, chart.center - high), 0.0) / chart.scale
    # A true tangent errs only where the envelope has its mass; a loose plane, on the whole box.
    spread = lax.rsqrt(1 / jnp.minimum(width, 1e15) ** 2 + (slope * chart.scale) ** 2 / 8)
    uphill = jnp.where(slope > 0, high - cell.anchor, cell.anchor - low) / chart.scale
    extent = jnp.where(cell.loose, width, jnp.maximum(spread, uphill) + 1e-30)

    first = last = jnp.zeros(low.shape, bool)
    if chart.singular is not None:
        logs = chart.in_logarithms(low, high)
        log_width, at = cut_outwards(logs.low, logs.high, 0.0, 1.0)
        at = logs.to_z(at)
        use = logs.applies & cell.loose & can_cut(low, high, at)
        position, extent = jnp.where(use, at, position), jnp.where(use, log_width, extent)
        near = jnp.where(use, logs.near, near)
        first = chart.singular.any(0) & cell.loose & (logs.folds < _DEEP)
        last = use & (logs.folds > _DEEP) & (high <= chart.center)

    # A far axis is wide by nature. Now and then it is discounted, or no other would be cut.
    usual = jnp.where(cell.loose & (cell.depth % 4 == 0), extent / (1 + near / 4), extent)
    outwards = jnp.where(first, _SINGULAR, _WIDE * (1 + 100 / (1 + near)))
    urgency = jnp.where(last, 1e-3, jnp.where(extent > 4 * (1 + near), outwards, usual))
    return position, jnp.where(can_cut(low, high, position), urgency, -1.0)


def cut(parts: Parts, chart: Chart, cell: Cell, axis: Array) -> Cut:
    """Cut along `axis`, or along the most urgent one if that is negative or cannot be cut."""
    low, high = cell.plane.low, cell.plane.high
    position, urgency = _candidates(chart, cell)
    axes, highest = np.arange(parts.size, dtype=np.int32), urgency.max(initial=-1.0)
    own = jnp.where(axes == axis, urgency, 0.0).sum()
    straddles = (low < chart.center) & (high > chart.center) & (urgency > _WIDE)
    due = (own == highest) & ((cell.depth % 2 == 0) | (highest >= _SINGULAR) | straddles.any())
    most_urgent = jnp.where(urgency == highest, axes, parts.size).min(initial=parts.size)
    atom = highest < 0
    chosen = (axes == jnp.where(own > 0, axis, most_urgent)) & ~atom

    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cell._replace(depth=cell.depth + 1))
    if parts.rest and cell.rest:
        # Widths of integers and of reals do not compare, so the two kinds take turns.
        regions, fixed = parts.rest.split(cell.rest)
        turn = ~fixed & (atom | (cell.depth % 2 == 0))
        both = both._replace(
            rest=jax.tree.map(lambda a, b: jnp.where(turn, a, b), regions, both.rest)
        )
        chosen, atom = chosen & ~turn, atom & fixed
    lows = jnp.stack([low, jnp.where(chosen, position, low)])
    highs = jnp.stack([jnp.where(chosen, position, high), high])
    return Cut(both._replace(plane=jax.vmap(cell.plane.on)(lows, highs)), atom, own, due)


def winners(trials: Cut, before: Array, after: Array, estimate: Array, axes: int) -> Array:
    """Which trial is the best of each run of `axes`.

    `before` and `after` are the log masses of the cells, `[trials]`, and their halves,
    `[trials, 2]`, and `estimate` is of log Z. As in strong branching (Achterberg, Koch and Martin
    2005), the score is the product of the two halves' gains.
    """
    negligible = jnp.maximum(estimate - 10, -1e30)
    before, after = jnp.minimum(before, 1e30)[:, None], jnp.clip(after, negligible, 1e30)
    gains = jnp.clip((before - after) / jnp.maximum(before - negligible, 1.0), 0.0, 1.0)
    score = jnp.log(gains + 0.01).sum(1) + 0.05 * jnp.log(jnp.maximum(trials.urgency, 1e-30))
    # Some axes pay only after several cuts, so the most urgent one wins its turn unless far behind.
    score = jnp.where(trials.due, jnp.maximum(score, math.log(0.3)), score)
    runs, spare = divmod(len(score), axes)
    best = lax.argmax(score[: runs * axes].reshape(runs, axes), 1, np.int32)
    return jnp.pad((best[:, None] == np.arange(axes, dtype=np.int32)[None]).ravel(), (0, spare))

"""`searchsorted`, and multilinear interpolation in a table on a grid.

An interpolant f is linear in each coordinate between knots. So on a box its extremes are at points
whose coordinates are each an end of the box or a knot inside it. The same holds for a partial
derivative, which along its own axis is constant in each cell. With S_d the range of that derivative
and p the tangent point, the mean value theorem gives the affine form:

    f(x) ∈ f(p) + Σ_d S_d (x_d - p_d).

The knots inside a box are covered by blocks of 1, 2, 4, ... entries, as in a segment tree, so the
cost of a box grows with the logarithm of the table's size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node
from jaxmc.xla.fusion import barrier


@rule("searchsorted", nans="own")
def _searchsorted(node: Node, knots: Interval, x: Interval, *sorter: Interval) -> Interval:
    """The position rises with `x` and falls with each knot, even if they are not in order."""
    if not all(order.exact for order in sorter):
        return Interval(*intervals.extremes(node.dtype))

    def ends(v: Interval) -> Pair:
        if v.exact or not v.is_float:
            return v.ends
        lower, upper = intervals.known(*v.ends)
        return lower, upper if v.undefined is None else jnp.where(v.undefined, jnp.nan, upper)

    search = jaxpr_as_fun(node.params["jaxpr"])
    pairs = zip(ends(knots)[::-1], ends(x), strict=True)  # NaN sorts last
    return Interval(*(search(*pair, *(order.lower for order in sorter))[0] for pair in pairs))


class _Stops(NamedTuple):
    """Where to read a table along one axis, for each of N elements."""

    cells: Any  # [N, C]: between this entry and the next
    weights: Any  # [N, C], of the next
    run: Pair | None  # [N] each: and at all entries from the first to the last, if there are any


def _levels(size: int) -> list[int]:
    """How many whole blocks of 1, 2, 4, ... entries an axis has."""
    return [size >> level for level in range(size.bit_length())]


def _with_blocks(table: Any, axis: int, pick: Any) -> Any:
    """The table, followed along `axis` by the extremes of its blocks of 2, 4, ... entries."""
    levels = [table]
    for count in _levels(table.shape[axis])[1:]:
        halves = (lax.slice_in_dim(levels[-1], i, 2 * count, 2, axis) for i in (0, 1))
        levels.append(pick(*halves))
    return jnp.concatenate(levels, axis)


def _blocks(run: Pair, size: int) -> tuple[Any, Any]:
    """The first and the last block of each size inside a run, and whether there is such a block."""
    counts = _levels(size)
    level = np.arange(len(counts), dtype=np.int32)[None]
    starts = np.cumsum([0, *counts[:-1]], dtype=np.int32)[None]
    first, last = -(-run[0][:, None] >> level), ((run[1][:, None] + 1) >> level) - 1
    return jnp.concatenate([starts + first, starts + last], 1), jnp.tile(first <= last, (1, 2))


def _between(a: Pair, b: Pair, weight: Any) -> Pair:
    """Bounds on `(1 - weight) * a + weight * b`."""
    near, far = intervals.scale(1 - weight, *a), intervals.scale(weight, *b)
    # Other spellings, such as `a + weight * (b - a)`, round in proportion to the operands.
    size = jnp.maximum(*(jnp.abs(intervals.finite(v)) for v in (a[1], b[1])))
    slack = 4 * intervals.epsilon(size) * size * jnp.maximum(jnp.abs(intervals.finite(weight)), 1)
    ends = near[0] + far[0] - slack, near[1] + far[1] + slack
    hull = jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])
    return intervals.choose((weight >= 0) & (weight <= 1), intervals.meet(ends, hull), ends)


def _range(table: Pair, axes: Sequence[_Stops]) -> Pair:
    """The range of an interpolant over all combinations of stops, for a table of intervals."""
    (lower, upper), places, usable = table, [], []

    def along(axis: int, v: Any) -> Any:
        return jnp.expand_dims(v, [1 + other for other in range(len(axes)) if other != axis])

    for axis, (cells, _, run) in enumerate(axes):
        at, exists = [cells, cells + 1], [jnp.ones(cells.shape, bool)]
        if run is not None:
            blocks, inside = _blocks(run, lower.shape[axis])
            at, exists = [*at, blocks], [*exists, inside]
            lower = _with_blocks(lower, axis, jnp.minimum)
            upper = _with_blocks(upper, axis, jnp.maximum)
        places.append(along(axis, jnp.concatenate(at, 1)))
        usable.append(along(axis, jnp.concatenate(exists, 1)))
    # Stored, or XLA would work a block's extreme out again for each read.
    lower, upper, places = barrier((lower, upper, places))
    read = (end.at[tuple(places)].get(mode="clip") for end in (lower, upper))
    ends = barrier(tuple(read))
    for axis, (cells, weights, _) in enumerate(axes):
        count = cells.shape[1]
        near, far, rest = zip(
            *(jnp.split(end, [count, 2 * count], 1 + axis) for end in ends), strict=True
        )
        pairs = zip(_between(near, far, along(axis, weights)), rest, strict=True)
        ends = tuple(jnp.concatenate(pair, 1 + axis) for pair in pairs)
    missing = intervals.either(*(~exists for exists in usable))
    lower, upper = intervals.choose(missing, (jnp.inf, -jnp.inf), intervals.known(*ends))
    stops = tuple(range(1, 1 + len(axes)))
    return lower.min(stops), upper.max(stops)


def _locate(knots: Any, x: Interval, least_step: float) -> tuple[_Stops, _Stops]:
    """The stops of a box along one axis, and those of its tangent point."""
    lower, upper = intervals.known(*x.ends)
    points = jnp.stack([v.ravel() for v in (lower, upper, forms.tangent_point(x))], 1)
    # Repeated knots make a jump. An upper end on one is searched for from above, to take it all in.
    past = points.at[:, 1].set(jnp.nextafter(points[:, 1], jnp.inf))
    past = jnp.where((points == 0) & (np.arange(3) == 1)[None], jnp.finfo(x.dtype).tiny, past)
    cells = jnp.clip(jnp.searchsorted(knots, past).astype(np.int32) - 1, 0, len(knots) - 2)
    step = jnp.diff(knots)[cells]
    weights = jnp.where(step > least_step, (points - knots[cells]) / step, 0)
    # A step may show either of its two values.
    cut = (step <= least_step).astype(np.int32)
    run = cells[:, 0] + 1, cells[:, 1] + cut[:, 1]
    return _Stops(cells[:, :2], weights[:, :2], run), _Stops(cells[:, 2:], weights[:, 2:], None)


@rule("interpolate", nans="own")
def _interpolate(node: Node, table: Interval, *operands: Interval) -> Interval:
    rank, least_step = len(table.shape), node.params["least_step"]
    grid, queries = [knots.lower for knots in operands[:rank]], operands[rank:]
    boxes, points = zip(*map(_locate, grid, queries, [least_step] * rank), strict=True)
    entries = intervals.known(*table.ends)
    in_order = jnp.stack([(jnp.diff(knots) >= 0).all() for knots in grid]).all()

    def shaped(ends: Pair) -> Pair:
        return ends[0].reshape(node.shape), ends[1].reshape(node.shape)

    ends = intervals.choose(in_order, shaped(_range(entries, boxes)), (-jnp.inf, jnp.inf))
    flags = [x.undefined for x in queries]
    if table.undefined is not None:
        marks = jnp.where(table.undefined, jnp.inf, 0).astype(node.dtype)
        flags.append(shaped(_range((-marks, marks), boxes))[1] > 0)
    undefined = intervals.either(*flags)
    if not forms.sloped(*queries):
        return Interval(*ends, undefined=undefined)

    below, above = shaped(_range(entries, points))
    value, terms, spread = below / 2 + above / 2, [], 0
    for axis, (knots, x, box) in enumerate(zip(grid, queries, boxes, strict=True)):
        steps = jnp.expand_dims(jnp.diff(knots), [a for a in range(rank) if a != axis])
        steps = jnp.where(steps > least_step, steps, jnp.nan)  # a jump has no slope
        later, earlier = (
            [lax.slice_in_dim(end, start, stop, axis=axis) for end in entries]
            for start, stop in ((1, None), (0, -1))
        )
        slopes = intervals.known((later[0] - earlier[1]) / steps, (later[1] - earlier[0]) / steps)
        cells = _Stops(box.cells[:, :0], box.weights[:, :0], (box.cells[:, 0], box.cells[:, 1]))
        stops = [cells if other == axis else boxes[other] for other in range(rank)]
        least, most = intervals.widen(*shaped(_range(slopes, stops)), 4)
        p = forms.tangent_point(x)
        terms.append((least / 2 + most / 2, x, p))
        # A difference quotient below the least normal float may have been flushed to zero.
        radius = most / 2 - least / 2 + 4 * intervals.smallest(least)
        spread += radius * jnp.maximum(p - x.lower, x.upper - p)
    gap = below - value - spread, above - value + spread
    value = jnp.where(in_order, value, jnp.nan)
    return forms.tangent(ends, terms, value, gap, one_sided=False).but(undefined=undefined)

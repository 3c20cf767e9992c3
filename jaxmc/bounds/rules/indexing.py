"""Reading and writing at indices, which may themselves be ranges."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.rules.structure import move
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import index_columns

_SHORT = 64  # an axis with more positions than this is searched by doubling

# read(table, starts) looks up one start per indexed axis; spread(v) shapes a start like the result.
Read = Callable[[Any, Sequence[Any]], Any]


def _extreme(
    pick: Callable[[Any, Any], Any],
    read: Read,
    spread: Callable[[Any], Any],
    table: Any,
    axes: Sequence[tuple[int, int]],
    ranges: Sequence[Pair],
) -> Any:
    """The greatest (or least) value that `read` gives over ranges of starts.

    `axes` has the table's axis for each range, and how many starts that range may hold.
    """
    longest = max(range(len(axes)), key=lambda i: axes[i][1])
    axis, count = axes[longest]
    if count <= _SHORT:
        steps = np.array(list(itertools.product(*(range(n) for _, n in axes))))

        def at(step: Any) -> Any:
            pairs = zip(ranges, step, strict=True)
            return read(table, [lo + jnp.minimum(s, hi - lo) for (lo, hi), s in pairs])

        values = jax.vmap(at)(jnp.asarray(steps, ranges[0][0].dtype))
        return values.max(0) if pick is jnp.maximum else values.min(0)
    # Two windows of the widest power of two that fits cover a range.
    low, high = ranges[longest]
    others = [(a, 1 if i == longest else n) for i, (a, n) in enumerate(axes)]

    def window(table: Any, start: Any) -> Any:
        fixed = [(start, start) if i == longest else r for i, r in enumerate(ranges)]
        return _extreme(pick, read, spread, table, others, fixed)

    result = window(table, low)
    for width in (2**level for level in range(1, int(math.log2(count)) + 1)):
        table = pick(table, jnp.roll(table, -width // 2, axis))
        covered = pick(window(table, low), window(table, jnp.maximum(high - (width - 1), low)))
        result = jnp.where(spread(high - low >= width - 1), covered, result)
    return result


def _lookup(
    read: Read,
    spread: Callable[[Any], Any],
    x: Interval,
    sizes: Sequence[int],
    starts: Sequence[tuple[int, Interval, bool]],
) -> Interval:
    """Bound a read of slices of `sizes`, given each start's axis, range and whether it varies."""
    axes, ranges = [], []
    for axis, start, varies in starts:
        last = x.shape[axis] - sizes[axis]
        top = min(last, jnp.iinfo(start.dtype).max)
        low, high = (jnp.clip(end, 0, top).astype(jnp.int32) for end in start.ends)
        axes.append((axis, last + 1 if varies else 1))
        ranges.append((low, high))

    def search(pick: Any, table: Any) -> Any:
        return _extreme(pick, read, spread, table, axes, ranges)

    (lower, upper), flags = intervals.known(*x.ends), x.undefined
    if x.exact and x.is_float:  # NaN entries bound nothing
        flags = jnp.isnan(x.lower)
        lower, upper = intervals.choose(flags, (jnp.inf, -jnp.inf), x.ends)
    undefined = None if flags is None else search(jnp.maximum, flags)
    return Interval(search(jnp.minimum, lower), search(jnp.maximum, upper), undefined=undefined)


@rule("dynamic_slice", nans="own")
def _dynamic_slice(node: Node, x: Interval, *starts: Interval) -> Interval:
    if all(start.exact for start in starts):
        return move(lambda v: node.bind(v, *(start.lower for start in starts)), [x])
    ranges = [(axis, start, not start.exact) for axis, start in enumerate(starts)]
    return _lookup(lambda v, at: node.bind(v, *at), lambda v: v, x, node.shape, ranges)


@rule("gather", nans="own")
def _gather(node: Node, x: Interval, indices: Interval) -> Interval:
    numbers, sizes = node.params["dimension_numbers"], node.params["slice_sizes"]
    if indices.exact:
        zero = np.zeros((), node.dtype).item()
        return move(
            lambda v: node.bind(v, indices.lower),
            [x],
            lambda v: node.bind(v, indices.lower, fill_value=zero),
        )

    def read(table: Any, starts: Sequence[Any]) -> Any:
        return lax.gather(table, jnp.stack(starts, -1), numbers, sizes, mode="clip")

    def spread(v: Any) -> Any:
        return lax.expand_dims(v, numbers.offset_dims)

    sources = zip(numbers.start_index_map, index_columns(node.inputs[1]), strict=True)
    columns = [
        (axis, Interval(indices.lower[..., i], indices.upper[..., i]), source.varies)
        for i, (axis, source) in enumerate(sources)
    ]
    result = _lookup(read, spread, x, sizes, columns)
    if node.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return result
    top = jnp.iinfo(indices.dtype).max
    limits = [(c, min(x.shape[axis] - sizes[axis], top)) for axis, c, _ in columns]
    maybe = spread(intervals.either(*((c.lower < 0) | (c.upper > last) for c, last in limits)))
    surely = spread(intervals.either(*((c.upper < 0) | (c.lower > last) for c, last in limits)))
    fill = jnp.asarray(node.params["fill_value"], node.dtype)
    hull = jnp.fmin(result.lower, fill), jnp.fmax(result.upper, fill)
    if x.is_float and math.isnan(node.params["fill_value"]):
        return result.but(undefined=intervals.either(result.undefined, maybe))
    ends = intervals.choose(surely, (fill, fill), intervals.choose(maybe, hull, result.ends))
    return Interval(*ends, undefined=result.undefined)


def _write(
    node: Node, write: Any, x: Interval, updates: Interval, indices: Sequence[Interval]
) -> Interval:
    """A write is exact at known indices. At unknown ones, any update may land anywhere."""
    adds = node.op == "scatter-add"
    at = [index.lower for index in indices]
    if node.op not in ("scatter-min", "scatter-max") and all(index.exact for index in indices):
        return move(functools.partial(write, at), [x, updates], adds=adds)
    placed = write(at, x.lower, updates.lower), write(at, x.upper, updates.upper)
    if adds:
        gains = jnp.minimum(updates.lower, 0), jnp.maximum(updates.upper, 0)
        anywhere = x.lower + gains[0].sum(dtype=x.dtype), x.upper + gains[1].sum(dtype=x.dtype)
    else:
        least, most = intervals.known(*updates.ends)
        anywhere = jnp.minimum(x.lower, least.min()), jnp.maximum(x.upper, most.max())
    moving = intervals.either(*((index.lower != index.upper).any() for index in indices))
    flags = [v.undefined.any() for v in (x, updates) if v.undefined is not None]
    return Interval(*intervals.choose(moving, anywhere, placed), undefined=intervals.either(*flags))


@rule("dynamic_update_slice", nans="own")
def _update_slice(node: Node, x: Interval, updates: Interval, *starts: Interval) -> Interval:
    return _write(node, lambda at, v, new: node.bind(v, new, *at), x, updates, starts)


@rule("scatter", "scatter-min", "scatter-max", nans="own")
def _scatter(node: Node, x: Interval, indices: Interval, updates: Interval) -> Interval:
    if node.op == "scatter" and node.params["update_jaxpr"] is not None:
        raise NoRuleError("there is no rule for `.at[].apply` on a value that depends on x")
    result = _write(node, lambda at, v, new: node.bind(v, *at, new), x, updates, [indices])
    may_collide = math.prod(indices.shape[:-1]) > 1 and not node.params["unique_indices"]
    if node.op == "scatter" and may_collide:
        return _any_winner(node, result, indices.lower, updates)
    return result


def _any_winner(node: Node, written: Interval, at: Any, updates: Interval) -> Interval:
    """Where several updates land on one element, their hull, with no slope.

    XLA does not say which of them stays. On a GPU it may be a different one in the function, at
    each end of the bound and in its slope.
    """

    def gathered(scatter: Any, start: Any, values: Any) -> Any:
        blank = jnp.full(node.shape, start, values.dtype)
        return scatter(
            blank, at, values, node.params["dimension_numbers"], mode=node.params["mode"]
        )

    contested = gathered(lax.scatter_add, 0, jnp.ones(updates.shape, np.int32)) > 1
    (least, most), (lower, upper) = intervals.extremes(node.dtype), intervals.known(*updates.ends)
    hull = gathered(lax.scatter_min, most, lower), gathered(lax.scatter_max, least, upper)
    hull = jnp.minimum(hull[0], written.lower), jnp.maximum(hull[1], written.upper)
    ends = intervals.choose(contested, hull, written.ends)
    undefined = written.undefined
    if updates.undefined is not None:
        undefined |= gathered(lax.scatter_add, 0, updates.undefined.astype(np.int32)) > 0
    if written.form is None:
        return Interval(*ends, undefined=undefined)
    result = forms.combine(ends, [(1, written, None)], written.form.center, keep=~contested, ulps=0)
    return result.but(undefined=undefined)


@rule("scatter-add", nans="own")
@wrapping
def _scatter_add(node: Node, x: Interval, indices: Interval, updates: Interval) -> Interval:
    def write(at: Sequence[Any], v: Any, new: Any) -> Any:
        numbers, mode = node.params["dimension_numbers"], node.params["mode"]
        return lax.scatter_add(v, at[0].astype(node.inputs[1].dtype), new, numbers, mode=mode)

    return _write(node, write, x, updates, [indices])

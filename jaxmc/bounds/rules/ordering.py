"""Sorting, and the positions of extremes."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import intervals
from jaxmc.bounds.intervals import Interval, Pair
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _keys(x: Interval) -> Pair:
    """The ends of `x`, where a NaN, which has no place in the order, may be anywhere."""
    ends = intervals.known(*x.ends)
    return (
        ends
        if x.undefined is None
        else intervals.choose(x.undefined, intervals.extremes(x.dtype), ends)
    )


def _settled(lower: Any, upper: Any, axis: int) -> Any:
    """Whether all points of the box have the same order along the axis."""
    low, high = lax.sort((lower, upper), axis)
    apart = lax.slice_in_dim(high, 0, -1, axis=axis) < lax.slice_in_dim(low, 1, None, axis=axis)
    return apart.all(axis, keepdims=True) | (lower == upper).all(axis, keepdims=True)


@rule("argmax", "argmin", nans="own")
def _position(node: Node, x: Interval) -> Interval:
    (axis,) = node.params["axes"]
    lower, upper = _keys(x)
    if node.op == "argmax":
        sure, bar = lower, lower.max(axis, keepdims=True)
        beats, ties = upper > bar, upper == bar
    else:
        sure, bar = upper, upper.min(axis, keepdims=True)
        beats, ties = lower < bar, lower == bar
    index = lax.broadcasted_iota(node.dtype, x.shape, axis)
    candidates = beats | (ties & (index <= jnp.expand_dims(node.bind(sure), axis)))
    candidates = intervals.either(candidates, x.undefined)
    last = x.shape[axis] - 1
    return Interval(
        jnp.where(candidates, index, last).min(axis), jnp.where(candidates, index, 0).max(axis)
    )


@rule("sort", nans="anywhere")
def _sort(node: Node, *operands: Interval, side: Any) -> list[Interval]:
    axis, count = node.params["dimension"], node.params["num_keys"]
    keys = [_keys(x) for x in operands[:count]]
    results = [Interval(lax.sort(keys[0][0], axis), lax.sort(keys[0][1], axis))]
    if len(operands) == 1:
        return results
    settled = _settled(*keys[0], axis)
    for lower, upper in keys[1:]:
        settled &= (lower == upper).all(axis, keepdims=True)
    for x in operands[1:]:
        moved = [
            lax.sort((*(key[0] for key in keys), end), axis, num_keys=count)[-1] for end in x.ends
        ]
        least, most = intervals.known(*x.ends)
        anywhere = least.min(axis, keepdims=True), most.max(axis, keepdims=True)
        results.append(Interval(*intervals.choose(settled, (moved[0], moved[1]), anywhere)))
    return results


@rule("top_k", nans="anywhere")
def _top_k(node: Node, x: Interval, side: Any) -> list[Interval]:
    axis = node.params.get("axis", -1) % len(x.shape)
    lower, upper = _keys(x)
    (least, index), (most, _) = node.bind(lower), node.bind(upper)
    indices = intervals.choose(_settled(lower, upper, axis), (index, index), (0, x.shape[axis] - 1))
    return [Interval(least, most), Interval(*indices)]

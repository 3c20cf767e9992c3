"""Bound a function over a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms, integers, intervals
from jaxmc.bounds.enclosure import Enclosure
from jaxmc.bounds.errors import Blame
from jaxmc.bounds.interpreter import Program
from jaxmc.bounds.intervals import DenseForm, Interval, Pair


def _is_enclosure(x: Any) -> bool:
    return isinstance(x, Enclosure)


def _common(*ends: Any) -> list[jax.Array]:
    """The ends of one leaf, with one shape and dtype."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        dtype = jnp.result_type(*ends)
        return list(jnp.broadcast_arrays(*(jnp.asarray(end, dtype) for end in ends)))


def _box(low: Any, high: Any) -> Any:
    structures: list[Any] = [jax.tree.structure(low), jax.tree.structure(high)]
    if structures[0] != structures[1]:
        raise ValueError(f"`low` and `high` must have the same structure, but have {structures}.")
    return jax.tree.map(lambda *ends: Enclosure(*_common(*ends)), low, high)


def _enter(x: Enclosure, offsets: Pair | None) -> Interval:
    if not _is_enclosure(x):
        raise TypeError(f"Every leaf of `x` must be an Enclosure, but one is a {type(x).__name__}.")
    lower, upper = _common(x.lower, x.upper)
    interval = Interval(lower, upper, undefined=x.undefined)
    if offsets is None or x.slope is None:
        return interval
    if interval.is_float:
        return _with_slope(interval, x, offsets)
    dtype = jnp.result_type(jnp.asarray(offsets[0]), float)
    return interval.but(as_float=_with_slope(integers.to_float(interval, dtype), x, offsets))


def _with_slope(interval: Interval, x: Enclosure, offsets: Pair) -> Interval:
    shape, dtype = interval.shape, interval.dtype
    if jnp.shape(x.slope) != (len(offsets[0]), *shape):
        raise ValueError(
            f"A slope must have shape {(len(offsets[0]), *shape)}, one row per offset, "
            f"but has shape {jnp.shape(x.slope)}."
        )
    below, above = (jnp.broadcast_to(jnp.asarray(v, dtype), shape) for v in (x.below, x.above))
    center = below / 2 + above / 2 if x.center is None else jnp.asarray(x.center, dtype)
    low, high = (intervals.finite(jnp.asarray(end, dtype)) for end in offsets)
    slope, center = jnp.asarray(x.slope, dtype), jnp.broadcast_to(center, shape)
    dense = DenseForm(slope, below, above, center, (low, high))
    return forms.tighten(forms.from_dense(interval.ends, dense)).but(undefined=x.undefined)


def _leave(x: Interval, offsets: Pair | None) -> Enclosure:
    if offsets is None:
        return Enclosure(*intervals.known(*x.ends), undefined=x.undefined)
    if not x.is_float:
        slope = jnp.zeros((len(offsets[0]), *x.shape), x.dtype)
        return Enclosure(*x.ends, slope, *x.ends, x.lower, x.undefined)
    dense = forms.to_dense(x, offsets if x.form is None else None)
    ends = intervals.known(*x.ends)
    usable = jnp.isfinite(dense.slope).all(0)
    below, above = intervals.choose(usable, intervals.known(dense.below, dense.above), ends)
    slope = jnp.where(usable[None], dense.slope, 0)
    return Enclosure(*ends, slope, below, above, dense.center, x.undefined)


def propagate(fn: Callable[[Any], Any], x: Any, offsets: Pair | None = None) -> Any:
    """Carry enclosures through `fn`.

    Args:
      fn: a JAX function of one pytree.
      x: that pytree, with an `Enclosure` for each leaf. One of integers may have a slope too, in
        floats; it lasts through sums, products, indexing and casts to float.
      offsets: `(offset_low, offset_high)`, each of shape `(D,)`, or None for plain intervals.

    Returns:
      The result of `fn`, with an `Enclosure` for each leaf. With `offsets`, each has a slope.

    >>> x = jaxmc.bounds.Enclosure(-1.0, 2.0)
    >>> float(jaxmc.bounds.propagate(lambda x: x * x, x).upper)
    4.0
    """
    leaves, structure = jax.tree.flatten(x, is_leaf=_is_enclosure)
    arguments = [_enter(leaf, offsets) for leaf in leaves]
    make_jaxpr: Any = jax.make_jaxpr
    # The bounds are of the function at full precision. A GPU would use TF32, in a user's rule too.
    with jax.default_matmul_precision("highest"):
        jaxpr, shapes = make_jaxpr(
            lambda *values: fn(jax.tree.unflatten(structure, values)), return_shape=True
        )(*(a.lower for a in arguments))
        with Blame(()):
            results = Program(jaxpr, jaxpr.in_avals, [True] * len(arguments)).run(arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_leave(y, offsets) for y in results])


def enclose(fn: Callable[[Any], Any], low: Any, high: Any) -> tuple[Any, Any]:
    """Bounds `(lower, upper)` on `fn(x)` for all `low <= x <= high`, up to rounding.

    `low` and `high` are matching pytrees of floats or integers, and may be infinite. The bounds are
    shaped as the result of `fn`, and hold wherever it is not NaN.

    >>> lower, upper = jaxmc.bounds.enclose(lambda x: -((x - 1) ** 2), -1.0, 2.0)
    >>> float(lower), abs(float(upper))
    (-4.0, 0.0)
    """
    result = propagate(fn, _box(low, high))
    return (
        jax.tree.map(lambda y: y.lower, result, is_leaf=_is_enclosure),
        jax.tree.map(lambda y: y.upper, result, is_leaf=_is_enclosure),
    )


def enclose_sloped(fn: Callable[[Any], Any], low: Any, high: Any, anchor: Any = None) -> Any:
    """An `Enclosure` of `fn` on a box, with a slope in `x - anchor`.

    The slope has one row for each float coordinate of `x`, flattened in pytree order. `anchor` is a
    point of the box. It defaults to the centre, and on an infinite axis to the point nearest 0.

    >>> bound = jaxmc.bounds.enclose_sloped(lambda x: -(x**2), -100.0, 100.0, anchor=3.0)
    >>> bound.slope.tolist(), round(float(bound.above), 3)
    ([-6.0], -9.0)
    """
    structure: Any
    leaves, structure = jax.tree.flatten(_box(low, high), is_leaf=_is_enclosure)
    anchors = [None] * len(leaves) if anchor is None else structure.flatten_up_to(anchor)
    floats = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.lower.dtype, jnp.floating)]
    size, start = sum(leaves[i].lower.size for i in floats), 0
    lows, highs = [], []
    for i in floats:
        lower, upper = leaves[i][:2]
        center = lower / 2 + upper / 2 if anchor is None else jnp.asarray(anchors[i], lower.dtype)
        center = jnp.broadcast_to(jnp.where(jnp.isfinite(center), center, 0), lower.shape)
        if anchor is None:
            center = intervals.finite(jnp.clip(center, lower, upper))
        slope = jnp.eye(size, lower.size, -start, lower.dtype).reshape(size, *lower.shape)
        leaves[i] = Enclosure(lower, upper, slope, center, center, center)
        ends = intervals.widen(lower - center, upper - center)
        lows.append(ends[0].ravel())
        highs.append(ends[1].ravel())
        start += lower.size
    with jax.numpy_dtype_promotion("standard"):
        offsets = [jnp.concatenate(ends) if floats else jnp.zeros(0) for ends in (lows, highs)]
    return propagate(fn, jax.tree.unflatten(structure, leaves), (offsets[0], offsets[1]))

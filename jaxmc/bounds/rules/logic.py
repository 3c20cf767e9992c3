"""Comparisons, booleans, bits, rounding and casts. A boolean's range is (surely, possibly)."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.intervals import DenseForm, Interval
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _unless_nan(surely: Any, *operands: Interval) -> Any:
    undefined = intervals.either(*(x.undefined for x in operands))
    return surely if undefined is None else surely & ~undefined


@rule("lt", "le", "gt", "ge", nans="own")
def _compare(node: Node, a: Interval, b: Interval) -> Interval:
    if node.op in ("gt", "ge"):
        a, b = b, a
    if node.op in ("lt", "gt"):
        return Interval(_unless_nan(a.upper < b.lower, a, b), ~(a.lower >= b.upper))
    return Interval(_unless_nan(a.upper <= b.lower, a, b), ~(a.lower > b.upper))


@rule("eq", "ne", nans="own")
def _equal(node: Node, a: Interval, b: Interval) -> Interval:
    surely = _unless_nan((a.lower == b.upper) & (a.upper == b.lower) & (a.lower == a.upper), a, b)
    never = (a.lower > b.upper) | (a.upper < b.lower)
    return Interval(surely, ~never) if node.op == "eq" else Interval(never, ~surely)


@rule("is_nan", nans="own")
def _is_nan(node: Node, x: Interval) -> Interval:
    unknown = jnp.isnan(x.lower) | jnp.isnan(x.upper)
    return Interval(jnp.zeros_like(unknown), intervals.either(unknown, x.undefined))


@rule("is_finite", nans="own")
def _is_finite(node: Node, x: Interval) -> Interval:
    surely = _unless_nan(jnp.isfinite(x.lower) & jnp.isfinite(x.upper), x)
    return Interval(surely, (x.lower != jnp.inf) & (x.upper != -jnp.inf))


@rule("not")
def _not(node: Node, x: Interval) -> Interval:
    return Interval(~x.upper, ~x.lower)


def _exact_on_points(
    node: Node, operands: tuple[Interval, ...], otherwise: intervals.Pair
) -> Interval:
    single = ~intervals.either(*(x.lower != x.upper for x in operands))
    value = node.bind(*(x.lower for x in operands))
    return Interval(*intervals.choose(single, (value, value), otherwise))


@rule("and", "or", "xor")
def _bitwise(node: Node, a: Interval, b: Interval) -> Interval:
    if node.dtype == jnp.bool_:
        return Interval(*intervals.hull(*(node.bind(x, y) for x in a.ends for y in b.ends)))
    least, most = intervals.extremes(node.dtype)
    if node.op == "and":
        upper = jnp.minimum(*(jnp.where(x.lower >= 0, x.upper, most) for x in (a, b)))
        natural = (a.lower >= 0) | (b.lower >= 0)
    else:  # no bit is set above the operands' highest
        upper = lax.shift_right_logical(~jnp.zeros_like(most), lax.clz(a.upper | b.upper))
        natural = (a.lower >= 0) & (b.lower >= 0)
    coarse = intervals.choose(natural, (jnp.zeros_like(upper), upper), (least, most))
    return _exact_on_points(node, (a, b), coarse)


@rule("shift_left", "shift_right_logical", "shift_right_arithmetic")
def _shift(node: Node, x: Interval, count: Interval) -> Interval:
    ends = intervals.hull(*(node.bind(a, b) for a in x.ends for b in count.ends))
    least, most = intervals.extremes(node.dtype)
    safe = (x.lower >= 0) & (count.lower >= 0) & (count.upper < jnp.iinfo(node.dtype).bits)
    if node.op == "shift_left":
        safe &= x.upper <= lax.shift_right_logical(most, count.upper)
    elif jnp.issubdtype(node.dtype, jnp.unsignedinteger):
        safe &= (x.upper <= most // 2) | (node.op == "shift_right_logical")
    return _exact_on_points(node, (x, count), intervals.choose(safe, ends, (least, most)))


@rule("population_count", "clz")
def _count_bits(node: Node, x: Interval) -> Interval:
    bits = jnp.asarray(jnp.iinfo(node.dtype).bits, node.dtype)
    return _exact_on_points(node, (x,), (jnp.zeros_like(bits), bits))


@rule("floor", "ceil", "round", "sign", "reduce_precision", "nextafter")
def _staircase(node: Node, *operands: Interval) -> Interval:
    return Interval(*map(node.bind, *(x.ends for x in operands)))


@rule("sign_bit", nans="own")
def _sign_bit(node: Node, x: Interval) -> Interval:
    possibly = intervals.either(~(x.lower > 0), x.undefined)
    return Interval(_unless_nan(x.upper < 0, x), possibly)


@rule("convert_element_type", nans="own")
def _convert(node: Node, x: Interval) -> Interval:
    if node.dtype == jnp.bool_:
        zero = jnp.zeros((), x.dtype)
        possibly = intervals.either((x.lower != zero) | (x.upper != zero), x.undefined)
        return Interval((x.lower > zero) | (x.upper < zero), possibly)
    if node.is_float:
        ends = x.lower.astype(node.dtype), x.upper.astype(node.dtype)
        x = x.as_float or x
        if x.form is None:
            return Interval(*ends, undefined=x.undefined)
        if x.dtype == node.dtype:
            return Interval(*ends, x.form)
        # Half precision rounds too coarsely for a slope to survive.
        if jnp.finfo(node.dtype).bits < 32:
            return Interval(*ends, undefined=x.undefined)
        slope, *rest, offsets = forms.to_dense(x)
        below, above, center = (v.astype(node.dtype) for v in rest)
        low, high = intervals.widen(*(end.astype(node.dtype) for end in offsets))
        offsets = intervals.finite(low), intervals.finite(high)
        least = forms.least_nonzero(slope, 0).astype(node.dtype)
        lost = forms.underflow(least, 1.0, offsets)
        below, above = intervals.widen(below - lost, above + lost)
        dense = DenseForm(slope.astype(node.dtype), below, above, center, offsets)
        return forms.from_dense(ends, dense).but(undefined=x.undefined)
    if not jnp.issubdtype(node.dtype, jnp.integer):
        raise NoRuleError(f"there is no rule for a cast to {node.dtype}")
    lower, upper = (end.astype(node.dtype) for end in intervals.known(*x.ends))
    if jnp.issubdtype(x.dtype, jnp.integer):  # these wrap around, where floats saturate
        source, target = jnp.iinfo(x.dtype), jnp.iinfo(node.dtype)
        least = jnp.asarray(max(source.min, target.min), x.dtype)
        most = jnp.asarray(min(source.max, target.max), x.dtype)
        fits = ((x.lower >= least) & (x.upper <= most)) | (x.lower == x.upper)
        return Interval(*intervals.choose(fits, (lower, upper), intervals.extremes(node.dtype)))
    if x.undefined is not None:  # NaN becomes zero
        with_zero = jnp.minimum(lower, 0), jnp.maximum(upper, 0)
        lower, upper = intervals.choose(x.undefined, with_zero, (lower, upper))
    return Interval(lower, upper)

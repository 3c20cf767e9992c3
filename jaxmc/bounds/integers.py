"""Integers, which are bounded a second time as floats: to see overflow, and to carry a slope.

Integer arithmetic wraps around, so a range that may wrap is the whole dtype. Where it cannot wrap,
it agrees with real arithmetic, and the affine form of the same operation on floats holds for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import REARRANGEMENTS

# The operations that mean the same for integers and floats, with the operands that hold values.
# The other operands are indices or conditions.
_AS_FOR_FLOATS = {
    **dict.fromkeys(("add", "sub", "neg", "mul", "square", "abs", "max", "min"), slice(None)),
    **dict.fromkeys(("reduce_sum", "cumsum", "dot_general", "assume"), slice(None)),
    **dict.fromkeys(REARRANGEMENTS | {"split", "unstack"}, slice(None)),
    **dict.fromkeys(("gather", "dynamic_slice", "convert_element_type"), slice(1)),
    "select_n": slice(1, None),
}


def wrapping(apply: Callable[..., Interval]) -> Callable[..., Interval]:
    """Make a rule safe for integers, by running it again in floats to see overflow."""

    @functools.wraps(apply)
    def checked(node: Node, *operands: Interval, **side: Any) -> Interval:
        result = apply(node, *operands, **side)
        if not jnp.issubdtype(node.dtype, jnp.integer):
            return result

        def real(end: Any) -> Any:
            return end.astype(jnp.float32)

        shadow = apply(node, *(x.but(lower=real(x.lower), upper=real(x.upper)) for x in operands))
        info = jnp.iinfo(node.dtype)
        margin = 1 if info.bits <= 16 else 1 - 1e-5
        fits = (shadow.lower >= float(info.min) * margin) & (shadow.upper <= info.max * margin)
        if info.min == 0:  # floats cannot tell a small negative difference from zero
            fits &= real(result.lower) - shadow.lower < info.max / 2
        return Interval(*intervals.choose(fits, result.ends, intervals.extremes(node.dtype)))

    return checked


def to_float(x: Interval, dtype: Any) -> Interval:
    """The range of integers as floats, rounded outward where they have too many digits."""
    ends = x.lower.astype(dtype), x.upper.astype(dtype)
    rounded = jnp.maximum(-ends[0], ends[1]) >= 2 / intervals.epsilon(ends[0])
    return Interval(*intervals.choose(rounded, intervals.widen(*ends), ends))


def with_slope(
    node: Node, operands: list[Interval], results: list[Interval], bound: Callable[..., Any]
) -> list[Interval]:
    """The `results` of `node`, with the forms that `bound(node, operands)` gives them in floats."""
    values = range(len(operands))[_AS_FOR_FLOATS.get(node.op, slice(0))]
    dtypes = {x.dtype for i in values if (x := operands[i].as_float) is not None}
    if len(dtypes) != 1 or not jnp.issubdtype(results[0].dtype, jnp.integer):
        return results
    (dtype,), floats = dtypes, list(operands)
    for i in values:
        x = operands[i]
        if x.exact and node.op in ("mul", "dot_general"):  # a form allows for a factor's rounding
            floats[i] = intervals.constant(x.lower.astype(dtype))
        else:
            floats[i] = x.as_float or to_float(x, dtype)

    def attach(result: Interval, real: Interval) -> Interval:
        least, most = intervals.extremes(result.dtype)
        ends = to_float(result, dtype).ends
        fits = (result.lower > least) | (result.upper < most)
        if node.op == "convert_element_type":  # a single value wraps to a single value
            fits &= result.lower.astype(dtype) == operands[0].lower.astype(dtype)
        real = forms.combine(ends, [(1, real, None)], forms.tangent_point(real), keep=fits, ulps=0)
        return result.but(as_float=real if real.form else None)

    return list(map(attach, results, bound(dataclasses.replace(node, dtype=dtype), floats)))

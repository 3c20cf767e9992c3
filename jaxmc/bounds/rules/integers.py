"""Integer arithmetic wraps around, and a range that may wrap is the whole dtype."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import intervals
from jaxmc.bounds.intervals import Interval
from jaxmc.xla.node import Node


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

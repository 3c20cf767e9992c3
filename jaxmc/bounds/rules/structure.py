"""Operations that move elements and compute nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms
from jaxmc.bounds.intervals import DenseForm, Interval, widen
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import REARRANGEMENTS


def move(
    fn: Callable[..., Any], operands: Sequence[Interval], blank: Any = None, adds: bool = False
) -> Interval:
    """Apply `fn`, which copies or `adds` up elements of its operands, to every field.

    `blank` is the same function with any elements that it invents set to zero.
    """
    blank = blank or fn
    result = Interval(fn(*(x.lower for x in operands)), fn(*(x.upper for x in operands)))
    if forms.sloped(*operands):
        offsets = forms.offsets_of(*operands)
        denses = [forms.to_dense(x, offsets) for x in operands]
        if adds:
            denses = [DenseForm(a.slope, *widen(a.below, a.above, 4), *a[3:]) for a in denses]
        slopes, *rest, _ = zip(*denses, strict=True)
        below, above, center = (fn(*field) for field in rest)
        dense = DenseForm(jax.vmap(blank)(*slopes), below, above, center, offsets)
        result = forms.from_dense(result.ends, dense, tight=not adds)
    if all(x.undefined is None for x in operands):
        return result
    marks = [
        jnp.zeros_like(x.lower) if x.undefined is None else x.undefined.astype(x.dtype)
        for x in operands
    ]
    return result.but(undefined=blank(*marks).astype(bool))


@rule(*REARRANGEMENTS, nans="own")
def _rearrange(node: Node, *operands: Interval) -> Interval:
    return move(node.bind, operands)


@rule("split", "unstack", nans="own")
def _split(node: Node, x: Interval, side: Any) -> list[Interval]:
    def part(index: int) -> Interval:
        return move(lambda array: node.bind(array)[index], [x])

    return [part(index) for index in range(len(node.results or ()))]

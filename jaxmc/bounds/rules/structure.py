"""Operations that move elements and compute nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms
from jaxmc.bounds.span import Affine, Span, widen
from jaxmc.bounds.tables import rule
from jaxmc.xla.node import Node


def move(
    fn: Callable[..., Any], operands: Sequence[Span], blank: Any = None, adds: bool = False
) -> Span:
    """Apply `fn`, which copies or `adds` up elements of its operands, to every field.

    `blank` is the same function with any elements that it invents set to zero.
    """
    blank = blank or fn
    result = Span(fn(*(x.lower for x in operands)), fn(*(x.upper for x in operands)))
    if forms.sloped(*operands):
        offsets = forms.offsets_of(*operands)
        affines = [forms.to_affine(x, offsets) for x in operands]
        if adds:
            affines = [Affine(a.slope, *widen(a.below, a.above, 4), *a[3:]) for a in affines]
        slopes, *rest, _ = zip(*affines, strict=True)
        below, above, center = (fn(*field) for field in rest)
        affine = Affine(jax.vmap(blank)(*slopes), below, above, center, offsets)
        result = forms.from_affine(result.ends, affine, tight=not adds)
    if all(x.undefined is None for x in operands):
        return result
    marks = [
        jnp.zeros_like(x.lower) if x.undefined is None else x.undefined.astype(x.dtype)
        for x in operands
    ]
    return result.but(undefined=blank(*marks).astype(bool))


@rule(
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice"),
    *("concatenate", "stack", "pad", "tile"),
    nans="own",
)
def _rearrange(node: Node, *operands: Span) -> Span:
    return move(node.bind, operands)


@rule("split", "unstack", nans="own")
def _split(node: Node, x: Span, side: Any) -> list[Span]:
    def part(index: int) -> Span:
        return move(lambda array: node.bind(array)[index], [x])

    return [part(index) for index in range(len(node.results or ()))]

"""Identities that every graph may use. Each gives an equivalent of a node, or None.

The caller takes it only if it has the node's shape and dtype.
"""

import math
from typing import Any

from jax import lax

from jaxmc.symbolic import powers
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node

_NEUTRAL = (
    *(("add", "x", 0), ("sub", "x", 0), ("mul", "x", 1), ("div", "x", 1), ("pow", "x", 1)),
    *(("max", "x", -math.inf), ("min", "x", math.inf), ("neg", ("neg", "x"))),
)
# On integers these go bit by bit.
_NEUTRAL_FOR_BOOLEANS = ("and", "x", True), ("or", "x", False)


def neutral(graph: Graph, node: Node) -> Node | None:
    """An operation that leaves an operand as it is."""
    found = match(node, *(_NEUTRAL_FOR_BOOLEANS if node.dtype == bool else _NEUTRAL))
    return found["x"] if found else None


def square(graph: Graph, node: Node) -> Node | None:
    """One spelling for squares."""
    is_power = node.op != "square" and powers.exponents(node) == (2,)
    if is_power or match(node, ("mul", "x", "x")):
        return graph.trace(lax.square, node.inputs[0])
    return None


def even(graph: Graph, node: Node) -> Node | None:
    """A square and a magnitude ignore the sign of a real number."""
    x = node.inputs[0]
    signed = node.op in ("abs", "square") and x.op in ("abs", "neg") and x.inputs[0].is_float
    return graph.remake(node, x.inputs) if signed else None


def free_axes(dot: Node) -> list[list[int]]:
    """For each operand of a dot product, the axes that it neither sums nor shares."""
    summed, batch = dot.params["dimension_numbers"]
    return [
        [axis for axis in range(len(x.shape)) if axis not in (*summed[i], *batch[i])]
        for i, x in enumerate(dot.inputs)
    ]


def products_and_sum(graph: Graph, dot: Node) -> Node | None:
    """A dot product written out, if it computes in the dtype of its operands."""
    if dot.dtype == bool or any(x.dtype != dot.dtype for x in dot.inputs):
        return None
    (summed, batch), free = dot.params["dimension_numbers"], free_axes(dot)

    def lay_out(x: Any, i: int) -> Any:
        order = (*batch[i], *free[i], *summed[i])
        start = len(batch[i]) + (0 if i else len(free[0]))
        return lax.expand_dims(lax.transpose(x, order), range(start, start + len(free[1 - i])))

    def written_out(a: Any, b: Any) -> Any:
        terms = lay_out(a, 0) * lay_out(b, 1)
        return terms.sum(tuple(range(len(dot.shape), terms.ndim)), dtype=dot.dtype)

    return graph.trace(written_out, *dot.inputs)

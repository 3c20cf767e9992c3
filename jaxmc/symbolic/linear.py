"""Linear forms: a node as a sum of terms, with signs or with literal weights."""

import collections
import math
from collections.abc import Iterable

from jax import lax

from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry

#: The sign with which each operand counts.
SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
#: The sums that a term passes through, outermost first: the shape of each operand, and the axes.
Route = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


def signed_terms(node: Node, depth: int = 3, sign: int = 1) -> list[tuple[int, Node]]:
    """A sum as a list of signed terms."""
    if node.op not in SIGNS or depth == 0 or not node.varies:
        return [(sign, node)]
    pairs = zip(SIGNS[node.op], node.inputs, strict=True)
    return [term for s, x in pairs for term in signed_terms(x, depth - 1, sign * s)]


def add_up(graph: Graph, terms: Iterable[tuple[int, Node | None]]) -> Node | None:
    """The inverse of `signed_terms`. None stands for 0."""
    present = [(sign, x) for sign, x in terms if x is not None]
    if not present:
        return None
    sign, total = present[0]
    for other, x in present[1:]:
        total = graph.trace(lax.add if other == sign else lax.sub, total, x)
    return total if sign > 0 else graph.trace(lax.neg, total)


def is_weight(x: Node) -> bool:
    """Whether it is a literal that can be multiplied by and divided by."""
    return x.literal is not None and 0 < abs(x.literal) < math.inf


def weighted_operands(node: Node) -> list[tuple[float, Node]]:
    """The varying operands of a sum or of a literal multiple, with their weights. Else nothing."""
    if not (node.varies and node.is_float):
        return []
    if signs := (SIGNS | {"reduce_sum": (1,)}).get(node.op):
        return [(sign, x) for sign, x in zip(signs, node.inputs, strict=True) if x.varies]
    if node.op in ("mul", "div") and is_weight(node.inputs[1]):
        return [(node.inputs[1].literal ** (1 if node.op == "mul" else -1), node.inputs[0])]
    if node.op == "mul" and is_weight(node.inputs[0]):
        return [(node.inputs[0].literal, node.inputs[1])]
    return []


def is_weighted_sum(node: Node) -> bool:
    return bool(weighted_operands(node))


def weighted_terms(total: Node) -> dict[Node, dict[Route, float]]:
    """`total` as a constant plus Σ weight · (a term, summed along a route)."""
    found: dict[Node, dict[Route, float]] = collections.defaultdict(dict)
    found[total][()] = 1.0
    for node in reversed(ancestry([total], is_weighted_sum)):
        routes = found.pop(node)
        for weight, x in weighted_operands(node):
            step = ((x.shape, tuple(node.params["axes"])),) if node.op == "reduce_sum" else ()
            for route, own in routes.items():
                found[x][route + step] = found[x].get(route + step, 0.0) + weight * own
    return found

"""Layer normalisation has a bound that no box can widen.

For a vector u of n entries and any e ≥ 0, uᵢ² ≤ Σ u², and so

    |uᵢ| / √(mean(u²) + e) ≤ √n.

That is RMS normalisation. With u = w - mean(w) it is layer normalisation, and then mean(u²) is also
mean(w²) - mean(w)². In that spelling the bound is one on the real function: the floats can exceed
it only where the mean is hundreds of deviations from 0, and the difference has lost its digits.
"""

import math

from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import VIEWS


def _bare(node: Node) -> Node:
    """A scalar without its views, or the guard in `jnp.var` that may make it NaN."""
    while node.op in VIEWS or (node.op == "select_n" and _is_nan(node.inputs[1:-1])):
        node = node.inputs[-1 if node.op == "select_n" else 0]
    return node


def _is_nan(nodes: tuple[Node, ...]) -> bool:
    return all(x.literal is not None and math.isnan(x.literal) for x in nodes)


def _averaged(node: Node) -> Node | None:
    """The w of mean(w), over all its entries."""
    node = _bare(node)
    if node.op != "div" or node.size != 1 or (total := _bare(node.inputs[0])).op != "reduce_sum":
        return None
    return total.inputs[0] if node.inputs[1].literal == total.inputs[0].size else None


def _uncentred(node: Node | None) -> Node | None:
    """The w of w - mean(w)."""
    found = node and match(node, ("sub", "w", "mean"))
    return found["w"] if found and _averaged(found["mean"]) is found["w"] else None


def _root(node: Node | None) -> Node | None:
    return node.inputs[0] if node is not None and node.op == "square" else None


def _exceeds_mean_square(node: Node, u: Node) -> bool:
    """Whether `node` is at least mean(u²)."""
    node, w = _bare(node), _uncentred(u)
    if node.op in ("add", "max"):
        pairs = node.inputs, node.inputs[::-1]
        return any(e.nonnegative and _exceeds_mean_square(rest, u) for e, rest in pairs)
    if node.op == "sub":
        squared, mean = _root(_averaged(node.inputs[0])), _root(_bare(node.inputs[1]))
        return w is not None and mean is not None and squared is w and _averaged(mean) is w
    squared = _root(_averaged(node))
    return squared is u or (w is not None and _uncentred(squared) is w)


def gains(node: Node) -> list[Node] | None:
    """If `node` is a normalised vector times some constants, those; and otherwise None."""
    root = {"mul": "rsqrt", "div": "sqrt"}.get(node.op)
    for u, scale in (node.inputs, node.inputs[::-1])[: 1 + (node.op == "mul")] if root else ():
        constants = []
        if node.op == scale.op == "mul" and sum(x.varies for x in scale.inputs) == 1:
            constant, scale = sorted(scale.inputs, key=lambda x: x.varies)
            constants = [constant]
        scale = _bare(scale)
        if scale.op == root and u.size == node.size and _exceeds_mean_square(scale.inputs[0], u):
            return constants
    return None

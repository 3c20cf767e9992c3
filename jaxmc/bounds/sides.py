"""Which end of each array matters to the upper bound of the result.

This only guides the choice between a tangent and a flat bound. Either is sound.
"""

from collections.abc import Sequence

from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import VIEWS

# A sign, times the signs of some scalar constants. None if both ends matter.
Side = tuple[int, frozenset[Node]] | None

_RISING = (
    {"add", "add_any", "max", "min", "exp", "log", "log1p", "sqrt", "softplus", "logaddexp"}
    | {"logsumexp", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "select_n", "assume"}
    | {"transpose", "slice", "concatenate", "stack", "gather", "dynamic_slice", *VIEWS}
    | {"convert_element_type", "pick", "scan", "round_outward", "clamped_log"}
)


def _side_of_input(node: Node, position: int, side: Side) -> Side:
    if side is None or node.op in _RISING or (node.op, position) == ("sub", 0):
        return side
    sign, factors = side
    if node.op in ("neg", "sub"):
        return -sign, factors
    if node.op == "mul" or (node.op, position) == ("div", 0):
        other = node.inputs[1 - position]
        if other.nonnegative:
            return side
        if other.literal is not None:
            return -sign, factors
        if not other.varies and not other.shape:
            return sign, factors ^ {other}
    return None


def find_sides(outputs: Sequence[Node]) -> dict[Node, Side]:
    """The side of each varying node that the outputs are computed from."""
    sides: dict[Node, Side] = dict.fromkeys(outputs, (1, frozenset()))
    for node in reversed(ancestry(outputs, lambda node: node.varies)):
        for position, x in enumerate(node.inputs):
            if x.varies:
                side = _side_of_input(node, position, sides[node])
                sides[x] = side if sides.get(x, side) == side else None
    return sides

"""Which parts of a graph are neural networks. This decides only how they are bounded."""

import collections
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import REARRANGEMENTS, value_operands

_AFFINE = {"add", "add_any", "sub", "neg", "reduce_sum", "mul", "div", "dot_general"}
_AFFINE |= REARRANGEMENTS
_ACTIVATIONS = {"max", "min", "abs", "tanh", "logistic", "softplus", "silu", "gelu", "gelu_tanh"}
_ACTIVATIONS |= {"sin", "cos", "erf", "square", "sqrt", "rsqrt"}
# One layer of anything else may be a regression, whose own rules know its tangents.
_HIDDEN_UNITS = {"max", "tanh", "silu", "gelu", "gelu_tanh"}
# A matrix, an activation and a matrix.
_ONE_LAYER = 3


class Network(NamedTuple):
    entries: list[Node]  # the varying arrays that it reads
    members: list[Node]  # in order. The last is the output, and only it is read from outside.


def is_linear(node: Node) -> bool:
    """Whether it is affine in its varying inputs."""
    known = node.op in _AFFINE or (node.op == "select_n" and node.inputs[0].dtype == bool)
    return known and value_operands(node, lambda x: x.varies) is not None


def _can_join(node: Node) -> bool:
    if not (node.varies and node.is_float and node.size and node.dtype.itemsize >= 4):
        return False
    if node.masked or any(x.dtype != node.dtype for x in node.inputs[node.op == "select_n" :]):
        return False
    varying = [x for x in node.inputs if x.varies]
    if node.op in _ACTIVATIONS:
        return len(varying) == 1 and varying[0].shape == node.shape
    return is_linear(node) or node.op in ("mul", "div")


def _depths(members: Sequence[Node]) -> dict[Node, int]:
    """The most matrices and activations that alternate on a path to each member."""
    depths: dict[Node, int] = {}
    for node in members:
        depth = max(depths.get(x, 0) for x in node.inputs)
        follows = node.op in _ACTIVATIONS if depth % 2 else node.op == "dot_general"
        depths[node] = depth + (follows and (node.size > 1 or node.op == "dot_general"))
    return depths


def find(order: Sequence[Node], kept: Collection[Node]) -> dict[Node, Network]:
    """The networks by their outputs. Each ends as early as it can, and hides no node of `kept`."""
    users = collections.defaultdict[Node, set[Node]](set)
    for node in order:
        for x in node.inputs:
            users[x].add(node)
    candidates = _depths([node for node in order if _can_join(node)])
    free, found = set(candidates), {}
    for output, depth in candidates.items():
        if depth < _ONE_LAYER or output.size > 1:
            continue
        inside, earlier = {output}, ancestry([output], free.__contains__)
        for node in reversed(earlier):
            if node not in kept and users[node] <= inside:
                inside.add(node)
        members = [node for node in earlier if node in inside]
        if _depths(members)[output] + any(x.op in _HIDDEN_UNITS for x in members) > _ONE_LAYER:
            read = (x for node in members for x in node.inputs if x.varies and x not in inside)
            found[output] = Network(list(dict.fromkeys(read)), members)
            free -= inside
    return found

"""Patterns over nodes.

A pattern is a tuple `(op, *inputs)`, a number that matches that literal, or a name that matches any
node, the same one each time it appears.
"""

import math
from collections.abc import Iterator
from typing import Any

from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import long_axes, placement

Found = dict[str, Node]
_COMMUTATIVE = {"add", "mul", "max", "min", "or", "and", "eq", "ne", "logaddexp"}


def _matches(pattern: Any, node: Node, found: Found) -> Iterator[Found]:
    if isinstance(pattern, str):
        if found.get(pattern, node) is node:
            yield {**found, pattern: node}
    elif not isinstance(pattern, tuple):
        # A constant such as √½ is rounded to the node's dtype; a round one must be met exactly.
        tolerance = 0 if pattern * 2 % 1 == 0 else 1e-7 if node.dtype.itemsize <= 4 else 1e-15
        if node.literal is not None and math.isclose(node.literal, pattern, rel_tol=tolerance):
            yield found
    elif node.op == pattern[0] and len(node.inputs) == len(pattern) - 1:
        yield from _match_all(pattern[1:], node.inputs, found)
        if node.op in _COMMUTATIVE:
            yield from _match_all(pattern[1:], node.inputs[::-1], found)


def _match_all(patterns: Any, nodes: tuple[Node, ...], found: Found) -> Iterator[Found]:
    if not patterns:
        yield found
        return
    for partial in _matches(patterns[0], nodes[0], found):
        yield from _match_all(patterns[1:], nodes[1:], partial)


def match(node: Node, *patterns: Any, **given: Node) -> Found | None:
    """The nodes that the names stand for in the first pattern that fits, or None."""
    return next((found for p in patterns for found in _matches(p, node, given)), None)


def spread(node: Node) -> tuple[Node, tuple[int, ...]]:
    """Look through broadcasts: the node behind, and where each of its long axes ends up."""
    if (axes := placement(node)) is None:
        return node, tuple(long_axes(node))
    core, placed = spread(node.inputs[0])
    return core, tuple(axes[axis] for axis in placed)

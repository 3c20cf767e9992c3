"""Patterns over nodes.

A pattern is a tuple `(op, *inputs)`, a number that matches that literal, or a name that matches any
node, the same one each time it appears.
"""

import math
from collections.abc import Iterator
from typing import Any

from jaxmc.symbolic.node import Node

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


def signed_terms(node: Node, depth: int = 3, sign: int = 1) -> list[tuple[int, Node]]:
    """A sum as a list of signed terms."""
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(node.op)
    if signs is None or depth == 0 or not node.varies:
        return [(sign, node)]
    pairs = zip(signs, node.inputs, strict=True)
    return [term for s, x in pairs for term in signed_terms(x, depth - 1, sign * s)]


def spread(node: Node) -> tuple[Node, tuple[int, ...]]:
    """Look through broadcasts: the node behind, and where each of its long axes ends up."""
    long_axes = tuple(axis for axis, size in enumerate(node.shape) if size != 1)
    if node.op == "broadcast_in_dim":
        core, axes = spread(node.inputs[0])
        return core, tuple(node.params["broadcast_dimensions"][axis] for axis in axes)
    if node.op in ("reshape", "squeeze") and (
        node.op == "squeeze" or not node.params["dimensions"]
    ):
        source = node.inputs[0]
        before = [axis for axis, size in enumerate(source.shape) if size != 1]
        if [source.shape[a] for a in before] == [node.shape[a] for a in long_axes]:
            core, axes = spread(source)
            return core, tuple(long_axes[before.index(a)] for a in axes)
    return node, long_axes

"""Collects the terms in which a loop's carry x feeds itself.

Term by term, a step of `x + a (y - x)` multiplies the slack in x by 1 + a, so the bounds of a
stable recurrence explode. A step of `(1 - a) x + a y` shrinks that slack, as it does x itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic import linear
from jaxmc.symbolic.node import Node, ancestry


class _Line(NamedTuple):
    """gain · x + rest, where None is 0. Both may depend on x in other ways."""

    gain: Node | None
    rest: Node | None


def _line(graph: BoundGraph, node: Node, parts: list[_Line]) -> _Line | None:
    """Of a node, from those of its operands. None if it is not linear in them."""
    if signs := linear.SIGNS.get(node.op):
        halves = (zip(signs, half, strict=True) for half in zip(*parts, strict=True))
        return _Line(*(linear.add_up(graph, terms) for terms in halves))
    if node.op not in ("mul", "div"):
        return None
    own, other = parts[::-1] if node.op == "mul" and parts[0].gain is None else parts
    if other.gain is not None or other.rest is None:
        return None
    return _Line(*(part and graph.trace(node.bind, part, other.rest) for part in own))


def _collected(graph: BoundGraph, x: Node, update: Node) -> dict[Node, Node]:
    """Stand-ins for the sums on the way to `update` that have x on both sides."""
    lines, changes = {x: _Line(graph.number(1, x), None)}, {}
    for node in ancestry([update], lambda node: node.varies):
        if node.shape != x.shape or lines.keys().isdisjoint(node.inputs):
            continue
        line = _line(graph, node, [lines.get(y, _Line(None, y)) for y in node.inputs])
        if line is None:
            continue
        lines[node], (gain, rest) = line, line
        if node.op in ("add", "sub") and gain is not None and all(y in lines for y in node.inputs):
            # The terms in x were rounded before they cancelled.
            gain = graph.make("round_outward", gain) if gain.varies else gain
            term = graph.trace(lax.mul, gain, x)
            changes[node] = term if rest is None else graph.trace(lax.add, term, rest)
    return changes


def with_feedback_collected(
    graph: BoundGraph, carries: Sequence[Node], outputs: list[Node]
) -> list[Node]:
    """The outputs of a loop's body, of which the first are the next values of its `carries`."""
    for at, x in enumerate(carries):
        if x.varies and x.is_float and (changes := _collected(graph, x, outputs[at])):
            outputs = [graph.substitute(y, changes, lambda node: node.varies) for y in outputs]
    return outputs

"""Derivatives that do not depend on the point, as nodes of data."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.symbolic import operations
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.values import Values
from jaxmc.xla import sums


def slopes(graph: Graph, node: Node, vector: Node, directions: Any) -> list[Node]:
    """An affine node at the origin, and its slopes along the rows of `directions`, rows last."""
    path = ancestry([node], lambda x: x.varies)
    data = list(dict.fromkeys(x for own in path for x in own.inputs if not x.varies))

    def linearised(*values: Any) -> tuple:
        def at(x: Any) -> Any:
            return Values({**dict(zip(data, values, strict=True)), vector: x})(node)

        start, along = jax.linearize(at, jnp.zeros(vector.shape, vector.dtype))
        return start, jax.vmap(along, out_axes=-1)(jnp.asarray(directions, vector.dtype))

    return graph.trace_all(linearised, data)


def _between(output: Node, sources: Sequence[Node]) -> dict[Node, Sequence[int]] | None:
    """The nodes from the sources to the output with their linear operands, if all are linear.

    A wall may stand on the way, if its test owes nothing to the sources.
    """
    reached, path = set(sources), {}
    for node in ancestry([output], lambda x: x.varies and x not in sources):
        if reached.isdisjoint(node.inputs):
            continue
        linear = operations.linear_operands(node, reached.__contains__)
        if linear is None:
            return None
        if any(x.varies for i, x in enumerate(node.inputs) if i not in linear):
            branches = [i for i in linear if node.inputs[i].literal != -math.inf]
            if node.op != "select_n" or len(branches) != 1:
                return None
        reached.add(node)
        path[node] = linear
    return path


def signs(output: Node, source: Node) -> set[int] | None:
    """The signs with which a source counts in the output, if data are not negative.

    It is None unless the output is linear in the source, with coefficients that are data.
    """
    if (path := _between(output, [source])) is None:
        return None
    found = {source: {1}}
    for node, linear in path.items():
        factors = [x.literal or 0 for i, x in enumerate(node.inputs) if i not in linear]
        flips = node.op in operations.PRODUCTS and factors[0] < 0
        found[node] = {
            -sign if flips or (node.op, i) in (("neg", 0), ("sub", 1)) else sign
            for i in linear
            for sign in found.get(node.inputs[i], ())
        }
    return found.get(output, set())


def weights(graph: Graph, output: Node, sources: Sequence[Node]) -> list[Node]:
    """By how much each element of some sources counts in a scalar, inside any walls.

    Each source must have its `signs`.
    """
    path = _between(output, sources)
    assert path is not None
    factors = (x for node, own in path.items() for i, x in enumerate(node.inputs) if i not in own)
    data = list(dict.fromkeys(x for x in factors if not x.varies))

    def total(values: list, known: tuple) -> Any:
        found, given = dict(zip(sources, values, strict=True)), dict(zip(data, known, strict=True))

        def operand(x: Node, is_linear: bool) -> Any:
            return found.get(x, jnp.zeros(x.shape, x.dtype)) if is_linear else given[x]

        for node, linear in path.items():
            if node.op == "select_n" and node.inputs[0].varies:
                (found[node],) = (found[x] for x in node.inputs if x in found)
            else:
                found[node] = node.bind(
                    *(operand(x, i in linear) for i, x in enumerate(node.inputs))
                )
        return found[output]

    def of_data(*values: Any) -> list:
        zeros = [jnp.zeros(x.shape, x.dtype) for x in sources]
        return sums.in_blocks(lambda at: jax.grad(total)(at, values))(zeros)

    return graph.trace_all(of_data, data)

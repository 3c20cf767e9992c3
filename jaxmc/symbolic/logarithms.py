"""Logarithms of exponentials: exp(t) overflows long before t does, so log(c exp(t)) is log c + t.

A logarithm splits over a product or a sum only where no operand is negative. Here are the two ways
to know that: from the graph, and by a condition on data.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc.symbolic import powers
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import VIEWS

_PASS = VIEWS | {"square", "sqrt", "reduce_sum"}


def argument(node: Node) -> Node | None:
    """The p of log p, also under a guard that gives -inf or the least float where p ≤ 0."""
    if node.op == "log":
        return node.inputs[0]
    if not node.is_float or node.op not in ("select_n", "max"):
        return None
    test = ("gt", "p", 0)
    found = match(node, ("select_n", test, -math.inf, ("log", ("select_n", test, 1, "p"))))
    found = found or match(node, ("max", ("log", "p"), float(jnp.finfo(node.dtype).min)))
    return found["p"] if found else None


def of_operands(graph: Graph, k: Node, *logs: Node) -> Node:
    """log k from the logarithms of its operands, for a sum or a product of powers."""

    def combined(a: Any, b: Any = None) -> Any:
        if k.op == "add":
            return jnp.logaddexp(a, b)
        power = powers.exponents(k)[-1]
        return a * power if b is None else a + b if power > 0 else a - b

    return graph.trace(combined, *logs)


def is_exponential(k: Node, depth: int = 4) -> bool:
    """Whether log k splits, whatever the data are, into parts that have a simpler form."""
    if not k.varies or not depth:
        return False
    if k.op in ("exp", "logistic", "ndtr"):
        return True
    inner = [is_exponential(x, depth - 1) for x in k.inputs]
    if k.op in ("mul", "div", "add"):  # the logarithm of each operand must exist
        return any(inner) and k.nonnegative
    return k.op in _PASS and all(inner)


def of_exponentials(
    graph: Graph, k: Node, accepts: Callable[[Node], bool], data: list[Node]
) -> Node | None:
    """log k for sums, products and powers of data and of the exp(t) whose t it `accepts`.

    It holds if none of the nodes that it adds to `data` is negative.
    """
    if not k.varies:
        data.append(k)
        negative = k.op == "neg" or (k.literal or 0) < 0
        return None if negative else graph.trace(jnp.log, k)
    if k.op == "exp":
        return k.inputs[0] if accepts(k.inputs[0]) else None
    if k.op not in ("add", "mul", "div", "integer_pow") or k.params.get("y") == 0:
        return None
    logs: list[Any] = [of_exponentials(graph, x, accepts, data) for x in k.inputs]
    return None if None in logs else of_operands(graph, k, *logs)

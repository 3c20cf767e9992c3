"""Activations and special functions that JAX writes out in primitives."""

import math

import jax
from jax import lax
from jax.scipy import special

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node

_ROOT_HALF = math.sqrt(0.5)


@rewrite("div", "integer_pow")
def _logistic(graph: BoundGraph, node: Node) -> Node | None:
    denominator = ("add", 1, ("exp", "x"))
    if found := match(node, ("div", ("exp", "x"), denominator)):
        return graph.trace(lax.logistic, found["x"])
    inverse = (
        ("integer_pow", denominator) if node.params.get("y") == -1 else ("div", 1, denominator)
    )
    found = match(node, inverse)
    return graph.trace(lambda x: lax.logistic(-x), found["x"]) if found else None


@rewrite("mul")
def _gated(graph: BoundGraph, node: Node) -> Node | None:
    if found := match(node, ("mul", "x", ("logistic", "x"))):
        return graph.make("silu", found["x"])
    if found := match(node, ("mul", "x", ("ndtr", "x"))):
        return graph.make("gelu", found["x"])
    # A loose pattern finds the candidate. It is the real function only if that gives this node.
    for op, fn, pattern in (
        ("gelu_tanh", jax.nn.gelu, ("mul", "x", ("mul", 0.5, ("add", 1, ("tanh", "_"))))),
        ("gelu", lambda x: jax.nn.gelu(x, False), ("mul", ("mul", 0.5, "x"), ("erfc", "_"))),
        (
            "ndtr",
            special.ndtr,
            ("mul", 0.5, ("select_n", ("lt", ("abs", ("mul", "x", _ROOT_HALF)), "_"), "a", "b")),
        ),
    ):
        found = match(node, pattern)
        if found and found["x"].dtype.itemsize >= 4 and graph.trace(fn, found["x"]) is node:
            return graph.make(op, found["x"])
    return None


@rewrite("select_n")
def _betaln(graph: BoundGraph, node: Node) -> Node | None:
    """Older JAX inlines it, and ends with a choice between two formulas."""
    found = match(node, ("select_n", ("lt", ("max", "a", "b"), 8), "large", "small"))
    if found and graph.trace(special.betaln, found["a"], found["b"]) is node:
        return graph.make("betaln", found["a"], found["b"], like=node)
    return None

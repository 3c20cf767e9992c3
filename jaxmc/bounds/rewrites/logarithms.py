"""Logarithms of exponentials: softplus and logaddexp in their many spellings."""

import itertools
from typing import Any

from jax import lax

from jaxmc.bounds.graph import Graph
from jaxmc.bounds.node import Node
from jaxmc.bounds.rewrites.matching import match, signed_terms
from jaxmc.bounds.tables import rewrite


def logaddexp(graph: Graph, a: Node, b: Node) -> Node:
    for x, other in ((a, b), (b, a)):
        if other.literal == 0 and other.shape in ((), x.shape):
            return graph.make("softplus", x)
    return graph.make("logaddexp", a, b, like=graph.trace(lax.max, a, b))


@rewrite("log1p")
def _softplus(graph: Graph, node: Node) -> Node | None:
    found = match(node, ("log1p", ("exp", "x")))
    return graph.make("softplus", found["x"]) if found else None


@rewrite("add", "sub")
def _stable_logaddexp(graph: Graph, node: Node) -> Node | None:
    """`max(a, b) + softplus(-|a - b|)`, among any other terms."""
    terms = signed_terms(node)
    for (i, (sign, peak)), (j, (same, tail)) in itertools.permutations(enumerate(terms), 2):
        found = match(tail, ("softplus", ("neg", ("abs", "d"))))
        if not found or peak.op not in ("max", "min") or (sign == same) != (peak.op == "max"):
            continue
        a, b = peak.inputs
        d = found["d"]
        plain = (d is a and b.literal == 0) or (d is b and a.literal == 0)
        if not (plain or match(d, ("sub", "a", "b"), ("sub", "b", "a"), a=a, b=b)):
            continue
        if peak.op == "min":  # min(a, b) - softplus(-|a - b|) = -logaddexp(-a, -b)
            a, b = graph.trace(lax.neg, a), graph.trace(lax.neg, b)
        rest = [term for k, term in enumerate(terms) if k not in (i, j)]
        signs, nodes = zip((same, logaddexp(graph, a, b)), *rest, strict=True)

        def add_up(first: Any, *others: Any, signs: Any = signs) -> Any:
            total = first if signs[0] > 0 else -first
            for s, x in zip(signs[1:], others, strict=True):
                total = total + x if s > 0 else total - x
            return total

        return graph.trace(add_up, *nodes)
    return None


@rewrite("select_n")
def _logaddexp_guard(graph: Graph, node: Node) -> Node | None:
    """`jnp.logaddexp` falls back on `a + b` where `a - b` is NaN, as the rule does."""
    general = (
        "select_n",
        ("is_nan", ("sub", "a", "b")),
        ("logaddexp", "a", "b"),
        ("add", "a", "b"),
    )
    if match(node, general):
        return node.inputs[1]
    for test in ("a", ("neg", "a")):
        if match(node, ("select_n", ("is_nan", test), ("softplus", "a"), "a")):
            return node.inputs[1]
    return None

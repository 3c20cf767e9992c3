"""Logarithms of the chance of an event, and of none, under the hazard u = c exp(t).

This is the complementary log-log link. With p = 1 - exp(-u), in any of its spellings,

    log(1 - p) = -u,        log p = log_gumbel_cdf(t + log c).

As they are written, both sides of p round to 0 within a few dozen units of t, while a tail must be
bounded out to the edge of the floats. Neither identity has a condition: for c < 0 both sides of the
second are NaN, and for c = 0 both are -inf.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.rules.gumbel import log_gumbel_cdf
from jaxmc.symbolic import linear, operations
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node


def _around_exponential(x: Node) -> tuple[float, float, Node] | None:
    """The numbers a and b = ±1, and the node v, for which x is a + b exp(v)."""
    terms = linear.signed_terms(x, depth=8)
    rest = [(sign, part) for sign, part in terms if part.literal is None]
    if len(rest) != 1 or rest[0][1].op not in ("exp", "expm1"):
        return None
    ((b, curve),) = rest
    a = sum(sign * part.literal for sign, part in terms if part.literal is not None)
    return a - b * (curve.op == "expm1"), b, curve.inputs[0]


def _scaled_exponential(graph: Graph, v: Node) -> tuple[Node, Node] | None:
    """The data k, and the node t, for which v is k exp(t)."""
    if v.op == "exp":
        return graph.number(1, v), v.inputs[0]
    found = match(v, ("neg", "x"), ("div", "x", "c"))
    if v.op == "mul":
        found = dict(zip("cx", sorted(v.inputs, key=lambda x: x.varies), strict=True))
    if not found or ("c" in found and found["c"].varies):
        return None
    if (inner := _scaled_exponential(graph, found["x"])) is None:
        return None
    operation: Any = {"neg": lax.neg, "mul": jnp.multiply, "div": jnp.divide}[v.op]
    return graph.trace(operation, inner[0], *([found["c"]] if "c" in found else [])), inner[1]


def logarithm(graph: Graph, node: Node) -> Node | None:
    """The right side, if `node` is one of those logarithms."""
    if node.op not in ("log", "log1p") or not operations.is_precise(node):
        return None
    around = _around_exponential(node.inputs[0])
    hazard = around and _scaled_exponential(graph, around[2])
    if not around or not hazard:
        return None
    (level, sign, v), (k, t) = around, hazard
    level += node.op == "log1p"
    if (level, sign) == (0, 1) and k.literal is not None:
        return v
    if (level, sign) == (0, 1):  # Where k is 0, an overflow of exp(t) must not make a NaN.
        return graph.trace(lambda t, k: jnp.sign(k) * jnp.exp(t + jnp.log(jnp.abs(k))), t, k)
    if (level, sign) != (1, -1):
        return None
    if k.literal != -1:
        t = graph.trace(lambda t, k: t + jnp.log(-k), t, k)
    return graph.trace(log_gumbel_cdf, t)

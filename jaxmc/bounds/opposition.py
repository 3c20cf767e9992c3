"""Logarithms of one scalar that enter a sum with opposite signs, as in `n log(t) - log(t)`.

A prior with a pole at t = 0 and a likelihood that vanishes there are ∞ - ∞ on every box that
touches zero. There the sum is (rising - falling) log(t) + O(1), where `rising` adds up the positive
weights of log(t) and `falling` the negative ones. If rising ≥ falling the sum has no pole, so each
logarithm may be clamped at the least float, as it is beside a pole. Otherwise it stays as it is.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic import orders, powers
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import VIEWS

_LOGS = {"log", "log1p", "clamped_log"}
# Weights that tie, as 1 + a and 1 do at a = 0, differ by this many ε once they are rounded outward.
# A true shortfall δ is a pole t^-δ, which at the most that is allowed has no mass below the clamp.
_WEIGHT_ULPS, _MOST_SHORTFALL = 256, 0.05


def _passes(x: Node) -> Sequence[float]:
    """Its exponents, if it is reshaped, repeated, narrowed in a branch, or made safe for a log."""
    if match(x, *(("select_n", (test, "_", 0), 1, "safe") for test in ("gt", "ge"))):
        return 0, 0, 1
    return (1,) if x.op in VIEWS or x.op == "assume" else ()


def _bare(x: Node) -> Node:
    """`x` before any of that."""
    return _bare(x.inputs[len(own) - 1]) if (own := _passes(x)) else x


def _factors(log: Node) -> list[tuple[Hashable, float]]:
    """The powers under a logarithm. A factor is a scalar node, `(1, p)` for 1 - p, or else None."""

    def exponents(x: Node) -> Sequence[float]:
        return (_passes(x) or powers.exponents_in_magnitude(x)) if x.varies else ()

    def factor(x: Node) -> Hashable:
        if x.op == "sub" and x.inputs[0].literal == 1 and _bare(x.inputs[1]).size == 1:
            return 1, _bare(x.inputs[1])
        return x if x.size == 1 else None

    if log.op == "log1p":
        p = match(_bare(log.inputs[0]), ("neg", "p"))
        return [((1, _bare(p["p"])), 1)] if p and _bare(p["p"]).size == 1 else []
    # Only magnitudes matter, so every root may be taken apart.
    found = powers.factors(log.inputs[0], exponents, lambda _: True)
    return [(factor(x), power) for x, power in found if x.varies]


def _paths(order: list[Node], logs: list[Node]) -> int:
    """How many ways lead from these logarithms to the last node."""
    counts = dict.fromkeys(logs, 1)
    for node in order:
        counts.setdefault(node, sum(counts.get(x, 0) for x in node.inputs))
    return counts[order[-1]]


def _is_harmless(graph: BoundGraph, order: list[Node], exponents: dict[Node, float]) -> Node | None:
    """Whether the last node is ∞ - ∞, but has no pole, where the logarithms of a factor are -∞."""
    weights = orders.log_weights(graph, order, exponents)

    def outweighs(up: Any, down: Any) -> Any:
        rounding = jnp.minimum(_WEIGHT_ULPS * jnp.finfo(down.dtype).eps * down, _MOST_SHORTFALL)
        return (down > 0) & (up >= down - rounding)

    return None if weights is None else graph.trace(outweighs, *weights)


def clamp_opposed(graph: BoundGraph, total: Node) -> Node:
    """`total`, with each logarithm clamped on the condition that its infinity is cancelled."""
    if total.shape or not total.is_float:
        return total
    order = ancestry([total], lambda node: node.varies)
    logs = {node: _factors(node) for node in order if node.op in _LOGS}
    harmless = {}
    for factor in dict.fromkeys(f for own in logs.values() for f, _ in own if f is not None):
        own = {log: [e for f, e in factors if f == factor] for log, factors in logs.items()}
        exponents = {log: sum(found) for log, found in own.items() if found}
        if _paths(order, list(exponents)) > 1:
            harmless[factor] = _is_harmless(graph, order, exponents)

    def at_end(factors: list[tuple[Hashable, float]], sign: int) -> Node | None:
        """Whether all is well with every factor whose zero takes a logarithm to that end."""
        tests = [harmless.get(f) for f, exponent in factors if exponent * sign > 0]
        if not tests or None in tests:
            return None
        return functools.reduce(lambda a, b: graph.trace(lax.bitwise_and, a, b), tests)  # type: ignore[arg-type]

    clamped = {}
    for log, factors in logs.items():
        tests = at_end(factors, 1), at_end(factors, -1)
        if any(tests):
            never = graph.trace(lambda: jnp.bool(False))
            limits = jnp.finfo(log.dtype)
            least = -1 + float(limits.epsneg) if log.op == "log1p" else float(limits.tiny)
            settings = {"least": least, "shifted": log.op == "log1p"} | log.params
            conditions = (test or never for test in tests)
            clamped[log] = graph.make("clamped_log", log.inputs[0], *conditions, **settings)
    return graph.substitute(total, clamped, lambda node: node.varies)

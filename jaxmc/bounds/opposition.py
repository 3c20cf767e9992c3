"""Logarithms of one scalar that enter a sum with opposite signs, as in `n log(t) - log(t)`.

A prior with a pole at t = 0 and a likelihood that vanishes there are ∞ - ∞ on every box that
touches zero. There the sum is (rising - falling) log(t) + O(1), where `rising` adds up the positive
weights of log(t) and `falling` the negative ones. If rising ≥ falling the sum has no pole, so each
logarithm may be clamped at the least float, as it is beside a pole. Otherwise it stays as it is.
"""

import collections
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry

_LOGS = {"log", "log1p", "clamped_log"}
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze"}
_POWERS = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5} | dict.fromkeys(("abs", "neg", "assume"), 1)
# Weights that tie, as 1 + a and 1 do at a = 0, differ by this many ε once they are rounded outward.
# A true shortfall δ is a pole t^-δ, which at the most that is allowed has no mass below the clamp.
_WEIGHT_ULPS, _MOST_SHORTFALL = 256, 0.05


class _Weights(NamedTuple):
    """The weights of log(t) in each element of a node, by sign. Neither is negative."""

    rising: Node
    falling: Node


def _bare(x: Node) -> Node:
    """`x` before it was reshaped, repeated, narrowed in a branch, or made safe for a logarithm."""
    if found := match(x, *(("select_n", (test, "_", 0), 1, "safe") for test in ("gt", "ge"))):
        return _bare(found["safe"])
    return _bare(x.inputs[0]) if x.op in _VIEWS or x.op == "assume" else x


def _exponents(x: Node, depth: int = 8) -> dict[Hashable, float]:
    """`x` as a product of powers. A factor is a scalar node, `(1, p)` for 1 - p, or else None."""
    x = _bare(x)
    if not x.varies:
        return {}
    power = x.params["y"] if x.op == "integer_pow" else _POWERS.get(x.op)
    power = x.inputs[1].literal if x.op == "pow" else power
    powers = {"mul": (1, 1), "div": (1, -1)}.get(x.op, () if power is None else (power,))
    if powers and depth:
        total: dict[Hashable, float] = collections.defaultdict(float)
        for power, part in zip(powers, x.inputs, strict=False):
            for factor, exponent in _exponents(part, depth - 1).items():
                total[factor] += power * exponent
        return total
    if x.op == "sub" and x.inputs[0].literal == 1 and _bare(x.inputs[1]).size == 1:
        return {(1, _bare(x.inputs[1])): 1}
    return {x if x.size == 1 else None: 1}


def _factors(log: Node) -> dict[Hashable, float]:
    if log.op != "log1p":
        return _exponents(log.inputs[0])
    x = _bare(log.inputs[0])
    return {(1, _bare(x.inputs[0])): 1} if x.op == "neg" and _bare(x.inputs[0]).size == 1 else {}


def _paths(order: list[Node], logs: list[Node]) -> int:
    """How many ways lead from these logarithms to the last node."""
    counts = dict.fromkeys(logs, 1)
    for node in order:
        counts.setdefault(node, sum(counts.get(x, 0) for x in node.inputs))
    return counts[order[-1]]


def _through(graph: BoundGraph, node: Node, parts: list[_Weights | None]) -> _Weights | None:
    """The weights in `node` from those in its operands, or None if it is not linear in them."""
    known = [part for part in parts if part]

    def both(fn: Any, *inputs: Node) -> _Weights:
        def shaped(*values: Any) -> list[Any]:
            return [jnp.broadcast_to(v, node.shape) for v in fn(*values)]

        return _Weights(*graph.trace_all(shaped, inputs))

    if node.op in _VIEWS or node.op == "reduce_sum":
        return _Weights(*(graph.remake(node, [x]) for x in known[0]))
    if node.op == "concatenate":
        zeros = (graph.trace(lambda x=x: jnp.zeros(x.shape, x.dtype)) for x in node.inputs)
        halves = zip(
            *(p or (zero, zero) for p, zero in zip(parts, zeros, strict=True)), strict=True
        )
        return _Weights(*(graph.remake(node, half) for half in halves))
    if node.op in ("add", "sub", "neg", "round_outward", "assume"):
        negated = {"sub": 1, "neg": 0}.get(node.op)
        terms = [x for i, p in enumerate(parts) if p for x in (p[::-1] if i == negated else p)]
        return both(lambda *v: (sum(v[0::2]), sum(v[1::2])), *terms)
    if len(known) == 1 and (node.op == "mul" or (node.op == "div" and parts[0])):

        def scaled(rising: Any, falling: Any, c: Any) -> tuple[Any, Any]:
            c = c if node.op == "mul" else 1 / c
            plus, minus = jnp.maximum(c, 0), jnp.maximum(-c, 0)
            return plus * rising + minus * falling, plus * falling + minus * rising

        return both(scaled, *known[0], node.inputs[1 if parts[0] else 0])
    if node.op == "select_n" and not parts[0]:
        which, *cases = node.inputs
        if not which.varies:
            zero = graph.trace(lambda: jnp.zeros(node.shape, node.dtype))
            halves = zip(*(part or (zero, zero) for part in parts[1:]), strict=True)
            return _Weights(*(graph.trace(lax.select_n, which, *half) for half in halves))
        # A mask, or a constant that stands in where the logarithm's own weight is zero.
        if len(known) == 1 and sum(x.varies for x in cases) == 1:
            return known[0]
    return None


def _is_harmless(graph: BoundGraph, order: list[Node], exponents: dict[Node, float]) -> Node | None:
    """Whether the last node is ∞ - ∞, but has no pole, where the logarithms of a factor are -∞."""
    weights: dict[Node, _Weights] = {}
    for node in order:
        parts = [weights.get(x) for x in node.inputs]
        if node in exponents:
            sizes = max(exponents[node], 0), max(-exponents[node], 0)
            fills = (functools.partial(jnp.full, node.shape, size, node.dtype) for size in sizes)
            weights[node] = _Weights(*map(graph.trace, fills))
        elif any(parts):
            if (found := _through(graph, node, parts)) is None:
                return None
            weights[node] = found

    def outweighs(up: Any, down: Any) -> Any:
        rounding = jnp.minimum(_WEIGHT_ULPS * jnp.finfo(down.dtype).eps * down, _MOST_SHORTFALL)
        return (down > 0) & (up >= down - rounding)

    return graph.trace(outweighs, *weights[order[-1]])


def clamp_opposed(graph: BoundGraph, total: Node) -> Node:
    """`total`, with each logarithm clamped on the condition that its infinity is cancelled."""
    if total.shape or not total.is_float:
        return total
    order = ancestry([total], lambda node: node.varies)
    logs = {node: _factors(node) for node in order if node.op in _LOGS}
    harmless = {}
    for factor in dict.fromkeys(f for factors in logs.values() for f in factors if f is not None):
        exponents = {log: factors[factor] for log, factors in logs.items() if factor in factors}
        if _paths(order, list(exponents)) > 1:
            harmless[factor] = _is_harmless(graph, order, exponents)

    def at_end(factors: dict[Hashable, float], sign: int) -> Node | None:
        """Whether all is well with every factor whose zero takes a logarithm to that end."""
        tests = [harmless.get(f) for f, exponent in factors.items() if exponent * sign > 0]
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

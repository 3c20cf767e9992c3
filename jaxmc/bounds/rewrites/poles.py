"""Clamps a logarithm that is added to a pole at the same place.

Piece by piece, `-log(s) - r / s**2` is ∞ - ∞ on every box that touches s = 0. But a pole outgrows
any logarithm, so beside one the logarithm may be clamped at the least float that `s` can be. That
holds for any power, also one that varies, as in the extreme-value density `-a log(t) - t**-b`.

A `log(1 + c / s)` counts as its pole. It is how the scale s enters a Student-t or an extreme-value
density, and it overflows about where the logarithm beside it reaches the least float.

The graph shows only which terms may be poles. Whether one is depends on the data: with r = 0 there
is none. So the rule for a clamped logarithm looks at the bounds of those terms.
"""

import collections
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import logarithms, orders
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.orders import exponent_sign, singular

_SHORT_VECTORS = [(size,) for size in range(2, 9)]


def _clamped_log(graph: BoundGraph, x: Node, of_size: bool = False) -> Node:
    if x.op in ("mul", "div") and all(part.varies for part in x.inputs):
        return logarithms.of_operands(
            graph, x, *(_clamped_log(graph, part, True) for part in x.inputs)
        )
    limits = jnp.finfo(x.dtype)
    least = float(limits.tiny)
    if x.op in ("add", "sub"):  # 1 - x is zero, or at least the spacing of the floats near 1
        least = max(least, *(abs(c.literal or 0) * float(limits.eps) / 4 for c in x.inputs))
    return graph.make("clamped_log", graph.trace(lax.abs, x) if of_size else x, least=least)


def with_powers_of_sums(graph: BoundGraph, output: Node) -> Node:
    """`exp(log1p(x) / k)` is a power of 1 + x, whose pole shows once that sum is a node."""

    def is_product(node: Node) -> bool:
        return node.varies and node.op in ("mul", "div", "neg")

    exponents = [x.inputs[0] for x in ancestry([output], lambda x: x.varies) if x.op == "exp"]
    logs = [x for node in ancestry(exponents, is_product) for x in node.inputs if x.op == "log1p"]
    plain = {
        log: graph.make("round_outward", graph.trace(lambda x: lax.log(1 + x), *log.inputs))
        for log in logs
        if log.varies
    }
    return graph.substitute(output, plain, lambda x: x.varies) if plain else output


def with_logs_of_entries(graph: BoundGraph, output: Node) -> Node:
    """`log(p)` entry by entry if the graph also takes `p` apart, so that its infinities match."""
    order = ancestry([output], lambda x: x.varies)
    entries: dict[Node, dict[int, Node]] = collections.defaultdict(dict)
    for x in order:
        if x.op == "squeeze" and not x.shape and (part := x.inputs[0]).op == "slice":
            entries[part.inputs[0]][part.params["start_indices"][0]] = x
    apart = {}
    for log in order:
        if log.op == "log" and (p := log.inputs[0]) in entries and p.shape in _SHORT_VECTORS:
            own = (entries[p].get(i) or graph.trace(lambda p, i=i: p[i], p) for i in range(p.size))
            apart[log] = graph.trace(
                lambda *own: lax.concatenate([lax.log(x).reshape(1) for x in own], 0), *own
            )
    return graph.substitute(output, apart, lambda x: x.varies) if apart else output


@rewrite("add", "sub", last=True)
def _clamp_logarithms(graph: BoundGraph, node: Node) -> Node | None:
    terms = list(node.inputs)
    for i in (0, 1):
        outdone = singular(node.inputs[i]).logs & singular(node.inputs[1 - i]).poles

        def leads_there(x: Node, outdone: frozenset[int] = outdone) -> bool:
            return bool(singular(x).logs & outdone)

        logs = [x for x in ancestry([terms[i]], leads_there) if x.op == "log"]
        clamped = {x: _clamped_log(graph, x.inputs[0]) for x in logs}
        terms[i] = graph.substitute(terms[i], clamped, leads_there)
    return None if tuple(terms) == node.inputs else graph.remake(node, terms)


def _terms(pole: Node, roots: frozenset[int]) -> list[Node]:
    """The terms of a sum that have poles at `roots`, without the masks and the rest around them."""

    def has_pole(x: Node) -> bool:
        return bool(singular(x).poles & roots)

    def is_compound(x: Node) -> bool:
        return has_pole(x) and (x.op in orders.SUMS | {"select_n"} or bool(singular(x).clamps))

    parts = [pole, *(x for whole in ancestry([pole], is_compound) for x in whole.inputs)]
    return [x for x in parts if has_pole(x) and not is_compound(x)]


def _directions(graph: BoundGraph, term: Node, x: Node) -> tuple[Node, Node]:
    """Whether a term grows as the factors of `x` vanish, and whether it grows with `x` itself.

    The graph does not show the sign of a power that varies, so these are nodes.
    """
    inward, outward = graph.trace(lambda: jnp.bool(True)), graph.trace(lambda: jnp.bool(False))
    roots = orders.vanishing_factors(x)
    own = exponent_sign(graph, x, roots[0], False) if len(roots) == 1 else None
    for root in roots:
        for y in ancestry([term], lambda y, root=root: id(root) in singular(y).poles):  # type: ignore[misc]
            if y.op == "exp" or (y.op == "pow" and y.inputs[1].literal is None):
                source = y.inputs[0] if y.op == "exp" else y
                power = exponent_sign(graph, source, root, y.op == "exp")
                if power and own and y is term:
                    outward = graph.trace(lambda power, own: (power > 0) & (own > 0), power, own)
                power = power or graph.number(1, y)
                inward = graph.trace(lambda test, power: test & (power < 0), inward, power)
    return inward, outward


def beside_clamps(graph: BoundGraph, order: Sequence[Node]) -> dict[Node, tuple[Node, ...]]:
    """For each clamped logarithm, the terms added to it that may be its pole.

    Each is followed by the two booleans of `_directions`.
    """
    found: dict[Node, dict[Node, tuple]] = {x: {} for x in order if x.op == "clamped_log"}
    for node in (x for x in order if found and x.op in ("add", "sub")):
        for own, other in (node.inputs, node.inputs[::-1]):
            for clamp in (x for x in found if id(x) in singular(own).clamps):
                for term in _terms(other, orders.roots(clamp.inputs[0])):
                    found[clamp][term] = (term, *_directions(graph, term, clamp.inputs[0]))
    return {clamp: sum(terms.values(), ()) for clamp, terms in found.items()}

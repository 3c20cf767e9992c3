"""Clamp a logarithm that is added to a pole at the same place. See `jaxmc.bounds.poles`."""

import collections

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.poles import singular
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic.node import Node, ancestry

_SHORT_VECTORS = [(size,) for size in range(2, 9)]


def _clamped_log(graph: BoundGraph, x: Node, of_size: bool = False) -> Node:
    if x.op in ("mul", "div") and all(part.varies for part in x.inputs):
        combine = lax.add if x.op == "mul" else lax.sub
        return graph.trace(combine, *(_clamped_log(graph, part, True) for part in x.inputs))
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

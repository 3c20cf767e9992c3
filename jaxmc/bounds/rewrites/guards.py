"""Inside a branch of `where`, the condition holds: `where(x > 0, log(x), ...)` sees no x < 0."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import Graph
from jaxmc.bounds.rewrites.matching import match
from jaxmc.bounds.tables import RULES, rewrite
from jaxmc.xla.node import Node, ancestry

_PASS_NAN = {"add", "sub", "mul", "div", "neg", "square", "abs", "exp", "log", "log1p", "sqrt"}


class _Fact(NamedTuple):
    subject: Node
    limit: Node
    above: bool
    strict: bool
    held: bool  # a comparison was true, so the subject is not NaN


def _facts(graph: Graph, test: Node, truth: bool) -> Iterator[_Fact]:
    if not test.varies or test.dtype != jnp.bool_:
        return
    if test.op == "not":
        yield from _facts(graph, test.inputs[0], not truth)
    elif test.op == "broadcast_in_dim" and test.inputs[0].size == 1:
        yield from _facts(graph, test.inputs[0], truth)
    elif test.op == ("and" if truth else "or"):
        for part in test.inputs:
            yield from _facts(graph, part, truth)
    elif test.op in ("lt", "le", "gt", "ge") and test.inputs[0].dtype != jnp.bool_:
        above, strict = (test.op[0] == "g") == truth, (test.op[1] == "t") == truth
        x, limit = test.inputs
        if not x.varies:
            x, limit, above = limit, x, not above
        if limit.varies or x.shape != test.shape:
            return
        yield _Fact(x, limit, above, strict, truth)
        if x.op == "abs" and x.is_float and not above:
            yield _Fact(x.inputs[0], limit, False, strict, truth)
            yield _Fact(x.inputs[0], graph.trace(lax.neg, limit), True, strict, truth)


def _elementwise(node: Node) -> bool:
    if node.op == "interpolate":
        return not node.inputs[0].varies
    known = node.op in RULES and RULES[node.op].nans == "elementwise"
    return known or node.op in ("select_n", "assume", "convert_element_type")


def _assuming(graph: Graph, branch: Node, fact: _Fact) -> Node:
    """Rebuild `branch` on the narrowed subject, along paths that keep each element in its place."""
    subject = fact.subject
    if subject.size != 1 and subject.shape != branch.shape:
        return branch

    def enter(node: Node) -> bool:
        in_place = subject.size == 1 or (node.shape == branch.shape and _elementwise(node))
        return node.varies and node is not subject and in_place

    settings = {"above": fact.above, "strict": fact.strict, "held": fact.held}
    narrowed = graph.make("assume", subject, fact.limit, **settings)
    return graph.substitute(branch, {subject: narrowed}, enter)


def _decided(graph: Graph, branch: Node, test: Node, truth: bool) -> Node:
    """Rebuild `branch` without the `where`s on the same test, which guard its gradient."""

    def enter(node: Node) -> bool:
        return node.varies and node.shape == branch.shape and _elementwise(node)

    guards = [x for x in ancestry([branch], enter) if x.op == "select_n" and x.inputs[0] is test]
    return graph.substitute(branch, {x: x.inputs[1 + truth] for x in guards}, enter)


def _missing_data(graph: Graph, node: Node) -> Node | None:
    """Where a constant is NaN, `where(isnan(v), fill, v)` is surely `fill`."""
    found = match(node, ("select_n", ("is_nan", "v"), "kept", "fill"))
    if not found:
        return None
    chain = ancestry([found["v"]], lambda x: x.varies and x.op in _PASS_NAN)
    data = [x for link in chain for x in link.inputs if not x.varies and x.literal is None]

    def fill_in(kept: Any, fill: Any, *data: Any) -> Any:
        for values in data:
            kept = jnp.where(jnp.isnan(values), fill, kept)
        return kept

    return graph.trace(fill_in, node, found["fill"], *data) if data else None


@rewrite("select_n", last=True)
def _narrow_branches(graph: Graph, node: Node) -> Node | None:
    test, *cases = node.inputs
    if "narrowed" in node.params or test.dtype != jnp.bool_:
        return None
    narrowed = list(cases)
    for truth in (False, True):
        narrowed[truth] = _decided(graph, narrowed[truth], test, truth)
        for fact in _facts(graph, test, truth):
            narrowed[truth] = _assuming(graph, narrowed[truth], fact)
    if narrowed == cases:
        return _missing_data(graph, node)
    return graph.make("select_n", test, *narrowed, like=node, narrowed=True)

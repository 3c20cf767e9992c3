"""Inside a branch of `where`, the condition holds: `where(x > 0, log(x), ...)` sees no x < 0."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import RULES, rewrite
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry

_PASS_NAN = {"add", "sub", "mul", "div", "neg", "square", "abs", "exp", "log", "log1p", "sqrt"}


class _Known(NamedTuple):
    """A boolean node whose value is known in a branch."""

    test: Node
    truth: bool
    everywhere: bool  # in all its elements, and not only in the one that chose the branch


def _implied(test: Node, truth: bool, everywhere: bool = False) -> Iterator[_Known]:
    """A test, and the parts of it whose values follow."""
    if test.dtype != jnp.bool_:
        return
    everywhere |= test.size == 1
    yield _Known(test, truth, everywhere)
    if not test.varies:
        return
    if test.op == "not":
        yield from _implied(test.inputs[0], not truth, everywhere)
    elif test.op == "broadcast_in_dim" and test.inputs[0].size == 1:
        yield from _implied(test.inputs[0], truth)
    elif test.op == ("reduce_and" if truth else "reduce_or") and everywhere:
        yield from _implied(test.inputs[0], truth, True)
    elif test.op == ("and" if truth else "or"):
        for part in test.inputs:
            yield from _implied(part, truth, everywhere)


class _Fact(NamedTuple):
    """In a branch, `subject` is above or below the constant `limit`."""

    subject: Node
    limit: Node
    above: bool
    strict: bool


def _facts(graph: BoundGraph, known: _Known) -> Iterator[_Fact]:
    test, truth, _ = known
    if test.op not in ("lt", "le", "gt", "ge") or test.inputs[0].dtype == jnp.bool_:
        return
    above, strict = (test.op[0] == "g") == truth, (test.op[1] == "t") == truth
    x, limit = test.inputs
    if not x.varies:
        x, limit, above = limit, x, not above
    if limit.varies or not x.varies or x.shape != test.shape:
        return
    yield _Fact(x, limit, above, strict)
    if x.op == "abs" and x.is_float and not above:
        yield _Fact(x.inputs[0], limit, False, strict)
        yield _Fact(x.inputs[0], graph.trace(lax.neg, limit), True, strict)


def _elementwise(node: Node) -> bool:
    if node.op == "interpolate":
        return not node.inputs[0].varies
    known = node.op in RULES and RULES[node.op].nans == "elementwise"
    return known or node.op in ("select_n", "assume", "convert_element_type", "clamped_log")


def _assuming(graph: BoundGraph, branch: Node, known: _Known) -> Node:
    """Rebuild `branch` with what is known, along paths that keep each element in its place."""
    if not known.everywhere and known.test.shape != branch.shape:
        return branch

    def in_place(node: Node) -> bool:
        aligned = known.everywhere or (node.shape == branch.shape and _elementwise(node))
        return node.varies and aligned

    # An inner `where` on the same test, which keeps NaNs out of gradients, is decided.
    inner = [x for x in ancestry([branch], in_place) if x.op == "select_n"]
    decided = {x: x.inputs[1 + known.truth] for x in inner if x.inputs[0] is known.test}
    branch = graph.substitute(branch, decided, in_place)
    for subject, limit, above, strict in _facts(graph, known):
        # `held`: the comparison was true, so the subject is not NaN.
        narrowed = graph.make(
            "assume", subject, limit, above=above, strict=strict, held=known.truth
        )

        def enter(node: Node, subject: Node = subject, narrowed: Node = narrowed) -> bool:
            return node not in (subject, narrowed) and in_place(node)

        branch = graph.substitute(branch, {subject: narrowed}, enter)
    return branch


def _missing_data(graph: BoundGraph, node: Node) -> Node | None:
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
def _narrow_branches(graph: BoundGraph, node: Node) -> Node | None:
    test, *cases = node.inputs
    if "narrowed" in node.params or test.dtype != jnp.bool_:
        return None
    narrowed = list(cases)
    for truth in (False, True):
        for known in _implied(test, truth):
            narrowed[truth] = _assuming(graph, narrowed[truth], known)
    if narrowed == cases:
        return _missing_data(graph, node)
    return graph.make("select_n", test, *narrowed, like=node, narrowed=True)

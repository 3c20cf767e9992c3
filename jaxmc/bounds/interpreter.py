"""Evaluate a graph on intervals, one rule per node."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, integers, storage
from jaxmc.bounds.graph import Graph
from jaxmc.bounds.intervals import Interval, constant, either
from jaxmc.bounds.sides import find_sides
from jaxmc.bounds.tables import RULES, NanFlow, NoRuleError
from jaxmc.xla.node import Node, ancestry

_MERGES = {"reduce_sum", "cumsum", "reduce_max", "reduce_min", "dot_general", "quadratic_form"}
_MERGES |= {"conv_general_dilated", "reduce_window_sum", "scatter-add", "logsumexp", "pick"}
_NAN_TESTS = {"is_nan", "is_finite"}
_CAN_CANCEL = {"add", "sub", "mul", "div", "reduce_sum", "reduce_prod", "dot_general", "cumsum"}


class Program:
    """A jaxpr, rewritten for bounding. `varies` says which arguments depend on the point."""

    def __init__(self, jaxpr: Any, avals: Sequence[Any], varies: Sequence[bool]) -> None:
        graph = Graph()
        self.arguments = [graph.argument(*pair) for pair in zip(avals, varies, strict=True)]
        self.outputs = graph.inline(jaxpr, self.arguments)
        self.order = ancestry(self.outputs)
        self.raises_nan = False  # whether a run met an operation that can make NaNs

    def run(self, arguments: Sequence[Interval], side: Any = 1) -> list[Interval]:
        values: dict[Node, Any] = dict(zip(self.arguments, arguments, strict=True))
        sides = find_sides(self.order, self.outputs)
        tightened = _worth_tightening(self.order, self.outputs)
        breaks = storage.breaks(self.order)
        tests = [node.inputs[0] for node in self.order if node.op in _NAN_TESTS]
        cancels: dict[Node, Any] = {}
        watched = set(ancestry(tests, lambda node: node.varies))
        for node in self.order:
            if not node.varies and node not in values:
                values[node] = _constant(node, [values[x] for x in node.inputs])

        def side_of(node: Node) -> Any:
            found = sides[node]
            if found is None or side is None:
                return None
            sign = side * found[0]
            for factor in found[1]:
                sign = jnp.where(values[factor].lower < 0, -sign, sign)
            return sign

        for node in self.order:
            if node not in values:
                operands = [values[x] for x in (*node.inputs, *_factors(node))]
                if node in watched:
                    cancels[node] = _may_cancel(
                        node, operands, [cancels.get(x) for x in node.inputs]
                    )
                if node.op in _NAN_TESTS:
                    (x,) = operands
                    operands = [x.but(undefined=either(x.undefined, cancels.get(node.inputs[0])))]
                result = self._bound(node, operands, side_of)
                if node.results is None:
                    result = forms.tighten(result) if node in tightened else result
                    result = storage.stored(result) if node in breaks else result
                    direction = None if result.form is None else side_of(node)
                    result = result.but(side=direction, nonnegative=node.nonnegative)
                values[node] = result
        return [values[node] for node in self.outputs]

    def _bound(self, node: Node, operands: list[Any], side_of: Any) -> Any:
        if node.op == "pick":
            return operands[0][node.params["index"]]
        if node.op not in RULES:
            raise NoRuleError(f"the primitive `{node.op}`")
        if node.dtype is not None and jnp.issubdtype(node.dtype, jnp.complexfloating):
            raise NoRuleError(f"`{node.op}` with a complex result")
        apply, nans, sided = RULES[node.op]
        side = {"side": side_of(node)} if sided or node.results is not None else {}

        def bound(node: Node, operands: list[Interval]) -> list[Interval]:
            results = apply(node, *operands, **side)
            return [results] if node.results is None else results

        results = bound(node, operands)
        fresh = nans != "own" or all(x.undefined is None for x in operands)
        if fresh or node.op == "select_n" or node.results is not None:
            self.raises_nan |= any(x.undefined is not None for x in results)
        pairs = zip(results, node.results or [node], strict=True)
        results = [_finish(x, like, operands, nans) for x, like in pairs]
        results = integers.with_slope(node, operands, results, bound)
        return results[0] if node.results is None else results


def _factors(node: Node) -> tuple[Node, ...]:
    """The rule for the square of a product or a quotient also sees its two parts."""
    if node.op == "square" and node.is_float:
        (x,) = node.inputs
        if x.op in ("mul", "div") and all(part.varies for part in x.inputs):
            return x.inputs
    return ()


def _worth_tightening(order: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    """The nodes whose range is put to use, and may be narrower than intervals alone make it."""
    loose, used = set(), set(outputs)
    for node in order:
        if not _is_linear(node):
            used.update(node.inputs[2:] if node.op == "less_softplus" else node.inputs)
        # Before it is spread over the data, a scalar costs little to tighten.
        used.update(x for x in node.inputs if x.size == 1 < node.size)
    for node in order:
        varying = [x for x in node.inputs if x.varies and x.is_float]
        inherited = any(x in loose and x not in used for x in varying)
        if inherited or len(varying) > 1 or node.op in _MERGES:
            loose.add(node)
    return loose & used


def _is_linear(node: Node) -> bool:
    if node.op in ("mul", "div"):
        return not node.inputs[1].varies or (node.op == "mul" and not node.inputs[0].varies)
    return node.op in ("add", "sub", "neg", "reduce_sum", "round_outward")


def _constant(node: Node, operands: list[Any]) -> Any:
    if node.op == "pick":
        return operands[0][node.params["index"]]
    if node.op == "constant":
        value = jnp.asarray(node.params["value"], node.dtype)
    else:
        value = node.bind(*(x.lower for x in operands))
    if node.results is not None:
        return [constant(v) for v in value]
    return constant(value, node.literal).but(nonnegative=node.nonnegative)


def _may_cancel(node: Node, operands: list[Any], earlier: list[Any]) -> Any:
    """Where ∞ - ∞, 0 · ∞ or 0 / 0 may have occurred. Only a test for NaN needs to know."""
    flags = [flag for flag in earlier if flag is not None]
    if node.op in _CAN_CANCEL and node.is_float:
        flags += [~(jnp.isfinite(x.lower) & jnp.isfinite(x.upper)) for x in operands]
        if node.op == "div":
            flags.append((operands[1].lower <= 0) & (operands[1].upper >= 0))
    in_place = node.op == "select_n" or (node.op in RULES and RULES[node.op].nans == "elementwise")
    return either(*(flags if in_place else map(jnp.any, flags)))


def _finish(result: Interval, like: Any, operands: list[Interval], nans: NanFlow) -> Interval:
    """Give a rule's result its full shape, and the NaN flags of its operands."""
    flags = [x.undefined for x in operands if x.undefined is not None and nans != "own"]
    undefined = either(result.undefined, *(map(jnp.any, flags) if nans == "anywhere" else flags))
    return result.but(
        lower=jnp.broadcast_to(result.lower, like.shape),
        upper=jnp.broadcast_to(result.upper, like.shape),
        as_float=None,
        undefined=None if undefined is None else jnp.broadcast_to(undefined, like.shape),
    )

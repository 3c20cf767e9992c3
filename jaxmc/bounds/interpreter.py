"""Evaluate a graph on intervals, one rule per node.

This is the natural interval extension (Moore 1966). If each rule R for an operation f has

    f(u₁, ..., uₙ) ∈ R(U₁, ..., Uₙ)   whenever each uᵢ ∈ Uᵢ and the result is not NaN,

then by induction over the nodes each output's `Interval` holds its values on the whole box. A node
*varies* if it depends on the point. The others are computed as they stand, and need no rule.

Around each rule the interpreter passes on NaN flags (`nans`), narrows an interval to the range of
its affine form where that can help, says which end matters (`sides`), and stores long chains
(`storage`). Only the flags bear on soundness. With slopes, a neural network is bounded as a whole
(`networks`).
"""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, integers, nans, storage
from jaxmc.bounds.errors import Blame, missing_rule
from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.intervals import Interval, constant, either
from jaxmc.bounds.networks import finding, passes
from jaxmc.bounds.opposition import clamp_opposed
from jaxmc.bounds.pairing import with_normal_kernels
from jaxmc.bounds.rewrites.feedback import with_feedback_collected
from jaxmc.bounds.rewrites.poles import beside_clamps, with_logs_of_entries, with_powers_of_sums
from jaxmc.bounds.sides import find_sides
from jaxmc.bounds.tables import RULES, NanFlow
from jaxmc.symbolic.node import Node, ancestry

# Operations that add up or compare many elements, whose intervals lose what those have in common.
_MERGES = {"reduce_sum", "cumsum", "reduce_max", "reduce_min", "dot_general", "quadratic_form"}
_MERGES |= {"conv_general_dilated", "reduce_window_sum", "scatter-add", "logsumexp", "pick"}


class Program:
    """A jaxpr, rewritten for bounding. `varies` says which arguments depend on the point.

    If it is the body of a loop, `carries` says which arguments are carried.
    """

    def __init__(
        self, jaxpr: Any, avals: Sequence[Any], varies: Sequence[bool], carries: slice | None = None
    ) -> None:
        graph = BoundGraph()
        self.arguments = [graph.argument(*pair) for pair in zip(avals, varies, strict=True)]
        results = graph.inline(jaxpr, self.arguments)
        with Blame(()):
            if in_loop := carries is not None:
                results = with_feedback_collected(graph, self.arguments[carries], results)
            results = [with_logs_of_entries(graph, result) for result in results]
            results = [with_powers_of_sums(graph, result) for result in results]
            results = [with_normal_kernels(graph, result, in_loop) for result in results]
            self.outputs = [clamp_opposed(graph, result) for result in results]
        self.origins = graph.origins
        # The poles beside each clamped logarithm. They are bounded first, as its rule reads them.
        self.poles = beside_clamps(graph, ancestry(self.outputs))
        self.order = ancestry([*self.outputs, *(x for xs in self.poles.values() for x in xs)])
        self.raises_nan = False  # whether a run met an operation that can make NaNs

    def run(
        self, arguments: Sequence[Interval], side: Any = 1, flag_data: bool = False
    ) -> list[Interval]:
        """The intervals of the outputs.

        Args:
          arguments: an interval for each argument.
          side: 1 if the upper ends of the outputs matter most, -1 for the lower, None for both.
          flag_data: whether the outputs must be flagged where NaN data reach them.
        """
        values: dict[Node, Any] = dict(zip(self.arguments, arguments, strict=True))
        sides = find_sides(self.outputs)
        tightened = _worth_tightening(self.order, self.outputs)
        breaks = storage.breaks(self.order)
        readers = nans.data_readers(self.order, self.outputs if flag_data else ())
        tested = nans.tested(self.order)
        cancels: dict[Node, Any] = {}
        networks = self.networks(readers | tested) if forms.sloped(*arguments) else {}
        hidden = {node for network in networks.values() for node in network.members[:-1]}

        def side_of(node: Node) -> Any:
            found = sides.get(node)
            if found is None or side is None:
                return None
            sign = side * found[0]
            for factor in found[1]:
                sign = jnp.where(values[factor].lower < 0, -sign, sign)
            return sign

        def plain_rule(node: Node, operands: list[Interval]) -> Interval:
            return self._bound(node, operands, lambda _: None)

        def evaluate(node: Node) -> Any:
            if node in networks:
                result = passes.bound(networks[node], values, plain_rule)
                return result.but(side=side_of(node), nonnegative=node.nonnegative)
            inputs = *node.inputs, *_factors(node), *self.poles.get(node, ())
            operands = [values[x] for x in inputs]
            if not node.varies:
                return _constant(node, operands)
            if node in tested:
                earlier = [cancels.get(x) for x in node.inputs]
                cancels[node] = nans.may_cancel(node, operands, earlier)
            if node.op in nans.TESTS:
                (x,) = operands
                operands = [x.but(undefined=either(x.undefined, cancels.get(node.inputs[0])))]
            if node in readers:
                flagged = nans.flag_data(node, operands)
                self.raises_nan |= any(a is not b for a, b in zip(flagged, operands, strict=True))
                operands = flagged
            result = self._bound(node, operands, side_of)
            if node.results is not None:
                return result
            result = forms.tighten(result) if node in tightened else result
            result = storage.stored(result) if node in breaks else result
            direction = None if result.form is None else side_of(node)
            return result.but(side=direction, nonnegative=node.nonnegative)

        # Constants come first, because a side may depend on the sign of any of them.
        for node in sorted(self.order, key=lambda node: node.varies):
            if node not in values and node not in hidden:
                with Blame(self.origins.get(node, ())):
                    values[node] = evaluate(node)
        return [values[node] for node in self.outputs]

    def networks(self, watched: Collection[Node] = ()) -> dict[Node, finding.Network]:
        """The neural networks by their outputs, but none with a node whose NaNs are `watched`."""
        read = (x for node in self.order for x in (*_factors(node), *self.poles.get(node, ())))
        found = finding.find(self.order, {*self.outputs, *read})
        return {output: network for output, network in found.items() if output not in watched}

    def _bound(self, node: Node, operands: list[Any], side_of: Any) -> Any:
        """Apply the rule for `node`. One with several results gives a list."""
        if node.op == "pick":
            return operands[0][node.params["index"]]
        if node.op not in RULES or node.is_complex:
            raise missing_rule(node)
        apply, flow, sided = RULES[node.op]
        side = {"side": side_of(node)} if sided or node.results is not None else {}

        def bound(node: Node, operands: list[Interval]) -> list[Interval]:
            results = apply(node, *operands, **side)
            return [results] if node.results is None else results

        results = bound(node, operands)
        fresh = flow != "own" or all(x.undefined is None for x in operands)
        if fresh or node.op == "select_n" or node.results is not None:
            self.raises_nan |= any(x.undefined is not None for x in results)
        pairs = zip(results, node.results or [node], strict=True)
        results = [_finish(x, like, operands, flow) for x, like in pairs]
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
    """The nodes to intersect with the range of their form.

    They are *used*, in that a nonlinear rule or the caller reads their ends, and *loose*, in that
    they combine varying values whose dependence interval arithmetic has lost.
    """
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


def _finish(result: Interval, like: Any, operands: list[Interval], flow: NanFlow) -> Interval:
    """Give a rule's result its full shape, and the NaN flags of its operands."""
    flags = [x.undefined for x in operands if x.undefined is not None and flow != "own"]
    if flow != "elementwise":
        flags = [jnp.any(f, like.params["axes"] if flow == "along axes" else None) for f in flags]
    undefined = either(result.undefined, *flags)
    return result.but(
        lower=jnp.broadcast_to(result.lower, like.shape),
        upper=jnp.broadcast_to(result.upper, like.shape),
        as_float=None,
        undefined=None if undefined is None else jnp.broadcast_to(undefined, like.shape),
    )

"""A graph for bounding: known functions stay whole, and the rewrites see each new node."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.bounds.tables import COMPOSITES, CUSTOM, REWRITES
from jaxmc.xla import compat, graph
from jaxmc.xla.node import Node, ancestry


def _signature(roots: list[Node]) -> Any:
    """What nodes compute. Each trace of a loop makes a new body, so bodies count by their text."""
    order = {node: place for place, node in enumerate(ancestry(roots))}

    def describe(node: Node) -> Any:
        if not node.inputs:
            return node
        return node.op, [order[x] for x in node.inputs], node.shape, str(node.params)

    return [describe(node) for node in order], [order[root] for root in roots]


def _ends_ndtri(equation: Any, inputs: list[Node]) -> bool:
    """Whether this is `where(p == 0, -inf, ...)`, the last step of `ndtri(p)`.

    Older JAX inlines that function, and its tables may be tracers, so only its origin can tell.
    """
    if len(inputs) != 3 or inputs[0].op != "eq" or inputs[1].literal != -np.inf:
        return False
    p, zero = inputs[0].inputs
    whole = zero.literal == 0 and p.shape == equation.outvars[0].aval.shape
    return whole and "_ndtri" in compat.made_by(equation)


class Graph(graph.Graph):
    _verifying = False

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        avals = tuple(v.aval for v in equation.outvars)
        if avals and any(x.varies for x in inputs):
            if op in compat.CALLS and _ends_ndtri(equation, inputs):
                return [self.make("ndtri", inputs[0].inputs[0])]
            if op in compat.CALLS:
                return self._call(*compat.callee(params), inputs, avals)
            if by_name := [apply for fn, apply in CUSTOM.get(op, ()) if fn is None]:
                settings = {"rule": by_name[-1], "name": op, "params": params}
                return self._picks(self._add("custom", inputs, settings, avals))
        return super()._equation(equation, inputs)

    def _call(self, jaxpr: Any, name: str | None, inputs: list[Node], avals: Any) -> list[Node]:
        results = self.inline(jaxpr, inputs)
        if self._verifying or name is None:
            return results
        for fn, apply in reversed(CUSTOM.get(name, ())):
            if fn is None or self._computes(fn, jaxpr, inputs):
                settings = {"rule": apply, "name": name, "params": {}}
                return self._picks(self._add("custom", inputs, settings, avals))
        name = name.lstrip("_")
        if name in COMPOSITES and self._computes(COMPOSITES[name], jaxpr, inputs):
            return [self.make(name, *inputs, like=avals[0])]
        return results

    def _computes(self, fn: Callable[..., Any], jaxpr: Any, inputs: list[Node]) -> bool:
        """Whether `jaxpr` is, operation for operation, `fn` or a `vmap` of it."""
        scratch = Graph()
        scratch._verifying = True
        inputs = [scratch.argument(x, x.varies) for x in inputs]
        results = scratch.inline(jaxpr, inputs)
        rank = max(len(x.shape) for x in inputs)
        for depth in range(rank + 1):
            try:
                if _signature(scratch._trace(fn, inputs)) == _signature(results):
                    return True
            except (TypeError, ValueError, IndexError):
                pass  # it does not take operands of these shapes
            fn = jax.vmap(fn, tuple(0 if len(x.shape) >= rank - depth else None for x in inputs))
        return False

    def _rewrite(self, node: Node) -> Node:
        for attempt in REWRITES.get(node.op, ()) if node.varies else ():
            better = attempt(self, node)
            if better is not None and (better.shape, better.dtype) == (node.shape, node.dtype):
                return better
        return node

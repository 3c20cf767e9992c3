"""Jaxprs as one flat graph, in which equal expressions are the same node."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.operations import VIEWS
from jaxmc.xla import compat, jaxprs

_KEEP_LITERAL = VIEWS | {"transpose", "convert_element_type"} | compat.VARYING_CASTS
_FOLDS = _KEEP_LITERAL | {"neg", "abs", "add", "sub", "mul", "div", "square", "sqrt", "log"}


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _fold(op: str, inputs: Sequence[Node], dtype: Any) -> Any:
    if op not in _FOLDS or any(x.literal is None for x in inputs):
        return None
    if dtype not in (np.float32, np.float64):
        return None
    with np.errstate(all="ignore"):
        operands = [np.asarray(x.literal).astype(dtype) for x in inputs]
        return float(operands[0] if op in _KEEP_LITERAL else RULES[op](*operands))


class Graph:
    """Builds nodes, with calls inlined. A subclass may override `_equation` and `_rewrite`."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._kept: list[Any] = []  # keeps alive the objects whose ids are in keys

    def argument(self, aval: Any, varies: bool = True) -> Node:
        return Node("argument", (), {}, tuple(aval.shape), aval.dtype, varies=varies)

    def constant(self, value: Any, aval: Any) -> Node:
        literal = None
        known = not isinstance(value, jax.core.Tracer) and isinstance(aval.dtype, np.dtype)
        if known and aval.size == 1 and aval.dtype.kind in "fiub":
            literal = np.asarray(value, aval.dtype).item()
        key = id(value) if literal is None else (repr(literal), aval.shape, aval.dtype)
        if key not in self._nodes:
            self._nodes[key] = Node(
                "constant", (), {"value": value}, tuple(aval.shape), aval.dtype, literal=literal
            )
        return self._nodes[key]

    def number(self, value: float, like: Node) -> Node:
        """A scalar with the dtype of `like`."""
        return self.constant(np.asarray(value, like.dtype), jax.ShapeDtypeStruct((), like.dtype))

    def make(self, op: str, *inputs: Node, like: Any = None, **params: Any) -> Node:
        """An operation that has a rule but is no primitive. It is shaped as its first input."""
        return self._add(op, inputs, params, inputs[0] if like is None else like)

    def remake(self, node: Node, inputs: Sequence[Node]) -> Node:
        """The operation of `node` on other inputs of the same shapes."""
        return self._add(node.op, inputs, node.params, node.results or node, node.primitive)

    def substitute(self, root: Node, changes: dict[Node, Node], enter: Callable[..., bool]) -> Node:
        """`root` with some nodes changed, on the paths through the nodes that `enter` allows."""
        changes = dict(changes)
        for node in ancestry([root], enter):
            if node not in changes and any(x in changes for x in node.inputs):
                changes[node] = self.remake(node, [changes.get(x, x) for x in node.inputs])
        return changes.get(root, root)

    def trace(self, fn: Callable[..., Any], *inputs: Node) -> Node:
        """The node for a JAX function of nodes."""
        return self.trace_all(fn, inputs)[0]

    def inline(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        """The nodes for a jaxpr's results."""
        jaxpr, consts = compat.open_jaxpr(closed)
        known = [self.constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)]
        return jaxprs.interpret(jaxpr, [*known, *arguments], self._equation, self.constant)

    def trace_all(self, fn: Callable[..., Any], inputs: Sequence[Node]) -> list[Node]:
        """The nodes for a function with several results."""
        return self.inline(jax.make_jaxpr(fn)(*(x.type for x in inputs)), inputs)

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """The nodes for an equation's results."""
        op, avals = equation.primitive.name, [v.aval for v in equation.outvars]
        if not avals:
            return []
        if op in compat.CALLS:
            return self.inline(compat.callee(equation.params)[0], inputs)
        if op in compat.IDENTITIES and (
            any(x.varies for x in inputs) or op not in compat.VARYING_CASTS
        ):
            return inputs
        if op == "convert_element_type" and avals[0].dtype == inputs[0].dtype:
            return inputs
        return self._opaque(equation, inputs)

    def _opaque(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """The equation as one node, whatever is inside it."""
        primitive, params = equation.primitive, equation.params
        avals = tuple(v.aval for v in equation.outvars)
        if primitive.multiple_results:
            return self._picks(self._add(primitive.name, inputs, params, avals, primitive))
        return [self._add(primitive.name, inputs, params, avals[0], primitive)]

    def _picks(self, node: Node) -> list[Node]:
        assert node.results is not None
        return [self.make("pick", node, like=t, index=i) for i, t in enumerate(node.results)]

    def _add(
        self, op: str, inputs: Sequence[Node], params: Any, like: Any, primitive: Any = None
    ) -> Node:
        several = isinstance(like, tuple)
        shape, dtype = ((), None) if several else (tuple(like.shape), like.dtype)
        settings = tuple((k, _hashable(v)) for k, v in sorted(params.items()))
        operands = frozenset(inputs) if op in ("add", "mul") else tuple(inputs)
        key = (op, operands, settings, shape, dtype)
        if key not in self._nodes:
            self._kept.append(params)
            node = Node(op, tuple(inputs), params, shape, dtype, primitive,
                        like if several else None, literal=_fold(op, inputs, dtype))  # fmt: skip
            # Entered first, so that a rewrite may use the node as it stands.
            self._nodes[key] = node
            self._nodes[key] = self._rewrite(node)
        return self._nodes[key]

    def _rewrite(self, node: Node) -> Node:
        """A node with the same value, to stand in for a new one."""
        return node

"""Jaxprs as one flat graph, in which equal expressions are the same node."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmc import compat
from jaxmc.bounds.node import Node, ancestry
from jaxmc.bounds.tables import CUSTOM, REWRITES, WHOLES

_KEEP_LITERAL = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "convert_element_type"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_KEEP_LITERAL | compat.VARYING_CASTS, lambda x: x),
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "square": np.square,
    "sqrt": np.sqrt,
    "log": np.log,
}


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
        return float(_FOLDS[op](*(np.asarray(x.literal).astype(dtype) for x in inputs)))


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


class Graph:
    """Builds nodes. Each new node that depends on the point is offered to the rewrites."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._kept: list[Any] = []  # keeps alive the objects whose ids are in keys
        self._verifying = False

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
        return self._trace(fn, inputs)[0]

    def inline(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        """The nodes for a jaxpr's results."""
        jaxpr, consts = compat.open_jaxpr(closed)
        env = {v: self.constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        env.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Node:
            return self.constant(atom.val, atom.aval) if isinstance(atom, Literal) else env[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            env.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _trace(self, fn: Callable[..., Any], inputs: Sequence[Node]) -> list[Node]:
        return self.inline(jax.make_jaxpr(fn)(*(x.type for x in inputs)), inputs)

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        primitive, params = equation.primitive, equation.params
        op, avals = primitive.name, tuple(v.aval for v in equation.outvars)
        varies = any(x.varies for x in inputs)
        if not avals:
            return []
        if varies and op in compat.CALLS and _ends_ndtri(equation, inputs):
            return [self.make("ndtri", inputs[0].inputs[0])]
        if op in compat.CALLS:
            return self._call(*compat.callee(params), inputs, avals)
        if varies and op in CUSTOM:
            by_name = [apply for fn, apply in CUSTOM[op] if fn is None]
            if by_name:
                settings = {"rule": by_name[-1], "name": op, "params": params}
                return self._picks(self._add("custom", inputs, settings, avals))
        if op in compat.IDENTITIES and (varies or op not in compat.VARYING_CASTS):
            return inputs
        if op == "convert_element_type" and avals[0].dtype == inputs[0].dtype:
            return inputs
        if primitive.multiple_results:
            return self._picks(self._add(op, inputs, params, avals, primitive))
        return [self._add(op, inputs, params, avals[0], primitive)]

    def _call(self, jaxpr: Any, name: str | None, inputs: list[Node], avals: Any) -> list[Node]:
        results = self.inline(jaxpr, inputs)
        if self._verifying or name is None or not any(x.varies for x in inputs):
            return results
        for fn, apply in reversed(CUSTOM.get(name, ())):
            if fn is None or self._computes(fn, jaxpr, inputs):
                settings = {"rule": apply, "name": name, "params": {}}
                return self._picks(self._add("custom", inputs, settings, avals))
        name = name.lstrip("_")
        if name in WHOLES and self._computes(WHOLES[name], jaxpr, inputs):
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
            for attempt in REWRITES.get(op, ()) if node.varies else ():
                better = attempt(self, node)
                if better is not None and (better.shape, better.dtype) == (shape, dtype):
                    self._nodes[key] = better
                    break
        return self._nodes[key]

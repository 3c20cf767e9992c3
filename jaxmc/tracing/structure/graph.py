"""A log density as a graph, with the spellings that would hide its structure undone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.bounds.rewrites.matching import match
from jaxmc.bounds.tables import COMPOSITES, CUSTOM
from jaxmc.tracing.structure import operations
from jaxmc.xla import compat, graph
from jaxmc.xla.node import Node, ancestry

_SAME_UNDER = {
    ("add", 0),
    ("sub", 0),
    ("mul", 1),
    ("div", 1),
    ("pow", 1),
    ("and", True),
    ("or", False),
}

_IN_LOGS: dict[str, Callable] = {
    "add": jnp.logaddexp,
    "mul": jnp.add,
    "div": jnp.subtract,
    "integer_pow": jnp.multiply,
}


class Graph(graph.Graph):
    """Calls that the bounds know as wholes stay whole, so that a term keeps its tight bounds."""

    def __init__(self) -> None:
        super().__init__()
        self._affine: dict[Node, bool] = {}
        self._tables: dict[tuple, np.ndarray] = {}

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        if not any(x.varies for x in inputs):
            # Data are computed as the user wrote them, and are not looked into.
            folds = op not in compat.CALLS or all(x.literal is not None for x in inputs)
            return (super()._equation if folds else self._opaque)(equation, inputs)
        if op == "cond":
            cases = [self.inline(branch, inputs[1:]) for branch in params["branches"]]
            return [self.trace(lax.select_n, inputs[0], *own) for own in zip(*cases, strict=True)]
        if op == "custom_linear_solve":
            return self._solve(equation, inputs)
        if op in ("split", "unstack"):
            return self._slices(equation, *inputs)
        results = super()._equation(equation, inputs)
        name = (compat.callee(params)[1] or "") if op in compat.CALLS else ""
        if name in CUSTOM or name.lstrip("_") in COMPOSITES:
            inside = ancestry(results, lambda node: node.varies and node not in inputs)
            elementwise = len(results) == 1 and all(
                operations.is_elementwise(node) or node.inputs[0].size == 1 for node in inside
            )
            call = self._opaque(equation, inputs)
            if elementwise:
                return [self.make("whole", *inputs, like=call[0], call=call[0], elementwise=True)]
            return call
        return results

    def table(self, values: np.ndarray) -> Node:
        """A constant. Equal tables are the same node."""
        key = values.shape, values.dtype, values.tobytes()
        return self.constant(self._tables.setdefault(key, values), jax.typeof(values))

    def _solve(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """A direct solve with a constant matrix is linear. Its steps show that it is direct."""
        lengths = equation.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        operands = [*inputs[start : start + lengths.solve], *inputs[sum(lengths) :]]
        return self.inline(equation.params["jaxprs"].solve, operands)

    def _slices(self, equation: Any, x: Node) -> list[Node]:
        axis = equation.params["axis"]
        ends = np.cumsum([0, *equation.params.get("sizes", [1] * x.shape[axis])]).tolist()

        def part(start: int, stop: int, shape: tuple) -> Node:
            return self.trace(lambda v: lax.slice_in_dim(v, start, stop, 1, axis).reshape(shape), x)

        return list(map(part, ends, ends[1:], (v.aval.shape for v in equation.outvars)))

    def _is_affine(self, root: Node) -> bool:
        for node in ancestry([root], lambda x: x.varies and x not in self._affine):
            linear = operations.linear_operands(node, lambda x: x.varies) is not None
            inner = all(self._affine[x] for x in node.inputs if x.varies)
            self._affine[node] = node.op == "argument" or (linear and inner)
        return self._affine.get(root, False)

    def _rewrite(self, node: Node) -> Node:
        if node.literal is not None or not node.inputs:
            return node
        attempts: tuple[Callable[[Node], Node | None], ...] = (self._fold,)
        if node.varies:
            attempts += (self._finite, self._unclamped, self._product, self._square)
            attempts += (self._unguarded, self._in_logs, self._factored)
        for attempt in attempts:
            better = attempt(node)
            if better is not None and (better.shape, better.dtype) == (node.shape, node.dtype):
                return better
        return node

    def _filled(self, value: Any, like: Node) -> Node:
        filled = np.broadcast_to(np.asarray(value, like.dtype), like.shape)
        return Node("constant", (), {"value": filled}, like.shape, like.dtype, literal=value)

    def _fold(self, node: Node) -> Node | None:
        first, last = node.inputs[0], node.inputs[-1]
        if node.op == "select_n" and first.literal is not None:
            return node.inputs[1 + int(np.clip(first.literal, 0, len(node.inputs) - 2))]
        keeps = node.op in operations.READS or node.op in ("reduce_and", "reduce_or", "not")
        if keeps and first.dtype == bool and first.literal is not None:
            return self._filled(first.literal != (node.op == "not"), node)
        # numpyro's LocScaleReparam multiplies by 0 and raises to the power 0.
        if node.op == "mul" and 0 in (first.literal, last.literal) and node.is_float:
            is_finite = all(self._is_affine(x) for x in node.inputs if x.literal != 0)
            return self._filled(0, node) if is_finite else None
        if node.op == "pow" and last.literal == 0:
            return self._filled(1, node)
        if (node.op, last.literal) in _SAME_UNDER:
            return first
        if node.op not in ("sub", "div") and (node.op, first.literal) in _SAME_UNDER:
            return last
        return None

    def _finite(self, node: Node) -> Node | None:
        """An affine function of x is finite, so numpyro's tests of that are constants."""
        x, other = node.inputs[0], node.inputs[-1]
        if node.op not in ("is_finite", "eq", "ne") or not x.is_float or not self._is_affine(x):
            return None
        if other is x:
            return self._filled(node.op != "ne", node)
        return self._filled(node.op == "ne", node) if other.literal in (np.inf, -np.inf) else None

    def _unclamped(self, node: Node) -> Node | None:
        """A link's probability that is kept within rounding of 0 and 1 is that probability.

        The clamp guards a logarithm. Taken literally, it makes a likelihood flat far from its mass.
        """
        if node.op not in ("max", "min") or not node.is_float:
            return None
        limit, p = sorted(node.inputs, key=lambda x: x.varies)
        if limit.literal is None or not _is_link(p):
            return None
        gap = limit.literal if node.op == "max" else 1 - limit.literal
        return p if 0 <= gap <= 2 * float(jnp.finfo(node.dtype).eps) else None

    def _unguarded(self, node: Node) -> Node | None:
        """`xlogy(c, y)` passes on a NaN in y, and guards against 0 · inf where c is 0.

        The density's own check finds the NaN, and log(1 + exp(x)) is never infinite.
        """
        if (found := match(node, ("or", "data", ("ne", "y", "y")))) and not found["data"].varies:
            return self.trace(lambda data: jnp.broadcast_to(data, node.shape), found["data"])
        found = match(node, ("select_n", ("ne", "c", 0), 0, ("mul", "c", "log")))
        return node.inputs[2] if found and match(found["log"], ("log1p", ("exp", "x"))) else None

    def _in_logs(self, node: Node) -> Node | None:
        """A mean exp(t) overflows long before its logarithm does, and a tail is bounded out there.

        If a factor that is data is negative, the result is NaN and no envelope is found.
        """
        if found := match(node, ("div", "c", ("exp", "t"))):
            is_data = not found["c"].varies and self._is_affine(found["t"])
            return (
                self.trace(lambda c, t: c * jnp.exp(-t), found["c"], found["t"])
                if is_data
                else None
            )
        if node.op not in ("log", "log1p") or (node.op, node.inputs[0].op) == ("log1p", "exp"):
            return None
        logarithm = self._logarithm(node.inputs[0])
        if logarithm is None or node.op == "log":
            return logarithm
        return self.trace(jax.nn.softplus, logarithm)

    def _logarithm(self, node: Node) -> Node | None:
        """Of sums, products and powers of data and of exponentials of affine nodes."""
        if not node.varies:
            negative = node.op == "neg" or (node.literal or 0) < 0
            return None if negative else self.trace(jnp.log, node)
        if node.op == "exp":
            return node.inputs[0] if self._is_affine(node.inputs[0]) else None
        if node.op not in _IN_LOGS:
            return None
        logs: list[Any] = [self._logarithm(x) for x in node.inputs]
        if node.op == "integer_pow":
            logs.append(self.number(node.params["y"], node))
        return None if None in logs else self.trace(_IN_LOGS[node.op], *logs)

    def _factored(self, node: Node) -> Node | None:
        """c a + c b as c (a + b), where a and b may be the two halves of a stable softplus."""
        found = match(node, ("add", ("mul", "c", "a"), ("mul", "c", "b")))
        if not found or found["c"].varies or not {found["a"].op, found["b"].op} & {"max", "min"}:
            return None
        return self.trace(lambda c, a, b: c * (a + b), found["c"], found["a"], found["b"])

    def _product(self, node: Node) -> Node | None:
        """A dot product of two arrays that both vary, as products and a sum."""
        if node.op != "dot_general" or not all(x.varies for x in node.inputs):
            return None
        (summed, batch), shapes = node.params["dimension_numbers"], [x.shape for x in node.inputs]
        if any(
            len(s) > len(own) + len(shared)
            for s, own, shared in zip(shapes, summed, batch, strict=True)
        ):
            return None

        def written_out(a: Any, b: Any) -> Any:
            terms = a.transpose(*batch[0], *summed[0]) * b.transpose(*batch[1], *summed[1])
            return terms.sum(tuple(range(len(node.shape), terms.ndim)))

        return self.trace(written_out, *node.inputs)

    def _square(self, node: Node) -> Node | None:
        x, last = node.inputs[0], node.inputs[-1]
        power = {"integer_pow": node.params.get("y"), "pow": last.literal}.get(node.op)
        if node.is_float and (power == 2 or (node.op == "mul" and x is last)):
            return self.trace(lax.square, x)
        if node.op == "square" and x.op in ("abs", "neg"):
            return self.remake(node, x.inputs)
        return x.inputs[0] if node.op == "square" and x.op == "sqrt" else None


def _is_link(p: Node) -> bool:
    """Whether `p` reaches 0 and 1 only in the limit, since it is made of exponentials."""
    if p.op in ("logistic", "exp", "expm1", "erf", "erfc", "tanh", "whole"):
        return True
    passes = p.op in operations.READS or p.op in ("add", "sub", "mul", "div", "neg", "select_n")
    inner = [x for x in p.inputs if x.varies and x.is_float]
    return passes and all(map(_is_link, inner))

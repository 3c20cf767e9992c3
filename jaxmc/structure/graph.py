"""A log density as a graph, with the spellings that would hide its structure undone.

Each rewrite is an identity of real numbers, and its docstring gives the condition. One that data
decide goes into `Graph.conditions`, and is checked when their values are known.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.bounds.graph import is_composite, users_rule
from jaxmc.structure import hazards
from jaxmc.symbolic import graph, identities, logarithms, operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import compat

_COPIES = operations.READS - {"gather"} | {"argument"}


class Graph(graph.Graph):
    """Calls that the bounds know as wholes stay whole, so that a term keeps its tight bounds."""

    def __init__(self) -> None:
        super().__init__()
        #: The arguments that are known to hold a NaN or an infinity.
        self.gappy: set[Node] = set()
        #: By kind, the tests on data that must be true in every element.
        self.conditions: dict[str, list[Node]] = {
            kind: [] for kind in ("nonnegative", "finite", "ends", "shifts")
        }
        self._presumed: dict[Node, Node] = {}  # the test that a literal stands for
        self._logs_of: dict[Node, list[Node]] = {}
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
            # A direct solve with a constant matrix is linear. Its steps show that it is direct.
            solve, consts, sides = compat.solver(params, inputs)
            return self.inline(solve, consts + sides)
        if op in ("split", "unstack"):
            return self._slices(equation, *inputs)
        results = super()._equation(equation, inputs)
        jaxpr, name = compat.callee(params) if op in compat.CALLS else (None, None)
        if not name or not (users_rule(name, jaxpr, inputs) or is_composite(name, jaxpr, inputs)):
            return results
        call = self._opaque(equation, inputs)
        if len(results) == 1 and _is_elementwise(results[0], inputs):
            ways = {"call": call[0], "steps": results[0]}
            return [self.make("whole", *inputs, like=call[0], elementwise=True, **ways)]
        return call

    def table(self, values: np.ndarray) -> Node:
        """A constant. Equal tables are the same node."""
        key = values.shape, values.dtype, values.tobytes()
        return self.constant(self._tables.setdefault(key, values), jax.typeof(values))

    def copied(self, node: Node, sources: Sequence[Node]) -> Node:
        """The same copies as `node` makes, from other sources."""
        others = dict(zip(operations.copied_operands(node) or (), sources, strict=True))
        return self.remake(node, [others.get(i, x) for i, x in enumerate(node.inputs)])

    def takes_logs_of(self, data: Sequence[Node]) -> None:
        """It becomes a condition that these are not negative."""
        unknown = (x for x in data if not x.nonnegative)
        self.conditions["nonnegative"] += [self.trace(lambda c: ~(c < 0), x) for x in unknown]

    def _slices(self, equation: Any, x: Node) -> list[Node]:
        axis = equation.params["axis"]
        ends = np.cumsum([0, *equation.params.get("sizes", [1] * x.shape[axis])]).tolist()

        def part(start: int, stop: int, shape: tuple) -> Node:
            return self.trace(lambda v: lax.slice_in_dim(v, start, stop, 1, axis).reshape(shape), x)

        return list(map(part, ends, ends[1:], (v.aval.shape for v in equation.outvars)))

    def is_affine(self, root: Node) -> bool:
        for node in ancestry([root], lambda x: x.varies and x not in self._affine):
            linear = operations.linear_operands(node, lambda x: x.varies) is not None
            inner = all(self._affine[x] for x in node.inputs if x.varies)
            self._affine[node] = node.op == "argument" or (linear and inner)
        return self._affine.get(root, False)

    def _rewrite(self, node: Node) -> Node:
        if node.literal is not None or not node.inputs:
            return node
        for result in filter(self._presumed.__contains__, node.inputs):
            test = self._presumed[result]
            # `logaddexp` tests for NaN only to return it.
            if not (node.op == "select_n" and test.inputs[0] is node.inputs[2 - result.literal]):
                self.conditions["finite"].append(self._agrees(test, result.literal))
        attempts: tuple[Callable[[Node], Node | None], ...] = (self._fold,)
        if node.varies:
            attempts += (self._finite, self._unfilled, self._product, self._square)
            attempts += (functools.partial(hazards.logarithm, self),)
            attempts += (self._unguarded, self._in_logs, self._factored)
        tried = (better for attempt in attempts if (better := attempt(node)) is not None)
        best = next((x for x in tried if (x.shape, x.dtype) == (node.shape, node.dtype)), node)
        if node.op in ("log", "log1p"):
            self._logs_of.setdefault(node.inputs[0], []).append(best)
        return best

    def _filled(self, value: Any, like: Node) -> Node:
        filled = np.broadcast_to(np.asarray(value, like.dtype), like.shape)
        return Node("constant", (), {"value": filled}, like.shape, like.dtype, literal=value)

    def _fold(self, node: Node) -> Node | None:
        """Operations with a literal that decides the result, or that changes nothing."""
        first, last = node.inputs[0], node.inputs[-1]
        if node.op == "select_n" and first.literal is not None:
            return node.inputs[1 + int(np.clip(first.literal, 0, len(node.inputs) - 2))]
        # A gather may fill in another value, and a reduction of nothing has its own.
        keeps = node.op in _COPIES | {"reduce_and", "reduce_or", "not"}
        if keeps and first.dtype == bool and first.literal is not None and first.size:
            return self._filled(first.literal != (node.op == "not"), node)
        # numpyro's LocScaleReparam multiplies by 0 and raises to the power 0.
        if node.op == "mul" and 0 in (first.literal, last.literal) and node.is_float:
            is_finite = all(self.takes_as_finite(x) for x in node.inputs if x.literal != 0)
            return self._filled(0, node) if is_finite else None
        if node.op == "pow" and last.literal == 0:
            return self._filled(1, node)
        return identities.neutral(self, node)

    def _finite(self, node: Node) -> Node | None:
        """Whether an affine function is NaN or infinite depends on its data, and not on x.

        Stable spellings are full of such tests, and each costs time and loosens a bound. So unless
        its data are known not to be finite, it is a condition that they are.
        """
        x, other = node.inputs[0], node.inputs[-1]
        if node.op not in ("is_finite", "eq", "ne") or not x.is_float or not self.is_affine(x):
            return None
        if other is not x and other.literal not in (np.inf, -np.inf):
            return None
        if not self.gappy.isdisjoint(ancestry([x])):
            return self._at_ones(node)
        result = self._filled((node.op != "ne") == (other is x), node)
        if not _only_copies(x):
            self._presumed[result] = node
        return result

    def takes_as_finite(self, x: Node) -> bool:
        """Whether x is affine and may be taken as finite, which then becomes a condition."""
        if not self.is_affine(x) or not self.gappy.isdisjoint(ancestry([x])):
            return False
        if not _only_copies(x):
            self.conditions["finite"].append(self.trace(jnp.isfinite, self._at_ones(x)))
        return True

    def _agrees(self, test: Node, presumed: bool) -> Node:
        found = self._at_ones(test)
        return found if presumed else self.trace(jnp.logical_not, found)

    def _at_ones(self, node: Node) -> Node:
        path = ancestry([node], lambda y: y.varies)
        ones = {y: self.trace(jnp.ones_like, y) for y in path if y.op == "argument"}
        return self.substitute(node, ones, lambda y: y.varies)

    def _unfilled(self, node: Node) -> Node | None:
        """A gather that fills in a number for an index out of range is no copy, but a selection.

        One that was promised no such index clips it, while its transpose would drop it.
        """
        if (
            node.params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS
            and node.op == "gather"
        ):
            clipped = functools.partial(node.bind, mode=lax.GatherScatterMode.CLIP, fill_value=None)
            return self.trace(clipped, *node.inputs)
        fill = node.params.get("fill_value") if node.op == "gather" and node.is_float else None
        if fill is None or math.isnan(fill):
            return None

        def selection(x: Any, indices: Any) -> Any:
            in_range = node.bind(jnp.ones_like(x), indices, fill_value=0) > 0
            copies = node.bind(x, indices, mode=lax.GatherScatterMode.CLIP, fill_value=None)
            return jnp.where(in_range, copies, fill)

        return self.trace(selection, *node.inputs)

    def _unguarded(self, node: Node) -> Node | None:
        """`xlogy(c, y)` guards against 0 · inf where c is 0, and passes on a NaN in y.

        To drop the test for NaN only turns a NaN into 0, which the proposals still find. The guard
        is idle where the logarithm is finite, as log(1 + exp(t)) is for an affine t or -|t|.
        """
        test = ("or", "guard", ("ne", "y", "y"))
        found = match(node, ("select_n", test, "zero", "product"))
        if found and self._passes_nan(found["product"], found["y"]):
            guard = self.trace(lambda g: jnp.broadcast_to(g, node.shape), found["guard"])
            return self.remake(node, [guard, *node.inputs[1:]])
        found = match(node, ("select_n", ("ne", "c", 0), 0, ("mul", "c", ("log1p", ("exp", "t")))))
        if not found:
            return None
        t = (match(found["t"], ("neg", ("abs", "t"))) or found)["t"]
        return node.inputs[2] if self.is_affine(t) else None

    def _passes_nan(self, product: Node, y: Node) -> bool:
        """Whether `product` is a multiple of log(y) or log1p(y), however those were rewritten."""
        logs = self._logs_of.get(y, ())
        return product in logs or (product.op == "mul" and any(x in logs for x in product.inputs))

    def _in_logs(self, node: Node) -> Node | None:
        """A mean exp(t) overflows long before its logarithm does, and a tail is bounded out there.

        Logarithms of sums and products split if their data are not negative. log(c exp(t)) needs no
        such condition, since for a negative c both sides are NaN.
        """
        if found := match(node, ("div", "c", ("exp", "t"))):
            is_data = not found["c"].varies and self.is_affine(found["t"])
            return (
                self.trace(lambda c, t: c * jnp.exp(-t), found["c"], found["t"])
                if is_data
                else None
            )
        if node.op not in ("log", "log1p") or (node.op, node.inputs[0].op) == ("log1p", "exp"):
            return None
        data: list[Node] = []
        logarithm = logarithms.of_exponentials(self, node.inputs[0], self.is_affine, data)
        if logarithm is None:
            return None
        found = match(node, ("log", ("mul", "c", ("exp", "t"))))
        if not found or found["c"].varies:
            self.takes_logs_of(data)
        return logarithm if node.op == "log" else self.trace(jax.nn.softplus, logarithm)

    def _factored(self, node: Node) -> Node | None:
        """Joins the two halves of a stable softplus: c a + k b = k (a + b) + (c - k) a.

        The data c and k are usually equal, though they may be different arrays.
        """
        if node.op != "add" or any(x.op != "mul" for x in node.inputs):
            return None
        halves = [sorted(x.inputs, key=lambda y: y.varies) for x in node.inputs]
        (c, a), (k, b) = sorted(halves, key=lambda half: half[1].op not in ("max", "min"))
        if c.varies or k.varies or a.op not in ("max", "min") or b.op != "log1p":
            return None
        if c is k:
            return self.trace(lambda k, a, b: k * (a + b), k, a, b)
        return self.trace(lambda c, k, a, b: k * (a + b) + (c - k) * a, c, k, a, b)

    def _product(self, node: Node) -> Node | None:
        """A dot product of two arrays that both vary, as products and a sum."""
        if node.op != "dot_general" or not all(x.varies for x in node.inputs):
            return None
        return None if any(identities.free_axes(node)) else identities.products_and_sum(self, node)

    def _square(self, node: Node) -> Node | None:
        """One spelling for the squares of real numbers. (√x)² = x if x is not negative."""
        found = match(node, ("square", ("sqrt", "x")))
        if found and found["x"].nonnegative:
            return found["x"]
        if not node.is_float:
            return None
        return identities.square(self, node) or identities.even(self, node)


def _only_copies(x: Node) -> bool:
    """Copies of the coordinates are finite whatever the data are."""
    return all(y.op in _COPIES for y in ancestry([x], lambda y: y.varies))


def _is_elementwise(result: Node, operands: list[Node]) -> bool:
    """Whether each element of a call's result depends on that element alone of each operand."""
    # An even function of -t has been rewritten as one of t.
    signs = ancestry(operands, lambda node: node.op in ("neg", "abs"))
    given = {*operands, *(node.inputs[0] for node in signs)}
    inside = ancestry([result], lambda node: node.varies and node not in given)
    aligned = all(len(x.shape) in (0, len(result.shape)) for x in operands if x.varies)
    return aligned and all(
        operations.is_elementwise(node) or all(x.size == 1 for x in node.inputs if x.varies)
        for node in inside
    )

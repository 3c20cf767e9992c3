"""A function's graph, marked with what depends on `x` and on the moving parameters.

A parameter is *moving* if it is being differentiated. Branches and loops are opened up, so that the
switches inside them can be seen.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.draws import PyTree
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import is_linear
from jaxmc.xla import compat

STEPS = frozenset({"floor", "ceil", "round", "sign"})
# Operations that can make two values equal on a whole region, as relu(x) and 0 are.
_TIES = frozenset(
    {"max", "min", "clamp", "abs", "select_n", "sort", "top_k", "cummax", "cummin"}
    | {"reduce_max", "reduce_min", "reduce_window_max", "reduce_window_min"}
    | {"scatter-max", "scatter-min"}
)
# Functions of JAX's that are continuous, although they choose between formulas. So are those that
# have a derivative rule. The last two are not jitted, and are known by the traceback.
_CONTINUOUS = frozenset(
    {"hypot", "sinc", "squareplus", "_betaln", "_solve", "_det", "det", "slogdet", "inv"}
)
_CONTINUOUS_INLINED = frozenset({"logsumexp", "betaln"})
# These stop the gradient of a shift that cancels.
_SHIFTED = frozenset({"logsumexp", "log_softmax", "softmax", "_softmax_deprecated"})
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class Marks(NamedTuple):
    """What a value varies smoothly with. Integers, booleans and results of `STEPS` get no marks."""

    on_x: bool = False
    moves: bool = False  # with a moving parameter
    ties: bool = False  # whether it may equal another value on a whole region of x


def union(marks: Iterable[Marks]) -> Marks:
    return Marks(*map(any, zip(Marks(), *marks, strict=True)))


def is_a(node: Node, kind: Any) -> bool:
    return node.dtype is not None and jax.dtypes.issubdtype(node.dtype, kind)


class Flow(Graph):
    """The graph of `fn(*shapes)`. `marks` has an entry for each leaf of `shapes`."""

    def __init__(self, fn: Callable, shapes: tuple, marks: Sequence[Marks]) -> None:
        super().__init__()
        #: Nodes that were made outside JAX's continuous functions. Only these can make a jump.
        self.untrusted: set[Node] = set()
        #: Nodes whose derivative in `x` the user has stopped, or replaced in one mode only.
        self.detached: set[Node] = set()
        #: Those whose derivative in `x` is a `custom_jvp` of the user's, which may be a surrogate.
        self.ruled: set[Node] = set()
        self._marks: dict[Node, Marks] = {}
        self._trusted = False
        jaxpr = jax.make_jaxpr(fn)(*shapes)
        pairs = zip(jaxpr.in_avals, marks, strict=True)
        self.inputs = [self._marked(self.argument(aval, mark.on_x), mark) for aval, mark in pairs]
        self.outputs = self.inline(jaxpr, self.inputs)

    @classmethod
    def of(cls, fn: Callable, x: PyTree, parameters: PyTree, moving: PyTree = None) -> "Flow":
        """The flow of `fn(x, parameters)`. If no parameters are given as `moving`, x itself is."""
        moves = jax.tree.leaves(
            jax.tree.map(lambda _: False, parameters) if moving is None else moving
        )
        marks = [Marks(True, moving is None)] * len(jax.tree.leaves(x))
        return cls(fn, (x, parameters), marks + [Marks(moves=own) for own in moves])

    def is_affine(self, root: Node) -> bool:
        """In `x`, as real numbers."""
        return all(
            node.op == "argument" or is_linear(node)
            for node in ancestry([root], lambda x: x.varies)
        )

    def marks(self, *nodes: Node) -> Marks:
        return union(self._marks.get(node, Marks()) for node in nodes)

    def _marked(self, node: Node, marks: Marks) -> Node:
        if node.results or (is_a(node, jnp.inexact) and node.op not in STEPS):
            self._marks[node] = marks
        return node

    def _rewrite(self, node: Node) -> Node:
        on_x, moves, ties = self.marks(*node.inputs)
        # A step function of x ties what it masks, as in x * (x > 0).
        masked = any(x.varies and not self.marks(x).on_x for x in node.inputs)
        ties |= on_x and (masked or node.op in _TIES)
        return self._marked(node, Marks(on_x, moves and node.op != "stop_gradient", ties))

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        if op == "cond":
            branches = [self.inline(jaxpr, inputs[1:]) for jaxpr in params["branches"]]
            results = zip(*branches, strict=True)
            return [self.make("select_n", inputs[0], *cases, like=cases[0]) for cases in results]
        if op == "scan":
            return self._loop(equation, params["jaxpr"], inputs, *compat.scan_layout(params))
        if op == "while":
            skip, sizes = params["cond_nconsts"], (params["body_nconsts"], len(equation.outvars))
            finals = self._loop(equation, params["body_jaxpr"], inputs[skip:], *sizes)
            test = self.inline(params["cond_jaxpr"], inputs[:skip] + finals)
            return [self._unknown(node, self.marks(node), node, *test) for node in finals]

        outer, self._trusted = self._trusted, self._trusted or _is_continuous(equation)
        add = self._opaque if op == "stop_gradient" else super()._equation
        nodes = add(equation, inputs)
        if not (self._trusted or op in compat.CALLS) and nodes != inputs:
            self.untrusted.update(node.inputs[0] if node.op == "pick" else node for node in nodes)
        stops = op == "stop_gradient" and compat.made_by(equation).isdisjoint(_SHIFTED)
        if (stops or op.startswith("custom_vjp")) and not self._trusted:
            self.detached.update(node for node in nodes if self.marks(node).on_x)
        if op == "custom_jvp_call" and not self._trusted and _PACKAGE not in _source(equation):
            self.ruled.update(node for node in nodes if self.marks(node).on_x)
        self._trusted = outer
        return nodes

    def _unknown(self, like: Any, marks: Marks, *sources: Node) -> Node:
        """A value in a loop, of which only the marks and the sources are known."""
        varies = marks.on_x or any(node.varies for node in sources)
        node = Node("loop", sources, {}, tuple(like.shape), like.dtype, varies=varies)
        return self._marked(node, marks)

    def _loop(self, equation: Any, body: Any, inputs: list, consts: int, carried: int) -> list:
        """One pass through the body stands for all: its carry has the marks of every pass."""
        avals = [var.aval for var in compat.open_jaxpr(body)[0].invars[consts:]]
        marks = [self.marks(node) for node in inputs[consts:]]
        while True:
            changing = list(map(self._unknown, avals, marks, inputs[consts:]))
            results = self.inline(body, inputs[:consts] + changing)
            carry = results[:carried]
            after = [union([old, self.marks(new)]) for old, new in zip(marks, carry, strict=False)]
            if after == marks[:carried]:
                break
            marks[:carried] = after
        finals = after + [self.marks(node) for node in results[carried:]]
        return [
            self._unknown(var.aval, mark, node, *carry, *changing[:carried])
            for var, mark, node in zip(equation.outvars, finals, results, strict=True)
        ]


def _source(call: Any) -> str:
    """Where the function that an equation calls is defined."""
    jaxpr = compat.open_jaxpr(compat.callee(call.params)[0])[0]
    return str(getattr(jaxpr.debug_info, "func_src_info", ""))


def _is_continuous(equation: Any) -> bool:
    """Whether the equation calls one of JAX's continuous functions, or is a switch inside one."""
    op = equation.primitive.name
    if op in compat.CALLS:
        _, name = compat.callee(equation.params)
        has_rule = op == "custom_jvp_call" and name != "_frexp"
        return compat.is_in_jax(_source(equation)) and (has_rule or name in _CONTINUOUS)
    switches = op in ("sign", "lt", "le", "gt", "ge", "eq", "is_finite")
    return switches and not compat.made_by(equation).isdisjoint(_CONTINUOUS_INLINED)


def moved_by(fn: Callable, parameters: PyTree, moving: PyTree) -> list[bool]:
    """For each leaf of `fn(parameters)`, whether it depends on those that are `moving`."""
    shapes = jax.eval_shape(lambda tree: tree, parameters)
    flow = Flow(fn, (shapes,), [Marks(moves=moves) for moves in jax.tree.leaves(moving)])
    return [flow.marks(node).moves for node in flow.outputs]

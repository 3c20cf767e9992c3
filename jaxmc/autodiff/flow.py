"""A function as a flat graph that records what depends on `x` and on the moving parameters."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxmc.draws import PyTree
from jaxmc.xla import compat

STEPS = frozenset({"floor", "ceil", "round", "sign"})
# Operations that can make two values equal on a whole region.
_TIES = frozenset(
    {"max", "min", "clamp", "abs", "select_n", "sort", "top_k", "cummax", "cummin", "rem"}
    | {"reduce_max", "reduce_min", "reduce_window_max", "reduce_window_min"}
    | {"scatter-max", "scatter-min"}
)
# Like those with a derivative rule, these functions of JAX's switch between equal formulas.
_SEAMLESS = frozenset(
    {"hypot", "sinc", "squareplus", "_betaln", "_solve", "_det", "det", "slogdet", "inv"}
)
_SEAMLESS_INLINED = frozenset({"logsumexp", "betaln"})


class Marks(NamedTuple):
    """Whether a value varies continuously with `x` and with a parameter, and whether it may tie."""

    on_x: bool = False
    moves: bool = False
    ties: bool = False


@dataclasses.dataclass(eq=False)
class Node:
    op: str
    parents: Sequence["Node"]
    aval: Any
    marks: Marks
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    trusted: bool = False

    @property
    def size(self) -> int:
        return math.prod(getattr(self.aval, "shape", ()))

    def is_a(self, kind: Any) -> bool:
        return hasattr(self.aval, "dtype") and jax.dtypes.issubdtype(self.aval.dtype, kind)


def union(marks: Sequence[Marks]) -> Marks:
    return Marks(*map(any, zip(*marks, strict=True)))


class Flow:
    """`nodes` are in the order of evaluation. Calls are inlined, and equal operations shared."""

    def __init__(self, fn: Callable, shapes: tuple, marks: tuple) -> None:
        """`marks` is structured like `shapes`, the arguments of `fn`, with `Marks` as leaves."""
        self.nodes: list[Node] = []
        self._seen: dict[Hashable, Node] = {}
        jaxpr = jax.make_jaxpr(fn)(*shapes)
        leaves = jax.tree.leaves(marks, is_leaf=lambda node: isinstance(node, Marks))
        inputs = [
            self._add("input", [], *pair) for pair in zip(jaxpr.in_avals, leaves, strict=True)
        ]
        self.outputs = self._inline(jaxpr, inputs, False)

    def _add(self, op: str, parents: Sequence[Node], aval: Any, marks: Marks, **rest: Any) -> Node:
        node = Node(op, parents, aval, marks, **rest)
        # A value that changes only in steps has no derivative to pass on.
        if op in STEPS or not node.is_a(jnp.inexact):
            node.marks = Marks()
        self.nodes.append(node)
        return node

    def _inline(self, closed: Any, inputs: Sequence[Node], trusted: bool) -> list[Node]:
        jaxpr, _ = compat.open_jaxpr(closed)
        known = {var: self._add("input", [], var.aval, Marks()) for var in jaxpr.constvars}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Node:
            if not isinstance(atom, Literal):
                return known[atom]
            aval: Any = atom.aval
            if aval.shape or jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended):
                return self._add("input", [], aval, Marks())
            value = np.asarray(atom.val).item()
            if (key := (aval.dtype, value)) not in self._seen:
                self._seen[key] = self._add("literal", [], aval, Marks(), params={"of": value})
            return self._seen[key]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [read(atom) for atom in eqn.invars], trusted)
            known.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: Any, operands: list[Node], trusted: bool) -> list[Node]:
        op, params = eqn.primitive.name, eqn.params
        if op in compat.CALLS:
            jaxpr, name = compat.callee(params)
            source = getattr(compat.open_jaxpr(jaxpr)[0].debug_info, "func_src_info", "")
            trusted |= compat.is_in_jax(source) and (op == "custom_jvp_call" or name in _SEAMLESS)
            return self._inline(jaxpr, operands, trusted)
        if op == "cond":
            branches = [self._inline(jaxpr, operands[1:], trusted) for jaxpr in params["branches"]]
            return [
                self._operation("select_n", [operands[0], *cases], cases[0].aval, {}, trusted)
                for cases in zip(*branches, strict=True)
            ]
        if op == "scan":
            consts, carried = compat.scan_layout(params)
            return self._loop(eqn, params["jaxpr"], operands, consts, carried, trusted)
        if op == "while":
            skip, consts = params["cond_nconsts"], params["body_nconsts"]
            results = self._loop(
                eqn, params["body_jaxpr"], operands[skip:], consts, len(eqn.outvars), trusted
            )
            test = self._inline(params["cond_jaxpr"], operands[:skip] + results, trusted)
            return [self._add("loop", [node, *test], node.aval, node.marks) for node in results]
        if op in compat.IDENTITIES and op != "stop_gradient":
            return operands
        if op in ("sign", "lt", "le", "gt", "ge", "eq") and any(a.marks.on_x for a in operands):
            trusted |= not compat.made_by(eqn).isdisjoint(_SEAMLESS_INLINED)
        return [
            self._operation(op, operands, var.aval, params, trusted, index)
            for index, var in enumerate(eqn.outvars)
        ]

    def _operation(
        self, op: str, operands: list[Node], aval: Any, params: dict, trusted: bool, index: int = 0
    ) -> Node:
        key: Hashable = op, tuple(operands), tuple(params.items()), index, trusted
        try:
            if key in self._seen:
                return self._seen[key]
        except TypeError:
            key = object()
        on_x, moves, ties = union([Marks(), *(node.marks for node in operands)])
        marks = Marks(on_x, moves and op != "stop_gradient", ties or (on_x and op in _TIES))
        self._seen[key] = self._add(op, operands, aval, marks, params=params, trusted=trusted)
        return self._seen[key]

    def _loop(
        self, eqn: Any, body: Any, operands: list[Node], consts: int, carried: int, trusted: bool
    ) -> list[Node]:
        """One pass through the body, with a carry that has the marks of every pass."""
        avals = [var.aval for var in compat.open_jaxpr(body)[0].invars[consts:]]
        marks = [node.marks for node in operands[consts:]]
        while True:
            inputs = zip(operands[consts:], avals, marks, strict=True)
            changing = [self._add("loop", [node], aval, mark) for node, aval, mark in inputs]
            results = self._inline(body, operands[:consts] + changing, trusted)
            carry = results[:carried]
            after = [union([m, node.marks]) for m, node in zip(marks, carry, strict=False)]
            if after == marks[:carried]:
                break
            marks[:carried] = after
        final = after + [node.marks for node in results[carried:]]
        return [
            self._add("loop", [node, *carry, *changing[:carried]], var.aval, mark)
            for node, var, mark in zip(results, eqn.outvars, final, strict=True)
        ]


def moved_by(fn: Callable, parameters: PyTree, moving: PyTree) -> list[bool]:
    """For each leaf of `fn(parameters)`, whether it depends on those that are `moving`."""
    shapes = jax.eval_shape(lambda tree: tree, parameters)
    marks = [Marks(moves=moves) for moves in jax.tree.leaves(moving)]
    return [node.marks.moves for node in Flow(fn, (shapes,), (marks,)).outputs]

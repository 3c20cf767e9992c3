"""Solves, factorisations and quadratic forms, in terms of products."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import LARGEST_MATRIX, rewrite
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import value_operands
from jaxmc.xla import compat
from jaxmc.xla.fusion import matmul

_INVERTIBLE = 256  # a constant linear map is turned into a matrix, up to this many unknowns


def _substitute(a: Any, b: Any, lower: bool, unit: bool) -> Any:
    """Solve `a @ x = b` for a triangular `a`, one row at a time."""
    size = a.shape[-1]
    rows: dict[int, Any] = {}
    for i in range(size) if lower else reversed(range(size)):
        row = b[..., i, :]
        for j, known in rows.items():
            row = row - a[..., i, j, None] * known
        rows[i] = row if unit else row / a[..., i, i, None]
    return jnp.stack([rows[i] for i in range(size)], -2)


@rewrite("triangular_solve")
def _triangular_solve(graph: BoundGraph, node: Node) -> Node | None:
    matrix = node.inputs[0]
    left, lower, flip, unit = (
        node.params[key] for key in ("left_side", "lower", "transpose_a", "unit_diagonal")
    )

    def by_inverse(a: Any, b: Any) -> Any:
        inverse = node.bind(a, jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))
        return matmul(inverse, b) if left else matmul(b, inverse)

    def by_rows(a: Any, b: Any) -> Any:
        a, is_lower = (a.mT, not lower) if flip == left else (a, lower)
        return (
            _substitute(a, b, is_lower, unit) if left else _substitute(a, b.mT, is_lower, unit).mT
        )

    if not matrix.varies:
        return graph.trace(by_inverse, *node.inputs)
    return graph.trace(by_rows, *node.inputs) if matrix.shape[-1] <= LARGEST_MATRIX else None


@rewrite("cholesky")
def _cholesky(graph: BoundGraph, node: Node) -> Node | None:
    size = node.shape[-1]

    def factor(a: Any) -> Any:
        rows = [[jnp.zeros_like(a, shape=a.shape[:-2])] * size for _ in range(size)]
        for i in range(size):
            for j in range(i + 1):
                rest = a[..., i, j]
                for k in range(j):
                    rest = rest - rows[i][k] * rows[j][k]
                rows[i][j] = jnp.sqrt(rest) if i == j else rest / rows[j][j]
        return jnp.stack([jnp.stack(row, -1) for row in rows], -2)

    return graph.trace(factor, *node.inputs) if size <= LARGEST_MATRIX else None


def _is_linear(solve: Any, count: int) -> bool:
    """Whether a solver is linear in the operand after its `count` constants.

    A direct solver is. An iterative one, which stops early, is not.
    """
    plain = Graph()
    operands = [plain.argument(aval, i >= count) for i, aval in enumerate(solve.in_avals)]

    def is_linear(node: Node) -> bool:
        positions = value_operands(node, lambda x: x.varies)
        if positions is None or node.op == "convert_element_type":  # A cast may round.
            return node.op == "argument"
        return all(node.inputs[i].varies for i in positions)

    return all(map(is_linear, ancestry(plain.inline(solve, operands), lambda x: x.varies)))


@rewrite("pick")
def _linear_solve(graph: BoundGraph, node: Node) -> Node | None:
    call = node.inputs[0]
    if call.op != "custom_linear_solve":
        return None
    solve, consts, sides = compat.solver(call.params, call.inputs)
    single = len(sides) == len(call.results or ()) == 1
    small = single and node.size <= _INVERTIBLE
    if any(x.varies for x in consts) or not small or not _is_linear(solve, len(consts)):
        return graph.inline(solve, [*consts, *sides])[node.params["index"]]

    def by_inverse(b: Any, *consts: Any) -> Any:
        units = jnp.eye(b.size, dtype=b.dtype).reshape(b.size, *b.shape)
        inverse = jax.vmap(lambda unit: jaxpr_as_fun(solve)(*consts, unit)[0].ravel())(units)
        return matmul(b.ravel(), inverse).reshape(b.shape)

    return graph.trace(by_inverse, *sides, *consts)


def _unscaled(graph: BoundGraph, node: Node, factors: list[Node]) -> Node:
    """Strip constant scalar factors from a node, and add them to `factors`."""
    scalars = [x for x in node.inputs if not x.varies and not x.shape]
    if not node.varies:
        return node
    if node.op == "neg":
        factors.append(graph.number(-1, node))
    elif node.op == "mul" and scalars:
        factors.append(scalars[0])
    else:
        return node
    return _unscaled(graph, next(x for x in node.inputs if x.varies), factors)


@rewrite("reduce_sum")
def _quadratic_form(graph: BoundGraph, node: Node) -> Node | None:
    """`x @ matrix @ x` for a constant matrix, in any order and with any scalar factors."""
    (terms,), axes = node.inputs, tuple(node.params["axes"])
    last = len(terms.shape) - 1
    if terms.op != "mul" or not node.is_float or node.dtype.itemsize < 4 or last not in axes:
        return None
    for x, image in (terms.inputs, terms.inputs[::-1]):
        factors: list[Node] = []
        x, image = _unscaled(graph, x, factors), _unscaled(graph, image, factors)
        if image.op != "dot_general" or not x.shape == image.shape == terms.shape:
            continue
        which = int(image.inputs[1].varies)
        matrix, (summed, batch) = image.inputs[1 - which], image.params["dimension_numbers"]
        if _unscaled(graph, image.inputs[which], factors) is not x or len(matrix.shape) != 2:
            continue
        if tuple(summed[which]) != (last,) or batch[0] or (which and last):
            continue
        like = jax.ShapeDtypeStruct(x.shape[:-1], x.dtype)
        form = graph.make("quadratic_form", x, matrix, like=like)
        others = tuple(axis for axis in axes if axis != last)
        return graph.trace(lambda q, *c: math.prod(c) * q.sum(others), form, *factors)  # noqa: B023
    return None

"""Operations that are bounded by writing them out in simpler ones."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import COMPOSITES, rewrite
from jaxmc.symbolic import identities
from jaxmc.symbolic.node import Node


@rewrite("dot_general")
def _dot(graph: BoundGraph, node: Node) -> Node | None:
    """Products and a sum, unless it is a constant matrix that multiplies."""
    a, b = node.inputs
    if a.dtype != node.dtype or b.dtype != node.dtype or node.dtype == jnp.bool_:
        dtype = jnp.dtype(jnp.int32) if node.dtype == jnp.bool_ else node.dtype
        numbers = node.params["dimension_numbers"]

        def in_one_dtype(a: Any, b: Any) -> Any:
            return lax.dot_general(a.astype(dtype), b.astype(dtype), numbers).astype(node.dtype)

        return graph.trace(in_one_dtype, a, b)
    by_matrix = not (a.varies and b.varies) and any(identities.free_axes(node))
    return None if by_matrix else identities.products_and_sum(graph, node)


@rewrite("pick")
def _branches(graph: BoundGraph, node: Node) -> Node | None:
    """A `cond` or `switch` is a selection among the results of all its branches."""
    call = node.inputs[0]
    if call.op != "cond":
        return None
    which, *operands = call.inputs
    cases = [graph.inline(b, operands)[node.params["index"]] for b in call.params["branches"]]
    if (
        which.op == "convert_element_type"
        and which.inputs[0].dtype == jnp.bool_
        and len(cases) == 2
    ):
        which = which.inputs[0]
    return graph.trace(lax.select_n, which, *cases)


_FORMULAS: dict[str, Callable[..., Any]] = {
    "one_minus_square": lambda x: 1 - lax.square(x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: functools.reduce(lambda p, c: p * x + c, terms[::-1]),
    "exp2m1": lambda x: lax.expm1(x * math.log(2)),
    "log2p1": lambda x: lax.log1p(x) / math.log(2),
    "sinpi": lambda x: lax.sin(math.pi * x),
    "cospi": lambda x: lax.cos(math.pi * x),
    "logit": lambda x: lax.log(x / (1 - x)),
}
# Newer JAX computes it in branches, which hide its poles.
COMPOSITES["logit"] = special.logit


@rewrite(*_FORMULAS)
def _formula(graph: BoundGraph, node: Node) -> Node:
    return graph.trace(_FORMULAS[node.op], *node.inputs)


@rewrite("reduce_prod")
def _product(graph: BoundGraph, node: Node) -> Node:
    def by_halves(x: Any) -> Any:
        axes = tuple(node.params["axes"])
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *node.shape)
        while len(x) > 1:
            half = len(x) // 2
            x = jnp.concatenate([x[:half] * x[half : 2 * half], x[2 * half :]])
        return x[0]

    return graph.trace(by_halves if node.inputs[0].size else lambda x: node.bind(x), *node.inputs)


@rewrite("cumprod")
def _running_product(graph: BoundGraph, node: Node) -> Node:
    reverse, axis = node.params["reverse"], node.params["axis"]
    return graph.trace(lambda x: lax.associative_scan(lax.mul, x, reverse, axis), *node.inputs)


@rewrite("scatter-mul", "scatter-sub")
def _scatter(graph: BoundGraph, node: Node) -> Node | None:
    numbers, mode = node.params["dimension_numbers"], node.params["mode"]

    def subtract(x: Any, at: Any, new: Any) -> Any:
        return lax.scatter_add(x, at, -new, numbers, mode=mode)

    def multiply(x: Any, at: Any, new: Any) -> Any:
        return x * node.bind(jnp.ones(x.shape, x.dtype), at, new)

    if node.op == "scatter-sub":
        return graph.trace(subtract, *node.inputs)
    return None if any(x.varies for x in node.inputs[1:]) else graph.trace(multiply, *node.inputs)

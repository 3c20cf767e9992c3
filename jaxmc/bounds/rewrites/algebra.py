"""Identities that remove an operation, or a repeated operand."""

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import identities, operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node

rewrite("add", "sub", "mul", "div", "pow", "max", "min", "neg")(identities.neutral)


@rewrite(*operations.VIEWS)
def _unchanged(graph: BoundGraph, node: Node) -> Node | None:
    """The graph takes this only if the shape and the dtype stay the same."""
    return node.inputs[0] if operations.keeps_order(node) else None


@rewrite("reduce_sum")
def _empty_sum(graph: BoundGraph, node: Node) -> Node | None:
    return None if node.params["axes"] else node.inputs[0]


@rewrite("abs")
def _already_positive(graph: BoundGraph, node: Node) -> Node | None:
    return node.inputs[0] if node.inputs[0].nonnegative else None


@rewrite("mul", "sub")
def _negation(graph: BoundGraph, node: Node) -> Node | None:
    found = match(node, ("mul", "x", -1), ("sub", 0, "x")) if node.is_float else None
    return graph.trace(lax.neg, found["x"]) if found else None


@rewrite("pow")
def _whole_power(graph: BoundGraph, node: Node) -> Node | None:
    power = node.inputs[1].literal
    if power is not None and power % 1 == 0 and abs(power) <= 16:
        return graph.trace(lambda x: lax.integer_pow(x, int(power)), node.inputs[0])
    return None


@rewrite("mul")
def _repeated_factor(graph: BoundGraph, node: Node) -> Node | None:
    """A square in `-x * x`, `c * x * x` and `x / c * x`."""
    if found := match(node, ("mul", ("neg", "x"), "x")):
        return graph.trace(lambda x: -lax.square(x), found["x"])
    if (found := match(node, ("mul", ("mul", "c", "x"), "x"))) and found["x"].varies:
        return graph.trace(lambda c, x: c * lax.square(x), found["c"], found["x"])
    if (found := match(node, ("mul", ("div", "x", "c"), "x"))) and found["x"].varies:
        return graph.trace(lambda c, x: lax.square(x) / c, found["c"], found["x"])
    return None


rewrite("mul", "integer_pow", "pow")(identities.square)
rewrite("abs", "square")(identities.even)


@rewrite("floor", "ceil", "round")
def _already_whole(graph: BoundGraph, node: Node) -> Node | None:
    found = match(node.inputs[0], ("convert_element_type", "k"))
    return node.inputs[0] if found and not found["k"].is_float else None


@rewrite("ne", "eq")
def _nan_test(graph: BoundGraph, node: Node) -> Node | None:
    x, y = node.inputs
    if x is not y:
        return None
    if not x.is_float:
        return graph.trace(lambda: jnp.full(node.shape, node.op == "eq"))
    test = graph.make("is_nan", x.inputs[0] if x.op == "neg" else x, like=node)
    return test if node.op == "ne" else graph.trace(lax.bitwise_not, test)


@rewrite("shift_right_arithmetic")
def _sign_bit(graph: BoundGraph, node: Node) -> Node | None:
    """`signbit` and `copysign` read the top bit of a float."""
    found = match(node, (node.op, ("bitcast_convert_type", "x"), node.dtype.itemsize * 8 - 1))
    if not found or not found["x"].is_float or found["x"].shape != node.shape:
        return None
    negative = graph.make("sign_bit", found["x"], like=graph.trace(jnp.isfinite, found["x"]))
    return graph.trace(lambda bit: -bit.astype(node.dtype), negative)

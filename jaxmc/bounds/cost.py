"""What a function's bounds will cost: whether slopes pay, and whether it is a network."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds.interpreter import Program
from jaxmc.symbolic.node import Node

_MANY_TERMS = 16
_SUMS = {"reduce_sum", "cumsum", "reduce_prod", "dot_general", "scatter-add"}


def _terms(node: Node, counts: dict[Node, int]) -> int:
    """How many terms that depend on the point are added up in an element of `node`."""
    inner = [counts[x] for x in node.inputs if x.varies]
    most = max(inner, default=1)
    if node.op in ("add", "sub", "add_any"):
        return sum(inner)
    if node.op in ("while", "quadratic_form"):
        return _MANY_TERMS
    if node.op == "scan":
        return most * node.params["length"]
    if node.op == "dot_general":
        (axes, _), _ = node.params["dimension_numbers"]
        return most * math.prod(node.inputs[0].shape[axis] for axis in axes)
    if node.op in _SUMS:
        length = max(node.inputs[-1].size // max(node.size, 1), 1)
        # Each coordinate of an isotropic term appears once in it, so intervals lose nothing there.
        return most if most == 1 and length <= 3 else most * length
    return most


def _program(fn: Callable[[Any], Any], example: Any) -> Program:
    jaxpr = jax.make_jaxpr(fn)(example)
    floats = [bool(jnp.issubdtype(aval.dtype, jnp.floating)) for aval in jaxpr.in_avals]
    return Program(jaxpr, jaxpr.in_avals, floats)


def has_network(fn: Callable[[Any], Any], example: Any) -> bool:
    """Whether the point goes through a neural network on its way to `fn`'s result."""
    return bool(_program(fn, example).networks())


def slopes_pay(fn: Callable[[Any], Any], example: Any) -> bool:
    """Whether a search should bound `fn` with slopes, which cost several times more per box.

    Intervals lose in proportion to the number of terms that share the point, so this counts them.
    `example` gives the shapes and dtypes of the argument of `fn`.

    >>> jaxmc.bounds.slopes_pay(lambda x: -((x - jnp.arange(100.0)) ** 2).sum(), 0.0)
    True
    """
    program = _program(fn, example)
    counts: dict[Node, int] = {}
    for node in program.order:
        if node.varies:
            counts[node] = _terms(node, counts)
    return any(counts.get(node, 0) >= _MANY_TERMS for node in program.outputs)

"""Finds `a log(s) + b (r / s)²` among the terms of a sum, to bound it as one normal kernel.

The two may be far apart, as in `-log(v).sum() / 2 - (r**2 / v).sum() / 2`. The square is replaced
by the kernel, scaled to stand for both, and the logarithm by what is left of it, a constant.
"""

import collections
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic.matching import spread
from jaxmc.symbolic.node import Node, ancestry

_POWERS = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}
# Products are taken apart to this depth.
_DEPTH = 6
#: The sums that a term passes through, outermost first: the shape of each operand, and the axes.
Route = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


class _Product(NamedTuple):
    """coefficient · Π factor^power, with a positive coefficient."""

    coefficient: float
    powers: dict[Node, float]
    signed: bool = False  # whether it takes a root, which is NaN for a negative factor


def _is_factor(x: Node) -> bool:
    return x.literal is not None and 0 < abs(x.literal) < math.inf


def _product(x: Node, depth: int = _DEPTH) -> _Product:
    if _is_factor(x) and x.literal > 0:
        return _Product(x.literal, {})
    power = x.params["y"] if x.op == "integer_pow" else _POWERS.get(x.op)
    exponents = {"mul": (1, 1), "div": (1, -1)}.get(x.op, () if power is None else (power,))
    if not (exponents and depth and x.is_float) or not (x.varies or x.op == "square"):
        return _Product(1.0, {x: 1})
    coefficient, powers, signed = 1.0, collections.Counter[Node](), False
    for exponent, operand in zip(exponents, x.inputs, strict=True):
        part = _product(operand, depth - 1)
        if exponent % 1 and any(own % 2 == 0 for own in part.powers.values()):
            return _Product(1.0, {x: 1})  # √(s²) is not s
        coefficient *= part.coefficient**exponent
        powers.update({factor: own * exponent for factor, own in part.powers.items()})  # type: ignore[arg-type]
        signed |= part.signed or exponent % 1 != 0
    return _Product(coefficient, dict(powers), signed)


def _weighted(node: Node) -> list[tuple[float, Node]] | None:
    """The varying operands of a sum or of a literal multiple, with their weights."""
    if not (node.varies and node.is_float):
        return None
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "reduce_sum": (1,)}.get(node.op)
    if signs is not None:
        return [(sign, x) for sign, x in zip(signs, node.inputs, strict=True) if x.varies]
    if node.op in ("mul", "div") and _is_factor(node.inputs[1]):
        return [(node.inputs[1].literal ** (1 if node.op == "mul" else -1), node.inputs[0])]
    if node.op == "mul" and _is_factor(node.inputs[0]):
        return [(node.inputs[0].literal, node.inputs[1])]
    return None


def _is_linear(node: Node) -> bool:
    return _weighted(node) is not None


def _terms(total: Node) -> dict[Node, tuple[Route, float]]:
    """The terms that reach `total` by one route, with their weights."""
    found: dict[Node, dict[Route, float]] = collections.defaultdict(dict)
    found[total][()] = 1.0
    for node in reversed(ancestry([total], _is_linear)):
        routes = found.pop(node)
        for weight, x in _weighted(node) or ():
            step = ((x.shape, tuple(node.params["axes"])),) if node.op == "reduce_sum" else ()
            for route, own in routes.items():
                found[x][route + step] = found[x].get(route + step, 0.0) + weight * own
    return {x: next(iter(routes.items())) for x, routes in found.items() if len(routes) == 1}


def _joined(
    graph: BoundGraph, log: Node, square: Node, ratio: float, scalars: bool
) -> dict[Node, Node] | None:
    """Stand-ins for a logarithm and a square, if the first has `ratio` times the other's weight."""
    inside, outside = _product(log.inputs[0]), _product(square)
    if len(inside.powers) != 1 or len(outside.powers) != 2:
        return None
    ((scale, exponent),) = inside.powers.items()
    power = -outside.powers.pop(scale, 0)
    if power not in (1, 2) or list(outside.powers.values()) != [2]:
        return None
    # One scale for all terms is cheaper to bound once, beside the sum of squares.
    if ratio * exponent <= 0 or (spread(scale)[0].size == 1 and not (scalars and square.size == 1)):
        return None
    if not (inside.signed or exponent % 2 == 1):  # The scale may be negative.
        if power == 1 or outside.signed:
            return None
        scale = graph.trace(jnp.abs, scale)
    weight = ratio * exponent / power
    settings = {"power": int(power), "factor": outside.coefficient / weight}
    kernel = graph.make("normal_kernel", *outside.powers, scale, like=square, **settings)
    rest = graph.trace(lambda: jnp.full(log.shape, math.log(inside.coefficient), log.dtype))
    return {log: rest, square: graph.trace(lambda k: weight * k, kernel)}


def _pair_terms(graph: BoundGraph, total: Node, scalars: bool) -> Node:
    terms, changes = _terms(total), dict[Node, Node]()
    logs = [x for x in terms if x.op in ("log", "clamped_log") and len(x.inputs) == 1]
    squares = [x for x in terms if x.op in ("square", "div", "mul")]
    for log, square in itertools.product(logs, squares):
        (route, a), (same, b) = terms[log], terms[square]
        whole = square.shape == (route[-1][0] if route else total.shape)
        if route == same and whole and b and changes.keys().isdisjoint((log, square)):
            changes |= _joined(graph, log, square, a / b, scalars) or {}
    return graph.substitute(total, changes, _is_linear) if changes else total


def with_normal_kernels(graph: BoundGraph, output: Node, scalars: bool) -> Node:
    """`output`, with the pairs joined in each of its sums.

    A pair of `scalars` is joined only on request, as for one step of a loop over many terms.
    """
    order = ancestry([output], lambda node: node.varies)
    if not any(node.op in ("log", "clamped_log") for node in order):
        return output
    totals = {output, *(x for node in order if not _is_linear(node) for x in node.inputs)}
    new: dict[Node, Node] = {}
    for node in order:
        inputs = [new.get(x, x) for x in node.inputs]
        own = node if tuple(inputs) == node.inputs else graph.remake(node, inputs)
        new[node] = _pair_terms(graph, own, scalars) if node in totals and _is_linear(own) else own
    return new.get(output, output)

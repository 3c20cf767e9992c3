"""Finds `a log(s) + b (r / s)²` among the terms of a sum, to bound it as one normal kernel.

The two may be far apart, as in `-log(v).sum() / 2 - (r**2 / v).sum() / 2`. The square is replaced
by the kernel, scaled to stand for both, and the logarithm by what is left of it, a constant.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic import linear, powers
from jaxmc.symbolic.matching import spread
from jaxmc.symbolic.node import Node, ancestry


def _exponents(x: Node) -> Sequence[float]:
    """Data stay whole, but for the square of a residual."""
    opens = x.is_float and x.literal is None and (x.varies or x.op == "square")
    return powers.exponents(x) if opens else ()


def _product(x: Node, positive: set[Node]) -> tuple[float, dict[Node, float]]:
    """`x` as coefficient · Π factor^power, with a positive coefficient."""
    found = powers.factors(x, _exponents, lambda atom: atom.nonnegative or atom in positive)
    numbers = [(c, e) for c, e in found if linear.is_weight(c) and c.nonnegative]
    return math.prod(c.literal**e for c, e in numbers), dict(powers.times(found, numbers, -1))


def _joined(
    graph: BoundGraph, log: Node, square: Node, ratio: float, scalars: bool
) -> dict[Node, Node] | None:
    """Stand-ins for a logarithm and a square, if the first has `ratio` times the other's weight."""
    positive = powers.implied_positive(log.inputs[0], _exponents)
    (c, inside), (k, outside) = _product(log.inputs[0], positive), _product(square, positive)
    if len(inside) != 1 or len(outside) != 2:
        return None
    ((scale, exponent),) = inside.items()
    power = -outside.pop(scale, 0)
    if power not in (1, 2) or list(outside.values()) != [2]:
        return None
    # One scale for all terms is cheaper to bound once, beside the sum of squares.
    if ratio * exponent <= 0 or (spread(scale)[0].size == 1 and not (scalars and square.size == 1)):
        return None
    if not (scale.nonnegative or scale in positive):
        if power == 1:
            return None
        scale = graph.trace(jnp.abs, scale)
    weight = ratio * exponent / power
    settings = {"power": int(power), "factor": k / weight}
    kernel = graph.make("normal_kernel", *outside, scale, like=square, **settings)
    rest = graph.trace(lambda: jnp.full(log.shape, math.log(c), log.dtype))
    return {log: rest, square: graph.trace(lambda v: weight * v, kernel)}


def _pair_terms(graph: BoundGraph, total: Node, scalars: bool) -> Node:
    routes, changes = linear.weighted_terms(total), dict[Node, Node]()
    # Only a term that reaches the total by one route can stand in for another.
    terms = {x: next(iter(own.items())) for x, own in routes.items() if len(own) == 1}
    logs = [x for x in terms if x.op in ("log", "clamped_log") and len(x.inputs) == 1]
    squares = [x for x in terms if x.op in ("square", "div", "mul")]
    for log, square in itertools.product(logs, squares):
        (route, a), (same, b) = terms[log], terms[square]
        whole = square.shape == (route[-1][0] if route else total.shape)
        if route == same and whole and b and changes.keys().isdisjoint((log, square)):
            changes |= _joined(graph, log, square, a / b, scalars) or {}
    return graph.substitute(total, changes, linear.is_weighted_sum) if changes else total


def with_normal_kernels(graph: BoundGraph, output: Node, scalars: bool) -> Node:
    """`output`, with the pairs joined in each of its sums.

    A pair of `scalars` is joined only on request, as for one step of a loop over many terms.
    """
    order = ancestry([output], lambda node: node.varies)
    if not any(node.op in ("log", "clamped_log") for node in order):
        return output
    sums = set(filter(linear.is_weighted_sum, order))
    totals = {output, *(x for node in order if node not in sums for x in node.inputs)}
    new: dict[Node, Node] = {}
    for node in order:
        inputs = [new.get(x, x) for x in node.inputs]
        own = node if tuple(inputs) == node.inputs else graph.remake(node, inputs)
        new[node] = _pair_terms(graph, own, scalars) if node in totals else own
    return new.get(output, output)

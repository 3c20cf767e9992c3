"""Turns non-centred effects, such as `mu + tau * eta`, into centred ones.

There the direction of a linear form depends on the scale τ. In the coordinates x′ = k(θ) ⊙ x, with
k = τ for η and 1 elsewhere, it does not: the product becomes x′ itself, every other use of x
becomes x′ / k, and the log density gains the log Jacobian -Σ log |k|.

That needs k ≠ 0. Where k vanishes on a whole cell of θ the Jacobian is infinite, so that cell has
no bound and the envelope fails. A rescaled coordinate loses its ends, which can only add mass.
Where k is NaN, x′ is not, so the program must not turn that NaN into a density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.structure import nans
from jaxmc.structure.dependence import Coordinates, Dependences
from jaxmc.symbolic import monomials, operations
from jaxmc.symbolic.node import Node, ancestry


class Model(NamedTuple):
    """A log density of the vector of coordinates, and the user's point for that vector."""

    output: Node
    point: Node
    log_jacobians: tuple[Node, ...] = ()  # the parts of `output` that are not the user's
    rescaled: Coordinates = frozenset()
    before: "Model | None" = None  # that rescaling

    @property
    def as_written(self) -> Node:
        """The log density in the user's own coordinates."""
        return self.output if self.before is None else self.before.as_written


def _is_homogeneous(dependence: Dependences, root: Node) -> bool:
    """Whether `root` is linear in x, with no constant part and nothing of θ."""
    selections = dependence.reach.selections
    for node in ancestry([root], lambda x: dependence.on_inner(x) and x not in selections):
        positions = operations.linear_operands(node, dependence.on_inner)
        if positions is None:
            return False
        if not all(node.inputs[i].varies or node.inputs[i].literal == 0 for i in positions):
            return False
    return dependence.reach(root).isdisjoint(dependence.outer)


def _products(dependence: Dependences, output: Node, fitted: bool) -> list[Node]:
    """The products of θ and x that go on to more than a square, as a prior's would.

    If `fitted`, so do those from which data are subtracted.
    """
    order = ancestry([output], dependence.on_inner)
    mixed: set[Node] = set()
    for node in reversed(order):
        operands = [x for x in node.inputs if dependence.on_inner(x)]
        if dependence(node).degree == 1:
            data = fitted and any(not x.varies and x.literal is None for x in node.inputs)
            if node in mixed or len(operands) > 1 or (data and node.op in ("add", "sub")):
                mixed.update(operands)
        elif node.op not in ("square", "mul") and (
            operations.linear_operands(node, dependence.on_inner) is None
        ):
            mixed.update(operands)
    return [
        node
        for node in order
        if node in mixed and node.op in operations.PRODUCTS and dependence(node).degree == 1
    ]


def centred(
    dependence: Dependences, model: Model, positive: Callable[[Node], bool], fitted: bool = False
) -> Model | None:
    """The same model with its non-centred effects rescaled, or None if it has none."""
    graph, reach = dependence.graph, dependence.reach
    # k is `concatenate(factors)[which]`.
    factors, which = [graph.number(1, reach.vector)], np.zeros(reach.vector.size, int)
    absorbed: dict[Node, Node] = {}
    for node in _products(dependence, model.output, fitted):
        multiplier, monomial = dependence.multiplier(node) or (None, None)
        (effects,) = filter(dependence.on_inner, node.inputs)
        if multiplier is None or not monomial or not _is_homogeneous(dependence, effects):
            continue
        if not nans.is_total(multiplier, positive) and nans.is_hidden(node, model.output):
            continue
        factor = monomials.as_node(graph, monomial)
        start = sum(x.size for x in factors[: factors.index(factor) if factor in factors else None])
        coordinates: np.ndarray = np.array(sorted(reach(effects)))
        own = np.full(len(coordinates), start)
        if factor.size > 1:
            if effects not in reach.selections or len(coordinates) != node.size:
                continue
            coordinates = reach.positions[effects].ravel()
            places = np.arange(factor.size).reshape(factor.shape)
            own = start + np.broadcast_to(places, node.shape).ravel()
        if ((which[coordinates] == 0) | (which[coordinates] == own)).all():
            factors += [factor] * (factor not in factors)
            which[coordinates] = own
            plain = monomials.coefficient_node(graph, multiplier)
            absorbed[node] = graph.remake(node, [x if x is effects else plain for x in node.inputs])
    if not absorbed:
        return None

    def k_at(coordinates: np.ndarray) -> Node:
        at = which[coordinates]
        sizes = np.cumsum([x.size for x in factors])
        first = factors[int(np.searchsorted(sizes, at.min(), "right"))]
        if at.min() == at.max() and first.size == 1:
            return first
        return graph.trace(lambda *k: jnp.concatenate([a.ravel() for a in k])[at], *factors)

    def is_open(node: Node) -> bool:
        return node.varies and node not in absorbed and node not in reach.selections

    roots = [model.output, model.point]
    reach(model.point)
    used = [x for node in ancestry(roots, is_open) for x in node.inputs] + roots
    changes = absorbed | {
        x: graph.trace(jnp.divide, x, k_at(reach.positions[x]))
        for x in used
        if x in reach.selections and which[reach.positions[x]].any()
    }
    output, point = (graph.substitute(root, changes, is_open) for root in roots)
    rescaled = np.flatnonzero(which)
    log_jacobian = graph.trace(
        lambda k: jnp.log(jnp.abs(k)).sum() * (-len(rescaled) / k.size), k_at(rescaled)
    )
    return Model(
        graph.trace(jnp.add, output, log_jacobian),
        point,
        (*model.log_jacobians, log_jacobian),
        model.rescaled | frozenset(rescaled.tolist()),
        model,
    )

"""How each node of a graph depends on the inner coordinates x, given the outer ones θ.

A node is a *ridge* if each of its elements is a function of one element of a *basis*: the vector of
all coordinates, or a node that is affine in x with coefficients that do not depend on θ.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.structure.graph import Graph
from jaxmc.symbolic import monomials, operations, powers
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.powers import ONE, Monomial

Coordinates = frozenset[int]
#: For each element of a node, the flat index of its element of the basis, or -1 for none. It is a
#: node of floats if data decide it, as in `effect[group]`.
Positions = np.ndarray | Node


class Dependence(NamedTuple):
    degree: float  # as a polynomial in x: 0, 1, 2 or inf
    basis: Node | None = None  # if it is a ridge
    positions: Positions | None = None
    #: For degree 1, the factor in θ of its coefficients, or None if their direction depends on θ.
    gain: Monomial | None = ONE
    #: Whether it depends on θ, other than as a ridge on the vector of all coordinates.
    on_outer: bool = False
    #: Sets of coordinates, one of which must be outer for the node to be a ridge.
    culprits: tuple[Coordinates, ...] = ()


def _merge(node: Node, found: list[Positions]) -> Positions | None:
    """The positions of an elementwise operation, if its operands agree on them."""
    arrays = [np.broadcast_to(p, node.shape) for p in found if isinstance(p, np.ndarray)]
    if len(arrays) < len(found):
        return found[0] if all(p is found[0] for p in found) else None
    merged = np.asarray(np.maximum.reduce(arrays)) if len(arrays) > 1 else arrays[0]
    return merged if all(((a == merged) | (a < 0)).all() for a in arrays) else None


def positions_of(graph: Graph, node: Node, given: dict[Node, Positions]) -> Positions | None:
    """The positions of `node` if it is a ridge, given those of its inputs that are not constant."""
    if operations.is_elementwise(node):
        return _merge(node, list(given.values()))
    first = given.get(node.inputs[0])
    if node.op in operations.REDUCTIONS and isinstance(first, np.ndarray) and first.size:
        own = np.asarray(first.max(tuple(node.params["axes"]), keepdims=True))
        return own.reshape(node.shape) if ((first == own) | (first < 0)).all() else None
    moved = node.inputs if node.op in operations.JOINS else node.inputs[:1]
    rest = node.inputs[len(moved) :]
    if node.op not in operations.READS | operations.JOINS or any(x.varies for x in rest):
        return None
    parts = [given.get(x, np.full(x.shape, -1)) for x in moved]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if node.op in RULES and len(arrays) == len(parts) and all(x.literal is not None for x in rest):
        return np.asarray(RULES[node.op](*arrays, *(x.literal for x in rest), **node.params))
    # Positions travel as floats, which must hold each of them exactly.
    if not operations.is_precise(node) or any(part.max(initial=0) >= 2**24 for part in arrays):
        return None

    def as_node(part: Positions, x: Node) -> Node:
        if isinstance(part, np.ndarray):
            return graph.table(part.astype(x.dtype))
        return graph.trace(lambda p: jnp.broadcast_to(p.astype(x.dtype), x.shape), part)

    return graph.remake(node, [*map(as_node, parts, moved), *rest])


class Reach:
    """Which coordinates each node depends on. `vector` is the argument that holds them all."""

    def __init__(self, graph: Graph, vector: Node) -> None:
        self.graph, self.vector = graph, vector
        self._coordinates = {vector: frozenset(range(vector.size))}
        #: The nodes that are ridges on the vector, at positions known now.
        self.positions: dict[Node, np.ndarray] = {vector: np.arange(vector.size)}
        #: Those of them that only copy coordinates.
        self.selections = {vector}

    def __call__(self, root: Node) -> Coordinates:
        for node in ancestry([root], lambda x: x.varies and x not in self._coordinates):
            self._coordinates[node] = self._find(node)
        return self._coordinates.get(root, frozenset())

    def _find(self, node: Node) -> Coordinates:
        varying = [x for x in node.inputs if x.varies]
        if all(x in self.positions for x in varying):
            given: dict[Node, Positions] = {x: self.positions[x] for x in varying}
            found = None if node.op == "gather" else positions_of(self.graph, node, given)
            if isinstance(found, np.ndarray):
                self.positions[node] = found
                moves = node.op in operations.READS | operations.JOINS and (found >= 0).all()
                if moves and self.selections.issuperset(varying):
                    self.selections.add(node)
                return frozenset(np.unique(found[found >= 0]).tolist())
            if node.op == "gather" and varying == [node.inputs[0]]:
                return _gathered(node, self.positions[node.inputs[0]])
        return frozenset().union(*(self._coordinates[x] for x in varying))


def _gathered(node: Node, table: np.ndarray) -> Coordinates:
    """What a gather can read. In `effects[group, 0]` the last index is known."""
    columns, numbers = operations.index_columns(node.inputs[1]), node.params["dimension_numbers"]
    window = [slice(size) for size in node.params["slice_sizes"]]
    for axis in numbers.operand_batching_dims:
        window[axis] = slice(None)
    for axis, column in zip(numbers.start_index_map, columns, strict=True):
        start, size = column.literal, window[axis].stop
        inside = start is not None and 0 <= start <= table.shape[axis] - size
        window[axis] = slice(start, start + size) if inside else slice(None)
    read = table[tuple(window)]
    return frozenset(np.unique(read[read >= 0]).tolist())


class Dependences:
    """The `Dependence` of each node, for one choice of the outer coordinates."""

    def __init__(self, reach: Reach, outer: Coordinates) -> None:
        self.reach, self.outer, self.graph = reach, outer, reach.graph
        self._found = {reach.vector: Dependence(1, reach.vector, np.arange(reach.vector.size))}

    def inner(self, node: Node) -> Coordinates:
        return self.reach(node) - self.outer

    def on_inner(self, node: Node) -> bool:
        return node.varies and not self.reach(node) <= self.outer

    def __call__(self, root: Node) -> Dependence:
        if not self.on_inner(root):
            return Dependence(0, on_outer=root.varies)
        for node in ancestry([root], lambda x: x not in self._found and self.on_inner(x)):
            self._found[node] = self._find(node)
        return self._found[root]

    def multiplier(self, node: Node) -> tuple[Node, Monomial | None] | None:
        """If a linear node multiplies by a function of θ: that operand, and the factor it gives.

        There is no such factor if the operand mixes elements in a way that depends on θ.
        """
        linear = operations.linear_operands(node, self.on_inner) or ()
        others = [x for i, x in enumerate(node.inputs) if i not in linear and x.varies]
        if not others:
            return None
        factor = monomials.of(others[0])
        # A unit diagonal does not scale with the rest of its matrix.
        passes = node.op in operations.PRODUCTS and not node.params.get("unit_diagonal")
        passes = passes and monomials.is_scalar(factor)
        if node.op not in ("mul", "div") and not passes:
            return others[0], None
        inverts = node.op in ("div", "triangular_solve")
        return others[0], powers.times(ONE, factor, -1 if inverts else 1)

    def _gain(self, node: Node, parts: list[Dependence]) -> Monomial | None:
        gain, *others = {part.gain for part in parts}
        if gain is None or others:
            return None
        if not (operations.is_elementwise(node) or monomials.is_scalar(gain)):
            return None
        # A curve with one amplitude, g_r a - y_r, has the gain g_r. But g_r may vanish, and then
        # the target y_r / g_r has no bound.
        shifted = node.op in ("add", "sub") and len(parts) == 1
        if shifted and not monomials.is_scalar(gain) and len(self.inner(self.reach.vector)) == 1:
            return None
        _, factor = self.multiplier(node) or (None, ONE)
        return None if factor is None else powers.times(gain, factor)

    def _find(self, node: Node) -> Dependence:
        operands = [x for x in node.inputs if self.on_inner(x)]
        parts = [self._found[x] for x in operands]
        degree = math.inf
        if operations.linear_operands(node, self.on_inner) is not None:
            degree = max(part.degree for part in parts)
        elif node.op in ("mul", "square", "dot_general"):
            degree = parts[0].degree + parts[-1].degree
        degree = degree if degree <= 2 else math.inf
        gain = self._gain(node, parts) if degree == 1 else ONE
        on_outer = any(self(x).on_outer for x in node.inputs)

        basis = parts[0].basis
        if basis is not None and all(part.basis is basis for part in parts):
            given: dict[Node, Any] = {x: self._found[x].positions for x in operands}
            if (positions := positions_of(self.graph, node, given)) is not None:
                return Dependence(degree, basis, positions, gain, on_outer)
        on_outer = not self.reach(node).isdisjoint(self.outer)
        if degree == 1 and gain == ONE:
            return Dependence(1, node, np.arange(node.size).reshape(node.shape), ONE, on_outer)
        curved_first = sorted(parts, key=lambda part: -part.degree)
        culprits = next((part.culprits for part in curved_first if part.culprits), ())
        # In (a + b f(θ)) / σ the form need not be straightened: σ may become outer instead.
        degrees = [part.degree for part in parts]
        scaled = 1 in degrees or (2 in degrees and node.op in ("mul", "div"))
        if not culprits or (len(operands) > 1 and (degree > max(degrees) or scaled)):
            culprits += tuple(map(self.inner, operands))
        return Dependence(degree, None, None, gain, on_outer, culprits)

"""Products of powers, such as the weight 1 / (2 σ²) of a squared residual.

A node k is read as C · Π atom^power, where C is made of data alone and each atom is a scalar or has
the shape of k. Its logarithm is then a sum, which stays linear in the logarithm of a scale.
"""

import functools
from typing import Any

import jax.numpy as jnp

from jaxmc.tracing.structure import operations
from jaxmc.tracing.structure.operations import Values
from jaxmc.xla.graph import Graph
from jaxmc.xla.node import Node, ancestry

Monomial = frozenset[tuple[Node, float]]
ONE: Monomial = frozenset()

_POWERS = {"neg": 1, "square": 2, "sqrt": 0.5, "rsqrt": -0.5, "convert_element_type": 1}


def times(a: Monomial, b: Monomial, power: float = 1) -> Monomial:
    """a · b^power."""
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + own * power
    return frozenset((atom, total) for atom, total in powers.items() if total)


def is_scalar(monomial: Monomial) -> bool:
    return all(atom.size == 1 for atom, _ in monomial)


def _factored(k: Node) -> Monomial | None:
    first, last = k.inputs[0], k.inputs[-1]
    if not first.is_float and k.op != "select_n":
        return None
    if k.op in ("mul", "div"):
        return times(of(first), of(last), 1 if k.op == "mul" else -1)
    power = {**_POWERS, "integer_pow": k.params.get("y"), "pow": last.literal}.get(k.op)
    if power is not None:
        return times(ONE, of(first), power)
    if k.op == "cholesky":
        return times(ONE, of(first), 0.5) if is_scalar(of(first)) else None
    # A scalar factor of every operand passes through a linear operation.
    positions = operations.linear_operands(k, lambda x: x.varies)
    if positions is None:
        return None
    operands = [k.inputs[i] for i in positions]
    found = {of(x) for x in operands if x.literal is None or 0 < abs(x.literal) < float("inf")}
    return found.pop() if len(found) == 1 and all(map(is_scalar, found)) else None


def of(k: Node) -> Monomial:
    if not k.varies:
        return ONE
    if "monomial" not in vars(k):
        factored = _factored(k) if k.inputs else None
        vars(k)["monomial"] = frozenset({(k, 1)}) if factored is None else factored
    return vars(k)["monomial"]


def coefficient(k: Node, data: Values) -> Any:
    """C, which is k with ones for its atoms."""

    def source(node: Node) -> Any:
        if not node.varies:
            return data(node)
        return jnp.ones(node.shape, node.dtype) if of(node) == {(node, 1)} else None

    return Values({}, source)(k)


def _in_order(monomial: Monomial) -> list[tuple[Node, float]]:
    """Sets have no fixed order, and a program must, or a compilation cache would miss."""
    return sorted(monomial, key=lambda pair: pair[0].number)


def _plain(value: Any) -> Any:
    return value.reshape(()) if value.size == 1 else value


def _power(base: Any, power: float) -> Any:
    return base if power == 1 else base ** (int(power) if power % 1 == 0 else power)


def value(monomial: Monomial, values: Values) -> Any:
    """Π atom^power."""
    powers = [_power(_plain(values(atom)), power) for atom, power in _in_order(monomial)]
    return functools.reduce(jnp.multiply, powers) if powers else 1.0


def sign(monomial: Monomial, values: Values) -> Any:
    """Negative where the product is. A root of a negative number is not taken to be."""
    signs = [
        jnp.sign(_plain(values(atom))) for atom, power in _in_order(monomial) if power % 2 == 1
    ]
    return functools.reduce(jnp.multiply, signs) if signs else 1.0


class Logarithms:
    """log |k| for nodes of the outer coordinates. `source` knows it for a coordinate itself."""

    def __init__(self, values: Values, source: Any) -> None:
        self.values, self.source = values, source

    def of_monomial(self, monomial: Monomial) -> Any:
        logs = [power * _plain(self._of_atom(atom)) for atom, power in _in_order(monomial)]
        return functools.reduce(jnp.add, logs) if logs else 0.0

    def __call__(self, k: Node) -> Any:
        constant = jnp.log(jnp.abs(coefficient(k, self.values)))
        return constant + self.of_monomial(of(k))

    def _of_atom(self, atom: Node) -> Any:
        if (known := self.source(atom)) is not None:
            return known
        if atom.op == "exp":
            return self.values(atom.inputs[0])
        if atom.op == "abs":
            return self(atom.inputs[0])
        if atom.op in operations.READS:
            return atom.bind(self(atom.inputs[0]), *map(self.values, atom.inputs[1:]))
        if atom.op in operations.JOINS:
            return atom.bind(*map(self, atom.inputs))
        if atom.op == "select_n" and not atom.inputs[0].varies:
            return atom.bind(self.values(atom.inputs[0]), *map(self, atom.inputs[1:]))
        return jnp.log(jnp.abs(self.values(atom)))


def atoms(k: Node) -> list[Node]:
    """Every atom behind `k`, even one whose powers cancel."""
    products = ancestry([k], lambda x: x.varies and of(x) != {(x, 1)})
    behind = [k, *(x for product in products for x in product.inputs)]
    return [x for x in behind if of(x) == {(x, 1)}]


def as_node(graph: Graph, monomial: Monomial) -> Node:
    own = [atom for atom, _ in _in_order(monomial)]
    return graph.trace(lambda *v: value(monomial, Values(dict(zip(own, v, strict=True)))), *own)

"""Products of powers times data, such as the weight 1 / (2 σ²) of a squared residual.

A node k is read as C · Π atom^power, where C is made of data alone and each atom is a scalar or has
the shape of k. Its logarithm is then a sum, which stays linear in the logarithm of a scale.

The reading holds wherever k is not NaN. A root takes the magnitudes of its factors: where √k is
real, it is √|C| · Π |atom|^(power / 2), so √(s²) is |s|.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.symbolic import linear, operations, powers
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values

# Beside the products: these change a sign or a dtype, and a matrix's factor counts as its root.
_EXPONENTS = {"neg": (1,), "convert_element_type": (1,), "cholesky": (0.5,)}


def is_scalar(monomial: Monomial) -> bool:
    return all(atom.size == 1 for atom, _ in monomial)


def _exponents(k: Node) -> Sequence[float]:
    return _EXPONENTS.get(k.op) or powers.exponents(k)


def _magnitude(atom: Node) -> Node:
    if not atom.nonnegative and "magnitude" not in vars(atom):
        vars(atom)["magnitude"] = Node("abs", (atom,), {}, atom.shape, atom.dtype, lax.abs_p)
    return vars(atom).get("magnitude", atom)


def _factored(k: Node) -> Monomial | None:
    first = k.inputs[0]
    if not operations.is_precise(k) or (not first.is_float and k.op != "select_n"):
        return None
    if k.op == "cholesky" and not is_scalar(of(first)):
        return None
    if exponents := _exponents(k):
        return powers.product(zip(exponents, map(of, k.inputs), strict=False), _magnitude)
    # A scalar factor of every operand passes through a linear operation.
    positions = operations.linear_operands(k, lambda x: x.varies)
    if positions is None:
        return None
    operands = [k.inputs[i] for i in positions]
    found = {of(x) for x in operands if x.literal is None or linear.is_weight(x)}
    return found.pop() if len(found) == 1 and all(map(is_scalar, found)) else None


def of(k: Node) -> Monomial:
    if not k.varies:
        return ONE
    if "monomial" not in vars(k):
        factored = _factored(k) if k.inputs else None
        vars(k)["monomial"] = ((k, 1),) if factored is None else factored
    return vars(k)["monomial"]


def coefficient(k: Node, data: Values) -> Any:
    """C, which is k with ones for its atoms."""

    def source(node: Node) -> Any:
        if not node.varies:
            return data(node)
        if of(node) == ((node, 1),):
            return jnp.ones(node.shape, node.dtype)
        if not any(power % 1 for power in _exponents(node)):
            return None
        operand, *others = map(values, node.inputs)
        # The sign of a definite matrix is that of its diagonal.
        signs = operand[..., :1, :1] if node.op == "cholesky" else operand
        return node.bind(jnp.where(signs < 0, -operand, operand), *others)

    values = Values({}, source)
    return values(k)


def plain(value: Any) -> Any:
    """A single element as a scalar, which broadcasts against any rank."""
    return value.reshape(()) if value.size == 1 else value


def raised(base: Any, power: float) -> Any:
    """A whole power is taken as a product, so the base may be negative."""
    return base if power == 1 else base ** (int(power) if power % 1 == 0 else power)


def value(monomial: Monomial, values: Values) -> Any:
    """Π atom^power."""
    parts = [raised(plain(values(atom)), power) for atom, power in monomial]
    return functools.reduce(jnp.multiply, parts) if parts else 1.0


def sign(monomial: Monomial, values: Values) -> Any:
    """Negative where the product is."""
    signs = [jnp.sign(plain(values(atom))) for atom, power in monomial if power % 2 == 1]
    return functools.reduce(jnp.multiply, signs) if signs else 1.0


class Logarithms:
    """log |k| for nodes of the outer coordinates. `source` knows it for a coordinate itself."""

    def __init__(self, values: Values, source: Any) -> None:
        self.values, self.source = values, source

    def of_monomial(self, monomial: Monomial) -> Any:
        logs = [power * plain(self._of_atom(atom)) for atom, power in monomial]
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
        is_extreme = atom.op in ("min", "max") and all(x.nonnegative for x in atom.inputs)
        if atom.op in operations.JOINS or is_extreme:
            return atom.bind(*map(self, atom.inputs))
        if atom.op == "select_n" and not atom.inputs[0].varies:
            return atom.bind(self.values(atom.inputs[0]), *map(self, atom.inputs[1:]))
        return jnp.log(jnp.abs(self.values(atom)))


def coefficient_node(graph: Graph, k: Node) -> Node:
    products = ancestry([k], lambda x: x.varies and of(x) != ((x, 1),))
    data = list(dict.fromkeys(x for product in products for x in product.inputs if not x.varies))
    return graph.trace(lambda *v: coefficient(k, Values(dict(zip(data, v, strict=True)))), *data)


def as_node(graph: Graph, monomial: Monomial) -> Node:
    own = [atom for atom, _ in monomial]
    return graph.trace(lambda *v: value(monomial, Values(dict(zip(own, v, strict=True)))), *own)

"""Reads a product of powers, such as a · sizeᵇ / c, as the exponential of a linear form.

It is linear in b, log a and log c. So the leaves that are its factors are sampled in logarithms:

    x = unit · exp(u),   log f(u) = log f(x) + Σ log x,

where `unit` is the upper end of x, or 1 if that is infinite. The lower end must be 0. Then the ends
of u are exact, and no rounding moves a point across one.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.measures import Box
from jaxmc.measures.product import Product
from jaxmc.structure.dependence import Coordinates, Reach
from jaxmc.structure.graph import Graph
from jaxmc.structure.steps import Steps
from jaxmc.symbolic import monomials, operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem, leaf_names


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["base", "density"], meta_fields=["logged"]
)
@dataclasses.dataclass(frozen=True)
class InLogs:
    """A density as a function of u. `logged` says, for each leaf, whether it is a logarithm."""

    base: Product
    density: Closure
    logged: tuple[bool, ...]

    def _each(self, fn: Any, point: PyTree) -> list:
        def one(base: Any, leaf: Array, logged: bool) -> Any:
            high = base.support()[1]
            return fn(base, leaf, jnp.where(high < jnp.inf, high, 1)) if logged else None

        return self.base.each(one, point, self.logged)

    def _changed(self, fn: Any, point: PyTree) -> PyTree:
        pairs = zip(self._each(fn, point), jax.tree.leaves(point), strict=True)
        return self.base.unflatten([old if new is None else new for new, old in pairs])

    def point(self, u: PyTree) -> PyTree:
        return self._changed(lambda _, leaf, unit: unit * jnp.exp(leaf), u)

    def inverse(self, x: PyTree) -> PyTree:
        return self._changed(lambda _, leaf, unit: jnp.log(leaf / unit), x)

    def log_jacobian(self, u: PyTree) -> Array:
        logs = self._each(lambda _, leaf, unit: (leaf + jnp.log(unit)).sum(), u)
        return functools.reduce(jnp.add, jax.tree.leaves(logs))

    def in_floats(self, u: PyTree) -> Array:
        """Whether no x has overflowed or underflowed."""
        x = self.point(u)
        tests = self._each(lambda _, leaf, unit: ((leaf > 0) & (leaf < jnp.inf)).all(), x)
        return jnp.stack(jax.tree.leaves(tests)).all()

    def __call__(self, u: PyTree) -> Array:
        x = self.point(u)
        bases = jax.tree.leaves(self._each(lambda base, leaf, _: base.log_density(leaf).sum(), x))
        return self.density(x).astype(self.base.float_dtype) + sum(bases) + self.log_jacobian(u)

    @property
    def elements(self) -> int:
        return self.density.elements

    @property
    def operations(self) -> int:
        return self.density.operations


@dataclasses.dataclass(frozen=True)
class Logarithms:
    """The change of coordinates."""

    leaves: tuple[bool, ...]  # whether each is a logarithm

    def __call__(self, problem: Problem) -> Problem:
        """The same target in u. It has the same mass."""

        def base_of_u(base: Any, is_logged: bool) -> Any:
            high = base.support()[1]
            return Box(-jnp.inf, jnp.where(high < jnp.inf, 0, high)) if is_logged else base

        bases = problem.base.unflatten(problem.base.each(base_of_u, self.leaves))
        density: Any = InLogs(problem.base, problem.density, self.leaves)
        return Problem(Product(bases), density, None, None)

    def account(self, problem: Problem) -> str:
        names = itertools.compress(leaf_names(problem.base.example()), self.leaves)
        return f"Sampled in logarithms: {', '.join(names)}."


#: New coordinates. Each gives the same target in them when called, and its `account` for `explain`.
Change = Logarithms | Steps


def _copied(node: Node) -> Node:
    """The node behind any magnitude and copying."""
    while node.op in operations.READS | {"abs"} and not any(x.varies for x in node.inputs[1:]):
        node = node.inputs[0]
    return node


def _is_power_of_data(node: Node) -> bool:
    return node.op == "pow" and not node.inputs[0].varies


def _shares(node: Node) -> tuple[Node, Node] | None:
    """The a and b of a / (a + b)."""
    found = match(node, ("div", "a", ("add", "a", "b")))
    return (found["a"], found["b"]) if found and found["a"].varies and found["b"].varies else None


def factors(reach: Reach, output: Node, from_zero: Coordinates) -> Coordinates | None:
    """The coordinates that are factors of a power law, or None if the program has no such law.

    One is a product or a share of several exponentials and such coordinates, or any product whose
    logarithm goes into a curved function of other coordinates too. This only decides what is tried.
    """
    order = ancestry([output], lambda x: x.varies)
    reach(output)
    curved = [x for x in order if operations.linear_operands(x, lambda y: y.varies) is None]
    joined = [y for x in curved if x not in reach.positions for y in x.inputs]
    inside, found = set(ancestry(joined, lambda x: x.varies)), None
    for node in order:
        is_log = node.op == "log" and node in inside
        products = node.inputs if is_log else _shares(node) or [node]
        atoms = [atom for product in products for atom, _ in monomials.of(product)]
        own = [x for x in atoms if _copied(x).op != "exp" and not _is_power_of_data(x)]
        plain = all(_copied(x) is reach.vector and reach(x) <= from_zero for x in own)
        if plain and (len(atoms) > 1 or (is_log and own) or _is_power_of_data(node)):
            found = frozenset[int](found or ()).union(*map(reach, own))
    return found


class Exponentials(Graph):
    """Also joins exponentials of affine nodes: C · Π exp(tᵢ)^pᵢ = C · exp(Σ pᵢ tᵢ)."""

    def _rewrite(self, node: Node) -> Node:
        if node.varies and operations.is_precise(node):
            if node.op == "log" and (joined := self._joined(node.inputs[0], 1)) is not None:
                return self.remake(node, [joined])
            if joined := self._share(node) or self._joined(node, 2) or self._power_of_data(node):
                return joined
        return super()._rewrite(node)

    def _power_of_data(self, node: Node) -> Node | None:
        """cᵗ = exp(t log c), if c is positive."""
        if not _is_power_of_data(node) or not self.is_affine(node.inputs[1]):
            return None
        self.conditions["nonnegative"].append(self.trace(lambda c: c > 0, node.inputs[0]))
        return self.trace(lambda c, t: jnp.exp(t * jnp.log(c)), *node.inputs)

    def _share(self, node: Node) -> Node | None:
        """a eˢ / (a eˢ + b eᵗ) = sigmoid(s - t + log(a / b)), if a and b are positive."""
        parts: list[Any] = [self._parts(x) for x in _shares(node) or ()]
        if not parts or None in parts:
            return None
        (a, s), (b, t) = parts
        self.conditions["nonnegative"].append(self.trace(lambda a, b: (a > 0) & (b > 0), a, b))
        return self.trace(lambda a, s, b, t: lax.logistic(s - t + jnp.log(a / b)), a, s, b, t)

    def _parts(self, atom: Node) -> tuple[Node, Node] | None:
        """The data c and the affine t, both of its shape, for which this is c · exp(t)."""
        if atom is not _copied(atom):
            parts = self._parts(atom.inputs[0])
            if parts is None:
                return None
            c, t = (self.remake(atom, [x, *atom.inputs[1:]]) for x in parts)
            return c, parts[1] if atom.op == "abs" else t
        (factor, power), *others = monomials.of(atom) or [(atom, 0)]
        if others or power != 1 or factor.op != "exp" or not self.is_affine(*factor.inputs):
            return None
        t = self.trace(lambda t: jnp.broadcast_to(monomials.plain(t), atom.shape), *factor.inputs)
        return monomials.coefficient_node(self, atom), t

    def _joined(self, node: Node, fewest: int) -> Node | None:
        """If it is a product of at least so many exponentials, and not yet written as one."""
        atoms = monomials.of(node)
        if len(atoms) < fewest or node.op == "exp":
            return None
        if len(atoms) == 1 and node.op == "mul" and any(x.op == "exp" for x in node.inputs):
            return None
        parts: list[Any] = [self._parts(atom) for atom, _ in atoms]
        if None in parts:
            return None

        def joined(c: Array, *pairs: Array) -> Array:
            t: Any = 0
            for (_, power), own_c, own_t in zip(atoms, pairs[::2], pairs[1::2], strict=True):
                c, t = c * monomials.plain(own_c) ** power, t + power * monomials.plain(own_t)
            return c * jnp.exp(jnp.broadcast_to(t, node.shape))

        coefficient = monomials.coefficient_node(self, node)
        return self.trace(joined, coefficient, *itertools.chain(*parts))

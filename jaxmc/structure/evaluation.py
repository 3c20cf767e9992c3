"""The nodes of a `Structure` as JAX functions of the coordinates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.structure.expansion import Atom
from jaxmc.structure.split import Structure
from jaxmc.structure.terms import Place
from jaxmc.symbolic import monomials, operations, powers
from jaxmc.symbolic.monomials import Logarithms
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.powers import ONE
from jaxmc.symbolic.values import Values
from jaxmc.xla import sums


class Outer(NamedTuple):
    """θ and log |θ|, as lists of scalars, so that the bounds see each by itself."""

    values: list[Array]
    logs: list[Array]


class Evaluation:
    """Values at one point. Without `inner`, x is 0; without `outer`, θ is 1."""

    def __init__(
        self,
        structure: Structure,
        data: list[Array],
        outer: Outer | None = None,
        inner: Array | None = None,
        given: dict[Node, Array] | None = None,
    ) -> None:
        self.structure, self.dependence = structure, structure.dependence
        self.dtype, count = structure.vector.dtype, len(structure.outer)
        self.outer = outer or Outer(*([jnp.full((), v, self.dtype)] * count for v in (1, 0)))
        self.inner = inner
        known = dict(zip(structure.data, data, strict=True)) | (given or {})
        self.values = Values(known, self._source)
        self.logs = Logarithms(self.values, lambda node: self._select(node, self.outer.logs))

    def _select(self, node: Node, scalars: list[Array]) -> Array | None:
        """A node that only copies outer coordinates."""
        reach = self.dependence.reach
        if self.dependence.on_inner(node) or node not in reach.selections:
            return None
        at = np.searchsorted(self.structure.outer, reach.positions[node])
        if at.min() == at.max():
            return jnp.broadcast_to(scalars[at.min()], node.shape)
        return jnp.stack(scalars)[at]

    def _source(self, node: Node) -> Array | None:
        structure = self.structure
        if not node.varies:
            return None if node.literal is None else jnp.full(node.shape, node.literal, node.dtype)
        if node is structure.vector:
            x = jnp.zeros(len(structure.inner), self.dtype) if self.inner is None else self.inner
            return structure.joined(x, self.outer.values)
        if node.op == "log" and not self.dependence.on_inner(node) and structure.splits(node):
            return self.logs(node.inputs[0])
        return self._select(node, self.outer.values)

    def of_atom(self, atom: Atom) -> Array:
        """A scalar function of θ in a dispersed leaf. A logarithm is that of its magnitude."""
        assert atom.node is not None
        return (self.logs if atom.kind == "log_outer" else self.values)(atom.node).reshape(())

    def _linear(
        self, node: Node, children: dict[int, Any], addend: Callable, factor: Callable
    ) -> Any:
        """A linear node, with `addend` and `factor` for the operands that do not depend on x."""
        linear = operations.linear_operands(node, self.dependence.on_inner) or ()
        operands = [
            children[i] if i in children else addend(x) if i in linear else factor(x)
            for i, x in enumerate(node.inputs)
        ]
        if all(operands[i] is None for i in linear):
            return None
        if node.op in ("add", "sub") and operands[1] is None:
            return jnp.broadcast_to(operands[0], node.shape)
        pairs = zip(operands, node.inputs, strict=True)
        return node.bind(*(jnp.zeros(x.shape, x.dtype) if v is None else v for v, x in pairs))

    def _coefficient(self, node: Node) -> Array:
        return monomials.coefficient(node, self.values)

    def leaf_weights(self) -> dict[Place, Array]:
        """By how much each element of each leaf counts in the result, apart from its monomial.

        A weight may be a sum over many tied rows, so it is added up in blocks.
        """
        terms = self.structure.terms
        leaves = terms.leaves("general", "dispersed", "square", "product", "linear")

        def factor(node: Node, x: Node) -> Array:
            """Missing data under a mask would give 0 · NaN, and spoil the other uses of a leaf.

            Unmasked, they make the density NaN or infinite everywhere, which its own check finds.
            """
            c = self._coefficient(x)
            if not x.is_float or x.literal is not None or node.op == "triangular_solve":
                return c
            return jnp.where(jnp.isnan(c) | (c == 0 if node.op == "div" else jnp.isinf(c)), 1, c)

        def total(values: list[Array]) -> Array:
            found: dict[Place, Any] = dict(zip(leaves, values, strict=True))
            for place, step in terms.steps.items():
                children = {i: found.get(child) for i, child in step.children}
                if step.kind == "sum":
                    own = functools.partial(factor, place.node)
                    found[place] = self._linear(place.node, children, lambda _: None, own)
                elif step.kind in ("same", "mask"):
                    (child,) = children.values()
                    found[place] = (
                        child if child is None else jnp.broadcast_to(child, place.node.shape)
                    )
            result = found.get(terms.root)
            return jnp.zeros((), self.dtype) if result is None else result.astype(self.dtype)

        zero, pull = jax.vjp(total, [jnp.zeros(x.shape, x.dtype) for x, _ in leaves])
        (weights,) = sums.in_blocks(pull)(jnp.ones_like(zero))
        return dict(zip(leaves, weights, strict=True))

    def rest(self) -> Array:
        """The result without its leaves: all of it that depends on θ alone."""
        terms, values, found = self.structure.terms, self.values, dict[Place, Any]()
        for place, step in terms.steps.items():
            node, children = place.node, {i: found.get(child) for i, child in step.children}
            if step.kind == "sum":
                found[place] = self._linear(node, children, values, values)
            elif step.kind == "same":
                found[place] = children[0]
            elif step.kind == "mask":
                own = {
                    i: jnp.zeros(node.shape, node.dtype) if v is None else v
                    for i, v in children.items()
                }
                found[place] = node.bind(
                    *(own[i] if i in own else values(x) for i, x in enumerate(node.inputs))
                )
            elif (
                step.kind in ("general", "linear")
                and self.dependence.reach(node) & self.dependence.outer
            ):
                is_outer = jnp.isin(self.positions(node), np.array(self.structure.outer, np.int32))
                found[place] = jnp.where(is_outer, values(node), 0)
        result = found.get(terms.root) if terms.steps else values(terms.root.node)
        return jnp.zeros((), self.dtype) if result is None else result.astype(self.dtype)

    def positions(self, node: Node) -> Any:
        """The element of its basis that each element of a ridge depends on, or -1."""
        found = self.dependence(node).positions
        if not isinstance(found, Node):
            return np.asarray(found, np.int32)
        at = jnp.nan_to_num(self.values(found), nan=-1).astype(np.int32)
        return jnp.broadcast_to(at, node.shape)

    def _gained(self, root: Node) -> list[Node]:
        def has_gain(node: Node) -> bool:
            return self.dependence.on_inner(node) and self.dependence(node).gain not in (ONE, None)

        return ancestry([root], has_gain)

    def without_gain(self, root: Node) -> Array:
        """An affine node over its gain, if it has one: A x + b(θ), with a constant A."""
        found: dict[Node, Array] = {}
        for node in self._gained(root):
            gain = self.dependence(node).gain
            assert gain is not None
            children = {
                i: found[x] if x in found else self.values(x)
                for i, x in enumerate(node.inputs)
                if self.dependence.on_inner(x)
            }

            def addend(x: Node, gain: powers.Monomial = gain) -> Array | None:
                if x.literal == 0:
                    return None
                b = self.values(x)
                quotient = b / monomials.value(gain, self.values)
                # A gain may underflow, and data that are 0 must stay so.
                return quotient if x.varies else jnp.where(b == 0, 0, quotient)

            found[node] = self._linear(node, children, addend, self._coefficient)
        return found[root] if root in found else self.values(root)

    def has_moving_offset(self, root: Node) -> bool:
        """Whether the b of `without_gain` depends on θ."""
        dependence, gained = self.dependence, self._gained(root)
        operands = [
            node.inputs[i]
            for node in gained
            for i in operations.linear_operands(node, dependence.on_inner) or ()
        ]
        return any(
            bool(dependence.reach(x) & dependence.outer)
            if dependence.on_inner(x)
            else x.literal != 0
            for x in [root, *operands]
            if x not in gained
        )

"""A log density with θ multiplied out of its linear parts:

    log f = Σ_m κ_m φ_m(θ) + Σ_i g_i(x) - ½ Σ_rows (Σ_m φ_m(θ) (B_m x + c_m))².

The φ_m are monomials of `formulas`. Each B_m x + c_m is a program that is free of θ, and is only
ever applied to a few vectors, so an index array stays an index array. The rows of one square that
share the factor of their weight are a *family*. The g_i are any other terms, which θ must not meet.
"""

import functools
import itertools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.structure.mixed.formulas import Formulas
from jaxmc.structure.split import Structure
from jaxmc.structure.terms import Obstacle, Terms
from jaxmc.symbolic import operations, powers
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.polynomials import Polynomial, collect
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values
from jaxmc.xla.fusion import matmul

#: A polynomial whose coefficients are traced.
Formula = dict[Monomial, Array]
#: Of B x + c, the whole, or B x, or |B| x with the magnitudes of all factors along each path.
Part = Literal["affine", "linear", "magnitudes"]


class Unreadable(Exception):
    """Says what keeps a program from being read as a linear mixed model."""


class Expansion:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.dependence = structure, structure.dependence
        self.formulas, self.output = Formulas(structure), structure.model.as_written
        self.squares: list[Node] = []
        self.others: list[Node] = []  # the g_i
        self.regrouped: dict[Node, Node] = {}
        pending, seen = [self.output], set()
        while pending:
            if (node := pending.pop()) not in seen and self.dependence.on_inner(node):
                seen.add(node)
                pending += self._visit(node)

    def _visit(self, node: Node) -> list[Node]:
        dependence = self.dependence
        degree = dependence(node).degree
        if degree > 1 and operations.linear_operands(node, dependence.on_inner) is not None:
            return list(node.inputs)
        if degree == 2 and node.op == "square":
            self.squares.append(node)
            return []
        if degree == 2 and node.op == "mul":  # (k a) (l a) is k l a².
            try:
                terms = Terms(dependence, node)
            except Obstacle as obstacle:
                raise Unreadable(obstacle.reason) from None
            for _, place in terms.steps[terms.root].children:
                self.regrouped[node] = place.node
                return [place.node]
        if dependence.reach(node).isdisjoint(dependence.outer):
            self.others.append(node)
            return []
        if degree == 1:
            return list(node.inputs)
        raise Unreadable(f"a term in `{node.op}` is no square of a linear form")

    def weights(self, data: Values) -> tuple[Formula, list[tuple[Node, Monomial, Array]], list]:
        """The κ_m; each family's square, factor and weights; and the weights of the g_i."""
        leaves, algebra = self.squares + self.others, self.formulas

        def total(values: list[Array]) -> Formula:
            given = {x: {ONE: value} for x, value in zip(leaves, values, strict=True)}
            return _Walk(self, data, "affine", given)(self.output)

        zeros = [jnp.zeros(x.shape, x.dtype) for x in leaves]
        constants, families, others = total(zeros), [], []
        for i, leaf in enumerate(leaves):
            # The linear part has only the monomials that multiply this leaf.
            def share(value: Array, leaf: Node = leaf) -> Formula:
                given = {x: {ONE: value} if x is leaf else {} for x in leaves}
                return _Walk(self, data, "linear", given)(self.output)

            shares, pull = jax.vjp(share, zeros[i])
            for monomial in shares:
                (weight,) = pull({m: jnp.full_like(c, m == monomial) for m, c in shares.items()})
                if leaf in self.squares and algebra.has_positive_terms(Polynomial.of(monomial)):
                    families.append((leaf, algebra.times(ONE, monomial, 0.5), -2 * weight.ravel()))
                elif leaf in self.others and monomial == ONE:
                    others.append((leaf, weight))
                else:
                    raise Unreadable("a weight that depends on the scales may be negative")
        return constants, families, others

    def rows(self, data: Values, families: list, x: Array, part: Part) -> list[Formula]:
        """For each family, that part of its B_m x + c_m. `x` has a place for every coordinate."""
        walk, found = _Walk(self, data, part, {}, x), []
        for square, factor, weights in families:
            roots, form = jnp.sqrt(weights), walk(square.inputs[0]).items()
            rows = ((m, jnp.where(weights == 0, 0, roots * c.ravel())) for m, c in form)
            found.append({self.formulas.times(m, factor): c.astype(x.dtype) for m, c in rows})
        return found


class _Walk:
    """Each node as a formula whose coefficients are arrays of its shape."""

    def __init__(
        self, expansion: Expansion, data: Values, part: Part, given: dict, x: Array | None = None
    ) -> None:
        self.expansion, self.formulas, self.data = expansion, expansion.formulas, data
        self.part, self.found, self.on_inner = part, given, expansion.dependence.on_inner
        self.copies = None if x is None else Values({expansion.structure.vector: x})

    def __call__(self, node: Node) -> Formula:
        if node not in self.found:
            found = self._find(node)
            self.found[node] = {m: jnp.broadcast_to(c, node.shape) for m, c in found.items()}
        return self.found[node]

    def _find(self, node: Node) -> Formula:
        dependence = self.expansion.dependence
        if not node.varies:
            return {} if node.literal == 0 else {ONE: self.data(node)}
        if node in self.expansion.regrouped:
            return self(self.expansion.regrouped[node])
        if not self.on_inner(node) and (known := self.formulas(node)) is not None:
            return _traced(known, node)
        if node in dependence.reach.selections:
            if self.copies is None or dependence.reach(node) & dependence.outer:
                raise Unreadable("one array of terms holds both scales and effects")
            return {ONE: self.copies(node)}
        if node.op in operations.PRODUCTS - {"conv_general_dilated"}:
            return self._product(node)
        if (linear := operations.linear_operands(node, lambda x: x.varies)) is not None:
            return self._linear(node, linear)
        monomial, c = self._one_term(node.inputs[0])
        if node.op == "log":
            logs = self.formulas.log(Polynomial.of(monomial))
            return collect([(ONE, jnp.log(abs(c))), *_traced(logs, node).items()])
        for power in powers.exponents(node):
            raised = self.formulas.times(ONE, monomial, power)
            return {raised: abs(c) ** power if power % 1 else c ** int(power)}
        raise Unreadable(f"`{node.op}` joins the scales with the data of each row")

    def _one_term(self, node: Node) -> tuple[Monomial, Array]:
        if self.on_inner(node) or len(self(node)) != 1:
            raise Unreadable("a variance differs from row to row by more than a known factor")
        return next(iter(self(node).items()))

    def _addend(self, node: Node, of: Node) -> Formula:
        """A prior on θ stays as written, for the bounds' sake, but for logs that may cancel."""
        if self.part != "affine" and self.on_inner(of) and not self.on_inner(node):
            return {}
        if self.copies is None and node.varies and not self.on_inner(node):
            has_log = any(map(_may_cancel, ancestry([node], lambda x: x.varies)))
            if not has_log and (whole := self.formulas.whole(node)) is not None:
                return _traced(whole, node)
            linear = operations.linear_operands(node, lambda x: x.varies)
            if has_log and linear is not None and node.op in operations.LINEAR:
                return self._linear(node, linear)
        return self(node)

    def _linear(self, node: Node, linear: Any) -> Formula:
        parts = {i: self._addend(node.inputs[i], node) for i in linear}
        bind: Any = node.bind
        if self.part == "magnitudes" and self.on_inner(node):
            bind = {"sub": lax.add, "neg": abs}.get(node.op, bind)

        def operand(monomial: Monomial, i: int, x: Node) -> Array:
            if i not in parts:
                return self.data(x)
            return parts[i][monomial] if monomial in parts[i] else jnp.zeros(x.shape, x.dtype)

        return {
            m: bind(*(operand(m, i, x) for i, x in enumerate(node.inputs)))
            for m in sorted(set().union(*parts.values()))
        }

    def _product(self, node: Node) -> Formula:
        first, second = node.inputs
        bind: Any = node.bind
        if node.op == "dot_general":
            bind = functools.partial(bind, precision=(lax.Precision.HIGHEST,) * 2)
        if node.op == "triangular_solve":
            a, b = self._inverse(node), self(second)
            bind = matmul if node.params["left_side"] else lambda a, b: matmul(b, a)
        elif node.op == "div" and second.varies:
            a, b, bind = self(first), self._reciprocal(second), lax.mul
        else:
            a, b = self(first), self(second)
        if self.part == "magnitudes" and self.on_inner(node):
            a, b = jax.tree.map(abs, (a, b))
        return collect(
            (self.formulas.times(m, n), bind(a[m], b[n])) for m, n in itertools.product(a, b)
        )

    def _reciprocal(self, node: Node) -> Formula:
        if (known := self.formulas(node)) is not None:
            return _traced(self.formulas.reciprocal(known, node.shape), node)
        monomial, c = self._one_term(node)
        return {self.formulas.times(ONE, monomial, -1): 1 / c}

    def _inverse(self, solve: Node) -> Formula:
        matrix = solve.inputs[0]
        if matrix.varies and (known := self.formulas.inverse(solve)) is not None:
            return _traced(known, matrix)
        monomial, c = self._one_term(matrix)
        if monomial != ONE and solve.params["unit_diagonal"]:
            raise Unreadable("it solves with a matrix that depends on the scales")
        unit = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
        return {self.formulas.times(ONE, monomial, -1): solve.bind(c, unit)}


def _may_cancel(node: Node) -> bool:
    """Whether it is a log, but not that of a `logsumexp`, whose parts have no bounds alone."""
    if node.op != "log":
        return False
    return all(x.op != "reduce_max" for x in ancestry([node], lambda x: x.varies))


def _traced(formula: Polynomial, like: Node) -> Formula:
    """A coefficient that is one number throughout is not kept as a large constant."""

    def array(c: Any) -> Array:
        c = np.asarray(c, like.dtype)
        is_flat = math.prod(c.shape) and (c == c.flat[0]).all()
        return jnp.broadcast_to(c.flat[0] if is_flat else c, like.shape)

    return {monomial: array(c) for monomial, c in formula.terms}

"""Small functions of the outer coordinates θ, element by element, as sums of monomials.

The variables are the "coordinate"s, and each "element" of a node that has no other formula. By the
rules of `symbolic/algebra.py`, the Cholesky factor of diag(τ) [[1, ρ], [ρ, 1]] diag(τ) has the
entries τ₀, τ₁ ρ and τ₁ √(1 - ρ²), whose logarithms have tight bounds over any range of τ. Each step
is an identity wherever the program is not NaN.

An atom a of unknown sign has two magnitudes. "abs" is |a|. "unsigned" is a itself, in a monomial
that is NaN where a is negative.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.structure.evaluation import Outer
from jaxmc.structure.split import Structure
from jaxmc.symbolic import operations, powers
from jaxmc.symbolic.algebra import Algebra
from jaxmc.symbolic.monomials import raised
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.polynomials import Atom, Polynomial, collect
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values
from jaxmc.tracing import on_host

#: A node of up to this many elements may be taken apart into atoms.
SMALL = 9


def _core(atom: Atom) -> Atom:
    """The atom behind a magnitude."""
    return atom.arguments[0].atoms[0] if atom.kind in ("abs", "unsigned") else atom


class Formulas(Algebra[Polynomial]):
    """The algebra on one structure's θ, and the formula of each node that has one."""

    polynomial = Polynomial

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self.structure, self.dependence = structure, structure.dependence
        self._found: dict[Node, Polynomial | None] = {}

    def magnitude(self, atom: Atom, kind: str = "abs") -> Atom:
        if self.known_positive(atom):
            return atom
        return self.atom(kind, Polynomial.of(atom), positive=True).atoms[0]

    def times(self, m: Monomial, n: Monomial = ONE, power: float = 1) -> Monomial:
        """m · n^power, with one spelling for the powers of an atom and of its magnitudes."""
        pairs: Any = powers.product([(1, m), (power, n)], self.magnitude)
        own, found = dict(pairs), []
        for a, total in collect((_core(atom), e) for atom, e in pairs).items():
            odd = own.get(a, 0) % 2
            if any(atom.kind == "unsigned" and _core(atom) is a for atom in own):
                found += [(self.magnitude(a, "unsigned"), total)]
            elif total % 2 == odd or self.known_positive(a):
                found += [(a, total)]
            else:
                found += [(a, odd), (self.magnitude(a), total - odd)]
        return powers.times(ONE, found)

    def reduce(self, p: Polynomial) -> Polynomial:
        return super().reduce(Polynomial((self.times(m), c) for m, c in p.terms))

    def written_out(self, atom: Atom, exponent: float) -> Polynomial | None:
        return None if atom.kind == "abs" else super().written_out(_core(atom), exponent)

    def shared(self, atom: Atom, exponents: list[float]) -> float:
        # To clear a denominator that is no scale, such as cosh θ, would make the sum overflow.
        clears = _core(atom).kind != "element" or min(exponents) > 0
        is_scale = clears and atom.kind != "abs" and self.known_positive(atom)
        return min(exponents) if is_scale or len(set(exponents)) == 1 else 0

    def power(self, p: Polynomial, exponent: float) -> Polynomial:
        monomial, c = self.factor(p).term
        if exponent % 1 and c > 0:  # A root is NaN unless the only factor with a sign is positive.
            known = powers.deciding(monomial, self.known_positive)
            own = ((self.magnitude(a, "unsigned") if a in known else a, e) for a, e in monomial)
            monomial = powers.times(ONE, own)
        return self.reduce(super().power(Polynomial([(monomial, c)]), exponent))

    def log(self, p: Polynomial) -> Polynomial:
        """Both magnitudes have the same one."""
        monomial, c = self.factor(p).term
        return super().log(Polynomial.of(tuple((_core(a), e) for a, e in monomial)) * c)

    def mul(self, a: Polynomial, b: Polynomial) -> Polynomial:
        return self.reduce(a * b)

    def dot(self, a: Iterable[Polynomial], b: Iterable[Polynomial]) -> Polynomial:
        return sum(map(self.mul, a, b), Polynomial())

    def _cholesky(self, a: np.ndarray) -> np.ndarray:
        root = np.full(a.shape, Polynomial())
        for i, j in zip(*np.tril_indices(len(a)), strict=True):
            rest = a[i, j] - self.dot(root[i, :j], root[j, :j])
            root[i, j] = (
                self.mul(rest, self.power(root[j, j], -1)) if j < i else self.power(rest, 0.5)
            )
        return root

    def _inverse_of_lower(self, a: np.ndarray) -> np.ndarray:
        inverse = np.full(a.shape, Polynomial())
        for i, j in zip(*np.tril_indices(len(a)), strict=True):
            rest = Polynomial.of(i == j) - self.dot(a[i, :i], inverse[:i, j])
            inverse[i, j] = self.mul(rest, self.power(a[i, i], -1))
        return inverse

    def _each(self, fn: Callable, array: Polynomial, shape: tuple, rank: int = 0) -> Polynomial:
        """`fn` of each formula, or each matrix of them for `rank` 2. Equal ones are taken once."""
        event, terms = shape[len(shape) - rank :], dict(array.terms)
        stacked = np.stack([np.broadcast_to(c, shape) for c in (0.0, *terms.values())], -1)
        cases, which = np.unique(
            stacked.reshape(-1, *event, len(terms) + 1), return_inverse=True, axis=0
        )
        found: dict[Monomial, np.ndarray] = {}
        for number, case in enumerate(cases):
            own = np.full(event, Polynomial())
            for at in np.ndindex(event):
                own[at] = Polynomial(zip(terms, case[at][1:], strict=True))
            with np.errstate(all="ignore"):
                results: Any = np.asarray(fn(own if rank else own[()]))
            for at in np.ndindex(event):
                for monomial, c in results[at].terms:
                    found.setdefault(monomial, np.zeros((len(cases), *event)))[number, *at] = c
        return Polynomial((m, c[which.ravel()].reshape(shape)) for m, c in found.items())

    def reciprocal(self, array: Polynomial, shape: tuple) -> Polynomial:
        return self._each(lambda own: self.power(own, -1), array, shape)

    def inverse(self, solve: Node) -> Polynomial | None:
        """What a `triangular_solve` multiplies by."""
        matrix, params = solve.inputs[0], solve.params
        if (array := self(matrix)) is None or params["unit_diagonal"]:
            return None

        def inverse(a: np.ndarray) -> np.ndarray:
            found = self._inverse_of_lower(a if params["lower"] else a.T)
            return found.T if params["lower"] == params["transpose_a"] else found

        return self._each(inverse, array, matrix.shape, 2)

    def _element(self, node: Node, index: int) -> Polynomial:
        if node.op == "exp" and operations.is_precise(node):
            return self.exp(self._element(node.inputs[0], index))
        return self.atom("element", node=node, at=index, positive=node.nonnegative)

    def whole(self, node: Node) -> Polynomial | None:
        """With an atom for each element, if it is small."""
        if not node.is_float or node.size > SMALL:
            return None
        units = np.eye(node.size).reshape(node.size, *node.shape)
        return sum((self._element(node, i) * c for i, c in enumerate(units)), Polynomial())

    def __call__(self, node: Node) -> Polynomial | None:
        """Of a node that does not depend on x, with NumPy arrays as coefficients."""
        if node not in self._found:
            found = self._find(node) if operations.is_precise(node) else None
            self._found[node] = self.whole(node) if found is None else found
        return self._found[node]

    def _find(self, node: Node) -> Polynomial | None:
        reach = self.dependence.reach
        if not node.varies:
            value = _known(node)
            return None if value is None else Polynomial.of(value)
        if node in reach.selections:
            at = reach.positions[node]
            return sum((self._coordinate(i) * (at == i) for i in sorted(reach(node))), Polynomial())
        if any(map(self.dependence.on_inner, node.inputs)):
            return None
        if node.op in ("mul", "div", "dot_general"):
            a, b = map(self, node.inputs)
            if a is None or b is None:
                return None
            b = self.reciprocal(b, node.inputs[1].shape) if node.op == "div" else b
            rule = RULES["mul" if node.op == "div" else node.op]
            pairs = itertools.product(a.terms, b.terms)
            terms = ((powers.times(m, n), rule(c, k, **node.params)) for (m, c), (n, k) in pairs)
            return self.reduce(Polynomial(terms))
        if node.op in operations.LINEAR:
            return self._linear(node)
        own: Any = {"log": self.log, "cholesky": self._cholesky}.get(node.op)
        if exponents := powers.exponents(node):
            own = functools.partial(self.power, exponent=exponents[0])
        if own is None or (array := self(node.inputs[0])) is None:
            return None
        return self._each(own, array, node.shape, 2 * (node.op == "cholesky"))

    def _linear(self, node: Node) -> Polynomial | None:
        linear = operations.linear_operands(node, lambda x: x.varies) or ()
        parts: list[Any] = [
            self(x) if i in linear else _known(x) for i, x in enumerate(node.inputs)
        ]
        if not linear or any(part is None for part in parts):
            return None
        parts = [dict(part.terms) if i in linear else part for i, part in enumerate(parts)]

        def apply(monomial: Monomial) -> np.ndarray:
            operands = [
                part.get(monomial, np.zeros(x.shape)) if isinstance(part, dict) else part
                for part, x in zip(parts, node.inputs, strict=True)
            ]
            if node.op in RULES:
                return np.broadcast_to(RULES[node.op](*operands, **node.params), node.shape)
            return on_host.run(node.bind, [x.type for x in node.inputs], operands)

        return Polynomial((m, apply(m)) for m in set().union(*(parts[i] for i in linear)))

    def _coordinate(self, i: int) -> Polynomial:
        place, positive = self.structure.outer.index(i), self.structure.ends.positive[i]
        return self.atom("coordinate", at=place, positive=positive)

    def data(self) -> list[Node]:
        """What the atoms need beside θ."""
        elements = [atom.node for own in self.atoms.values() for atom in own if atom.node]
        read = [x for node in ancestry(elements, lambda x: x.varies) for x in node.inputs]
        return [x for x in dict.fromkeys(elements + read) if not x.varies and x.literal is None]


def _known(node: Node) -> np.ndarray | None:
    """The value of a literal, or of a small array that the program makes from nothing."""
    if node.literal is not None:
        return np.broadcast_to(node.literal, node.shape)
    if node.size > SMALL**2 or any(x.op == "argument" for x in ancestry([node])):
        return None
    return on_host.run(lambda: Values({})(node), [], [])


class Point:
    """The values of formulas at one θ."""

    def __init__(self, formulas: Formulas, data: dict[Node, Array], outer: Outer) -> None:
        self.formulas, self.outer, self.dtype = formulas, outer, outer.values[0].dtype
        self.values = Values(data, self._source)
        self.atom = functools.cache(self._atom)

    def _source(self, node: Node) -> Array | None:
        structure, reach = self.formulas.structure, self.formulas.dependence.reach
        if not node.varies:
            return None if node.literal is None else jnp.full(node.shape, node.literal, node.dtype)
        if node not in reach.selections:
            return None
        # Only an element that no atom depends on can be an inner coordinate.
        at = np.searchsorted(structure.outer[:-1], reach.positions[node])
        if at.min() == at.max():
            return jnp.broadcast_to(self.outer.values[at.min()], node.shape)
        return jnp.stack(self.outer.values)[at]

    def _atom(self, atom: Atom) -> Array:
        if atom.node is not None:
            return self.values(atom.node).ravel()[atom.at].astype(self.dtype)
        if atom.kind == "coordinate":
            return self.outer.values[atom.at]
        if atom.kind == "log":
            a = _core(atom.arguments[0].atoms[0])
            return self.outer.logs[a.at] if a.kind == "coordinate" else jnp.log(abs(self.atom(a)))
        inner = self(*atom.arguments)
        return jnp.exp(inner) if atom.kind == "exp" else inner

    def monomial(self, monomial: Monomial) -> Array:
        """a |a|^p is taken as sign(a) |a|^(p + 1), which has bounds where a is 0."""
        signs = {_core(atom) for atom, _ in monomial if atom.kind == "abs"}

        def factor(atom: Atom, power: float) -> Array:
            a = self.atom(_core(atom))
            if atom in signs:
                return jnp.sign(a)
            if atom.kind == "abs":
                return abs(a) ** float(power + dict(monomial).get(_core(atom), 0))
            return raised(abs(a) if power % 1 else a, power)

        factors = list(itertools.starmap(factor, monomial))
        return functools.reduce(jnp.multiply, factors) if factors else jnp.ones((), self.dtype)

    def __call__(self, formula: Polynomial) -> Array:
        terms = [float(c) * self.monomial(monomial) for monomial, c in formula.terms]
        return functools.reduce(jnp.add, terms) if terms else jnp.zeros((), self.dtype)

    def matrix(self, rows: Sequence[Sequence[Polynomial]]) -> Array:
        return jnp.stack([jnp.stack(list(map(self, row))) for row in rows])

"""Small functions of the outer coordinates θ, element by element, as sums of monomials.

A monomial is a product of powers of *atoms*: a coordinate, a sum that does not factor, the log of
an atom's magnitude, or an element of any other node. In this form the Cholesky factor of
diag(τ) [[1, ρ], [ρ, 1]] diag(τ) has the entries τ₀, τ₁ ρ and τ₁ √(1 - ρ²), whose logarithms have
tight bounds over any range of τ. Each step is an identity wherever the program is not NaN.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.structure.evaluation import Outer
from jaxmc.structure.split import Structure
from jaxmc.symbolic import operations
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.values import Values
from jaxmc.tracing import on_host

#: A node of up to this many elements may be taken apart into atoms.
SMALL = 9
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}


class Sign(enum.IntEnum):
    """What multiplies a power of |a|."""

    NONE = 0
    OWN = 1  # the sign of a
    POSITIVE = 2  # nothing, and a is not negative where the monomial is not NaN


#: For each atom in order its number, the power of its magnitude, and its sign.
Monomial = tuple[tuple[int, float, Sign], ...]
#: The coefficient of each monomial: a number in a formula, and an array for a whole node.
Formula = dict[Monomial, Any]
ONE: Monomial = ()


class _Atom(NamedTuple):
    kind: Literal["coordinate", "element", "sum", "log"]
    what: Any  # its place among the outer ones; a node and a flat index; the terms; an atom


def times(a: Monomial, b: Monomial) -> Monomial:
    found = {atom: (power, sign) for atom, power, sign in a}
    for atom, power, sign in b:
        old, other = found.get(atom, (0.0, Sign.NONE))
        found[atom] = (
            old + power,
            Sign(min(sign | other if (sign | other) > 1 else sign ^ other, 2)),
        )
    return tuple((a, p, s) for a, (p, s) in sorted(found.items()) if p or s == Sign.OWN)


def raised(monomial: Monomial, power: float) -> Monomial:
    """An odd power keeps the signs. Any other is that of the magnitude."""
    lost = Sign.OWN if power % 2 == 1 else Sign.NONE
    return tuple((a, p * power, lost if s == Sign.OWN else s) for a, p, s in monomial)


def collect(terms: Iterable[tuple[Monomial, Any]]) -> Formula:
    found: Formula = {}
    for monomial, c in terms:
        found[monomial] = found[monomial] + c if monomial in found else c
    return found


def add(*formulas: Formula) -> Formula:
    """For coefficients that are known now."""
    terms = collect(itertools.chain(*(formula.items() for formula in formulas)))
    return {monomial: c for monomial, c in sorted(terms.items()) if np.any(c)}


def scale(formula: Formula, factor: Any) -> Formula:
    return {monomial: factor * c for monomial, c in formula.items()}


def exponent(node: Node) -> float | None:
    """If the node is a fixed power of its first operand."""
    if node.op == "pow":
        return node.inputs[1].literal
    return float(node.params["y"]) if node.op == "integer_pow" else _POWERS.get(node.op)


def is_small_data(node: Node) -> bool:
    return node.is_float and node.size <= SMALL


class Formulas:
    """The algebra on one structure's θ, and the formula of each node that has one."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.dependence = structure, structure.dependence
        self.atoms: list[_Atom] = []
        self._found: dict[Node, Formula | None] = {}

    def _atom(self, kind: Any, what: Any, positive: bool = False) -> Monomial:
        if (atom := _Atom(kind, what)) not in self.atoms:
            self.atoms.append(atom)
        return ((self.atoms.index(atom), 1.0, Sign.POSITIVE if positive else Sign.OWN),)

    def _expanded(self, monomial: Monomial, c: float) -> Formula:
        """With any sum multiplied out that stands to the first power."""
        for factor in monomial:
            (kind, terms), (_, power, sign) = self.atoms[factor[0]], factor
            if kind == "sum" and power == 1 and sign != Sign.NONE:
                return self.mul({tuple(f for f in monomial if f != factor): c}, dict(terms))
        return {monomial: c}

    def mul(self, a: Formula, b: Formula) -> Formula:
        pairs = itertools.product(a.items(), b.items())
        return add(*(self._expanded(times(m, n), c * k) for (m, c), (n, k) in pairs))

    def _factored(self, formula: Formula) -> tuple[Monomial, float]:
        """As one term: what all terms share, times an atom for the rest."""
        if len(formula) <= 1:
            return next(iter(formula.items()), (ONE, 0.0))
        shared = []
        for atom in sorted({atom for monomial in formula for atom, _, _ in monomial}):
            own = {
                next((f for f in m if f[0] == atom), (atom, 0.0, Sign.POSITIVE)) for m in formula
            }
            # To clear a denominator that is no scale, such as cosh θ, would make the sum overflow.
            kind, what = self.atoms[atom]
            clears = kind != "element" or what[0].op == "exp" or min(own)[1] > 0
            if len(own) == 1 or (clears and all(sign == Sign.POSITIVE for _, _, sign in own)):
                shared += [min(own)] * bool(min(own)[1])
        terms = sorted((times(m, raised(tuple(shared), -1)), c) for m, c in formula.items())
        first = terms[0][1]
        positive = all(c / first > 0 and all(f[2] != Sign.OWN for f in m) for m, c in terms)
        rest = self._atom("sum", tuple((m, c / first) for m, c in terms), positive)
        return times(tuple(shared), rest), first

    def power(self, formula: Formula, power: float) -> Formula:
        monomial, c = self._factored(formula)
        if power % 1:  # A root is NaN unless the only factor with a sign is positive.
            if c > 0 and sum(sign == Sign.OWN for _, _, sign in monomial) == 1:
                monomial = tuple((a, p, s and Sign.POSITIVE) for a, p, s in monomial)
            c = abs(c)
        return add(self._expanded(raised(monomial, power), np.float64(c) ** power))

    def log(self, formula: Formula) -> Formula:
        """Of the magnitude."""
        monomial, c = self._factored(formula)
        return add({ONE: np.log(abs(c))}, *({self._atom("log", a): p} for a, p, _ in monomial))

    def dot(self, a: Iterable[Formula], b: Iterable[Formula]) -> Formula:
        return add(*map(self.mul, a, b))

    def _less(self, a: Formula, left: Iterable[Formula], right: Iterable[Formula]) -> Formula:
        return add(a, scale(self.dot(left, right), -1))

    def _cholesky(self, a: np.ndarray) -> np.ndarray:
        root = np.full(a.shape, {})
        for i, j in zip(*np.tril_indices(len(a)), strict=True):
            rest = self._less(a[i, j], root[i, :j], root[j, :j])
            root[i, j] = (
                self.mul(rest, self.power(root[j, j], -1)) if j < i else self.power(rest, 0.5)
            )
        return root

    def _inverse_of_lower(self, a: np.ndarray) -> np.ndarray:
        inverse = np.full(a.shape, {})
        for i, j in zip(*np.tril_indices(len(a)), strict=True):
            rest = self._less({ONE: float(i == j)}, a[i, :i], inverse[:i, j])
            inverse[i, j] = self.mul(rest, self.power(a[i, i], -1))
        return inverse

    def _each(self, fn: Callable, array: Formula, shape: tuple, rank: int = 0) -> Formula:
        """`fn` of each formula, or each matrix of them for `rank` 2. Equal ones are taken once."""
        event = shape[len(shape) - rank :]
        stacked = np.stack(
            [np.zeros(shape), *(np.broadcast_to(c, shape) for c in array.values())], -1
        )
        cases, which = np.unique(
            stacked.reshape(-1, *event, len(array) + 1), return_inverse=True, axis=0
        )
        found: Formula = {}
        for number, case in enumerate(cases):
            own = np.full(event, {})
            for at in np.ndindex(event):
                own[at] = add(dict(zip(array, case[at][1:], strict=True)))
            with np.errstate(all="ignore"):
                results: Any = np.asarray(fn(own if rank else own[()]))
            for at in np.ndindex(event):
                for monomial, c in results[at].items():
                    found.setdefault(monomial, np.zeros((len(cases), *event)))[number, *at] = c
        return {monomial: c[which.ravel()].reshape(shape) for monomial, c in found.items()}

    def reciprocal(self, array: Formula, shape: tuple) -> Formula:
        return self._each(lambda own: self.power(own, -1), array, shape)

    def inverse(self, solve: Node) -> Formula | None:
        """What a `triangular_solve` multiplies by."""
        matrix, params = solve.inputs[0], solve.params
        if (array := self(matrix)) is None or params["unit_diagonal"]:
            return None

        def inverse(a: np.ndarray) -> np.ndarray:
            found = self._inverse_of_lower(a if params["lower"] else a.T)
            return found.T if params["lower"] == params["transpose_a"] else found

        return self._each(inverse, array, matrix.shape, 2)

    def whole(self, node: Node) -> Formula | None:
        """With an atom for each element, if it is small."""
        if not is_small_data(node):
            return None
        units = np.eye(node.size).reshape(node.size, *node.shape)
        return {self._atom("element", (node, i), node.nonnegative): c for i, c in enumerate(units)}

    def __call__(self, node: Node) -> Formula | None:
        """Of a node that does not depend on x, with NumPy arrays as coefficients."""
        if node not in self._found:
            found = self._find(node) if operations.is_precise(node) else None
            self._found[node] = self.whole(node) if found is None else add(found)
        return self._found[node]

    def _find(self, node: Node) -> Formula | None:
        reach, outer = self.dependence.reach, self.structure.outer
        if not node.varies:
            value = _known(node)
            return None if value is None else {ONE: value.astype(float)}
        if node in reach.selections:
            return {
                self.coordinate(outer.index(i)): (reach.positions[node] == i).astype(float)
                for i in sorted(reach(node))
            }
        if any(map(self.dependence.on_inner, node.inputs)):
            return None
        if node.op in ("mul", "div", "dot_general"):
            a, b = map(self, node.inputs)
            if a is None or b is None:
                return None
            b = self.reciprocal(b, node.inputs[1].shape) if node.op == "div" else b
            rule = RULES["mul" if node.op == "div" else node.op]
            products = (
                scale(self._expanded(times(m, n), 1.0), rule(a[m], b[n], **node.params))
                for m, n in itertools.product(a, b)
            )
            return add(*products)
        if node.op in operations.LINEAR:
            return self._linear(node)
        own: Any = {"log": self.log, "cholesky": self._cholesky}.get(node.op)
        if (power := exponent(node)) is not None:
            own = functools.partial(self.power, power=power)
        if own is None or (array := self(node.inputs[0])) is None:
            return None
        return self._each(own, array, node.shape, 2 * (node.op == "cholesky"))

    def _linear(self, node: Node) -> Formula | None:
        linear = operations.linear_operands(node, lambda x: x.varies) or ()
        parts: list[Any] = [
            self(x) if i in linear else _known(x) for i, x in enumerate(node.inputs)
        ]
        if not linear or any(part is None for part in parts):
            return None

        def apply(monomial: Monomial) -> np.ndarray:
            operands = [
                part.get(monomial, np.zeros(x.shape)) if isinstance(part, dict) else part
                for part, x in zip(parts, node.inputs, strict=True)
            ]
            if node.op in RULES:
                return np.broadcast_to(RULES[node.op](*operands, **node.params), node.shape)
            return on_host.run(node.bind, [x.type for x in node.inputs], operands)

        return {m: apply(m) for m in sorted(set().union(*(parts[i] for i in linear)))}

    def coordinate(self, place: int) -> Monomial:
        positive = self.structure.ends.positive[self.structure.outer[place]]
        return self._atom("coordinate", place, positive)

    def data(self) -> list[Node]:
        """What the atoms need beside θ."""
        elements = [what[0] for kind, what in self.atoms if kind == "element"]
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

    def _element(self, node: Node, index: int) -> Array:
        return self.values(node).ravel()[index].astype(self.dtype)

    def _atom(self, number: int) -> Array:
        kind, what = self.formulas.atoms[number]
        if kind == "log":
            kind, own = self.formulas.atoms[what]
            if kind == "element" and own[0].op == "exp":
                return self._element(own[0].inputs[0], own[1])
            return self.outer.logs[own] if kind == "coordinate" else jnp.log(abs(self.atom(what)))
        if kind == "coordinate":
            return self.outer.values[what]
        return self._element(*what) if kind == "element" else self(dict(what))

    def monomial(self, monomial: Monomial) -> Array:
        def factor(atom: int, power: float, sign: Sign) -> Array:
            a = self.atom(atom)
            if power % 1 == 0 and (sign == Sign.POSITIVE or power % 2 == sign):
                return a if power == 1 else a ** int(power)
            return abs(a) ** power * (jnp.sign(a) if sign == Sign.OWN else 1)

        factors = list(itertools.starmap(factor, monomial))
        return functools.reduce(jnp.multiply, factors) if factors else jnp.ones((), self.dtype)

    def __call__(self, formula: Formula) -> Array:
        terms = [float(c) * self.monomial(monomial) for monomial, c in formula.items()]
        return functools.reduce(jnp.add, terms) if terms else jnp.zeros((), self.dtype)

    def matrix(self, rows: Sequence[Sequence[Formula]]) -> Array:
        return jnp.stack([jnp.stack(list(map(self, row))) for row in rows])

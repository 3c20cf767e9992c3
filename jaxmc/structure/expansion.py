"""A term g(t, θ) as a polynomial in a few kinds of atoms, so that what cancels does so exactly.

A bound on k log k - k log(k + μ), or on log Γ(y + k) - log Γ(k), that takes each part by itself is
off by a multiple of k. Written out in the atoms below, such parts meet and vanish, however the term
was spelled. Beside the rules of `symbolic/algebra.py`, these hold wherever the original is not NaN:

    log(exp(a) + exp(b)) = a + softplus(b - a),      softplus(-z) = softplus(z) - z
    1 / p = exp(-log p),      p^q = exp(q log p),      max(a, b) = (a + b + |a - b|) / 2
    log(where(c, p, q)) = where(c, log p, log q),      for data c
    softplus(|z|) = softplus(z) + (|z| - z) / 2
    log Γ(x + c) = log Γ(x) + m(x, c) + log Γ(c + 1)
    log Γ(x) = (x - ½) log x - x + ω(x) + log √2π

with m and ω as in `bounds/log_gamma.py`. A rule that needs data not to be negative leaves their
logarithm, or m, in the result. That is NaN if they are, and then the term has no bound. A function
of θ whose logarithm is an atom must be positive, which each cell checks.
"""

import math
from collections.abc import Callable

from jax.scipy import special

from jaxmc.bounds.graph import is_composite
from jaxmc.structure.dependence import Dependences
from jaxmc.symbolic import algebra, operations, polynomials
from jaxmc.symbolic.matching import match, spread
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import compat

_KEEP_POSITIVE = operations.READS | {"add", "sub", "mul", "div", "pow", "integer_pow"}


class Unreadable(Exception):
    """The term has an operation for which there is no rule."""


class Atom(polynomials.Atom):
    """One of these kinds.

    - "t": the linear form.
    - "outer", "log_outer": a scalar `node` that depends on θ alone, or its logarithm.
    - "data", "mask", "unmask": a `node` of data, seen through the views in `at`. A mask is 1 where
      the node is true, and hides NaN elsewhere.
    - "sum", "log", "lgamma": that function of a polynomial of data.
    - The name of a curve in `bounds/sheets.py`. The argument of "exp" is one monomial.
    """

    kind: str

    @property
    def on_t(self) -> bool:
        return any(atom.kind == "t" for atom in (self, *self.within))

    @property
    def on_outer(self) -> bool:
        return any(atom.kind in ("outer", "log_outer") for atom in (self, *self.within))

    @property
    def varies(self) -> bool:
        return self.on_t or self.on_outer


class Polynomial(polynomials.Polynomial):
    most_products = 200


def _given(p: Polynomial, one: Atom, zero: Atom) -> Polynomial:
    """p where one mask is 1 and the other 0."""
    parts = p.by(lambda atom: atom in (one, zero))
    return sum((part for own, part in parts.items() if zero not in dict(own)), Polynomial())


def _choice(masks: tuple[Atom, Atom], chosen: Polynomial, other: Polynomial) -> Polynomial:
    true, false = map(Polynomial.of, masks)
    return true * _given(chosen, *masks) + false * _given(other, *masks[::-1])


def _varies(atom: Atom) -> bool:
    return atom.varies


def _is_log_ndtr(whole: Node) -> bool:
    jaxpr, name = compat.callee(whole.params["call"].inputs[0].params)
    named = (name or "").lstrip("_") == "log_ndtr"
    return named and is_composite("log_ndtr", jaxpr, list(whole.inputs))


class Algebra(algebra.Algebra[Polynomial]):
    """The rules above."""

    polynomial, atom_type = Polynomial, Atom

    def masks(self, test: Node | None, views: tuple) -> tuple[Atom, Atom]:
        """Where a test of data is true, and where it is false."""
        true, false = (self.atom(kind, node=test, at=views) for kind in ("mask", "unmask"))
        return true.atoms[0], false.atoms[0]

    def magnitude(self, atom: Atom) -> Atom:
        """Data stand for their own, so that their logarithm is NaN if they are negative."""
        if atom.varies and not atom.positive:
            raise Unreadable
        plain = atom.kind in ("exp", "data", "sum")
        return atom if plain else self.atom("sum", Polynomial.of(atom)).atoms[0]

    def exp(self, p: Polynomial) -> Polynomial:
        if abs(dict(p.terms).get((), 0)) > 60:
            raise Unreadable
        return super().exp(p)

    def _whole(self, data: Polynomial) -> Polynomial:
        """Data as one term whose sign is that of at most one atom."""
        (monomial, value), *others = data.terms
        if not others and value > 0 and [abs(power) for _, power in monomial] in ([], [1]):
            return data
        if not data.atoms:
            raise Unreadable
        return self.atom("sum", data)

    def _cleared(self, p: Polynomial) -> tuple[Polynomial, Polynomial] | None:
        """If p has whole powers of some 1 + exp(z): p times such a power, and its logarithm."""
        for atom in (atom for atom in p.atoms if atom.kind == "exp"):
            inner, *_ = atom.arguments[0].atoms
            powers = set(p.exponents(atom))
            plain = inner.kind == "softplus" and atom.arguments[0] == Polynomial.of(inner)
            if plain and all(power % 1 == 0 and abs(power) <= 4 for power in powers):
                total, binomial = Polynomial(), self.exp(*inner.arguments) + 1
                for power in sorted(powers):
                    part = p.coefficient(atom, power)
                    total += math.prod([binomial] * int(power - min(powers)), start=part)
                return total, atom.arguments[0] * -min(powers)
        return None

    def log(self, p: Polynomial) -> Polynomial:
        parts = p.by(_varies)
        if len(parts) > 1 and (cleared := self._cleared(p)):
            return self.log(cleared[0]) - cleared[1]
        for atom in (atom for atom in p.atoms if atom.kind == "mask" and len(parts) > 1):
            masks = self.masks(atom.node, atom.at)
            cases = _given(p, *masks), _given(p, *masks[::-1])
            if all(cases):
                return _choice(masks, *map(self.log, cases))
        if len(parts) not in (1, 2):
            raise Unreadable
        of_term = super().log
        logs = {own: of_term(self._whole(data) * own) for own, data in parts.items()}
        if len(parts) == 1:
            return next(iter(logs.values()))
        b, a = (logs[own] for own in sorted(logs))
        if () in parts and parts[()].constant is None:  # Such data are often 0.
            return self.atom("log_shifted", a, parts[()])
        return a + self.softplus(b - a)

    def power(self, p: Polynomial, power: float) -> Polynomial:
        plain = all(atom.kind in ("exp", "data") for atom in p.atoms)
        if plain and len(p.terms) == 1 and power % 1 == 0:
            return super().power(p, power)
        if power == 2:
            return self.atom("square", self._forwards(p))
        return self.exp(self.log(p) * power)

    def _forwards(self, z: Polynomial) -> Polynomial:
        """z or -z, by the sign of its first monomial in t, or failing that in θ."""
        ranked = sorted(z.terms, key=lambda term: not any(atom.on_t for atom, _ in term[0]))
        leading = next((value for own, value in ranked if any(a.varies for a, _ in own)), 1)
        return z if leading > 0 else -z

    def abs(self, z: Polynomial) -> Polynomial:
        return self.atom("abs", self._forwards(z))

    def softplus(self, z: Polynomial) -> Polynomial:
        if self._forwards(z) is not z:
            return self.softplus(-z) + z
        if z.atoms and z.atoms[0].kind == "abs" and z == Polynomial.of(z.atoms[0]):
            (inner,) = z.atoms[0].arguments
            return self.softplus(inner) + (z - inner) * 0.5
        return self.atom("softplus", z)

    def lgamma(self, p: Polynomial) -> Polynomial:
        count = p.by(_varies).get((), Polynomial())
        factorial = self.atom("lgamma", count + 1)
        if not (x := p - count):
            return factorial - self.log(count)
        a = self.log(x)
        total = (x - 0.5) * a - x + self.atom("remainder", a) + math.log(math.tau) / 2
        return total + self.atom("multiset", a, count) + factorial if count else total

    def shortened(self, p: Polynomial) -> Polynomial:
        """With softplus(z) as z + softplus(-z) wherever that leaves fewer monomials."""
        for monomial, value in p.terms:
            for atom in (atom for atom, power in monomial if (atom.kind, power) == ("softplus", 1)):
                (z,), rest = atom.arguments, tuple(pair for pair in monomial if pair[0] is not atom)
                zero = z + self.atom("softplus", -z) - Polynomial.of(atom)
                p = min(p, p + zero * rest * value, key=lambda own: len(own.terms))
        return p


class Expansion(Algebra):
    """Reads the nodes of one term, each of whose elements depends on one element of `basis`."""

    def __init__(
        self, dependence: Dependences, basis: Node, roots: list[Node], positive: bool
    ) -> None:
        """`positive` says that the outer coordinate is."""
        super().__init__()
        self.dependence, self.basis, self.positive = dependence, basis, positive
        self.gate = self._gate(roots)
        self._found: dict[tuple, Polynomial] = {}
        self._copy: Node | None = None  # of θ itself, which stands for all others

    def _gate(self, roots: list[Node]) -> Node | None:
        """The last scalar through which alone θ enters, such as 2 + θ. It is not looked into."""
        reach, on_inner = self.dependence.reach, self.dependence.on_inner
        order = ancestry(roots, lambda x: x.varies)
        for gate in (x for x in reversed(order) if x.size == 1 and x.is_float and not on_inner(x)):
            others = ancestry(roots, lambda x, gate=gate: x.varies and x is not gate)  # type: ignore[misc]
            if all(on_inner(x) or x not in reach.selections for x in others):
                return gate
        return None

    def _seems_positive(self, node: Node) -> bool:
        if node in self.dependence.reach.selections:
            return self.positive
        inputs = (self._seems_positive(x) for x in node.inputs if x.varies)
        return node.nonnegative or (node.op in _KEEP_POSITIVE and all(inputs))

    def __call__(self, node: Node, views: tuple[Node, ...] = ()) -> Polynomial:
        """`views` are the copying operations between this node and the term, first to last."""
        key = node, () if node.size == 1 else views
        if key not in self._found:
            self._found[key] = self._read(*key)
        return self._found[key]

    def _read(self, node: Node, views: tuple[Node, ...]) -> Polynomial:
        dependence, reach = self.dependence, self.dependence.reach
        if not node.varies:
            if node.literal is not None and math.isfinite(node.literal):
                return Polynomial.of(float(node.literal))
            return self.atom("data", node=node, at=views)
        copies = node in reach.selections
        if self.gate is None and copies and not dependence.on_inner(node) and node.size == 1:
            node = self._copy = self._copy or node  # There is only one outer coordinate.
        if node is self.gate or node is self._copy:
            if self._seems_positive(node):
                return self.exp(self.atom("log_outer", node=node))
            return self.atom("outer", node=node)
        if node is self.basis or (
            copies and self.basis is reach.vector and dependence.on_inner(node)
        ):
            if reach(node) & dependence.outer:
                raise Unreadable
            return self.atom("t")
        if not operations.is_precise(node) or not node.inputs:
            raise Unreadable
        if node.op in operations.READS and not any(x.varies for x in node.inputs[1:]):
            return self(node.inputs[0], (node, *views))
        if node.op == "whole":
            if _is_log_ndtr(node):
                return self.atom("log_ndtr", self(node.inputs[0], views))
            return self(node.params["steps"], views)
        if node.op == "select_n" and len(node.inputs) == 3:
            return self._selection(node, views)
        return self._operation(node, [self(x, views) for x in node.inputs])

    def _computes(self, node: Node, fn: Callable, *operands: Node) -> bool:
        """Equal expressions are the same node."""
        return self.dependence.graph.trace(fn, *operands) is node

    def _selection(self, node: Node, views: tuple[Node, ...]) -> Polynomial:
        test, other, chosen = node.inputs
        if not test.varies and test.dtype == bool:
            masks = self.masks(test, () if test.size == 1 else views)
            return _choice(masks, self(chosen, views), self(other, views))
        test = spread(test)[0]
        # `logaddexp` tests for NaN only to return it.
        if found := match(test, ("ne", "z", "z")):
            z = found["z"]
            if chosen is z or (
                z.op == "sub" and match(chosen, ("add", "a", "b"), a=z.inputs[0], b=z.inputs[1])
            ):
                return self(other, views)
        # `xlogy` guards against 0 · ∞, where a formula has the same value or is NaN.
        if (found := match(test, ("ne", "c", 0))) and other.literal == 0 and chosen.op == "mul":
            scalar = found["c"].size == 1
            if any(
                x is found["c"] or (scalar and spread(x)[0] is found["c"]) for x in chosen.inputs
            ):
                return self(chosen, views)
        if (found := match(test, ("lt", ("max", "a", "b"), 8))) and self._computes(
            node, special.betaln, *test.inputs[0].inputs
        ):
            a, b = self(found["a"], views), self(found["b"], views)
            return self.lgamma(a) + self.lgamma(b) - self.lgamma(a + b)
        raise Unreadable

    def _operation(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        if node.op in algebra.ARITHMETIC:
            return algebra.ARITHMETIC[node.op](self, *operands)
        a, b = operands[0], operands[-1]
        rules: dict[str, Callable[[], Polynomial]] = {
            "integer_pow": lambda: self.power(a, node.params["y"]),
            "pow": lambda: self.power(a, b.constant) if b.constant else self.exp(b * self.log(a)),
            "logistic": lambda: self.exp(-self.softplus(-a)),
            "lgamma": lambda: self.lgamma(a),
            "abs": lambda: self.abs(a),
            "max": lambda: (a + b + self.abs(a - b)) * 0.5,
            "min": lambda: (a + b - self.abs(a - b)) * 0.5,
        }
        if node.op not in rules:
            raise Unreadable
        return rules[node.op]()

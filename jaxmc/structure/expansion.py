"""A term g(t, θ) as a polynomial in a few kinds of atoms, so that what cancels does so exactly.

A bound on k log k - k log(k + μ), or on log Γ(y + k) - log Γ(k), that takes each part by itself is
off by a multiple of k. Written out in the atoms below, such parts meet and vanish, however the term
was spelled. The rules are identities wherever the original is not NaN:

    log(c Π exp(a))  = log c + Σ a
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

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

from jax.scipy import special

from jaxmc.bounds.graph import is_composite
from jaxmc.structure.dependence import Dependences
from jaxmc.symbolic import operations
from jaxmc.symbolic.matching import match, spread
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import compat

_MOST_MONOMIALS = 200
_KEEP_POSITIVE = operations.READS | {"add", "sub", "mul", "div", "pow", "integer_pow"}


class Unreadable(Exception):
    """The term has an operation for which there is no rule."""


@dataclasses.dataclass(frozen=True, eq=False)
class Atom:
    """One of these kinds. Equal atoms of one term are the same object.

    - "t": the linear form.
    - "outer", "log_outer": a scalar `node` that depends on θ alone, or its logarithm.
    - "data", "mask", "unmask": a `node` of data, seen through `views`. A mask is 1 where the node
      is true, and hides NaN elsewhere.
    - "sum", "log", "lgamma": that function of a polynomial of data.
    - The name of a curve in `bounds/sheets.py`. The argument of "exp" is one monomial.
    """

    kind: str
    arguments: tuple["Polynomial", ...]
    node: Node | None
    views: tuple[Node, ...]
    on_t: bool
    on_outer: bool
    number: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __lt__(self, other: "Atom") -> bool:
        return self.number < other.number

    @property
    def varies(self) -> bool:
        return self.on_t or self.on_outer


Monomial = tuple[tuple[Atom, float], ...]


def _collected(pairs: Iterable[tuple[Any, float]]) -> tuple[tuple[Any, float], ...]:
    sums: dict[Any, float] = collections.defaultdict(float)
    for key, value in pairs:
        sums[key] += value
    return tuple(sorted(pair for pair in sums.items() if pair[1]))


@dataclasses.dataclass(frozen=True)
class Polynomial:
    terms: tuple[tuple[Monomial, float], ...] = ()

    @staticmethod
    def of(value: "Atom | Polynomial | float", power: float = 1) -> "Polynomial":
        if isinstance(value, Atom):
            return Polynomial(((((value, power),), 1.0),))
        return value if isinstance(value, Polynomial) else Polynomial(_collected([((), value)]))

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        return Polynomial(_collected(self.terms + Polynomial.of(other).terms))

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + Polynomial.of(other) * -1

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        pairs = list(itertools.product(self.terms, Polynomial.of(other).terms))
        if len(pairs) > _MOST_MONOMIALS:
            raise Unreadable
        return Polynomial(_collected((_collected(m + n), a * b) for (m, a), (n, b) in pairs))

    @property
    def atoms(self) -> list[Atom]:
        return sorted({atom for monomial, _ in self.terms for atom, _ in monomial})

    @property
    def number(self) -> float | None:
        return None if self.atoms else sum(value for _, value in self.terms)

    def by(self, picks: Callable[[Atom], bool]) -> dict[Monomial, "Polynomial"]:
        """The coefficient of each product of the atoms that it picks."""
        found: dict[Monomial, Polynomial] = collections.defaultdict(Polynomial)
        for monomial, value in self.terms:
            rest = tuple(pair for pair in monomial if not picks(pair[0]))
            found[tuple(pair for pair in monomial if picks(pair[0]))] += Polynomial(
                ((rest, value),)
            )
        return dict(found)


def product(monomial: Monomial) -> Polynomial:
    return Polynomial(((monomial, 1.0),))


def exponent(monomial: Monomial) -> Polynomial:
    """The logarithm of a product of exponentials."""
    if any(atom.kind != "exp" for atom, _ in monomial):
        raise Unreadable
    return sum((atom.arguments[0] * power for atom, power in monomial), Polynomial())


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


class Algebra:
    """The rules above."""

    def __init__(self) -> None:
        self._atoms: dict[tuple, Atom] = {}

    def atom(
        self, kind: str, *arguments: Polynomial, node: Node | None = None, views: tuple = ()
    ) -> Polynomial:
        inside = [atom for argument in arguments for atom in argument.atoms]
        on_t = kind == "t" or any(atom.on_t for atom in inside)
        on_outer = kind in ("outer", "log_outer") or any(atom.on_outer for atom in inside)
        key = kind, arguments, node, views
        return Polynomial.of(self._atoms.setdefault(key, Atom(*key, on_t, on_outer)))

    def masks(self, test: Node | None, views: tuple) -> tuple[Atom, Atom]:
        """Where a test of data is true, and where it is false."""
        true, false = (self.atom(kind, node=test, views=views) for kind in ("mask", "unmask"))
        return true.atoms[0], false.atoms[0]

    def exp(self, p: Polynomial) -> Polynomial:
        result = Polynomial.of(1)
        for monomial, value in p.terms:
            if not monomial and abs(value) > 60:
                raise Unreadable
            if not monomial:
                result *= math.exp(value)
            elif len(monomial) == 1 and (monomial[0][0].kind, monomial[0][1]) == ("log", 1):
                result *= self._raised(monomial[0][0].arguments[0], value)
            else:
                result *= Polynomial.of(self.atom("exp", product(monomial)).atoms[0], value)
        return result

    def _raised(self, data: Polynomial, power: float) -> Polynomial:
        """Data that are not a single plain atom become one."""
        single = (
            data.atoms and data == Polynomial.of(data.atoms[0]) and data.atoms[0].kind == "data"
        )
        return Polynomial.of((data if single else self.atom("sum", data)).atoms[0], power)

    def _log_of_data(self, p: Polynomial) -> Polynomial:
        (monomial, value), *others = p.terms
        if not others and not monomial:
            if value < 0:
                raise Unreadable
            return Polynomial.of(math.log(value))
        if not others and value > 0 and len(monomial) == 1 and abs(monomial[0][1]) == 1:
            ((atom, power),) = monomial
            return self.atom("log", Polynomial.of(atom)) * power + math.log(value)
        return self.atom("log", p)

    def _cleared(self, p: Polynomial) -> tuple[Polynomial, Polynomial] | None:
        """If p has whole powers of some 1 + exp(z): p times such a power, and its logarithm."""
        for atom in (atom for atom in p.atoms if atom.kind == "exp"):
            inner, *_ = atom.arguments[0].atoms
            parts = p.by(lambda own, atom=atom: own is atom)  # type: ignore[misc]
            powers = [own[0][1] if own else 0 for own in parts]
            plain = inner.kind == "softplus" and atom.arguments[0] == Polynomial.of(inner)
            if plain and all(power % 1 == 0 and abs(power) <= 4 for power in powers):
                total, binomial = Polynomial(), self.exp(*inner.arguments) + 1
                for power, part in zip(powers, parts.values(), strict=True):
                    total += math.prod([binomial] * int(power - min(powers)), start=part)
                return total, atom.arguments[0] * -min(powers)
        return None

    def log(self, p: Polynomial) -> Polynomial:
        parts = p.by(_varies)
        if len(parts) > 1 and (cleared := self._cleared(p)):
            return self.log(cleared[0]) - cleared[1]
        for atom in (atom for atom in p.atoms if atom.kind == "mask" and len(parts) > 1):
            masks = self.masks(atom.node, atom.views)
            cases = _given(p, *masks), _given(p, *masks[::-1])
            if all(case.terms for case in cases):
                return _choice(masks, *map(self.log, cases))
        if len(parts) not in (1, 2):
            raise Unreadable
        logs = {own: self._log_of_data(data) + exponent(own) for own, data in parts.items()}
        if len(parts) == 1:
            return next(iter(logs.values()))
        b, a = (logs[own] for own in sorted(logs))
        if () in parts and parts[()].number is None:  # Such data are often 0.
            return self.atom("log_shifted", a, parts[()])
        return a + self.softplus(b - a)

    def power(self, p: Polynomial, power: float) -> Polynomial:
        (monomial, value), *others = p.terms or [((), 0.0)]
        plain = all(atom.kind in ("exp", "data") for atom, _ in monomial)
        if plain and value and not others and power % 1 == 0:
            return product(_collected((atom, own * power) for atom, own in monomial)) * value**power
        if power == 2:
            return self.atom("square", self._forwards(p))
        return self.exp(self.log(p) * power)

    def _forwards(self, z: Polynomial) -> Polynomial:
        """z or -z, by the sign of its first monomial in t, or failing that in θ."""
        ranked = sorted(z.terms, key=lambda term: not any(atom.on_t for atom, _ in term[0]))
        leading = next((value for own, value in ranked if any(a.varies for a, _ in own)), 1)
        return z if leading > 0 else z * -1

    def abs(self, z: Polynomial) -> Polynomial:
        return self.atom("abs", self._forwards(z))

    def softplus(self, z: Polynomial) -> Polynomial:
        if self._forwards(z) is not z:
            return self.softplus(z * -1) + z
        if z.atoms and z.atoms[0].kind == "abs" and z == Polynomial.of(z.atoms[0]):
            (inner,) = z.atoms[0].arguments
            return self.softplus(inner) + (z - inner) * 0.5
        return self.atom("softplus", z)

    def lgamma(self, p: Polynomial) -> Polynomial:
        count = p.by(_varies).get((), Polynomial())
        factorial = self.atom("lgamma", count + 1)
        if not (x := p - count).terms:
            return factorial - self.log(count)
        a = self.log(x)
        total = (x - 0.5) * a - x + self.atom("remainder", a) + math.log(math.tau) / 2
        return total + self.atom("multiset", a, count) + factorial if count.terms else total

    def shortened(self, p: Polynomial) -> Polynomial:
        """With softplus(z) as z + softplus(-z) wherever that leaves fewer monomials."""
        for monomial, value in p.terms:
            for atom in (atom for atom, power in monomial if (atom.kind, power) == ("softplus", 1)):
                (z,), rest = atom.arguments, tuple(pair for pair in monomial if pair[0] is not atom)
                zero = z + self.atom("softplus", z * -1) - Polynomial.of(atom)
                p = min(p, p + zero * product(rest) * value, key=lambda own: len(own.terms))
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
            return self.atom("data", node=node, views=views)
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
        a, b = operands[0], operands[-1]
        rules: dict[str, Callable[[], Polynomial]] = {
            "add": lambda: a + b,
            "sub": lambda: a - b,
            "neg": lambda: a * -1,
            "mul": lambda: a * b,
            "div": lambda: a * self.power(b, -1),
            "square": lambda: self.power(a, 2),
            "sqrt": lambda: self.power(a, 0.5),
            "rsqrt": lambda: self.power(a, -0.5),
            "integer_pow": lambda: self.power(a, node.params["y"]),
            "pow": lambda: self.power(a, b.number) if b.number else self.exp(b * self.log(a)),
            "exp": lambda: self.exp(a),
            "expm1": lambda: self.exp(a) - 1,
            "log": lambda: self.log(a),
            "log1p": lambda: self.log(a + 1),
            "logistic": lambda: self.exp(self.softplus(a * -1) * -1),
            "lgamma": lambda: self.lgamma(a),
            "abs": lambda: self.abs(a),
            "max": lambda: (a + b + self.abs(a - b)) * 0.5,
            "min": lambda: (a + b - self.abs(a - b)) * 0.5,
        }
        if node.op not in rules:
            raise Unreadable
        return rules[node.op]()

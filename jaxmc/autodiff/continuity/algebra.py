"""Normal forms of formulas beside a surface, under assumptions about signs.

By the rules of `symbolic/algebra.py`, a formula becomes a `Polynomial` whose atoms are variables,
`exp`, `log`, other functions, and sums that stand under a root or in a denominator.

The surface `G = 0` is solved for one atom, `v**k = R`. Substituting `R + ε` and `R - ε` for `v**k`,
where ε is a positive infinitesimal, gives the formula on each side. The *order* of a polynomial is
its lowest power of ε, and the terms of that order decide its sign.

A sign that is not known raises `UndecidedError`, and `each_case` runs again with each answer.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from jaxmc.autodiff.continuity.polynomials import Atom, Polynomial, UnprovenError, marks_of
from jaxmc.autodiff.flow import Marks
from jaxmc.symbolic import algebra

T = TypeVar("T")
Rational = Fraction | int
#: The answers that a case assumes. For an atom, whether it is positive.
Facts = dict[Hashable, bool]

# Limits on one proof, beyond which it fails.
_MAX_CASES = 200
_MAX_TERMS = 5000  # that are reduced, in all cases together
_MAX_POWER = 64
# -log(ε) grows more slowly than any power of 1 / ε. This one stands for it.
_ORDER_OF_LOG = Fraction(-1, 1000)

EPSILON = Atom("ε", (), positive=True, given=Marks(on_x=True))
ZERO, ONE = Polynomial(), Polynomial.of(1)


class UndecidedError(Exception):
    """The argument is a question that the facts do not answer."""


class ImpossibleError(Exception):
    """No point at which the formula is defined has these facts."""


def each_case(run: Callable[[Facts], T], facts: Facts) -> Iterator[T]:
    """`run`'s result for every set of answers to the questions that it asks."""
    pending = [facts]
    for _ in range(_MAX_CASES):
        if not pending:
            return
        facts = pending.pop()
        try:
            yield run(facts)
        except UndecidedError as question:
            pending += [facts | {question.args[0]: answer} for answer in (False, True)]
        except ImpossibleError:
            pass
    raise UnprovenError


class Substitution(NamedTuple):
    """`atom**degree = value`"""

    atom: Atom
    degree: Rational
    value: Polynomial


@dataclasses.dataclass
class Workspace:
    """What the cases of one proof share."""

    atoms: dict[Hashable, list[Atom]] = dataclasses.field(default_factory=dict)
    terms_reduced: int = 0


class Algebra(algebra.Algebra[Polynomial]):
    """The operations in one case and on one side."""

    polynomial, atom_type = Polynomial, Atom

    def __init__(
        self, workspace: Workspace, facts: Facts, substitution: Substitution | None = None
    ) -> None:
        self.workspace, self.atoms = workspace, workspace.atoms
        self.facts, self.substitution = facts, substitution

    def ask(self, question: Hashable) -> bool:
        if question not in self.facts:
            raise UndecidedError(question)
        return self.facts[question]

    def reduce(self, p: Polynomial) -> Polynomial:
        """`p` with the substitution made, and whole powers of sums multiplied out."""
        self.workspace.terms_reduced += len(p.terms)
        if self.workspace.terms_reduced > _MAX_TERMS:
            raise UnprovenError
        return super().reduce(p)

    def written_out(self, atom: Atom, exponent: Rational) -> Polynomial | None:
        if self.substitution and atom is self.substitution.atom:
            _, degree, value = self.substitution
            if degree <= 1 or atom.positive:
                return self.power(value, Fraction(exponent, degree))
            if degree == 2 and exponent % 2 == 1 and atom not in value.atoms:
                return self.power(value, Fraction(exponent, 2)) * (1 if self.ask(atom) else -1)
            if exponent >= degree:
                return value * Polynomial.of(atom, exponent - degree)
        if atom.kind in ("sum", "negated") and exponent > 0 and exponent.denominator == 1:
            return self.power(atom.arguments[0], exponent)
        return None

    def factor(self, p: Polynomial) -> Polynomial:
        """Without the substitution."""
        return algebra.Algebra.factor(Algebra(self.workspace, self.facts), p)

    def leading(self, p: Polynomial) -> tuple[Any, Polynomial]:
        """The order of `p`, and its coefficient of that order as one term. Zero has order inf."""
        for order in sorted(set(p.exponents(EPSILON))):
            if term := self.factor(p.coefficient(EPSILON, order)):
                return order, term
        return math.inf, ZERO

    def limit(self, p: Polynomial) -> Polynomial:
        """The value on the surface itself."""
        if self.leading(p)[0] < 0:
            raise UnprovenError
        return p.coefficient(EPSILON, 0)

    def sign(self, p: Polynomial) -> int:
        """The sign of `p` where none of its atoms is zero."""
        term = self.leading(p)[1]
        if not term:
            return 0
        monomial, number = term.term
        negatives = sum(e.numerator % 2 == 1 and not self._is_positive(a) for a, e in monomial)
        return (-1) ** (negatives + (number.value < 0))

    def _is_positive(self, atom: Atom) -> bool:
        return self.known_positive(atom) or self.ask(atom)

    def known_positive(self, atom: Atom) -> bool:
        """Whether that follows from the facts, without another question."""
        if atom.positive or self.facts.get(atom):
            return True
        return atom.kind in ("sum", "log") and self.has_positive_terms(self.excess(atom))

    def excess(self, atom: Atom) -> Polynomial:
        """A polynomial with the sign of a sum or a logarithm: `u` for `u`, `u - 1` for `log(u)`."""
        return Algebra(self.workspace, self.facts).reduce(atom.arguments[0]) - (atom.kind == "log")

    def remainder(self, op: Hashable, p: Polynomial) -> Polynomial:
        """`f(p) - f(limit of p)` for a smooth `f`: an unknown of the same order as `p - limit`."""
        order = min((e for e in p.exponents(EPSILON) if e > 0), default=None)
        if order is None:
            return ZERO
        return Polynomial.of(EPSILON, order) * self.atom((op, "rest"), p, given=Marks(True, True))

    def _split(self, op: Hashable, p: Polynomial) -> tuple[Rational, Polynomial, Polynomial]:
        """For `p = ε**order * term * (1 + small)`: the order, the term, and `op`'s remainder."""
        order, term = self.leading(p)
        if not term:
            raise UnprovenError
        return order, term, self.remainder(op, p * Polynomial.of(EPSILON, -order))

    def magnitude(self, atom: Atom) -> Atom:
        if self._is_positive(atom):
            return atom
        return self.atom("negated", -Polynomial.of(atom), positive=True).atoms[0]

    def _require_positive(self, p: Polynomial) -> None:
        if self.sign(p) < 0:
            # If it turns negative at the surface, the formula jumps to NaN there.
            raise UnprovenError if self.leading(p)[0] else ImpossibleError

    def power(self, p: Polynomial, exponent: Rational) -> Polynomial:
        if not -_MAX_POWER <= exponent <= _MAX_POWER:
            raise UnprovenError
        if exponent >= 0 and exponent.denominator == 1:
            return math.prod([p] * int(exponent), start=ONE)  # type: ignore[call-overload]
        if exponent > 0 and not self.factor(p):
            return ZERO
        order, term, rest = self._split(exponent, p)
        if self.substitution and exponent < 0:
            self._require_nonzero(term)
        if exponent.denominator > 1:
            self._require_positive(p)
        return super().power(term, exponent) * Polynomial.of(EPSILON, order * exponent) * (rest + 1)

    def _require_nonzero(self, denominator: Polynomial) -> None:
        """One that still depends on x and a moving parameter might vanish on this very surface."""
        for atom in denominator.atoms:
            is_x = not atom.arguments and getattr(atom.kind, "is_argument", False)
            if atom.marks.on_x and atom.marks.moves and not (is_x or self.known_positive(atom)):
                raise UnprovenError

    def divide(self, p: Polynomial, q: Polynomial) -> Polynomial:
        # As one term, the numerator can cancel a sum in the denominator.
        return super().divide(p if EPSILON in p.atoms else self.factor(p), q)

    def exp(self, p: Polynomial) -> Polynomial:
        return (self.remainder("exp", p) + 1) * super().exp(self.limit(p))

    def log(self, p: Polynomial, of_negatives: bool = False) -> Polynomial:
        """With `of_negatives`, `log(-1)` is an atom."""
        if not of_negatives:
            self._require_positive(p)
        order, term, result = self._split("log", p)
        result += super().log(term)
        unbounded = Polynomial.of(EPSILON, _ORDER_OF_LOG) * self.atom("-log ε", positive=True)
        return result - unbounded * float(order) + self.atom("log(-1)") * (self.sign(p) < 0)

    def solve(self, p: Polynomial) -> Substitution:
        """`p = 0` as a substitution for an atom that has its highest power in one term alone.

        `p`'s terms have no common factor, unless there is only one.
        """
        nested = {inner for atom in p.atoms for inner in atom.within}
        choices = []
        # The n of `u = n` must stay a whole number.
        for atom in (atom for atom in p.atoms if atom not in nested and atom.kind != "n"):
            degree = max(p.exponents(atom))
            scale = p.coefficient(atom, degree)
            rest = p - scale * Polynomial.of(atom, degree)
            linear = degree <= 1 or atom.positive
            if len(scale.terms) == 1 and not (linear and atom in rest.atoms):
                value = -rest * self.power(scale, -1)
                merit = linear, not marks_of(scale).on_x, atom.marks.on_x, not scale.atoms
                choices.append((merit, Substitution(atom, degree, value)))
        if not choices:
            raise UnprovenError
        return max(choices, key=lambda choice: choice[0])[1]

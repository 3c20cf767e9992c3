"""Powers, exponentials and logarithms of polynomials, as polynomials.

With p factored as one term c · Π a^e, these hold wherever the left side is real:

    p^q = c^q · Π a^(e q)   for a whole q,      p^q = |c|^q · Π |a|^(e q)   for any other,
    log p = log |c| + Σ e log |a|,              log exp(u) = u,
    exp(Σ c m) = Π exp(m)^c,                    exp(c log a) = a^c.

So √(s²) is |s|. What is known of signs is for a subclass to say, in `magnitude`. Formulas with one
normal form are equal. The converse does not hold, so some true identities are missed.
"""

import abc
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from jaxmc.symbolic import powers
from jaxmc.symbolic.polynomials import Atom, Polynomial

P = TypeVar("P", bound=Polynomial)


class Algebra(abc.ABC, Generic[P]):
    """Its own atoms are "exp" of a monomial, "log" of an atom, and a "sum" that does not factor."""

    polynomial: type[P]
    atom_type: ClassVar[type[Atom]] = Atom

    def __init__(self) -> None:
        self.atoms: dict[Hashable, list[Any]] = {}  # by all but their arguments

    @abc.abstractmethod
    def magnitude(self, atom: Any) -> Any:
        """An atom that equals |atom|."""

    def atom(self, kind: Hashable, *arguments: P, **fields: Any) -> P:
        """The one atom for `kind(*arguments)`."""
        known = self.atoms.setdefault((kind, *fields.values()), [])
        for atom in known:
            if not any(a - b for a, b in zip(atom.arguments, arguments, strict=True)):
                return self.polynomial.of(atom)
        known.append(self.atom_type(kind, arguments, **fields))
        return self.polynomial.of(known[-1])

    def known_positive(self, atom: Any) -> bool:
        """Whether it is never negative."""
        return atom.positive or (atom.kind == "sum" and self.has_positive_terms(*atom.arguments))

    def has_positive_terms(self, p: P) -> bool:
        return all(
            c > 0 and all(e % 2 == 0 or self.known_positive(atom) for atom, e in monomial)
            for monomial, c in p.terms
        )

    def written_out(self, atom: Any, exponent: Any) -> P | None:
        """What `reduce` puts for atom^exponent, if anything."""
        return atom.arguments[0] if (atom.kind, exponent) == ("sum", 1) else None

    def reduce(self, p: P) -> P:
        """`p` with all that is `written_out` multiplied out."""
        terms: list = []
        for monomial, c in p.terms:
            for atom, exponent in monomial:
                if (replaced := self.written_out(atom, exponent)) is not None:
                    rest = self.polynomial([(powers.times(monomial, [(atom, -exponent)]), c)])
                    terms += self.reduce(rest * replaced).terms
                    break
            else:
                terms.append((monomial, c))
        return self.polynomial(terms)

    def shared(self, atom: Any, exponents: list[Any]) -> Any:
        """The power of an atom that `factor` takes out of terms in which it has these exponents."""
        return min(exponents)

    def factor(self, p: P) -> P:
        """`p` as zero or one term: what its terms have in common, times an atom for their sum.

        Taking out the lowest powers clears the denominators, which may show that the sum is zero.
        """
        common = self.polynomial.of(1)
        while len(p.terms) > 1:
            own = [(atom, self.shared(atom, p.exponents(atom))) for atom in p.atoms]
            if not (lowest := powers.times(powers.ONE, own)):
                first = p.terms[0][1]
                rest = self.polynomial((monomial, c / first) for monomial, c in p.terms)
                return common * first * self.atom("sum", rest)
            common, p = common * lowest, self.reduce(p * p.of(lowest, -1))
        return common * p

    def power(self, p: P, exponent: Any) -> P:
        monomial, c = self.factor(p).term
        raised: Any = powers.product([(exponent, monomial)], self.magnitude)
        return self.polynomial([(raised, (abs(c) if exponent % 1 else c) ** exponent)])

    def divide(self, p: P, q: P) -> P:
        return p * self.power(q, -1)

    def log(self, p: P) -> P:
        """Of the magnitude. A sum with a term for each factor."""
        monomial, c = self.factor(p).term
        result = p.of(np.log(abs(c)))
        for atom, exponent in [(self.magnitude(atom), e) for atom, e in monomial]:
            inner = atom.arguments[0] if atom.kind == "exp" else self.atom("log", p.of(atom))
            result += inner * Fraction(exponent)
        return result

    def exp(self, p: P) -> P:
        """A product with a factor for each term."""
        result = p.of(1)
        for monomial, c in p.terms:
            if not monomial:
                result *= np.exp(c)
                continue
            is_log = [(atom.kind, e) for atom, e in monomial] == [("log", 1)]
            base = (
                monomial[0][0].arguments[0]
                if is_log
                else self.atom("exp", p.of(monomial), positive=True)
            )
            result *= p.of(base.term[0], p.as_exponent(c))
        return result


#: `rule(algebra, *operands)`, by the name of the primitive.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "neg": lambda _, a: -a,
    "mul": lambda _, a, b: a * b,
    "div": lambda algebra, a, b: algebra.divide(a, b),
    "square": lambda algebra, a: algebra.power(a, 2),
    "sqrt": lambda algebra, a: algebra.power(a, Fraction(1, 2)),
    "rsqrt": lambda algebra, a: algebra.power(a, Fraction(-1, 2)),
    "exp": lambda algebra, a: algebra.exp(a),
    "expm1": lambda algebra, a: algebra.exp(a) - 1,
    "log": lambda algebra, a: algebra.log(a),
    "log1p": lambda algebra, a: algebra.log(a + 1),
}

"""Sums of products of powers, whose coefficients know how far rounding may have moved them.

    P = sum over terms of  c * v1**e1 * v2**e2 * ...

The `v` are atoms: variables, or functions of other polynomials. The `c` and `e` are rational, and
an exponent may be negative. Like terms are always collected, so equal polynomials subtract to zero.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxmc.autodiff.flow import Marks

# The relative error of a constant: two units in the last place of a float32. Huber's loss with a
# width of 1.345 holds that number and 1.345**2 / 2, which were rounded separately.
_ROUNDING = 2.0**-22
# No larger difference is put down to rounding, however large the constants that it comes from.
_LARGEST_ROUNDING = 0.01
# A number of this many significant bits, such as 0.5 or 5000, is taken to be meant exactly.
_EXACT_BITS = 16
_MAX_PRODUCTS = 2048  # of terms, in one multiplication


class UnprovenError(Exception):
    """The algebra cannot settle the question."""


class Number(NamedTuple):
    """`value + sum(errors[k] * t_k)` with each `t_k` in [-1, 1], as in affine arithmetic.

    Each rounded constant has its own `k`, so its error cancels wherever the constant itself does.
    """

    value: Fraction
    errors: dict[Hashable, float]

    @staticmethod
    def rounded(value: float) -> "Number":
        if not math.isfinite(value):
            raise UnprovenError
        if (math.frexp(value)[0] * 2**_EXACT_BITS).is_integer():
            return Number(Fraction(value), {})
        # The shortest decimal that rounds to it is most likely what was written.
        with np.errstate(over="ignore"):
            written = str(np.float32(value) if float(np.float32(value)) == value else value)
        return Number(Fraction(written), {abs(value): _ROUNDING * value})

    @property
    def is_zero(self) -> bool:
        return abs(self.value) <= min(sum(map(abs, self.errors.values())), _LARGEST_ROUNDING)

    def plus(self, other: "Number") -> "Number":
        return Number(self.value + other.value, self._errors(1, other, 1))

    def times(self, other: "Number") -> "Number":
        return Number(self.value * other.value, self._errors(other.value, other, self.value))

    def inverse(self) -> "Number":
        return Number(1 / self.value, self._errors(-(self.value**-2), self, 0))

    def mapped(self, fn: Callable[[float], float]) -> "Number":
        """`fn` of this number, with the errors that it passes on and one of its own."""
        at = float(self.value)
        result = Number.rounded(fn(at))
        if not result.value and self.value not in (0, 1, 2):  # the zeros of log, sin, lgamma, ...
            raise UnprovenError  # it underflowed, and a factor beside it may be as large
        passed = {k: fn(at + error) - fn(at) for k, error in self.errors.items()}
        return result.plus(Number(Fraction(0), passed))

    def _errors(self, scale: Fraction | int, other: "Number", other_scale: Fraction | int) -> dict:
        return {
            k: self.errors.get(k, 0.0) * scale + other.errors.get(k, 0.0) * other_scale
            for k in self.errors | other.errors
        }


@dataclasses.dataclass(eq=False)
class Atom:
    """`op(*arguments)`, or a variable if there are no arguments."""

    op: Hashable
    arguments: tuple["Polynomial", ...]
    marks: Marks
    positive: bool = False
    serial: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __lt__(self, other: "Atom") -> bool:
        return self.serial < other.serial


#: Pairs of an atom and its exponent, oldest atom first.
Monomial = tuple[tuple[Atom, Fraction], ...]


def _monomial(powers: Iterable[tuple[Atom, Fraction]]) -> Monomial:
    exponents: dict[Atom, Fraction] = {}
    for atom, exponent in powers:
        exponents[atom] = exponents.get(atom, Fraction(0)) + exponent
    return tuple(sorted(pair for pair in exponents.items() if pair[1]))


class Polynomial:
    """It is false if it is zero."""

    def __init__(self, terms: Iterable[tuple[Monomial, Number]] = ()) -> None:
        sums: dict[Monomial, Number] = {}
        for monomial, number in terms:
            sums[monomial] = sums[monomial].plus(number) if monomial in sums else number
        self.terms = sorted(term for term in sums.items() if not term[1].is_zero)

    @staticmethod
    def of(
        value: "Polynomial | Atom | Number | float", exponent: Fraction | int = 1
    ) -> "Polynomial":
        """A constant, or a power of an atom."""
        if isinstance(value, Polynomial):
            return value
        if isinstance(value, Atom):
            return Polynomial([(_monomial([(value, Fraction(exponent))]), Number.rounded(1))])
        return Polynomial([((), value if isinstance(value, Number) else Number.rounded(value))])

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        return Polynomial(self.terms + Polynomial.of(other).terms)

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        others = Polynomial.of(other).terms
        if len(self.terms) * len(others) > _MAX_PRODUCTS:
            raise UnprovenError
        return Polynomial((_monomial(m + n), a.times(b)) for m, a in self.terms for n, b in others)

    @property
    def constant(self) -> Number | None:
        """Its value, if it has no atoms."""
        if self.atoms():
            return None
        return self.terms[0][1] if self else Number.rounded(0)

    def atoms(self, nested: bool = False) -> list[Atom]:
        """Its atoms, oldest first. With `nested`, those in their arguments too."""
        found = {atom for monomial, _ in self.terms for atom, _ in monomial}
        for atom in list(found) if nested else ():
            found.update(inner for argument in atom.arguments for inner in argument.atoms(True))
        return sorted(found)

    def exponents(self, atom: Atom) -> list[Fraction]:
        """The atom's exponent in each term."""
        return [dict(monomial).get(atom, Fraction(0)) for monomial, _ in self.terms]

    def coefficient(self, atom: Atom, exponent: Fraction | int) -> "Polynomial":
        """What multiplies `atom**exponent`."""
        pairs = zip(self.terms, self.exponents(atom), strict=True)
        return Polynomial(t for t, e in pairs if e == exponent) * Polynomial.of(atom, -exponent)

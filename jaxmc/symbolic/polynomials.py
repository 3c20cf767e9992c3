"""Sums of products of powers:

    P = Σ_terms c · Π atom^e.

An atom is a variable, or a function of other polynomials. An exponent may be negative or a
fraction. Like terms are always collected, so equal polynomials subtract to zero.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Self

import numpy as np

from jaxmc.symbolic.node import Node
from jaxmc.symbolic.powers import ONE, Monomial, times


@dataclasses.dataclass(frozen=True, eq=False)
class Atom:
    """`kind(*arguments)`, or without arguments a variable. Equal atoms are the same object."""

    kind: Hashable
    arguments: tuple[Any, ...]
    positive: bool = False  # whether it is never negative
    node: Node | None = None  # that a variable stands for
    at: Any = ()  # which of that node's elements
    number: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __lt__(self, other: "Atom") -> bool:
        return self.number < other.number

    @functools.cached_property
    def within(self) -> frozenset[Any]:
        """The atoms in its arguments, at any depth."""
        own = [atom for argument in self.arguments for atom in argument.atoms]
        return frozenset(own).union(*(atom.within for atom in own))


def collect(terms: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The sum of each monomial's coefficients, which may be traced."""
    sums: dict[Any, Any] = {}
    for monomial, c in terms:
        sums[monomial] = sums[monomial] + c if monomial in sums else c
    return sums


@dataclasses.dataclass(init=False, unsafe_hash=True)
class Polynomial:
    """It is false if it is zero. A coefficient is a float, or an array for many polynomials.

    A subclass may have coefficients of its own, which need the methods `exp` and `log`.
    """

    terms: tuple[tuple[Monomial, Any], ...]

    #: A number as a coefficient, and a coefficient as an exponent.
    as_coefficient: ClassVar[Any] = staticmethod(lambda value: np.asarray(value, float)[()])
    as_exponent: ClassVar[Any] = float
    #: A multiplication of more pairs of terms raises `OverflowError`.
    most_products: ClassVar[int] = 2048

    def __init__(self, terms: Iterable[tuple[Monomial, Any]] = ()) -> None:
        sums = sorted(collect(terms).items())
        self.terms = tuple((m, c) for m, c in sums if (c.any() if isinstance(c, np.ndarray) else c))

    @classmethod
    def of(cls, value: Any, power: Any = 1) -> Self:
        """A number, or a power of an atom or of a monomial."""
        if isinstance(value, cls):
            return value
        if isinstance(value, Atom):
            value = ((value, 1),)
        if isinstance(value, tuple):
            return cls([(times(ONE, value, power), cls.as_coefficient(1))])
        return cls([(ONE, cls.as_coefficient(value))])

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Any) -> Self:
        return type(self)(self.terms + self.of(other).terms)

    def __neg__(self) -> Self:
        return type(self)((monomial, -c) for monomial, c in self.terms)

    def __sub__(self, other: Any) -> Self:
        return self + -self.of(other)

    def __mul__(self, other: Any) -> Self:
        others = self.of(other).terms
        if len(self.terms) * len(others) > self.most_products:
            raise OverflowError
        return type(self)((times(m, n), a * b) for m, a in self.terms for n, b in others)

    @property
    def term(self) -> tuple[Monomial, Any]:
        """Its only one."""
        (only,) = self.terms or [(ONE, self.as_coefficient(0))]
        return only

    @property
    def atoms(self) -> list[Any]:
        """Oldest first."""
        return sorted({atom for monomial, _ in self.terms for atom, _ in monomial})

    @property
    def constant(self) -> Any:
        """Its value, or None if it has atoms."""
        return None if self.atoms else self.term[1]

    def exponents(self, atom: Atom) -> list[Any]:
        """The atom's exponent in each term."""
        return [dict(monomial).get(atom, 0) for monomial, _ in self.terms]

    def coefficient(self, atom: Atom, power: Any) -> Self:
        """What multiplies atom^power."""
        pairs = zip(self.terms, self.exponents(atom), strict=True)
        return type(self)(term for term, own in pairs if own == power) * self.of(atom, -power)

    def by(self, picks: Callable[[Any], bool]) -> dict[Monomial, Self]:
        """What multiplies each product of the atoms that it picks."""

        def part(monomial: Monomial, picked: bool) -> Monomial:
            return tuple(pair for pair in monomial if picks(pair[0]) == picked)

        return collect((part(m, True), type(self)([(part(m, False), c)])) for m, c in self.terms)

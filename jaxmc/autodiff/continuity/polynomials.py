"""Polynomials whose coefficients know how far rounding may have moved them.

The coefficients and the exponents are rational.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from fractions import Fraction

import numpy as np

from jaxmc.autodiff.flow import Marks, union
from jaxmc.symbolic import polynomials

# The relative error of a constant: two units in the last place of a float32. Huber's loss with a
# width of 1.345 holds that number and 1.345**2 / 2, which were rounded separately.
_ROUNDING = 2.0**-22
# No larger difference is put down to rounding, however large the constants that it comes from.
_LARGEST_ROUNDING = 0.01
# A number of this many significant bits, such as 0.5 or 5000, is taken to be meant exactly.
_EXACT_BITS = 16


class UnprovenError(Exception):
    """The algebra cannot settle the question."""


@dataclasses.dataclass(frozen=True)
class Number:
    """`value + sum(errors[k] * t_k)` with each `t_k` in [-1, 1], as in affine arithmetic.

    Each rounded constant has its own `k`, so its error cancels wherever the constant itself does.
    """

    value: Fraction
    errors: dict[Hashable, float]

    @staticmethod
    def of(value: "Number | Fraction | float") -> "Number":
        """A fraction is exact, and a float may have been rounded."""
        if isinstance(value, Number | Fraction):
            return value if isinstance(value, Number) else Number(value, {})
        if not math.isfinite(value):
            raise UnprovenError
        if (math.frexp(value)[0] * 2**_EXACT_BITS).is_integer():
            return Number(Fraction(value), {})
        # The shortest decimal that rounds to it is most likely what was written.
        with np.errstate(over="ignore"):
            written = str(np.float32(value) if float(np.float32(value)) == value else value)
        return Number(Fraction(written), {abs(value): _ROUNDING * value})

    def __bool__(self) -> bool:
        return abs(self.value) > min(sum(map(abs, self.errors.values())), _LARGEST_ROUNDING)

    def __gt__(self, other: int) -> bool:
        return self.value > other

    def __add__(self, other: "Number") -> "Number":
        return Number(self.value + other.value, self._errors(1, other, 1))

    def __neg__(self) -> "Number":
        return Number(-self.value, self._errors(-1, self, 0))

    def __abs__(self) -> "Number":
        return self if self > 0 else -self

    def __mul__(self, other: "Number") -> "Number":
        return Number(self.value * other.value, self._errors(other.value, other, self.value))

    def __truediv__(self, other: "Number") -> "Number":
        return self * other**-1

    def __pow__(self, exponent: Fraction | int) -> "Number":
        if exponent % 1:
            return self.mapped(lambda base: base ** float(exponent))
        slope = exponent * self.value ** int(exponent - 1)
        return Number(self.value ** int(exponent), self._errors(slope, self, 0))

    def exp(self) -> "Number":
        return self.mapped(math.exp)

    def log(self) -> "Number":
        return self.mapped(math.log)

    def mapped(self, fn: Callable[[float], float]) -> "Number":
        """`fn` of this number, with the errors that it passes on and one of its own."""
        at = float(self.value)
        result = Number.of(fn(at))
        if not result.value and self.value not in (0, 1, 2):  # the zeros of log, sin, lgamma, ...
            raise UnprovenError  # it underflowed, and a factor beside it may be as large
        passed = {k: fn(at + error) - fn(at) for k, error in self.errors.items()}
        return result + Number(Fraction(0), passed)

    def _errors(self, scale: Fraction | int, other: "Number", other_scale: Fraction | int) -> dict:
        return {
            k: self.errors.get(k, 0.0) * scale + other.errors.get(k, 0.0) * other_scale
            for k in self.errors | other.errors
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Atom(polynomials.Atom):
    given: Marks | None = None  # its marks, unless they are those of its arguments

    @functools.cached_property
    def marks(self) -> Marks:
        return self.given or marks_of(*self.arguments)


class Polynomial(polynomials.Polynomial):
    as_coefficient = staticmethod(Number.of)
    as_exponent = staticmethod(lambda c: c.value)


def marks_of(*parts: Polynomial) -> Marks:
    return union(atom.marks for part in parts for atom in part.atoms)

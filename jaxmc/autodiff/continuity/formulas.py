"""The normal form of each elementwise operation, from those of its operands.

Every piecewise operation asks for a sign, so within one case it has one formula, and a truth value
is 0 or 1.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction

from jaxmc.autodiff.continuity.algebra import EPSILON, ONE, ZERO, Algebra
from jaxmc.autodiff.continuity.polynomials import Polynomial, UnprovenError
from jaxmc.autodiff.flow import Marks
from jaxmc.symbolic.algebra import ARITHMETIC

COMPARISONS = {op: getattr(operator, op) for op in ("lt", "le", "gt", "ge", "eq", "ne")}
_ODD = ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf", "cbrt")
_EVEN = ("cos", "cosh")


def exact_sign(algebra: Algebra, p: Polynomial) -> int:
    """The sign of `p`, which is 0 on a whole region if a factor is a datum of 0, or a tie."""
    for atom in algebra.factor(p).atoms:
        may_vanish = (atom.marks.ties or not atom.marks.on_x) and not algebra.known_positive(atom)
        if may_vanish and algebra.ask((atom, "is zero")):
            return 0
    return algebra.sign(p)


def _compare(op: str) -> Callable:
    return lambda algebra, a, b: ONE * COMPARISONS[op](exact_sign(algebra, a - b), 0)


def _maximum(algebra: Algebra, a: Polynomial, b: Polynomial) -> Polynomial:
    return a if algebra.sign(a - b) > 0 else b


def _argmax(algebra: Algebra, *values: Polynomial) -> Polynomial:
    best = 0
    for place, value in enumerate(values):
        best = place if exact_sign(algebra, value - values[best]) > 0 else best
    return ONE * best


def _is_finite(algebra: Algebra, p: Polynomial) -> Polynomial:
    """A number is, and so is the level on its own surface. A variable may hold missing data."""
    at = algebra.limit(p)
    return ONE * (not at.atoms or algebra.ask((*algebra.atom("is_finite", at).atoms, "holds")))


def _smooth(op: str) -> Callable:
    """A function that is known by its parity and its values at numbers."""

    def formula(algebra: Algebra, p: Polynomial) -> Polynomial:
        at, parity = algebra.limit(p), 1
        if op in ("sin", "cos") and at and not at.terms[0][0]:
            at -= ONE * math.tau * math.floor(at.terms[0][1].value / math.tau + 0.25)
        if at.constant is not None:
            return Polynomial.of(at.constant.mapped(getattr(math, op))) + algebra.remainder(op, p)
        if at.terms[-1][1].value < 0 and op in _ODD + _EVEN:
            at, parity = -at, -1 if op in _ODD else 1
        return algebra.atom(op, at) * parity + algebra.remainder(op, p)

    return formula


def _pow(algebra: Algebra, base: Polynomial, exponent: Polynomial) -> Polynomial:
    if exponent.constant is not None:
        return algebra.power(base, exponent.constant.value)
    order = algebra.leading(base)[0]
    if order > 0 and algebra.sign(base) >= 0 and algebra.sign(exponent) > 0:
        # It tends to 0 at an unknown rate.
        return algebra.remainder("pow", Polynomial.of(EPSILON, Fraction(1, 1000))) * bool(base)
    return algebra.exp(algebra.reduce(exponent * algebra.log(base, of_negatives=True)))


def whole_number(algebra: Algebra) -> Polynomial:
    """The variable n of a surface `u = n`, on which `floor(u)` steps."""
    return algebra.reduce(algebra.atom("n"))


def _floor(algebra: Algebra, p: Polynomial) -> Polynomial:
    at, n = algebra.limit(p), whole_number(algebra)
    for whole in (ZERO, n, -n):
        if (offset := algebra.factor(at - whole).constant) is not None:
            nearest = round(offset.value)
            if Polynomial.of(offset) - nearest:
                return whole + math.floor(offset.value)
            return whole + nearest - (algebra.sign(p - at) < 0)
    return algebra.atom("floor", at, given=Marks())


def truncate(algebra: Algebra, p: Polynomial) -> Polynomial:
    sign = algebra.sign(p)
    return _floor(algebra, p * sign) * sign


def _atan2(algebra: Algebra, y: Polynomial, x: Polynomial) -> Polynomial:
    if not algebra.limit(x):
        raise UnprovenError
    rest = algebra.remainder("atan2", y + x * algebra.atom("atan2's x"))
    if algebra.limit(y):
        return algebra.atom("atan2", algebra.limit(y), algebra.limit(x)) + rest
    return rest if algebra.sign(x) > 0 else rest + math.pi * (algebra.sign(y) or 1)


#: `formula(algebra, *operands)`. The three that are None need more than their operands' values.
FORMULAS: dict[str, Callable[..., Polynomial] | None] = {
    **ARITHMETIC,
    **dict.fromkeys(("select_n", "integer_pow", "convert_element_type")),
    **{op: _compare(op) for op in COMPARISONS},
    **{op: _smooth(op) for op in (*_ODD, *_EVEN, "acos", "acosh", "erfc", "lgamma")},
    **dict.fromkeys(("add_any", "cumsum"), lambda _, *terms: sum(terms, ZERO)),
    "and": ARITHMETIC["mul"],
    "stop_gradient": lambda _, a: a,
    "not": lambda _, a: ONE - a,
    "or": lambda _, a, b: a + b - a * b,
    "xor": lambda _, a, b: (a - b) * (a - b),
    "pow": _pow,
    "exp2": lambda algebra, a: algebra.exp(a * math.log(2)),
    "logistic": lambda algebra, a: algebra.divide(ONE, algebra.reduce(algebra.exp(-a)) + 1),
    "atan2": _atan2,
    "abs": lambda algebra, a: a * algebra.sign(a),
    "sign": lambda algebra, a: ONE * exact_sign(algebra, a),
    "max": _maximum,
    "min": lambda algebra, a, b: -_maximum(algebra, -a, -b),
    "clamp": lambda algebra, low, a, high: -_maximum(algebra, -_maximum(algebra, a, low), -high),
    "argmax": _argmax,
    "is_finite": _is_finite,
    "floor": _floor,
    "ceil": lambda algebra, a: -_floor(algebra, -a),
    "round": lambda algebra, a: _floor(algebra, a + 0.5),
    "rem": lambda algebra, a, b: a - b * truncate(algebra, algebra.reduce(algebra.divide(a, b))),
}

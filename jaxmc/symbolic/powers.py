"""Products of powers: a node as Π atom^power.

Whole powers distribute over a product as they stand. A root does so only over magnitudes: where it
is real, √(a b) is √|a| √|b|, and √(s²) is |s|. That condition is in `product`, and nowhere else.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import VIEWS

#: Atoms and their powers, oldest atom first: a program needs a fixed order, or a compilation cache
#: would miss. An atom is a node, or an atom of `polynomials`.
Monomial = tuple[tuple[Any, Any], ...]
ONE: Monomial = ()
#: The powers of a node's first operands in it. Empty for a node that is no product.
Exponents = Callable[[Node], Sequence[float]]
#: An atom that equals |atom|, or None if there is none.
Magnitude = Callable[[Any], Any]

_EXPONENTS = {"mul": (1, 1), "div": (1, -1), "square": (2,), "sqrt": (0.5,), "rsqrt": (-0.5,)}
_KEEP_MAGNITUDE = VIEWS | {"abs", "neg", "assume"}


def exponents(node: Node) -> Sequence[float]:
    """The e in node = Π operand^e."""
    if node.op == "integer_pow":
        return (node.params["y"],)
    if node.op == "pow" and node.inputs[1].literal is not None:
        return (node.inputs[1].literal,)
    return _EXPONENTS.get(node.op, ())


def exponents_in_magnitude(node: Node) -> Sequence[float]:
    """The e in |node| = Π |operand|^e, whose elements may be in another shape."""
    return (1,) if node.op in _KEEP_MAGNITUDE else exponents(node)


def times(a: Monomial, b: Iterable[tuple[Any, Any]], power: Any = 1) -> Monomial:
    """a · b^power."""
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + own * power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def product(parts: Iterable[tuple[float, Monomial]], magnitude: Magnitude) -> Monomial | None:
    """Π monomial^power wherever it is real. None if a root needs a magnitude that is not known."""
    total = ONE
    for power, monomial in parts:
        for atom, own in monomial:
            if (base := magnitude(atom) if power % 1 else atom) is None:
                return None
            total = times(total, [(base, own)], power)
    return total


def factors(root: Node, exponents: Exponents, positive: Callable[[Node], bool]) -> Monomial:
    """`root` as Π atom^power. A root stays whole unless each of its atoms is `positive`."""
    found: dict[Node, Monomial | None] = {}

    def of(x: Node) -> Monomial:
        return ((x, 1),) if (known := found.get(x)) is None else known

    for node in ancestry([root], lambda x: bool(exponents(x))):
        parts = zip(exponents(node), map(of, node.inputs), strict=False)
        found[node] = product(parts, lambda atom: atom if positive(atom) else None)
    return of(root)


def deciding(monomial: Monomial, positive: Callable[[Any], bool]) -> list[Any]:
    """The atom that alone decides the sign of a product that is not 0, if there is one."""
    signed = [atom for atom, power in monomial if power % 2 and not positive(atom)]
    return signed if len(signed) == 1 else []


def implied_positive(k: Node, exponents: Exponents) -> set[Node]:
    """The atoms that are positive wherever k is positive and finite.

    There k and whatever is under its roots is positive, and so is a factor that alone decides the
    sign of one of those.
    """
    products = ancestry([k], lambda x: bool(exponents(x)))
    parts = (k, *(x.inputs[0] for x in products if exponents(x)[0] % 1))
    known = operator.attrgetter("nonnegative")
    return {atom for part in parts for atom in deciding(factors(part, exponents, known), known)}

"""Products of powers: a node as Π atom^power.

Whole powers distribute over a product as they stand. A root does so only over magnitudes: where it
is real, √(a b) is √|a| √|b|, and √(s²) is |s|. That condition is in `product`, and nowhere else.
"""

from collections.abc import Callable, Iterable, Sequence

from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import VIEWS

Monomial = frozenset[tuple[Node, float]]
ONE: Monomial = frozenset()
#: The powers of a node's first operands in it. Empty for a node that is no product.
Exponents = Callable[[Node], Sequence[float]]
#: A node that equals |atom|, or None if there is none.
Magnitude = Callable[[Node], Node | None]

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


def times(a: Monomial, b: Iterable[tuple[Node, float]], power: float = 1) -> Monomial:
    """a · b^power."""
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + own * power
    return frozenset((atom, total) for atom, total in powers.items() if total)


def in_order(monomial: Monomial) -> list[tuple[Node, float]]:
    """Sets have no fixed order, and a program must, or a compilation cache would miss."""
    return sorted(monomial, key=lambda pair: pair[0].number)


def product(parts: Iterable[tuple[float, Monomial]], magnitude: Magnitude) -> Monomial | None:
    """Π monomial^power wherever it is real. None if a root needs a magnitude that is not known."""
    total = ONE
    for power, monomial in parts:
        for atom, own in in_order(monomial):
            if (base := magnitude(atom) if power % 1 else atom) is None:
                return None
            total = times(total, [(base, own)], power)
    return total


def factors(root: Node, exponents: Exponents, positive: Callable[[Node], bool]) -> Monomial:
    """`root` as Π atom^power. A root stays whole unless each of its atoms is `positive`."""
    found: dict[Node, Monomial | None] = {}

    def of(x: Node) -> Monomial:
        return frozenset({(x, 1)}) if (known := found.get(x)) is None else known

    for node in ancestry([root], lambda x: bool(exponents(x))):
        parts = zip(exponents(node), map(of, node.inputs), strict=False)
        found[node] = product(parts, lambda atom: atom if positive(atom) else None)
    return of(root)


def implied_positive(k: Node, exponents: Exponents) -> set[Node]:
    """The atoms that are positive wherever k is positive and finite.

    There k and whatever is under its roots is positive, and so is a factor that alone decides the
    sign of one of those.
    """
    products = ancestry([k], lambda x: bool(exponents(x)))
    found = set()
    for part in (k, *(x.inputs[0] for x in products if exponents(x)[0] % 1)):
        own = factors(part, exponents, lambda atom: atom.nonnegative)
        signed = [(atom, power) for atom, power in own if not atom.nonnegative]
        found |= {atom for atom, power in signed if len(signed) == 1 and power % 2 == 1}
    return found

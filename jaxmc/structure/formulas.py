"""An expanded term as a formula that does not cancel, with its values and its bounds.

Monomials with the same factor in θ are added before that factor multiplies them. So a gamma
likelihood becomes k (1 + log y - t - y exp(-t)) + ½ log k - ω(k), whose first part is never
positive, and a bound sees that however large k is.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.bounds import sheets
from jaxmc.bounds.sheets import CURVES, Between
from jaxmc.structure.expansion import Algebra, Atom, Polynomial, Unreadable
from jaxmc.symbolic.monomials import raised
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.powers import Monomial

_OF_DATA = {"sum": lambda x: x, "log": jnp.log, "lgamma": lax.lgamma}


@dataclasses.dataclass(frozen=True)
class Formula:
    """One of these operations on its `parts`.

    - "atom": t, or a function of θ.
    - "sum": `data[0]`, plus each part times the data that follow.
    - "times": two factors, of which the first depends on θ alone.
    - "scaled_softplus": exp(a) softplus(z + s), where z depends on t alone, and a and s on θ.
    - The name of one of the `CURVES`, which may take data too.
    """

    op: str
    parts: tuple["Formula", ...] = ()
    data: tuple[Polynomial, ...] = ()
    atom: Atom | None = None

    @property
    def within(self) -> list["Formula"]:
        return [self, *(own for part in self.parts for own in part.within)]

    @property
    def on_t(self) -> bool:
        return any(own.atom is not None and own.atom.on_t for own in self.within)

    @property
    def is_curve_of_t(self) -> bool:
        return self.op not in ("atom", "sum", "times") and self.on_t

    def logs_in(self, *ops: str) -> list[tuple[Atom, float]]:
        """The multiples c a of functions of θ that these operations take first, as a and c."""
        sums = [own.parts[0] for own in self.within if own.op in ops]
        pairs = [pair for own in sums for pair in zip(own.parts, own.data[1:], strict=True)]
        outer = [(x.atom, c.constant) for x, c in pairs if x.atom and x.atom.on_outer]
        return [(atom, float(c)) for atom, c in outer if c]

    def part(self, moving: bool) -> "Formula":
        """Of a sum, what depends on t, or else what does not."""
        pairs = zip(self.parts, self.data[1:], strict=True)
        constant = Polynomial() if moving else self.data[0]
        return _sum(constant, [pair for pair in pairs if pair[0].on_t == moving])


def _sum(constant: Polynomial, pairs: list[tuple[Formula, Polynomial]]) -> Formula:
    return Formula("sum", tuple(part for part, _ in pairs), (constant, *(c for _, c in pairs)))


def _exponent(algebra: Algebra, exponentials: Monomial) -> Formula:
    return formula(algebra, algebra.log(Polynomial.of(exponentials)))


def _factors(algebra: Algebra, monomial: Monomial) -> Formula:
    """All exponentials are taken as one."""
    powers = tuple(pair for pair in monomial if pair[0].kind == "exp")
    found = [Formula("exp", (_exponent(algebra, powers),))] if powers else []
    for atom, power in (pair for pair in monomial if pair not in powers):
        own = Formula("atom", atom=atom)
        if atom.arguments:
            own = Formula(atom.kind, (formula(algebra, atom.arguments[0]),), atom.arguments[1:])
        found += [own] * int(power)
    if sum(own.on_t for own in found) > 1:
        raise Unreadable
    return functools.reduce(lambda a, b: Formula("times", (a, b)), found)


def _apart(monomial: Monomial) -> tuple[Monomial, Monomial]:
    """The factor in θ alone, and the rest. In (y exp(-t))^k, the y^k belongs to the rest."""
    joins = any(atom.kind == "exp" and atom.on_t for atom, _ in monomial)

    def moves(atom: Atom) -> bool:
        has_data = atom.kind == "exp" and not all(own.varies for own in atom.arguments[0].atoms)
        return atom.on_t or (joins and has_data)

    rest = tuple(pair for pair in monomial if moves(pair[0]))
    return tuple(pair for pair in monomial if pair not in rest), rest


def _scaled_softplus(algebra: Algebra, weight: Monomial, rest: Monomial) -> Formula | None:
    if not weight or any(atom.kind != "exp" for atom, _ in weight):
        return None
    if [(atom.kind, power) for atom, power in rest] != [("softplus", 1)]:
        return None
    (argument,) = rest[0][0].arguments
    z = argument.by(lambda atom: atom.on_outer).get((), Polynomial())
    if z == argument or any(atom.on_t for atom in (argument - z).atoms):
        return None
    parts = _exponent(algebra, weight), formula(algebra, z), formula(algebra, argument - z)
    return Formula("scaled_softplus", parts)


def formula(algebra: Algebra, p: Polynomial) -> Formula:
    """A sum. It raises `Unreadable` for a product of two functions of t."""
    groups: dict[Monomial, dict[Monomial, Polynomial]] = {(): {}}
    pairs: list[tuple[Formula, Polynomial]] = []
    for monomial, data in algebra.shortened(p).by(lambda atom: atom.varies).items():
        weight, rest = _apart(monomial)
        if (whole := _scaled_softplus(algebra, weight, rest)) is not None:
            pairs.append((whole, data))
        else:
            groups.setdefault(weight, {})[rest] = data
    plain = groups.pop(())
    for weight, group in groups.items():
        if list(group) == [()]:
            pairs.append((_factors(algebra, weight), group[()]))
        else:
            inside = sum((data * rest for rest, data in group.items()), Polynomial())
            factors = _factors(algebra, weight), _plain_sum(algebra, inside.by(lambda a: a.varies))
            pairs.append((Formula("times", factors), Polynomial.of(1)))
    return _plain_sum(algebra, plain, *pairs)


def _plain_sum(
    algebra: Algebra, parts: dict[Monomial, Polynomial], *more: tuple[Formula, Polynomial]
) -> Formula:
    pairs = [(_factors(algebra, own), data) for own, data in parts.items() if own]
    return _sum(parts.get((), Polynomial()), [*pairs, *more])


class Data:
    """The values of polynomials of data, `[1, size]` for a term of this shape, or `[1, 1]`."""

    def __init__(self, values: Callable[[Node], Array], like: Node) -> None:
        self.values, self.like = values, like

    def _atom(self, atom: Atom) -> Array:
        if atom.node is None:
            fn = _OF_DATA.get(atom.kind) or CURVES[atom.kind].fn
            return fn(*map(self, atom.arguments))
        value = self.values(atom.node)
        for view in atom.at:
            whole = jnp.broadcast_to(value, view.inputs[0].shape).astype(view.dtype)
            value = view.bind(whole, *map(self.values, view.inputs[1:]))
        value = value if value.size == 1 else jnp.broadcast_to(value, self.like.shape)
        return value.reshape(1, -1).astype(self.like.dtype)

    def __call__(self, p: Polynomial) -> Array:
        total = jnp.zeros((1, 1), self.like.dtype)
        for monomial, number in p.terms:
            value = jnp.full((1, 1), number, self.like.dtype)
            for atom, power in sorted(monomial, key=lambda pair: "mask" in pair[0].kind):
                own = self._atom(atom)
                if "mask" in atom.kind:
                    value = jnp.where((own != 0) == (atom.kind == "mask"), value, 0)
                else:
                    value *= raised(own, power)
            total += value
        return total

    def factor(self, p: Polynomial) -> Any:
        return self(p) if p.constant is None else float(p.constant)


def value(root: Formula, data: Data, given: Callable[[Atom], Array]) -> Array:
    """At the `[1, size]` or `[1, 1]` values that are given for t and for the functions of θ."""

    @functools.cache
    def of(own: Formula) -> Array:
        parts = list(map(of, own.parts))
        if own.atom is not None:
            return given(own.atom)
        if own.op == "sum":
            factors = map(data.factor, own.data[1:])
            terms = (jnp.where(c == 0, 0, c * x) for c, x in zip(factors, parts, strict=True))
            return sum(terms, data(own.data[0]))
        if own.op == "times":
            return parts[0] * parts[1]
        if own.op == "scaled_softplus":
            return jnp.exp(parts[0]) * CURVES["softplus"].fn(parts[1] + parts[2])
        return CURVES[own.op].fn(*parts, *map(data, own.data))

    return of(root)


def enclosure(
    root: Formula, data: Data, given: Callable[[Atom], Between], width: Array, cautious: bool
) -> Between:
    """The same in `bounds/sheets.py`, on segments of this width."""

    @functools.cache
    def of(own: Formula) -> Between:
        parts = list(map(of, own.parts))
        if own.atom is not None:
            return given(own.atom)
        if own.op == "sum":
            terms = list(map(sheets.scale, map(data.factor, own.data[1:]), parts))
            constant = [sheets.exact(data(own.data[0]))] if own.data[0].terms or not terms else []
            return functools.reduce(functools.partial(sheets.add, width=width), constant + terms)
        if own.op == "times":
            return sheets.weighted(parts[0], parts[1], width, own.parts[0].op == "exp")
        if own.op == "scaled_softplus":
            return sheets.scaled_softplus(parts[0], parts[1], parts[2], width, cautious)
        wary = cautious if own.on_t else own.op == "exp"
        return sheets.apply(own.op, parts[0], width, *map(data, own.data), cautious=wary)

    return of(root)

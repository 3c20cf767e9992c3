"""Proves that a formula is continuous across a switch, as Huber's loss is.

A switch, such as `abs(r) < delta`, changes where its *level* `G = abs(r) - delta` passes zero:

1. Each case of the signs inside `G` gives a polynomial: here `r - delta` and `-r - delta`.
2. Each factor of it that depends on `x` and on a moving parameter is a switching surface.
3. The surface's equation is substituted into the formula, from one side and from the other. The two
   normal forms must agree: here `r**2 / 2` and `delta * (abs(r) - delta / 2)` give `delta**2 / 2`.

No value of `x`, of the data or of a parameter is looked at, so the proof holds for all of them.
Whatever is not expanded is a free variable, which stands for any finite value.
"""

import math
from collections.abc import Iterator

import jax.numpy as jnp

from jaxmc.autodiff.continuity import formulas
from jaxmc.autodiff.continuity.algebra import (
    EPSILON,
    ONE,
    Algebra,
    Facts,
    ImpossibleError,
    Substitution,
    Workspace,
    each_case,
)
from jaxmc.autodiff.continuity.elements import Element, any_element
from jaxmc.autodiff.continuity.polynomials import Atom, Polynomial, UnprovenError, marks_of
from jaxmc.autodiff.flow import Flow, is_a
from jaxmc.symbolic import powers
from jaxmc.symbolic.node import Node, ancestry

# How many operations behind the switch each attempt expands. An ELU is continuous whatever its
# input is, so the first attempt, which is the cheapest, settles most switches.
_DEPTHS = (0, 1, 2, 4, None)
# Besides `UnprovenError`, a product may grow too long, and a function of constants may overflow or
# leave its domain.
_FAILURES = (UnprovenError, ArithmeticError, ValueError, RecursionError)


def is_continuous(flow: Flow, node: Node, switch: Node, jumping: set[Node]) -> bool:
    """Whether `node` is proved not to jump with `switch`. The nodes in `jumping` may."""
    try:
        root = any_element(node, jumping | {node})
    except UnprovenError:
        return False
    elements: list[Element] = ancestry([root])  # type: ignore[assignment, list-item]
    # A step function, such as a mask, is continuous only if it never steps. That is rare, so the
    # costliest attempt is left to the formulas that use it.
    depths = _DEPTHS if flow.marks(node).on_x else _DEPTHS[:-1]
    return all(
        any(_Proof(flow, elements, element, depth).holds() for depth in depths)
        for element in elements
        if element.node is switch
    )


class _Proof:
    """That the last of `elements`, which are in the order of evaluation, does not jump."""

    def __init__(
        self, flow: Flow, elements: list[Element], switch: Element, depth: int | None
    ) -> None:
        self.flow, self.root, self.switch = flow, elements[-1], switch
        self.workspace = Workspace()
        self.expanded = set(elements)
        if depth is not None:
            near = {switch}
            if switch.node.op == "mul":  # One of its factors has a pole, and a variable has none.
                near = set(ancestry([switch], _passes_poles))  # type: ignore[arg-type, list-item]
            for _ in range(depth):
                near |= {x for element in near for x in element.inputs}
            # The variables are the operands of those near the switch. What is made of them is
            # expanded, and so is what does not depend on x.
            free = {x for e in near for x in e.inputs if x.node.literal is None} - near
            related = near | free
            for element in elements:
                if not related.isdisjoint(element.inputs):
                    related.add(element)
            self.expanded = {e for e in elements if e in related or not e.node.varies} - free
        # `a - stop_gradient(a)` has the normal form 0, but it moves.
        behind: list[Element] = ancestry([switch])  # type: ignore[assignment, list-item]
        self.hides_movement = any(element.node.op == "stop_gradient" for element in behind)
        # A mask inside the level may hold it at zero on one side, as in `r * (r > 0) != 0`.
        self.is_masked = any(e.node.varies and not flow.marks(e.node).on_x for e in behind[:-1])

    def holds(self) -> bool:
        try:
            return all(
                all(each_case(lambda case, s=surface, f=facts: self._meets(s, f, case), facts))  # type: ignore[misc]
                for facts, surfaces in each_case(self._surfaces, {})
                for surface in surfaces
            )
        except _FAILURES:
            return False

    def _surfaces(self, facts: Facts) -> tuple[Facts, list[Polynomial]]:
        """The factors of the level in this case, at whose zeros the switch may change."""
        algebra = Algebra(self.workspace, facts)
        level = self._level(algebra, {})
        return facts, list(self._factors(algebra, level))

    def _factors(self, algebra: Algebra, p: Polynomial) -> Iterator[Polynomial]:
        for atom in algebra.factor(p).atoms:
            moves = atom.marks.moves or self.hides_movement
            if atom.kind == "negated":
                yield from self._factors(algebra, atom.arguments[0])
            elif atom.marks.on_x and moves and not _is_never_zero(algebra, atom):
                yield atom.arguments[0] if atom.kind == "sum" else Polynomial.of(atom)

    def _meets(self, surface: Polynomial, piece: Facts, facts: Facts) -> bool:
        """Whether the sides agree in one case. `piece` has the facts that gave this surface."""
        atom, degree, value = Algebra(self.workspace, facts).solve(surface)
        # With ties, the level may be exactly zero on a whole region, which is a third side.
        limits = []
        for side in (1, -1, 0) if self.is_masked or marks_of(surface).ties else (1, -1):
            moved = value + Polynomial.of(EPSILON) * side
            algebra = Algebra(self.workspace, facts, Substitution(atom, degree, moved))
            _check_facts(algebra, piece, value)
            values: dict[Element, Polynomial] = {}
            if algebra.leading(self._level(algebra, values))[0] == 0:
                return False  # the normal forms have lost the surface
            limits.append(algebra.limit(self._value(algebra, self.root, values)))
        return not any(algebra.factor(limit - limits[0]) for limit in limits[1:])

    def _level(self, algebra: Algebra, values: dict[Element, Polynomial]) -> Polynomial:
        op = self.switch.node.op
        first, *others = (self._value(algebra, x, values) for x in self.switch.inputs)
        if op in formulas.COMPARISONS:
            return first - others[0]
        if op in ("div", "mul"):
            return others[0]
        if op in ("sign", "atan2") or is_a(self.switch.node, jnp.bool_):
            return first
        if op == "rem":
            first = algebra.reduce(algebra.divide(first, others[0]))
        elif op not in ("floor", "ceil", "round", "convert_element_type"):
            raise UnprovenError
        return first + 0.5 * (op == "round") - formulas.whole_number(algebra)

    def _value(self, algebra: Algebra, element: Element, values: dict) -> Polynomial:
        if element not in values:
            values[element] = algebra.reduce(self._compute(algebra, element, values))
        return values[element]

    def _compute(self, algebra: Algebra, element: Element, values: dict) -> Polynomial:
        node = element.node
        if node.op == "constant" and node.literal is not None:
            if math.isinf(node.literal):
                return algebra.atom("inf", positive=True) * math.copysign(1, node.literal)
            return algebra.atom("nan") if math.isnan(node.literal) else ONE * float(node.literal)
        if not element.inputs or element not in self.expanded:
            if is_a(node, jnp.bool_):
                return ONE * algebra.ask(element)
            return algebra.atom(element, given=self.flow.marks(node))

        # Only the chosen branch of a select is evaluated: the other may not be defined.
        operands = (self._value(algebra, x, values) for x in element.inputs)
        if formula := formulas.FORMULAS[node.op]:
            result = formula(algebra, *operands)
            is_quotient = node.op == "div" and not node.is_float
            return formulas.truncate(algebra, algebra.reduce(result)) if is_quotient else result
        first = next(operands)
        if node.op == "integer_pow":
            return algebra.power(first, node.params["y"])
        if node.op == "select_n":
            *cases, last = element.inputs[1:]
            chosen = (x for i, x in enumerate(cases) if not formulas.exact_sign(algebra, first - i))
            return self._value(algebra, next(chosen, last), values)
        if is_a(node, jnp.bool_):
            return ONE * abs(formulas.exact_sign(algebra, first))
        to_integer = node.inputs[0].is_float and not node.is_float
        return formulas.truncate(algebra, first) if to_integer else first


def _passes_poles(element: Element) -> bool:
    node = element.node
    return bool(powers.exponents_in_magnitude(node)) or node.op in ("max", "min", "select_n")


def _is_never_zero(algebra: Algebra, atom: Atom) -> bool:
    """Whether it is positive by its form. A fact alone says that only of a region's inside."""
    if atom.kind in ("sum", "log"):
        algebra = Algebra(algebra.workspace, {})
        terms = algebra.excess(atom).terms
        strictly = any(all(a.kind == "exp" for a, _ in monomial) for monomial, _ in terms)
        return strictly and algebra.known_positive(atom)
    return atom.kind == "exp"


def _check_facts(algebra: Algebra, piece: Facts, value: Polynomial) -> None:
    """Drop a case in which the surface lies outside the piece whose formula it came from."""
    assert algebra.substitution
    atom, degree, _ = algebra.substitution
    claims = [
        (algebra.reduce(Polynomial.of(key)), positive)
        for key, positive in piece.items()
        if isinstance(key, Atom)
    ]
    if atom.positive or degree.numerator % 2 == 0 or degree.denominator > 1:
        claims.insert(0, (algebra.reduce(value), True))
    for p, positive in claims:
        if algebra.leading(p)[0] == 0 and (algebra.sign(p) > 0) != positive:
            raise ImpossibleError

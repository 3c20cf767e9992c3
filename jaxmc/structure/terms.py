"""Takes a log density apart into terms, by walking down from its result through linear operations.

Each walk ends at a *leaf*: a square of an affine node, a product of two, the vector of coordinates,
or any other ridge. The factors in θ that it passed on the way make up the leaf's monomial. Such
another ridge is *general* if it is free of θ, and otherwise *dispersed*.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.structure.dependence import Coordinates, Dependences
from jaxmc.structure.expansion import Expansion, Unreadable
from jaxmc.structure.formulas import Formula, formula
from jaxmc.symbolic import monomials, operations, powers
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.powers import ONE, Monomial

Dispersion = Literal["positive", "real"]


class Place(NamedTuple):
    """A node, reached with these factors in θ."""

    node: Node
    factor: Monomial


class Step(NamedTuple):
    """What a place is. "same" has the value of its one child; "mask" too, where θ allows."""

    kind: Literal["general", "dispersed", "square", "product", "linear", "sum", "same", "mask"]
    children: tuple[tuple[int, Place], ...] = ()  # by the position of the operand
    formula: Formula | None = None  # of a dispersed leaf, with its monomial


class Obstacle(Exception):
    """The density is no ridge sum, unless one of the `culprits` is outer too."""

    def __init__(self, node: Node, reason: str, culprits: tuple[Coordinates, ...]) -> None:
        self.node, self.reason, self.culprits = node, reason, culprits


def _is_wall(node: Node) -> bool:
    return node.literal is not None and not math.isfinite(node.literal)


class Terms:
    """`steps` has every place that depends on x, children first.

    A linear or quadratic ridge that `absorbs` accepts joins the general term on its basis. Leaves
    may be dispersed only if `dispersion` says whether θ is "positive" or "real".
    """

    def __init__(
        self,
        dependence: Dependences,
        output: Node,
        absorbs: Callable[[Node], bool] = lambda _: False,
        dispersion: Dispersion | None = None,
    ) -> None:
        self.dispersion = dispersion
        self.dependence, self.graph, self.absorbs = dependence, dependence.graph, absorbs
        self.root = Place(output, ONE)
        self.steps: dict[Place, Step] = {}
        pending: list[tuple[Place, Step | None]] = [(self.root, None)] * dependence.on_inner(output)
        while pending:
            place, step = pending.pop()
            if step is not None:
                self.steps.setdefault(place, step)
            elif place not in self.steps:
                step = self._step(*place)
                pending += [(place, step), *((child, None) for _, child in step.children)]

    def leaves(self, *kinds: str) -> list[Place]:
        return [place for place, step in self.steps.items() if step.kind in kinds]

    def _step(self, node: Node, factor: Monomial) -> Step:
        found, on_inner = self.dependence(node), self.dependence.on_inner
        is_ridge = found.basis is not None and not found.on_outer and factor == ONE
        if is_ridge and (found.degree > 2 or self.absorbs(node)):
            return Step("general")
        if self.dispersion and (own := self._formula(node, factor)) is not None:
            return Step("dispersed", formula=own)
        if node is self.dependence.reach.vector:
            return Step("linear")
        if node.op == "select_n" and node.inputs[0].varies and len(node.inputs) == 3:
            walls = [i for i in (1, 2) if _is_wall(node.inputs[i])]
            if len(walls) == 1 and on_inner(node.inputs[0]):
                if (apart := self._walls_apart(node, walls[0], factor)) is not None:
                    return apart
            elif len(walls) == 1:
                return Step("mask", ((3 - walls[0], Place(node.inputs[3 - walls[0]], factor)),))
        if operations.linear_operands(node, on_inner) is not None:
            return self._sum(node, factor)
        if node.op in ("square", "mul", "dot_general") and found.degree == 2:
            return self._quadratic(node, factor)
        if found.basis is not None:
            reason = "a term that is not Gaussian depends on a scale or another outer coordinate"
        else:
            reason = f"`{_first_fault(self.dependence, node).op}` joins several linear forms"
        raise Obstacle(node, reason, (*found.culprits, self.dependence.inner(node)))

    def _formula(self, node: Node, factor: Monomial) -> Formula | None:
        """Of a ridge that depends on θ. A sum of scalars, such as of priors, is taken apart."""
        found = self.dependence(node)
        if found.basis is None or not (found.on_outer or factor) or not monomials.is_scalar(factor):
            return None
        if node.size == 1 and operations.linear_operands(node, self.dependence.on_inner):
            return None
        roots, positive = [node, *(atom for atom, _ in factor)], self.dispersion == "positive"
        read = Expansion(self.dependence, found.basis, roots, positive)
        try:
            weights = (read.power(read(atom), power) for atom, power in factor)
            return formula(read, math.prod(weights, start=read(node)))
        except (Unreadable, OverflowError):
            return None

    def _sum(self, node: Node, factor: Monomial) -> Step:
        _, own = self.dependence.multiplier(node) or (None, ONE)
        in_place = operations.is_elementwise(node) or monomials.is_scalar(factor)
        operands = [pair for pair in enumerate(node.inputs) if self.dependence.on_inner(pair[1])]
        shapes = [atom.shape for atom, _ in (*factor, *(own or ())) if atom.size > 1]
        fits = (np.broadcast_shapes(x.shape, *shapes) == x.shape for _, x in operands)
        if own is None or not in_place or not all(fits):
            reason = "a weight that depends on outer coordinates is not applied term by term"
            raise Obstacle(node, reason, (self.dependence.inner(node),))
        return Step("sum", tuple((i, Place(x, powers.times(factor, own))) for i, x in operands))

    def _peeled(self, node: Node) -> Node:
        """The node behind any signs and factors that do not depend on x."""
        while node.op in ("mul", "div", "neg") and self.dependence(node).degree == 1:
            (inner,) = filter(self.dependence.on_inner, node.inputs)
            if inner.shape != node.shape:
                break
            node = inner
        return node

    def _square(self, node: Node, factor: Monomial) -> Step:
        """A form whose direction depends on θ has no gain, so (k a)² is taken as k² a²."""
        (form,) = node.inputs
        if self.dependence(form).gain is not None or form.op not in ("mul", "div"):
            return Step("square")
        (core,) = filter(self.dependence.on_inner, form.inputs)
        if self.dependence(core).gain is not None:  # The factor is what turns it.
            return Step("square")
        regrouped = self.graph.trace(
            lambda *parts: form.bind(*map(lax.square, parts)), *form.inputs
        )
        return Step("same", ((0, Place(regrouped, factor)),))

    def _quadratic(self, node: Node, factor: Monomial) -> Step:
        if node.op == "square":
            return self._square(node, factor)
        cores = list(map(self._peeled, node.inputs))
        if node.op == "mul" and tuple(cores) != node.inputs:
            # (k a)(l b) = k l (a b), and if b is a, that is a square.
            factors = [
                self.graph.substitute(
                    x, {core: self.graph.trace(jnp.ones_like, core)}, self.dependence.on_inner
                )
                for x, core in zip(node.inputs, cores, strict=True)
            ]
            regrouped = self.graph.trace(
                lambda k, m, ab: k * m * ab, *factors, self.graph.remake(node, cores)
            )
            return Step("same", ((0, Place(regrouped, factor)),))
        if self.dependence.reach(node) & self.dependence.outer or not monomials.is_scalar(factor):
            reason = "a product of two linear forms depends on outer coordinates"
            raise Obstacle(node, reason, tuple(map(self.dependence.inner, node.inputs)))
        return Step("product")

    def _walls_apart(self, node: Node, wall: int, factor: Monomial) -> Step | None:
        """`where(a & b, f, -inf)` as `f + where(a, 0, -inf) + where(b, 0, -inf)`."""
        level = node.inputs[wall].literal
        level = -math.inf if math.isnan(level) else level

        def penalty(test: Node, needed: bool) -> Node:
            conjunction = ("and", "reduce_and") if needed else ("or", "reduce_or")
            if test.op == "not" and test.dtype == bool:
                return penalty(test.inputs[0], not needed)
            splits = test.op in conjunction or test.op == "broadcast_in_dim"
            if splits and test.varies and test.dtype == bool:
                parts = [penalty(x, needed) for x in test.inputs]
                if test.op == "broadcast_in_dim":
                    return self.graph.trace(test.bind, *parts)
                if len(parts) == 2:
                    return self.graph.trace(lax.add, *parts)
                return self.graph.trace(lambda p: p.sum(test.params["axes"]), *parts)
            if test.op in operations.COMPARISONS:
                # A limit on the least of several values is a limit on each.
                extreme, limit = test.inputs
                least = (test.op[0] == "g") == needed
                splits = extreme.op == ("reduce_min" if least else "reduce_max") and not limit.shape
                # One NaN fails the test on the extreme, which would lift every wall.
                if splits and (needed or self.graph.takes_as_finite(*extreme.inputs)):
                    each = penalty(self.graph.trace(test.bind, *extreme.inputs, limit), needed)
                    return self.graph.trace(lambda p: p.sum(extreme.params["axes"]), each)
            levels = (0.0, level) if needed else (level, 0.0)
            return self.graph.trace(
                lambda t: jnp.where(t, levels[0], levels[1]).astype(node.dtype), test
            )

        def add(live: Any, walls: Any) -> Any:
            return jnp.broadcast_to(live + walls, node.shape)

        walls = penalty(node.inputs[0], wall == 1)
        live = node.inputs[3 - wall]
        if live.literal == 0 and walls.op == "select_n":
            return None  # It is a single wall already.
        apart = self.graph.trace(add, live, walls)
        return Step("same", ((0, Place(apart, factor)),))


def _first_fault(dependence: Dependences, node: Node) -> Node:
    """The earliest operation behind `node` whose result is no ridge."""
    while earlier := [x for x in node.inputs if dependence(x).culprits]:
        node = earlier[0]
    return node

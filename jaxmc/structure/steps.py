"""Makes ordered cut points linear, where the steps between them are exp(x) or softplus(x).

The envelope is then built for the steps s themselves, which have the same mass under

    log f(s) = log f(x) + Σ log dx/ds,       with x = log s, or x = log(exp s - 1).

For x = log s the Jacobian is -x. Beside a normal prior Q(x) of precision P, that is ∞ - ∞ at s = 0,
which no bound survives. So the square is completed: Q(x) - x = Q(x + 1/P) + Q(0) - Q(1/P).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.measures import Box
from jaxmc.measures.product import Product, flatten
from jaxmc.structure.dependence import Reach
from jaxmc.symbolic import derivatives, operations
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.tracing.problem import Problem
from jaxmc.xla import sums


class _Link(NamedTuple):
    spellings: tuple[Callable[[Array], Array], ...]  # of s as a function of x
    inverse: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]  # log dx/ds


def _log_rise(s: Array) -> Array:
    return jnp.log(-jnp.expm1(-s))


_EXP = _Link((jnp.exp,), jnp.log, lambda s: -jnp.log(s))
_SOFTPLUS = _Link(
    (jax.nn.softplus, lambda x: jnp.log1p(jnp.exp(x)), lambda x: jnp.log(1 + jnp.exp(x))),
    lambda s: s + _log_rise(s),
    lambda s: -_log_rise(s),
)


@dataclasses.dataclass(frozen=True)
class Steps:
    """The change of coordinates."""

    links: tuple[_Link | None, ...]  # for each flattened coordinate

    @property
    def changed(self) -> np.ndarray:
        return np.array([link is not None for link in self.links])

    def each(
        self, pick: Callable[[_Link], Callable], values: Array, at: Any = slice(None)
    ) -> Array:
        """Applies a function of each link to the values of the coordinates `at`."""
        links, result = np.array([id(link) for link in self.links])[at], values
        for link in (_EXP, _SOFTPLUS):
            if (own := links == id(link)).all():
                return pick(link)(values)
            if own.any():
                result = jnp.where(own, pick(link)(jnp.where(own, values, 1)), result)
        return result

    def __call__(self, problem: Problem) -> Problem:
        """The same target in s. Its ends are rounded once."""
        base, density = problem.base, InSteps(problem, self)
        ends = (density.inverse(end) for end in base.support())
        bases = base.each(lambda own, new, *ends: Box(*ends) if new else own, density.leaves, *ends)
        return Problem(Product(base.unflatten(bases)), density, None, None)  # type: ignore[arg-type]

    def account(self, problem: Problem) -> str:
        names = problem.names(np.flatnonzero(self.changed).tolist())
        return f"Sampled as the steps between cut points: {names}."


@functools.partial(jax.tree_util.register_dataclass, data_fields=["problem"], meta_fields=["steps"])
@dataclasses.dataclass(frozen=True)
class InSteps:
    """A density as a function of s."""

    problem: Problem
    steps: Steps

    @property
    def _places(self) -> list[np.ndarray]:
        leaves = jax.tree.leaves(self.problem.base.example())
        ends = np.cumsum([leaf.size for leaf in leaves])
        return [
            np.arange(e - x.size, e).reshape(x.shape) for x, e in zip(leaves, ends, strict=True)
        ]

    @property
    def leaves(self) -> list[bool]:
        """Whether each leaf has a step."""
        return [bool(self.steps.changed[at].any()) for at in self._places]

    def _changed(self, pick: Callable[[_Link], Callable], point: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(point), self._places, strict=True)
        return self.problem.base.unflatten([self.steps.each(pick, *pair) for pair in pairs])

    def point(self, s: PyTree) -> PyTree:
        x = self._changed(lambda link: link.inverse, s)
        return jax.tree.map(jnp.clip, x, *self.problem.base.support())

    def inverse(self, x: PyTree) -> PyTree:
        return self._changed(lambda link: link.spellings[0], x)

    def log_jacobian(self, s: PyTree) -> Array:
        at = np.flatnonzero(self.steps.changed)
        return self.steps.each(lambda link: link.log_jacobian, flatten(s)[at], at).sum()

    def in_floats(self, s: PyTree) -> Array:
        """Every positive float is the step of some x, and any other is beyond the base's end."""
        return jnp.bool(True)

    def __call__(self, s: PyTree) -> Array:
        x, base = self.point(s), self.problem.base
        bases = base.each(lambda own, leaf: own.log_density(leaf).sum(), x)
        replaced = sum(itertools.compress(bases, self.leaves))
        return self.problem.log_density(x) + replaced + self.log_jacobian(s)

    @property
    def elements(self) -> int:
        return self.problem.density.elements

    @property
    def operations(self) -> int:
        return self.problem.density.operations


def _linked(reach: Reach, order: Iterable[Node]) -> dict[Node, tuple[_Link, Node]]:
    """The nodes that are links of copies of coordinates, with the link and the copy."""
    copies = [x for x in order if reach(x) and x in reach.selections]
    pairs = [(link, spelling) for link in (_EXP, _SOFTPLUS) for spelling in link.spellings]
    return {reach.graph.trace(fn, x): (link, x) for x in copies for link, fn in pairs}


def find(reach: Reach, gaps: list[Node]) -> Steps | None:
    """The coordinates in whose links these gaps between cut points are linear."""
    linked = _linked(reach, ancestry(gaps, lambda x: x.varies))

    def passes(node: Node) -> bool:
        return node.varies and node not in linked and operations.is_linear(node)

    links: list[_Link | None] = [None] * reach.vector.size
    for node in [*gaps, *(x for own in ancestry(gaps, passes) for x in own.inputs)]:
        for i in reach(node) if node in linked else ():
            links[i] = linked[node][0]
    return Steps(tuple(links)) if any(links) else None


def _completed(reach: Reach, output: Node, logged: np.ndarray) -> tuple[Node, Node]:
    """The log density plus Q(x) - x in place of Q(x), and which coordinates had such a Q."""
    graph, vector = reach.graph, reach.vector
    squares = [
        x
        for x in ancestry([output], lambda x: x.varies)
        if x.op == "square" and x in reach.positions and logged[sorted(reach(x))].any()
        if graph.is_affine(*x.inputs) and derivatives.signs(output, x) is not None
    ]
    if not squares:
        return output, graph.table(np.zeros_like(logged))
    places, ones = [reach.positions[x] for x in squares], np.ones((1, vector.size))
    lines = [own for x in squares for own in derivatives.slopes(graph, x.inputs[0], vector, ones)]

    def complete(*data: Array) -> list[Array]:
        """Each square is weight · (start + slope · x)²."""
        weights, lines = data[: len(places)], data[len(places) :]
        slopes = [a[..., 0] for a in lines[1::2]]
        each = list(zip(places, weights, lines[::2], slopes, strict=True))
        precisions = jnp.zeros(vector.shape, vector.dtype)
        for at, weight, _, slope in each:
            precisions = precisions.at[at].add(sums.times(-2 * weight, slope**2))
        done = logged & (precisions > 0)
        moves = [slope * jnp.where(done, 1 / precisions, 0)[at] for at, _, _, slope in each]
        changes = (w * m * (2 * b + m) for (_, w, b, _), m in zip(each, moves, strict=True))
        return [done, functools.reduce(jnp.add, map(jnp.nansum, changes)), *moves]

    weights = derivatives.weights(graph, output, squares)
    done, change, *moves = graph.trace_all(complete, [*weights, *lines])
    moved = {
        x: graph.trace(lambda t, move: lax.square(t + move), *x.inputs, move)
        for x, move in zip(squares, moves, strict=True)
    }
    return graph.trace(
        jnp.subtract, graph.substitute(output, moved, lambda x: x.varies), change
    ), done


def straightened(reach: Reach, output: Node, steps: Steps) -> Node:
    """The log density of s, which takes the place of x in the vector of coordinates."""
    graph, at = reach.graph, np.flatnonzero(steps.changed)
    reach(output)
    output, done = _completed(reach, output, np.array([link is _EXP for link in steps.links]))
    order = ancestry([output], lambda x: x.varies)
    changes = {
        node: copy
        for node, (link, copy) in _linked(reach, order).items()
        if all(steps.links[i] is link for i in reach(copy))
    }

    def is_open(node: Node) -> bool:
        return node.varies and node not in changes and node not in reach.selections

    for x in dict.fromkeys(x for node in ancestry([output], is_open) for x in node.inputs):
        if x in reach.selections and steps.changed[places := reach.positions[x]].any():
            inverse = functools.partial(steps.each, lambda link: link.inverse, at=places)
            changes[x] = graph.trace(inverse, x)

    def log_jacobian(vector: Array, done: Array) -> Array:
        s = jnp.stack([vector[i] for i in at])
        return jnp.where(done[at], 0, steps.each(lambda link: link.log_jacobian, s, at)).sum()

    output = graph.substitute(output, changes, is_open)
    return graph.trace(jnp.add, output, graph.trace(log_jacobian, reach.vector, done))

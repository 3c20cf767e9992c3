"""Reads the logarithm of a difference of logistic functions as three terms on linear forms.

It is the chance of an ordered category (McCullagh 1980). For any a > b, infinite or not,

    σ(a) - σ(b) = σ(a) · σ(-b) · (1 - exp(-(a - b))).

A *cumulative* node is σ(t) in each element, with t = ±∞ where it is padded with 1 or 0. A *chance*
is a difference of two. Slices, joins, gathers and masks only copy elements, so they are applied to
a and b instead, and the logarithm may come before them or after.

In a = cut - η and b = cut′ - η, the *gap* a - b is free of η. So all rows share a few third
factors. One whose gap is a positive coordinate joins that coordinate's own term, beside its prior.
Where a ≤ b the logarithm is -inf or NaN as it was written, and -inf as it is read: it has no mass.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.structure.dependence import Reach
from jaxmc.structure.graph import Graph
from jaxmc.symbolic import derivatives, logarithms, operations
from jaxmc.symbolic.linear import SIGNS
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES

# A sum of more arrays than this is not taken apart.
_MOST_PARTS = 32


class _Part(NamedTuple):
    """One summand of an array: `sign * source.ravel()[at]`, or 0 where `at` is -1."""

    sign: int
    source: Node
    at: np.ndarray


class _Gap(NamedTuple):
    table: Node  # flat
    at: Node  # of each element's gap in the table, or -1 for an infinite one


class _Factors(NamedTuple):
    """A chance. Each node has its shape."""

    upper: Node  # a
    lower: Node  # b
    log_third: Node


def _sigmoid(node: Node) -> tuple[int, Node] | None:
    """The sign and the t for which it is σ(sign · t)."""
    if node.op == "logistic":
        return 1, node.inputs[0]
    total = ("add", 1, ("exp", "t"))
    for sign, top in ((-1, 1), (1, ("exp", "t"))):
        if (found := match(node, ("div", top, total))) and found["t"].shape == node.shape:
            return sign, found["t"]
    return None


def _copies(node: Node, known: set[Node], pads: Callable[[Node], bool]) -> bool:
    """Whether it only copies `known` nodes, and data that it `pads` them with."""
    sources = operations.sources(node)
    return bool(sources) and all(x in known if x.varies else pads(x) for x in sources)


def _log_third(gap: Array) -> Array:
    return jnp.where(gap > 0, jnp.log(-jnp.expm1(-gap)), -jnp.inf)


def _apart(values: Array) -> Array:
    """The same values, as an array of its own. A copy would count as a function of its source, so
    one form from each row of a table would make terms of the whole table."""
    return lax.cumsum(values[None], 0)[0]


def _read(values: Array, index: np.ndarray) -> Array:
    if np.array_equal(index.ravel(), np.arange(values.size)):
        return values.reshape(index.shape)
    copies = values.ravel()[np.maximum(index, 0)]
    return copies if (index >= 0).all() else jnp.where(index >= 0, copies, 0)


def _one_sided(graph: Graph, output: Node) -> Node:
    """A wall a < b that keeps finite cut points in order becomes a - b < 0, of one linear form."""
    changes = {
        test: graph.trace(
            lambda a, b, test=test: test.bind(a - b, jnp.zeros_like(a - b)), *test.inputs
        )
        for test in ancestry([output], lambda x: x.varies)
        if test.op in operations.COMPARISONS and all(x.varies and x.is_float for x in test.inputs)
        if all(map(graph.is_affine, test.inputs)) and all(map(graph.takes_as_finite, test.inputs))
    }
    return graph.substitute(output, changes, lambda x: x.varies)


class Categories:
    """The logarithms of chances in a log density."""

    def __init__(self, graph: Graph, output: Node) -> None:
        self.graph, self.output = graph, output
        self._cumulative, self._chances, self._logs = set[Node](), set[Node](), set[Node]()
        self._infinite: set[Node] = set()  # the t of the pads
        self._arguments: dict[Node, Node] = {}
        self._gaps: dict[Node, _Gap] = {}
        order = ancestry([output], lambda x: x.varies)
        for node in filter(operations.is_precise, order):
            self._classify(node)
        used = [output, *(x for node in order if node not in self._logs for x in node.inputs)]
        #: Those that go on to more than a copy.
        self.logs = list(dict.fromkeys(filter(self._logs.__contains__, used)))

    def _classify(self, node: Node) -> None:
        cumulative, known = self._cumulative, self._cumulative | self._chances
        if node.op == "sub" and node.inputs[1] in cumulative:
            cumulative.update([node] * (node.inputs[0].literal == 1))
            self._chances.update([node] * (node.inputs[0] in cumulative))
        elif _sigmoid(node) or _copies(node, cumulative, lambda c: c.literal in (None, 0, 1)):
            cumulative.add(node)
        elif _copies(node, known, lambda c: c.literal in (0, 1)):
            self._chances.add(node)
        elif logarithms.argument(node) in self._chances or _copies(
            node, self._logs, lambda _: False
        ):
            self._logs.add(node)

    def _spread(self, node: Node, like: Node) -> Node:
        return self.graph.trace(lambda v: jnp.broadcast_to(v, like.shape), node)

    def _full(self, value: float, like: Node) -> Node:
        return self._spread(self.graph.number(value, like), like)

    def _argument(self, node: Node) -> Node:
        """The t of a cumulative node or of a pad."""
        if node in self._arguments:
            return self._arguments[node]
        graph = self.graph
        if node.literal is not None:
            t = self._full(math.inf if node.literal else -math.inf, node)
        elif not node.varies:
            graph.conditions["ends"].append(graph.trace(lambda c: (c == 0) | (c == 1), node))
            t = graph.trace(lambda c: (2 * c - 1) * math.inf, node)
        elif found := _sigmoid(node):
            t = found[1] if found[0] > 0 else graph.trace(lax.neg, found[1])
        elif node.op == "sub":
            t = self._spread(graph.trace(lax.neg, self._argument(node.inputs[1])), node)
        else:
            t = graph.copied(node, list(map(self._argument, operations.sources(node))))
        self._infinite.update([t] * (not node.varies))
        return self._arguments.setdefault(node, t)

    def _parts(self, node: Node) -> list[_Part]:
        """A node as a sum, through the copies whose places are known before the data are."""
        whole = [_Part(1, node, np.arange(node.size, dtype=np.int32).reshape(node.shape))]
        if node.literal is not None:
            first = self.graph.number(node.literal, node)
            self._infinite.update([first] * math.isinf(node.literal))
            return [_Part(1, first, 0 * whole[0].at)] * (node.literal != 0)
        if node in self._infinite or not operations.is_precise(node):
            return whole
        moved, parts = operations.copied_operands(node) or (), []
        if node.op in SIGNS:
            for sign, x in zip(SIGNS[node.op], node.inputs, strict=True):
                for own, source, index in self._parts(x):
                    parts.append(_Part(sign * own, source, np.broadcast_to(index, node.shape)))
        elif node.op == "select_n" and moved:
            finite = [x for x in node.inputs[1:] if x not in self._infinite]
            return self._parts(finite[0]) if len(finite) == 1 else whole
        elif moved and node.op in RULES:
            known = [np.full(x.shape, -1, np.int32) for x in node.inputs[: len(moved)]]
            known += [x.literal for x in node.inputs[len(moved) :]]
            if any(operand is None for operand in known):
                return whole
            for i in moved:
                for part in self._parts(node.inputs[i]):
                    index = RULES[node.op](*known[:i], part.at, *known[i + 1 :], **node.params)
                    parts.append(part._replace(at=index))
        return parts if 0 < len(parts) <= _MOST_PARTS else whole

    def _cancelled(self, upper: Node, lower: Node) -> tuple[list[_Part], np.ndarray]:
        """The parts of a - b, which hold wherever both are finite, and where one is surely not."""
        parts = self._parts(upper) + [p._replace(sign=-p.sign) for p in self._parts(lower)]
        unused = np.zeros(upper.shape, bool)
        for part in parts:
            unused |= (part.source in self._infinite) & (part.at >= 0)
        parts = [part._replace(at=np.where(unused, -1, part.at)) for part in parts]
        for i, (sign, source, _) in enumerate(parts):
            for j in (j for j in range(i) if parts[j][:2] == (-sign, source)):
                equal = parts[i].at == parts[j].at
                for k in (i, j):
                    parts[k] = parts[k]._replace(at=np.where(equal, -1, parts[k].at))
        return [part for part in parts if (part.at >= 0).any()], unused

    def _table(self, parts: list[_Part], like: Node) -> tuple[Node, Node]:
        """The sum of some parts as a flat table, and each element's place in it."""
        graph, shape = self.graph, list(like.shape)
        for axis in range(len(shape)):
            if not any(np.diff(part.at, axis=axis).any() for part in parts):
                parts = [part._replace(at=part.at.take([0], axis)) for part in parts]
                shape[axis] = 1
        sources = [part.source for part in parts]
        if len(parts) == 2 and all(p.source.op == "gather" and p.at.min() >= 0 for p in parts):
            first, second = (x.inputs[0] for x in sources)
            if first.size * second.size < math.prod(shape):
                return self._table_of_pairs(parts)

        def total(*values: Array) -> Array:
            own = (p.sign * _read(v, p.at) for p, v in zip(parts, values, strict=True))
            return sum(own, jnp.zeros(shape, like.dtype)).ravel()

        places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return graph.trace(total, *sources), graph.table(places)

    def _table_of_pairs(self, parts: list[_Part]) -> tuple[Node, Node]:
        """For `cuts[y + 1] - cuts[y]`, where data choose the places."""
        graph, (first, second) = self.graph, (part.source.inputs[0] for part in parts)

        def place(part: _Part) -> Node:
            cuts = part.source.inputs[0]
            numbers = graph.table(np.arange(cuts.size, dtype=cuts.dtype).reshape(cuts.shape))
            chosen = graph.copied(part.source, [numbers])
            return graph.trace(lambda v: jnp.nan_to_num(_read(v, part.at)).astype(np.int32), chosen)

        def table(a: Array, b: Array) -> Array:
            return (parts[0].sign * a.reshape(-1, 1) + parts[1].sign * b.reshape(1, -1)).ravel()

        places = graph.trace(lambda i, j: i * second.size + j, *map(place, parts))
        return graph.trace(table, first, second), places

    def _ends(self, node: Node) -> tuple[Node, Node]:
        """The a and b of a difference."""
        upper, lower = (self._spread(self._argument(x), node) for x in node.inputs)
        return upper, lower

    def _gap(self, node: Node) -> _Gap:
        if node not in self._gaps:
            graph, ends = self.graph, self._ends(node)
            parts, infinite = self._cancelled(*ends)
            table, places = self._table(parts, node)
            places = graph.trace(lambda i, k: jnp.where(k, -1, i), places, graph.table(infinite))
            # With 0 for the argument of each σ, only the pads are left.
            zeros = {t: self._full(0, t) for x, t in self._arguments.items() if _sigmoid(x)}
            pads = (graph.substitute(t, zeros, lambda x: x.varies) for t in ends)
            index = graph.trace(
                lambda i, a, b: jnp.where((a == 0) & (b == 0), i, -1), places, *pads
            )
            self._gaps[node] = _Gap(table, index)
        return self._gaps[node]

    @property
    def gaps(self) -> list[Node]:
        """The tables of the gaps."""
        behind = ancestry(self.logs, lambda x: x.varies and x not in self._cumulative)
        return [self._gap(x).table for x in behind if x.op == "sub" and x in self._chances]

    def _log_third(self, node: Node, reach: Reach, positive: Sequence[bool]) -> Node:
        graph, (table, index) = self.graph, self._gap(node)
        logs = graph.trace(_log_third, table)
        vector, steps = reach.vector, np.array([i for i in sorted(reach(table)) if positive[i]])
        if len(steps) and graph.is_affine(table):

            def joined(offsets: Array, rows: Array) -> tuple[Array, Array]:
                """For each step, a multiple of it. For each gap, its place after the merge."""
                alone = ((rows != 0).sum(1) == 1) & (offsets == 0)
                rows = jnp.where(alone[:, None], rows[:, steps], 0)
                scales = jnp.where(rows.max(0) > 0, rows.max(0), 1)
                is_step, own = rows == scales[None], np.arange(len(rows), dtype=np.int32)
                return scales, jnp.where(
                    is_step.any(1), len(rows) + lax.argmax(is_step, 1, np.int32), own
                )

            linear = derivatives.slopes(graph, table, vector, np.eye(vector.size))
            scales, places = graph.trace_all(joined, linear)
            index = graph.trace(lambda i, places: jnp.where(i < 0, i, places[i]), index, places)

            def with_steps(logs: Array, scales: Array, x: Array) -> Array:
                return jnp.concatenate(
                    [logs, _log_third(scales * jnp.stack([x[i] for i in steps]))]
                )

            logs = graph.trace(with_steps, logs, scales, vector)
        # The place -1 reads the pad.
        return graph.trace(lambda logs, i: jnp.pad(_apart(logs), (0, 1))[i], logs, index)

    def factored(self, reach: Reach, positive: Sequence[bool]) -> Node:
        """The log density, rewritten. The `positive` coordinates are those that may be gaps."""

        @functools.cache
        def factors(node: Node) -> _Factors:
            if node in self._logs and (chance := logarithms.argument(node)) is not None:
                return factors(chance)
            if node not in self._logs | self._chances:
                return _Factors(
                    self._argument(node), self._full(-math.inf, node), self._full(0, node)
                )
            if node.op == "sub":
                return _Factors(*self._ends(node), self._log_third(node, reach, positive))
            sources = map(factors, operations.sources(node))
            return _Factors(*(self.graph.copied(node, own) for own in zip(*sources, strict=True)))

        def logarithm(node: Node) -> Node:
            # In a whole table of chances, each form is the a of one element and the b of the next.
            sigmoids = [x for x in ancestry([node], lambda x: x.varies) if _sigmoid(x)]
            form: Any = _apart if 2 * node.size <= sum(x.size for x in sigmoids) else jnp.asarray

            def total(upper: Array, lower: Array, log_third: Array) -> Array:
                return (
                    jax.nn.log_sigmoid(form(upper)) + log_third + jax.nn.log_sigmoid(-form(lower))
                )

            return self.graph.trace(total, *factors(node))

        changes = {node: logarithm(node) for node in self.logs}
        output = self.graph.substitute(self.output, changes, lambda x: x.varies)
        return _one_sided(self.graph, output) if changes else output

"""Reads a log density as  rest(x) - Σ_i w_i logsumexp_k(a_ik · x + o_ik),  however it is spelled.

A logarithm passes through copies, products and quotients of exponentials, and turns a sum of them
into a logsumexp. That needs the data in those products and sums not to be negative. A shift m that
is the same for all classes comes out: logsumexp(t - m) = logsumexp(t) - m. A stable spelling adds
it back elsewhere, so it is dropped, on the condition that its weight in the result is 0.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bounds.rewrites.softmax import shift_of, unshifted
from jaxmc.structure.graph import Graph
from jaxmc.symbolic import derivatives, logarithms, operations
from jaxmc.symbolic.node import Node, ancestry

# The weights of a shift cancel to within this many roundings of the largest.
_CANCEL_ULPS = 64


class Block(NamedTuple):
    """Some rows with K classes each, as nodes of data."""

    weights: Node  # [...], w
    offsets: Node  # [..., K], o
    directions: Node  # [..., K, d], a


class Sums(NamedTuple):
    blocks: tuple[Block, ...]

    @property
    def rows(self) -> int:
        return sum(block.weights.size for block in self.blocks)

    @property
    def logits(self) -> int:
        return sum(block.offsets.size for block in self.blocks)


def _varying(root: Node) -> list[Node]:
    return ancestry([root], lambda x: x.varies)


def _operands(node: Node) -> list[Node]:
    """Those from whose logarithms that of the node follows, if any do."""
    passes = node.op in ("abs", "mul", "div", "add", "reduce_sum")
    return list(node.inputs) if passes else operations.sources(node)


def _reshaped(node: Node) -> Node:
    """The node of which it is another shape."""
    while operations.keeps_order(node) and node.size == node.inputs[0].size:
        node = node.inputs[0]
    return node


def _classes_last(t: Array, total: Node) -> Array:
    axes = total.params["axes"]
    return jnp.moveaxis(t, axes, range(-len(axes), 0)).reshape(*total.shape, -1)


def _logits(graph: Graph, total: Node) -> Node:
    """The operand of a logsumexp, with its classes on the last axis."""
    return graph.trace(functools.partial(_classes_last, total=total), *total.inputs)


class _Reader:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.data: list[Node] = []  # whose logarithms it has taken
        self._log = functools.cache(self._logarithm)
        self._sums: dict[Node, bool | None] = {}

    def has_sum(self, root: Node) -> bool | None:
        """Whether it adds several exponentials up. It is None if it is not made of exponentials."""
        for node in ancestry([root], lambda x: x.varies and x not in self._sums):
            operands = _operands(node) if operations.is_precise(node) else []
            if not operands or any((x.literal or 0) < 0 for x in operands):
                self._sums[node] = False if node.op == "exp" else None
                continue
            inner = [self._sums[x] for x in operands if x.varies]
            adds = len(inner) > 1 if node.op == "add" else node.inputs[0].size > node.size
            adds &= node.op in ("add", "reduce_sum")
            self._sums[node] = None if None in inner else adds or any(inner)
        return self._sums.get(root)

    def _joined(self, like: Node, *logs: Node) -> Node:
        """The logsumexp of some arrays. One that is a logsumexp itself gives its own classes."""

        def classes(log: Node) -> Node:
            inner = _reshaped(log)
            source = _logits(self.graph, inner) if inner.op == "logsumexp" else log
            count = source.size // log.size
            return self.graph.trace(
                lambda t: jnp.broadcast_to(t.reshape(*log.shape, count), (*like.shape, count)),
                source,
            )

        every = self.graph.trace(lambda *t: jnp.concatenate(t, -1), *map(classes, logs))
        return self.graph.make("logsumexp", every, like=like, axes=(len(like.shape),))

    def _logarithm(self, node: Node) -> Node:
        graph = self.graph
        if not node.varies:
            self.data.append(node)
            return graph.trace(lax.log, node)
        if node.op == "exp":
            return node.inputs[0]
        logs = list(map(self._log, _operands(node)))
        if node.op in ("abs", "mul", "div"):
            combine: Any = {"abs": jnp.asarray, "mul": lax.add, "div": lax.sub}[node.op]
            return graph.trace(combine, *logs)
        if node.op == "add":
            return self._joined(node, *logs)
        if node.op == "reduce_sum":
            return graph.make("logsumexp", *logs, like=node, axes=tuple(node.params["axes"]))
        return graph.copied(node, logs)

    def rewritten(self, output: Node) -> Node:
        graph, new = self.graph, dict[Node, Node]()
        # What may be a logaddexp, with its operands. One of a single linear form stays a softplus.
        pairs, single = dict[Node, list[Node]](), dict[Node, list[Node]]()
        for node in filter(operations.is_precise, _varying(output)):
            operands = [new.get(x, x) for x in node.inputs]
            if node.op == "max":
                own = [self._joined(x, *single[x]) if x in single else x for x in operands]
                forms = [x for x in own if x.varies and _reshaped(x).op != "logsumexp"]
                if all(map(graph.is_affine, forms)):
                    is_single = len(forms) == 1 and not all(x.varies for x in own)
                    (single if is_single else pairs)[graph.trace(jnp.logaddexp, *node.inputs)] = own
            p = logarithms.argument(node)
            if node.op == "log1p" and self.has_sum(*node.inputs):
                p = graph.trace(lambda x: 1 + x, *node.inputs)
            if node in pairs:
                new[node] = self._joined(node, *pairs[node])
            elif p is not None and self.has_sum(p):
                new[node] = self._log(p)
            elif not new.keys().isdisjoint(node.inputs):
                made = graph.remake(node, operands)
                whole = unshifted(graph, made) if made.op == "add" else None  # type: ignore[arg-type]
                new[node] = whole or made
        return new.get(output, output)


def _takes_maximum(shift: Node, t: Node) -> bool:
    """Whether it does so after the logits t are made. Any other shift is part of the logits."""
    return any(x.op == "reduce_max" for x in ancestry([shift], lambda x: x.number > t.number))


def _without_shifts(graph: Graph, output: Node) -> Node | None:
    """It is None if a shift enters the result in more than a linear way."""
    changes, shifts = {}, {}
    for node in _totals(output):
        found = shift_of(node.inputs[0], node.params["axes"])
        if found is None:
            continue
        t, shift, _ = found
        if _takes_maximum(shift, t):
            shifts[shift] = inner = graph.remake(node, [t])

            def less(total: Array, m: Array, node: Node = node) -> Array:
                return (
                    total - _classes_last(jnp.broadcast_to(m, node.inputs[0].shape), node)[..., 0]
                )

            changes[node] = graph.trace(less, inner, node.inputs[0].inputs[1])
    output = graph.substitute(output, changes, lambda x: x.varies)
    for shift, total in shifts.items():
        if derivatives.signs(output, shift) is None or derivatives.signs(output, total) is None:
            return None
        room = _CANCEL_ULPS * float(jnp.finfo(shift.dtype).eps) * math.ceil(total.size / shift.size)
        weights = derivatives.weights(graph, output, [shift, total])
        graph.conditions["shifts"].append(
            graph.trace(lambda m, w, room=room: ~(abs(m) > room * jnp.nanmax(abs(w))), *weights)
        )
        output = graph.substitute(
            output, {shift: graph.trace(jnp.zeros_like, shift)}, lambda x: x.varies
        )
    return output


def _totals(output: Node) -> list[Node]:
    return [node for node in _varying(output) if node.op == "logsumexp"]


def _without_pairs(graph: Graph, output: Node) -> Node:
    """Two classes are a softplus, unless data may rule one out by a logit of -inf."""

    def is_pair(total: Node) -> bool:
        behind = ancestry(total.inputs)
        plain = graph.gappy.isdisjoint(behind) and not any(x.op == "log" for x in behind)
        return total.inputs[0].size == 2 * total.size and plain and not total.masked

    def softplus(t: Array) -> Array:
        return t[..., 0] + jax.nn.softplus(t[..., 1] - t[..., 0])

    pairs = {x: graph.trace(softplus, _logits(graph, x)) for x in _totals(output) if is_pair(x)}
    return graph.substitute(output, pairs, lambda x: x.varies)


def may_have_sums(graph: Graph, output: Node) -> bool:
    """A test that makes no node, and only decides whether to `read`."""
    reader = _Reader(graph)
    return any(
        all(x.varies for x in node.inputs) if node.op == "max" else reader.has_sum(node)
        for node in _varying(output)
        if node.op in ("max", "add", "reduce_sum")
    )


def read(graph: Graph, output: Node, vector: Node) -> tuple[Node, Sums] | None:
    """The rest and the sums, if it subtracts a multiple of each logsumexp, of linear forms."""
    reader = _Reader(graph)
    found = _without_shifts(graph, reader.rewritten(output))
    if found is None or not (totals := _totals(found)):
        return None
    if any(derivatives.signs(found, x) != {-1} for x in totals):
        return None
    graph.takes_logs_of(reader.data)
    totals = _totals(found := _without_pairs(graph, found))
    if not all(graph.is_affine(*x.inputs) for x in totals):
        return None
    weights, axes = derivatives.weights(graph, found, totals) if totals else [], np.eye(vector.size)
    blocks = tuple(
        Block(
            graph.trace(lax.neg, own), *derivatives.slopes(graph, _logits(graph, x), vector, axes)
        )
        for x, own in zip(totals, weights, strict=True)
    )
    zeros = {x: graph.table(np.zeros(x.shape, x.dtype)) for x in totals}
    return graph.substitute(found, zeros, lambda x: x.varies), Sums(blocks)

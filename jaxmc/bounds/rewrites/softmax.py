"""`logsumexp`, `log_softmax` and `softmax`, which arrive inlined and shifted by their maximum."""

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic.matching import match, spread
from jaxmc.symbolic.node import Node


def shift_of(x: Node, axes: tuple[int, ...]) -> tuple[Node, Node, tuple[int, ...]] | None:
    """If `x` is `a - m` for an `m` that is the same along `axes`: `a`, `m` and the axes of `m`."""
    if x.op != "sub" or x.inputs[0].shape != x.shape:
        return None
    core, placed = spread(x.inputs[1])
    return None if set(placed) & set(axes) else (x.inputs[0], core, placed)


def _kept_axes(x: Node, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(x.shape) if size != 1 and axis not in axes)


def _normalizes(total: Node, op: str, x: Node) -> int | None:
    """The axis along which `total` is the reduction `op` of `x`, broadcast back into place."""
    core, placed = spread(total)
    if core.op != op or core.inputs[0] is not x or len(core.params["axes"]) != 1:
        return None
    return core.params["axes"][0] if placed == _kept_axes(x, core.params["axes"]) else None


def _log_softmax(graph: BoundGraph, x: Node, axis: int) -> Node:
    shift = shift_of(x, (axis,))
    return graph.make("log_softmax", shift[0] if shift else x, axis=axis)


def _weighted(total: Node) -> tuple[Node, Node | None, tuple[int, ...]] | None:
    """Read `total` as log |Σ weights · exp(x)|, and return x, the weights and the axes."""
    if total.op == "logsumexp":
        return total.inputs[0], None, total.params["axes"]
    found = match(total, ("log", ("abs", "sum")), ("log", "sum"))
    if not found or found["sum"].op != "reduce_sum":
        return None
    terms = match(found["sum"].inputs[0], ("mul", ("exp", "x"), "weights"))
    if not terms or terms["x"].shape != found["sum"].inputs[0].shape:
        return None
    return terms["x"], terms["weights"], tuple(found["sum"].params["axes"])


@rewrite("add")
def unshifted(graph: BoundGraph, node: Node) -> Node | None:
    """`logsumexp(a - m) + m` is `logsumexp(a)`."""
    for total, added in (node.inputs, node.inputs[::-1]):
        core, placed = spread(total)
        if not (parts := _weighted(core)) or not (shift := shift_of(parts[0], parts[2])):
            continue
        (a, m, m_axes), (_, weights, axes) = shift, parts
        kept = _kept_axes(a, axes)
        if spread(added) != (m, tuple(placed[kept.index(axis)] for axis in m_axes)):
            continue
        if core.size != node.size:
            continue
        if weights is not None:
            a = graph.trace(lambda a, w: a + jnp.log(jnp.abs(w)), a, weights)
        whole = graph.make("logsumexp", a, like=core, axes=axes)
        whole = graph.trace(lambda v: v.reshape(node.shape), whole)
        if weights is None or weights.nonnegative:
            return whole
        return graph.trace(lambda w, a, b: jnp.where((w >= 0).all(), a, b), weights, whole, node)
    return None


@rewrite("sub")
def _normalized(graph: BoundGraph, node: Node) -> Node | None:
    x, total = node.inputs
    axis = _normalizes(total, "logsumexp", x)
    return None if axis is None else _log_softmax(graph, x, axis)


@rewrite("div")
def _softmax(graph: BoundGraph, node: Node) -> Node | None:
    terms, total = node.inputs
    axis = _normalizes(total, "reduce_sum", terms) if terms.op == "exp" else None
    return (
        None if axis is None else graph.trace(lax.exp, _log_softmax(graph, terms.inputs[0], axis))
    )

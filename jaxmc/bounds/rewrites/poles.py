"""A logarithm beside a pole, as in `-log(s) - r / s**2` or `-log(x) - log(x)**2`.

Piece by piece, such a sum is ∞ - ∞ on every box that touches zero. But the pole outgrows the
logarithm, so the logarithm may stop at the least normal float.
"""

import math
import weakref
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import Graph
from jaxmc.bounds.rewrites.matching import match
from jaxmc.bounds.tables import rewrite
from jaxmc.xla.node import Node, ancestry

_LINEAR = {
    "add",
    "sub",
    "neg",
    "reduce_sum",
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "mul",
    "div",
}
_KEEP_ZEROS = {"square", "abs", "sqrt", "neg", "broadcast_in_dim", "reshape", "assume"}
_KEEP_GROWTH = _LINEAR | {"assume", "softplus", "round_outward"}


class _Singular(NamedTuple):
    """The nodes at whose zeros a node is infinite: like a logarithm, and faster than one."""

    logs: frozenset[int] = frozenset()
    poles: frozenset[int] = frozenset()


_FOUND: weakref.WeakKeyDictionary[Node, _Singular] = weakref.WeakKeyDictionary()


def _fixed_choice(node: Node) -> bool:
    return node.op == "select_n" and not node.inputs[0].varies


def _roots(node: Node) -> frozenset[int]:
    """The identities of the nodes of whose powers this one is a product."""

    def is_product(x: Node) -> bool:
        power = x.op in ("pow", "integer_pow") and not any(p.varies for p in x.inputs[1:])
        keeps_zeros = x.op in _KEEP_ZEROS or x.op in ("mul", "div")
        return x.varies and (keeps_zeros or power or _fixed_choice(x))

    factors = [node, *(x for product in ancestry([node], is_product) for x in product.inputs)]
    return frozenset(id(x) for x in factors if x.varies and not is_product(x))


def _is_student_kernel(node: Node) -> bool:
    """`log1p` of a square. It overflows before the logarithm beside it reaches the least float."""
    scaled = ("log1p", ("div", ("square", "x"), "c"))
    return node.op == "log1p_square" or match(node, scaled) is not None


def _classify(node: Node) -> _Singular:
    parts = [_FOUND.get(x, _Singular()) for x in node.inputs]
    logs = frozenset[int]().union(*(part.logs for part in parts))
    poles = frozenset[int]().union(*(part.poles for part in parts))
    power = node.params["y"] if node.op == "integer_pow" else None
    power = node.inputs[1].literal if node.op == "pow" else power
    if node.op == "log":
        return _Singular(logs=_roots(node.inputs[0]))
    if node.op == "square":
        return _Singular(poles=logs | poles)
    if _is_student_kernel(node):
        return _Singular(poles=poles)
    if power is not None and power < 0:
        return _Singular(poles=_roots(node.inputs[0]))
    if node.op == "div" and node.inputs[1].varies:
        return _Singular(parts[0].logs, parts[0].poles | _roots(node.inputs[1]))
    masks = node.op == "select_n" and any(x.literal == -math.inf for x in node.inputs)
    if masks or _fixed_choice(node) or node.op in _KEEP_GROWTH:
        return _Singular(logs, poles)
    return _Singular(logs) if node.op == "select_n" else _Singular()


def _singular(node: Node) -> _Singular:
    for x in ancestry([node], lambda x: x.varies and x not in _FOUND):
        _FOUND[x] = _classify(x)
    return _FOUND.get(node, _Singular())


def _clamped_log(graph: Graph, x: Node, of_size: bool = False) -> Node:
    if x.op == "div" and all(part.varies for part in x.inputs):
        return graph.trace(lax.sub, *(_clamped_log(graph, part, True) for part in x.inputs))
    limits = jnp.finfo(x.dtype)
    least = float(limits.tiny)
    if x.op in ("add", "sub"):  # 1 - x is zero, or at least the spacing of the floats near 1
        least = max(least, *(abs(c.literal or 0) * float(limits.eps) / 4 for c in x.inputs))
    return graph.make("clamped_log", graph.trace(lax.abs, x) if of_size else x, least=least)


@rewrite("add", "sub", last=True)
def _clamp_logarithms(graph: Graph, node: Node) -> Node | None:
    terms = list(node.inputs)
    for i in (0, 1):
        outdone = _singular(node.inputs[i]).logs & _singular(node.inputs[1 - i]).poles

        def leads_there(x: Node, outdone: frozenset[int] = outdone) -> bool:
            return bool(_singular(x).logs & outdone)

        logs = [x for x in ancestry([terms[i]], leads_there) if x.op == "log"]
        clamped = {x: _clamped_log(graph, x.inputs[0]) for x in logs}
        terms[i] = graph.substitute(terms[i], clamped, leads_there)
    return None if tuple(terms) == node.inputs else graph.remake(node, terms)

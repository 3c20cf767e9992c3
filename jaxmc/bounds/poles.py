"""Where a value is infinite like a logarithm, and where it is infinite faster than one.

Piece by piece, `-log(s) - r / s**2` is ∞ - ∞ on every box that touches s = 0. But a pole outgrows
any logarithm, so beside one the logarithm may be clamped at the least float that `s` can be. That
holds for any power, also one that varies, as in the extreme-value density `-a log(t) - t**-b`.

A `log(1 + c / s)` counts as its pole. It is how the scale s enters a Student-t or an extreme-value
density, and it overflows about where the logarithm beside it reaches the least float.

The graph shows only which terms may be poles. Whether one is depends on the data: with r = 0 there
is none. So the rule for a clamped logarithm looks at the bounds of those terms.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.symbolic.node import Node, ancestry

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
_SUMS = _LINEAR - {"mul", "div"} | {"select_n", "assume", "round_outward"}
_KEEP_ZEROS = {"square", "abs", "sqrt", "neg", "broadcast_in_dim", "reshape", "assume"}
_KEEP_GROWTH = _LINEAR | {"concatenate", "assume", "softplus", "round_outward"}


class Singular(NamedTuple):
    """The nodes at whose zeros a node is infinite: like a logarithm, and faster than one."""

    logs: frozenset[int] = frozenset()
    poles: frozenset[int] = frozenset()
    clamps: frozenset[int] = frozenset()  # the clamped logarithms that the node is computed from


_FOUND: weakref.WeakKeyDictionary[Node, Singular] = weakref.WeakKeyDictionary()


def _fixed_choice(node: Node) -> bool:
    return node.op == "select_n" and not node.inputs[0].varies


def _factors(node: Node) -> list[Node]:
    """The nodes of whose powers this one is a product."""

    def is_product(x: Node) -> bool:
        power = x.op in ("pow", "integer_pow") and not any(p.varies for p in x.inputs[1:])
        keeps_zeros = x.op in _KEEP_ZEROS or x.op in ("mul", "div")
        return x.varies and (keeps_zeros or power or _fixed_choice(x))

    factors = [node, *(x for product in ancestry([node], is_product) for x in product.inputs)]
    return [x for x in factors if x.varies and not is_product(x)]


def _roots(node: Node) -> frozenset[int]:
    """Those factors, by identity, so that the table of what was found keeps no node alive."""
    return frozenset(map(id, _factors(node)))


def has_one_scale(log: Node) -> bool:
    """Whether all elements of a logarithm are infinite together, so that any one pole will do."""
    return all(x.size == 1 for x in _factors(log.inputs[0]))


def _is_shifted(x: Node) -> bool:
    """Whether `x` is a sum, perhaps narrowed in a branch or kept positive for a logarithm."""
    varying = [y for y in x.inputs if y.varies]
    if x.op in ("assume", "max") and len(varying) == 1:
        return _is_shifted(varying[0])
    return x.op in ("add", "sub")


def _classify(node: Node) -> Singular:
    parts = [_FOUND.get(x, Singular()) for x in node.inputs]
    logs = frozenset[int]().union(*(part.logs for part in parts))
    poles = frozenset[int]().union(*(part.poles for part in parts))
    power = node.params["y"] if node.op == "integer_pow" else None
    power = node.inputs[1].literal if node.op == "pow" else power
    if node.op in ("log", "clamped_log"):
        shifted = _is_shifted(node.inputs[0]) or node.params.get("shifted")
        own = _roots(node.inputs[0]) if node.op == "log" else frozenset()
        return Singular(own, poles if shifted else frozenset())
    if node.op == "square":
        return Singular(poles=logs | poles)
    if node.op in ("log1p", "log1p_square") or (node.op == "max" and _is_shifted(node)):
        return Singular(poles=poles)
    if node.op == "exp":  # of a logarithm, it is a power
        return Singular(poles=logs)
    if node.op == "rsqrt" or (power is not None and power < 0):
        return Singular(poles=_roots(node.inputs[0]))
    if node.op == "pow" and power is None:  # the sign of its exponent is not known yet
        return Singular(poles=_roots(node.inputs[0]))
    if power is not None:
        return Singular(poles=poles)
    if node.op == "div" and node.inputs[1].varies:
        return Singular(parts[0].logs, parts[0].poles | _roots(node.inputs[1]))
    masks = node.op == "select_n" and any(x.literal == -math.inf for x in node.inputs)
    if masks or _fixed_choice(node) or node.op in _KEEP_GROWTH:
        return Singular(logs, poles)
    return Singular(logs) if node.op == "select_n" else Singular()


def singular(node: Node) -> Singular:
    for x in ancestry([node], lambda x: x.varies and x not in _FOUND):
        inherited = (_FOUND.get(part, Singular()).clamps for part in x.inputs)
        own = frozenset([id(x)] if x.op == "clamped_log" else [])
        _FOUND[x] = _classify(x)._replace(clamps=own.union(*inherited))
    return _FOUND.get(node, Singular())


def _terms(pole: Node, roots: frozenset[int]) -> list[Node]:
    """The terms of a sum that have poles at `roots`, without the masks and the rest around them."""

    def has_pole(x: Node) -> bool:
        return bool(singular(x).poles & roots)

    def is_compound(x: Node) -> bool:
        return has_pole(x) and (x.op in _SUMS or bool(singular(x).clamps))

    parts = [pole, *(x for whole in ancestry([pole], is_compound) for x in whole.inputs)]
    return [x for x in parts if has_pole(x) and not is_compound(x)]


def _exponent(graph: BoundGraph, x: Node, root: Node, logarithm: bool) -> Node | None:
    """The power of `root` in the product `x`, or with `logarithm` the weight of its log in `x`.

    None if there is no one way from `x` to `root`.
    """
    if x is root and not logarithm:
        return graph.number(1, x)
    reaches = [id(root) in (singular(y).logs if logarithm else _roots(y)) for y in x.inputs]
    if x.op == "log" and logarithm:
        return _exponent(graph, x.inputs[0], root, False)
    if sum(reaches) != 1:
        return None
    at = reaches.index(True)
    inner = _exponent(graph, x.inputs[at], root, logarithm)
    if inner is None or x.op == "reduce_sum":
        return None
    if (x.op, at) in (("div", 1), *((("sub", 1), ("neg", 0)) if logarithm else ())):
        return graph.trace(lax.neg, inner)
    if x.op == "integer_pow":
        return graph.trace(lambda e: e * x.params["y"], inner)
    if x.op == "pow" or (logarithm and x.op in ("mul", "div")):
        return _signed(graph, inner, x.inputs[1 - at])
    return inner


def _signed(graph: BoundGraph, exponent: Node, factor: Node) -> Node:
    """A scalar with the sign of `exponent * factor`, or NaN unless all elements have one sign."""

    def product(exponent: Any, factor: Any) -> Any:
        sign = jnp.where((factor >= 0).all(), 1, jnp.where((factor <= 0).all(), -1, jnp.nan))
        return exponent * sign.astype(exponent.dtype)

    return graph.trace(product, exponent, factor)


def _directions(graph: BoundGraph, term: Node, x: Node) -> tuple[Node, Node]:
    """Whether a term grows as the factors of `x` vanish, and whether it grows with `x` itself.

    The graph does not show the sign of a power that varies, so these are nodes.
    """
    inward, outward = graph.trace(lambda: jnp.bool(True)), graph.trace(lambda: jnp.bool(False))
    roots = _factors(x)
    own = _exponent(graph, x, roots[0], False) if len(roots) == 1 else None
    for root in roots:
        for y in ancestry([term], lambda y, root=root: id(root) in singular(y).poles):  # type: ignore[misc]
            if y.op == "exp" or (y.op == "pow" and y.inputs[1].literal is None):
                source = y.inputs[0] if y.op == "exp" else y
                power = _exponent(graph, source, root, y.op == "exp")
                if power and own and y is term:
                    outward = graph.trace(lambda power, own: (power > 0) & (own > 0), power, own)
                power = power or graph.number(1, y)
                inward = graph.trace(lambda test, power: test & (power < 0), inward, power)
    return inward, outward


def beside_clamps(graph: BoundGraph, order: Sequence[Node]) -> dict[Node, tuple[Node, ...]]:
    """For each clamped logarithm, the terms added to it that may be its pole.

    Each is followed by the two booleans of `_directions`.
    """
    found: dict[Node, dict[Node, tuple]] = {x: {} for x in order if x.op == "clamped_log"}
    for node in (x for x in order if found and x.op in ("add", "sub")):
        for own, other in (node.inputs, node.inputs[::-1]):
            for clamp in (x for x in found if id(x) in singular(own).clamps):
                for term in _terms(other, _roots(clamp.inputs[0])):
                    found[clamp][term] = (term, *_directions(graph, term, clamp.inputs[0]))
    return {clamp: sum(terms.values(), ()) for clamp, terms in found.items()}

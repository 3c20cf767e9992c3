"""Leading orders: how a value behaves where a factor t of some product goes to zero.

It may be infinite there like log t, with a weight, or faster, like a power of t: a *pole*. The
graph shows which of these a node may be (`singular`). Powers and weights can depend on data, so
they are nodes (`exponent_sign`, `log_weights`).

A pole that is not one hides an improper density, while one that is missed only costs a bound. So a
pole is dropped where a factor vanishes with t, as in sin(t) / t, and where a root or a logarithm
may slow it to log t or less, as in (log² t)^½.
"""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmc.symbolic import linear, powers
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import LINEAR, VIEWS

#: These add up the values of their operands, or pass them on.
SUMS = VIEWS | {*linear.SIGNS, "reduce_sum", "assume", "round_outward"}
_KEEP_GROWTH = SUMS | {"div", "concatenate", "softplus"}
_ZERO_AT_ZERO = {"sin", "sinh", "tan", "tanh", "asin", "asinh", "atan", "atanh", "erf", "cbrt"}
_ZERO_AT_ZERO |= {"expm1", "log1p", "log1p_square", "round_outward"}
# By the place of the operand that is 0.
_ONE_AT_ZERO = {"exp": 0, "exp2": 0, "cos": 0, "cosh": 0, "pow": 1}


class Singular(NamedTuple):
    """The nodes at whose zeros a node is infinite: like a logarithm, and faster than one."""

    logs: frozenset[int] = frozenset()
    poles: frozenset[int] = frozenset()
    clamps: frozenset[int] = frozenset()  # the clamped logarithms that the node is computed from
    slow: frozenset[int] = frozenset()  # the poles that may be only powers of a logarithm
    zeros: frozenset[int] = frozenset()  # the nodes at whose zeros it is 0


_FOUND: weakref.WeakKeyDictionary[Node, Singular] = weakref.WeakKeyDictionary()


def _fixed_choice(node: Node) -> bool:
    return node.op == "select_n" and not node.inputs[0].varies


def vanishing_factors(node: Node) -> list[Node]:
    """The nodes of whose powers this one is a product."""

    def is_product(x: Node) -> bool:
        by_data = x.op == "pow" and not x.inputs[1].varies
        return x.varies and (bool(powers.exponents_in_magnitude(x)) or by_data or _fixed_choice(x))

    found = [node, *(x for product in ancestry([node], is_product) for x in product.inputs)]
    return [x for x in found if x.varies and not is_product(x)]


def roots(node: Node) -> frozenset[int]:
    """Those factors, by identity, so that the table of what was found keeps no node alive."""
    return frozenset(map(id, vanishing_factors(node)))


def _is_shifted(x: Node) -> bool:
    """Whether `x` is a sum, perhaps narrowed in a branch or kept positive for a logarithm."""
    varying = [y for y in x.inputs if y.varies]
    if x.op in ("assume", "max") and len(varying) == 1:
        return _is_shifted(varying[0])
    return x.op in ("add", "sub")


def _zeros(node: Node) -> frozenset[int]:
    def of(x: Node) -> frozenset[int]:
        return _FOUND.get(x, Singular()).zeros

    if node.op in ("add", "sub"):
        parts = [of(x) for x in node.inputs]
        if node.op == "sub" and all(x.literal == 1 or x.op in _ONE_AT_ZERO for x in node.inputs):
            parts = [of(x.inputs[_ONE_AT_ZERO[x.op]]) for x in node.inputs if x.op in _ONE_AT_ZERO]
        return frozenset.intersection(*parts)
    exponents = (1,) if node.op in _ZERO_AT_ZERO else powers.exponents_in_magnitude(node)
    pairs = zip(node.inputs, exponents, strict=False)
    return frozenset[int]().union(*(of(x) for x, power in pairs if power > 0))


def _classify(node: Node) -> Singular:
    parts = [_FOUND.get(x, Singular()) for x in node.inputs]
    logs = frozenset[int]().union(*(part.logs for part in parts))
    poles = frozenset[int]().union(*(part.poles for part in parts))
    slow = frozenset[int]().union(*(part.slow for part in parts))
    fast = poles - slow
    if node.op in ("log", "clamped_log"):
        shifted = _is_shifted(node.inputs[0]) or node.params.get("shifted")
        own = roots(node.inputs[0]) if node.op == "log" else frozenset()
        return Singular(own, fast, slow=fast) if shifted else Singular(own)
    if node.op == "square":
        return Singular(poles=logs | poles, slow=logs - poles)
    if node.op in ("log1p", "log1p_square"):
        return Singular(poles=fast, slow=fast)
    if node.op == "max" and _is_shifted(node):
        return Singular(poles=poles)
    if node.op == "exp":  # of a logarithm, it is a power
        return Singular(poles=logs)
    # Not `sqrt`: the root of a squared logarithm grows no faster than a logarithm.
    if node.op in ("rsqrt", "integer_pow", "pow"):
        (power,) = powers.exponents(node) or (-1,)  # One that is not known yet may be negative.
        return Singular(poles=roots(node.inputs[0]) if power < 0 else fast if power < 1 else poles)
    if node.op == "div" and node.inputs[1].varies:
        return Singular(parts[0].logs, parts[0].poles | (roots(node.inputs[1]) - parts[0].zeros))
    if node.op == "mul":
        return Singular(logs, (parts[0].poles - parts[1].zeros) | (parts[1].poles - parts[0].zeros))
    masks = node.op == "select_n" and any(x.literal == -math.inf for x in node.inputs)
    if masks or _fixed_choice(node) or node.op in _KEEP_GROWTH:
        return Singular(logs, poles)
    return Singular(logs) if node.op == "select_n" else Singular()


def singular(node: Node) -> Singular:
    for x in ancestry([node], lambda x: x.varies and x not in _FOUND):
        parts, found = [_FOUND.get(part, Singular()) for part in x.inputs], _classify(x)
        own = frozenset([id(x)] if x.op == "clamped_log" else [])
        _FOUND[x] = found._replace(
            clamps=own.union(*(part.clamps for part in parts)),
            slow=found.slow.union(*(part.slow for part in parts)) & found.poles,
            zeros=_zeros(x) | {id(x)},
        )
    return _FOUND.get(node, Singular())


def exponent_sign(graph: Graph, x: Node, root: Node, logarithm: bool) -> Node | None:
    """A scalar with the sign of the power of `root` in the product `x`.

    With `logarithm`, of the weight of its log in `x`. None if there is no one way to `root`.
    """
    if x is root and not logarithm:
        return graph.number(1, x)
    reaches = [id(root) in (singular(y).logs if logarithm else roots(y)) for y in x.inputs]
    if x.op == "log" and logarithm:
        return exponent_sign(graph, x.inputs[0], root, False)
    if sum(reaches) != 1:
        return None
    at = reaches.index(True)
    inner = exponent_sign(graph, x.inputs[at], root, logarithm)
    if inner is None or x.op == "reduce_sum":
        return None
    known = (linear.SIGNS.get(x.op) if logarithm else powers.exponents(x)) or ()
    if (x.op == "pow" and not known) or (logarithm and x.op in ("mul", "div")):
        return _signed(graph, inner, x.inputs[1 - at])
    return inner if not known or known[at] > 0 else graph.trace(lambda e: e * known[at], inner)


def _signed(graph: Graph, exponent: Node, factor: Node) -> Node:
    """A scalar with the sign of `exponent * factor`, or NaN unless all elements have one sign."""

    def product(exponent: Any, factor: Any) -> Any:
        sign = jnp.where((factor >= 0).all(), 1, jnp.where((factor <= 0).all(), -1, jnp.nan))
        return exponent * sign.astype(exponent.dtype)

    return graph.trace(product, exponent, factor)


class Weights(NamedTuple):
    """The weights of log(t) in each element of a node, by sign. Neither is negative."""

    rising: Node
    falling: Node


def _through(graph: Graph, node: Node, parts: list[Weights | None]) -> Weights | None:
    """The weights in `node` from those in its operands, or None if it is not linear in them."""
    known = [part for part in parts if part]

    def both(fn: Any, *inputs: Node) -> Weights:
        def shaped(*values: Any) -> list[Any]:
            return [jnp.broadcast_to(v, node.shape) for v in fn(*values)]

        return Weights(*graph.trace_all(shaped, inputs))

    if signs := linear.SIGNS.get(node.op):
        terms = [x for p, sign in zip(parts, signs, strict=True) if p for x in p[::sign]]
        return both(lambda *v: (sum(v[2::2], v[0]), sum(v[3::2], v[1])), *terms)
    if len(known) == 1 and (node.op == "mul" or (node.op == "div" and parts[0])):

        def scaled(rising: Any, falling: Any, c: Any) -> tuple[Any, Any]:
            c = c if node.op == "mul" else 1 / c
            plus, minus = jnp.maximum(c, 0), jnp.maximum(-c, 0)
            return plus * rising + minus * falling, plus * falling + minus * rising

        return both(scaled, *known[0], node.inputs[1 if parts[0] else 0])
    if node.op in ("round_outward", "assume"):
        return known[0]
    if node.op == "select_n" and node.inputs[0].varies:
        # A mask, or a constant that stands in where the logarithm's own weight is zero.
        return known[0] if not parts[0] and sum(x.varies for x in node.inputs) == 2 else None
    if node.op not in VIEWS | {"reduce_sum", "concatenate", "select_n"}:
        return None
    # These only copy or add, so each sign goes through by itself.
    operands = [(x, x) for x in node.inputs]
    for i in range(len(parts))[LINEAR[node.op]]:
        operands[i] = parts[i] or _filled(graph, node.inputs[i], 0)
    apply = lax.select_n if node.op == "select_n" else node.bind
    return Weights(*(graph.trace(apply, *half) for half in zip(*operands, strict=True)))


def _filled(graph: Graph, like: Node, weight: float) -> Weights:
    sizes = max(weight, 0), max(-weight, 0)
    fills = (functools.partial(jnp.full, like.shape, size, like.dtype) for size in sizes)
    return Weights(*map(graph.trace, fills))


def log_weights(graph: Graph, order: Sequence[Node], logs: dict[Node, float]) -> Weights | None:
    """The weights of log(t) in the last of these nodes, or None if it is not linear in log(t).

    `logs` has the logarithms of products with t, and the power of t in each.
    """
    weights = {log: _filled(graph, log, power) for log, power in logs.items()}
    for node in order:
        parts = [weights.get(x) for x in node.inputs]
        if node not in logs and any(parts):
            if (found := _through(graph, node, parts)) is None:
                return None
            weights[node] = found
    return weights[order[-1]]

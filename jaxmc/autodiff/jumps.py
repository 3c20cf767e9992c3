"""Finds the jumps in a function of `x` whose position depends on a parameter.

If `f` jumps at `x = c(a)`, Leibniz's rule gives

    d/da ∫ f dx = ∫ df/da dx + (f(c-) - f(c+)) dc/da,

and no derivative at the draws shows the last term. It is zero for a kink, and for a jump that stays
in place. A *switch* is an operation that changes abruptly, at a place that depends on both `x` and
a moving parameter. Everything computed from a switch is taken to jump, until `continuity` proves
that it does not.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp

from jaxmc.autodiff.continuity.formulas import COMPARISONS
from jaxmc.autodiff.continuity.proof import is_continuous
from jaxmc.autodiff.flow import STEPS, Flow, is_a
from jaxmc.draws import PyTree
from jaxmc.symbolic import powers
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import VIEWS

_NAMES = {
    **dict.fromkeys(COMPARISONS, "a comparison"),
    "convert_element_type": "a cast",
    **dict.fromkeys(("div", "mul"), "a quotient like u / abs(u)"),
}
# Once this many nodes may jump with a switch, no proof is tried for those computed from them.
_MAX_OPEN = 64
_KINKS = ("abs", "max", "min", "select_n")
_FACTORISATIONS = ("qr", "geqrf", "eig", "eigh", "svd")  # Their vectors may flip.


def _zeros(flow: Flow, node: Node, sign: int) -> dict[tuple[object, int], bool]:
    """The factors u of `node**sign`, with the signs of their powers, and whether a kink is there.

    Only a u that depends on both `x` and a moving parameter counts. A product jumps where a zero of
    one side meets a pole of the other and one has a kink, as u / abs(u) does.
    """
    found: dict[tuple[object, int], bool] = {}
    pending, seen = [(node, sign, False)], set()
    while pending:
        node, sign, kinked = item = pending.pop()
        if item in seen or not (flow.marks(node).on_x and flow.marks(node).moves):
            continue
        seen.add(item)
        key = frozenset(node.inputs) if node.op == "sub" else node, sign
        found[key] = found.get(key, False) or kinked
        kinked |= node.op in _KINKS
        exponents = powers.exponents_in_magnitude(node)
        if any(power % 1 for power in exponents):  # a root of a product, as in √(u²)
            kinked |= min(powers.exponents(node.inputs[0]), default=0) >= 1
        if node.op in _KINKS and any(x.literal == 0 for x in node.inputs):
            exponents = [1] * len(node.inputs)
        pairs = zip(node.inputs, exponents, strict=False)
        pending += [(x, sign if power > 0 else -sign, kinked) for x, power in pairs if power]
    return found


def _is_guard(comparison: Node) -> bool:
    """Whether it tests for NaN or infinity."""
    first, second = comparison.inputs
    return first is second or any(x.literal in (math.inf, -math.inf) for x in (first, second))


def _is_switch(flow: Flow, node: Node) -> bool:
    on_x, moves, ties = flow.marks(*node.inputs)
    if node not in flow.untrusted or not (on_x and moves) or node.op in ("is_finite", "lu"):
        return False
    if node.op in COMPARISONS:
        # Smooth values are equal almost nowhere.
        return not _is_guard(node) and (ties or node.op not in ("eq", "ne"))
    if node.op in ("div", "mul"):
        first, second = node.inputs
        above, below = _zeros(flow, first, 1), _zeros(flow, second, 1 if node.op == "div" else -1)
        return any(above[zero] or below[zero] for zero in above.keys() & below.keys())
    if node.op == "sort":
        keys = flow.marks(*node.inputs[: node.params["num_keys"]])
        return len(node.inputs) > 1 and keys.on_x and keys.moves
    discrete = any(not is_a(result, jnp.inexact) for result in node.results or [node])
    return node.op in STEPS or node.op in ("rem", "atan2") or (discrete and node.op != "select_n")


def _jumping(flow: Flow, switch: Node, later: list[Node]) -> set[Node]:
    """The nodes that may jump with the switch, among itself and those evaluated after it."""
    jumping: set[Node] = set()
    for node in later:
        reached = node is switch or not jumping.isdisjoint(node.inputs)
        if not reached or node.op == "stop_gradient":
            continue
        if len(jumping) > _MAX_OPEN or not is_continuous(flow, node, switch, jumping):
            jumping.add(node)
    return jumping


def switches(flow: Flow) -> Iterator[tuple[Node, list[bool]]]:
    """Each switch that may make a moving jump, and in which of the flow's outputs."""
    nodes = ancestry(flow.outputs)
    for place, node in enumerate(nodes):
        if _is_switch(flow, node):
            jumping = _jumping(flow, node, nodes[place:])
            if not jumping.isdisjoint(flow.outputs):
                yield node, [output in jumping for output in flow.outputs]


def names(flow: Flow, found: Iterable[tuple[Node, list[bool]]]) -> list[str]:
    """For each output, the operation of the first of these switches that reaches it, or ""."""
    named = [""] * len(flow.outputs)
    for node, reached in found:
        name = _NAMES.get(node.op, f"`{node.op}`")
        named = [old or name * hit for old, hit in zip(named, reached, strict=True)]
        if all(named):
            break
    return named


def moving_jumps(fn: Callable, x: PyTree, parameters: PyTree, moving: PyTree) -> list[str]:
    """For each leaf of `fn(x, parameters)`, the operation that may make a moving jump, or "".

    `moving` marks the parameters that move.
    """
    flow = Flow.of(fn, x, parameters, moving)
    return names(flow, switches(flow))


def detaches(fn: Callable, x: PyTree, parameters: PyTree) -> bool:
    """Whether autodiff may not give the true derivative of `fn(x, parameters)` in `x`."""
    flow = Flow.of(fn, x, parameters)
    return not flow.detached.isdisjoint(ancestry(flow.outputs))


def _is_positive(root: Node, or_square: bool) -> bool:
    """A multiple of a square may count too, as a variance must. Unlike |u|, it has no kink."""
    positive: set[Node] = set()
    squares: set[Node] = set()
    for node in ancestry([root], lambda x: x.nonnegative):
        known = [x in positive for x in node.inputs]
        grows = node.op in ("add", "max", "reduce_sum", "sqrt", "slice") and any(known)
        grows |= node.op == "pow" and known[0]
        if grows or node.op in ("exp", "exp2", "logistic", "cosh") or (node.literal or 0) > 0:
            positive.add(node)
        elif node.op in VIEWS or node.op in ("mul", "div", "square", "integer_pow"):
            plain = all(x in positive or x in squares or not x.varies for x in node.inputs)
            if all(known):
                positive.add(node)
            elif plain or node.op in ("square", "integer_pow"):
                squares.add(node)
    return root in positive or (or_square and root in squares)


def is_smooth(fn: Callable, x: PyTree, parameters: PyTree) -> list[bool]:
    """For each leaf of `fn(x, parameters)`, whether it is the integral of its slope in `x`.

    Here every jump counts, and so does what could hide one: a pole, a branch cut, a vector whose
    sign is arbitrary, or a test for NaN or infinity.
    """
    flow = Flow.of(fn, x, parameters)
    unknown = flow.detached | flow.ruled

    def may_jump(node: Node) -> bool:
        if node not in flow.untrusted or not flow.marks(*node.inputs).on_x:
            return False
        if node.op == "is_finite" or (node.op in COMPARISONS and _is_guard(node)):
            return not all(map(flow.is_affine, node.inputs))
        if node.op in ("div", "rsqrt", "pow", "integer_pow"):
            base = node.inputs[node.op == "div"]
            power = node.inputs[1].literal if node.op == "pow" else node.params.get("y", -1)
            divides = flow.marks(base).on_x and (power is None or power < 0)
            if divides and not _is_positive(base, or_square=node.op in ("div", "integer_pow")):
                return True
        return node.op == "tan" or node.op in _FACTORISATIONS or node.is_complex

    return [
        not name and not any(x in unknown or may_jump(x) for x in ancestry([output]))
        for name, output in zip(names(flow, switches(flow)), flow.outputs, strict=True)
    ]


def refusal(function: str, operation: str) -> str:
    """The error for a moving jump, or "" if there is none."""
    return operation and (
        f"This gradient would be biased: {function} has {operation} that depends on both x and a "
        "differentiated parameter, so the parameter may move a jump. Make the jump an end of the "
        "base, smooth it (with a sigmoid, say), or change variables so that it stays in place. For "
        "an estimate it may also be a plane, such as a @ x <= b. If the two sides meet there, "
        "apply jax.lax.stop_gradient to that operation's operands."
    )

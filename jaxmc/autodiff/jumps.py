"""Finds the jumps in a function of `x` whose position depends on a parameter.

Such a jump adds a term to the derivative of an integral that no derivative at the draws can show.
A kink adds none, and neither does a jump that stays where it is.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.autodiff.flow import STEPS, Flow, Marks, Node, union
from jaxmc.autodiff.seams import Seam, is_formula
from jaxmc.draws import PyTree

_NAMES = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison"),
    "convert_element_type": "a cast",
}


def _is_switch(node: Node) -> bool:
    """Whether the node changes abruptly at values of `x` that depend on a moving parameter."""
    on_x, moves, ties = union([Marks(), *(parent.marks for parent in node.parents)])
    if node.trusted or not (on_x and moves) or node.op in ("is_finite", "lu", "loop", "select_n"):
        return False
    if node.op in ("eq", "ne"):
        # Smooth values are equal almost nowhere, and tests for NaN or infinity are only guards.
        infinite = any(p.op == "literal" and math.isinf(p.params["of"]) for p in node.parents)
        return ties and not infinite and node.parents[0] is not node.parents[1]
    if node.op == "sort" and len(node.parents) > 1:
        keys = union([parent.marks for parent in node.parents[: node.params["num_keys"]]])
        return keys.on_x and keys.moves
    return node.op in STEPS or node.op in ("rem", "atan2") or not node.is_a(jnp.inexact)


def _reach(switch: Node, nodes: list[Node]) -> set[Node]:
    """The nodes that may jump with the switch."""
    seam = Seam(switch, nodes) if is_formula(switch) else None
    jumping: set[Node] = set()
    beyond_formulas: set[Node] = set()
    for node in nodes[nodes.index(switch) :]:
        if node.op == "stop_gradient" or (node is not switch and jumping.isdisjoint(node.parents)):
            continue
        if seam is None or not is_formula(node) or not beyond_formulas.isdisjoint(node.parents):
            beyond_formulas.add(node)
        elif seam.is_closed(node):
            continue
        jumping.add(node)
    return jumping


def moving_jumps(
    fn: Callable, x: PyTree, parameters: PyTree, moving: PyTree, carried: list[bool] | None = None
) -> list[str]:
    """For each leaf of `fn(x, parameters)`, the operation that may make a moving jump, or "".

    `moving` marks the parameters that move, and `carried` the leaves of `x` that move with them.
    """
    carried = carried or [False] * len(jax.tree.leaves(x))
    marks = (
        [Marks(True, moves) for moves in carried],
        [Marks(moves=m) for m in jax.tree.leaves(moving)],
    )
    flow = Flow(fn, (x, parameters), marks)
    live = set(flow.outputs)
    for node in reversed(flow.nodes):
        live.update(node.parents if node in live else ())
    nodes = [node for node in flow.nodes if node in live]

    found = [""] * len(flow.outputs)
    for switch in filter(_is_switch, nodes):
        with np.errstate(all="ignore"):
            jumping = _reach(switch, nodes)
        name = _NAMES.get(switch.op, f"`{switch.op}`")
        found = [
            old or name * (out in jumping) for old, out in zip(found, flow.outputs, strict=True)
        ]
        if all(found):
            break
    return found


def refusal(function: str, operation: str) -> str:
    """The error for a moving jump, or "" if there is none."""
    return operation and (
        f"This gradient would be biased: {function} has {operation} that depends on both x and a "
        "differentiated parameter, so the parameter may move a jump. Make the jump an end of the "
        "base, smooth it (with a sigmoid, say), or change variables so that it stays in place. If "
        "the two sides meet there, apply jax.lax.stop_gradient to that operation's operands."
    )

"""Tests whether the formulas on the two sides of a switch meet, as they do in Huber's loss.

The elementwise operations around the switch are taken as scalar formulas, and everything that they
start from as a free variable. Formulas that meet at many random points meet on the whole seam.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.autodiff.flow import Node

_TRIALS = 256
_HALVINGS = 80
# Room for constants that were rounded to float32.
_TOLERANCE = 1e-6

_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
_FORMULAS: dict[str, Callable[..., Any]] = {
    **{op: getattr(np, op) for op in ("add", "abs", "sign", "floor", "ceil", "sqrt", "square")},
    **{op: getattr(np, op) for op in ("exp", "exp2", "expm1", "log", "log1p", "cbrt", "round")},
    **{op: getattr(np, op) for op in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{op: getattr(np, "arc" + op[1:]) for op in ("asin", "acos", "atan", "asinh", "atan2")},
    **dict.fromkeys((*_RESHAPES, "stop_gradient", "convert_element_type"), lambda a: a),
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"pow": np.power, "rem": np.fmod, "max": np.maximum, "min": np.minimum},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "is_finite": np.isfinite},
    **{"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor, "not": np.logical_not},
    "erf": np.vectorize(math.erf, [float]),
    "erfc": np.vectorize(math.erfc, [float]),
    "rsqrt": lambda a: a**-0.5,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "select_n": lambda which, *cases: np.choose(
        np.nan_to_num(which).astype(int), cases, mode="clip"
    ),
}
_PIECES: dict[str, Callable[..., Any]] = {
    "rem": lambda a, b: np.trunc(a / b),
    "atan2": lambda y, _: y > 0,
}
_GATES = ("max", "min", "clamp", "lt", "le", "gt", "ge", "eq", "ne")


def is_formula(node: Node) -> bool:
    """Whether the node is computed from its parents. Any other is a free variable."""
    if node.op in _RESHAPES:
        # Only a scalar stays one variable: a vector that is laid along two axes is two.
        return node.parents[0].size == 1
    if node.op in _GATES and node.parents[0].is_a(jnp.floating):
        # A gate on the data alone might be shut at every random point, and hide a jump.
        return any(parent.marks.on_x for parent in node.parents)
    if node.op in ("and", "or", "xor", "not"):
        return node.is_a(jnp.bool_)
    return node.op in _FORMULAS or node.op in ("literal", "integer_pow")


def _compute(node: Node, *operands: np.ndarray) -> np.ndarray:
    if node.op == "literal":
        return np.full(_TRIALS, np.real(node.params["of"]), float)
    if node.op == "integer_pow":
        return operands[0] ** float(node.params["y"])
    value = np.asarray(_FORMULAS[node.op](*operands), float)
    if node.is_a(jnp.bool_):
        return (value != 0).astype(float)
    return np.trunc(value) if node.is_a(jnp.integer) else value


class Seam:
    """Pairs of neighbouring points on the two sides of a switch."""

    def __init__(self, switch: Node, nodes: Sequence[Node]) -> None:
        self._rng = np.random.default_rng(0)
        needed = {switch}
        for node in reversed(nodes):
            needed.update(node.parents if node in needed and is_formula(node) else ())
        cone = [node for node in nodes if node in needed]
        formulas = [node for node in cone if is_formula(node)]
        start = {node: self._random(node) for node in cone if not is_formula(node)}
        end = {node: self._random(node) if node.marks.on_x else a for node, a in start.items()}

        def piece(point: dict[Node, np.ndarray]) -> np.ndarray:
            values = dict(point)
            for node in formulas:
                values[node] = _compute(node, *(values[parent] for parent in node.parents))
            if switch.op in _PIECES:
                return _PIECES[switch.op](*(values[parent] for parent in switch.parents))
            return values[switch]

        first = piece(start)
        self._crosses = np.abs(first - piece(end).astype(float)) > 0
        direction = {node: end[node] - start[node] for node in start}
        for _ in range(_HALVINGS):
            middle = {node: start[node] / 2 + end[node] / 2 for node in start}
            same = piece(middle) == first
            start = {node: np.where(same, middle[node], start[node]) for node in start}
            end = {node: np.where(same, end[node], middle[node]) for node in start}
        # The inner points are just off the seam, where `sign` has a third value. The outer ones
        # show how much a continuous formula changes nearby.
        size = np.max([np.abs(a) for node, a in start.items() if node.marks.on_x], axis=0)
        step = 1e-11 * (1 + size) / np.max(np.abs(list(direction.values())), axis=0)
        self._points = [
            {node: side[node] + steps * step * direction[node] for node in side}
            for side, steps in ((start, -100), (start, -1), (end, 1), (end, 100))
        ]

    def _random(self, node: Node) -> np.ndarray:
        if not node.is_a(jnp.inexact):
            return self._rng.integers(2 if node.is_a(jnp.bool_) else 4, size=_TRIALS).astype(float)
        # Half of the trials are at everyday sizes. In half of each kind, scales are valid.
        trial = np.arange(_TRIALS)
        decades = np.where(trial % 2, 1.5, 6.0 if node.marks.on_x else 3.0)
        signs = np.where(node.marks.on_x | (trial % 4 < 2), self._rng.choice([-1, 1], _TRIALS), 1)
        return signs * 10 ** self._rng.uniform(-decades, decades)

    def _values(self, node: Node) -> list[np.ndarray]:
        pending = [node]
        while pending:
            top = pending[-1]
            unknown = [p for p in top.parents if p not in self._points[0] and is_formula(top)]
            if top in self._points[0] or not unknown:
                self._fill(pending.pop())
            else:
                pending += unknown
        return [point[node] for point in self._points]

    def _fill(self, node: Node) -> None:
        if node in self._points[0]:
            return
        free = None if is_formula(node) else self._random(node)
        for point in self._points:
            operands = (point[parent] for parent in node.parents)
            point[node] = _compute(node, *operands) if free is None else free

    def is_closed(self, node: Node) -> bool:
        """Whether the node is known to have the same value on both sides."""
        before, a, b, after = self._values(node)
        valid = self._crosses & ~np.isnan(a) & ~np.isnan(b)
        drift = np.nan_to_num(np.abs(before - a), posinf=0) + np.nan_to_num(
            np.abs(after - b), posinf=0
        )
        near = np.isfinite(a - b) & (np.abs(a - b) <= _TOLERANCE * np.abs(a) + drift)
        return bool(valid.any() and ((a == b) | near)[valid].all())

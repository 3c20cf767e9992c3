"""A graph for bounding: known functions stay whole, and the rewrites see each new node."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.bounds.errors import Blame, NoRuleError, Origin
from jaxmc.bounds.tables import COMPOSITES, CUSTOM, REWRITES
from jaxmc.symbolic import graph
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import compat

# Effects that change no value: printing, checks, reading a `Ref`, and naming a mapped axis. A `Ref`
# that lives inside a loop is met again if that loop's body has to be bounded.
_HARMLESS_EFFECTS = {"DebugEffect", "OrderedDebugEffect", "ErrorEffect", "ReadEffect"}
_HARMLESS_EFFECTS |= {"NamedAxisEffect", "InternalMutableArrayEffect"}


def _signature(roots: list[Node]) -> Any:
    """What nodes compute. Each trace of a loop makes a new body, so bodies count by their text."""
    order = {node: place for place, node in enumerate(ancestry(roots))}

    def describe(node: Node) -> Any:
        if not node.inputs:
            return node
        return node.op, [order[x] for x in node.inputs], node.shape, str(node.params)

    return [describe(node) for node in order], [order[root] for root in roots]


def _ends_ndtri(equation: Any, inputs: list[Node]) -> bool:
    """Whether this is `where(p == 0, -inf, ...)`, the last step of `ndtri(p)`.

    Older JAX inlines that function, and its tables may be tracers, so only its origin can tell.
    """
    if len(inputs) != 3 or inputs[0].op != "eq" or inputs[1].literal != -np.inf:
        return False
    p, zero = inputs[0].inputs
    whole = zero.literal == 0 and p.shape == equation.outvars[0].aval.shape
    return whole and "_ndtri" in compat.made_by(equation)


def _check_effects(equation: Any) -> None:
    """A graph keeps only what results need, and merges equal operations. Effects allow neither."""
    effects = compat.effect_names(equation) - _HARMLESS_EFFECTS
    if effects & {"WriteEffect", "AccumEffect"}:
        raise NoRuleError("it writes to a `Ref`, and bounds follow values only")
    if (effects and equation.outvars) or equation.primitive.name == "rng_uniform":
        raise NoRuleError("it has a side effect, so its result may differ from call to call")


class BoundGraph(graph.Graph):
    _verifying = False

    def __init__(self) -> None:
        super().__init__()
        self.origins: dict[Node, Origin] = {}
        self.notes: dict[str, dict[Node, Any]] = collections.defaultdict(dict)  # rewrites' memos
        self._origin: Origin = ()

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        outer = self._origin
        self._origin = (*outer, equation)
        try:
            with Blame((equation,)):
                return self._nodes_of(equation, inputs)
        finally:
            self._origin = outer

    def _nodes_of(self, equation: Any, inputs: list[Node]) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        avals = tuple(v.aval for v in equation.outvars)
        if not self._verifying:
            _check_effects(equation)
        if avals and any(x.varies for x in inputs):
            if op in compat.CALLS and _ends_ndtri(equation, inputs):
                return [self.make("ndtri", inputs[0].inputs[0])]
            if op in compat.CALLS:
                return self._call(equation, inputs, avals)
            if by_name := [apply for fn, apply in CUSTOM.get(op, ()) if fn is None]:
                settings = {"rule": by_name[-1], "name": op, "params": params}
                return self._picks(self._add("custom", inputs, settings, avals))
        return super()._equation(equation, inputs)

    def _call(self, equation: Any, inputs: list[Node], avals: Any) -> list[Node]:
        jaxpr, name = compat.callee(equation.params)
        if self._verifying or name is None:
            return self.inline(jaxpr, inputs)
        if apply := users_rule(name, jaxpr, inputs):
            settings = {"rule": apply, "name": name, "params": {}}
            return self._picks(self._add("custom", inputs, settings, avals))
        if name == "searchsorted" and compat.calls_jax(equation) and len(avals) == 1:
            # Its side, method and batch axes are all in the jaxpr, which the rule runs as it is.
            return [self.make(name, *inputs, like=avals[0], jaxpr=jaxpr)]
        if is_composite(name, jaxpr, inputs):
            return [self.make(name.lstrip("_"), *inputs, like=avals[0])]
        return self.inline(jaxpr, inputs)

    def _rewrite(self, node: Node) -> Node:
        self.origins[node] = self._origin
        if not node.varies:
            return node
        # The rewrites are identities of real numbers. Complex ones are split where they turn real.
        is_complex = any(x.is_complex for x in (node, *node.inputs)) and node.op != "pick"
        for attempt in REWRITES.get("complex operand" if is_complex else node.op, ()):
            better = attempt(self, node)
            if better is not None and (better.shape, better.dtype) == (node.shape, node.dtype):
                return better
        return node


def _computes(fn: Callable[..., Any], jaxpr: Any, inputs: list[Node]) -> bool:
    """Whether `jaxpr` is, operation for operation, `fn` or a `vmap` of it."""
    scratch = BoundGraph()
    scratch._verifying = True
    inputs = [scratch.argument(x, x.varies) for x in inputs]
    results = scratch.inline(jaxpr, inputs)
    rank = max(len(x.shape) for x in inputs)
    for depth in range(rank + 1):
        # Functions are traced with products at full precision. This one may not take these shapes.
        with (
            jax.default_matmul_precision("highest"),
            contextlib.suppress(TypeError, ValueError, IndexError),
        ):
            if _signature(scratch.trace_all(fn, inputs)) == _signature(results):
                return True
        fn = jax.vmap(fn, tuple(0 if len(x.shape) >= rank - depth else None for x in inputs))
    return False


def users_rule(name: str, jaxpr: Any, inputs: list[Node]) -> Callable[..., Any] | None:
    """The latest rule that a user has registered for a call."""
    rules = reversed(CUSTOM.get(name, ()))
    return next((apply for fn, apply in rules if fn is None or _computes(fn, jaxpr, inputs)), None)


def is_composite(name: str, jaxpr: Any, inputs: list[Node]) -> bool:
    """Whether a call is a function that is bounded as a whole. Its name only says which to try."""
    fn = COMPOSITES.get(name.lstrip("_"))
    return fn is not None and _computes(fn, jaxpr, inputs)

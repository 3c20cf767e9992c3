"""Where a value may be NaN, for the operations that turn a NaN into an ordinary result.

Bounds hold for the values that are not NaN, so most of a function can ignore NaNs. But `NaN > 0` is
false whatever the bounds say. Domain errors always raise the flag `Interval.undefined`. Two more
sources cost operations, and are followed only where they can matter:

- NaN in the data, on the way to any operation that tells a NaN from a number;
- ∞ - ∞, 0 · ∞ and 0 / 0, on the way to an explicit test such as `isnan`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.bounds.intervals import either
from jaxmc.bounds.tables import RULES
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import jaxprs

TESTS = {"is_nan", "is_finite"}
_TELL_NAN = TESTS | {"lt", "le", "gt", "ge", "eq", "ne", "sign_bit", "argmax", "argmin"}
_TELL_NAN |= {"sort", "top_k", "searchsorted", "lt_to", "le_to", "custom"}
_CAN_CANCEL = {"add", "sub", "mul", "div", "reduce_sum", "reduce_prod", "dot_general", "cumsum"}
_PRODUCTS = {"mul", "div", "dot_general"}
_PERIODIC = {"sin", "cos", "tan", "rem"}  # NaN at infinity


def _tells_nan(node: Node) -> bool:
    """Whether an operation, or one in its body, gives a number for a NaN."""

    def tells(op: str, params: dict[str, Any], operands: Sequence[Any]) -> bool:
        to = params["new_dtype"] if op == "convert_element_type" else float
        floats = (jnp.issubdtype(x.dtype, jnp.floating) for x in operands)
        return (op in _TELL_NAN or not jnp.issubdtype(to, jnp.inexact)) and any(floats)

    inner = jaxprs.equations(*node.params.values())
    return tells(node.op, node.params, node.inputs) or any(
        tells(eqn.primitive.name, eqn.params, [v.aval for v in eqn.invars]) for eqn in inner
    )


def _varying_ancestry(roots: Sequence[Node]) -> set[Node]:
    return set(ancestry(roots, lambda node: node.varies))


def data_readers(order: Sequence[Node], outputs: Sequence[Node] = ()) -> set[Node]:
    """The nodes that must flag NaN data, because it may be told from a number, or in `outputs`."""
    roots = list(outputs)
    for node in order:
        if node.varies and _tells_nan(node):
            # A comparison is right about a NaN that it is given directly.
            roots += node.inputs if node.results is None else [node]
    return _varying_ancestry(roots)


def tested(order: Sequence[Node]) -> set[Node]:
    """The nodes whose values go into a test for NaN."""
    return _varying_ancestry([node.inputs[0] for node in order if node.op in TESTS])


def _bad_entries(node: Node, position: int, data: Any) -> Any:
    """Where a constant operand is NaN, or scales by infinity. None if it is known not to."""

    def is_bad(numpy: Any, values: Any) -> Any:
        if (node.op, position) == ("div", 1):
            return ~(numpy.abs(values) > 0)
        return ~numpy.isfinite(values) if node.op in _PRODUCTS else numpy.isnan(values)

    source = node.inputs[position]
    known = source.params["value"] if source.op == "constant" else data
    known = known if source.literal is None else source.literal
    if not isinstance(known, jax.core.Tracer) and not is_bad(np, np.asarray(known)).any():
        return None
    return is_bad(jnp, data)


def flag_data(node: Node, operands: list[Any]) -> list[Any]:
    """The operands of `node`, flagged where they are NaN data or surely make it NaN."""
    flagged = list(operands)
    for i, (source, x) in enumerate(zip(node.inputs, operands, strict=False)):
        if not source.is_float or node.op in ("select_n", "assume"):  # these see to their own
            continue
        flag = None if source.varies else _bad_entries(node, i, x.lower)
        if node.op in _PERIODIC and i == 0:
            flag = either(flag, ~((x.lower < jnp.inf) & (x.upper > -jnp.inf)))
        if flag is not None:
            flagged[i] = x.but(undefined=either(x.undefined, flag))
    return flagged


def may_cancel(node: Node, operands: list[Any], earlier: list[Any]) -> Any:
    """Where ∞ - ∞, 0 · ∞, 0 / 0 or sin ∞ may have occurred, here or `earlier` in an operand."""
    flags = [flag for flag in earlier if flag is not None]
    if node.op in _CAN_CANCEL | _PERIODIC and node.is_float:
        flags += [~(jnp.isfinite(x.lower) & jnp.isfinite(x.upper)) for x in operands]
        if node.op in ("div", "rem"):
            flags.append((operands[1].lower <= 0) & (operands[1].upper >= 0))
    in_place = node.op == "select_n" or (node.op in RULES and RULES[node.op].nans == "elementwise")
    return either(*(flags if in_place else map(jnp.any, flags)))

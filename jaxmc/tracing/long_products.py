"""A function with its long matrix products added up in blocks.

XLA may add the n terms of `y @ t` one after another. Tied terms round alike, so in float32 a
million of them can be off by a hundredth. A `sum` is a tree, whose error barely grows with n.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.xla import compat, jaxprs

_BLOCK, _LONG = 128, 1024


def _is_long(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    (axes, _), _ = eqn.params["dimension_numbers"]
    return len(axes) == 1 and eqn.invars[0].aval.shape[axes[0]] > _LONG


def _product(params: dict, operands: list[Array]) -> Array:
    blocked, summed, batched = [], [], []
    for a, (axis,), batch in zip(operands, *params["dimension_numbers"], strict=True):
        padded = jnp.pad(a, [(0, -n % _BLOCK * (i == axis)) for i, n in enumerate(a.shape)])
        count = padded.shape[axis] // _BLOCK
        blocked.append(padded.reshape(*a.shape[:axis], count, _BLOCK, *a.shape[axis + 1 :]))
        summed.append((axis + 1,))
        batched.append((axis, *(i + (i > axis) for i in batch)))
    numbers: Any = tuple(summed), tuple(batched)
    kind = params["precision"], params["preferred_element_type"]
    parts = lax.dot_general(blocked[0], blocked[1], numbers, *kind)
    return parts.sum(0, dtype=parts.dtype)


def _run(closed: Any, inputs: list) -> list:
    def equation(eqn: Any, operands: list) -> list:
        if _is_long(eqn):
            return [_product(eqn.params, operands)]
        inside = jaxprs.equations(*eqn.params.values())
        if eqn.primitive.name in compat.CALLS and any(map(_is_long, inside)):
            return _run(compat.callee(eqn.params)[0], operands)
        return jaxprs.apply(eqn, operands)

    jaxpr, consts = compat.open_jaxpr(closed)
    return jaxprs.interpret(jaxpr, [*consts, *inputs], equation, lambda value, _: value)


def in_blocks(fn: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    """Products inside loops and branches stay as they are."""
    return lambda x: _run(jax.make_jaxpr(fn)(x), jax.tree.leaves(x))[0]

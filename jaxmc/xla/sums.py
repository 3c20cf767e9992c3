"""Long sums that keep their digits.

XLA may add n terms one after another: in a matrix product, in a scatter, or down the rows of a
table. Tied terms round alike, so in float32 a million of them can be off by a hundredth.

Here a sum is cut into blocks of at most b terms, and `total` adds the blocks, 16 at a time. A term
then meets fewer than r = b + 15 ⌈log₁₆ n⌉ additions. So to first order, for the precision ε,

    |error| ≤ r (ε / 2) Σ |terms|        (Higham 2002, section 4.2).

XLA makes a sum of all elements of an array a tree of its own, so `in_blocks` leaves those to it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla import compat, jaxprs
from jaxmc.xla.compaction import add_by_owner, take
from jaxmc.xla.fusion import barrier

_AT_ONCE = 16


def times(weights: Array, values: ArrayLike) -> Array:
    """A product in which a weight of 0 masks its value, even one that is infinite or NaN."""
    return jnp.where(weights == 0, 0, weights * values)


def total(values: Array) -> Array:
    """The sum over the first axis. Its b is 1."""
    while len(values) > _AT_ONCE:
        padding = [(0, -len(values) % _AT_ONCE)] + [(0, 0)] * (values.ndim - 1)
        blocks = jnp.pad(values, padding).reshape(_AT_ONCE, -1, *values.shape[1:])
        values = barrier(blocks.sum(0, dtype=values.dtype))
    return values.sum(0, dtype=values.dtype)


def by_group(values: Array, groups: Array, count: int) -> Array:
    """`[count]`, the sums of the `[n]` values in each group. The group -1 is left out.

    Its b is max(32, count / 4), so that the blocks' sums take about 4 n places at the most. An
    accelerator's threads would add to one place in any order. There the values are sorted and added
    in pairs, which gives the same bits in each run.
    """
    if not tuning.current().shapes_loops:
        order = groups.argsort(stable=True)
        owners = take(groups, order).astype(np.int32) + 1
        return add_by_owner(jnp.zeros(count + 1, values.dtype), owners, take(values, order))[1:]
    length = max(2 * _AT_ONCE, count // 4)
    blocks = jnp.arange(len(values), dtype=np.int32) // length
    sums = jnp.zeros((math.ceil(len(values) / length), count), values.dtype).at[blocks, groups]
    return total(sums.add(values, mode="drop", wrap_negative_indices=False))


def _product(a: Array, b: Array, *, block: int, dimension_numbers: Any, **params: Any) -> Array:
    blocked, summed, batched = [], [], []
    for x, (axis,), batch in zip((a, b), *dimension_numbers, strict=True):
        padded = jnp.pad(x, [(0, -n % block * (i == axis)) for i, n in enumerate(x.shape)])
        count = padded.shape[axis] // block
        blocked.append(padded.reshape(*x.shape[:axis], count, block, *x.shape[axis + 1 :]))
        summed.append((axis + 1,))
        batched.append((axis, *(i + (i > axis) for i in batch)))
    numbers: Any = tuple(summed), tuple(batched)
    kind = params["precision"], params["preferred_element_type"]
    parts = lax.dot_general(blocked[0], blocked[1], numbers, *kind)
    return total(parts) if parts.ndim > 1 else parts.sum(dtype=parts.dtype)


def _reduction(x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return total(x.reshape(-1, *x.shape[len(axes) :]))


def _scatter(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """The gather that is its transpose finds the place of each update."""
    numbers, modes = lax.GatherDimensionNumbers(*params["dimension_numbers"]), lax.GatherScatterMode
    windows = (updates.shape[axis] for axis in numbers.offset_dims)
    single = numbers.collapsed_slice_dims + numbers.operand_batching_dims
    sizes = [1 if axis in single else next(windows) for axis in range(x.ndim)]
    mode = modes.CLIP if params["mode"] == modes.CLIP else modes.FILL_OR_DROP
    every = jnp.arange(x.size, dtype=np.int32).reshape(x.shape)
    places = lax.gather(every, indices, numbers, sizes, mode=mode, fill_value=-1)
    return x + by_group(updates.ravel(), places.ravel(), x.size).reshape(x.shape)


def _rule(eqn: Any, block: int) -> Callable[..., Array] | None:
    """What stands in for an equation with sums of more than two blocks."""
    op, params = eqn.primitive.name, eqn.params
    if op not in ("dot_general", "reduce_sum", "scatter-add"):
        return None
    first, last, result = (v.aval for v in (eqn.invars[0], eqn.invars[-1], *eqn.outvars))
    if not result.size or not jnp.issubdtype(result.dtype, jnp.inexact):
        return None
    if op == "reduce_sum":
        return _reduction if result.size > 1 and first.size > 2 * block * result.size else None
    if op == "scatter-add":
        return _scatter if last.size > max(2 * block, result.size) else None
    (axes, _), _ = params["dimension_numbers"]
    is_long = len(axes) == 1 and first.shape[axes[0]] > 2 * block
    return functools.partial(_product, block=block) if is_long else None


def _run(closed: Any, inputs: list, block: int) -> list:
    def equation(eqn: Any, operands: list) -> list:
        if rule := _rule(eqn, block):
            return [rule(*operands, **eqn.params)]
        inside = jaxprs.equations(*eqn.params.values())
        if eqn.primitive.name in compat.CALLS and any(_rule(own, block) for own in inside):
            return _run(compat.callee(eqn.params)[0], operands, block)
        return jaxprs.apply(eqn, operands)

    jaxpr, consts = compat.open_jaxpr(closed)
    return jaxprs.interpret(jaxpr, [*consts, *inputs], equation, lambda value, _: value)


def in_blocks(fn: Callable[[PyTree], PyTree], block: int = _AT_ONCE) -> Callable[[PyTree], PyTree]:
    """A function with its long sums added up so. Its b is 2 `block`, or the size of a scatter.

    Sums inside loops and branches stay as they are, and so do products over several axes.
    """

    def blocked(x: PyTree) -> PyTree:
        closed, results = jax.make_jaxpr(fn, return_shape=True)(x)
        found = map(jnp.asarray, _run(closed, jax.tree.leaves(x), block))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return blocked

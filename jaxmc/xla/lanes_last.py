"""A `vmap` that keeps the batch on the last axis of every intermediate array.

XLA's CPU backend vectorises along the last axis. Under the usual `vmap` that is the last axis of
`x` or of the data, often of length 1 to 6, and most of each vector instruction is wasted.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla import jaxprs
from jaxmc.xla.fusion import barrier
from jaxmc.xla.vmap_rules import apply_maps, with_vmap_rule

_FEWEST_LANES = 16
# A reduction this short is spelled out, so that it fuses with its neighbours.
LONGEST_UNROLLED = 8

# Storing an array costs about as much as this many operations on it.
_STORE = 10

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type cos div eq erf erf_inv erfc exp
    expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or pow rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
VIEWS = frozenset(["broadcast_in_dim", "reshape", "squeeze", "slice", "split", "unstack"])
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Lanes(NamedTuple):
    """An array with the batch as an extra, last axis."""

    array: Array
    work: int = 0  # operations since it was last stored, which each user would repeat


def _stored(value: Any, least_work: int) -> Any:
    if isinstance(value, _Lanes) and value.work >= least_work:
        return _Lanes(barrier(value.array, in_place=True))
    return value


def _spread(value: Any, shape: tuple[int, ...], size: int) -> Array:
    """Any operand of an elementwise operation at the full shape, with lanes."""
    if isinstance(value, _Lanes):
        if value.array.shape == (*shape, size):
            return value.array
        axes = (*range(value.array.ndim - 1), len(shape))
        return lax.broadcast_in_dim(value.array, (*shape, size), axes)
    return lax.broadcast_in_dim(value, (*shape, size), tuple(range(jnp.ndim(value))))


def unrolled_reduction(array: Array, name: str, axes: tuple[int, ...]) -> Array:
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
        array = functools.reduce(REDUCTIONS[name], terms)
    return array


def _apply(eqn: Any, operands: list, size: int) -> list[Array]:
    """One equation of which at least one operand has lanes."""
    name, params, shape = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.shape
    first = operands[0].array if isinstance(operands[0], _Lanes) else operands[0]
    if name in ELEMENTWISE:
        # All but these take a scalar beside an array.
        all_spread = name in ("select_n", "clamp", "add_any")
        spread = (
            _spread(o, shape, size) if all_spread or isinstance(o, _Lanes) or np.ndim(o) else o
            for o in operands
        )
        return [eqn.primitive.bind(*spread, **params)]
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first, (*shape, size), axes)]
    if name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        return [first.reshape(*shape, size)]
    if name == "concatenate":
        parts = [_spread(o, v.aval.shape, size) for o, v in zip(operands, eqn.invars, strict=True)]
        return [lax.concatenate(parts, params["dimension"])]
    if name == "stack":
        parts = [_spread(o, eqn.invars[0].aval.shape, size) for o in operands]
        return [jnp.stack(parts, params["axis"])]
    if name in REDUCTIONS and all(0 < first.shape[a] <= LONGEST_UNROLLED for a in params["axes"]):
        return [unrolled_reduction(first, name, params["axes"])]
    return _vmapped(eqn, operands)


def _vmapped(eqn: Any, operands: list) -> list[Array]:
    mapped = [-1 if isinstance(operand, _Lanes) else None for operand in operands]
    arrays = [operand.array if isinstance(operand, _Lanes) else operand for operand in operands]
    return jax.vmap(functools.partial(jaxprs.apply, eqn), (mapped,), -1)(arrays)


def _apply_in_loops(eqn: Any, operands: list, size: int) -> list[_Lanes]:
    """`_apply`, with barriers that keep each fused loop a plain pass along the lanes."""
    name, elements = eqn.primitive.name, eqn.outvars[0].aval.size
    fuses = name in ELEMENTWISE or name in REDUCTIONS or name in VIEWS
    operands = [
        _stored(operand, _STORE // 2) if not fuses or atom.aval.size != elements else operand
        for operand, atom in zip(operands, eqn.invars, strict=True)
    ]
    arrays = _apply(eqn, operands, size)
    if not fuses:
        return [_Lanes(array) for array in barrier(arrays, in_place=True)]
    work = min(_STORE, sum(operand.work for operand in operands if isinstance(operand, _Lanes)))
    if name in REDUCTIONS:
        work = (work + 1) * eqn.invars[0].aval.size // max(elements, 1)
    return [_Lanes(array, work + (name in ELEMENTWISE)) for array in arrays]


def _is_elementwise(closed: Any) -> bool:
    def qualifies(eqn: Any) -> bool:
        name = eqn.primitive.name
        if name in _CALLS:
            return _is_elementwise(eqn.params[_CALLS[name]])
        return name in ELEMENTWISE or (name == "broadcast_in_dim" and not eqn.invars[0].aval.shape)

    return all(map(qualifies, closed.jaxpr.eqns))


def _evaluate(closed: Any, inputs: list, size: int) -> list:
    jaxpr = closed.jaxpr
    # An elementwise function is one loop, inside which a value is shared without being stored.
    one_loop = _is_elementwise(closed)
    atoms = (*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars)
    uses = collections.Counter(jaxprs.variables(atoms))

    def shared(variable: Any, value: Any) -> Any:
        return _stored(value, _STORE) if uses[variable] > 1 and not one_loop else value

    def equation(eqn: Any, operands: list) -> list:
        if not any(isinstance(operand, _Lanes) for operand in operands):
            results = jaxprs.apply(eqn, operands)
        elif not eqn.outvars:
            results = _vmapped(eqn, operands)
        elif eqn.primitive.name in _CALLS:
            results = _evaluate(eqn.params[_CALLS[eqn.primitive.name]], operands, size)
        else:
            results = _apply_in_loops(eqn, operands, size)
        return list(map(shared, eqn.outvars, results))

    inputs = [*closed.consts, *map(shared, jaxpr.invars, inputs)]
    return jaxprs.interpret(jaxpr, inputs, equation, lambda v, aval: np.asarray(v, aval.dtype))


def lanes_last(
    fn: Callable[..., PyTree], unless: Callable[..., bool] = lambda *_: False
) -> Callable[..., PyTree]:
    """`fn`, which must close over no tracer, with that layout under the nearest `vmap`.

    `unless` tells from the types of one row's arguments that the usual layout is the better.
    """

    def batch(size: int, batched: list, *args: PyTree) -> tuple[PyTree, PyTree]:
        row = jax.tree.map(lambda has, a: a[0] if has and size else a, tuple(batched), args)
        if size < _FEWEST_LANES or not tuning.current().shapes_loops or unless(*row):
            axes = tuple(0 if has else None for has in jax.tree.leaves(batched))
            results = apply_maps(fn, (axes,), args)
            return results, jax.tree.map(lambda _: True, results)
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*row)
        inputs = [
            _Lanes(barrier(jnp.moveaxis(leaf, 0, -1))) if has else leaf
            for has, leaf in zip(jax.tree.leaves(batched), jax.tree.leaves(args), strict=True)
        ]
        results, tree = _evaluate(closed, inputs, size), jax.tree.structure(shapes)
        arrays = [
            jnp.moveaxis(_stored(r, 1).array, -1, 0) if isinstance(r, _Lanes) else r
            for r in results
        ]
        have_lanes = [isinstance(result, _Lanes) for result in results]
        return jax.tree.unflatten(tree, arrays), jax.tree.unflatten(tree, have_lanes)

    return with_vmap_rule(fn, batch)

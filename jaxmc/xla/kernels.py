"""Has XLA's CPU backend compile many small loops as one kernel.

By default each fused loop is a module of its own, which takes about 20 ms to compile however small
it is, and is a task for the runtime to dispatch. XLA can also make one function of a whole call,
control flow included, and does so for tiny `while` loops. `in_few_kernels` asks for that wherever
it is possible and the arrays are too small to share among threads.

Equations are scheduled as late as possible in levels, counted from the end. Those of an odd level
form a kernel. The even levels hold what a kernel cannot, such as sorts and matrix products.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla import compat
from jaxmc.xla.jaxprs import bodies, is_jaxpr, variables
from jaxmc.xla.lanes_last import (
    ELEMENTWISE,
    LONGEST_UNROLLED,
    REDUCTIONS,
    VIEWS,
    unrolled_reduction,
)

# A loop over more elements than this is left to XLA's threads.
_MOST_ELEMENTS = 1 << 16
# XLA hands longer reductions of floats to a library, which a kernel cannot call.
_LONGEST_REDUCTION = 1 << 10
# LLVM's time grows faster than the length of a function.
_MOST_EQUATIONS = 600

_DTYPES = frozenset(
    ["bool", "int32", "uint32", "int64", "uint64", "float32", "float64", "key<fry>"]
)
_LOOPS = (
    ELEMENTWISE
    | VIEWS
    | {"bitcast_convert_type", "concatenate", "stack", "iota", "pad", "rev", "transpose"}
    | {"optimization_barrier", "copy", "tile", "random_bits", "random_wrap", "random_unwrap"}
)
_SCANS = frozenset([*REDUCTIONS, "argmax", "argmin", "cumsum", "cummax", "cummin"])
_CONTROL = compat.CALLS | {"cond", "while", "scan", "in_few_kernels"}
# Each kernel that uses one of these repeats it, which costs less than storing it.
_REPEATED = frozenset(["broadcast_in_dim", "iota", "reshape", "squeeze"])


def in_few_kernels(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`, which must not be differentiated. A later `vmap` undoes the request."""
    if not (tuning.current().shapes_loops and compat.compiles_calls_whole()):
        return fn(*args)
    closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    jaxpr, consts = compat.open_jaxpr(closed)
    if jaxpr.effects:  # The schedule below knows only of data.
        results = jaxpr_as_fun(closed)()
    else:
        body = compat.new_jaxpr(jaxpr, jaxpr.constvars, jaxpr.outvars, jaxpr.eqns)
        results = _grouped.bind(*consts, jaxpr=ClosedJaxpr(body, ()))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_for_library(eqn: Any) -> bool:
    if eqn.primitive.name not in _SCANS:
        return False
    operand = eqn.invars[0].aval
    return jnp.issubdtype(operand.dtype, jnp.floating) and operand.size > _LONGEST_REDUCTION


def _can_unroll(eqn: Any) -> bool:
    shape = eqn.invars[0].aval.shape
    return eqn.primitive.name in REDUCTIONS and all(
        shape[axis] <= LONGEST_UNROLLED for axis in eqn.params["axes"]
    )


class _Grouping:
    """Rewrites a jaxpr. A function that is called in many places is still lowered once."""

    def __init__(self) -> None:
        self.size = functools.cache(self._size)
        self.outside = functools.cache(self._outside)
        self.inside = functools.cache(self._inside)

    def _size(self, jaxpr: Any) -> float:
        return sum(map(self._weight, jaxpr.eqns))

    def _weight(self, eqn: Any) -> float:
        """How many equations this adds to a kernel: infinitely many if it cannot be in one."""
        name, avals = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if not all(aval.dtype.name in _DTYPES for aval in avals):
            return math.inf
        if name in _CONTROL:
            # The body of a loop must return a tuple: see `compat.lower_kernel`.
            lone = name == "while" and len(eqn.outvars) == 1
            inner = bodies(eqn.params.values())
            return math.inf if lone else 1 + sum(map(self.size, inner))
        if _is_for_library(eqn) and not _can_unroll(eqn):
            return math.inf
        if name in ("gather", "dynamic_slice"):
            touched = avals[-1:]
        elif name == "reshape" and eqn.params["dimensions"] is None:
            touched = []
        elif name in ("scatter", "dynamic_update_slice"):
            touched = avals[1:-1]
        elif name in _LOOPS or name in _SCANS:
            touched = avals
        else:
            return math.inf
        return 1 if all(aval.size <= _MOST_ELEMENTS for aval in touched) else math.inf

    @staticmethod
    def _within(eqn: Any, rewrite: Callable) -> Any:
        if eqn.primitive.name not in _CONTROL:
            return eqn
        params = jax.tree.map(lambda p: rewrite(p) if is_jaxpr(p) else p, eqn.params)
        primitive = _call if eqn.primitive is _grouped else eqn.primitive
        return eqn.replace(primitive=primitive, params=params)

    def _in_kernel(self, eqn: Any) -> Any:
        if eqn.primitive.name == "scatter":
            primitive, params = _scatter, {k: eqn.params[k] for k in ("dimension_numbers", "mode")}
        elif _is_for_library(eqn):
            primitive, params = _reduction, {"name": eqn.primitive.name, "axes": eqn.params["axes"]}
        else:
            return self._within(eqn, self.inside)
        return eqn.replace(primitive=primitive, params=params | {"result": eqn.outvars[0].aval})

    def _inside(self, jaxpr: Any) -> Any:
        return compat.with_equations(jaxpr, list(map(self._in_kernel, jaxpr.eqns)))

    def _outside(self, closed: Any) -> Any:
        jaxpr = compat.open_jaxpr(closed)[0]
        levels = collections.defaultdict[int, list](list)
        sizes = collections.defaultdict[int, float](float)
        users = collections.defaultdict[Any, set[int]](set)
        for variable in variables(jaxpr.outvars):
            users[variable].add(0)
        exported: dict[Any, int] = {}
        for eqn in reversed(jaxpr.eqns):
            wanted = {level for variable in eqn.outvars for level in users[variable]}
            if not wanted:
                continue
            weight = self._weight(eqn)
            fits = weight <= _MOST_EQUATIONS
            first = max(wanted) + (max(wanted) % 2 != fits)
            while fits and sizes[first] + weight > _MOST_EQUATIONS:
                first += 2
            repeats = fits and eqn.primitive.name in _REPEATED
            places = {first} | {level for level in wanted if repeats and level % 2}
            exported |= {v: first for v in eqn.outvars if users[v] - places}
            for level in places:
                levels[level].append(eqn)
                sizes[level] += weight
            for variable in variables(eqn.invars):
                users[variable] |= places
        equations = []
        for level in sorted(levels, reverse=True):
            own = levels[level][::-1]
            results = [v for eqn in own for v in eqn.outvars if exported.get(v) == level]
            if level % 2 == 0:
                equations += [self._within(eqn, self.outside) for eqn in own]
            else:
                equations.append(self._as_kernel(jaxpr, own, results))
        return compat.with_equations(closed, equations)

    def _as_kernel(self, like: Any, equations: list, results: list) -> Any:
        made = {variable for eqn in equations for variable in eqn.outvars}
        used = (v for eqn in equations for v in variables(eqn.invars) if v not in made)
        inputs = list(dict.fromkeys(used))
        body = compat.new_jaxpr(like, inputs, results, list(map(self._in_kernel, equations)))
        params = {"jaxpr": ClosedJaxpr(body, ())}
        return equations[-1].replace(
            invars=inputs, outvars=results, primitive=_kernel, params=params
        )


def _scatter_in_turn(
    operand: Array, indices: Array, updates: Array, *, dimension_numbers: Any, mode: Any
) -> Array:
    """`lax.scatter` as a loop, since a kernel cannot hold one."""
    dims, grid = dimension_numbers, indices.shape[:-1]
    count, sides = math.prod(grid), iter(updates.shape[at] for at in dims.update_window_dims)
    collapsed = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    window = [1 if at in collapsed else next(sides) for at in range(operand.ndim)]
    if not updates.size:
        return operand
    leading = [at for at in range(updates.ndim) if at not in dims.update_window_dims]
    updates = lax.reshape(updates, (count, *window), (*leading, *dims.update_window_dims))
    indices = indices.reshape(count, indices.shape[-1])
    number = indices.dtype.type
    plain = {"allow_negative_indices": False}

    def write(turn: Array, operand: Array) -> Array:
        start = [number(0)] * operand.ndim
        within: Any = np.True_
        index = lax.dynamic_index_in_dim(indices, turn, keepdims=False, **plain)
        for at, axis in enumerate(dims.scatter_dims_to_operand_dims):
            given = lax.index_in_dim(index, at, keepdims=False)
            start[axis] = lax.clamp(number(0), given, number(operand.shape[axis] - window[axis]))
            within = lax.bitwise_and(within, lax.eq(start[axis], given))
        pairs = zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)
        for axis, at in pairs:
            passed = lax.div(turn, np.int32(math.prod(grid[at + 1 :])))
            start[axis] = lax.rem(passed, np.int32(grid[at])).astype(number)
        new = lax.dynamic_index_in_dim(updates, turn, keepdims=False, **plain)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            new = lax.select(within, new, lax.dynamic_slice(operand, start, window, **plain))
        return lax.dynamic_update_slice(operand, new, start, **plain)

    first: tuple = np.int32(0), operand
    return lax.while_loop(
        lambda state: lax.lt(state[0], np.int32(count)),
        lambda state: (lax.add(state[0], np.int32(1)), write(*state)),
        first,
    )[1]


def _run(*operands: Array, jaxpr: Any) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _batch(operands: list, axes: list, *, jaxpr: Any) -> tuple[list, list]:
    results = jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*operands)
    return results, [0] * len(results)


def _lower_grouped(context: Any, *operands: Any, jaxpr: Any) -> Any:
    # XLA's partitioner cannot split a kernel.
    jaxpr = _Grouping().outside(jaxpr) if compat.stays_as_lowered(context) else jaxpr
    return compat.lower_call(context, *operands, jaxpr=jaxpr)


def _call_primitive(name: str, lowering: Callable) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
    mlir.register_lowering(primitive, lowering)
    return primitive


def _stand_in(fn: Callable) -> Primitive:
    """A primitive that is lowered as `fn`. One more parameter is the type of its result."""

    def lower(context: Any, *operands: Any, result: Any, **params: Any) -> Any:
        with compat.varying_unchecked():
            return mlir.lower_fun(fn, multiple_results=False)(context, *operands, **params)

    primitive = Primitive(fn.__name__)
    primitive.def_abstract_eval(lambda *_, result, **__: result)
    mlir.register_lowering(primitive, lower)
    return primitive


_grouped = _call_primitive("in_few_kernels", compat.lower_call)
_grouped.def_impl(_run)
batching.primitive_batchers[_grouped] = _batch
mlir.register_lowering(_grouped, _lower_grouped, platform="cpu")

# These exist only while a program is lowered.
_kernel = _call_primitive("kernel", compat.lower_kernel)
_call = _call_primitive("plain_call", compat.lower_call)
_scatter, _reduction = _stand_in(_scatter_in_turn), _stand_in(unrolled_reduction)

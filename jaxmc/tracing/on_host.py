"""Evaluates a traced program in NumPy, so that a check compiles nothing and works under any trace.

A tracer has no value, nor has the result of a `while`, which may never end. Each stands as None, as
does whatever is computed from it. Data keep their dtype, and whatever a float64 input touches is
computed in float64. A primitive with no rule here is left to JAX, which compiles it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.draws import PyTree, concrete
from jaxmc.symbolic import numpy_rules
from jaxmc.tracing.closure import Closure
from jaxmc.xla import compat, jaxprs

# A scan that would run more equations than this is sooner compiled.
_LONG_SCAN = 2000


@functools.cache
def _rules() -> dict[str, Callable]:
    from scipy import special  # It would slow `import jaxmc`.

    own = {"erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln}
    return numpy_rules.RULES | numpy_rules.without_parameters(own | {"logistic": special.expit})


def _known(value: Any, aval: Any) -> Any:
    if not isinstance(aval.dtype, np.dtype):  # a key
        return None if isinstance(value, jax.core.Tracer) else value
    value = concrete(value)
    return None if value is None else value.astype(aval.dtype, copy=False)


class Evaluator:
    """Notes where JAX silently makes up a result, and can make up another to see if that matters.

    The hazards are "index", for an entry that is not there, "overflow" of an int32, and "label",
    for a -1 in the data that is used as an index.

    Evaluators of the same data may have one `memory`, for the equations that read nothing else.
    """

    def __init__(self, altered: str | None = None, memory: dict | None = None) -> None:
        self.altered, self._memory = altered, memory
        self.hazards: dict[str, str] = {}  # the first of each kind, in words
        self.work = 0  # about in nanoseconds
        self._data: list = []

    def __call__(self, fn: Closure, x: dict[str, Any], edit: Callable = lambda a: a) -> PyTree:
        """`fn(x)`, after `edit` of each array that it holds."""
        jaxpr = fn.program.jaxpr
        held = zip((*fn.consts, *fn.args), (*jaxpr.constvars, *jaxpr.invars[len(x) :]), strict=True)
        varying, memory = set(jaxpr.invars[: len(x)]), {} if self._memory is None else self._memory

        def equation(eqn: Any, operands: list) -> list:
            if eqn in memory:
                return memory[eqn]
            results = self._equation(eqn, operands)
            if not varying.isdisjoint(jaxprs.variables(eqn.invars)):
                varying.update(eqn.outvars)
            elif not self.hazards:  # Each evaluator must meet those for itself.
                memory[eqn] = results
            return results

        with np.errstate(all="ignore"):
            data, count = [edit(_known(value, var.aval)) for value, var in held], len(fn.consts)
            self._data = [own for own in data if isinstance(own, np.ndarray) and own.size > 2]
            inputs = [*data[:count], *(x[name] for name in sorted(x)), *data[count:]]
            results = jaxprs.interpret(jaxpr, inputs, equation, _known)
            return jax.tree.unflatten(fn.program.out_tree, results)

    def call(self, closed: Any, inputs: Sequence) -> list:
        jaxpr, consts = compat.open_jaxpr(closed)
        known = (_known(c, var.aval) for c, var in zip(consts, jaxpr.constvars, strict=True))
        return jaxprs.interpret(jaxpr, [*known, *inputs], self._equation, _known)

    def _equation(self, eqn: Any, operands: list) -> list:
        if eqn.primitive.name == "while" or not eqn.outvars or any(x is None for x in operands):
            return [None] * len(eqn.outvars)
        name, params, aval = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
        if name in compat.CALLS:
            return self.call(compat.callee(params)[0], operands)
        if name == "cond":
            return self.call(params["branches"][int(operands[0])], operands[1:])
        if name == "scan" and 0 < params["length"] * len(params["jaxpr"].eqns) < _LONG_SCAN:
            return self._scan(operands, params)
        indexing: dict[str, Callable] = {"gather": self._gather, "dynamic_slice": self._window}
        rule = indexing.get(name, _rules().get(name))
        if rule is None or not all(isinstance(x.dtype, np.dtype) for x in (aval, *operands)):
            return self._compiled(eqn, operands)
        if aval.dtype == np.int32:
            wide = [x.astype(np.int64) if x.dtype == np.int32 else x for x in operands]
            exact = np.asarray(rule(*wide, **params))
            if exact.dtype.kind == "f":  # A float saturates.
                exact = np.nan_to_num(exact.astype(float)).clip(-(2**31), 2**31 - 1)
            exact = exact.astype(np.int64)
            result: Any = exact.astype(np.int32)
            if (beyond := exact[exact != result]).size:
                self.hazards.setdefault("overflow", f"the integer {beyond[0]}, which int32 wraps")
                result = exact if self.altered == "overflow" else result
        else:
            double = aval.dtype.kind == "f" and any(x.dtype == np.float64 for x in operands)
            try:
                result = np.asarray(rule(*operands, **params), np.float64 if double else aval.dtype)
            except np.linalg.LinAlgError:
                result = np.asarray(np.nan)
        if name == "select_n" and aval.dtype.kind == "i" and self._wraps_a_label(*operands):
            self.hazards.setdefault("label", "the index -1, which picks the last entry")
            result = np.where(operands[0] & (self.altered == "label"), 0, result)
        self.work += 10_000 + sum(x.size for x in (result, *operands))
        return [result if result.shape == aval.shape else np.broadcast_to(result, aval.shape)]

    def _wraps_a_label(self, which: Any, index: Any, *_: Any) -> bool:
        """Whether a select is JAX's for negative indices, on an array of the data with a -1."""
        if which.dtype != bool or index.min(initial=0) != -1 or (which != (index < 0)).any():
            return False
        return any(np.array_equal(own.ravel(), index.ravel()) for own in self._data)

    def _compiled(self, eqn: Any, operands: list) -> list:
        with jax.ensure_compile_time_eval():
            typed = [_known(x, atom.aval) for x, atom in zip(operands, eqn.invars, strict=True)]
            results = jaxprs.apply(eqn, list(map(jnp.asarray, typed)))
        return [_known(x, var.aval) for x, var in zip(results, eqn.outvars, strict=True)]

    def _scan(self, operands: list, params: dict) -> list:
        fixed, carried = compat.scan_layout(params)
        carry, outputs = operands[fixed : fixed + carried], []
        order = -1 if params["reverse"] else 1
        for step in range(params["length"])[::order]:
            rows = [x[step, ...] for x in operands[fixed + carried :]]
            results = self.call(params["jaxpr"], [*operands[:fixed], *carry, *rows])
            carry = results[:carried]
            outputs.append(results[carried:])
        columns = zip(*outputs[::order], strict=True)
        return [*carry, *(None if any(x is None for x in c) else np.stack(c) for c in columns)]

    def _clamp(self, start: Any, size: int, width: int, meant: bool = False) -> tuple[Any, Any]:
        """Where a window starts, and what to add to its entries."""
        clamped = np.clip(start.astype(np.int64), 0, size - width)
        beyond = (clamped != start) & (not meant)
        if beyond.any():
            # JAX has already added the size to a negative index.
            index = start[beyond][0] - size * (start[beyond][0] < 0)
            self.hazards.setdefault("index", f"the index {index} into an axis of size {size}")
        return clamped, beyond & (self.altered == "index")

    def _window(self, x: Any, *starts: Any, slice_sizes: tuple, **_: Any) -> Any:
        starts, shifts = zip(*map(self._clamp, starts, x.shape, slice_sizes), strict=True)
        return x[tuple(map(slice, starts, np.add(starts, slice_sizes)))] + np.any(shifts)

    def _gather(self, x: Any, indices: Any, *, slice_sizes: tuple, **params: Any) -> Any:
        dims, mode, fill = params["dimension_numbers"], params["mode"], params["fill_value"]
        fills, rank = mode == lax.GatherScatterMode.FILL_OR_DROP, indices.ndim - 1
        meant = mode == lax.GatherScatterMode.CLIP or (fills and fill == fill)
        # The axes of `at` are those of `indices` but its last, then those of a window of `x`.
        at = list(np.indices((*indices.shape[:-1], *slice_sizes), sparse=True))
        rows, at, shifts, missing = at[:rank], at[rank:], [], []
        for own, theirs in zip(
            dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True
        ):
            at[own] = rows[theirs]
        for column, axis in enumerate(dims.start_index_map):
            start = indices[(..., column) + (None,) * x.ndim]
            clamped, shift = self._clamp(start, x.shape[axis], slice_sizes[axis], meant)
            at[axis] = at[axis] + clamped
            shifts.append(shift)
            missing.append(clamped != start)
        found = np.broadcast_to(x[tuple(at)], (*indices.shape[:-1], *slice_sizes))
        if fills and missing:
            found = np.where(functools.reduce(np.logical_or, missing), fill, found)
        for shift in filter(np.any, shifts):
            found = np.where(shift, np.nan_to_num(found) + True, found)
        gone = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
        found = np.squeeze(found, tuple(rank + axis for axis in gone))
        return np.moveaxis(found, range(rank, found.ndim), dims.offset_dims)


def run(fn: Callable, types: Sequence, values: Sequence) -> PyTree:
    """`fn` of some arrays, as a program for arguments of these types."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*types)
    operands = [_known(value, own) for value, own in zip(values, types, strict=True)]
    with np.errstate(all="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), Evaluator().call(closed, operands))

"""Run a jaxpr once without compiling it: plain operations in NumPy, the others in JAX."""

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmc.xla import compat


def _broadcast(x, shape, broadcast_dimensions, **_):
    sizes = dict(zip(broadcast_dimensions, np.shape(x), strict=True))
    return np.broadcast_to(np.reshape(x, [sizes.get(i, 1) for i in range(len(shape))]), shape)


def _dot(a, b, dimension_numbers, **_):
    summed, batch = dimension_numbers
    left, right = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        right[j] = left[i]
    free = [axis for axis in left + right if (axis in left) != (axis in right)]
    return np.einsum(a, left, b, right, [*batch[0], *free])


_UFUNCS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}
_UFUNCS |= {"max": np.maximum, "min": np.minimum, "abs": np.abs, "is_finite": np.isfinite}
_UFUNCS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_UFUNCS |= {"eq": np.equal, "ne": np.not_equal, "not": np.invert, "square": np.square}
_UFUNCS |= {"and": np.bitwise_and, "or": np.bitwise_or, "exp": np.exp, "log": np.log}
_UFUNCS |= {"log1p": np.log1p, "sqrt": np.sqrt, "floor": np.floor, "stop_gradient": np.asarray}
_IN_NUMPY = {name: lambda *x, fn=fn, **_: fn(*x) for name, fn in _UFUNCS.items()} | {
    "select_n": lambda p, *x: np.where(p, x[1], x[0]) if p.dtype == bool else np.choose(p, x),
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes), x.dtype),
    "reduce_and": lambda x, axes, **_: np.bitwise_and.reduce(x, tuple(axes)),
    "reduce_or": lambda x, axes, **_: np.bitwise_or.reduce(x, tuple(axes)),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
}


def _apply(equation, operands):
    name, params = equation.primitive.name, equation.params
    if name in compat.CALLS:
        return _evaluate(compat.callee(params)[0], operands)
    if name == "cond":
        return _evaluate(params["branches"][int(operands[0])], operands[1:])
    if name == "optimization_barrier":
        return operands
    aval = equation.outvars[0].aval
    if name in _IN_NUMPY:
        return [_IN_NUMPY[name](*operands, **params)]
    if name == "div" and aval.dtype.kind == "f":
        return [np.divide(*operands)]
    if name == "convert_element_type" and aval.dtype.kind in "fb":
        return [operands[0].astype(aval.dtype)]
    if name == "reshape" and params["dimensions"] is None:
        return [operands[0].reshape(aval.shape)]
    results = compat.bind(equation.primitive, operands, params)
    return results if equation.primitive.multiple_results else [results]


def _evaluate(closed, arguments):
    jaxpr, consts = compat.open_jaxpr(closed)
    env = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))

    def read(atom):
        return np.asarray(atom.val if isinstance(atom, Literal) else env[atom], atom.aval.dtype)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        env.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def run(fn, *args):
    """Map `fn` over the first axis of the arguments, and return NumPy arrays."""
    jaxpr, shapes = jax.make_jaxpr(jax.vmap(fn), return_shape=True)(*args)
    with np.errstate(all="ignore"):
        return jax.tree.structure(shapes).unflatten(_evaluate(jaxpr, args))

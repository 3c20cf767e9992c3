"""Primitives in NumPy, for values that are known while a program is read.

`RULES[name](*operands, **params)` has the right value, but not always the primitive's dtype.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def _broadcast(x: Any, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _dot(a: Any, b: Any, *, dimension_numbers: tuple, **_: Any) -> Any:
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    shared = dict(zip((*b_sum, *b_batch), (*a_sum, *a_batch), strict=True))
    left, right = list(range(a.ndim)), [shared.get(i, a.ndim + i) for i in range(b.ndim)]
    free = [axis for axis in left + right if axis not in shared.values()]
    return np.einsum(a, left, b, right, [*a_batch, *free])


def _slice(x: Any, *, start_indices: tuple, limit_indices: tuple, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: Any, *starts: Any, slice_sizes: tuple, **_: Any) -> Any:
    first = np.clip(np.array(starts, int), 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


def _iota(*, shape: tuple, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=(dimension,))


def _pad(x: Any, value: Any, *, padding_config: tuple, **_: Any) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        size = x.shape[axis]
        at, off = divmod(np.arange(-low, size + max(size - 1, 0) * between + high), between + 1)
        at = np.where((at >= 0) & (at < size) & (off == 0), at, size)
        x = np.insert(x, size, value, axis).take(at, axis)
    return x


def _solve(a: Any, b: Any, *, left_side: bool, lower: bool, **params: Any) -> Any:
    a = np.tril(a) if lower else np.triu(a)
    a = np.where(np.eye(a.shape[-1], dtype=bool), 1, a) if params["unit_diagonal"] else a
    a = a.swapaxes(-1, -2) if params["transpose_a"] == left_side else a
    if left_side:
        return np.linalg.solve(a, b)
    return np.linalg.solve(a, b.swapaxes(-1, -2)).swapaxes(-1, -2)


def _platform(*, platforms: tuple) -> int:
    return next(at for at, names in enumerate(platforms) if names is None or "cpu" in names)


def _running(fn: Callable) -> Callable:
    return lambda x, *, axis, reverse, **_: (
        np.flip(fn(np.flip(x, axis), axis), axis) if reverse else fn(x, axis)
    )


def without_parameters(functions: dict[str, Callable]) -> dict[str, Callable]:
    return {name: lambda *x, fn=fn, **_: fn(*x) for name, fn in functions.items()}


def _reduction(fn: Callable) -> Callable:
    return lambda x, *, axes, **_: fn(x, tuple(axes))


_SAME_NAME = "abs add ceil cos exp expm1 floor log log1p sign sin sqrt square tan tanh"
_WITHOUT_PARAMETERS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "rem": np.fmod},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "cholesky": np.linalg.cholesky,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient"], lambda x: x),
}
RULES: dict[str, Callable] = {
    **without_parameters(_WITHOUT_PARAMETERS),
    **{f"reduce_{name}": _reduction(getattr(np, name)) for name in ("sum", "prod", "max", "min")},
    "reduce_and": _reduction(np.all),
    "reduce_or": _reduction(np.any),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "cumprod": _running(np.cumprod),
    "cumsum": _running(np.cumsum),
    "dot_general": _dot,
    "dynamic_slice": _window,
    "integer_pow": lambda x, *, y, **_: x**y,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform,
    "reshape": lambda x, *, new_sizes, dimensions, **_: np.transpose(
        x, dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, *, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda x, *, permutation, **_: np.transpose(x, permutation),
    "triangular_solve": _solve,
}

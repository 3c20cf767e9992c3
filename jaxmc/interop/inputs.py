"""Which of a model's arguments are traced, and which it gets as values.

Traced data can change without a new compilation. But a model may use an argument as a size, or hand
it to NumPy, so the arguments are offered in several ways, from all traced to none.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.arguments import DataError, require_unmasked, wraps
from jaxmc.draws import PyTree, concrete

Arguments = tuple[tuple, dict]


class _Level(enum.IntEnum):
    """Kinds of argument, in the order in which they stop being traced."""

    SETTING = 0  # never traced: strings, flags, functions
    INTEGER = 1
    INTEGER_ARRAY = 2
    NUMBER = 3
    ARRAY = 4
    TRACER = 5


def _level(leaf: Any) -> _Level:
    if isinstance(leaf, jax.core.Tracer):
        return _Level.TRACER
    numeric = jax.Array | np.ndarray | np.number | int | float
    if isinstance(leaf, bool | enum.Enum) or not isinstance(leaf, numeric):
        return _Level.SETTING
    dtype = getattr(leaf, "dtype", type(leaf))
    if jnp.issubdtype(dtype, jnp.inexact):
        return _Level.ARRAY if np.ndim(leaf) else _Level.NUMBER
    if jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_):
        return _Level.INTEGER_ARRAY if np.ndim(leaf) else _Level.INTEGER
    return _Level.SETTING


def _map(fn: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """`jax.tree.map` that keeps the order of a dict, which a model may iterate over."""

    def visit(node: Any) -> Any:
        return {k: _map(fn, v) for k, v in node.items()} if type(node) is dict else fn(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) is dict)


class Call(NamedTuple):
    """`model(*args, **kwargs)` as a function of `data`, the arguments above `level`."""

    model: Callable[..., Any]
    arguments: Arguments
    level: _Level
    eager: bool  # whether JAX operations on values run at once, each with its own compilation
    as_given: bool = False  # whether only JAX's arrays are traced, so that NumPy keeps its 64 bits

    def _traces(self, leaf: Any) -> bool:
        return _level(leaf) > self.level and (isinstance(leaf, jax.Array) or not self.as_given)

    @property
    def data(self) -> tuple:
        leaves: list[Any] = []
        _map(leaves.append, self.arguments)
        traced = filter(self._traces, leaves)
        return tuple(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in traced)

    def __call__(self, data: tuple) -> None:
        traced = iter(data)

        def given(leaf: Any) -> Any:
            if self._traces(leaf):
                return next(traced)
            if _level(leaf) == _Level.SETTING:
                return leaf
            if not np.ndim(leaf):
                return concrete(leaf).item()
            return jnp.asarray(leaf) if self.eager else np.array(leaf)

        with jax.ensure_compile_time_eval() if self.eager else contextlib.nullcontext():
            args, kwargs = _map(given, self.arguments)
            self.model(*args, **kwargs)


def calls(model: Callable[..., Any], arguments: Arguments) -> Iterator[Call]:
    """The ways to call the model, best first."""
    present = {_Level.SETTING, *map(_level, jax.tree.leaves(arguments))} - {_Level.TRACER}
    for level in sorted(present):
        yield Call(model, arguments, level, eager=False)
    yield Call(model, arguments, _Level.ARRAY, eager=True)


def _holds_mixed_numbers(leaf: Any) -> bool:
    """As does the matrix of a data frame that has both floats and flags."""
    is_boxed = isinstance(leaf, np.ndarray) and leaf.dtype == object
    kinds = set(map(type, leaf.flat)) if is_boxed else set()
    return len(kinds) > 1 and kinds <= {bool, int, float}


def intact(arguments: Arguments) -> Arguments:
    """The arguments, with floats for integers that JAX would wrap, and for numbers as objects."""
    for path, leaf in jax.tree.leaves_with_path(arguments):
        name = f"The model's argument {jax.tree_util.keystr(path[1:])}"
        require_unmasked(leaf, name)
        if wraps(leaf) and len(np.unique(leaf)) > len(np.unique(np.asarray(leaf, float))):
            raise DataError(
                f"{name} has integers that neither an int32 nor a float can tell apart. "
                "Subtract an offset or number them from 0, or enable jax_enable_x64."
            )

    def convert(leaf: Any) -> Any:
        if type(leaf) is int:
            return float(leaf) if wraps(np.asarray(leaf)) else leaf
        return leaf.astype(float) if wraps(leaf) or _holds_mixed_numbers(leaf) else leaf

    return _map(convert, arguments)


def integers(arguments: Arguments) -> list:
    """The integer arguments that have values, largest first."""
    levels = _Level.INTEGER, _Level.INTEGER_ARRAY
    found = [leaf for leaf in jax.tree.leaves(arguments) if _level(leaf) in levels]
    return sorted(found, key=lambda leaf: -np.abs(np.asarray(leaf, float)).max(initial=0))


def with_float(arguments: Arguments, chosen: Any) -> Arguments:
    return _map(lambda leaf: np.asarray(leaf, float) if leaf is chosen else leaf, arguments)


def without_pandas(arguments: Arguments) -> Iterator[Arguments]:
    """The arguments with arrays for columns: first with records for frames, then with matrices."""

    def convert(records: bool, leaf: Any) -> Any:
        if hasattr(leaf, "to_records"):
            return leaf.to_records(index=False) if records else leaf.to_numpy(float)
        return leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf

    leaves = jax.tree.leaves(arguments)
    ways = sum(any(hasattr(leaf, name) for leaf in leaves) for name in ("to_numpy", "to_records"))
    for records in (True, False)[:ways]:
        with contextlib.suppress(ValueError):  # A frame may hold words.
            yield _map(functools.partial(convert, records), arguments)

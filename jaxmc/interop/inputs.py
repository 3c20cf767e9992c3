"""Which of a model's arguments are traced, and which it gets as values.

Traced data can change without a new compilation. But a model may use an argument as a size, or hand
it to NumPy, so the arguments are offered in several ways, from all traced to none.
"""

import contextlib
import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.draws import PyTree, concrete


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
    arguments: tuple[tuple, dict]
    level: _Level
    eager: bool  # whether JAX operations on values run at once, each with its own compilation

    @property
    def data(self) -> tuple:
        leaves: list[Any] = []
        _map(leaves.append, self.arguments)
        traced = [leaf for leaf in leaves if _level(leaf) > self.level]
        return tuple(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in traced)

    def __call__(self, data: tuple) -> None:
        traced = iter(data)

        def given(leaf: Any) -> Any:
            level = _level(leaf)
            if level > self.level:
                return next(traced)
            if level == _Level.SETTING:
                return leaf
            if not np.ndim(leaf):
                return concrete(leaf).item()
            return jnp.asarray(leaf) if self.eager else np.array(leaf)

        with jax.ensure_compile_time_eval() if self.eager else contextlib.nullcontext():
            args, kwargs = _map(given, self.arguments)
            self.model(*args, **kwargs)


def calls(model: Callable[..., Any], args: tuple, kwargs: dict) -> Iterator[Call]:
    """The ways to call the model, best first."""
    present = {_Level.SETTING, *map(_level, jax.tree.leaves((args, kwargs)))} - {_Level.TRACER}
    for level in sorted(present):
        yield Call(model, (args, kwargs), level, eager=False)
    yield Call(model, (args, kwargs), _Level.ARRAY, eager=True)

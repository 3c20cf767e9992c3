"""A density to sample, together with the base that it is relative to."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import Product

_FUNCTIONS = ("log_density", "bound", "split")


class _Static:
    """A plain callable in a pytree's structure. One that cannot be hashed goes by identity."""

    def __init__(self, fn: Callable) -> None:
        self.fn = fn
        try:
            hash(fn)
            self.identity: Any = fn
        except TypeError:
            self.identity = id(fn)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.identity == other.identity


@jax.tree_util.register_pytree_node_class
class Target:
    """An unnormalised distribution: `exp(log_density(x, *args))` times the measure `base`.

    Args:
        log_density: returns a scalar. Over a `Box` it is the usual log density; over a prior such
            as `Normal` it is the log likelihood. It may close over arrays and tracers, or be a
            callable pytree. Like any function under `jit`, it must not read mutable state.
        base: a base, or a dict or tuple of bases. `x` has its structure and shapes.
        args: a tuple of arrays or pytrees. New values of the same shapes never recompile.
        bound: `bound(low, high, *args)`, an upper bound of `log_density` on the box whose
            inclusive ends are `low` and `high`. By default it is derived from `log_density`.
        split: `split(low, high, x, *args)` returns `(axis, position)` for a box and the point just
            drawn in it; axes count the flattened coordinates of `x`. By default the base chooses.

    >>> def log_likelihood(w, x, y):
    ...     return -jnp.log1p((w * x - y) ** 2).sum()
    >>> x = jnp.linspace(-1.0, 1.0, 10)
    >>> target = jaxmc.Target(log_likelihood, jaxmc.Normal(0.0, 2.0), args=(x, 2 * x))
    >>> print(target.evaluate(2.0) == 0)
    True
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        base: PyTree,
        args: tuple = (),
        bound: Callable[..., Any] | None = None,
        split: Callable[..., Any] | None = None,
    ) -> None:
        for name, fn in zip(_FUNCTIONS, (log_density, bound, split), strict=True):
            if not callable(fn) and (fn is not None or name == "log_density"):
                raise TypeError(
                    f"{name} must be a function, not {type(fn).__name__}. "
                    "The order is Target(log_density, base, args, bound, split)."
                )
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(data,).")
        Product.of(base)
        self.log_density = log_density
        self.base = base
        self.args = tuple(args)
        self.bound = bound
        self.split = split

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", type(self.log_density).__name__)
        return f"Target({name}, {self.base}, {len(self.args)} args)"

    def evaluate(self, x: PyTree) -> Array:
        """`log_density(x, *args)`."""
        with promotion_for(x):
            return jnp.asarray(self.log_density(x, *self.args))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        functions = [getattr(self, name) for name in _FUNCTIONS]
        static = tuple(None if holds_only_arrays(fn) else _Static(fn) for fn in functions)
        traced = [None if fixed else fn for fn, fixed in zip(functions, static, strict=True)]
        return (self.base, self.args, *traced), static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Target":
        target = object.__new__(cls)
        target.base, target.args, *traced = children
        for name, fixed, fn in zip(_FUNCTIONS, static, traced, strict=True):
            setattr(target, name, fixed.fn if fixed else fn)
        return target


def holds_only_arrays(fn: Any) -> bool:
    """Whether `fn` is a pytree, such as `jax.tree_util.Partial`, whose leaves are all data."""
    return not any(callable(leaf) or isinstance(leaf, str) for leaf in jax.tree.leaves(fn))


def promotion_for(x: PyTree) -> contextlib.AbstractContextManager:
    """The user did not choose the dtype of a discrete `x`, so it may always mix with floats."""
    if any(hasattr(leaf, "dtype") and is_discrete(leaf) for leaf in jax.tree.leaves(x)):
        return jax.numpy_dtype_promotion("standard")
    return contextlib.nullcontext()

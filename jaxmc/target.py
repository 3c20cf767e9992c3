"""A density to sample, together with the base that it is relative to."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import Product

_FUNCTIONS = ("log_density", "bound", "split", "readout", "log_jacobian")
_FIELDS = ("args", *_FUNCTIONS)


@jax.tree_util.register_static
class _Static:
    """A leaf that is not data, moved into a pytree's structure. Unhashable ones go by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.identity: Any = value
        except TypeError:
            self.identity = id(value)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.identity == other.identity


def _is_static(node: Any) -> bool:
    return isinstance(node, _Static)


@jax.tree_util.register_pytree_node_class
class Target:
    """An unnormalised distribution: `exp(log_density(x, *args))` times the measure `base`.

    Args:
        log_density: returns a scalar. Over a `Box` it is the usual log density; over a prior such
            as `Normal` it is the log likelihood. It may close over arrays and tracers, or be a
            callable pytree. Each call of a sampler traces it anew, and so sees what it reads.
        base: a base, or a dict or tuple of bases. `x` has its structure and shapes.
        args: a tuple of arrays or pytrees, such as equinox or flax modules. New values of the same
            shapes never recompile.
        bound: `bound(low, high, *args)`, an upper bound of `log_density` on the box whose
            inclusive ends are `low` and `high`. By default it is derived from `log_density`.
        split: `split(low, high, x, *args)` returns `(axis, position)` for a box and the point just
            drawn in it; axes count the flattened coordinates of `x`. By default the base chooses.
        readout: `readout(x, *args)`, a pytree of arrays. Samplers return it in place of `x`, and
            `expectation` passes it to `fn`.
        log_jacobian: `log_jacobian(x, *args)`, the log of the factor by which `readout` stretches
            volume at `x`. Only `entropy` uses it.

    >>> def log_likelihood(w, x, y):
    ...     return -jnp.log1p((w * x - y) ** 2).sum()
    >>> x = jnp.linspace(-1.0, 1.0, 10)
    >>> target = jaxmc.Target(log_likelihood, jaxmc.Normal(0.0, 2.0), args=(x, 2 * x))
    >>> print(target.evaluate(2.0) == 0)
    True
    """

    # `from_numpyro` leaves its model here for `to_arviz`. It is no part of the pytree.
    _observe: Callable[..., Any] | None = None

    def __init__(
        self,
        log_density: Callable[..., Any],
        base: PyTree,
        args: tuple = (),
        bound: Callable[..., Any] | None = None,
        split: Callable[..., Any] | None = None,
        *,
        readout: Callable[..., Any] | None = None,
        log_jacobian: Callable[..., Any] | None = None,
    ) -> None:
        functions = log_density, bound, split, readout, log_jacobian
        for name, fn in zip(_FUNCTIONS, functions, strict=True):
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
        self.readout = readout
        self.log_jacobian = log_jacobian

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", type(self.log_density).__name__)
        return f"Target({name}, {self.base}, {len(self.args)} args)"

    def evaluate(self, x: PyTree) -> Array:
        """`log_density(x, *args)`."""
        with evaluating(x):
            return jnp.asarray(self.log_density(x, *self.args))

    def without_empty_leaves(self) -> "Target":
        """The same target, with None for each base of no coordinates. Its readout restores them."""
        base = Product(self.base)
        example = base.example()
        shapes = jax.tree.leaves(example)
        if all(leaf.size for leaf in shapes):
            return self
        if not any(leaf.size for leaf in shapes):
            raise ValueError("The base has no coordinates, so there is nothing to draw.")

        def whole(x: PyTree) -> PyTree:
            own = iter(jax.tree.leaves(x))
            return jax.tree.map(lambda a: next(own) if a.size else jnp.zeros_like(a), example)

        def given(fn: Any, points: int = 1) -> Any:
            return fn and (lambda *inputs: fn(*map(whole, inputs[:points]), *inputs[points:]))

        return Target(
            given(self.log_density),
            base.unflatten(base.each(lambda own, leaf: own if leaf.size else None, example)),
            self.args,
            given(self.bound, 2),
            given(self.split, 3),
            readout=given(self.readout or (lambda x, *_: x)),
            log_jacobian=given(self.log_jacobian or (None if self.readout else lambda *_: 0.0)),
        )

    def tree_flatten(self) -> tuple[tuple, None]:
        def hide(leaf: Any) -> Any:
            return _Static(leaf) if callable(leaf) or isinstance(leaf, str) else leaf

        return (self.base, *jax.tree.map(hide, [getattr(self, name) for name in _FIELDS])), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Target":
        def reveal(node: Any) -> Any:
            return node.value if _is_static(node) else node

        target = object.__new__(cls)
        target.base, *rest = children
        vars(target).update(
            zip(_FIELDS, jax.tree.map(reveal, rest, is_leaf=_is_static), strict=True)
        )
        return target


@contextlib.contextmanager
def evaluating(x: PyTree) -> Iterator[None]:
    """The settings under which a user's function of `x` runs.

    Its products must be as precise as their bounds, and accelerators default to TF32 or bfloat16.
    The user did not choose the dtype of a discrete `x`, so it may always mix with floats.
    """
    discrete = any(hasattr(leaf, "dtype") and is_discrete(leaf) for leaf in jax.tree.leaves(x))
    promotion = jax.numpy_dtype_promotion("standard") if discrete else contextlib.nullcontext()
    with promotion, jax.default_matmul_precision("highest"):
        yield

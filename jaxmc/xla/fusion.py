"""Control over how XLA fuses and rounds."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla import compat
from jaxmc.xla.programs import bounded_jit

_COSTLY_TO_COPY = 1 << 13  # elements


def barrier(tree: PyTree, *, in_place: bool = False) -> PyTree:
    """The identity, computed once and stored.

    XLA's CPU backend copies a chain of cheap operations, such as a hash, into each user, and
    stops vectorising a loop that it has fused with a gather or a concatenation. Before JAX 0.12 it
    ignores an `optimization_barrier` there, but it never fuses across a conditional.

    The branch that is never taken must return something else. If both return their operand, the
    result is a second name for its buffer. XLA does not see that when it lets a loop overwrite the
    operand in place, and a loop that also reads the result then reads what it has just written.

    So the conditional copies. With `in_place`, a large array goes through a loop of no trips
    instead, which takes over its buffer but has no reverse-mode derivative.
    """
    if not tuning.current().shapes_loops:
        return tree
    if compat.HEEDS_BARRIERS:
        return jax.tree.map(lax.optimization_barrier, tree)
    large = any(jnp.size(leaf) >= _COSTLY_TO_COPY for leaf in jax.tree.leaves(tree))
    return _idle_loop(tree) if in_place and large else _conditional(tree)


def _never(tree: PyTree) -> PyTree:
    return lax.optimization_barrier(jax.tree.map(jnp.zeros_like, tree))


@functools.partial(bounded_jit, inline=True)
def _conditional(tree: PyTree) -> PyTree:
    # JAX keeps the traces of a branch for as long as its function lives, so each is a new one.
    unknown = lax.optimization_barrier(jnp.bool(True))
    return lax.cond(unknown, lambda same: same, functools.partial(_never), tree)


@functools.partial(bounded_jit, inline=True)
def _idle_loop(tree: PyTree) -> PyTree:
    unknown = lax.optimization_barrier(jnp.bool(False))
    return lax.while_loop(lambda carry: carry[0], functools.partial(_never), (unknown, tree))[1]


def once(flag: ArrayLike, fn: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`fn(state) if flag else state`, as a loop of one trip or none. A `cond` copies the state."""
    first: tuple = flag, state
    return lax.while_loop(lambda pair: pair[0], lambda pair: (np.False_, fn(pair[1])), first)[1]


def product(weights: Array, values: Array) -> Array:
    """`weights * values`, for a product that is then summed, here or in a transposed derivative.

    On CPU, jaxlib 0.10.2 hands a large sum of products to YNNPACK together with its neighbours, and
    may then read the wrong row of a batch of tangents. YNNPACK has no select, so an identity that
    is made of selects keeps the product apart.
    """
    either = weights > 0

    def apart(x: Array) -> Array:
        return jnp.where(either, x, 0) + jnp.where(either, 0, x)

    return apart(weights * apart(values))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

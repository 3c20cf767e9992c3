"""From points of the base to what the target's `readout` makes of them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.autodiff.rule import with_derivative
from jaxmc.batching.rows import Rows, solve_one
from jaxmc.draws import PyTree, blank_unless
from jaxmc.measures.base import is_discrete
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem


def _is_blank(x: PyTree) -> Array:
    def of_leaf(leaf: Array) -> Array:
        return (leaf == jnp.iinfo(leaf.dtype).min if is_discrete(leaf) else jnp.isnan(leaf)).any()

    return jnp.stack(list(map(of_leaf, jax.tree.leaves(x)))).any()


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class _AtPoints:
    """Solves rows of `(fn, points)`, and is the rule for their derivative."""

    rank: int  # how many leading axes count the points
    shares_work = False

    def _each(self, fn: Callable[[PyTree], PyTree], points: PyTree) -> PyTree:
        for _ in range(self.rank):
            fn = jax.vmap(fn)
        return fn(points)

    def values(self, inputs: tuple[Closure, PyTree]) -> PyTree:
        fn, points = inputs
        return self._each(
            lambda x: blank_unless(~_is_blank(x), jax.tree.map(jnp.asarray, fn(x))), points
        )

    def __call__(self, rows: Rows) -> PyTree:
        return rows.map(self.values, rows.count)

    def failed(self, inputs: tuple) -> list[Array]:
        blank = self._each(_is_blank, inputs[1])
        results = jax.eval_shape(self.surrogate, inputs, ())
        return [lax.broadcast_in_dim(blank, r.shape, range(self.rank)) for r in results]

    def surrogate(self, inputs: tuple, moving: tuple) -> list[Array]:
        fn, points = inputs
        blank = self._each(_is_blank, points)
        if blank.size > 1:
            # At a blank point even a zero cotangent would give NaN, so a good one stands in.
            first = jnp.unravel_index(blank.argmin(), blank.shape)
            good = jax.tree.map(lambda leaf: leaf[first], points)
            points = self._each(
                lambda x: jax.tree.map(partial(jnp.where, _is_blank(x)), good, x), points
            )
        return list(filter(_is_float, jax.tree.leaves(self.values((fn, points)))))

    def refusals(self, shapes: tuple, moving: tuple) -> list[str]:
        return [""] * len(jax.eval_shape(self.surrogate, shapes, ()))


def at_points(fn: Closure, points: PyTree, rank: int) -> PyTree:
    """`fn` at each point, and blank where the point is blank. It has first derivatives.

    A traced program cannot simply be replayed inside `shard_map`, whose types it does not have.
    """
    task = _AtPoints(rank)
    leaves, tree = jax.tree.flatten(solve_one(task, (fn, points)))
    floats = iter(with_derivative(task, list(filter(_is_float, leaves)), (fn, points)))
    return jax.tree.unflatten(tree, [next(floats) if _is_float(a) else a for a in leaves])


def read_out(result: Any, problem: Problem) -> Any:
    """`Draws` or `Points` with the readout as their `value`."""
    if problem.readout is None:
        return result
    points, x = (jax.tree.leaves(tree)[0] for tree in (result.value, problem.base.example()))
    return result._replace(value=at_points(problem.readout, result.value, points.ndim - x.ndim))

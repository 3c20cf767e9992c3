"""From points of the base to what the target's `readout` makes of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.autodiff.rule import with_derivative
from jaxmc.batching.rows import Rows, solve_one
from jaxmc.draws import PyTree, blank_unless
from jaxmc.measures.base import is_discrete
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem


def _is_blank(leaf: Array) -> Array:
    return (leaf == jnp.iinfo(leaf.dtype).min if is_discrete(leaf) else jnp.isnan(leaf)).any()


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class _AtPoints:
    """Solves rows of `(fn, points)`, and is the rule for their derivative."""

    rank: int  # how many leading axes count the points
    shares_work = False

    def values(self, inputs: tuple[Closure, PyTree]) -> PyTree:
        fn, points = inputs

        def read(x: PyTree) -> PyTree:
            blank = jnp.stack([_is_blank(leaf) for leaf in jax.tree.leaves(x)]).any()
            return blank_unless(~blank, jax.tree.map(jnp.asarray, fn(x)))

        for _ in range(self.rank):
            read = jax.vmap(read)
        return read(points)

    def __call__(self, rows: Rows) -> PyTree:
        return rows.map(self.values, rows.count)

    def surrogate(self, inputs: tuple, moving: tuple) -> list[Array]:
        return list(filter(_is_float, jax.tree.leaves(self.values(inputs))))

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

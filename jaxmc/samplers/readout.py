"""From points of the base to what the target's `readout` makes of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.draws import PyTree, blank_unless
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import Product
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem
from jaxmc.xla import compat


def _is_blank(leaf: Array) -> Array:
    return (leaf == jnp.iinfo(leaf.dtype).min if is_discrete(leaf) else jnp.isnan(leaf)).any()


@jax.jit
def _read(base: Product, readout: Closure, points: PyTree) -> PyTree:
    def read(x: PyTree) -> PyTree:
        blank = jnp.stack([_is_blank(leaf) for leaf in jax.tree.leaves(x)]).any()
        return blank_unless(~blank, jax.tree.map(jnp.asarray, readout(x)))

    first, example = (jax.tree.leaves(tree)[0] for tree in (points, base.example()))
    for _ in range(first.ndim - example.ndim):
        read = jax.vmap(read)
    with compat.varying_unchecked():
        values = read(points)
    return compat.vary_like(values, (readout, points))


def read_out(result: Any, problem: Problem) -> Any:
    """`Draws` or `Points` with the readout as their `value`. A blank row stays blank."""
    if problem.readout is None:
        return result
    return result._replace(value=_read(problem.base, problem.readout, result.value))

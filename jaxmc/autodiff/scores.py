"""The parts of a target that its derivatives are made of."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.autodiff.flow import moved_by
from jaxmc.draws import PyTree
from jaxmc.measures.base import Base
from jaxmc.measures.product import Product
from jaxmc.tracing.problem import Problem


def has_density(base: Base) -> bool:
    return type(base).log_density is not Base.log_density


def log_base(base: Product, x: PyTree) -> Array:
    """The log density of the base. A factor that defines none is left out."""
    terms = base.each(lambda own, leaf: own.log_density(leaf).sum() if has_density(own) else 0.0, x)
    return jnp.asarray(sum(jnp.asarray(term, base.float_dtype) for term in terms))


def log_joint(problem: Problem, x: PyTree) -> Array:
    """The log density together with the base's."""
    return problem.log_density(x) + log_base(problem.base, x)


def moving_ends(base: Product, moving: Product) -> tuple[list[bool], list[bool]]:
    """For each factor, whether its lower end moves, and whether its upper end does."""
    moves = moved_by(Product.support, base, moving)
    return moves[: len(moves) // 2], moves[len(moves) // 2 :]


def displacement(end: Array) -> Array:
    """Zero, with the derivative of an end that is finite."""
    end = jnp.where(jnp.isfinite(end), end, 0.0)
    return end - lax.stop_gradient(end)


def map_in_chunks(fn: Callable, rows: PyTree, together: int) -> PyTree:
    """`vmap(fn)(rows)`, whose derivative holds the intermediates of `together` rows at a time."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= together:
        return jax.vmap(fn)(rows)
    chunked = lax.map(jax.checkpoint(jax.vmap(fn), prevent_cse=False), in_chunks(rows, together))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunked)


def in_chunks(rows: PyTree, together: int) -> PyTree:
    """Leaves `[count, ...]` as `[chunks, size <= together, ...]`, padded with the last row."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = -(-count // together)
    size = -(-count // chunks)

    def cut(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[-1:], (chunks * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(chunks, size, *leaf.shape[1:])

    return jax.tree.map(cut, rows)

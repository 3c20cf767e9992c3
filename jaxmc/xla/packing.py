"""Records of a pytree as the rows of one matrix, so that one gather or scatter moves them whole."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import PyTree


def _words(leaf: Array | jax.ShapeDtypeStruct) -> int:
    return math.prod(leaf.shape) * max(1, leaf.dtype.itemsize // 4)


def pack(records: PyTree) -> Array:
    """`[count, words]` of uint32, from a pytree whose leaves are `[count, ...]`."""

    def columns(leaf: Array) -> Array:
        bits = (
            leaf.astype(np.uint32)
            if leaf.dtype == bool
            else lax.bitcast_convert_type(leaf, np.uint32)
        )
        return bits.reshape(len(leaf), -1)

    return jnp.concatenate([columns(leaf) for leaf in jax.tree.leaves(records)], axis=1)


def unpack(matrix: Array, record: PyTree) -> PyTree:
    """The inverse of `pack`, given one record or its shapes."""
    leaves, tree = jax.tree.flatten(record)
    parts = jnp.split(matrix, np.cumsum([_words(leaf) for leaf in leaves])[:-1], axis=1)

    def field(bits: Array, leaf: Array) -> Array:
        bits = bits.reshape(len(bits), *leaf.shape, *([2] if leaf.dtype.itemsize == 8 else []))
        return bits != 0 if leaf.dtype == bool else lax.bitcast_convert_type(bits, leaf.dtype)

    return jax.tree.unflatten(tree, map(field, parts, leaves))

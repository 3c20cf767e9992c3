"""The parts of JAX's sharding types that differ between its versions."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jax import Array
from jax._src.config import _check_vma

from jaxmc.draws import PyTree


@contextmanager
def varying_unchecked() -> Iterator[None]:
    """Trace without `shard_map`'s record of which values differ between devices.

    A search replays the user's function on values other than those it was traced with, which that
    record forbids. Code in here has no collectives; `vary_like` restores the types of its results.
    """
    with _check_vma(False):
        yield


def _varying_axes(array: Array) -> frozenset:
    aval = jax.typeof(array)
    return aval.mat.varying if hasattr(aval, "mat") else getattr(aval, "vma", frozenset())


def vary_like(tree: PyTree, inputs: PyTree) -> PyTree:
    """Inside `shard_map`, mark `tree` as differing between devices wherever any input does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(inputs)))

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(leaf), key=str))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree)

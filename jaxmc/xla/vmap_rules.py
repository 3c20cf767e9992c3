"""Custom rules for `vmap` that do not trace what the rule replaces.

`custom_vmap` traces its function even when `vmap` discards the result at once, and `jit` hides from
its body that it runs under `vmap`. For a search, either would double the time to trace it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxmc.draws import PyTree
from jaxmc.xla.compat import is_mapped_now

# It is bound only where `vmap` takes it at once, so it needs no other rule.
_mapped = Primitive("mapped")
_mapped.multiple_results = True
batching.primitive_batchers[_mapped] = lambda leaves, axes, *, rule: rule(leaves, axes)


def _apply_rule(rule: Callable, args: tuple) -> PyTree:
    leaves, tree = jax.tree.flatten(args)
    trees = []

    def flat_rule(leaves: list, axes: list) -> tuple[list, list]:
        pairs = list(zip(leaves, axes, strict=True))
        size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
        batched = jax.tree.unflatten(tree, [axis is not None for axis in axes])
        fronted = (jnp.moveaxis(leaf, axis, 0) if axis else leaf for leaf, axis in pairs)
        results, have = rule(size, list(batched), *jax.tree.unflatten(tree, fronted))
        trees.append(jax.tree.structure(results))
        return jax.tree.leaves(results), [0 if has else None for has in jax.tree.leaves(have)]

    results = _mapped.bind(*leaves, rule=flat_rule)
    return jax.tree.unflatten(trees[0], results)


def with_vmap_rule(fn: Callable[..., PyTree], rule: Callable[..., tuple]) -> Callable[..., PyTree]:
    """`custom_vmap(fn)` with this rule. Directly under `vmap`, only the rule is traced."""
    staged = custom_vmap(fn)
    staged.def_vmap(rule)

    @functools.wraps(fn)
    def call(*args: PyTree) -> PyTree:
        return _apply_rule(rule, args) if is_mapped_now(args) else staged(*args)

    return call


def greatest(count: Array) -> Array:
    """The greatest count or flag under every `vmap`. A `cond` on a mapped one takes both ways."""
    return with_vmap_rule(lambda n: n, lambda _, __, n: (greatest(n.max(0)), False))(count)


#: For each `vmap`, outermost first, the `in_axes` of the leaves.
Maps = tuple[tuple[int | None, ...], ...]


def outside_vmap(call: Callable[[Maps, tuple], PyTree], args: tuple, maps: Maps = ()) -> PyTree:
    """`call(maps, args)` outside the `vmap`s that enclose this. It must `apply_maps` itself."""

    def rule(_: int, batched: list, *args: PyTree) -> tuple[PyTree, PyTree]:
        axes = tuple(0 if has else None for has in jax.tree.leaves(batched))
        results = outside_vmap(call, args, (axes, *maps))
        return results, jax.tree.map(lambda _: True, results)

    return _apply_rule(rule, args) if is_mapped_now(args) else call(maps, args)


def apply_maps(fn: Callable[..., PyTree], maps: Maps, args: tuple) -> PyTree:
    leaves, tree = jax.tree.flatten(args)
    mapped: Any = lambda *leaves: fn(*jax.tree.unflatten(tree, leaves))  # noqa: E731
    for axes in reversed(maps):
        mapped = jax.vmap(mapped, axes)
    return mapped(*leaves)

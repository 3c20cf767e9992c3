"""Where the audit looks: across the base and many magnitudes of its scale, and at points that
differ from a typical one in the sign or the size of some coordinates. They need no key."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import flatten
from jaxmc.tracing.problem import Problem

# Powers of 2 by which the points are far from the centre, or by which coordinates are rescaled.
_MAGNITUDES = (0, 2, -2, 6, 20, -12, 1, -1, 10, -6, 3, -20, 45, 14, -30, 30, 4)
# One point in this many stays beyond any end that it has crossed, where a floor must be -inf.
_LEFT_OUTSIDE = 13


@functools.lru_cache(maxsize=8)
def _recipes(count: int, size: int) -> np.ndarray:
    """`[4, count, size]`: the multiples of the typical point, the centre and the scale that make
    each point, and a uniform. The first point is the typical one."""
    rng, number = np.random.default_rng(0), np.arange(count)[:, None]
    normals, uniforms, dice = rng.normal(size=(count, size)), *rng.random((2, count, size))
    magnitudes = 2.0 ** np.take(_MAGNITUDES, number // 4, mode="wrap")
    # Of four points in turn, one is new in every coordinate. The others change some or only one,
    # by its sign, by its size, or to a new value.
    kind = number % 4
    share = np.where(kind == 1, 0.5, np.take([0.5, 0.0, 0.15], number // 4, mode="wrap"))
    changed = (dice <= np.maximum(share, dice.min(1, keepdims=True))) & (number > 0)
    new = changed & (kind == 3) | (kind == 0) & (number > 0)
    factors = np.where(kind == 1, -np.exp(normals / 10), magnitudes * np.exp(normals / 2))
    typical = np.where(new, 0, np.where(changed, factors, 1))
    return np.stack([typical, new, new * magnitudes * normals, uniforms])


def points(problem: Problem, typical: PyTree, count: int) -> PyTree:
    """`[count, *x.shape]`. Most that fall beyond an end are reflected in it, or else uniform."""
    base, dtype = problem.base, problem.base.float_dtype
    examples = jax.tree.leaves(base.example())

    known = *base.landmarks(), *base.support(), typical
    centre, scale, low, high, typical = (flatten(x, dtype)[None] for x in known)
    a, b, c, uniforms = _recipes(count, base.size).astype(dtype)
    x = a * jnp.where(jnp.isfinite(typical), typical, centre) + b * centre + c * scale
    inside = jnp.where(x < low, low + (low - x), jnp.where(x > high, high - (x - high), x))
    uniform = low * (1 - uniforms) + high * uniforms
    inside = jnp.where((inside < low) | (inside > high), uniform, inside)
    x = jnp.where(np.arange(count)[:, None] % _LEFT_OUTSIDE == 0, x, inside)
    leaves = jnp.split(x, np.cumsum([leaf.size for leaf in examples])[:-1], axis=1)

    def cast(own: PyTree, leaf: Array, like: Array) -> Array:
        leaf = leaf.reshape(count, *like.shape)
        if not is_discrete(like):
            return leaf.astype(like.dtype)
        whole = jax.vmap(own.around)(jnp.round(leaf).astype(like.dtype))[0]
        return jnp.clip(whole, *(end[None] for end in own.support()))

    return base.unflatten(base.each(cast, leaves, examples))

"""A draw by descent through a binary tree of sums: top-down Gumbel-max, two runners to a race.

A running sum over the row would round small weights away. Here each fork has a uniform of its own,
which is compared with the share of the lighter side, so every probability keeps its precision.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.noise import Words, uniform_at


def _build(weights: Array) -> list[Array]:
    """The levels from the leaves up, each of even width."""
    levels: list[Array] = []
    while weights.shape[-1] > 1 or not levels:
        weights = jnp.pad(weights, ((0, 0), (0, weights.shape[-1] % 2)))
        levels.append(weights)
        weights = lax.slice_in_dim(weights, 0, None, 2, 1) + lax.slice_in_dim(
            weights, 1, None, 2, 1
        )
    return levels


def total(weights: Array) -> Array:
    """`[rows, 1]`: the root of the tree. Beside `descend` it is free, as the two share the rest."""
    last = _build(weights)[-1]
    return last[:, :1] + last[:, 1:]


def descend(
    seed: Words, counter: Array, weights: Array, greedy: Array, leaf_height: int = 0
) -> Array:
    """Draw leaves in proportion to `weights`.

    Args:
        seed, counter: `[rows, draws]`, the randomness of each draw.
        weights: `[rows, leaves]`.
        greedy: `[rows, 1]`, true to take the first leaf that has any weight.
        leaf_height: The height of these leaves in the whole tree. A fork's uniform depends on its
            height, so a descent made in two parts is the same as one made at once.

    Returns:
        The leaves, `[rows, draws]`.
    """
    levels = _build(weights)
    starts = np.cumsum([0] + [level.shape[-1] for level in levels[:-1]], dtype=np.int32)
    heights = leaf_height + np.arange(len(levels), dtype=np.uint32)
    tree = jnp.concatenate(levels, axis=-1)

    def fork(node: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        start, height = level
        left, right = (
            jnp.take_along_axis(tree, start + 2 * node + side, axis=1, mode="clip")
            for side in (0, 1)
        )
        share = jnp.minimum(left, right) / (left + right)
        upset = uniform_at(seed, counter, height, tree.dtype) <= share
        go_right = jnp.where(greedy, (left == 0) & (right > 0), upset != (right > left))
        return 2 * node + go_right.astype(jnp.int32), None

    # Under shard_map, the root must vary across devices like everything that the loop reads.
    root = sum(jnp.zeros_like(x, jnp.int32, counter.shape) for x in (seed[0], tree, greedy))
    forks = jnp.asarray(starts), jnp.asarray(heights)
    return lax.scan(fork, jnp.asarray(root), forks, reverse=True)[0]

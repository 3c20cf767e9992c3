"""A* sampling's priority queue of regions, in arrays of a fixed size.

A child takes its parent's slot, and a second child the next unused one. Nothing is ever evicted:
a search whose fringe is full stops without a certificate, and is repeated with a larger one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.xla import packing

# Up to this capacity the queue is scanned whole. A larger one is scanned by its blocks' maxima.
_ONE_BLOCK = 128


class Fringe(NamedTuple):
    priority: Array  # [capacity], -inf in a slot that is not in use
    maxima: Array  # [blocks], the highest priority in each block of slots
    nodes: Array  # [capacity, words], packed
    used: Array  # [], the slots from here on have never been in use

    @staticmethod
    def empty(node: PyTree, capacity: int, dtype: np.dtype) -> "Fringe":
        block = capacity if capacity <= _ONE_BLOCK else 32 if capacity <= 4096 else 128
        blocks = -(-capacity // block)
        words = packing.pack(jax.tree.map(lambda leaf: leaf[None], node)).shape[1]
        priority, maxima = (jnp.full(size, -jnp.inf, dtype) for size in (blocks * block, blocks))
        return Fringe(priority, maxima, jnp.zeros((len(priority), words), np.uint32), jnp.int32(0))

    @property
    def top(self) -> Array:
        return self.maxima.max()

    def restart(self, root: PyTree, now: Array) -> "Fringe":
        """If `now`, hold the root alone, at a priority that nothing can prune."""

        def reset(priority: Array) -> Array:
            first = lax.iota(np.int32, len(priority)) == 0
            return jnp.where(now, jnp.where(first, jnp.inf, -jnp.inf), priority)

        packed = packing.pack(jax.tree.map(lambda leaf: leaf[None], root))
        nodes = _write(self.nodes, jnp.zeros(1, np.int32), now[None], packed)
        return Fringe(reset(self.priority), reset(self.maxima), nodes, jnp.where(now, 1, self.used))

    def has_room(self, width: int) -> Array:
        return self.used + width <= len(self.priority)

    def best(self, width: int, node: PyTree) -> tuple[Array, Array, PyTree]:
        """The slots, priorities and nodes of the `width` best regions, best first."""
        if len(self.maxima) <= width:
            priorities, slots = _top(self.priority, width, self.top)
        else:
            # The best `width` slots lie in the best `width` blocks.
            block = len(self.priority) // len(self.maxima)
            _, blocks = _top(self.maxima, width, self.top)
            candidates = _read(self.priority.reshape(-1, block), blocks).ravel()
            priorities, places = _top(candidates, width, self.top)
            slots = _read(blocks, places // block) * block + places % block
        return slots, priorities, packing.unpack(_read(self.nodes, slots), node)

    def replace(
        self, slots: Array, popped: Array, children: PyTree, priorities: Array, floor: Array
    ) -> "Fringe":
        """Put `[width, 2]` children in place of the popped slots, but none at or below `floor`."""
        alive = (priorities > floor) & popped[:, None]
        both = alive[:, 0] & alive[:, 1]
        fresh = self.used + (jnp.cumsum(both, dtype=np.int32) - 1 if len(slots) > 1 else 0)
        targets = jnp.stack([slots, jnp.where(both, fresh, slots)], axis=1).ravel()
        # The first child is written even when dead, to clear the slot, unless the second takes it.
        written = jnp.stack([popped & (alive[:, 0] | ~alive[:, 1]), alive[:, 1]], axis=1).ravel()
        packed = packing.pack(
            jax.tree.map(lambda a: a.reshape(len(targets), *a.shape[2:]), children)
        )
        priority = _write(
            self.priority, targets, written, jnp.where(alive, priorities, -jnp.inf).ravel()
        )
        nodes = _write(self.nodes, targets, written, packed)
        maxima = priority.reshape(len(self.maxima), -1).max(axis=1)
        return Fringe(priority, maxima, nodes, self.used + both.sum(dtype=np.int32))


def _write(array: Array, slots: Array, written: Array, values: Array) -> Array:
    slots = jnp.where(written, slots, len(array))
    return array.at[slots].set(values, mode="drop", wrap_negative_indices=False)


def _read(array: Array, slots: Array) -> Array:
    return array.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _top(values: Array, count: int, highest: Array) -> tuple[Array, Array]:
    if count > 1:
        top, places = lax.top_k(values, count)
        return top, places
    # `argmax` as a plain maximum of floats, which XLA vectorises on CPU.
    places = jnp.where(values == highest, lax.iota(np.float32, len(values)), 0)
    return highest[None], places.max(keepdims=True).astype(np.int32)

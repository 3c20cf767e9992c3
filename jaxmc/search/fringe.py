"""The priority queue of A* and OS*, in arrays of a fixed size.

The slots are grouped in blocks, and each block knows its highest priority. The best w slots lie in
the best w blocks, so a round costs about √(w · capacity). A child takes its parent's slot, and a
second child the next unused one. Nothing is ever evicted: a search whose fringe is full stops
without a certificate, and is repeated with a larger one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.xla import packing
from jaxmc.xla.compaction import count_before, entries, write

# Up to this many slots for each one taken in a round, the queue is a single block.
_ONE_BLOCK = 128
_SHORTEST_BLOCK = 32


class Fringe(NamedTuple):
    priority: Array  # [blocks * block]; with several blocks, stale from slot `used` on
    maxima: Array  # [blocks]
    nodes: Array  # [blocks * block, words], packed
    used: Array  # [], the slots from here on have not been in use since the restart

    @staticmethod
    def empty(node: PyTree, capacity: int, width: int, dtype: np.dtype) -> "Fringe":
        """For nodes like this one, taken `width` at a time."""
        block = max(_SHORTEST_BLOCK, 1 << math.isqrt(capacity // width).bit_length())
        block = capacity if capacity <= _ONE_BLOCK * width else block
        blocks = -(-capacity // block)
        priority, maxima = (jnp.full(size, -jnp.inf, dtype) for size in (blocks * block, blocks))
        nodes = jnp.zeros((len(priority), pack_one(node).size), np.uint32)
        return Fringe(priority, maxima, nodes, jnp.int32(0))

    @property
    def block(self) -> int:
        return len(self.priority) // len(self.maxima)

    @property
    def top(self) -> Array:
        return self.maxima.max()

    def restart(self, root: PyTree, now: Array) -> "Fringe":
        """If `now`, hold the root alone, at a priority that nothing can prune."""

        def reset(priority: Array) -> Array:
            first = lax.iota(np.int32, len(priority)) == 0
            return jnp.where(now, jnp.where(first, jnp.inf, -jnp.inf), priority)

        slot, maxima = jnp.zeros(1, np.int32), reset(self.maxima)
        if len(maxima) == 1:
            priority = reset(self.priority)
        else:
            priority = write(self.priority, slot, now[None], maxima[:1])
        nodes = write(self.nodes, slot, now[None], pack_one(root)[None])
        return Fringe(priority, maxima, nodes, jnp.where(now, 1, self.used))

    def has_room(self, width: int) -> Array:
        return self.used + width <= len(self.priority)

    def _priorities(self, blocks: Array) -> Array:
        slots = blocks[:, None] * self.block + np.arange(self.block, dtype=np.int32)[None]
        stored = entries(self.priority.reshape(-1, self.block), blocks)
        return jnp.where(slots < self.used, stored, -jnp.inf)

    def best(self, width: int, node: PyTree) -> tuple[Array, Array, PyTree]:
        """The slots, priorities and nodes of the `width` best regions, best first."""
        if len(self.maxima) == 1:
            priorities, slots = _top(self.priority, width, self.top)
        else:
            size = self.block
            _, blocks = _top(self.maxima, min(width, len(self.maxima)), self.top)
            priorities, places = _top(self._priorities(blocks).ravel(), width, self.top)
            slots = entries(blocks, lax.div(places, np.int32(size))) * size + (places & (size - 1))
        return slots, priorities, packing.unpack(entries(self.nodes, slots), node)

    def replace(
        self, slots: Array, popped: Array, children: PyTree, priorities: Array, floor: Array
    ) -> "Fringe":
        """Put `[width, 2]` children in place of the popped slots, but none at or below `floor`."""
        alive = (priorities > floor) & popped[:, None]
        both = alive[:, 0] & alive[:, 1]
        fresh = self.used + (count_before(both) if len(slots) > 1 else 0)
        targets = jnp.stack([slots, jnp.where(both, fresh, slots)], axis=1).ravel()
        # The first child is written even when dead, to clear the slot, unless the second takes it.
        written = jnp.stack([popped & (alive[:, 0] | ~alive[:, 1]), alive[:, 1]], axis=1).ravel()
        flat = jax.tree.map(lambda a: a.reshape(len(targets), *a.shape[2:]), children)
        priorities = jnp.where(alive, priorities, -jnp.inf).ravel()
        new = self._replace(
            priority=write(self.priority, targets, written, priorities),
            nodes=write(self.nodes, targets, written, packing.pack(flat)),
            used=self.used + both.sum(dtype=np.int32),
        )
        if len(self.maxima) == 1:
            return new._replace(maxima=new.priority.max(keepdims=True))
        # Writes to the same block agree, so their order does not matter.
        blocks = lax.div(targets, np.int32(self.block))
        return new._replace(
            maxima=write(self.maxima, blocks, written, new._priorities(blocks).max(1))
        )


def pack_one(record: PyTree) -> Array:
    return packing.pack(jax.tree.map(lambda leaf: leaf[None], record))[0]


def _top(values: Array, count: int, highest: Array) -> tuple[Array, Array]:
    if count > 1:
        top, places = lax.top_k(values, count)
        return top, places
    # `argmax` as a plain maximum of floats, which XLA vectorises on CPU.
    places = jnp.where(values == highest, lax.iota(np.float32, len(values)), 0)
    return highest[None], places.max(keepdims=True).astype(np.int32)

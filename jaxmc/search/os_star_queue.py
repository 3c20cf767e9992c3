"""OS*'s partition: cells by priority, at a cost per step of the square root of the capacity."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.xla import packing


class Partition(NamedTuple):
    priority: Array  # [blocks, block], stale from slot `used` on
    maxima: Array  # [blocks]
    cells: Array  # [blocks * block, words], packed
    used: Array

    @staticmethod
    def empty(cell: PyTree, capacity: int, dtype: np.dtype) -> "Partition":
        block = 1 << (math.isqrt(capacity).bit_length() - 1)
        blocks = -(-capacity // block)
        cells = jnp.zeros((blocks * block, pack_one(cell).size), np.uint32)
        priority = jnp.zeros((blocks, block), dtype)
        return Partition(priority, priority[:, 0], cells, jnp.int32(0))

    @property
    def top(self) -> Array:
        return self.maxima.max()

    def restart(self, cell: PyTree, now: Array) -> "Partition":
        """If `now`, hold this cell alone."""
        slot = jnp.where(now, 0, len(self.cells))
        maxima = jnp.where(np.arange(len(self.maxima)) == 0, jnp.inf, -jnp.inf)
        return Partition(
            self.priority.at[slot, 0].set(jnp.inf, mode="drop"),
            jnp.where(now, maxima, self.maxima),
            self.cells.at[slot].set(pack_one(cell), mode="drop"),
            jnp.where(now, 1, self.used),
        )

    def _blocks(self, blocks: Array) -> Array:
        size = self.priority.shape[1]
        slots = blocks[:, None] * size + np.arange(size, dtype=np.int32)[None]
        return jnp.where(slots < self.used, self.priority[blocks], -jnp.inf)

    def first(self, like: PyTree) -> tuple[Array, PyTree]:
        """The slot and the cell of the highest priority."""
        block = _argmax(self.maxima)
        slot = block * self.priority.shape[1] + _argmax(self._blocks(block[None])[0])
        cells = packing.unpack(self.cells[slot[None]], like)
        return slot, jax.tree.map(lambda leaf: leaf[0], cells)

    def refine(self, slot: Array, children: PyTree, priorities: Array, now: Array) -> "Partition":
        """If `now`, put `[2]` children in place of the cell in `slot`."""
        slots = jnp.where(now, jnp.stack([slot, self.used]), len(self.cells))
        blocks, places = jnp.divmod(slots, self.priority.shape[1])
        new = self._replace(
            priority=self.priority.at[blocks, places].set(priorities, mode="drop"),
            cells=self.cells.at[slots].set(packing.pack(children), mode="drop"),
            used=self.used + now.astype(np.int32),
        )
        maxima = self.maxima.at[blocks].set(new._blocks(blocks).max(1), mode="drop")
        return new._replace(maxima=maxima)


def pack_one(record: PyTree) -> Array:
    return packing.pack(jax.tree.map(lambda leaf: leaf[None], record))[0]


def _argmax(values: Array) -> Array:
    return jax.lax.argmax(values, 0, np.int32)

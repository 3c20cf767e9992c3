"""The sums of a `solve.System` over its general terms, laid out for a block of proposals.

The terms that have a leverage come first, in tiles that fit a CPU's cache, and the other tiles are
skipped. The proposals are on the last axis, along which XLA vectorises.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.envelopes.transport.determinant import shortfall
from jaxmc.envelopes.transport.maps import Maps
from jaxmc.envelopes.transport.solve import System
from jaxmc.xla.compaction import positions, running_count, take
from jaxmc.xla.fusion import barrier, matmul

# A CPU has this many tiles, if each then has between these numbers of terms.
_TILES, _SHORTEST, _LONGEST = 8, 64, 512
#: An array that is only streamed through may hold this many passes of `tuning`.
STREAMED = 32
# Each envelope of a batch has its own table of products, so that is small on any device.
_MOST_PRODUCTS = 1 << 22


def length(count: int) -> int:
    """How many of `count` terms go into a tile."""
    if tuning.current().waits_for_host or count < 2 * _SHORTEST:
        return count
    return -(-count // max(min(_TILES, count // _SHORTEST), -(-count // _LONGEST)))


class _Tile(NamedTuple):
    directions: Array  # [terms, d], u
    weighted: Array  # [d, terms], c u
    leverages: Array  # [terms], c
    maps: Maps
    products: Array | None  # [d (d + 1) / 2, terms], the lower triangles of c u uᵀ, if they fit

    def at(self, z: Array) -> tuple[Array, Array]:
        """T and T′, `[terms, block]`."""
        return jax.tree.map(lambda leaf: leaf[..., None], self.maps)(matmul(self.directions, z))


class Tiles(NamedTuple):
    tiles: _Tile  # with one more axis in front
    used: Array  # how many of them have a leverage
    curvature: Array
    shift: Array

    @staticmethod
    def of(system: System) -> "Tiles":
        (count, size), live = system.directions.shape, system.leverages > 0
        each = length(count)
        ranks, slots = running_count(live), np.arange(-(-count // each) * each, dtype=np.int32)
        order = jnp.pad(positions(live, ranks), (0, len(slots) - count)).reshape(-1, each)

        def cut(leaf: Array) -> Array:
            return jnp.moveaxis(take(leaf, order), -2, 0)

        leverages = jnp.where(slots.reshape(-1, each) < ranks[-1], cut(system.leverages), 0)
        across, (first, second) = cut(system.directions.T), np.tril_indices(size)
        weighted, products = across * leverages[:, None], None
        if count * len(first) <= min(STREAMED * tuning.current().pass_elements, _MOST_PRODUCTS):
            products = weighted[:, first] * across[:, second]
        tiles = _Tile(across.mT, weighted, leverages, jax.tree.map(cut, system.maps), products)
        return Tiles(tiles, -(-ranks[-1] // each), system.curvature, system.shift)

    @property
    def length(self) -> int:
        return self.tiles.leverages.shape[1]

    @property
    def are_packed(self) -> bool:
        """If so, one product gives the Jacobians of many proposals."""
        return self.tiles.products is not None

    def _sum(self, of_tile: Callable[[_Tile], PyTree], start: PyTree) -> PyTree:
        def add(k: Array | int, total: PyTree) -> PyTree:
            tile = jax.tree.map(
                lambda leaf: lax.dynamic_index_in_dim(leaf, k, 0, False), self.tiles
            )
            return jax.tree.map(jnp.add, total, of_tile(tile))

        if len(self.tiles.leverages) == 1:
            return add(0, start)
        return lax.fori_loop(jnp.int32(0), self.used, add, start)

    def theta(self, z: Array) -> Array:
        """Θ at `[d, block]` points."""
        start = matmul(self.curvature, z) + self.shift[:, None]
        return self._sum(lambda tile: matmul(tile.weighted, tile.at(z)[0]), start)

    def window(self, z: Array) -> tuple[Array, Array]:
        """Σ c δ and H of `determinant`, at `[d, block]` points."""

        def of_tile(tile: _Tile) -> tuple[Array, Array]:
            slopes = barrier(tile.at(z)[1])
            return matmul(tile.leverages, slopes - 1), matmul(tile.leverages, shortfall(slopes))

        return self._sum(of_tile, (jnp.zeros_like(z[0]),) * 2)

    def jacobians(self, z: Array) -> Array:
        """`[block, d, d]`, at `[d, block]` points."""

        def of_tile(tile: _Tile) -> Array:
            if tile.products is not None:
                return matmul(tile.products, tile.at(z)[1])
            slopes = barrier(tile.at(z)[1].T)
            return matmul(tile.weighted[None] * slopes[:, None], tile.directions)

        if not self.are_packed:
            return self._sum(of_tile, jnp.tile(self.curvature, (z.shape[1], 1, 1)))
        lower, places = np.tril_indices(len(z)), np.zeros(self.curvature.shape, np.int32)
        places[lower] = np.arange(len(lower[0]))
        start = jnp.broadcast_to(self.curvature[lower][:, None], (len(lower[0]), z.shape[1]))
        return take(self._sum(of_tile, start).T, jnp.asarray(np.maximum(places, places.T)))

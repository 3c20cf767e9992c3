"""Accepts a proposal with the chance exp(-Σ φ_i), reading few of the rows.

Here φ_i = -D_i(t_i) - p_i t_i² / 2 ≥ 0 is the gap between row i and its bound, as in `rows`. That
chance is the chance that a Poisson process with the rates φ_i has no point before time 1. Such a
process is a thinning of a faster one. Let rows arrive at the rates C_i, each with a mark U, and let
an arrival count with the chance φ_i(U) / C_i, where φ_i(U) has the mean φ_i and lies in [0, C_i].

C_i is the row's ceiling times |z|² r_k / r, in shell k of those inside the radius r of the race. So
one table picks rows for all proposals. A row that would arrive often is kept *whole* instead: its
gap is computed at every proposal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise
from jaxmc.envelopes.lookup import Lookup
from jaxmc.envelopes.protocol import variates
from jaxmc.envelopes.shells.radial import of_shell
from jaxmc.envelopes.shells.rows import Rows
from jaxmc.xla.compaction import positions, running_count, take
from jaxmc.xla.fusion import barrier, matmul

# An arrival costs about as much as this many whole rows.
_COST_OF_ARRIVAL = 4
_WHOLE_TOGETHER = 32
# A curvature is known to within this many roundings, in the tails of a probit too.
_CURVATURE_ULPS = 4096


def _some(rows: Rows, at: Array) -> Rows:
    return jax.tree.map(lambda leaf: take(leaf, at), rows)


class Race(NamedTuple):
    directions: Array  # [n, d]
    rows: Rows
    radii: Array  # of the shells that it serves
    table: Array  # of rows, to pick one from uniformly. The spare entries hold n.
    rate: Array  # of all entries together, for |z| = 1 in the last shell
    inverse_rates: Array  # [n + 1], 1 over a row's share of that, or 0 if it is not in the race
    whole: Array  # [n], which starts with the numbers of the whole rows
    whole_count: Array

    @staticmethod
    def of(directions: Array, rows: Rows, radii: Array) -> tuple["Race", Array]:
        """Also which rows are whole."""
        ceilings = rows.ceilings(radii[-1])
        typical = directions.shape[1] * radii[0] / radii[-1]
        is_whole = ~(ceilings * typical * _COST_OF_ARRIVAL < 1)
        ceilings = barrier(jnp.where(is_whole, 0, ceilings))
        lookup, is_raced = Lookup.of(jnp.log(ceilings), entries_per_cell=2), ceilings > 0
        rate = jnp.where(is_raced.any(), jnp.exp(lookup.log_mass), 0)
        inverse_rates = jnp.pad(jnp.where(is_raced, lookup.kept[:-1] / ceilings, 0), (0, 1))
        ranks = running_count(is_whole)
        whole = positions(is_whole, ranks), ranks[-1]
        return Race(directions, rows, radii, lookup.table, rate, inverse_rates, *whole), is_whole

    def whole_gaps(self, steps: Array, shell: Array) -> tuple[Array, Array]:
        """The whole rows' Σ φ_i for `[d, block]` steps L z, and the size of what cancels in it."""

        def add(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            places = number * _WHOLE_TOGETHER + np.arange(_WHOLE_TOGETHER, dtype=np.int32)
            at = take(self.whole, jnp.minimum(places, self.whole_count - 1))
            rows, live = _some(self.rows, at), (places < self.whole_count)[:, None]
            t = jnp.where(live, matmul(self.directions[at], steps), 0)
            remainders, sizes = jax.vmap(rows.remainders, 1, 1)(t)
            squares = of_shell(matmul(jax.vmap(rows.least_curvature)(self.radii), t * t), shell)
            return totals[0] - remainders.sum(0) - squares / 2, totals[1] + sizes.sum(0)

        zeros, rounds = jnp.zeros_like(steps[0]), -(-self.whole_count // _WHOLE_TOGETHER)
        return lax.fori_loop(jnp.int32(0), rounds, add, (zeros, zeros))

    def run(
        self, seeds: noise.Words, steps: Array, squares: Array, shell: Array, alive: Array
    ) -> tuple[Array, Array]:
        """Which of the proposals that are `alive` stay so, and which broke a bound. `[block]` each.

        `squares` holds |z|². Each proposal has a seed of its own.
        """
        radius = take(self.radii, jnp.minimum(shell, len(self.radii) - 1))
        scale, dtype = squares * radius / self.radii[-1], steps.dtype
        shift, steps = np.uint32(33 - len(self.table).bit_length()), steps.T

        def running(state: tuple) -> Array:
            return (state[2] & (state[1] > 0)).any()

        def arrive(state: tuple) -> tuple:
            number, left, alive, broken = state
            bits, coin, wait, (v,), _ = variates(
                seeds, jnp.full_like(seeds[0], number), 1, 0, dtype
            )
            picked = barrier(take(self.table, (bits >> shift).astype(np.int32)))
            at = jnp.minimum(picked, len(self.directions) - 1)
            rows, odds, directions = barrier(
                (_some(self.rows, at), take(self.inverse_rates, picked), self.directions[at])
            )
            # The quantile of Beta(2, 2), in a form that keeps the digits of a small mark.
            angle = jnp.arcsin(jnp.sqrt(v)) / 3
            mark = 2 * jnp.sin(angle) * jnp.sin(angle + math.pi / 3)
            gap, size = rows.marked_gap((directions * steps).sum(1), mark, radius)
            chance, room = gap * odds / scale, _CURVATURE_ULPS * jnp.finfo(dtype).eps
            room *= 1 + size * odds / scale
            left -= wait
            counts = alive & (left > 0) & (odds > 0)
            broken |= counts & ~((-room <= chance) & (chance <= 1 + room))
            return number + 1, left, alive & ~(counts & (coin < chance)), broken

        first = jnp.uint32(0), self.rate * scale, alive, jnp.zeros_like(alive)
        return lax.while_loop(running, arrive, first)[2:]

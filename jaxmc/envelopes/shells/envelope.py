"""The envelope of a regression with many rows, whose proposals read few of them.

With x = m + L z, the log density less its value at m is exactly

    F(z) = ρ · z - zᵀ G z / 2 + Σ_i D_i(t_i) + E(z).

G is the curvature of the Gaussian terms, D_i the remainder of row i (`rows`), E the sum of the
other terms' remainders (`others`), and ρ the gradient at m. In shell k, D_i ≤ -p_ik t_i² / 2
and E ≤ c_k. That is a `radial.Bound` with P_k = G + Σ p_ik b_i b_iᵀ, for the whitened rows b_i.
It extends to the tail because the D_i are concave. The bound is above F by c_k - E and the rows'
gaps, for which `race` rejects. The rare proposal beyond the shells of the race reads every row.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.protocol import Claims, Proposals, Report, block_for
from jaxmc.envelopes.shells.chunks import over_rows
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.race import Race
from jaxmc.envelopes.shells.radial import Proposed, Radial, of_shell
from jaxmc.envelopes.shells.rows import Rows
from jaxmc.gaussian.factor import over
from jaxmc.measures.product import flatten
from jaxmc.structure.split import unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

# No stream of `variates` has this number.
_RACE_STREAM = np.uint32(2**32 - 1)
# A gap may be below 0 by this many nats, and this many roundings of what cancels in it.
_LEAST_ROOM, _ROOM_ULPS = 1e-3, 64


class _State(NamedTuple):
    proposed: Proposed
    u: Array
    seeds: noise.Words


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Raced:
    centre: Array  # [d], m
    factor: Array  # [d, d], L
    level: Array  # the log density at m
    slack: Array  # by which another program's rounding of its constants may raise that
    curvature: Array  # [d, d], G
    others: Others
    tilts: Array
    radial: Radial
    race: Race
    log_mass: Array
    typical: PyTree
    report: Report
    touches = False

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, width = tuning.current(), len(self.centre) + len(self.tilts)
        block = tune.fit(4 * width, min(max(64, block_for(draws)), tune.max_proposals))
        return block, min(block, tune.max_lanes)

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        proposed, u, wait = self.radial.propose(seed, numbers)
        state = _State(proposed, u, noise.threefry(seed, numbers, _RACE_STREAM))
        return Proposals(state, u, wait, (jnp.zeros_like(u), jnp.exp(proposed.ceiling)))

    def _of_others(self, x: Array) -> tuple[Array, Array]:
        """E at `[points, d]` points, and the size of what cancels in it."""
        return jax.vmap(lambda x: self.others.remainder(self.centre, self.tilts, x))(x)

    def _without_others(self, z: Array, step: Array) -> tuple[Array, Array]:
        """F - E from all the rows, and the size of what cancels in it. `step` is L z."""

        def visit(chunk: tuple[Array, Rows], new: Array) -> tuple:
            remainders = chunk[1].remainders(matmul(chunk[0], step))
            return [jnp.where(new, a, 0).sum() for a in remainders], None

        (total, size), _ = over_rows(visit, (self.race.directions, self.race.rows), len(z))
        rise = self.radial.bound.gradients[0] - matmul(self.curvature, z) / 2
        return total + (rise * z).sum(), size

    def _from_all_rows(self, z: Array, steps: Array, wanted: Array) -> tuple[Array, Array]:
        """The same for those of `[d, block]` points that are `wanted`, one after another."""

        def read(state: tuple) -> tuple:
            wanted, found = state
            at = lax.argmax(wanted, 0, np.int32)
            own = self._without_others(z[:, at], steps[:, at])
            return wanted.at[at].set(False), jax.tree.map(lambda a, b: a.at[at].set(b), found, own)

        zeros = jnp.zeros_like(z[0])
        return lax.while_loop(lambda state: state[0].any(), read, (wanted, (zeros, zeros)))[1]

    def log_ratio(self, problem: Problem, state: _State) -> tuple[Array, Array, None]:
        """It is 0 with the chance of the ratio, and otherwise -inf."""
        (z, shell, bound, ceiling), log_u = state.proposed, jnp.log(state.u)
        steps, is_raced = matmul(self.factor, z), shell < len(self.race.radii)
        others, size = self._of_others(self.centre[None] + steps.T)
        live = (log_u < ceiling) & (others > -jnp.inf)

        gaps, of_whole = self.race.whole_gaps(steps, shell)
        gaps += of_shell(self.radial.bound.lifts[:, None], shell)
        exact, of_all = self._from_all_rows(z, steps, live & ~is_raced)
        gap = jnp.where(is_raced, gaps, bound - exact) - others
        size += jnp.where(is_raced, of_whole, of_all + jnp.abs(bound))
        broken = live & ~(gap >= -_LEAST_ROOM - _ROOM_ULPS * jnp.finfo(z.dtype).eps * size)

        kept = live & (log_u < ceiling - gap)
        survives, faults = self.race.run(state.seeds, steps, (z * z).sum(0), shell, kept & is_raced)
        status = jnp.where(broken | faults, np.int32(Status.BOUND_VIOLATED), 0)
        invalid = (log_u < ceiling) & ~(others < jnp.inf)
        status = jnp.where(invalid, np.int32(Status.INVALID_DENSITY), status)
        return jnp.log(jnp.where(is_raced, survives, kept).astype(z.dtype)), status, None

    def points(self, problem: Problem, state: _State) -> PyTree:
        return unflatten(problem, self.centre[None] + matmul(self.factor, state.proposed.z).T)

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        """The draws follow the reading, so it is a squeeze too: it must not be too high."""
        x = jax.vmap(flatten)(points)
        steps = (x - self.centre[None]).T
        z = over(self.factor, steps)
        rows, _ = lax.map(lambda pair: self._without_others(*pair), (z.T, steps.T))
        reading, blind = self.level + (rows + self._of_others(x)[0]), ~jnp.isfinite((z * z).sum(0))
        height = self.level + self.slack + self.radial.height(z)
        return Claims(height, reading - self.slack, reading + self.slack, blind, self.slack)

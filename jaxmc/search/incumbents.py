"""The earliest `k` arrivals that a race has shown so far, and their certificates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.draws import Draws, PyTree, Status
from jaxmc.measures.product import Product
from jaxmc.xla.compaction import take


class Incumbents(NamedTuple):
    gumbel: Array  # [k], decreasing; -inf in a place that is still empty
    x: PyTree  # [k, *x.shape]
    suspect: Array  # [k], it is where floats give out: at a pole, or next to an infinite end

    @staticmethod
    def empty(base: Product, k: int) -> "Incumbents":
        x = jax.tree.map(lambda leaf: jnp.zeros((k, *leaf.shape), leaf.dtype), base.example())
        return Incumbents(jnp.full(k, -jnp.inf, base.float_dtype), x, jnp.zeros(k, bool))

    def admit(self, new: "Incumbents", distinct: bool) -> "Incumbents":
        """Take in `[n]` more arrivals.

        If `distinct`, a point counts only the first time it is offered, which must be its earliest.
        """
        k, gumbel = len(self.gumbel), new.gumbel
        if k == 1:
            if len(gumbel) > 1:
                new = jax.tree.map(lambda leaf: take(leaf.T, jnp.argmax(gumbel)[None]).T, new)
            return select(new.gumbel[0] > self.gumbel[0], new, self)
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, new)
        if distinct:
            seen = (
                np.tri(len(gumbel), k + len(gumbel), k - 1, bool) & (both.gumbel > -jnp.inf)[None]
            )
            for leaf in jax.tree.leaves(both.x):
                flat = leaf.reshape(len(leaf), -1)
                seen &= (flat[k:, None] == flat[None]).all(2)
            firsts = jnp.where(seen.any(1), -jnp.inf, gumbel)
            both = both._replace(gumbel=jnp.concatenate([self.gumbel, firsts]))
        order = lax.top_k(both.gumbel, k)[1]
        return jax.tree.map(lambda leaf: leaf[order], both)

    def certify(self, horizon: Array, failure: Array, steps: Array) -> Draws:
        """The draws, given that no arrival still to come has a Gumbel above `horizon`.

        A `failure` other than `EXACT` becomes the status of them all.
        """
        status = jnp.where(self.gumbel == -jnp.inf, Status.ZERO_MASS.value, Status.EXACT.value)
        status = jnp.where(self.suspect.any(), Status.UNBOUNDED.value, status)
        blank = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self.x)]).any()
        status = jnp.where(blank, Status.INVALID_DENSITY.value, status)
        status = jnp.where(self.gumbel < horizon, Status.OUT_OF_STEPS.value, status)
        status = jnp.where(failure != 0, failure, status).astype(np.int32)
        return Draws(self.x, self.gumbel, status, jnp.broadcast_to(steps, status.shape))

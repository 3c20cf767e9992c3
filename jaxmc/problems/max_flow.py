"""Maximum flow on a small dense graph, by push-relabel with all nodes acting at once.

The method is that of Goldberg and Tarjan (1988), with the gap rule. Supplies and demands sit on
the nodes, so no source or sink is needed, and the flow is feasible after every round.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.xla.compat import vary_like


class _State(NamedTuple):
    room: Array  # [n, n], what can still be sent from i to j
    excess: Array  # [n], negative where demand is unmet
    height: Array  # [n], at most the distance to unmet demand; n where none can be reached
    rounds: Array


def _round(state: _State) -> _State:
    room, excess, height, rounds = state
    n = len(excess)
    downhill = jnp.where((height[:, None] > height[None]) & (height < n)[:, None], room, 0.0)
    outlet, supply = downhill.sum(1), jnp.maximum(excess, 0.0)
    # A node fills all its downhill edges, or else empties itself. Both must be exact in floats.
    fills = supply >= outlet
    push = downhill * jnp.where(fills, 1.0, supply / jnp.where(fills, 1.0, outlet))[:, None]
    room = room - push + push.T
    excess = excess - jnp.minimum(supply, outlet) + push.sum(0)

    lowest = jnp.where(room > 0, height[None], n).min(1)
    height = jnp.where(excess < 0, 0, jnp.clip(lowest + 1, height, n))
    levels = np.arange(n, dtype=np.int32)
    gap = jnp.where((height[None] == levels[:, None]).any(1), n, levels).min()
    return _State(room, excess, jnp.where(height > gap, n, height), rounds + 1)


def max_flow(capacity: Array, supply: Array, max_rounds: int | None = None) -> Array:
    """The flow that leaves the least supply and demand unmet: it minimises `Σ|supply - outflow|`.

    `capacity` is `[n, n]`, symmetric and not negative, and `supply` is `[n]`. The result is
    antisymmetric and within capacity even if `max_rounds` cuts the search short.
    """
    n = len(supply)
    limit = 4 * n * n if max_rounds is None else max_rounds

    def unfinished(state: _State) -> Array:
        return ((state.excess > 0) & (state.height < n)).any() & (state.rounds < limit)

    start = _State(capacity, supply, (supply >= 0).astype(np.int32), jnp.int32(0))
    room = lax.while_loop(unfinished, _round, vary_like(start, start)).room
    return jnp.clip((room.T - room) / 2, -capacity, capacity)

"""Solves Θ(z) = y for most of a block, by BFGS steps with a memory of one.

With many terms J is near the identity, so these need few more steps than Newton's, and no J.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc import tuning
from jaxmc.envelopes.transport.solve import tolerance
from jaxmc.envelopes.transport.tiles import Tiles
from jaxmc.xla.compaction import positions, running_count, take

_ROUNDS = 30
# On a CPU, one in so many goes on in a narrower block. Elsewhere one in so many is left unsolved.
_NARROWER, _LEFT = 8, 256
# Along a step J is taken to be at least this, or the next step might go far into a tail.
_FLATTEST = 0.25
# Across it J is taken to be 1, or this share of what it was along the step if that is more.
_STIFFNESS = 0.6


class _Descent(NamedTuple):
    z: Array  # [d, block]
    residual: Array  # [d, block], Θ(z) - y
    step: Array  # [d, block], to the next point
    solved: Array  # [block]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0, keepdims=True)


def _next_step(last: Array, change: Array, residual: Array) -> Array:
    """After the step `last` has made this `change` in the residual."""
    bend = jnp.maximum(_dot(last, change), _FLATTEST * _dot(last, last))
    inverse = jnp.where(bend > 0, 1 / bend, 0)
    along = inverse * _dot(last, residual)
    stiffness = jnp.maximum(_STIFFNESS * inverse * _dot(change, change), 1)
    across = (residual - along * change) / stiffness
    return (inverse * _dot(change, across) - along) * last - across


def _descend(tiles: Tiles, y: Array, first: _Descent, left: int, rounds: int) -> _Descent:
    """Until no more than `left` are unsolved."""

    def iterate(pair: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
        state, z = pair[0], pair[0].z + pair[0].step
        residual = tiles.theta(z) - y
        solved = (jnp.abs(residual) <= tolerance(y.dtype)).all(0)
        step = _next_step(state.step, residual - state.residual, residual)
        return _Descent(z, residual, jnp.where(solved[None], 0, step), solved), pair[1] + 1

    def unfinished(pair: tuple[_Descent, Array]) -> Array:
        return ((~pair[0].solved).sum() > left) & (pair[1] < rounds)

    return lax.while_loop(unfinished, iterate, (first, jnp.int32(0)))[0]


def descend(tiles: Tiles, y: Array) -> tuple[Array, Array, Array]:
    """For `[d, block]` normals: the points z, Θ(z), and which of them are solved."""
    block, zeros = y.shape[1], jnp.zeros_like(y)
    state, few = _Descent(y, zeros, zeros, jnp.zeros(block, bool)), block // _NARROWER
    if tuning.current().waits_for_host or few < _NARROWER:
        state = _descend(tiles, y, state, block // _LEFT, _ROUNDS)
    else:
        state = _descend(tiles, y, state, few, _ROUNDS)
        # Any spare places hold copies of the last proposal.
        slow = positions(~state.solved, running_count(~state.solved))[:few]
        own = jax.tree.map(lambda leaf: take(leaf, slow), state)
        found = _descend(tiles, take(y, slow), own, 0, _ROUNDS // 2)
        state = jax.tree.map(lambda old, new: old.at[..., slow].set(new), state, found)
    return state.z, y + state.residual, state.solved

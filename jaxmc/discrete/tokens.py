"""Draws from rows of logits: through a tree of sums, or by coupled noise, with top-p by rejection.

Finding the cutoff of top-p takes a pass for each bit of a logit, but testing one class takes one
pass. A draw from the row is in the nucleus with probability at least p, so few tests are needed.
Many draws from one row share its cutoff instead. That changes the cost, and not the draws.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc import tuning
from jaxmc.discrete import blocks, coupling
from jaxmc.discrete.loops import if_any, while_any
from jaxmc.discrete.rows import Cutoff, Rows
from jaxmc.discrete.settings import Settings
from jaxmc.discrete.short_rows import draw_from_short_rows
from jaxmc.discrete.sum_tree import descend, total
from jaxmc.discrete.truncation import Nucleus, truncate
from jaxmc.noise import Words, counters

# After this many rejections the nucleus is small, and a draw finds its cutoff instead.
_ATTEMPTS = 16


def draw(
    coupled: bool, seeds: Array, logits: Array, settings: Settings, counter: Array
) -> tuple[Array, Array]:
    """`[keys, rows, repeats]` indices and `[rows]` statuses.

    Args:
        coupled: Whether to draw by coupled noise.
        seeds: `[keys, rows or 1, 2]`.
        logits: `[rows, classes]`.
        settings: Each `[rows, 1]`.
        counter: `[rows, repeats]`, which tells apart the independent draws from one seed.
    """
    rows = Rows.read(logits, settings, keep_maxima=coupled or settings.top_k is not None)
    shape = len(logits), len(seeds), counter.shape[1]
    if 0 in shape:
        rows, index = rows.checked(), jnp.zeros(shape, jnp.int32)
    else:
        rows, index = (_coupled if coupled else _independent)(rows, settings, seeds, counter)
        index = jnp.where(rows.good, index, -1).reshape(shape)
    return index.swapaxes(0, 1), rows.status[:, 0]


class _Rejection(NamedTuple):
    attempt: Array  # uint32
    cutoff: Cutoff  # of the proposals
    masses: Array  # [rows, blocks], under that cutoff
    drawn: Array  # [rows, draws]
    pending: Array  # [rows, draws]


def _independent(
    rows: Rows, settings: Settings, seeds: Array, counter: Array
) -> tuple[Rows, Array]:
    """The checked rows, and `[rows, keys * repeats]`: the first proposals that top-p keeps."""
    count, repeats = counter.shape
    draws = len(seeds) * repeats
    first, second, counter = (
        jnp.broadcast_to(word, (count, len(seeds), repeats)).reshape(count, draws)
        for word in (seeds[..., 0].T[..., None], seeds[..., 1].T[..., None], counter[:, None])
    )
    size = blocks.block_size(rows.classes, draws)
    cutoff, nucleus = truncate(rows, settings)
    masses = rows.block_masses(size, cutoff)
    if nucleus is None:
        index = _descend(rows, size, masses, cutoff, (first, second), counter)
        return rows.checked(total(masses)), index

    rows = rows.checked(masses)
    reads = rows.arrays, seeds
    shared = nucleus.cutoff(rows.good) if draws > 1 else None

    def attempt(state: _Rejection) -> _Rejection:
        last = state.attempt == _ATTEMPTS
        stuck = last & state.pending.any(-1, keepdims=True)

        def narrow() -> tuple[Cutoff, Array]:
            exact = state.cutoff & (nucleus.cutoff(stuck) if shared is None else shared)
            return exact, rows.block_masses(size, exact)

        cutoff, masses = if_any(stuck, narrow, (state.cutoff, state.masses), reads)
        index = _descend(rows, size, masses, cutoff, (first + state.attempt, second), counter)
        cut = (
            nucleus.cuts(index, state.pending)
            if shared is None
            else shared.cuts(rows.at(index), index)
        )
        index = jnp.where(state.pending, index, state.drawn)
        return _Rejection(state.attempt + 1, cutoff, masses, index, state.pending & cut & ~last)

    start = _Rejection(
        attempt=jnp.uint32(0),
        cutoff=rows.uncut() if cutoff is None else cutoff,
        masses=masses,
        drawn=jnp.zeros(counter.shape, jnp.int32),
        pending=jnp.broadcast_to(rows.good, counter.shape),
    )
    return rows, while_any(lambda state: state.pending, attempt, start, reads).drawn


def _descend(
    rows: Rows, size: int | None, masses: Array, cutoff: Cutoff | None, seed: Words, counter: Array
) -> Array:
    """`[rows, draws]`: a block in proportion to `masses`, and then a class within it."""
    if rows.classes <= tuning.SHORT_ROW:
        logits = rows.logits
        logits = logits if cutoff is None else cutoff.mask(logits, blocks.classes_of(logits))
        return draw_from_short_rows(seed, counter, logits, rows.inverse_temperature, rows.greedy)
    if size is None:
        return descend(seed, counter, masses, rows.greedy)
    block = descend(seed, counter, masses, rows.greedy, size.bit_length() - 1)
    classes, inside = blocks.open_blocks(rows.stored, size, block)
    place = descend(
        (seed[0].reshape(-1, 1), seed[1].reshape(-1, 1)),
        counter.reshape(-1, 1),
        rows.weights(inside, classes, cutoff).reshape(-1, size),
        jnp.repeat(rows.greedy, block.shape[1], axis=0),
    )
    return block * size + place.reshape(block.shape)


class _Narrowing(NamedTuple):
    cutoff: Cutoff  # just before the last class that was rejected
    drawn: Array  # [rows, 1]
    pending: Array  # [rows, 1]


def _coupled(rows: Rows, settings: Settings, seeds: Array, counter: Array) -> tuple[Rows, Array]:
    """The checked rows, and `[rows, keys * repeats]`: the argmax under coupled noise."""
    rows = rows.checked()
    cutoff, nucleus = truncate(rows, settings)
    cutoff = rows.uncut() if cutoff is None else cutoff
    repeats = counter.shape[1]
    words = jnp.repeat(seeds, repeats, axis=0)
    noises = coupling.Noise(
        (words[..., :1], words[..., 1:]), jnp.tile(counters((repeats,)), len(seeds))
    )
    if len(words) == 1:
        return rows, _coupled_draw(rows, cutoff, nucleus, jax.tree.map(lambda x: x[0], noises))
    if nucleus is not None:
        cutoff &= nucleus.cutoff()
    searched = rows.worth_opening(tuning.OPENED_AT_ONCE)
    opened = tuning.OPENED_AT_ONCE * coupling.BLOCK
    variates = len(rows.top) * (
        rows.classes // coupling.BLOCK + opened if searched else rows.classes
    )
    at_once = tuning.current().fit(variates, len(words))
    one = functools.partial(_coupled_draw, rows, cutoff, None)
    return rows, lax.map(one, noises, batch_size=at_once)[..., 0].T


def _coupled_draw(
    rows: Rows, cutoff: Cutoff, nucleus: Nucleus | None, noise: coupling.Noise
) -> Array:
    """`[rows, 1]`. A winner that top-p cuts takes all later classes with it; the rest rerun."""
    argmax = functools.partial(coupling.argmax, rows, noise, coupling.block_gumbels(rows, noise))
    if nucleus is None:
        return argmax(cutoff)

    def attempt(state: _Narrowing) -> _Narrowing:
        # A row that has finished keeps no class, so that it opens no block.
        nothing = Cutoff.through(jnp.full_like(rows.top, jnp.inf))
        index = argmax(state.cutoff.where(state.pending, nothing))
        index = jnp.where(state.pending, index, state.drawn)
        return _Narrowing(Cutoff(rows.at(index), index), index, nucleus.cuts(index, state.pending))

    start = _Narrowing(cutoff, jnp.zeros_like(rows.status), rows.good)
    return while_any(lambda state: state.pending, attempt, start, (rows.arrays, noise)).drawn

"""Draws from a partition: the envelope's race, thinned to the target's.

Proposal `i` depends on the seed and on `i` alone, so the size of a block changes no draw.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.draws import Draws, Status, blank_failures
from jaxmc.envelopes.boxes import proposals
from jaxmc.envelopes.boxes.partition import Partition
from jaxmc.envelopes.boxes.parts import Parts
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import positions, running_count, take
from jaxmc.xla.fusion import barrier
from jaxmc.xla.lanes_last import lanes_last

_NARROW = 6  # columns

_compare = lanes_last(jax.jit(proposals.compare))


class _Block(NamedTuple):
    cell: Array  # [block]
    z: Array  # [D, block]
    rest: list  # of [block, ...]
    u: Array  # [block], decides acceptance
    wait: Array  # [block], the time since the proposal before, at rate 1


class _Stream(NamedTuple):
    draws: Draws  # [count]; the entries from `done` on mean nothing yet
    done: Array
    time: Array  # spent on the next draw so far
    steps: Array  # likewise
    proposed: noise.Words  # a 64-bit count, high word first
    fault: Array
    overspent: Array  # whether some draw took more than its budget


def _rows_last(table: Array, rows: Array) -> Array:
    """`table[rows].T`. A narrow table is read column by column, which spares the transpose."""
    rows = jnp.minimum(rows, len(table) - 1)
    if 0 < table.shape[1] <= _NARROW:
        columns = range(table.shape[1])
        return jnp.stack([barrier(take(table.ravel(), rows * len(columns) + i)) for i in columns])
    return barrier(
        barrier(table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)).T
    )


def _propose(parts: Parts, partition: Partition, seed: noise.Words, numbers: Array) -> _Block:
    per_uniform = parts.float_dtype.itemsize // 4
    streams = -(-(1 + per_uniform * (2 + parts.size)) // 2)
    hashed = barrier(
        noise.threefry(seed, numbers[None], np.arange(streams, dtype=np.uint32)[:, None])
    )
    words = [word[stream] for stream in range(streams) for word in hashed]
    # One word fills a float32; a float64 takes two.
    lows = words[2::2] if per_uniform == 2 else [jnp.uint32(2**31)] * len(words)
    pairs = zip(words[1::per_uniform], lows, strict=False)
    u, waiting, *by_axis = (noise.uniform(pair, parts.float_dtype) for pair in pairs)

    bits = len(partition.tickets).bit_length() - 1
    cell = barrier(take(partition.tickets, (words[0] >> (32 - bits)).astype(np.int32)))
    descent = _rows_last(partition.descents, cell).reshape(3, parts.size, len(cell))
    along = barrier(jnp.stack(by_axis[: parts.size])) if parts.size else descent[0]
    rest = []
    if parts.rest:
        regions = partition.cells_at(parts, cell).rest
        assert regions is not None
        rest = jax.vmap(parts.rest.draw)(noise.threefry(seed, numbers, streams), regions)
    return barrier(_Block(cell, proposals.descend(along, *descent), rest, u, -jnp.log1p(-waiting)))


def _decide(problem: Problem, partition: Partition, block: _Block) -> tuple[Array, Array]:
    """Which proposals are accepted, and the verdict. The squeeze spares most an evaluation."""
    size = len(block.cell)
    sure = block.u < take(partition.sure, block.cell)
    sure, unsure = barrier((sure, ~sure & (block.u < take(partition.kept, block.cell))))
    ranks = running_count(unsure)
    pending, count = positions(unsure, ranks), ranks[-1]
    together = tuning.current().fit(problem.elements, min(size, tuning.current().max_lanes))

    def evaluate(index: Array, carry: tuple) -> tuple:
        accepted, fault = carry
        at = lax.dynamic_slice_in_dim(pending, index * together, together)
        live = index * together + jnp.arange(together, dtype=np.int32) < count
        cell = take(block.cell, at)
        planes = partition.cells_at(Parts(problem.base), cell).plane
        _, ratio, verdict = jax.vmap(_compare, (None, None, 0, 0, 0))(
            problem, partition.chart, planes, take(block.z, at).T, [leaf[at] for leaf in block.rest]
        )
        passes = take(block.u, at) < take(partition.kept, cell) * jnp.exp(ratio)
        accepted = accepted.at[jnp.where(live, at, size)].set(passes, mode="drop")
        return accepted, jnp.maximum(fault, jnp.where(live, verdict, 0).max())

    passes = (count + together - 1) // together
    return lax.fori_loop(jnp.int32(0), passes, evaluate, (sure, jnp.int32(0)))


def _append(kept: Array, new: Array, done: Array) -> Array:
    """Write `new` from position `done` on, as far as it fits."""
    size = len(new)
    start = jnp.minimum(done, len(kept) - size)
    # The last blocks start early, and leave what is already there.
    merged = lax.dynamic_slice_in_dim(kept, start, size)
    padded = lax.dynamic_update_slice_in_dim(
        jnp.concatenate([merged, merged]), new, done - start, 0
    )
    return lax.dynamic_update_slice_in_dim(kept, padded[:size], start, 0)


def _advance(
    problem: Problem,
    partition: Partition,
    seed: noise.Words,
    size: int,
    max_steps: int,
    stream: _Stream,
) -> _Stream:
    """Make one block of proposals, and append those that are accepted."""
    parts, (high, low) = Parts(problem.base), stream.proposed
    numbers = low + jnp.arange(size, dtype=np.uint32)
    block = _propose(parts, partition, barrier(noise.threefry(seed, high)), numbers)
    accepted, fault = _decide(problem, partition, block)
    ranks = running_count(accepted)
    sources, count = positions(accepted, ranks), ranks[-1]

    # A draw's time and steps are those of all proposals since the draw before.
    owner = ranks - accepted.astype(np.int32)
    time = jnp.zeros(size + 1, parts.float_dtype).at[0].set(stream.time)
    time = time.at[owner].add(block.wait, mode="promise_in_bounds", wrap_negative_indices=False)
    steps = barrier(jnp.diff(jnp.concatenate([-1 - stream.steps[None], sources, sources[-1:]])))

    z, rest = barrier(take(block.z, sources)), [leaf[sources] for leaf in block.rest]
    value = jax.vmap(functools.partial(proposals.point, parts, partition.chart), (1, 0))(z, rest)
    new = value, partition.log_rate - jnp.log(time[:size]), steps[:size]
    kept = stream.draws.value, stream.draws.gumbel, stream.draws.steps
    value, gumbel, spent = jax.tree.map(lambda a, b: _append(a, b, stream.done), kept, barrier(new))
    return _Stream(
        Draws(value, gumbel, stream.draws.status, spent),
        stream.done + count,
        time[count],
        steps[count],
        (high + (low + size == 0).astype(np.uint32), low + size),
        jnp.maximum(stream.fault, fault),
        stream.overspent | (steps > max_steps).any(),
    )


def draw(
    problem: Problem, partition: Partition, seed: noise.Words, count: int, max_steps: int
) -> Draws:
    """`count` draws, in the order of their acceptance."""
    base, tune = problem.base, tuning.current()
    size = min(tune.fit(2 * base.size, tune.max_proposals), max(256, 1 << (count - 1).bit_length()))
    room = max(count, size)

    def unfinished(stream: _Stream) -> Array:
        return (stream.done < count) & (stream.steps < max_steps) & (stream.fault == 0)

    value = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), base.example())
    draws = Draws(
        value, jnp.zeros(room, base.float_dtype), *(jnp.zeros(room, np.int32) for _ in range(2))
    )
    zero, no_time, origin = (
        jnp.int32(0),
        jnp.zeros((), base.float_dtype),
        (jnp.uint32(0), jnp.uint32(0)),
    )
    stream = _Stream(draws, zero, no_time, zero, origin, partition.status, jnp.bool(False))
    advance = functools.partial(_advance, problem, partition, seed, size, max_steps)
    stream = lax.while_loop(unfinished, advance, stream)

    def mark_failures(carry: tuple[Array, Draws]) -> tuple[Array, Draws]:
        draws = carry[1]
        finished = (jnp.arange(room, dtype=np.int32) < stream.done) & (draws.steps <= max_steps)
        status = jnp.where(finished, np.int32(Status.EXACT), np.int32(Status.OUT_OF_STEPS))
        status = jnp.where(stream.fault != 0, stream.fault, status)
        marked = draws._replace(status=status, steps=jnp.minimum(draws.steps, max_steps))
        return jnp.bool(False), blank_failures(marked)

    # A loop that runs once at the most works in place, so success costs no pass over the draws.
    failed = (stream.done < count) | (stream.fault != 0) | stream.overspent
    _, draws = lax.while_loop(lambda carry: carry[0], mark_failures, (failed, stream.draws))
    return jax.tree.map(lambda leaf: leaf[:count], draws)

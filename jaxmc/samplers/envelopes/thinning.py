"""Draws from a partition: the envelope's race, thinned to the target's.

Proposal `i` depends on the seed and on `i` alone, so the size of a block changes no draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.draws import Draws, PyTree, Status, blank_failures
from jaxmc.fusion import fence
from jaxmc.samplers.compaction import positions, running_count, take
from jaxmc.samplers.envelopes import proposals
from jaxmc.samplers.envelopes.partition import Partition
from jaxmc.samplers.envelopes.parts import Parts
from jaxmc.samplers.lanes_last import lanes_last
from jaxmc.samplers.problem import Problem

_compare = lanes_last(jax.jit(proposals.compare))


class _Block(NamedTuple):
    cell: Array  # [block]
    z: Array  # [D, block]
    rest: list  # of [block, ...]
    u: Array  # [block], decides acceptance
    wait: Array  # [block], the time since the proposal before, at rate 1


class _Stream(NamedTuple):
    z: Array  # [D, count + block], the accepted proposals
    rest: list
    time: Array  # [count + block]; the entry at `done` is the time spent on the next draw so far
    steps: Array  # [count + block], likewise
    done: Array
    proposed: noise.Words  # a 64-bit count, high word first
    fault: Array


def _propose(parts: Parts, partition: Partition, seed: noise.Words, numbers: Array) -> _Block:
    per_uniform = parts.real.itemsize // 4
    streams = -(-(1 + per_uniform * (2 + parts.size)) // 2)
    hashed = fence(
        noise.threefry(seed, numbers[None], np.arange(streams, dtype=np.uint32)[:, None])
    )
    words = [word[stream] for stream in range(streams) for word in hashed]
    pairs = zip(
        words[1::per_uniform],
        words[2::2] if per_uniform == 2 else [np.uint32(2**31)] * len(words),
        strict=False,
    )
    u, waiting, *along = (noise.uniform(pair, parts.real) for pair in pairs)

    bits = len(partition.tickets).bit_length() - 1
    cell = fence(take(partition.tickets, (words[0] >> (32 - bits)).astype(np.int32)))
    rows = fence(partition.descents.at[cell].get(mode="clip", wrap_negative_indices=False))
    descent = fence(rows.T.reshape(3, parts.size, len(cell)))
    along = fence(jnp.stack(along[: parts.size])) if parts.size else descent[0]
    rest = []
    if parts.rest:
        regions = partition.cells_at(parts, cell).rest
        rest = jax.vmap(parts.rest.draw)(noise.threefry(seed, numbers, streams), regions)
    return fence(_Block(cell, proposals.descend(along, *descent), rest, u, -jnp.log1p(-waiting)))


def _decide(problem: Problem, partition: Partition, block: _Block) -> tuple[Array, Array]:
    """Which proposals are accepted, and the verdict. The squeeze spares most an evaluation."""
    size = len(block.cell)
    sure = block.u < take(partition.sure, block.cell)
    sure, unsure = fence((sure, ~sure & (block.u < take(partition.kept, block.cell))))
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


def draw(
    problem: Problem, partition: Partition, seed: noise.Words, count: int, max_steps: int
) -> Draws:
    """`count` draws, in the order of their acceptance."""
    parts = Parts(problem.base)
    size = tuning.current().fit(4 * parts.size, tuning.current().max_proposals)
    size = min(size, max(256, 1 << (count - 1).bit_length()))

    def advance(stream: _Stream) -> _Stream:
        high, low = stream.proposed
        numbers = low + jnp.arange(size, dtype=np.uint32)
        block = _propose(parts, partition, fence(noise.threefry(seed, high)), numbers)
        accepted, fault = _decide(problem, partition, block)
        ranks = running_count(accepted)
        sources = positions(accepted, ranks)

        # A draw's time and steps are those of all proposals since the draw before.
        owner = ranks - accepted.astype(np.int32)
        waits = jnp.zeros(size + 1, parts.real).at[0].set(stream.time[stream.done])
        time = waits.at[owner].add(
            block.wait, mode="promise_in_bounds", wrap_negative_indices=False
        )
        edges = jnp.concatenate([-1 - stream.steps[stream.done][None], sources, sources[-1:]])

        def append(kept: Array, new: Array, axis: int = 0) -> Array:
            return lax.dynamic_update_slice_in_dim(kept, new, stream.done, axis)

        return _Stream(
            append(stream.z, take(block.z, sources), 1),
            [append(kept, new[sources]) for kept, new in zip(stream.rest, block.rest, strict=True)],
            append(stream.time, time),
            append(stream.steps, jnp.diff(edges)),
            stream.done + ranks[-1],
            (high + (low + size == 0).astype(np.uint32), low + size),
            jnp.maximum(stream.fault, fault),
        )

    def unfinished(stream: _Stream) -> Array:
        return (stream.done < count) & (stream.steps[stream.done] < max_steps) & (stream.fault == 0)

    room, zero = count + size + 1, jnp.uint32(0)
    examples = jax.tree.leaves(parts.rest.example()) if parts.rest else []
    stream = _Stream(
        jnp.zeros((parts.size, room), parts.real),
        [jnp.zeros((room, *example.shape), example.dtype) for example in examples],
        jnp.zeros(room, parts.real),
        jnp.zeros(room, np.int32),
        jnp.int32(0),
        (zero, zero),
        partition.status,
    )
    stream = lax.while_loop(unfinished, advance, stream)

    steps = stream.steps[:count]
    finished = (jnp.arange(count, dtype=np.int32) < stream.done) & (steps <= max_steps)
    status = jnp.where(finished, np.int32(0), np.int32(Status.OUT_OF_STEPS))
    status = jnp.where(stream.fault != 0, stream.fault, status)
    value = _points(parts, partition, stream.z[:, :count], [leaf[:count] for leaf in stream.rest])
    gumbel = partition.log_rate - jnp.log(stream.time[:count])
    return blank_failures(Draws(value, gumbel, status, jnp.minimum(steps, max_steps)))


def _points(parts: Parts, partition: Partition, z: Array, rest: list) -> PyTree:
    return jax.vmap(lambda z, rest: proposals.point(parts, partition.chart, z, rest), (1, 0))(
        z, rest
    )

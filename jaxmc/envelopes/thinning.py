"""Turns any envelope into draws: accept-reject on its race, a block of proposals at a time.

Proposal i comes a wait W_i ~ Exp(1) after the one before, and is accepted if u_i < ratio(x_i). The
waits since the last acceptance add up to T ~ Exp(Z / B), so log B - log T is Gumbel(log Z).
Proposal i depends on the seed and on i alone, so the size of a block changes no draw.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise
from jaxmc.batching.stages import select
from jaxmc.draws import Draws, PyTree, Status, blank_failures
from jaxmc.envelopes import audit
from jaxmc.envelopes.audit import Excess
from jaxmc.envelopes.protocol import Envelope, Proposals, Report
from jaxmc.tracing import rounding
from jaxmc.tracing.problem import Problem
from jaxmc.xla import checks
from jaxmc.xla.compaction import add_by_owner, positions, running_count, take
from jaxmc.xla.fusion import barrier, once


class Stream(NamedTuple):
    value: PyTree  # [room, *x.shape]; the entries from `done` on mean nothing yet
    gumbel: Array  # [room]
    steps: Array  # [room], the proposals that each draw took
    done: Array
    time: Array  # spent on the next draw so far
    spent: Array  # likewise, in proposals
    proposed: noise.Words  # a 64-bit count, high word first
    status: Array  # the worst of any proposal
    overspent: Array  # whether some draw took more than its budget
    excess: Excess | None


def start(problem: Problem, envelope: Envelope, count: int) -> Stream:
    room, dtype = max(count, envelope.pass_size(problem, count)[0]), problem.base.float_dtype
    x, zero = problem.base.example(), jnp.int32(0)
    nowhere = Excess(jnp.full((), -jnp.inf, dtype), jax.tree.map(jnp.zeros_like, x))
    return Stream(
        value=jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), x),
        gumbel=jnp.zeros(room, dtype),
        steps=jnp.zeros(room, np.int32),
        done=zero,
        time=jnp.zeros((), dtype),
        spent=zero,
        proposed=(jnp.uint32(0), jnp.uint32(0)),
        status=envelope.report.status,
        overspent=jnp.bool(False),
        excess=nowhere if envelope.touches else None,
    )


def unfinished(stream: Stream, count: int, max_steps: int) -> Array:
    return (stream.done < count) & (stream.spent < max_steps) & (stream.status == 0)


def _columns(state: PyTree, indices: Array) -> PyTree:
    return jax.tree.map(lambda leaf: take(leaf, indices), state)


class _Decision(NamedTuple):
    accepted: Array  # [block]
    status: Array
    state: PyTree


def _decide(
    problem: Problem, envelope: Envelope, block: Proposals, together: int
) -> tuple[_Decision, Array]:
    """Which proposals are accepted, and an upper bound of each log ratio.

    With a squeeze, only those that it leaves undecided are evaluated, `together` at a time.
    """
    size = len(block.u)
    if block.squeeze is None:
        log_ratio, status, state = envelope.log_ratio(problem, block.state)
        state = block.state if state is None else state
        return _Decision(block.u < jnp.exp(log_ratio), status.max(), state), log_ratio

    sure = block.u < block.squeeze[0]
    sure, unsure = barrier((sure, ~sure & (block.u < block.squeeze[1])))
    ranks = running_count(unsure)
    pending, count = positions(unsure, ranks), ranks[-1]

    def evaluate(index: Array, carry: tuple[_Decision, Array]) -> tuple[_Decision, Array]:
        decision, ceiling = carry
        at = lax.dynamic_slice_in_dim(pending, index * together, together)
        live = index * together + jnp.arange(together, dtype=np.int32) < count
        log_ratio, status, state = envelope.log_ratio(problem, _columns(decision.state, at))

        def write(old: Array, new: Array) -> Array:
            return old.at[..., jnp.where(live, at, size)].set(new, mode="drop")

        return _Decision(
            write(decision.accepted, take(block.u, at) < jnp.exp(log_ratio)),
            jnp.maximum(decision.status, jnp.where(live, status, 0).max()),
            decision.state if state is None else jax.tree.map(write, decision.state, state),
        ), write(ceiling, log_ratio)

    first = _Decision(sure, jnp.int32(0), block.state), jnp.log(block.squeeze[1])
    return lax.fori_loop(jnp.int32(0), (count + together - 1) // together, evaluate, first)


def _append(kept: Array, new: Array, done: Array) -> Array:
    """Write `new` from position `done` on, as far as it fits."""
    size = len(new)
    start = jnp.minimum(done, len(kept) - size)
    # Near the end a whole block no longer fits, so the write starts before `done` and puts back the
    # entries that are already there.
    merged = lax.dynamic_slice_in_dim(kept, start, size)
    padded = lax.dynamic_update_slice_in_dim(
        jnp.concatenate([merged, merged]), new, done - start, 0
    )
    return lax.dynamic_update_slice_in_dim(kept, padded[:size], start, 0)


def advance(
    problem: Problem,
    envelope: Envelope,
    seed: noise.Words,
    stream: Stream,
    count: int,
    max_steps: int,
) -> Stream:
    """Make one block of proposals, and append those that are accepted."""
    (size, together), (high, low) = envelope.pass_size(problem, count), stream.proposed
    numbers = low + jnp.arange(size, dtype=np.uint32)
    block = envelope.propose(problem, barrier(noise.threefry(seed, high)), numbers)
    checks.assert_shape([block.u, block.wait], (size,))
    checks.assert_tree_shape_suffix(block.state, (size,))
    decision, ceiling = _decide(problem, envelope, block, together)
    ranks = running_count(decision.accepted)
    sources, found = positions(decision.accepted, ranks), ranks[-1]

    # A draw's time and steps are those of all proposals since the draw before.
    owner = ranks - decision.accepted.astype(np.int32)
    time = jnp.zeros(size + 1, block.wait.dtype).at[0].set(stream.time)
    time = add_by_owner(time, owner, block.wait)
    steps = barrier(jnp.diff(jnp.concatenate([-1 - stream.spent[None], sources, sources[-1:]])))

    points = envelope.points(problem, barrier(_columns(decision.state, sources)))
    new = barrier((points, envelope.log_mass - jnp.log(time[:size]), steps[:size]))
    append = functools.partial(_append, done=stream.done)
    excess = stream.excess
    if excess is not None:
        rival = Excess.of(problem, envelope, ceiling, decision.state)
        excess = select(rival.log_ratio > excess.log_ratio, rival, excess)
    return Stream(
        value=jax.tree.map(append, stream.value, new[0]),
        gumbel=append(stream.gumbel, new[1]),
        steps=append(stream.steps, new[2]),
        done=stream.done + found,
        time=time[found],
        spent=steps[found],
        proposed=(high + (low + size == 0).astype(np.uint32), low + size),
        status=jnp.maximum(stream.status, decision.status),
        overspent=stream.overspent | (steps > max_steps).any(),
        excess=excess,
    )


def as_float(count: noise.Words) -> Array:
    return count[0].astype(np.float32) * 2.0**32 + count[1].astype(np.float32)


def _with_acceptance(known: Report, stream: Stream) -> Report:
    """With the acceptance rate that the proposals showed, if any did."""
    done, proposals = (
        a.astype(known.log_acceptance.dtype) for a in (stream.done, as_float(stream.proposed))
    )
    seen = jnp.log(jnp.maximum(done, 1) / proposals)
    # With no draw, 1 / proposals is only an upper estimate, so a lower one from the envelope stays.
    seen = jnp.where(done > 0, seen, jnp.minimum(seen, known.log_acceptance))
    return known._replace(log_acceptance=jnp.where(proposals > 0, seen, known.log_acceptance))


def finish(
    problem: Problem, envelope: Envelope, stream: Stream, count: int, max_steps: int
) -> tuple[Draws, Array, Report]:
    """The draws in the order of their acceptance, the density's rounding error there, and a report.

    This audits an envelope that has not been audited yet.
    """
    own_error = envelope.report.rounding
    probes = min(count, rounding.PROBES if own_error is None else 1)
    seen = jnp.arange(probes, dtype=np.int32) < stream.done

    def probe(drawn: Array, typical: Array, *worst: Array) -> Array:
        known = jnp.where(
            lax.broadcast_in_dim(seen, drawn[:probes].shape, (0,)), drawn[:probes], typical[None]
        )
        return jnp.concatenate([known, *(leaf[None] for leaf in worst)])

    worst = [] if stream.excess is None else [stream.excess.x]
    points = jax.tree.map(probe, stream.value, envelope.typical, *worst)
    if envelope.report.witness is None:
        report, found = audit.examine(problem, envelope, audit.size(problem, count), points)
    else:
        report, found = envelope.report, rounding.at_points(problem, points)
    status = jnp.where(report.status != 0, report.status, stream.status)
    if stream.excess is not None:
        violated = (status == 0) & stream.excess.violates(found)
        status = jnp.where(violated, np.int32(Status.BOUND_VIOLATED), status)
    if own_error is None:
        found = jax.tree.map(lambda leaf: leaf[:probes], found)
        imprecise, error = rounding.judge(found, seen & (status == 0), jnp.ones(probes, bool))
    else:  # An envelope that has failed may be far from the mass, and its error says nothing.
        imprecise = ~(own_error <= rounding.TOLERATED) & (envelope.report.status == 0)
        error = jnp.where(imprecise, own_error, 0)
    status = jnp.where(imprecise & rounding.may_explain(status), np.int32(Status.IMPRECISE), status)

    def mark_failures(draws: Draws) -> Draws:
        finished = jnp.arange(len(draws.steps), dtype=np.int32) < stream.done
        own = jnp.where(finished & (draws.steps <= max_steps), 0, np.int32(Status.OUT_OF_STEPS))
        steps = jnp.minimum(draws.steps, max_steps)
        marked = draws._replace(status=jnp.where(status != 0, status, own), steps=steps)
        return blank_failures(marked)

    # This `if` works in place, so that success costs no pass over the draws.
    failed = (stream.done < count) | (status != 0) | stream.overspent
    draws = Draws(stream.value, stream.gumbel, jnp.zeros_like(stream.steps), stream.steps)
    draws = once(failed, mark_failures, draws)
    return jax.tree.map(lambda leaf: leaf[:count], draws), error, _with_acceptance(report, stream)

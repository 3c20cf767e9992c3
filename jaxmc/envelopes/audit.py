"""Holds what an envelope claims against the user's own function, at points that it did not propose.

A proposal shows an envelope that is too low only where that envelope has mass. One that was built
on a misread program, or that leaves part of the base out, has none where it is wrong. So the audit
takes the points of `probes`, which owe nothing to it.

With v the log density at a point and D how far v is below the highest of them, a claim fails if it
misses v by more than the rounding of v and 0.01 + D / 1000. The audit is a second defence, and no
proof rests on that tolerance.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc.batching.stages import select
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import probes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.protocol import Envelope, Report, Witness
from jaxmc.measures.base import is_discrete
from jaxmc.tracing import rounding
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.rounding import Rounding
from jaxmc.xla.compaction import take

_LEAST_MISS, _SHARE_OF_DEPTH = 0.01, 1e-3
# This many nats below the highest point, either side may have overflowed, so all values are alike.
_DEEPEST = 1e10
# Further down than this, a density of 0 may be an underflow, and says nothing against a floor.
_SHALLOW = 30.0
# Nor against a reading that the draws follow from here down: log(1 - p) is -inf 17 nats below 0.
_ROUNDS_TO_ONE = 12.0
# The proposals that a kept envelope tries, and how many of them show the density's rounding.
_PILOT, _ROUNDED = 256, 8
# It takes at least this many points. More must fit this many operations of the density.
_FEWEST, _MOST_WORK = 24, 1 << 28

MISSED = Cause(
    Status.BOUND_VIOLATED,
    "At {point}, the audit found the log density {miss} what the envelope allows.",
)


def _highest(log_ratios: Array) -> tuple[Array, Array]:
    """With its place. A ratio that is NaN has passed no check, so it counts as infinite."""
    log_ratios = jnp.where(jnp.isnan(log_ratios), jnp.inf, log_ratios)
    worst = lax.argmax(log_ratios, 0, np.int32)
    return log_ratios[worst], worst


class Excess(NamedTuple):
    """The highest log ratio among some proposals, and its point. It should be at most 0."""

    log_ratio: Array
    x: PyTree

    @staticmethod
    def of(problem: Problem, envelope: Envelope, log_ratios: Array, state: PyTree) -> "Excess":
        log_ratio, worst = _highest(log_ratios)
        x = envelope.points(problem, jax.tree.map(lambda leaf: take(leaf, worst[None]), state))
        return Excess(log_ratio, jax.tree.map(lambda leaf: leaf[0], x))

    def violates(self, found: Rounding) -> Array:
        """Whether rounding cannot explain it. `x` is the last of the points of `found`."""
        allowance = found.allowance[-1]
        return self.log_ratio > jnp.where(allowance < jnp.inf, allowance, 0)


def size(problem: Problem, draws: float) -> int:
    """How many points to take. A point costs about as much as eight evaluations."""
    wanted = _FEWEST if draws < 256 else 64 if draws < np.inf else 256
    return min(wanted, max(_FEWEST, _MOST_WORK // max(1, problem.density.operations)))


def work(problem: Problem, draws: float) -> float:
    """About how many operations it takes."""
    return 8.0 * size(problem, draws) * problem.density.operations


def _voided(report: Report, failed: Array, witness: Witness) -> Report:
    status, cause = jnp.int32(Status.BOUND_VIOLATED.value), MISSED.where(True)
    nan = jnp.full_like(report.log_acceptance, jnp.nan)
    void = report._replace(status=status, cause=cause, log_bounds=(nan, nan), witness=witness)
    return select(failed, void, report)


def _judge(problem: Problem, envelope: Envelope, x: PyTree, found: Rounding) -> Report:
    def log_base(x: PyTree) -> Array:
        """-inf beyond an end, and NaN on one, where no draw is."""
        density, gap = Parts(problem.base).log_density(x), jnp.float32(1)
        for v, low, high in zip(*map(jax.tree.leaves, (x, *problem.base.support())), strict=True):
            if not is_discrete(v):
                signs = jnp.sign(jnp.minimum(v - low, high - v)).astype(np.float32)
                gap = jnp.minimum(gap, signs.min(initial=1))
        return jnp.where(gap > 0, density, jnp.where(gap < 0, -jnp.inf, jnp.nan))

    prior, claims = jax.vmap(log_base)(x), envelope.claims(problem, x)
    prior = prior if claims.blind is None else jnp.where(claims.blind, jnp.nan, prior)
    value = jnp.where(prior == -jnp.inf, prior, found.value + prior)
    known = value < jnp.inf
    highest = jnp.where(known, value, -jnp.inf).max()
    bottom = highest - _DEEPEST * (1 + jnp.abs(highest))
    room = _LEAST_MISS + found._replace(value=value).allowance + _SHARE_OF_DEPTH * (highest - value)

    def above(claim: Array) -> Array:
        return jnp.where(known & (value > bottom) & (value - claim > room), value - claim, 0)

    def below(claim: Array, depth: float = _SHALLOW) -> Array:
        """A density that is NaN counts as no mass."""
        least = jnp.where(jnp.isnan(value), -jnp.inf, value)
        misses = jnp.where(least > bottom, claim - least > room, claim > highest - depth)
        return jnp.where(~jnp.isnan(prior) & misses & (claim > least), least - claim, 0)

    misses, report = above(claims.height), envelope.report
    lower, upper = report.log_bounds
    if claims.reading is not None:
        # A reading that is NaN counts as no mass. One that is too high spoils only the floor.
        reading = jnp.where(jnp.isnan(claims.reading), -jnp.inf, claims.reading)
        misses = jnp.maximum(misses, above(reading))
        lower = jnp.where(below(reading - 2 * claims.slack).any(), -jnp.inf, lower)
    if claims.squeeze is not None:  # Its misses are negative, so they come after the maximum.
        depth = _SHALLOW if claims.reading is None else _ROUNDS_TO_ONE
        misses = jnp.where(known & (misses == 0), below(claims.squeeze, depth), misses)
    at = jnp.argmax(jnp.where(misses != 0, jnp.maximum(value, bottom), -jnp.inf))
    witness = Witness(jax.tree.map(lambda leaf: leaf[at], x), misses[at])
    report = report._replace(log_bounds=(lower, upper), witness=witness)
    # NaN data make the density NaN everywhere, which explains whatever else has failed.
    invalid = jnp.isnan(found.value).all() & (report.status != Status.ZERO_MASS.value)
    status = jnp.where(invalid, np.int32(Status.INVALID_DENSITY), report.status)
    report = report._replace(status=status, cause=jnp.where(invalid, 0, report.cause))
    # An envelope with no finite mass has failed already, and has claimed nothing.
    return _voided(report, misses.any() & (upper < jnp.inf), witness)


def examine(
    problem: Problem, envelope: Envelope, count: int, others: PyTree
) -> tuple[Report, Rounding]:
    """The envelope's report after an audit at `count` points, and the rounding at `others`.

    One batch serves both, so that the audit compiles no further copy of the density.
    """
    own = probes.points(problem, envelope.typical, count)
    both = jax.tree.map(lambda *a: jnp.concatenate(a), own, others)
    # An envelope that knows its own rounding never calls the density, and owes nothing to its sums.
    found = rounding.at_points(problem, both, as_written=envelope.report.rounding is None)
    report = _judge(problem, envelope, own, jax.tree.map(lambda leaf: leaf[:count], found))
    return report, jax.tree.map(lambda leaf: leaf[count:], found)


def _pilot(problem: Problem, envelope: Envelope) -> tuple[Array, Excess, PyTree]:
    """The log of the mean ratio of some proposals, their excess, and a few that are kept."""
    seed, together = (jnp.uint32(0), jnp.uint32(0)), envelope.pass_size(problem, _PILOT)[0]

    def block(numbers: Array) -> tuple[Array, Array, PyTree]:
        proposals = envelope.propose(problem, seed, numbers)
        log_ratios, status, new = envelope.log_ratio(problem, proposals.state)
        # The draws will report a density that is NaN, or an equation that is not solved.
        log_ratios = jnp.where(status == 0, log_ratios, -jnp.inf)
        x = envelope.points(problem, proposals.state if new is None else new)
        return log_ratios, proposals.u, x

    numbers = np.arange(max(_PILOT, together), dtype=np.uint32).reshape(-1, together)
    log_ratios, u, x = jax.tree.map(
        lambda a: a.reshape(numbers.size, *a.shape[2:]), lax.map(block, numbers)
    )
    kept = lax.top_k(log_ratios - jnp.log(u), _ROUNDED)[1]
    kept = jnp.where(log_ratios[kept] > -_SHALLOW, kept, kept[0])
    log_ratio, worst = _highest(log_ratios)
    excess, kept = (jax.tree.map(lambda leaf, at=at: leaf[at], x) for at in (worst, kept))
    return logsumexp(log_ratios) - math.log(numbers.size), Excess(log_ratio, excess), kept


def for_keeps(problem: Problem, envelope: Envelope) -> Envelope:
    """The envelope with a report that can be relied on before any draw, as a bracket is."""
    typical, known = envelope.typical, envelope.report
    rate, copies = known.log_acceptance, _ROUNDED if envelope.touches else 1
    excess = Excess(jnp.full_like(rate, -jnp.inf), typical)
    likely = jax.tree.map(lambda leaf: jnp.stack([leaf] * copies), typical)
    if envelope.touches:
        none, pilot = (rate, excess, likely), functools.partial(_pilot, problem, envelope)
        rate, excess, likely = lax.cond(known.status == 0, pilot, lambda: none)
    last = jax.tree.map(lambda leaf: leaf[None], excess.x)
    report, found = examine(problem, envelope, size(problem, math.inf), last)
    failed = excess.violates(found) & (report.status == 0)
    report = _voided(report, failed, Witness(excess.x, excess.log_ratio))
    (lower, upper), most = report.log_bounds, rounding.at_most(problem, likely)
    # What is left of a rate above 1 is rounding.
    ends, rate = (lower - most, upper + most), jnp.minimum(rate, 0)
    report = report._replace(log_acceptance=rate, log_bounds=ends)
    return dataclasses.replace(envelope, report=report)  # type: ignore[type-var]

"""Cuts a one-dimensional target into panels, for integrals from either end up to its draws.

The integrands are the density p and p (s - E s), where s is the score. The worst panels are cut
until each passes two tests, relative to the tail that it belongs to, or to that of the outermost
draw. `panels` defines what the tests read.

- *Its nodes resolve it.* The highest coefficients of both integrands are small.
- *Nothing hides between them.* What the bounds leave room for is small, in both. So a mode, a
  notch, or a bump that only a parameter would switch on, is found however narrow it is.

Where the score is *blind*, only the nodes can judge it. There each panel holds little mass, and a
feature that is narrower still may be missed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import tuning
from jaxmc.autodiff.directional import Score
from jaxmc.autodiff.panels import NODES, PARTS, Panels, measured_parts, quarters
from jaxmc.batching.rows import Rows, solve_one
from jaxmc.search import magnitudes
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul, once
from jaxmc.xla.kernels import in_few_kernels
from jaxmc.xla.vmap_rules import greatest, with_vmap_rule

# A round cuts as many panels as each has parts.
_FIRST, _GROWTH = PARTS**2, PARTS * (PARTS - 1)
CAPACITY = 40 * _FIRST  # 53 rounds
_FEW = 64  # Most formulas need no more, and sums over the empty ones would be most of their cost.
_BLOCK = 32  # of a cumulative sum. It divides both.
# Of a tail, the share that a panel's coefficients may be, and the share that may hide under its
# bound. Both overstate the error. If the panels run out, they may be this many times larger.
_UNRESOLVED, _HIDDEN, _AT_WORST = 2e-4, 1e-2, 25.0
# A score, for a change of 1 + |θ|, is not resolved below this, or below this share of its mean.
_FAINT = 1e-3
_BLIND_SHARE = 1 / 128  # the most of the mass that a blind panel holds
# The test for blindness doubles the cost of a bound, so it waits until this many panels hide much.
_MANY_HIDE = 28
_HEAD_START = 16.0  # nats, in the order of cuts


class _State(NamedTuple):
    panels: Panels
    used: Array
    chosen: Array  # the worst panels
    wide: Array  # which of them have bands too wide for their parts to inherit
    probes: Array  # whether to test their parts for blindness
    worst: Array  # the log of the factor by which they fail
    goes_on: Array


def sums_from_both_ends(values: Array) -> tuple[Array, Array]:
    """Cumulative sums along the last axis. A CPU forms products several times faster."""
    blocks = values.reshape(*values.shape[:-1], -1, _BLOCK)

    def sums(triangle: Callable, off: int) -> Array:
        within, between = (np.ones((n, n), values.dtype) for n in (_BLOCK, blocks.shape[-2]))
        others = matmul(blocks.sum(-1), triangle(between, off))
        return (matmul(blocks, triangle(within)) + others[..., None]).reshape(values.shape)

    return sums(np.triu, 1), sums(np.tril, -1)


def _faults(panels: Panels, span: Array) -> tuple[Array, Array, Array]:
    """For each panel, the log of the factor by which it fails, and two flags.

    They say whether its bands are too wide for its parts to inherit, and if they hide too much.
    """
    # From here on the panels lie along the last axis, which XLA vectorises.
    panels = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1).T, panels)
    peak = panels.log_mass.max()
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    mass = jnp.exp(panels.log_mass - peak)
    total = jnp.maximum(mass.sum(), 1)
    means = jnp.where((mass > 0) & ~jnp.isnan(panels.mean), panels.mean, 0)
    mean = (mass * means).sum(1, keepdims=True) / total
    apart = jnp.abs(means - mean)
    sizes = panels.deviation + apart + _FAINT * (1 + jnp.abs(mean))
    sizes, errors = (
        jnp.where(mass > 0, mass * jnp.concatenate(rows), 0)
        for rows in (
            [jnp.ones_like(mass), sizes],
            [panels.error, panels.score_error + apart * panels.error],
        )
    )
    outside = panels.high <= span[0], panels.low >= span[1]
    below, above = (
        jnp.maximum(sums, jnp.where(beyond, sizes, 0).sum(1, keepdims=True))
        for sums, beyond in zip(sums_from_both_ends(sizes), outside, strict=True)
    )
    tails = jnp.minimum(below, above) + math.sqrt(jnp.finfo(np.float32).tiny)
    unresolved = functools.reduce(jnp.maximum, errors / tails) / _UNRESOLVED
    allowed = peak + jnp.log(_HIDDEN * tails)
    hidden, band = panels.log_hidden - allowed, panels.log_band - allowed
    coarse = panels.log_mass - peak - jnp.log(total * _BLIND_SHARE)
    of_score = jnp.where(panels.blind, jnp.minimum(hidden[1:], coarse), hidden[1:])
    faults = functools.reduce(jnp.fmax, [jnp.log(unresolved), hidden[0], *of_score])
    hidden, band = (functools.reduce(jnp.maximum, logs) for logs in (hidden, band))
    # A part would inherit a quarter of the band.
    return jnp.nan_to_num(faults, nan=jnp.inf), ~(band < math.log(PARTS - 1)), hidden > 0


def _insert(panels: Panels, chosen: Array, parts: Panels) -> Panels:
    """Put the parts in the places of the `chosen` panels, and shift the later ones along."""
    count = len(panels.low)
    slots = jnp.arange(count, dtype=np.int32)
    sources, fresh = slots, jnp.full_like(slots, -1)
    for at, place in enumerate(chosen):
        part = slots - (place + (PARTS - 1) * (chosen < place).sum(dtype=np.int32))
        sources -= jnp.clip(part, 0, PARTS - 1)
        fresh = jnp.where((part >= 0) & (part < PARTS), count + PARTS * at + part, fresh)
    sources = jnp.where(fresh < 0, sources, fresh)
    return jax.tree.map(
        lambda *both: jnp.concatenate(both).at[sources].get(mode="promise_in_bounds"), panels, parts
    )


def _either(flag: Array, if_so: Callable, if_not: Callable, state: _State) -> _State:
    """`lax.cond`. On a CPU that copies the state twice."""
    if not tuning.current().shapes_loops:
        return lax.cond(flag, if_so, if_not, state)
    return once(~flag, if_not, once(flag, if_so, state))


def _refine(moving: tuple[bool, ...], inputs: tuple) -> tuple[Panels, Array, Array]:
    problem, span = inputs
    score = Score(problem, moving)
    problem = magnitudes.for_search(problem)
    start, end = (jax.tree.leaves(side)[0].reshape(1) for side in problem.base.root())
    # The first round cuts the root's quarters.
    low, high = (jnp.append(a, end.repeat(CAPACITY - PARTS)) for a in quarters(problem, start, end))
    none, zero = jnp.full_like(low, -jnp.inf), jnp.zeros_like(low)
    hidden, heights = (none[:, None].repeat(count, 1) for count in (1 + score.count, NODES))
    of_score = 3 * [zero[:, None].repeat(score.count, 1)]
    empty = Panels(low, high, zero, none, hidden, hidden, of_score[0] > 0, zero, heights, *of_score)

    def cut(state: _State) -> _State:
        panels, chosen = state.panels, state.chosen
        parents = jax.tree.map(lambda leaf: leaf[chosen], panels)
        parts = measured_parts(problem, score, parents, state.wide, state.probes)
        used = jnp.where(state.goes_on, state.used + _GROWTH, state.used)

        def among_first(count: int, last: _State) -> _State:
            panels = last.panels
            old = jax.tree.map(lambda leaf: leaf[:count], panels)
            # A row that is done stays as it is, while the others of its pass go on.
            new = _insert(old, jnp.where(state.goes_on, chosen, count), parts)
            faults, wide, hides = _faults(new, span)
            faults = jnp.where(np.arange(count, dtype=np.int32) < used, faults, -jnp.inf)
            # An invalid target has neither draws nor mass, and must not hold up the other rows.
            wanted = (span[0] <= span[1]) | (new.log_mass > -jnp.inf).any()
            goes_on = state.goes_on & (faults.max() > 0) & (used < CAPACITY) & wanted
            panels = jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, 0, 0), panels, new
            )
            # Wide panels that fail go first for a while, so that later rounds need no bounds.
            start = jnp.where(faults > 0, jnp.where(used < CAPACITY // 4, 1, 0), -1)
            start = _HEAD_START * jnp.where(wide, start, 0).astype(faults.dtype)
            worst = lax.top_k(faults + start, PARTS)[1]
            flags = wide[worst] & goes_on, (hides.sum(dtype=np.int32) > _MANY_HIDE) & goes_on
            return _State(panels, used, worst, *flags, faults.max(), goes_on)

        few, many = (functools.partial(among_first, count) for count in (_FEW, CAPACITY))
        return _either(greatest(used) <= _FEW, few, many, state)

    roots, worst = jnp.arange(PARTS, dtype=np.int32), jnp.zeros((), low.dtype)
    first = _State(
        empty, jnp.int32(PARTS), roots, roots >= 0, jnp.array(False), worst, jnp.array(True)
    )
    last = lax.while_loop(lambda state: greatest(state.goes_on), cut, first)
    return last.panels, last.used, last.worst < math.log(_AT_WORST)


@dataclasses.dataclass(frozen=True)
class _Refinement:
    """Solves rows of `(problem, span)`."""

    moving: tuple[bool, ...]

    def __call__(self, rows: Rows) -> tuple[Panels, Array, Array]:
        tune, elements = tuning.current(), max(rows.first()[0].elements, CAPACITY // NODES)
        together = tune.fit(_FIRST * NODES * elements, tune.max_lanes)
        return in_few_kernels(rows.map, functools.partial(_refine, self.moving), together)


def _span(problem: Problem, span: Array) -> Array:
    """`span`, widened over each `vmap` that shares the target, so that it shares the panels too."""

    def rule(_: int, batched: list, problem: Problem, span: Array) -> tuple[Array, bool]:
        if batched[1] and not any(jax.tree.leaves(batched[0])):
            return _span(problem, jnp.stack([span[..., 0].min(0), span[..., 1].max(0)], -1)), False
        return _span(problem, span), batched[1]

    return with_vmap_rule(lambda _, span: span, rule)(problem, span)


def refined(
    problem: Problem, moving: Problem, x: Array, exact: Array
) -> tuple[Panels, Array, Array]:
    """The panels for the `exact` draws `x`, the number in use, and if they suffice."""
    ends = x.min(where=exact, initial=jnp.inf), x.max(where=exact, initial=-jnp.inf)
    span = _span(problem, jnp.stack(ends))
    return solve_one(_Refinement(tuple(jax.tree.leaves(moving))), (problem, span))

"""Chooses the centre m, the factor L and the tilts. Any would do, so only the speed rests on this.

Each round is one pass over the rows. The first ones are damped Newton steps towards the mode. A
weak logarithmic barrier keeps it off the base's ends, and its slope becomes part of the tilt. The
last ones whiten by the envelope's own precision, which in turn depends on the rows' lengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.batching.stages import select
from jaxmc.envelopes.ridges import feasible_start
from jaxmc.envelopes.shells import radial
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.regression import Chunk, Regression
from jaxmc.gaussian import mode
from jaxmc.gaussian.factor import diagonal, log_det, whiten
from jaxmc.gaussian.mode import Search
from jaxmc.measures.product import flatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

_MOST_STEPS, _MOST_WHITENINGS = 100, 12
# Newton's method ends at this squared gradient in z, or after a few steps below the second.
_CONVERGED, _CLOSE, _CLOSE_STEPS = 1e-5, 1e-2, 4
# A step may lose this many nats, since the other terms' slopes are only secants.
_LEEWAY = 0.1
# Whitening ends once a round moves log det L by less than this.
_SETTLED = 0.05
# The weight of the barrier, which is about the nats that a close wall costs.
_BARRIER = 0.1
_NOISE_ULPS = 8


class Fit(NamedTuple):
    """What the `Search` knows. That is `settled` once it has found the mode."""

    centre: Array  # [d]
    factor: Array  # [d, d], upper triangular
    tilts: Array  # of the other terms
    log_volume: Array  # log det L of the Laplace approximation
    close_steps: Array
    whitenings: Array

    @property
    def unfinished(self) -> Array:
        return self.whitenings < _MOST_WHITENINGS


def column_norms(regression: Regression) -> Array:
    ridges = regression.ridges
    return jnp.sqrt((ridges.rows**2).sum(0) + (ridges.gaussian_rows**2).sum(0))


def start(problem: Problem, others: Others, norms: Array) -> Search:
    """Near 0, where raw covariates overflow nothing. `norms` are those of the columns."""
    nearest = jnp.clip(0, *map(flatten, problem.base.support()))
    factor, none = jnp.diag(jnp.where(norms > 0, 1 / norms, 1)), jnp.int32(0)
    fit = Fit(nearest, factor, jnp.zeros_like(others.offsets), nearest[:0].sum(), none, none)
    return Search.at(nearest, fit)._replace(step=(feasible_start(problem) - nearest) / 1024)


def _of_others(others: Others, t: Array, gaps: Array, whitened: Array) -> tuple[Array, ...]:
    """Their value with the barrier, their slopes, and their curvatures."""
    reach = jnp.minimum(jnp.sqrt((whitened**2).sum(1)), gaps.min(0)) / 2
    values, *found = mode.secants(jax.vmap(others.values), t, reach)
    slopes, curvatures = (jnp.where(jnp.isfinite(a), a, 0) for a in found)
    value = values.sum() + _BARRIER * jnp.where(gaps < np.inf, jnp.log(gaps), 0).sum()
    pull, stiffness = mode.barriers(gaps, _BARRIER)
    return value, slopes + pull, jnp.maximum(curvatures, 0) + stiffness


def _of_rows(regression: Regression, x: Array, factor: Array, radius: Array) -> tuple:
    """Their value, gradient and least precision within the radius, and the size of what cancels."""

    def visit(chunk: Chunk) -> tuple:
        line = chunk.linear * chunk.arguments
        curve = chunk.rows.total(lambda p: p.weight * p.link.value(p.shift))
        (gram,) = chunk.grams(chunk.rows.least_curvature(radius)[None])
        sums = chunk.sum(line - curve), chunk.gradient(), gram
        return (sums, chunk.sum(jnp.abs(line) + jnp.abs(curve))), None

    return regression.over_rows(x, factor, visit)[0]


def advance(regression: Regression, search: Search, of_rows: Callable = _of_rows) -> Search:
    fit, searching, others = search.known, ~search.settled, regression.others
    x, eps = jnp.where(searching, search.trial, search.x), jnp.finfo(search.x.dtype).eps
    radius = jnp.where(searching, 0, radial.radii(len(x)).astype(x.dtype)[radial.WHITENED])

    sums, magnitude = of_rows(regression, x, fit.factor, radius)
    value, gradient, gram = map(jnp.add, sums, regression.gaussian_part(x, fit.factor))
    t, whitened = others.arguments(x), matmul(others.directions, fit.factor)
    gaps = jnp.stack([t - others.low, others.high - t])
    own, tilts, curvatures = _of_others(others, t, gaps, whitened)
    value += own
    gradient += matmul(matmul(tilts, others.directions), fit.factor)
    gram += jnp.where(searching, matmul(whitened.T * curvatures[None], whitened), 0)

    change = whiten(gram)
    factor, gradient = matmul(fit.factor, change), matmul(gradient, change)
    decrement, moved = (gradient**2).sum(), jnp.abs(jnp.log(diagonal(change))).sum()
    sound = jnp.isfinite(value + decrement + moved)

    step, gain = matmul(factor, gradient), value - search.height
    share = mode.share_within(gaps, matmul(others.directions, step))
    close_steps = fit.close_steps + (decrement < _CLOSE).astype(np.int32)
    found = ((decrement < _CONVERGED) & (moved < 1)) | (close_steps >= _CLOSE_STEPS)
    stepped = Fit(x, factor, tilts, log_det(factor), close_steps, fit.whitenings)
    onwards = Search(x, stepped, value, step, share, found, search.rounds)
    new = search.backtrack(onwards, sound & (gain > -_LEEWAY - _NOISE_ULPS * eps * magnitude), gain)
    new = new._replace(settled=new.settled | (new.rounds >= _MOST_STEPS) | (new.height == -np.inf))

    count = jnp.where(sound & (moved > _SETTLED), fit.whitenings + 1, _MOST_WHITENINGS)
    fit = fit._replace(factor=jnp.where(sound, factor, fit.factor), whitenings=count)
    return select(searching, new, search._replace(known=fit))._replace(rounds=search.rounds + 1)

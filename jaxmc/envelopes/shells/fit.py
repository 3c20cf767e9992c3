"""Chooses the centre m, the factor L and the tilts. Any would do, so only the speed rests on this.

Each round is one pass over the rows. The first ones are damped Newton steps towards the mode. A
weak logarithmic barrier keeps it off the base's ends, and its slope becomes part of the tilt. The
last ones whiten by the envelope's own precision, which in turn depends on the rows' lengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.batching.stages import select
from jaxmc.envelopes.ridges import feasible_start
from jaxmc.envelopes.shells import radial
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.regression import Chunk, Regression
from jaxmc.gaussian.factor import diagonal, inverse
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
_SHORTER, _TO_WALL = 0.25, 0.9
_NOISE_ULPS = 8


class Fit(NamedTuple):
    centre: Array  # [d]
    factor: Array  # [d, d], upper triangular
    tilts: Array  # of the other terms
    step: Array  # [d], to try next
    value: Array  # the log density at the centre, up to a constant
    log_volume: Array  # log det L of the Laplace approximation
    steps: Array
    close_steps: Array
    whitenings: Array  # how many have begun; 0 until the mode is found

    @property
    def unfinished(self) -> Array:
        return self.whitenings <= _MOST_WHITENINGS


def column_norms(regression: Regression) -> Array:
    ridges = regression.ridges
    return jnp.sqrt((ridges.rows**2).sum(0) + (ridges.gaussian_rows**2).sum(0))


def start(problem: Problem, regression: Regression) -> Fit:
    """Near 0, where raw covariates overflow nothing."""
    nearest = jnp.clip(0, *map(flatten, problem.base.support()))
    norms, zero, none = column_norms(regression), nearest[:0].sum(), jnp.int32(0)
    factor = jnp.diag(jnp.where(norms > 0, 1 / norms, 1))
    step = (feasible_start(problem) - nearest) / 1024
    tilts = jnp.zeros_like(regression.others.offsets)
    return Fit(nearest, factor, tilts, step, zero - np.inf, zero, none, none, none)


def _of_others(others: Others, x: Array, factor: Array) -> tuple[Array, Array, Array]:
    """Their value with the barrier, their slopes, and the roots of their curvature in z.

    Differences over half a deviation round off a kink, on which Newton's method would not settle.
    """
    t, whitened = others.arguments(x), matmul(others.directions, factor)
    gaps = jnp.stack([t - others.low, others.high - t])
    h = jnp.minimum(jnp.sqrt((whitened**2).sum(1)), gaps.min(0)) / 2
    left, middle, right = (others.values(t + side * h) for side in (-1, 0, 1))
    slopes, curvatures = (right - left) / (2 * h), jnp.maximum(2 * middle - left - right, 0) / h**2
    slopes, curvatures = (jnp.where(jnp.isfinite(a), a, 0) for a in (slopes, curvatures))
    value = middle.sum() + _BARRIER * jnp.where(gaps < np.inf, jnp.log(gaps), 0).sum()
    slopes += _BARRIER * (1 / gaps[0] - 1 / gaps[1])
    curvatures += _BARRIER * (gaps**-2).sum(0)
    return value, slopes, jnp.sqrt(curvatures)[:, None] * whitened


def _within_walls(others: Others, x: Array, step: Array) -> Array:
    t, change = others.arguments(x), matmul(others.directions, step)
    shares = jnp.abs(change) / jnp.where(change < 0, t - others.low, others.high - t)
    return step / (shares / _TO_WALL).max(initial=1)


def _of_rows(regression: Regression, x: Array, factor: Array, radius: Array) -> tuple:
    """Their value, gradient and least precision within the radius, and the size of what cancels."""

    def visit(chunk: Chunk) -> tuple:
        line = chunk.linear * chunk.arguments
        curve = chunk.rows.total(lambda p: p.weight * p.link.value(p.shift))
        (gram,) = chunk.grams(chunk.rows.least_curvature(radius)[None])
        sums = chunk.sum(line - curve), chunk.gradient(), gram
        return (sums, chunk.sum(jnp.abs(line) + jnp.abs(curve))), None

    return regression.over_rows(x, factor, visit)[0]


def advance(regression: Regression, fit: Fit, of_rows: Callable[..., tuple] = _of_rows) -> Fit:
    searching, others, size = fit.whitenings == 0, regression.others, len(fit.centre)
    x, eps = jnp.where(searching, fit.centre + fit.step, fit.centre), jnp.finfo(fit.step.dtype).eps
    radius = jnp.where(searching, 0, radial.radii(size).astype(x.dtype)[radial.WHITENED])

    sums, magnitude = of_rows(regression, x, fit.factor, radius)
    value, gradient, gram = map(jnp.add, sums, regression.gaussian_part(x, fit.factor))
    own, tilts, roots = _of_others(others, x, fit.factor)
    value += own
    gradient += matmul(matmul(tilts, others.directions), fit.factor)
    gram += jnp.where(searching, matmul(roots.T, roots), 0)

    # The old factor has done most of the work, so raw covariates lose no digits to this one.
    jitter = _NOISE_ULPS * eps * size**0.5 * diagonal(gram) + eps**2
    change = inverse(lax.linalg.cholesky(gram + jnp.diag(jitter)).T)
    factor, gradient = matmul(fit.factor, change), matmul(gradient, change)
    decrement, moved = (gradient**2).sum(), jnp.abs(jnp.log(diagonal(change))).sum()
    sound = jnp.isfinite(value + decrement + moved)

    step = _within_walls(others, x, matmul(factor, gradient))
    close_steps = fit.close_steps + (decrement < _CLOSE).astype(np.int32)
    log_volume = jnp.log(diagonal(factor)).sum()
    stepped = Fit(x, factor, tilts, step, value, log_volume, fit.steps, close_steps, fit.whitenings)
    better = sound & (value > fit.value - _LEEWAY - _NOISE_ULPS * eps * magnitude)
    new = select(better, stepped, fit._replace(step=_SHORTER * fit.step))
    found = (better & (decrement < _CONVERGED) & (moved < 1)) | (new.close_steps >= _CLOSE_STEPS)
    found |= (fit.steps >= _MOST_STEPS) | (new.value == -np.inf)
    new = new._replace(whitenings=found.astype(np.int32))

    count = jnp.where(sound & (moved > _SETTLED), fit.whitenings + 1, _MOST_WHITENINGS + 1)
    whitened = fit._replace(factor=jnp.where(sound, factor, fit.factor), whitenings=count)
    return select(searching, new, whitened)._replace(steps=fit.steps + 1)

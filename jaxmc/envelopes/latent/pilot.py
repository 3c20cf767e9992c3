"""A rough joint mode of x and a dispersion. It only guides the cells, so it may be wrong."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.axes import Roots
from jaxmc.envelopes.transport import terms
from jaxmc.envelopes.transport.fit import arguments
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.gaussian.mode import Search, climb, secants
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

# Each round tries these shares of Newton's step in x, each with these steps in u.
_SHARES, _STEPS = (0, 16, 3, 1, 0.3, 0.04, 0.002), (0, -3, -0.7, -0.1, 0.1, 0.7, 3)
_MOST_ROUNDS, _LEAST_GAIN = 100, 0.02
# A term's precision is at least this share of its squared slope, as a kink may be out of reach.
_LEAST_BEND = 0.05
_DAMPING = 1e-3


class Pilot(NamedTuple):
    u: Array  # [1]
    centre: Array  # [d]
    height: Array
    log_volume: Array  # of the normal approximation in x
    slopes: Array  # [n], of the terms
    precisions: Array  # [n]
    widths: Array  # [n], how far t must move for one term to notice


def at_outer(ridges: RidgeSum, root: Roots, u: Array) -> RidgeSum:
    return dataclasses.replace(ridges, fixed=axes.outer_at(ridges.structure, list(u), root.signs))


def find(ridges: RidgeSum, quadratic: Quadratic, root: Roots, start: Array) -> Pilot:
    dtype, size = start.dtype, len(start)

    def height(u: Array, x: Array) -> Array:
        outer = axes.outer_at(ridges.structure, list(u), root.signs)
        return ridges.log_density(outer, x) + axes.log_jacobian(ridges.structure, list(u))

    def advance(search: Search) -> Search:
        u, x, old = search.x[:1], search.x[1:], search.known[-1]
        t, values = arguments(ridges, x), functools.partial(terms.values, at_outer(ridges, root, u))
        reach = jnp.maximum(old / 3, 1e4 * jnp.finfo(dtype).eps * jnp.abs(t))
        _, slopes, bends = secants(values, t, reach)
        known = jnp.isfinite(bends) & jnp.isfinite(slopes**2)
        slopes = jnp.where(known, slopes, 0)
        p = jnp.where(known, jnp.maximum(bends, _LEAST_BEND * slopes**2), 1 / reach**2)
        rows = jnp.concatenate([jnp.sqrt(p)[:, None] * ridges.rows, quadratic.rows])
        damping = jnp.diag(_DAMPING * jnp.sqrt((rows**2).sum(0)) + 1e-10)
        pull = matmul(slopes, ridges.rows) + quadratic.along(jnp.eye(size, dtype=dtype))
        pull -= matmul(quadratic.residuals(x), quadratic.rows)
        rows = jnp.concatenate([rows, damping])
        step = gaussian.solve(Quadratic(rows, jnp.zeros_like(rows[:, 0]), pull))
        xs = x[None] + np.array(_SHARES, dtype)[:, None] * jnp.nan_to_num(step.centre)[None]
        us = u[None] + np.array(_STEPS, dtype)[:, None]
        us = jnp.where((root.low[None] < us) & (us < root.high[None]), us, u[None])
        heights = jax.vmap(jax.vmap(height, (None, 0)), (0, None))(us, xs)
        trials = jnp.hstack([us.repeat(len(xs), 0), jnp.tile(xs, (len(us), 1))])
        new = search.best_of(trials, heights.ravel(), _LEAST_GAIN)
        widths = jnp.clip(lax.rsqrt(p + (slopes**2).mean()), old / 16, old * 16)
        settled = new.settled & ~(jnp.abs(jnp.log(widths / old)).mean() > 0.5)
        volume = gaussian.log_volume(step.factor)
        return new._replace(known=(volume, slopes, p, widths), settled=settled)

    ones = jnp.ones_like(ridges.offsets)
    first = Search.at(jnp.append(root.start, start), (jnp.zeros((), dtype), ones, ones, ones))
    last = climb(advance, first, _MOST_ROUNDS)
    return Pilot(last.x[:1], last.x[1:], last.height, *last.known)

"""A rough joint mode of x and a dispersion. It only guides the cells, so it may be wrong."""

import dataclasses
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
from jaxmc.gaussian.factor import LOG_ROOT_TAU, Quadratic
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
        found = ridges.log_density(outer, x) + axes.log_jacobian(ridges.structure, list(u))
        return jnp.where(found < jnp.inf, found, -jnp.inf)

    def improve(state: tuple[Pilot, Array, Array]) -> tuple[Pilot, Array, Array]:
        old, _, rounds = state
        t = arguments(ridges, old.centre)
        reach = jnp.maximum(old.widths / 3, 1e4 * jnp.finfo(dtype).eps * jnp.abs(t))
        points = jnp.stack([t - reach, t, t + reach])
        left, g, right = terms.values(at_outer(ridges, root, old.u), points)
        slopes, bends = (right - left) / (2 * reach), ((g - left) + (g - right)) / reach**2
        known = jnp.isfinite(bends) & jnp.isfinite(slopes**2)
        slopes = jnp.where(known, slopes, 0)
        p = jnp.where(known, jnp.maximum(bends, _LEAST_BEND * slopes**2), 1 / reach**2)
        rows = jnp.concatenate([jnp.sqrt(p)[:, None] * ridges.rows, quadratic.rows])
        damping = jnp.diag(_DAMPING * jnp.sqrt((rows**2).sum(0)) + 1e-10)
        pull = matmul(slopes, ridges.rows) + quadratic.along(jnp.eye(size, dtype=dtype))
        pull -= matmul(quadratic.residuals(old.centre), quadratic.rows)
        rows = jnp.concatenate([rows, damping])
        step = gaussian.solve(Quadratic(rows, jnp.zeros_like(rows[:, 0]), pull))
        xs = (
            old.centre[None] + np.array(_SHARES, dtype)[:, None] * jnp.nan_to_num(step.centre)[None]
        )
        us = old.u[None] + np.array(_STEPS, dtype)[:, None]
        us = jnp.where((root.low[None] < us) & (us < root.high[None]), us, old.u[None])
        heights = jax.vmap(jax.vmap(height, (None, 0)), (0, None))(us, xs)
        i, j = jnp.divmod(jnp.argmax(heights), len(xs))
        widths = lax.rsqrt(p + (slopes**2).mean())
        widths = jnp.clip(widths, old.widths / 16, old.widths * 16)
        volume = jnp.log(gaussian.diagonal(step.factor)).sum() + size * LOG_ROOT_TAU
        new = Pilot(us[i], xs[j], heights.max(), volume, slopes, p, widths)
        unsettled = jnp.abs(jnp.log(widths / old.widths)).mean() > 0.5
        return new, (new.height > old.height + _LEAST_GAIN) | unsettled, rounds + 1

    ones, none = jnp.ones_like(ridges.offsets), jnp.full((), -jnp.inf, dtype)
    first = Pilot(root.start, start, none, none, ones, ones, ones), jnp.bool(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), improve, first)[0]

"""A ridge sum with very many normal rows, less its large value at some θ₀ near the mode.

n such rows leave the terms -n log σ - ρ² / 2σ² in the scale, where ρ is the residual of least
squares. The bounds allow each for its rounding, which in float32 is many nats at a million rows. So
h(θ) is taken as a difference from θ₀, and each row of zeros, whose weight is w, joins it as

    -w(θ₀) ρ² expm1(log w(θ) - log w(θ₀)) / 2.

Both are then about √n near the mode. Any θ₀ gives the same sum, apart from the constant `level`.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.envelopes.latent import axes
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.tracing.differences import difference

# θ₀ comes from a few steps of Newton's method in u, which move only what many rows determine.
_STEPS, _LONGEST_STEP, _LEAST_CURVATURE = 6, 0.5, 1000.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Levelled(RidgeSum):
    origin: Outer  # θ₀
    squares: Array  # [R], w(θ₀) ρ² for a row of zeros, and otherwise 0
    level: Array  # what the sum lacks

    def rest(self, outer: Outer | None = None) -> Array:
        def change(fn: Callable[[Outer], Array]) -> Array:
            return difference(fn, self.origin, self.at(outer).outer, linear=True)

        growth = jnp.expm1(change(lambda own: self.log_weights(own)[0]))
        squares = jnp.where(self.squares > 0, self.squares * growth, 0).sum()
        return change(super().rest) - squares / 2 + self.slack


def of(ridges: RidgeSum, start: Array, roots: axes.Roots) -> Levelled:
    """`start` is a rough mode in u."""
    root, families, residuals = roots.first(), [], []
    for (_, leaf), family in zip(ridges.kinds, ridges.families, strict=True):
        is_zero = (family.rows == 0).all(1) & (leaf is None)
        families.append(family._replace(values=jnp.where(is_zero, 0, family.values)))
        residuals.append(jnp.where(is_zero, family.values, 0))
    residual = jnp.concatenate(residuals)

    def parts(u: Array) -> tuple[Array, tuple[Outer, Array]]:
        outer = axes.outer_at(ridges.structure, list(u), root.signs)
        log_weights = jnp.where(residual != 0, ridges.log_weights(outer)[0], 0)
        squares = (residual * jnp.exp(log_weights / 2)) ** 2
        return ridges.rest(outer) - ridges.slack - squares.sum() / 2, (outer, squares)

    def improve(_: Array, u: Array) -> Array:
        slopes, along = jax.linearize(jax.grad(lambda u: parts(u)[0]), u)
        curvatures = -jnp.diag(jax.vmap(along)(jnp.eye(len(u), dtype=u.dtype)))
        step = jnp.where(curvatures > _LEAST_CURVATURE, jnp.nan_to_num(slopes / curvatures), 0)
        moved = u + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        inside = (root.low < moved) & (moved < root.high)
        return jnp.where(inside & jnp.isfinite(parts(moved)[0]), moved, u)

    level, (origin, squares) = parts(lax.fori_loop(0, _STEPS, improve, start))
    fields = {field.name: getattr(ridges, field.name) for field in dataclasses.fields(ridges)}
    fields["families"] = families
    return Levelled(**fields, origin=origin, squares=squares, level=level)

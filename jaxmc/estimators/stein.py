"""A control variate that lets the draws of an expectation move with the normal approximation.

In a `frame`, take any velocity v(z) that fades far out. With g = ∇ log f, by Stein's identity

    v · ∇h + (h - E h) (v · g + div v)

has the mean zero for every target, if h and log f have no jump. Here v = dm + dA z keeps Laplace's
normal in place as the parameters move. For a normal target, v · g + div v is then minus the score,
so the score function's gradient plus this is the pathwise one.

It is added with a weight λ = 1 - ρ², or 0 if that is negative, where ρ estimates the variance with
it over that without. If ρ is right, no such λ adds noise. The even draws take their λ from odd
ones, and the odd from even ones, so the mean stays zero.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.autodiff import frame, jumps
from jaxmc.autodiff.linear import moving_leaves
from jaxmc.draws import PyTree
from jaxmc.estimators import averages
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

# A pilot has so many points: up to `_DRAWN` draws, and then points of the normal. These also reach
# beyond a steep wall, which the draws seldom touch.
_PILOT, _DRAWN = 48, 32
# ρ is the worst of this many directions of the parameters.
_PROBES = 4
# The velocity fades this far beyond the typical |z|. Another mode, further out, stays in place.
_REACH = 4.0
# Each segment between two pilot points is cut into pieces, and their roughness adds to ρ.
_PIECES, _ROUGHNESS = 8, 10.0
# The derivative of the Hessian holds d arrays like the density's largest.
_MOST_ELEMENTS = 1 << 24


class _Velocity(NamedTuple):
    """Only the derivatives of these have a meaning."""

    shift: Array  # [d], m
    matrix: Array  # [d, d], A


class _Slopes(NamedTuple):
    """The control variate of one result at z is `along · (m + A z) + across · tr A`."""

    along: Array  # [*result, d]
    across: Array  # [*result]

    def at(self, z: Array, velocity: _Velocity) -> Array:
        v = (velocity.shift + matmul(velocity.matrix, z)).astype(self.along.dtype)
        return matmul(self.along, v) + self.across * jnp.trace(velocity.matrix).astype(v.dtype)


def _fade(z: Array) -> Array:
    return jax.nn.sigmoid(2 * (math.sqrt(len(z)) + _REACH - jnp.sqrt(1 + (z**2).sum())))


class _Move:
    def __init__(self, problem: Problem, moving: Problem, fn: Callable[[PyTree], list]) -> None:
        self.fixed = lax.stop_gradient(problem)
        self.theta, self.problem_at = moving_leaves(problem, moving)
        self.frame, base = frame.fit(self.fixed), self.fixed.base
        self.h = lambda z: fn(frame.unflatten(self.frame.point(base, z), base.example()))

    def height(self, z: Array, theta: list[Array]) -> Array:
        """The ends stay, so the velocity is zero at them. Their own terms are those of walls."""
        return self.frame.log_density(self.problem_at(theta), z, self.fixed.base)

    def velocity(self, theta: list[Array]) -> _Velocity:
        """With Laplace's covariance C, dm = C dg and dA = C d(∇g) / 2 at the moving mode."""
        slope = jax.grad(self.height)(jnp.zeros_like(self.frame.centre), theta)
        shift = self.frame.variances * (slope - lax.stop_gradient(slope))
        bend = jax.hessian(self.height)(shift, theta)
        return _Velocity(shift, self.frame.variances[:, None] * bend / 2)

    def slopes(self, z: Array, centred: list[Array]) -> list[_Slopes]:
        """`centred` is h less its mean over the other points."""
        fade, edge = jax.value_and_grad(_fade)(z)
        force = fade * jax.grad(self.height)(z, lax.stop_gradient(self.theta)) + edge
        found = []
        # Forward mode passes a `while`, and ignores a NaN that `where` leaves out.
        for slope, h in zip(jax.jacfwd(self.h)(z), centred, strict=True):
            own = fade.astype(h.dtype)
            found.append(_Slopes(own * slope + jnp.tensordot(h, force.astype(h.dtype), 0), own * h))
        return found

    def weights(self, pilots: Array) -> list[Array]:
        """For each result `[2, *result]`, the λ from each of the `[2, _PILOT, d]` pilots."""
        theta = lax.stop_gradient(self.theta)

        def probe(direction: list[Array]) -> tuple:
            def change(theta: list[Array]) -> tuple:
                heights = jax.vmap(jax.vmap(lambda z: self.height(z, theta)))(pilots)
                return heights, self.velocity(theta)

            return jax.jvp(change, (theta,), (direction,))[1]

        scores, velocities = jax.vmap(probe, out_axes=(1, 0))(_directions(theta))

        def advise(pilot: Array, scores: Array) -> list[Array]:
            centred = [h - h.mean(0, keepdims=True) for h in jax.vmap(self.h)(pilot)]

            def ratio(h: Array, slopes: _Slopes, score: Array, velocity: _Velocity) -> Array:
                plain = jax.vmap(jnp.multiply)(h, (score - score.mean()).astype(h.dtype))
                control = jax.vmap(_Slopes.at, (0, 0, None))(slopes, pilot, velocity)
                return jnp.where((control == 0).all(0), 0, (plain + control).var(0) / plain.var(0))

            found = []
            every = jax.vmap(self.slopes)(pilot, centred)
            for h, slopes, rough in zip(centred, every, self.roughness(pilot), strict=True):
                ratios = jax.vmap(ratio, (None, None, 0, 0))(h, slopes, scores, velocities)
                worst = jnp.where(ratios < 1, ratios, 1).max(0) + _ROUGHNESS * rough
                found.append(jnp.where(worst < 1, 1 - worst**2, 0))
            return found

        return jax.vmap(advise)(pilots, scores)

    def roughness(self, pilot: Array) -> list[Array]:
        """The share of the changes in h that its slopes miss: a steep step between the points."""
        starts, steps = pilot[::2], (pilot[1::2] - pilot[::2]) / _PIECES

        def cut(at: Array) -> tuple:
            return jax.jvp(jax.vmap(self.h), (starts + at * steps,), (steps,))

        found = []
        for h, slope in zip(
            *jax.vmap(cut)(jnp.arange(_PIECES + 1, dtype=pilot.dtype)), strict=True
        ):
            changes = h[1:] - h[:-1]
            missed = changes - (slope[1:] + slope[:-1]) / 2
            found.append((missed**2).sum((0, 1)) / (changes**2).sum((0, 1)))
        return found


def _directions(theta: list[Array]) -> list[Array]:
    """The axes, if there are few, and otherwise random signs. Each leaf is `[probes, *leaf]`."""
    sizes = [leaf.size for leaf in theta]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, sum(sizes)))
    parts = np.split(np.eye(sum(sizes)) if sum(sizes) <= _PROBES else signs, np.cumsum(sizes), 1)
    return [
        jnp.asarray(p.reshape(len(p), *a.shape), a.dtype)
        for p, a in zip(parts, theta, strict=False)
    ]


def _control(move: _Move, points: PyTree, moments: list[averages.Moments], elements: int) -> list:
    base = move.fixed.base
    z = move.frame.coordinates(base, jax.vmap(lambda x: frame.flatten(base, x))(points))
    count, drawn = len(z), min(len(z) // 2, _DRAWN)
    normal = np.random.default_rng(0).standard_normal((_PILOT - drawn, z.shape[1])).astype(z.dtype)
    weights = move.weights(
        jnp.stack([jnp.concatenate([z[at::2][:drawn], normal]) for at in (1, 0)])
    )
    # If no weight is positive the frame may be NaN, which must reach neither mode's derivative.
    used = jnp.array([(own > 0).any() for own in weights]).any()
    velocity = move.velocity([jnp.where(used, a, lax.stop_gradient(a)) for a in move.theta])

    def terms(row: tuple) -> list[Array]:
        z, parity = row
        centred = [
            m.centre(h) * count / (count - 1) for m, h in zip(moments, move.h(z), strict=True)
        ]
        found = []
        for slopes, both in zip(move.slopes(z, centred), weights, strict=True):
            weight = both[parity]
            along = jnp.where(weight[..., None] > 0, weight[..., None] * slopes.along, 0)
            slopes = _Slopes(along, jnp.where(weight > 0, weight * slopes.across, 0))
            found.append(jnp.where(weight > 0, slopes.at(z, velocity), 0))
        return found

    return averages.mean(terms, (z, jnp.arange(count, dtype=np.int32) % 2), elements)


def controls(
    problem: Problem, moving: Problem, fn: Callable, points: PyTree, moments: list, elements: int
) -> dict[int, Array]:
    """By the index of each smooth result of `fn`, an array whose derivative is its control variate.

    `fn(x)` returns a list, and is constant in the parameters. There are two `points` or more.
    """
    base, size = problem.base, problem.base.size
    if size < 2 or not frame.applies(base) or size * max(size, elements) > _MOST_ELEMENTS:
        return {}

    def functions(x: Array, problem: Problem) -> list[Array]:
        return [frame.log_density(x, problem), *fn(frame.unflatten(x, base.example()))]

    x = jax.ShapeDtypeStruct((size,), base.float_dtype)
    density, *results = jumps.is_smooth(functions, x, problem)
    smooth = [index for index, own in enumerate(results) if own and density]
    # Some operations have no derivative in x, or no third one. The score function needs none.
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        if smooth:
            move = _Move(problem, moving, lambda x: [fn(x)[index] for index in smooth])
            found = _control(move, points, [moments[index] for index in smooth], size * elements)
            return dict(zip(smooth, found, strict=True))
    return {}

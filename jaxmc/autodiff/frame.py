"""Coordinates z without ends, in which a continuous target is roughly a standard normal.

First y = centre + root z, from Laplace's approximation. Then each coordinate is bent into its
interval (a, b), over a distance u of about its standard deviation:

    x = y + u softplus((a - y) / u) - u softplus((y - b) / u).

Far from the ends x is y. The frame depends on the target alone, never on a draw. A poor one makes a
derivative slow or noisy, but not wrong.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.autodiff import scores
from jaxmc.draws import PyTree
from jaxmc.gaussian.factor import cholesky, inverse, invert, over
from jaxmc.gaussian.mode import find_mode
from jaxmc.measures.base import is_discrete
from jaxmc.measures.normal import Normal
from jaxmc.measures.product import Product
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul
from jaxmc.xla.programs import bounded_jit

# In units u, an infinite end is this far from every point.
_FAR = 100.0
# A normal has fallen by this many nats at two standard deviations.
_FALL = 2.0


def applies(base: Product) -> bool:
    leaves = jax.tree.leaves(base.example())
    return not any(map(is_discrete, leaves)) and all(map(scores.has_density, base.factors))


def flatten(base: Product, x: PyTree) -> Array:
    """`[d]`, the continuous coordinates."""
    leaves = [leaf for leaf in jax.tree.leaves(x) if not is_discrete(leaf)]
    return jnp.concatenate([leaf.ravel().astype(base.float_dtype) for leaf in leaves])


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """The point `like`, with these continuous coordinates."""
    leaves, tree = jax.tree.flatten(like)
    start = 0
    for index, leaf in enumerate(leaves):
        if not is_discrete(leaf):
            leaves[index] = vector[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype)
            start += leaf.size
    return jax.tree.unflatten(tree, leaves)


def log_density(x: Array, problem: Problem) -> Array:
    return scores.log_joint(problem, unflatten(x, problem.base.example()))


def reach(height: Callable[[Array], Array], start: Array) -> Array:
    """A t at which `height(t)` crosses `_FALL` nats below `start`, by bisection in log t."""
    largest = math.log2(jnp.finfo(start.dtype).maxexp)
    strides = jnp.asarray(2.0 ** np.arange(largest - 1, -5, -1), start.dtype)

    def halve(power: Array, stride: Array) -> tuple[Array, None]:
        return power + jnp.where(height(jnp.exp2(power)) > start - _FALL, stride, -stride), None

    # The rounding lets a normal keep exactly the scale that it has.
    return jnp.exp2(jnp.round(4 * lax.scan(halve, jnp.zeros_like(start), strides)[0]) / 4)


def _bent(base: Product, unit: Array, y: Array) -> tuple[Array, Array]:
    """x, and log dx/dy less a term without y."""
    x, shift, log_slope = y, jnp.zeros_like(y), jnp.zeros_like(y)
    # Its type alone says that a plain normal has no ends, which spares compiling the bends.
    if all(type(own) is Normal and not own.truncated for own in base.factors):
        return x, log_slope
    for side, end in zip((1, -1), base.support(), strict=True):
        finite = jnp.isfinite(end := flatten(base, end))
        end = jnp.where(finite, end, 0)
        depth = jnp.where(finite, side * (y - end) / unit, _FAR)
        # softplus(-t) is max(-t, 0) + log(1 + exp(-|t|)). So no digits are lost near an end.
        tail = jnp.log1p(jnp.exp(jnp.where(depth < 0, depth, -depth)))
        x, shift = jnp.where(depth < 0, end, x), shift + side * unit * tail
        log_slope += jnp.where(depth < 0, depth, 0) - tail
    return x + shift, log_slope


def _straight(base: Product, unit: Array, x: Array) -> Array:
    """The inverse of `_bent`."""
    low, high = (flatten(base, end) for end in base.support())
    above, below = (jnp.log(-jnp.expm1(-gap / unit)) for gap in (x - low, high - x))
    return x + unit * (above - below)


class Frame(NamedTuple):
    unit: Array  # [d], u
    centre: Array  # [d]
    root: Array  # [d, d], lower triangular
    variances: Array  # [d], of z by Laplace's approximation

    def point(self, base: Product, z: Array) -> Array:
        return _bent(base, self.unit, self.centre + matmul(self.root, z))[0]

    def coordinates(self, base: Product, x: Array) -> Array:
        """`[count, d]`, the z of as many points."""
        y = jax.vmap(lambda x: _straight(base, self.unit, x) - self.centre)(x)
        return over(self.root, y.T, lower=True).T

    def log_density(self, problem: Problem, z: Array, ends: Product | None = None) -> Array:
        """Of z, less a term without z. `ends` has those to bend at, if not the problem's own."""
        return _of_y(problem, ends or problem.base, self.unit, self.centre + matmul(self.root, z))


@bounded_jit
def _of_y(problem: Problem, ends: Product, unit: Array, y: Array) -> Array:
    x, log_slope = _bent(ends, unit, y)
    return log_density(x, problem) + log_slope.sum()


def fit(problem: Problem) -> Frame:
    """Two rounds: the first, with the base's own scale for u, finds the target's."""
    base = problem.base

    def refit(_: int, state: tuple) -> tuple:
        x, unit, _ = state

        def height(y: Array) -> Array:
            return _of_y(problem, base, unit, y)

        far = jnp.full_like(x, jnp.inf)
        centre, curvature = find_mode(height, _straight(base, unit, x), -far, far)
        root, peak = cholesky(invert(curvature)), height(centre)
        # The curvature at the mode may say little, as for -x⁴. The fall along each axis says more.
        along = jax.vmap(lambda axis: reach(lambda t: height(centre + t * axis), peak))
        stretch = along(jnp.concatenate([root.T, -root.T])).reshape(2, -1).mean(0) / 2
        found = Frame(unit, centre, root * stretch[None], stretch**-2)
        x, log_slope = _bent(base, unit, centre)
        # Along a narrow ridge, a u as long as the ridge makes a funnel, and one as short as it is
        # wide makes a steep wall. So u lies between the marginal and the conditional deviation.
        marginal = jnp.linalg.norm(found.root, axis=1)
        conditional = 1 / jnp.linalg.norm(inverse(found.root.T), axis=1)
        return x, jnp.exp(log_slope) * jnp.sqrt(marginal * conditional), found

    x = flatten(base, base.ordinary_point())
    scales = base.each(lambda own, x: jnp.full_like(x, own.landmarks()[1]), base.support().low)
    unit = flatten(base, scales)
    return lax.fori_loop(0, 2, refit, (x, unit, Frame(unit, x, jnp.diag(unit), unit)))[2]

"""Skewed log-concave targets in 2, 3 and 20 dimensions, with the derivatives of some means."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmc import Box, Normal, Target
from tests import given


class Case(NamedTuple):
    target: Callable  # of θ
    theta: list
    fn: Callable
    draw: Callable  # of a shape
    jacobian: np.ndarray  # of the mean of `fn`


def _features(x, xp=jnp):
    return xp.stack([x[..., 0], xp.tanh(x[..., -1] + x[..., 0] / 2)], -1)


def _by_quadrature(target, theta, log_density, axes):
    """`axes(theta)` is a grid that covers the support."""

    def mean(theta):
        points = given.grid(*axes(theta))
        return given.weights(log_density(points, theta)) @ _features(points, np)

    draw = functools.partial(given.from_grid, lambda x: log_density(x, theta), axes(theta))
    return Case(target, theta, _features, draw, given.differences(mean, theta))


@functools.cache
def half_plane():
    """A Poisson regression with few counts, and an end that moves."""
    rows = np.float32([[1.0, 0.5], [-0.3, 1.2], [0.8, 0.9]])

    def log_density(x, theta, xp=np):
        t = x @ rows.T
        return theta[0] * t[..., 0] - theta[1] * xp.exp(t).sum(-1) - (x**2).sum(-1) / 18

    def target(theta):
        base = Box(jnp.stack([-jnp.inf, theta[2]]), jnp.inf)
        return Target(functools.partial(log_density, xp=jnp), base, (theta,))

    return _by_quadrature(
        target, [1.0, 1.0, -3.0], log_density, lambda theta: [(-12, 6, 500), (theta[2], 4, 300)]
    )


@functools.cache
def separated():
    """A logistic regression in three dimensions, whose outcomes are all 1."""
    rows = np.float32([[2.0, 0.5, 0.0], [0.5, 2.0, 1.0], [1.0, -0.5, 2.0], [1.5, 1.0, 1.0]])

    def log_likelihood(x, theta, xp=np):
        return -xp.logaddexp(0, -theta[0] * (x @ rows.T)).sum(-1)

    def log_density(x, theta):
        return log_likelihood(x, theta) - (x**2).sum(-1) / (2 * theta[1] ** 2)

    def target(theta):
        return Target(lambda x: log_likelihood(x, theta, jnp), Normal(jnp.zeros(3), theta[1]))

    return _by_quadrature(target, [1.0, 1.5], log_density, lambda _: [(-5, 8, 72)] * 3)


@functools.cache
def log_gammas():
    """The entries of t = A x are the logs of Gamma(shape, rate) variables, in twenty dimensions."""
    rng = np.random.default_rng(0)
    matrix = np.float32(np.eye(20) + rng.normal(size=(20, 20)) / 8)
    inverse, theta = np.linalg.inv(matrix), [3.0, 2.0]

    def target(theta):
        def log_density(x):
            return (theta[0] * (matrix @ x) - theta[1] * jnp.exp(matrix @ x)).sum()

        return Target(log_density, Box(jnp.full(20, -jnp.inf), jnp.inf))

    def draw(shape):
        t = np.log(np.random.default_rng(1).gamma(theta[0], 1 / theta[1], (*shape, 20)))
        return np.float32(t @ inverse.T)

    def mean(theta):
        centre = inverse.sum(1) * (special.digamma(theta[0]) - np.log(theta[1]))
        spread = (inverse**2).sum(1) * special.polygamma(1, theta[0])
        return np.array([centre[0], (centre**2 + spread).mean()])

    def fn(x):
        return jnp.stack([x[0], (x**2).mean()])

    return Case(target, theta, fn, draw, given.differences(mean, theta))


CASES = {"2": half_plane, "3": separated, "20": log_gammas}

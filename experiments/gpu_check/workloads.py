"""The headline workloads: many searches, one large regression, and many slow ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from experiments import posteriors


class Workload(NamedTuple):
    run: Callable[..., jaxmc.Draws]  # of a key and the data
    data: tuple


def _each(draw: Callable, *data: np.ndarray) -> Workload:
    def run(key: Array, *data: Array) -> jaxmc.Draws:
        return jax.vmap(draw)(jax.random.split(key, len(data[0])), *data)

    return Workload(run, tuple(map(np.float32, data)))


def searches() -> Workload:
    """One draw from each of 100,000 clutter posteriors in two dimensions."""

    def draw(key: Array, points: Array) -> jaxmc.Draws:
        return jaxmc.astar(key, jaxmc.problems.clutter_target(points, bounds="auto"))

    shifts = np.random.default_rng(0).normal(0, 0.1, (100_000, 6, 2))
    return _each(draw, np.asarray(jaxmc.problems.clutter_points(2)) + shifts)


def regression() -> Workload:
    """10,000 draws from a logistic regression in 31 dimensions."""
    target = posteriors.with_intercept(list(range(30)))
    return Workload(lambda key, target: jaxmc.sample(key, target, (10_000,)), (target,))


def slow_regressions() -> Workload:
    """100 draws from each of 200 median regressions, with 40 rows and 12 weights."""

    def draw(key: Array, x: Array, y: Array) -> jaxmc.Draws:
        prior = jaxmc.Normal(jnp.zeros(12), 2.0)
        return jaxmc.sample(key, jaxmc.Target(lambda w: -abs(y - x @ w).sum(), prior), (100,))

    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 40, 12))
    return _each(draw, x, x.sum(2) + rng.laplace(size=(200, 40)))


WORKLOADS = {
    "100,000 searches": searches,
    "one regression": regression,
    "200 slow regressions": slow_regressions,
}

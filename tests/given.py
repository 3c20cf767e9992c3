"""Derivatives at draws that NumPy made, so that no sampler has to be compiled."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.envelopes.running import Outcome
from jaxmc.samplers import choice


def drawing(x, status=0):
    """Within this, `sample` and the estimators take the rows of `x` as their draws."""
    zeros = jnp.zeros(len(jax.tree.leaves(x)[0]), np.int32)
    draws = jaxmc.Draws(x, zeros.astype(float), zeros + status, zeros + 1)
    return mock.patch.object(choice, "draw", lambda *_: Outcome(draws, jnp.zeros(())))


def grid(*axes):
    """The midpoints `[cells, d]` of a grid, from a `(low, high, cells)` for each axis."""
    middles = [low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in axes]
    return np.stack(np.meshgrid(*middles, indexing="ij"), -1).reshape(-1, len(axes))


def weights(log_density):
    masses = np.exp(log_density - log_density.max())
    return masses / masses.sum()


def from_grid(log_density, axes, shape):
    """Draws `[*shape, d]` from a NumPy log density of rows, taken as constant in each cell."""
    rng, points = np.random.default_rng(0), grid(*axes)
    x = points[rng.choice(len(points), shape, p=weights(log_density(points)))]
    widths = np.array([(high - low) / n for low, high, n in axes])
    return np.float32(x + widths * rng.uniform(-0.499, 0.499, x.shape))


def differences(fn, theta, step=1e-4):
    theta = np.asarray(theta, np.float64)
    return np.stack(
        [(fn(theta + h) - fn(theta - h)) / (2 * step) for h in step * np.eye(len(theta))], -1
    )


def jacobians(fn, theta, batches, derivative=jax.jacrev):
    """`[batches, *result, parameters]`, the Jacobian of `fn(key, theta)` at each batch."""

    def one(row):
        with drawing(row[1]):
            return derivative(fn, 1)(row[0], jnp.asarray(theta, float))

    keys = jax.random.split(jax.random.key(0), len(jax.tree.leaves(batches)[0]))
    return np.asarray(jax.jit(jax.vmap(one))((keys, batches)))

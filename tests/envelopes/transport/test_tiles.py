"""The shortcuts of a block of proposals against plain sums, for maps that are far from linear."""

import jax
import numpy as np
import pytest

from jaxmc import tuning
from jaxmc.envelopes.transport import determinant
from jaxmc.envelopes.transport.descent import descend
from jaxmc.envelopes.transport.maps import Maps
from jaxmc.envelopes.transport.solve import System
from jaxmc.envelopes.transport.tiles import Tiles
from tests import laws

COUNT, SIZE = 300, 12


def random_system(seed, spread):
    """Half of the terms are left out, and one Gaussian row stands on each coordinate."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_t(3, (COUNT, SIZE)) * rng.exponential(size=SIZE)
    precisions = rng.exponential(size=COUNT) * (rng.random(COUNT) < 0.5)
    factor = np.linalg.inv(np.linalg.cholesky((rows.T * precisions) @ rows + np.eye(SIZE))).T
    deviations = np.linalg.norm(rows @ factor, axis=1)
    knots = np.arange(-2.0, 3.0)[:, None] + rng.normal(size=COUNT) / 2
    ends = np.exp(spread * rng.normal(size=(2, 4, COUNT)))
    pair = np.full((2, COUNT), 2.0)
    maps = Maps(knots, ends[0], (ends[1] - ends[0]) / 2, knots[0], pair, pair)
    terms = rows @ factor / deviations[:, None], precisions * deviations**2, maps
    system = System(np.zeros(SIZE), factor, *terms, factor.T @ factor, np.zeros(SIZE))
    return jax.tree.map(np.float32, system), rng.standard_normal((SIZE, 64), np.float32)


@jax.jit
def plainly(system, z):
    theta, slopes = jax.vmap(system.at)(z.T)
    return theta.T, jax.vmap(system.jacobian)(slopes), jax.vmap(system.least_log_det)(slopes)


@pytest.mark.parametrize(
    "tune", [tuning.CPU, tuning.CPU._replace(pass_elements=64), tuning.ACCELERATOR]
)
def test_tiles_give_the_systems_sums(tune):
    @jax.jit
    def in_tiles(system, y):
        tiles = Tiles.of(system)
        z, theta, solved = descend(tiles, y)
        return z, theta, solved, tiles.jacobians(z), tiles.window(z)

    system, y = random_system(0, 0.5)
    with tuning.use(tune):
        z, theta, solved, jacobians, (most, width) = jax.device_get(in_tiles(system, y))
    expected = plainly(system, z)
    assert solved.all() and np.abs(theta - y).max() < 1.01e-4
    for found, plain in zip((theta, jacobians, most - width), expected, strict=True):
        np.testing.assert_allclose(found, plain, atol=1e-5)
    np.testing.assert_allclose(most, np.trace(jacobians, axis1=1, axis2=2) - SIZE, atol=1e-5)


def test_a_screened_ratio_has_the_true_mean_and_stays_in_its_window():
    @jax.jit
    def gains(system, z, jacobian, uniforms):
        found = jax.vmap(determinant.screen, (None, None, 0))(system, z, uniforms)
        return found.passes, jax.vmap(determinant.gain, (0, None))(found, jacobian)

    uniforms = np.random.default_rng(0).random((20_000, 2), np.float32)
    for seed, spread in enumerate([0.05, 0.1, 0.3, 0.5, 1.0]):
        system, z = random_system(seed, spread)
        _, (jacobian, *_), (least, *_) = jax.device_get(plainly(system, z))
        passes, nats = jax.device_get(gains(system, z[:, 0], jacobian, uniforms))
        most = np.trace(np.float64(jacobian)) - SIZE
        shortfall = most - np.linalg.slogdet(np.float64(jacobian))[1]
        assert nats.max() < most - least and (spread > 0.1 or passes.mean() < 0.8)
        laws.assert_mean(np.where(passes, np.expm1(nats), 0), np.expm1(shortfall), atol=2e-5)

"""The radial envelope by itself, on bounds whose integrals are known."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxmc.envelopes.shells import chunks, radial
from tests import laws

SEED = jnp.uint32(1), jnp.uint32(2)


def accepted(radii, precision, gradient, count=1 << 16):
    """The draws from exp(bound), and an estimate of its log mass."""

    @jax.jit
    def run(radii, precision, gradient):
        shells = len(radii)
        bound = radial.Bound(
            radii,
            jnp.stack([precision] * shells),
            jnp.stack([gradient] * (shells + 1)),
            jnp.zeros(shells + 1),
        )
        envelope = radial.Radial.of(bound)
        found, u, _ = envelope.propose(SEED, jnp.arange(count, dtype=jnp.uint32))
        return found, u, envelope.log_mass, envelope.height(found.z)

    found, u, log_mass, height = jax.device_get(run(*map(np.float32, (radii, precision, gradient))))
    assert found.ceiling.max() < 1e-4
    np.testing.assert_allclose(height, found.bound, atol=1e-3)
    return found.z.T[u < np.exp(found.ceiling)], log_mass + np.log(np.exp(found.ceiling).mean())


def test_a_normal_bound_gives_that_normal_and_its_mass():
    precision, gradient = np.diag([1.0, 1.5, 2.0]) + 0.2, np.array([0.1, -0.2, 0.0])
    z, log_z = accepted(radial.radii(3), precision, gradient)
    mean = np.linalg.solve(precision, gradient)
    laws.assert_mean(z, mean)
    laws.assert_cdf((((z - mean) @ precision) * (z - mean)).sum(1), stats.chi2(3).cdf)
    assert abs(log_z + stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(0)) < 0.02


def test_the_tail_is_exponential_in_the_radius():
    z, log_z = accepted(radial.radii(3) / 1e4, 1e3 * np.eye(3), np.zeros(3))
    scale = 2 / (0.1 * radial.radii(3)[-1])
    laws.assert_cdf(np.linalg.norm(z, axis=1), stats.gamma(3, scale=scale).cdf)
    assert abs(log_z - np.log(4 * np.pi * special.gamma(3) * scale**3)) < 0.02


def test_a_pass_counts_each_row_once_and_keeps_the_digits_of_ties():
    rows = np.full(100_003, 0.1, np.float32)
    total, twice = chunks.over_rows(lambda a, new: (jnp.where(new, a, 0).sum(), 2 * a), rows, 4096)
    np.testing.assert_allclose(total, rows.sum(dtype=np.float64), rtol=1e-6)
    np.testing.assert_array_equal(twice, 2 * rows)

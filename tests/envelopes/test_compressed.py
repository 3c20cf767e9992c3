"""Very many normal rows in float32, against the closed form of the conjugate model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.tracing.differences import difference
from tests import laws, lowering

KEY = jax.random.key(0)
BASE = {"w": jaxmc.Box(jnp.full(2, -jnp.inf), jnp.inf), "sd": jaxmc.Box(0.0, jnp.inf)}


def log_density(p, x, y):
    return jax.scipy.stats.norm.logpdf(y, x @ p["w"], p["sd"]).sum() - jnp.log(p["sd"])


def data(rows, unit):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(rows), rng.integers(20, 70, rows)]
    return np.float32(x), np.float32(unit * (x @ [3, 0.05] + rng.normal(size=rows)))


def test_half_a_million_rows_in_any_units():
    for unit in 1e3, 1e-2:
        x, y = data(500_000, unit)
        draws = jax.device_get(
            jaxmc.sample(KEY, jaxmc.Target(log_density, BASE, args=(x, y)), (3000,))
        )
        x, sd, freedom = np.float64(x), np.float64(draws.value["sd"]), len(y) - 2
        mean, (squares,), *_ = np.linalg.lstsq(x, np.float64(y), rcond=None)
        whitened = (draws.value["w"] - mean) @ np.linalg.cholesky(x.T @ x) / sd[:, None]
        laws.assert_cdf(squares / sd**2, stats.chi2(freedom).cdf)
        laws.assert_cdf(whitened, stats.norm.cdf)
        log_z = special.gammaln(freedom / 2) - freedom / 2 * np.log(np.pi * squares)
        log_z -= np.log(2) + np.linalg.slogdet(x.T @ x)[1] / 2
        laws.assert_mean(draws.gumbel, log_z + np.euler_gamma, atol=3e-7 * abs(log_z))
        assert draws.steps.mean() < 2


def test_it_lowers_for_accelerators():
    def run(key, x, y):
        return jaxmc.sample(key, jaxmc.Target(log_density, BASE, args=(x, y)), (100,))

    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        lowering.for_accelerators(run, KEY, *data(20_000, 1))


@pytest.mark.portable
@pytest.mark.parametrize("linear", [False, True])
def test_a_difference_is_that_of_float64(linear):
    def fn(x, np_=jnp):
        ones = np_.ones((1000, 3), x.dtype)
        rows = (np_.log(np_.abs(x))[None] * ones + 7).sum() - (ones @ (x**2 / np_.sqrt(x[1]))).sum()
        rest = np_.where(x > 1, np_.exp(x) * x[::-1], np_.expm1(-x) ** 3) + np_.sin(x) / 1000
        return 1e6 + rows + 100 * (rest[np.array([0, 2, 2])] + np_.log1p(x**2)).sum()

    start = np.float32([-0.7, 1.9, 1.1])
    ends = np.float32(start + np.outer([1e-5, 1e-3, 0.4, -1.5], [1, 0.5, -1]))
    found = jax.jit(jax.vmap(lambda end: difference(fn, jnp.asarray(start), end, linear)))(ends)
    exact = [fn(np.float64(end), np) - fn(np.float64(start), np) for end in ends]
    np.testing.assert_allclose(found, exact, rtol=2e-5, atol=2e-3 * linear)

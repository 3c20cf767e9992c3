"""Very many normal rows in float32, against the closed form of the conjugate model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.envelopes import running
from jaxmc.envelopes.compressed import Compressed
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.structure import split
from jaxmc.tracing.differences import difference
from jaxmc.tracing.problem import Problem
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


def test_a_transport_envelope_that_judges_as_it_proposes_counts_the_density_once():
    """For many draws it does so. The prior's slope moves the mean by a tenth of a deviation."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(20_000, 2)))
    y = np.float32(x.sum(1) + rng.normal(size=len(x)))

    def with_a_prior(w):
        return -((y - x @ w) ** 2).sum() / 2 - 5 * jnp.exp(w).sum()

    problem = Problem.of(jaxmc.Target(with_a_prior, BASE["w"]), "")
    method = Compressed(Transport(split.find(problem).structure, np.inf, 1000))
    draws = jax.jit(lambda key: running.draw(method, key, problem, (2000,), 1000).draws)(KEY)
    assert draws.exact.all()
    x, mode = np.float64(x), np.ones(2)
    for _ in range(3):
        precision = x.T @ x + np.diag(5 * np.exp(mode))
        mode += np.linalg.solve(precision, (y - x @ mode) @ x - 5 * np.exp(mode))
    whitened = (np.asarray(draws.value) - mode) @ np.linalg.cholesky(precision)
    laws.assert_cdf(whitened, stats.norm.cdf)

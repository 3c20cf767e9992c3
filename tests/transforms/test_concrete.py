import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
INF = np.inf


def test_two_live_classes_follow_the_logistic_law():
    logits, temperature = np.array([0.7, -INF, 0.0], "f4"), 0.6
    law = stats.logistic(0.7 / temperature, 1 / temperature)
    log_sample = np.asarray(
        jaxmc.relaxed_log_sample(KEY, np.tile(logits, (20_000, 1)), temperature)
    )
    odds = log_sample[:, 0] - log_sample[:, 2]
    laws.assert_cdf(odds, law.cdf)
    of_log = jaxmc.relaxed_log_density(log_sample, logits, temperature, of_log=True)
    np.testing.assert_allclose(of_log, law.logpdf(odds), atol=1e-4)


def test_the_density_integrates_to_the_moments_of_the_samples():
    logits = np.tile(np.array([0.5, 0.0, -0.3], "f4"), (100_000, 1))
    uniform = np.random.default_rng(0).dirichlet(np.ones(3), len(logits)).astype("f4")
    ratios = np.exp(jaxmc.relaxed_log_density(np.log(uniform), logits, 1.5)) / 2
    laws.assert_mean(ratios, 1)
    draw = jaxmc.perturb(jaxmc.solvers.argmax, gradient=jaxmc.gradients.Relaxed(1.5))
    samples = np.asarray(draw(KEY, logits))
    laws.assert_mean(ratios[:, None] * uniform - samples, 0)
    np.testing.assert_allclose(np.exp(jaxmc.relaxed_log_sample(KEY, logits, 1.5)), samples, 1e-4)


def test_a_cold_sample_has_a_finite_density_and_gradient():
    logits = np.tile(np.array([3, 0, -INF, -8], "f2"), (5000, 1))

    def density(logits, log_sample):
        return jaxmc.relaxed_log_density(log_sample, logits, 0.005)

    @jax.jit
    def run(logits):
        log_sample = jaxmc.relaxed_log_sample(KEY, logits, 0.005)
        score = jax.grad(lambda x: density(x, log_sample).sum())(logits)
        pathwise = jax.grad(lambda x: density(x, jaxmc.relaxed_log_sample(KEY, x, 0.005)).sum())
        return log_sample, density(logits, log_sample), score, pathwise(logits)

    log_sample, value, score, pathwise = (np.asarray(x, float) for x in run(logits))
    live = log_sample[:, [0, 1, 3]]
    shares = special.log_softmax([3, 0, -8] - 0.005 * live, -1)
    np.testing.assert_allclose(value, np.log(2 * 0.005**2) + (shares - live).sum(-1), 1e-5)
    assert np.isfinite(value).all() and np.isfinite(pathwise).all()
    laws.assert_mean(score, 0)


def test_off_the_support_and_bad_input():
    halves = jnp.log(jnp.array([0.5, 0.5, 0.0]))
    assert jaxmc.relaxed_log_density(halves, jnp.zeros(3), 1.0) == -INF
    with pytest.raises(jaxmc.SamplingError, match="draw it with relaxed_log_sample"):
        jaxmc.relaxed_log_density(jnp.exp(halves), jnp.zeros(3), 1.0)
    with pytest.raises(jaxmc.SamplingError, match="at 0 there is no density"):
        jaxmc.relaxed_log_density(halves, jnp.zeros(3), 0.0)
    with pytest.raises(ValueError, match="3 classes"):
        jaxmc.relaxed_log_density(halves, jnp.zeros(4), 1.0)

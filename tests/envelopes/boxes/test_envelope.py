import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, SamplingError, Target
from tests import cases, laws

KEY = jax.random.key(0)
INF = np.inf


@pytest.mark.parametrize("name", cases.POSTERIORS)
def test_posterior_and_its_bracket(name):
    make, log_z, _, _ = cases.POSTERIORS[name]
    envelope = jaxmc.envelope(make(), max_regions=2048)
    lower, upper = envelope.log_normalizer_bounds
    # The reference is rounded to four decimals.
    assert lower - 1e-4 <= log_z <= upper + 1e-4
    assert upper - lower < 0.5
    draws = envelope.sample(KEY, (200_000,))
    cases.assert_posterior(draws, name)
    laws.assert_independent(draws.gumbel[1:], draws.gumbel[:-1])


@pytest.mark.parametrize("features", cases.CANCER)
def test_logistic_regression(features):
    log_z, mean = cases.CANCER[features]
    envelope = jaxmc.envelope(cases.cancer(features), max_regions=4096)
    lower, upper = envelope.log_normalizer_bounds
    assert lower < log_z < upper
    draws = envelope.sample(KEY, (20_000,))
    laws.assert_mean(draws.value, mean, atol=0.005)
    laws.assert_mean(draws.gumbel, log_z + np.euler_gamma, atol=0.005)
    assert envelope.acceptance_rate > 0.15


def test_a_coarse_envelope_is_slow_but_right():
    fine, coarse = (jaxmc.envelope(cases.clutter(2), max_regions=size) for size in (2048, 64))
    assert coarse.log_normalizer_bounds[0] < fine.log_normalizer_bounds[0]
    assert fine.log_normalizer_bounds[1] < coarse.log_normalizer_bounds[1]
    draws = coarse.sample(KEY, (200_000,))
    cases.assert_posterior(draws, "clutter-2")
    rate = np.exp(cases.CLUTTER[2][0] - float(coarse.partition.log_mass))
    assert rate < 0.8
    laws.assert_frequencies(
        np.minimum(draws.steps, 500) - 1, stats.geom.pmf(np.arange(1, 501), rate)
    )

    short = coarse.sample(KEY, (200_000,), max_steps=3, throw=False)
    assert not short.exact.all() and np.isnan(short.value[~short.exact]).all()
    np.testing.assert_allclose(short.value[short.exact], draws.value[short.exact], atol=1e-6)


def regression(w, x, y):
    return -0.5 * ((y - x @ w) ** 2).sum()


@pytest.mark.portable
def test_raw_correlated_covariates_on_an_infinite_box():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 60)
    x = np.column_stack([np.ones(60), year, 1e-3 * (year + rng.normal(size=60) - 2000)]).astype("f")
    y = (x @ [-200, 0.1, 500] + rng.normal(size=60)).astype("f")
    draws = jaxmc.sample(KEY, Target(regression, Box(jnp.full(3, -INF), INF), (x, y)), (20_000,))
    x = x.astype(float)
    white = (np.asarray(draws.value, float) - np.linalg.lstsq(x, y)[0]) @ np.linalg.cholesky(
        x.T @ x
    )
    laws.assert_cdf(white, stats.norm.cdf)
    laws.assert_cdf((white**2).sum(1), stats.chi2(3).cdf)


def test_modes_that_whitening_misses_and_ends_that_it_crosses():
    def log_density(x, second):
        u, v = x[0] + x[1], x[0] - x[1]
        return jnp.logaddexp(
            -(u**2) / 8 - 50 * v**2, second - 2 * ((x - jnp.array([40.0, -25.0])) ** 2).sum()
        )

    def draw(second, low):
        return jaxmc.sample(
            KEY, Target(log_density, Box(jnp.full(2, low), INF), (second,)), (50_000,)
        )

    draws = jax.vmap(draw)(jnp.array([0.0, -INF, -INF]), jnp.array([-INF, -3.2, -0.5]))
    assert draws.exact.all()
    ridge, ball = np.pi * 2 * 0.1, np.pi / 2
    laws.assert_mean(draws.value[0, :, 0] > 20, ball / (ridge + ball))
    plain = (
        np.random.default_rng(0).normal(size=(2_000_000, 2)) * [2, 0.1] @ [[0.5, 0.5], [0.5, -0.5]]
    )
    for row, low in [(1, -3.2), (2, -0.5)]:
        assert draws.value[row].min() > low
        kept = plain[plain.min(1) > low]
        assert stats.ks_2samp(draws.value[row, :, 1], kept[:, 1]).pvalue > laws.FALSE_ALARM
        laws.assert_mean(
            draws.gumbel[row], np.log(ridge * len(kept) / len(plain)) + np.euler_gamma, 2e-3
        )


class Exponential(jaxmc.Base):
    """A user's base, with no `log_density`."""

    def support(self):
        return jnp.zeros(()), jnp.full((), jnp.inf)

    def log_mass(self, low, high):
        return -low + jnp.log(-jnp.expm1(low - high))

    def quantile(self, u, low, high):
        return low - jnp.log1p(u * jnp.expm1(low - high))


def test_a_product_of_continuous_discrete_and_user_defined_bases():
    centers = jnp.array([-2.0, 0.0, 3.0])

    def log_density(x):
        return -2 * (x["z"][0] - centers[x["k"]]) ** 2 - x["wait"]

    base = {"k": jaxmc.Integers(0, 3), "wait": Exponential(), "z": (Normal(0.0, 2.0),)}
    draws = jaxmc.sample(KEY, Target(log_density, base), (50_000,))
    evidence = stats.norm.pdf(centers, 0, np.sqrt(4.25)) * np.sqrt(np.pi / 2)
    laws.assert_frequencies(draws.value["k"], evidence)
    laws.assert_cdf(draws.value["wait"], stats.expon(scale=0.5).cdf)
    laws.assert_cdf(
        draws.value["z"][0] - centers[draws.value["k"]] / 1.0625, stats.norm(0, 4.25**-0.5).cdf
    )
    laws.assert_gumbel(draws.gumbel, np.log(evidence.sum() / 2))


def test_a_discrete_target_against_enumeration():
    couplings = np.triu(np.random.default_rng(0).normal(0, 0.5, (6, 6))).astype(np.float32)
    states = np.array(list(itertools.product([-1, 1], repeat=6)))
    energies = np.einsum("si,ij,sj->s", states, couplings, states) + states[:, 0]
    envelope = jaxmc.envelope(
        Target(lambda x: x @ couplings @ x + x[0], jaxmc.Spins(6)), max_regions=128
    )
    np.testing.assert_allclose(
        envelope.log_normalizer_bounds, special.logsumexp(energies), atol=1e-3
    )
    draws = envelope.sample(KEY, (100_000,))
    laws.assert_frequencies(
        (np.asarray(draws.value) > 0) @ 2 ** np.arange(6)[::-1], np.exp(energies)
    )


def test_a_user_s_bound_serves_a_density_that_has_no_rules():
    def log_density(x):
        return -jnp.linalg.eigvalsh(jnp.diag(x**2)).sum()

    target = Target(
        log_density, Normal(jnp.zeros(2), 1.0), bound=lambda a, b: log_density(jnp.clip(0.0, a, b))
    )
    laws.assert_cdf(jaxmc.sample(KEY, target, (20_000,)).value, stats.norm(0, 3**-0.5).cdf)


def test_envelopes_pass_through_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def build(loc, scale, low, high):
        return jaxmc.envelope(
            Target(jnp.zeros_like, Normal(loc, scale, low, high)), max_regions=128
        )

    envelopes = build(*jnp.array([[0, 1, 5.5, 1e6], [0, 1, 9, INF], [1.1, 0.005, -1, 1]]).T)
    lower, upper = envelopes.log_normalizer_bounds
    assert (lower < 0).all() and (upper > 0).all() and (upper - lower < 0.01).all()
    draws = jax.vmap(lambda envelope: envelope.sample(KEY, (100_000,)))(envelopes)
    laws.assert_mean(draws.value.T, [5.671410, 9.108523, 0.999751], atol=1e-6)
    with pytest.raises(ValueError, match="under vmap"):
        envelopes.sample(KEY)


def test_float64(x64):
    target = Target(cases.normal_log_density, Box(jnp.full(2, -INF), INF), (1.0, 1e-9))
    draws = jaxmc.sample(KEY, target, (20_000,))
    assert draws.value.dtype == np.float64
    laws.assert_cdf(draws.value, stats.norm(1, 1e-9).cdf)


def test_float64_sees_mass_at_its_far_edge(x64):
    def draw(power):
        return jaxmc.sample(KEY, Target(lambda x: -power * jnp.log(x), Box(1.0, INF)), (20_000,))

    draws = jax.vmap(draw)(jnp.array([1.0, 1.05]))
    assert (draws.status[0] == jaxmc.Status.UNBOUNDED.value).all()
    laws.assert_cdf(np.log(draws.value[1]), stats.expon(scale=20).cdf)


def test_building_raises_for_an_improper_target():
    with pytest.raises(SamplingError, match=r"UNBOUNDED.*improper"):
        jaxmc.envelope(Target(jnp.zeros_like, Box(0.0, INF)), max_regions=128)


def test_a_face_without_a_bound_is_named_and_not_called_improper():
    """The log-gamma functions of a beta likelihood have poles at a size of 0, which cancel."""

    def log_density(p):
        a, b = p["size"] * p["share"], p["size"] * (1 - p["share"])
        poles = jax.lax.lgamma(a + b) - jax.lax.lgamma(a) - jax.lax.lgamma(b)
        return 3 * poles - 4 * a - b

    base = {"share": Box(0.1, 0.9), "size": Box(0.0, 50.0)}
    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*at an end of size"):
        jaxmc.sample(KEY, Target(log_density, base), (1000,), max_regions=4096)


@pytest.mark.parametrize("max_regions", [1, 2.5, 10**9])
def test_absurd_sizes(max_regions):
    with pytest.raises((TypeError, ValueError), match="max_regions"):
        jaxmc.envelope(cases.clutter(1), max_regions=max_regions)

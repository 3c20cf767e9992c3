"""CI's newest environment has ArviZ 1.x, and the others 0.x. The draws here are SciPy's."""

import arviz
import jax
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc
from tests import laws

pytestmark = pytest.mark.portable

OLD = arviz.__version__.startswith("0.")
Y = np.float32(1 + np.sin(np.arange(12)))


def as_draws(shape, **value):
    value = {name: np.float32(leaf) for name, leaf in value.items()}
    return jaxmc.Draws(value, np.zeros(shape), np.zeros(shape, int), np.ones(shape, int))


def normal_mean(y, prior):
    mean = numpyro.sample("mean", dist.Normal(0.0, prior))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def posterior(y, prior):
    variance = 1 / (len(y) + prior**-2)
    return variance * y.sum(), variance


def fit(prior):
    mean, variance = posterior(Y, prior)
    draws = stats.norm(mean, variance**0.5).rvs((2, 4000), random_state=0)
    target = jaxmc.from_numpyro(normal_mean, Y, prior)
    return jaxmc.to_arviz(as_draws((2, 4000), mean=draws), target)


def test_leave_one_out_has_its_closed_form_and_ranks_the_models():
    fits = {"wide": fit(2.0), "narrow": fit(0.1)}
    means, variances = np.transpose([posterior(np.delete(Y, at), 2.0) for at in range(len(Y))])
    expected = stats.norm.logpdf(Y, means, (1 + variances) ** 0.5)
    loo = arviz.loo(fits["wide"], pointwise=True)
    # A row's estimate has a standard error below 0.004, and leaving it in adds up to 0.08.
    np.testing.assert_allclose(loo.loo_i if OLD else loo.elpd_i, expected, atol=0.02)
    assert list(arviz.compare(fits).index) == ["wide", "narrow"]
    assert list(arviz.summary(fits["wide"]).index) == ["mean"]


def test_each_draw_has_a_prediction_of_its_own():
    data = fit(2.0)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "rows")
    noise = (data.posterior_predictive["y"] - data.posterior["mean"]).values
    laws.assert_cdf(noise, stats.norm.cdf)
    laws.assert_independent(noise[..., 0], noise[..., 1])
    laws.assert_independent(noise[..., 0], data.posterior["mean"])
    matplotlib.use("agg")
    plot = arviz.plot_ppc if OLD else arviz.plot_ppc_dist
    assert plot(data, **{"num_pp_samples" if OLD else "num_samples": 3}) is not None


def test_plates_events_scopes_weights_and_scans():
    counts = np.arange(24).reshape(2, 4, 3) % 3

    def model():
        with numpyro.handlers.scope(prefix="a"), numpyro.plate("groups", 2, dim=-2):
            rate = numpyro.sample("rate", dist.Exponential(np.ones(3)).to_event(1))
        with numpyro.plate("items", 4), numpyro.handlers.scale(scale=0.5):
            steps = numpyro.sample("steps", dist.Normal())
            numpyro.sample("counts", dist.Poisson(rate).to_event(1), obs=counts)
        numpyro.factor("penalty", -(steps**2).sum())

        def step(last, y):
            return numpyro.sample("series", dist.Normal(last + steps[0], 1e-3), obs=y), None

        scan(step, np.float32(0), Y)

    rng = np.random.default_rng(0)
    rate, steps = rng.exponential(size=(5, 2, 1, 3)), rng.normal(size=(5, 4))
    draws = as_draws((5,), **{"a/rate": rate, "steps": steps})
    options = {"coords": {"items": list("wxyz")}, "observed_data": {"extra": Y}}
    data = jaxmc.to_arviz(draws, jaxmc.from_numpyro(model), constant_data={"x": Y}, **options)
    scope = "a/" if OLD else "a."
    assert data.posterior[f"{scope}rate"].dims[2] == f"{scope}groups"
    assert list(data.posterior["steps"]["items"]) == list("wxyz")
    assert sorted(data.sample_stats.data_vars) == ["gumbel", "steps_"]
    assert sorted(data.observed_data.data_vars) == ["counts", "extra", "series"]
    assert sorted(data.log_likelihood.data_vars) == ["counts", "series"]
    assert data.log_likelihood["counts"].dims[3:] == ("items",) and "x" in data.constant_data
    expected = 0.5 * stats.poisson.logpmf(counts, rate).sum(-1)
    np.testing.assert_allclose(data.log_likelihood["counts"][0], expected, 1e-5)
    assert data.posterior_predictive["counts"].shape == (1, 5, 2, 4, 3)
    ahead = np.r_[0, Y[:-1]] + steps[:, :1]
    np.testing.assert_allclose(data.posterior_predictive["series"][0], ahead, atol=0.01)


def test_a_lone_factor_is_the_likelihood():
    def model():
        numpyro.factor("fit", -abs(numpyro.sample("m", dist.Normal())[None] - Y))

    data = jaxmc.to_arviz(as_draws((2,), m=[0.0, 1.0]), jaxmc.from_numpyro(model))
    np.testing.assert_allclose(data.log_likelihood["fit"][0], [-abs(Y), -abs(Y - 1)], 1e-6)


@pytest.mark.parametrize(("shape", "chains"), [((), (1, 1)), ((5,), (1, 5)), ((2, 5), (2, 5))])
def test_arviz_reads_chains_names_and_dims(shape, chains):
    draws = as_draws(shape, w=np.random.default_rng(0).normal(size=(*shape, 3)))
    data = jaxmc.to_arviz(draws, dims={"w": ["feature"]})
    assert data.posterior["w"].dims == ("chain", "draw", "feature")
    np.testing.assert_array_equal(data.posterior["w"], draws.value["w"].reshape(*chains, 3))
    assert data.sample_stats["steps"].shape == chains
    with pytest.raises(jaxmc.SamplingError, match="OUT_OF_STEPS"):
        jaxmc.to_arviz(draws._replace(status=np.ones(shape, int)))


def test_what_would_give_wrong_groups_is_refused():
    y, draws = Y.copy(), as_draws((2,), mean=[0.0, 1.0])
    target = jaxmc.from_numpyro(normal_mean, y, 1.0)
    with pytest.raises(ValueError, match="axis 'draw'"):
        jaxmc.to_arviz(as_draws((2,), draw=[0.0, 1.0]))
    with pytest.raises(ValueError, match=r"shapes \{'other'"):
        jaxmc.to_arviz(as_draws((2,), other=[0.0, 1.0]), target)
    with pytest.raises(ValueError, match="lost its numpyro model"):
        jaxmc.to_arviz(draws, jax.tree.map(lambda leaf: leaf, target))
    y[3] += 1
    with pytest.raises(ValueError, match="data have changed"):
        jaxmc.to_arviz(draws, target)

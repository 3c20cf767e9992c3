"""Draws and estimates from small numpyro models, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import PartitionSpec
from scipy import special, stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
DRAWS, TOSSES = 20_000, 3


def coin(heads, prior=0.5):
    bias = numpyro.sample("bias", dist.Beta(prior, 0.5))
    numpyro.deterministic("odds", bias / (1 - bias))
    numpyro.deterministic("likely", bias > 0.5)
    numpyro.sample("heads", dist.Binomial(TOSSES, bias), obs=heads)


def posterior(heads, prior=0.5):
    return stats.beta(heads + prior, TOSSES - heads + 0.5)


def assert_close(estimate, expected):
    assert abs(estimate.value - expected) < stats.norm.isf(laws.FALSE_ALARM / 2) * estimate.stderr


def test_a_prior_with_poles_gives_the_right_law_and_evidence():
    for heads in (0, 2):
        target = jaxmc.from_numpyro(coin, heads, 0.5)
        draws = jaxmc.sample(KEY, target, (DRAWS,))
        bias, odds, likely = (np.asarray(draws.value[name]) for name in ("bias", "odds", "likely"))
        laws.assert_cdf(bias, posterior(heads).cdf)
        np.testing.assert_allclose(odds, bias / (1 - bias), 1e-3)
        np.testing.assert_array_equal(likely, bias > 0.5)
        log_z = stats.betabinom.logpmf(heads, TOSSES, 0.5, 0.5)
        assert_close(jaxmc.log_normalizer(KEY, target, DRAWS), log_z)


def test_a_change_point_between_two_rates_with_poles():
    counts = np.array([4, 5, 6, 1, 0, 1])

    def model():
        day = numpyro.sample("day", dist.DiscreteUniform(1, 5))
        rates = numpyro.sample("rates", dist.Gamma(0.5, 0.5).expand([2]))
        rate = jnp.where(jnp.arange(6) < day, rates[0], rates[1])
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    def log_evidence(part):
        return special.gammaln(0.5 + part.sum()) - (0.5 + part.sum()) * np.log(0.5 + len(part))

    weights = [log_evidence(counts[:day]) + log_evidence(counts[day:]) for day in range(1, 6)]
    days = jaxmc.sample(KEY, jaxmc.from_numpyro(model), (4000,)).value["day"]
    laws.assert_frequencies(days - 1, special.softmax(weights))


def test_expectation_and_entropy_are_of_the_sites():
    target = jaxmc.from_numpyro(coin, 2, 0.5)
    assert_close(jaxmc.expectation(KEY, target, lambda v: v["likely"], DRAWS), posterior(2).sf(0.5))
    assert_close(jaxmc.entropy(KEY, target, DRAWS), posterior(2).entropy())


def test_the_gradient_of_the_entropy_counts_the_jacobian():
    slope = jax.grad(lambda a: jaxmc.entropy(KEY, jaxmc.from_numpyro(coin, 2, a), DRAWS).value)(0.5)
    a, b = 2.5, 1.5
    expected = (a + b - 2) * special.polygamma(1, a + b) - (a - 1) * special.polygamma(1, a)
    # The score's terms have a deviation below 1, so this is over five standard errors. In the
    # logit's coordinates the slope would be 0.09 higher.
    assert abs(slope - expected) < 0.035


def test_traced_data_on_several_devices_and_a_failed_row():
    def draw(key, prior):
        return jaxmc.astar(key, jaxmc.from_numpyro(coin, 1, prior))

    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    rows = PartitionSpec("rows")
    each = jax.jit(jax.shard_map(jax.vmap(draw), mesh=mesh, in_specs=rows, out_specs=rows))
    priors = np.r_[np.nan, np.full(1999, 4.0)].astype(np.float32)
    draws = jax.tree.map(np.asarray, each(jax.random.split(KEY, 2000), priors))
    assert draws.exact.tolist() == [False] + [True] * 1999
    assert np.isnan([draws.value["bias"][0], draws.value["odds"][0]]).all()
    laws.assert_cdf(draws.value["bias"][1:], posterior(1, 4.0).cdf)


def test_gradients_pass_through_the_readout_and_a_computed_end():
    def model(width):
        numpyro.deterministic("area", width * numpyro.sample("x", dist.Uniform(0.0, 2 * width)))

    def area(width):
        return jaxmc.astar(KEY, jaxmc.from_numpyro(model, width)).value["area"]

    # At a fixed quantile, the area is proportional to the square of the width.
    value, slope = jax.jit(jax.value_and_grad(area))(3.0)
    np.testing.assert_allclose(slope, 2 * value / 3, 1e-3)


def test_a_readout_that_ignores_x_is_blank_where_the_draw_failed():
    def readout(x, level):
        return {"level": level, "count": jnp.int32(3)}

    target = jaxmc.Target(lambda x, level: level, jaxmc.Integers(0, 2), (np.nan,), readout=readout)
    with pytest.raises(jaxmc.SamplingError) as failure:
        jaxmc.astar(KEY, target, (2,))
    assert failure.value.result.value["count"].tolist() == [np.iinfo(np.int32).min] * 2
    with pytest.raises(TypeError, match="log_jacobian"):
        jaxmc.entropy(KEY, target, 10)


def test_a_probability_that_rounds_to_one_has_a_finite_slope():
    def model(x):
        p = jax.nn.sigmoid(numpyro.sample("w", dist.Normal()) * x)
        numpyro.sample("y", dist.Bernoulli(p), obs=np.array([1, 0, 1]))

    def log_density(x):
        return jaxmc.from_numpyro(model, x).evaluate({"w": jnp.ones(())})

    for derivative in (jax.grad, jax.jacfwd):
        slopes = jax.jit(derivative(log_density))(jnp.array([40.0, -200.0, 0.0]))
        np.testing.assert_allclose(slopes, [0, 0, 0.5], atol=1e-6)

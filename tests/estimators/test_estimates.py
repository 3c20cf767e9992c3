"""Values, error bars and gradients against closed forms, quadrature and enumeration."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc
from jaxmc import Box, Integers, Normal, Spins, Target
from tests import cases, laws
from tests.given import differences

KEY = jax.random.key(0)


def estimates(key, target, fn, count, **options):
    """All three, which share one compiled sampler."""
    return (
        jaxmc.log_normalizer(key, target, count, **options),
        jaxmc.expectation(key, target, fn, count, **options),
        jaxmc.entropy(key, target, count, **options),
    )


def over_keys(make, theta, repeats, derivative=jax.jacrev):
    """The values, errors and Jacobians of `make(key, theta)`, each `[repeats, estimates, ...]`."""

    def flat(theta, key):
        results = make(key, theta)
        value, stderr = (
            jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(part)])
            for part in zip(*results, strict=True)
        )
        return value, (value, stderr)

    each = jax.vmap(derivative(flat, has_aux=True), (None, 0))
    jacobian, (value, stderr) = each(jnp.asarray(theta), jax.random.split(KEY, repeats))
    return np.asarray(value), np.asarray(stderr), np.asarray(jacobian)


def assert_unbiased(found, exact, theta):
    laws.assert_mean(found[0], exact(np.asarray(theta, np.float64)), atol=1e-5)
    laws.assert_mean(found[2], differences(exact, theta), atol=1e-5)


# A weight in args, one closed over by the density, one in fn, then loc, scale and both ends.
THETA = [0.7, 0.5, 1.3, 0.2, 1.5, -1.0, 2.0]


def on_a_line(count):
    def make(key, theta):
        def log_density(x, weight):
            return weight * x - jnp.abs(x - theta[1])

        def fn(x):
            return jnp.stack([jnp.sin(theta[2] * x), x**2]), x > 0.3

        return estimates(key, Target(log_density, Normal(*theta[3:]), (theta[0],)), fn, count)

    return make


def exact_on_a_line(theta):
    weight, kink, frequency, loc, scale, low, high = theta
    prior = stats.norm(loc, scale)
    mass = prior.cdf(high) - prior.cdf(low)

    def terms(x):
        height = weight * x - abs(x - kink) + prior.logpdf(x) - np.log(mass)
        return np.exp(height) * np.array([1, np.sin(frequency * x), x**2, x > 0.3, height])

    z, *sums = integrate.quad_vec(terms, low, high, points=[0.3, kink])[0]
    return np.array([np.log(z), *np.divide(sums[:3], z), np.log(z) - sums[3] / z])


@pytest.mark.portable
def test_two_draws_have_no_bias():
    found = over_keys(on_a_line(2), THETA, 40_000)
    assert_unbiased(found, exact_on_a_line, THETA)
    laws.assert_mean((found[0] - exact_on_a_line(THETA)) ** 2 - found[1] ** 2, 0.0)


def test_many_draws_have_no_bias_and_the_right_coverage():
    found = over_keys(on_a_line(300), THETA, 2000, jax.jacfwd)
    assert_unbiased(found, exact_on_a_line, THETA)
    laws.assert_mean(np.abs(found[0] - exact_on_a_line(THETA)) < 1.96 * found[1], 0.95, atol=0.005)
    # Counting the proposals beats summing the times.
    assert found[0][:, 0].var() < 0.7 * special.polygamma(1, 300)


def test_the_ends_of_a_mixed_base_in_several_dimensions():
    def make(key, theta):
        def log_density(x):
            return -(1.0 + x["k"]) * x["y"][0] - theta[3] * x["y"][1]

        ends = jnp.stack([theta[0], theta[1]]), jnp.stack([theta[2], jnp.inf])
        target = Target(log_density, {"k": Integers(0, 2), "y": Box(*ends)})
        return estimates(key, target, lambda x: (x["k"], x["y"].prod()), 2, max_regions=128)

    def exact(theta):
        low, start, high, rate = theta
        rates = np.array([1.0, 2.0])
        masses = (np.exp(-rates * low) - np.exp(-rates * high)) / rates
        first = (low * np.exp(-rates * low) - high * np.exp(-rates * high) + masses) / rates
        z = masses.sum()
        entropy = np.log(z) + rates @ first / z + 1 - np.log(rate)
        log_z = np.log(z) - rate * start - np.log(rate)
        return np.array([log_z, masses[1] / z, first.sum() / z * (start + 1 / rate), entropy])

    theta = [-0.5, 0.3, 1.0, 2.0]
    assert_unbiased(over_keys(make, theta, 10_000), exact, theta)


@pytest.mark.optimised
def test_spins_against_enumeration():
    def make(key, theta):
        target = Target(lambda s: theta[0] * (s[1:] * s[:-1]).sum() + theta[1] * s[0], Spins(3))
        return estimates(key, target, lambda s: s[2] > theta[1], 2, max_steps=30)

    def exact(theta):
        s = np.array(list(itertools.product([-1, 1], repeat=3)))
        heights = theta[0] * (s[:, 1:] * s[:, :-1]).sum(1) + theta[1] * s[:, 0]
        p = special.softmax(heights)
        return np.array([special.logsumexp(heights), p @ (s[:, 2] > 0), stats.entropy(p)])

    assert_unbiased(over_keys(make, [0.6, -0.4], 20_000), exact, [0.6, -0.4])


def test_the_entropy_of_masked_logits():
    def make(key, logits):
        return [jaxmc.entropy(key, Target(lambda i: logits[i], Integers(0, 3)), 8, max_steps=30)]

    value, _, gradient = over_keys(make, [0.0, 1.0, -np.inf], 10_000)
    laws.assert_mean(value, 0.5822, atol=1e-4)
    laws.assert_mean(gradient, [0.1966, -0.1966, 0.0], atol=1e-4)


@pytest.mark.parametrize("max_regions", [None, 2], ids=["searches", "envelope"])
def test_the_mass_and_its_gradient_are_unbiased_on_request(max_regions):
    def mass(theta, key):
        target = Target(lambda x: -theta[0] * x**2, Box(0.0, theta[1]))
        estimate = jaxmc.log_normalizer(key, target, 4, unbiased="mass", max_regions=max_regions)
        return jnp.exp(estimate.value)

    def exact(theta):
        return np.sqrt(np.pi / theta[0]) * special.erf(np.sqrt(theta[0]) * theta[1]) / 2

    theta = np.array([3.0, 0.8], np.float32)
    each = jax.jit(jax.vmap(jax.value_and_grad(mass), (None, 0)))
    value, gradient = each(theta, jax.random.split(KEY, 10_000))
    assert_unbiased((value, None, gradient), exact, theta)


@pytest.mark.parametrize(("unbiased", "message"), [("mass", "2 or more"), (True, '"log" or')])
def test_what_cannot_be_unbiased_is_refused(unbiased, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.log_normalizer(KEY, Target(jnp.sin, Box(0.0, 1.0)), 1, unbiased=unbiased)


def test_an_estimate_is_a_pair_that_keeps_its_status():
    def log_z(rate):
        return jaxmc.log_normalizer(KEY, Target(lambda x: -rate * x, Box(0.0, 1.0)), 2)

    value, stderr = estimate = jax.jit(jax.vmap(log_z))(jnp.array([1.0, np.nan]))
    assert np.isfinite([value, stderr]).tolist() == [[True, False]] * 2
    for copy in estimate, estimate._replace(value=0.0), pickle.loads(pickle.dumps(estimate)):
        assert copy.status.tolist() == [jaxmc.Status.EXACT, jaxmc.Status.INVALID_DENSITY]


def test_one_draw():
    def make(key, theta):
        target, fixed = (
            Target(lambda x, rate: -rate * x, Box(0.0, np.inf), (rate,))
            for rate in (theta[0], jax.lax.stop_gradient(theta[0]))
        )
        mean = jaxmc.expectation(key, fixed, lambda x: theta[1] * x, 1)
        return jaxmc.log_normalizer(key, target, 1), mean

    value, stderr, gradient = over_keys(make, [2.0, 3.0], 10_000)
    laws.assert_mean(value, [-np.log(2), 1.5])
    laws.assert_mean(gradient, [[-0.5, 0], [0, 0.5]])
    np.testing.assert_allclose(stderr, [[np.pi / 6**0.5, np.nan]] * len(stderr), rtol=1e-5)


@pytest.fixture(scope="module")
def truncated_normal():
    """The derivatives of the mean, of log Z, and of the log density at 1, by loc and scale."""

    def values(theta, low, high, key):
        base = Normal(theta[0], theta[1], low, high)
        target = Target(lambda x: 0.0, base)
        mean = jaxmc.expectation(key, target, lambda x: x, 100)
        log_z = jaxmc.log_normalizer(key, target, 100)
        return jnp.stack([mean.value, log_z.value, base.log_density(jnp.float32(1))])

    each = jax.vmap(jax.jacrev(values), (None, None, None, 0))
    return lambda theta, *ends: each(jnp.array(theta), *ends, jax.random.split(KEY, 4000))


def test_the_mean_of_a_far_tail(truncated_normal):
    gradients = truncated_normal([3.0, 0.07], 0.0, 1.0)
    laws.assert_mean(gradients[:, 0, 0], 0.001216, atol=1e-6)
    laws.assert_mean(gradients[:, 1], 0.0, atol=1e-2)


def test_an_infinite_end_gives_no_nan(truncated_normal):
    gradients = truncated_normal([0.0, 2.0], 0.0, np.inf)
    laws.assert_mean(gradients[:, :, 1], [np.sqrt(2 / np.pi), 0.0, -0.375], atol=1e-5)


def test_a_posterior_on_real_data():
    def log_z(scale):
        x, y = cases.cancer_data()
        target = Target(cases.logistic_likelihood, Normal(0.0, scale), (x[:, 0], y))
        return jaxmc.log_normalizer(KEY, target, 100_000)

    (value, stderr), gradient = jax.value_and_grad(log_z, has_aux=True)(2.0)
    assert abs(value + 179.5094) < 4.5 * stderr + 1e-4 and stderr < 1e-3
    assert gradient == pytest.approx((3.79686**2 + 0.32119**2) / 8 - 0.5, abs=4.5 * 0.31 / 316)

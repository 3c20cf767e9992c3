"""Gradients for parameters that move a wall, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import expon, multivariate_normal
from scipy import integrate, stats

import jaxmc
from jaxmc import Box, Normal, Target
from tests import given, laws

RNG = np.random.default_rng


def test_the_slope_of_a_normal_cdf_is_precise_far_from_the_mass():
    """With correlations 1/2, the coordinates are independent given a common factor."""

    def log_cdf(key, high):
        def log_density(x):
            return multivariate_normal.logpdf(x, jnp.zeros(5), 0.5 * jnp.eye(5) + 0.5)

        return jaxmc.log_normalizer(key, Target(log_density, Box(-jnp.inf, high)), 500).value

    def exact(high):
        def given_factor(t):
            return stats.norm.pdf(t) * stats.norm.cdf(high * 2**0.5 - t).prod()

        return np.log(integrate.quad(given_factor, -10, 10, epsabs=1e-13)[0])

    high = [3.0, 3.0, 1.0, 1e4, np.inf]
    x = RNG(0).multivariate_normal(np.zeros(5), 0.5 * np.eye(5) + 0.5, 40_000)
    x = np.float32(x[(x < high).all(1)][:20_000]).reshape(40, 500, 5)
    found = given.jacobians(log_cdf, high, x)
    laws.assert_mean(found, given.differences(exact, high), atol=1e-7)
    assert found.min() >= 0 and found[:, 0].std() < 5e-4


def test_slanted_walls_in_the_density_and_in_fn():
    """Under a standard normal, t = a · x / |a| is one too, and the wall truncates it."""

    def estimates(key, theta):
        a, b, level = jnp.stack([theta[0], 1.0, -2.0]), jax.nn.softplus(theta[1]), theta[2]

        def log_density(x):  # The same wall twice must count once.
            return jnp.where((a @ x <= b) & (2 * b >= 2 * a @ x), 0.0, -jnp.inf)

        target = Target(log_density, Normal(jnp.zeros(3), 1.0))
        means = jaxmc.expectation(key, target, lambda x: (x[0], a @ x > level), 2).value
        others = jaxmc.log_normalizer(key, target, 2), jaxmc.entropy(key, target, 2)
        return jnp.stack([*means, *(own.value for own in others)])

    def exact(theta):
        length = np.hypot(theta[0], 5**0.5)
        end = np.logaddexp(0, theta[1]) / length
        t = stats.truncnorm(-40, end)
        tail = t.sf(theta[2] / length)
        return np.array([t.mean() * theta[0] / length, tail, stats.norm.logcdf(end), t.entropy()])

    theta, x = [1.5, 0.0, -1.0], RNG(0).normal(size=(30_000, 3))
    x = np.float32(x[x @ [1.5, 1, -2] < np.log(2)][:16_000]).reshape(-1, 2, 3)
    found = given.jacobians(estimates, theta, x, jax.jacfwd)
    laws.assert_mean(found, given.differences(exact, theta), atol=1e-5)


@pytest.mark.optimised
def test_a_wall_through_the_origin_is_crossed_from_any_draw():
    """There a foot is much smaller than the rounding of its draw. Z is Φ(b / √2)."""

    def log_z(key, b):
        target = Target(lambda x: jnp.where(x.sum() <= b, 0.0, -jnp.inf), Normal(jnp.zeros(2), 1.0))
        return jaxmc.log_normalizer(key, target, 1).value

    x = np.float32(RNG(0).normal(size=(20_000, 2)))
    laws.assert_mean(given.jacobians(log_z, 0.0, x[x.sum(1) < 0, None]), np.pi**-0.5)


def test_a_finite_step_a_narrow_far_mode_and_a_thin_corner():
    """No line is near a normal, and the chords of the triangle shrink to nothing."""

    def log_z(key, theta):
        def log_density(x):
            peak = jnp.log1p(30 * jnp.exp(-(((x[0] - 0.2) / 0.01) ** 2)))
            return jnp.where(
                x.sum() < theta[0], peak + jnp.where(x[1] > theta[1], 1.0, 0.0), -jnp.inf
            )

        target = Target(log_density, Box(jnp.stack([theta[2], 0.0]), 2.0))
        return jaxmc.log_normalizer(key, target, 20).value

    def height(x):
        return 1 + 30 * np.exp(-(((x - 0.2) / 0.01) ** 2))

    def exact(theta):
        def chord(x):
            return height(x) * (theta[0] - x + (np.e - 1) * max(theta[0] - x - theta[1], 0))

        cuts = [0.15, 0.25, theta[0] - theta[1]]
        return np.log(integrate.quad(chord, theta[2], theta[0], points=cuts)[0])

    x = RNG(0).uniform(size=(1_500_000, 2))
    masses = height(x[:, 0]) * np.exp(x[:, 1] > 0.4) * (x.sum(1) < 1)
    x = np.float32(x[RNG(1).uniform(size=len(x)) < masses / (31 * np.e)][:16_000])
    found = given.jacobians(log_z, [1.0, 0.4, 0.0], x.reshape(-1, 20, 2), jax.jacfwd)
    laws.assert_mean(found, given.differences(exact, [1.0, 0.4, 0.0]), atol=1e-4)


def test_walls_that_coincide_are_never_given_each_others_jumps():
    """A half normal from the end 0, with steps in `fn` at two levels and at 1."""

    def means(key, theta):
        levels, target = theta[1:], Target(lambda x: -(x**2) / 2, Box(theta[0], jnp.inf))
        return jaxmc.expectation(
            key,
            target,
            lambda x: jnp.append(x, jnp.append(x > levels, x > 1).astype(x.dtype)),
            2000,
        ).value

    def slopes(theta):
        with given.drawing(x):
            return jax.jacfwd(means, 1)(jax.random.key(0), theta)

    x = np.float32(stats.halfnorm.ppf((np.arange(2000) + 0.5) / 2000))
    thetas = np.float32([[0, 0.5, 2], [0, 0, 2], [0, 0.5, 0.5], [0, 1, 2]])
    apart, at_the_end, *together = np.asarray(jax.jit(jax.vmap(slopes))(thetas))
    steps = np.eye(4, 2, -1) * -stats.halfnorm.pdf([0.5, 2])
    np.testing.assert_allclose(apart[:, 1:], steps, atol=5e-3)
    np.testing.assert_allclose(at_the_end[0], [2 / np.pi, 0, 0], atol=5e-3)
    assert np.isnan(np.array(together)[:, 1, 1]).all()


@pytest.mark.portable
def test_a_wall_and_a_huge_scale_on_a_line():
    """x = loc + scale E. The usual derivative of x / scale underflows to zero."""

    def mean(key, theta):
        def log_density(x):
            return expon.logpdf(x, 1e10 * theta[0], 1e10) - x * 1e10 / (1e20 * theta[1])

        target = Target(log_density, Box(-1e12, 1e12))
        return jaxmc.expectation(key, target, lambda x: x / 1e10, 10).value

    x = np.float32(1e10 * (0.5 + RNG(0).exponential(0.5, (1000, 10))))
    laws.assert_mean(given.jacobians(mean, [0.5, 1.0], x), [1.0, 0.25])

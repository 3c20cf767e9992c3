"""Models with an unknown scale, whose log density is not concave and not finite at zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Target
from tests import laws

KEY = jax.random.key(0)


def test_linear_regression_with_unknown_noise():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 3))]).astype("f")
    y = (x @ [1, -2, 0.5, 0] + 0.7 * rng.normal(size=40)).astype("f")

    def likelihood(p):
        return jax_stats.norm.logpdf(y, x @ p["w"], p["sd"]).sum()

    prior = {"w": Normal(jnp.zeros(4), 5.0), "sd": Normal(0.0, 2.0, low=0.0)}
    draws = jaxmc.sample(KEY, Target(likelihood, prior), (10_000,))

    # Given the noise, the weights integrate out in closed form.
    x, y = x.astype(float), y.astype(float)
    grid, step = np.linspace(0.2, 2.5, 400, retstep=True)
    covariances = [25 * x @ x.T + sd**2 * np.eye(40) for sd in grid]
    joint = [stats.multivariate_normal.logpdf(y, cov=cov) for cov in covariances]
    joint += stats.halfnorm.logpdf(grid, scale=2)
    weights = special.softmax(joint)
    means = np.array([25 * x.T @ np.linalg.solve(cov, y) for cov in covariances])
    laws.assert_mean(draws.value["w"], weights @ means)
    laws.assert_cdf(draws.value["sd"], lambda sd: np.interp(sd, grid + step / 2, weights.cumsum()))
    laws.assert_gumbel(draws.gumbel, special.logsumexp(joint) + np.log(step))


def test_shape_and_scale_of_a_gamma_on_the_whole_quadrant():
    data = np.random.default_rng(1).gamma(3, 2, 40).astype("f")

    def density(p):
        return jax_stats.gamma.logpdf(data, p[0], scale=p[1]).sum() - 0.1 * p.sum()

    draws = jaxmc.sample(KEY, Target(density, Box(jnp.zeros(2), np.inf)), (20_000,))

    axis, step = np.linspace(0.05, 15, 400, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    joint = stats.gamma.logpdf(data, grid[:, :1], scale=grid[:, 1:]).sum(1) - 0.1 * grid.sum(1)
    laws.assert_mean(draws.value, special.softmax(joint) @ grid)
    laws.assert_gumbel(draws.gumbel, special.logsumexp(joint) + 2 * np.log(step))


def test_a_funnel_is_sampled_down_its_neck():
    def density(p):
        return jax_stats.norm.logpdf(p["x"], 0.0, jnp.exp(p["v"] / 2)).sum()

    base = {"v": Normal(0.0, 3.0), "x": Box(jnp.full(2, -np.inf), np.inf)}
    draws = jaxmc.sample(KEY, Target(density, base), (20_000,))
    v, x = draws.value["v"], draws.value["x"]
    laws.assert_cdf(v, stats.norm(0, 3).cdf)
    laws.assert_cdf(x[:, 1] * np.exp(-v / 2), stats.norm.cdf)
    laws.assert_gumbel(draws.gumbel, 0.0)

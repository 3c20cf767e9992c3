"""Weibull posteriors against quadrature. Far from their mass, they overflow in many ways."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
TIMES = np.float32(stats.weibull_min(1.7, scale=3).rvs(50, random_state=1))
SHAPES, SCALES = np.meshgrid(np.linspace(0.3, 4, 200), np.linspace(1, 8, 200), indexing="ij")
LIKELIHOOD = stats.weibull_min.logpdf(TIMES, SHAPES[..., None], scale=SCALES[..., None]).sum(-1)


def assert_law(shapes, scales, gumbel, joint):
    weights, area = special.softmax(joint), np.ptp(SHAPES[:2]) * np.ptp(SCALES[:, :2])
    laws.assert_mean(shapes, (weights * SHAPES).sum())
    laws.assert_mean(scales, (weights * SCALES).sum())
    laws.assert_gumbel(gumbel, special.logsumexp(joint) + np.log(area))


def test_boxes_start_again_without_a_shear_that_fails():
    """At a shape of 1e18, the sheared scale is known to no digit."""

    def model(y):
        shape = numpyro.sample("shape", dist.Gamma(2.0, 0.5))
        scale = numpyro.sample("scale", dist.LogNormal(0.0, 2.0))
        numpyro.sample("y", dist.Weibull(scale, shape), obs=y)

    draws = jax.jit(lambda y: jaxmc.sample(KEY, jaxmc.from_numpyro(model, y), (5000,)))(TIMES)
    prior = stats.gamma(2, scale=2).logpdf(SHAPES) + stats.lognorm(2).logpdf(SCALES)
    assert_law(draws.value["shape"], draws.value["scale"], draws.gumbel, LIKELIHOOD + prior)


def test_an_improper_prior_on_the_whole_quadrant():
    def log_density(p):
        shape, scale = p
        terms = (shape - 1) * (jnp.log(TIMES) - jnp.log(scale)) - (TIMES / scale) ** shape
        return (jnp.log(shape) - jnp.log(scale) + terms).sum() - jnp.log(p).sum()

    draws = jaxmc.sample(KEY, jaxmc.Target(log_density, jaxmc.Box(jnp.zeros(2), jnp.inf)), (5000,))
    assert_law(*draws.value.T, draws.gumbel, LIKELIHOOD - np.log(SHAPES * SCALES))


def test_censored_times_whose_density_is_nan_far_from_its_mass():
    """Beyond a level of ±88 the scale overflows, and 0 · ∞ is NaN."""
    times, seen = np.minimum(TIMES, 2), np.float32(TIMES < 2)

    def log_likelihood(xp, shape, level):
        scale = xp.exp(level)
        hazard = xp.log(shape) - xp.log(scale) + (shape - 1) * xp.log(times / scale)
        return (seen * hazard - (times / scale) ** shape).sum(-1)

    base = jaxmc.Box(0.0, 10.0), jaxmc.Normal(0.0, 30.0)
    draws = jaxmc.sample(KEY, jaxmc.Target(lambda p: log_likelihood(jnp, *p), base), (5000,))
    shapes, levels = np.meshgrid(np.linspace(0.1, 5, 200), np.linspace(0, 6, 400))
    joint = log_likelihood(np, shapes[..., None], levels[..., None]) - (levels / 30) ** 2 / 2
    for values, grid in zip(draws.value, (shapes, levels), strict=True):
        laws.assert_mean(values, (special.softmax(joint) * grid).sum())


def test_logarithms_whose_weights_tie_at_a_corner():
    """The reciprocals are Fréchet. At a shape of 0, the weights of log(scale) are 1 + 0 and 1."""

    def log_density(p):
        z = 1 / TIMES / p["scale"]
        terms = jnp.log(p["shape"] / p["scale"]) - (1 + p["shape"]) * jnp.log(z) - z ** -p["shape"]
        return terms.sum()

    base = dict.fromkeys(["shape", "scale"], jaxmc.Normal(0.0, 10.0, low=0.0))
    draws = jaxmc.sample(KEY, jaxmc.Target(log_density, base), (5000,))
    prior = stats.halfnorm(0, 10).logpdf([SHAPES, 1 / SCALES]).sum(0)
    joint = LIKELIHOOD + prior + 2 * (np.log(np.float64(TIMES)).sum() - np.log(SCALES))
    assert_law(draws.value["shape"], 1 / draws.value["scale"], draws.gumbel, joint)


def test_a_regression_with_two_axes_that_gain_nothing_until_both_are_cut(optimised):
    """Far out, each cut of the shape halves a bound of 1e15 nats, and leads nowhere."""
    dose = np.float32(np.random.default_rng(0).normal(size=len(TIMES)))
    times = TIMES * np.exp(dose / 2)
    times, seen = np.minimum(times, 5), np.float32(times < 5)

    def log_likelihood(xp, shape, level, effect):
        scale = xp.exp(level + effect * dose)
        hazard = xp.log(shape) - xp.log(scale) + (shape - 1) * xp.log(times / scale)
        return (seen * hazard - (times / scale) ** shape).sum(-1)

    priors = {"shape": dist.HalfNormal(5.0), "level": dist.Normal(0.0, 10.0)}
    priors["effect"] = priors["level"]

    def model():
        numpyro.factor("y", log_likelihood(jnp, *map(numpyro.sample, priors, priors.values())))

    draws = jaxmc.sample(KEY, jaxmc.from_numpyro(model), (5000,))
    grids = np.meshgrid(*np.linspace([0.5, 0, -0.5], [3.5, 2, 1.5], 60).T)
    joint = log_likelihood(np, *(grid[..., None] for grid in grids))
    joint -= sum((grid / scale) ** 2 for grid, scale in zip(grids, (5, 10, 10), strict=True)) / 2
    for name, grid in zip(priors, grids, strict=True):
        laws.assert_mean(draws.value[name], (special.softmax(joint) * grid).sum())

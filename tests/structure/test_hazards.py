"""The complementary log-log link, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Normal, Target, bounds
from jaxmc.bounds.rules.gumbel import log_gumbel_cdf
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws

RNG = np.random.default_rng(0)
X = np.float32(np.column_stack([np.ones(60), RNG.normal(size=60)]))
EXPOSURE = np.float32(np.r_[0, RNG.uniform(0.5, 2, 59)])
TRIALS = RNG.integers(0, 5, 60)
EVENTS = RNG.binomial(TRIALS, -np.expm1(-EXPOSURE * np.exp(X @ [-3.0, 2.0])))


def exact(t):
    t = np.float64(t)
    with np.errstate(all="ignore"):
        return np.where(t < -30, t, np.log(-np.expm1(-np.exp(t))))


SPELLINGS = {
    "expm1": (lambda t: jnp.log(-jnp.expm1(-jnp.exp(t))), exact),
    "log1p": (lambda t: jnp.log1p(-jnp.exp(-jnp.exp(t))), exact),
    "plain": (lambda t: jnp.log(1 - jnp.exp(-jnp.exp(t))), exact),
    "scaled": (
        lambda t: jnp.log(1 - jnp.exp(-6 * jnp.exp(t) / 2)),
        lambda t: exact(t + np.log(3)),
    ),
    "no event": (lambda t: jnp.log(1 - (1 - jnp.exp(-jnp.exp(t)))), lambda t: -np.exp(t)),
    "no event, by expm1": (lambda t: jnp.log1p(jnp.expm1(-jnp.exp(t))), lambda t: -np.exp(t)),
    "another level": (
        lambda t: jnp.log(2 - jnp.exp(-jnp.exp(t))),
        lambda t: np.log(2 - np.exp(-np.exp(t))),
    ),
}


@pytest.mark.portable
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_read_as_the_real_function(name):
    written, real = SPELLINGS[name]
    t = np.float32([-1e6, -200, -30, -3, 0, 1, 4, 20])
    problem = Problem.of(Target(lambda w: written(X[:8] @ w).sum(), Normal(jnp.zeros(2), 1.0)), "")
    ridges = ridge_sum.of(split.find(problem).structure, problem)
    np.testing.assert_allclose(ridges.terms(t), real(np.float64(t)), rtol=1e-5, atol=1e-6)


def test_the_bound_holds_the_real_function(optimised):
    rng = np.random.default_rng(0)
    low, high = np.sort(np.float32(np.sinh(rng.normal(0, 3, (2, 2000)))), 0)

    def enclose(low, high):
        middle, half = low / 2 + high / 2, high / 2 - low / 2
        x = bounds.Enclosure(low, high, jnp.ones(1), middle, middle, middle)
        return middle, bounds.propagate(log_gumbel_cdf, x, (-half[None], half[None]))

    middle, found = jax.device_get(jax.jit(jax.vmap(enclose))(low, high))
    for share in np.linspace(0, 1, 9):
        t = low + share * (np.float64(high) - low)
        line, room = found.slope[:, 0] * (t - middle), 1e-6 * (1 + np.abs(exact(low)))
        assert (line + found.below - room <= exact(t)).all()
        assert (exact(t) <= line + found.above + room).all()


def in_numpyro():
    def model(x):
        w = numpyro.sample("w", dist.Normal(jnp.zeros(2), 3.0))
        chance = -jnp.expm1(-EXPOSURE * jnp.exp(x @ w))
        numpyro.sample("y", dist.Binomial(TRIALS, probs=chance), obs=EVENTS)

    return jaxmc.from_numpyro(model, X)


def as_a_function():
    def log_density(p):
        hazard = EXPOSURE * jnp.exp(X @ p["w"])
        events, others = np.float32(EVENTS), np.float32(TRIALS - EVENTS)
        hits = jnp.where(events > 0, events * jnp.log(1 - jnp.exp(-hazard)), 0)
        return (hits - others * hazard).sum()

    return Target(log_density, {"w": Normal(jnp.zeros(2), 3.0)})


@pytest.mark.parametrize("model", [in_numpyro, as_a_function])
def test_rare_events_with_exposures_against_quadrature(model, lenient):
    target = model()
    draws = jaxmc.sample(jax.random.key(0), target, (2000,))
    assert draws.steps.mean() < 1.3  # Boxes would take 2.
    axes = np.linspace(-9, 1, 401), np.linspace(-1, 7, 401)
    w = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    hazard = EXPOSURE * np.exp(w @ X.T)
    heights = (special.xlogy(EVENTS, -np.expm1(-hazard)) - (TRIALS - EVENTS) * hazard).sum(-1)
    density = np.exp(heights + stats.norm.logpdf(w, 0, 3).sum(-1))
    for at, axis in enumerate(axes):
        masses = density.sum(1 - at) / density.sum()
        below = np.cumsum(masses) - masses / 2
        laws.assert_cdf(draws.value["w"][:, at], lambda v, a=axis, b=below: np.interp(v, a, b))

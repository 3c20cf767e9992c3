"""Products of powers: their reading, and the law of their draws against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxmc
from jaxmc import Box, Normal, Status, Target
from jaxmc.envelopes.logarithms import Exponentiated
from jaxmc.envelopes.protocol import Proposals
from jaxmc.structure import power_laws, ridge_sum, split
from jaxmc.structure.evaluation import Outer
from jaxmc.tracing.problem import Problem
from tests import laws
from tests.bounds import quick

KEY = jax.random.key(0)
SIZE, COUNT = np.float32([0.5, 2, 2, 30, 700]), np.float32([0, 3, 1, 9, 41])
GROUP = np.array([0, 1, 1, 0, 1])
BASE = {"a": Box(jnp.zeros(2), 7.0), "b": Normal(0.5, 1.0), "c": Normal(0.0, 2.0, low=0.0)}
MEANS = {
    "quotient": lambda a, b, c, size: a[GROUP] * size**b / c,
    "roots": lambda a, b, c, size: jnp.sqrt(a[0] * size) * c**2 * a[1] ** -1.5,
    "exponentials": lambda a, b, c, size: jnp.exp(a[GROUP]) * jnp.exp(b * size / 500) / jnp.exp(c),
    "share": lambda a, b, c, size: size * (a / (a + 2 * c))[GROUP],
    "logarithm": lambda a, b, c, size: jnp.exp(jnp.log(3 * a[GROUP]) + b * jnp.log(size) - c),
}


def poisson(mean):
    return (COUNT * jnp.log(mean) - mean).sum()


def with_mean(name, size=SIZE):
    return Target(lambda p, size: poisson(MEANS[name](**p, size=size)), BASE, (size,))


@pytest.mark.portable
@pytest.mark.parametrize("name", MEANS)
def test_the_reading_is_the_density_in_logarithms(name):
    problem = Problem.of(with_mean(name), "")
    structure = split.find(problem).structure
    assert structure.outer == []
    assert bool(structure.logged) == (name != "exponentials")
    logged = np.repeat(structure.logged.leaves if structure.logged else [False] * 3, [2, 1, 1])
    x = np.float32(np.random.default_rng(0).uniform(0.2, 1.2, (20, 4)))
    u = np.where(logged, np.log(x / np.float32([7, 7, 1, 1])), x)

    def both(x, u):
        point = split.unflatten(problem, x)
        of_u = structure.logged(problem) if structure.logged else problem
        found = ridge_sum.of(structure, of_u).log_density(Outer([], []), u)
        return found, problem.log_density(point) + problem.base.log_density(point)

    found, truth = quick.run(both, x, u)
    np.testing.assert_allclose(found, truth + np.log(x) @ logged, 1e-4)


def test_a_zero_under_a_power_breaks_a_condition():
    problem = Problem.of(with_mean("quotient", SIZE * GROUP.astype(np.float32)), "")
    structure = split.find(problem).structure
    ridges = jax.jit(lambda: ridge_sum.of(structure, structure.logged(problem)))
    assert not ridges().conditions.nonnegative


def test_law_and_mass_of_a_product_that_alone_is_identified():
    """For c ~ Gamma(k, 1) and n events at the rate t a c, the marginal is aⁿ / (1 + t a)ⁿ⁺ᵏ."""

    def log_density(p, k):
        mean = 50 * p["a"] * p["c"]
        return 40 * jnp.log(mean) - mean + (k - 1) * jnp.log(p["c"]) - p["c"]

    def target(k):
        return Target(log_density, {"a": Box(0.0, 3.0), "c": Box(0.0, jnp.inf)}, (k,))

    assert "Sampled in logarithms: a, c." in jaxmc.explain(target(2.0))
    draws = jaxmc.sample(KEY, target(2.0), (4000,))
    a = np.linspace(0, 3, 6001)
    mass = integrate.cumulative_simpson((50 * a) ** 40 / (1 + 50 * a) ** 42, x=a, initial=0)
    assert draws.steps.mean() < 2
    laws.assert_cdf(draws.value["a"], lambda x: np.interp(x, a, mass / mass[-1]))
    laws.assert_gumbel(draws.gumbel, np.log(mass[-1]) + special.gammaln(42))


def test_mass_below_the_floats_is_not_dropped():
    """With no event, a Gamma(0.01) prior leaves two fifths of c below 1e-38."""

    def log_density(p):
        return -p["a"] * p["c"] - 0.99 * jnp.log(p["c"]) - p["c"]

    target = Target(log_density, {"a": Box(0.0, 3.0), "c": Box(0.0, jnp.inf)})
    draws = jax.jit(lambda: jaxmc.sample(KEY, target, (1000,)))()
    assert (draws.status == Status.UNBOUNDED.value).all()


def test_no_squeeze_drops_a_proposal_below_the_floats():
    """There the user's density is 0, so a squeeze that is made from it would reject unseen."""

    class Rejecting:
        def propose(self, *_):
            return Proposals(None, None, None, (jnp.zeros(2), jnp.zeros(2)))

        def points(self, *_):
            return jnp.array([[0.0], [-200.0]])

    problem = Problem.of(Target(lambda x: -x.sum(), Box(jnp.zeros(1), jnp.inf)), "")
    envelope = Exponentiated(Rejecting(), None, None, power_laws.Logarithms((True,)))
    squeeze = envelope.propose(problem, None, None).squeeze
    np.testing.assert_array_equal(squeeze, [[0, 0], [0, 1]])


def test_a_base_of_a_million_coordinates_is_refused():
    with pytest.raises(ValueError, match=r"1,000,000 coordinates, and the limit is 16,384"):
        jaxmc.sample(KEY, Target(jnp.sum, Normal(jnp.zeros(10**6), 1.0)))

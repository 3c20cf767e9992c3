"""Derivatives of draws of several coordinates, against quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Normal, Target, tuning
from jaxmc.autodiff import hamiltonian
from tests import given, laws, lowering, skewed

KEY = jax.random.key(0)
PLANE = Box(jnp.full(2, -jnp.inf), jnp.inf)


def through_draws(case, shape, derivative=jax.jacrev):
    def mean(key, theta):
        return jax.vmap(case.fn)(jaxmc.sample(key, case.target(theta), shape[1]).value).mean(0)

    return given.jacobians(mean, case.theta, case.draw(shape), derivative)


@pytest.mark.parametrize(
    ("name", "shape", "derivative"),
    [("2", (60, 50), jax.jacfwd), ("3", (60, 50), jax.jacrev), ("20", (40, 25), jax.jacrev)],
)
def test_the_mean_is_right(name, shape, derivative):
    case = skewed.CASES[name]()
    laws.assert_mean(through_draws(case, shape, derivative), case.jacobian, atol=2e-3)


def test_one_flight_is_not_enough(monkeypatch):
    after_one = property(lambda walks: (walks.left == 0) & (walks.flights == 1))
    monkeypatch.setattr(hamiltonian._Walks, "arrived", after_one)
    case = skewed.separated()
    with pytest.raises(AssertionError, match="!="):
        laws.assert_mean(through_draws(case, (60, 51)), case.jacobian, atol=2e-3)


def test_a_bend_that_is_almost_a_kink_is_not_stepped_over():
    """The slope of the mean in the prior's is the variance. Without the bend it would be 1."""

    def log_likelihood(x, xp=jnp):
        return -2 * xp.sqrt(1e-6 + x**2).sum(-1)

    def log_density(x):
        return log_likelihood(x, np) - x[:, 0] ** 2 / 2

    def mean(key, theta):
        target = Target(log_likelihood, Normal(jnp.full(2, theta[0]), 1.0))
        return jaxmc.sample(key, target, 4).value.mean()

    points, axes = given.grid((-6, 6, 6000)), [(-6, 6, 6000)]
    found = given.jacobians(mean, [0.0], given.from_grid(log_density, axes, (40, 4, 2))[..., 0])
    laws.assert_mean(found, given.weights(log_density(points)) @ points**2)
    assert found.mean() < 0.7


def test_an_eager_failure_says_whether_the_proof_or_the_tolerance_failed():
    def total(loc, weight, wall):
        def log_density(x):
            terms = x - weight * jnp.exp(x - loc)
            return jnp.where(x.sum() < wall, terms.sum(), -jnp.inf)

        return jaxmc.sample(KEY, Target(log_density, PLANE), 40).value.mean()

    def slope(weight, wall):
        return jax.grad(total)(jnp.float32(0), jnp.float32(weight), jnp.float32(wall))

    with given.drawing(jnp.linspace(-2.0, -0.1, 80).reshape(40, 2)):
        assert slope(1.0, np.inf) == pytest.approx(1, rel=0.01)
        with pytest.raises(ValueError, match="may be convex"):
            slope(-1e-9, np.inf)
        with pytest.raises(ValueError, match="met a wall"):
            slope(1.0, 0.0)


@pytest.mark.portable
@pytest.mark.optimised
def test_a_failed_draw_spoils_only_a_loss_that_uses_it():
    """The mode has no curvature, and the other draws move with the centre."""

    def loss(centre, weights):
        def log_density(x):
            return -((x["a"] - centre) ** 4) - (x["b"] - x["a"]) ** 2

        base = {"a": Box(-9.0, 9.0), "b": Box(-9.0, 9.0)}
        values = jaxmc.sample(KEY, Target(log_density, base), 3, throw=False).value["b"]
        return jnp.where(weights > 0, values, 0.0).sum()

    x = {"a": jnp.array([0.2, 1.0, np.nan]), "b": jnp.array([0.9, 0.4, np.nan])}
    with given.drawing(x, jnp.array([0, 0, 1])):
        slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(0.5, jnp.tri(3))
    np.testing.assert_allclose(slopes, [1, 2, np.nan], rtol=0.01)


SAMPLERS = {
    "astar": jaxmc.astar,
    "astar_fixed_depth": lambda key, target: jaxmc.astar_fixed_depth(key, target, depth=9),
    "envelope": lambda key, target: jaxmc.envelope(target).sample(key),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_has_the_derivative(name):
    def draw(loc):
        return SAMPLERS[name](KEY, Target(lambda x: -(x**4).sum(), Normal(loc, 1.0))).value.sum()

    assert "jaxmc_derivative" in str(jax.make_jaxpr(jax.grad(draw))(jnp.zeros(2)))


REFUSED = {
    "logaddexp": lambda x, a: jnp.logaddexp(-((x - a) ** 2), -(x**2)).sum(),
    "`abs` has a kink": lambda x, a: -jnp.abs(x - a).sum(),
    "moves a wall": lambda x, a: jnp.where(x.sum() < a, -x @ x, -jnp.inf),
    "hides its slope": lambda x, a: -((jax.lax.stop_gradient(x) - a) ** 2).sum(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(cause):
    def draw(a):
        return jaxmc.sample(KEY, Target(REFUSED[cause], PLANE, (a,)), 1).value.sum()

    with given.drawing(jnp.zeros((1, 2))), pytest.raises(TypeError, match=cause):
        jax.eval_shape(jax.grad(draw), 1.0)


def test_a_parameter_of_the_readout_alone_needs_no_proof_and_ignores_a_failed_draw():
    def loss(m):
        log_density = jax.jit(lambda x, m: jnp.sin(x).sum())
        target = Target(log_density, PLANE, (m,), readout=lambda x, m: x * m**2)
        values = jaxmc.sample(KEY, target, 2, throw=False).value
        return jnp.where(jnp.isnan(values), 0.0, values).sum()

    with given.drawing(jnp.array([[np.nan, np.nan], [1.0, 2.0]]), jnp.array([1, 0])):
        assert jax.jit(jax.grad(loss))(2.0) == 12


def test_float64_lowers_for_accelerators(x64):
    def loss(loc):
        target = Target(lambda x: -jnp.exp(x).sum(), Normal(loc, 1.0))
        mean = jaxmc.expectation(KEY, target, lambda x: (x.sum(), x[0] > loc[0]), 4).value
        return sum(mean) + jaxmc.sample(KEY, target, 4).value.sum()

    with given.drawing(jnp.ones((4, 2))), tuning.use(tuning.ACCELERATOR):
        assert lowering.for_accelerators(jax.grad(loss), jnp.zeros(2)).out_avals[0].dtype == float

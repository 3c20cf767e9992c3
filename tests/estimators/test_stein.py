"""Gradients of expectations in several dimensions: their mean, and their noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Target
from jaxmc.autodiff import jumps
from tests import given, laws, skewed


def score_function(target, fn, theta, batches):
    """`[batches, results, parameters]`, the sample covariance of `fn` and the score."""
    each = jax.jit(lambda x: (fn(x), jax.jacfwd(lambda at: target(at).evaluate(x))(theta)))
    h, score = map(np.asarray, jax.vmap(jax.vmap(each))(batches))
    return np.einsum("bnr,bnp->brp", h - h.mean(1, keepdims=True), score) / (h.shape[1] - 1)


def through_expectation(target, fn, theta, batches, derivative=jax.jacrev):
    def mean(key, theta):
        return jaxmc.expectation(key, target(theta), fn, batches.shape[1]).value

    return given.jacobians(mean, theta, batches, derivative)


@pytest.mark.parametrize(
    ("name", "shape", "derivative"),
    [("2", (1500, 3), jax.jacrev), ("3", (300, 20), jax.jacfwd), ("20", (100, 40), jax.jacrev)],
)
def test_the_mean_is_right(name, shape, derivative):
    case = skewed.CASES[name]()
    batches = case.draw(shape)
    found = through_expectation(case.target, case.fn, case.theta, batches, derivative)
    laws.assert_mean(found, case.jacobian, atol=2e-3)
    if name == "20":
        plain = score_function(case.target, case.fn, jnp.array(case.theta), batches)
        assert (found.var(0) < plain.var(0) / 4).all()


def test_two_modes_and_rough_functions_add_no_bias_and_little_noise():
    """A tenth of the mass is in a far, narrow mode. The variance ratios are good to about 10%."""

    def log_density(x, theta, xp=jnp):
        near = -((x - theta[0]) ** 2).sum(-1) / (2 * theta[1] ** 2)
        return xp.logaddexp(near, -2 * ((x - 7) ** 2).sum(-1) - 0.8)

    def fn(x, xp=jnp):
        t = x[..., 0]
        return xp.stack([t, xp.sin(9 * t), xp.tanh(60 * (t - 1))], -1)

    def target(theta):
        return Target(log_density, Box(jnp.full(2, -jnp.inf), jnp.inf), (theta,))

    def exact(theta):
        points = given.grid(*axes)
        return given.weights(log_density(points, theta, np)) @ fn(points, np)

    theta, axes = [0.0, 1.0], [(-6, 10, 2400), (-6, 10, 160)]
    batches = given.from_grid(lambda x: log_density(x, theta, np), axes, (1500, 8))
    found = through_expectation(target, fn, theta, batches)
    laws.assert_mean(found, given.differences(exact, theta), atol=2e-3)
    assert (found.var(0) < 1.5 * score_function(target, fn, jnp.array(theta), batches).var(0)).all()


@jax.custom_jvp
def damped(x):
    return x


damped.defjvp(lambda primals, tangents: (primals[0], 0.9 * tangents[0]))

SMOOTH = {
    "kinks": lambda x: jnp.abs(x).max() + jax.nn.softplus(x).sum(),
    "softmax": lambda x: jax.nn.log_softmax(x) + jax.nn.logsumexp(x) + jax.nn.softmax(x),
    "quotient": lambda x: x / (1 + x**2) + x / (1 + x**2) ** 1.5 + x / jnp.exp(x) + x**2.5,
    "unknown scale": lambda x: jax.scipy.stats.norm.logpdf(jnp.ones(3), x[0], x[1]),
}
NOT_SMOOTH = {
    "indicator": lambda x: x > 1,
    "stopped": lambda x: x * jax.lax.stop_gradient(x),
    "pole": lambda x: jnp.arctan(1 / x),
    "filled": lambda x: jnp.nan_to_num(jnp.sqrt(x) + 1),
    "surrogate": damped,
    "sign": lambda x: x[0] / jnp.linalg.norm(x[:1]),
    "power": lambda x: jnp.arctan(x**-1.0),
    "infinite": lambda x: jnp.log(jnp.maximum(x, 0)) > -jnp.inf,
    "flipped": lambda x: jnp.linalg.qr(x[:, None])[0],
    "branch cut": lambda x: jnp.log(jax.lax.complex(x[0], x[1])).imag,
}


@pytest.mark.parametrize("name", SMOOTH | NOT_SMOOTH)
@pytest.mark.portable
def test_only_a_function_that_is_the_integral_of_its_slope_may_move(name):
    fn = (SMOOTH | NOT_SMOOTH)[name]
    assert jumps.is_smooth(lambda x, _: fn(x), jnp.zeros(2), ()) == [name in SMOOTH]

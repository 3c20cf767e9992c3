"""What is proved concave, what only its data can decide, and what is never proved."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import nn
from jax.scipy import special, stats

import jaxmc
from jaxmc.autodiff import frame
from jaxmc.bounds.convexity import UnprovedError, is_concave
from jaxmc.tracing.problem import Problem

pytestmark = pytest.mark.portable

ROWS = np.float32(np.random.default_rng(0).normal(size=(4, 3)))
Y = np.float32([0, 1, 1, 0])
LIKE = jax.ShapeDtypeStruct((3,), np.float32)


def proved(fn, data):
    """For each row of `data`, whether `fn(t, row)` is proved concave for a linear predictor t."""

    def one(row):
        return is_concave(lambda x, row: jnp.sum(fn(ROWS @ x, row)), LIKE, row)

    return jax.jit(jax.vmap(one))(np.float32(data)).tolist()


#: Each is concave for the outcomes Y, and not for their negatives less one.
SIGNED = {
    "logistic": lambda t, y: y * nn.log_sigmoid(t) + (1 - y) * jnp.log1p(-nn.sigmoid(t)),
    "probit": lambda t, y: y * stats.norm.logcdf(t) + (1 - y) * jnp.log(1 - stats.norm.cdf(t)),
    "bernoulli": lambda t, y: special.xlogy(y, nn.sigmoid(t)),
    "exposures": lambda t, y: stats.poisson.logpmf(3.0, jnp.exp(t)) - y @ jnp.exp(t),
    "two factors": lambda t, y: -y[0] * (-(y + 1) * jnp.log(1 + jnp.exp(t))) * -1 - y * t**2,
    "gamma": lambda t, y: -t - y / jnp.exp(t),
    "softmax": lambda t, y: y * nn.log_softmax(t),
    "quadratic form": lambda t, y: t[0] * t[1] - jnp.exp(t[2]) - t @ (jnp.diag(y + 1) @ t),
    "solved": lambda t, y: -t @ jnp.linalg.solve(jnp.diag(y + 1) + 0.1, t),
    "unpacked": lambda t, y: -y[1] * jnp.exp(sum(t)) - jnp.split(t, 2)[0] ** 2,
    "masked": lambda t, y: jnp.where(y != 0, stats.poisson.logpmf(y * y, jnp.exp(t)), 0) - y * t**4,
    "wall": lambda t, y: jnp.where((t > 0).all() & (t[0] < 2), y * jnp.log(t), -jnp.inf),
    "nested": lambda t, y: -jnp.exp(y @ t**2) - jnp.log(jnp.cosh(t)) - jnp.sqrt(1 + t**2),
}


@pytest.mark.parametrize("name", SIGNED)
def test_the_signs_of_data_are_guarded(name):
    assert proved(SIGNED[name], [Y, -Y - 1]) == [True, False]


def test_a_quadratic_form_is_judged_by_its_eigenvalues():
    def form(t, c):
        return c * t[0] * t[1] - t[0] ** 2 - t[1] ** 2

    assert proved(form, [1.9, -2.0, 2.1, -2.1]) == [True, True, False, False]


def test_a_faint_product_without_a_square_is_a_saddle():
    """With c = 1e-3 there are two modes, 625 nats above the origin."""

    def fn(x, c):
        return c * x[0] * x[1] - x[1] ** 2 / 2 - (x[0] / 1e4) ** 4

    found = jax.jit(jax.vmap(lambda c: is_concave(fn, LIKE, c)))(np.float32([0, 1e-3]))
    assert found.tolist() == [True, False]


UNPROVED = {
    "mixture": (lambda t: jnp.logaddexp(-(t**2), -((t - 3) ** 2)), "`logaddexp`"),
    "double well": (lambda t: -((t**2 - 1) ** 2), "`square`"),
    "student": (lambda t: -jnp.log1p(t**2), "no rule"),
    "convex term": (lambda t: jnp.exp(t) - t**4, "convex term"),
    "bump": (lambda t: jnp.exp(-(t**2)), "`exp`"),
    "odd power": (lambda t: -(t**3), "`integer_pow`"),
    "product": (lambda t: -jnp.exp(t) * t**2, "`mul`"),
    "kink": (lambda t: -nn.relu(t), "kink"),
    "two rooms": (lambda t: jnp.where((t < -1) | (t > 1), -(t**2), -jnp.inf), "`where`"),
    "any room": (lambda t: jnp.where((t > 1).any(), -(t**2), -jnp.inf), "`where`"),
    "step": (lambda t: jnp.where(t < 0, -(t**2), -1.0), "`where`"),
}


@pytest.mark.parametrize("name", UNPROVED)
def test_the_rules_stop_and_say_where(name):
    fn, words = UNPROVED[name]
    with pytest.raises(UnprovedError, match=words):
        proved(lambda t, _: fn(t), [0])


LIKELIHOODS = {
    "logits": lambda t: dist.Bernoulli(logits=t),
    "probs": lambda t: dist.Bernoulli(nn.sigmoid(t)),
    "probit": lambda t: dist.Bernoulli(special.ndtr(t)),
    "binomial": lambda t: dist.Binomial(3, logits=t),
    "poisson": lambda t: dist.Poisson(jnp.exp(t)),
    "normal": lambda t: dist.Normal(t, 0.5),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_regressions_from_numpyro(name, lenient):
    def model(rows, y):
        w = numpyro.sample("w", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2) + 0.5))
        b = numpyro.sample("b", dist.HalfNormal(2.0))
        numpyro.sample("y", LIKELIHOODS[name](rows @ w + b), obs=y)

    problem = Problem.of(jaxmc.from_numpyro(model, ROWS[:, :2], Y.astype(int)), "")
    assert jax.jit(lambda own: is_concave(frame.log_density, LIKE, own))(problem)

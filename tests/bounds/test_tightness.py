"""Bounds are as tight as the ones derived by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from jax import nn
from jax.scipy import special, stats

from jaxmc import bounds
from tests.bounds import checks, quick

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3)).astype(np.float32)
Y = (RNG.random(60) < 0.5).astype(np.float32)
S = 2 * Y - 1
COUNTS = RNG.poisson(3, 60).astype(np.float32)
LABELS = RNG.integers(0, 3, 60)
P = X.T @ X / 60 + 0.5

CONCAVE = {
    "logaddexp": lambda t: Y * t - jnp.logaddexp(0, t),
    "softplus": lambda t: -nn.softplus(-S * t),
    "log_sigmoid": lambda t: Y * nn.log_sigmoid(t) + (1 - Y) * nn.log_sigmoid(-t),
    "log of sigmoid": lambda t: jnp.log(nn.sigmoid(S * t)),
    "log of a quotient": lambda t: jnp.log(1 / (1 + jnp.exp(-S * t))),
    "log1p": lambda t: -jnp.log1p(jnp.exp(-S * t)),
    "log(1 + exp)": lambda t: Y * t - jnp.log(1 + jnp.exp(t)),
    "stable by hand": lambda t: -(jnp.maximum(t, 0) - t * Y + jnp.log1p(jnp.exp(-jnp.abs(t)))),
    "scipy bernoulli": lambda t: stats.bernoulli.logpmf(Y, nn.sigmoid(t)),
    "optax": lambda t: -optax.sigmoid_binary_cross_entropy(t, Y),
    "numpyro Bernoulli": lambda t: dist.Bernoulli(logits=t).log_prob(Y),
    "where": lambda t: jnp.where(Y > 0, nn.log_sigmoid(t), nn.log_sigmoid(-t)),
    "vmap": lambda t: jax.vmap(lambda t, y: y * t - jnp.logaddexp(t, 0.0))(t, Y),
    "probit": lambda t: special.log_ndtr(S * t),
    "vmapped probit": lambda t: jax.vmap(stats.norm.logcdf)(S * t),
    "log of ndtr": lambda t: jnp.log(stats.norm.cdf(S * t)),
    "poisson": lambda t: COUNTS * t - jnp.exp(t),
    "scipy poisson": lambda t: stats.poisson.logpmf(COUNTS, jnp.exp(t)),
    "numpyro Poisson": lambda t: dist.Poisson(jnp.exp(t)).log_prob(COUNTS),
    "gaussian": lambda t: -0.5 * (t - Y) * (t - Y),
    "scipy norm": lambda t: stats.norm.logpdf(Y, t, 2.0),
    "laplace": lambda t: -jnp.abs(t - Y),
    "dot": lambda t: -(t - Y) @ (t - Y),
    "quadratic form": lambda t: -0.5 * t[:3] @ P @ t[:3],
    "solve": lambda t: -t[:3] @ jnp.linalg.solve(P, t[:3]),
    "multivariate normal": lambda t: stats.multivariate_normal.logpdf(t[:3], Y[:3], P),
    "logsumexp": lambda t: -nn.logsumexp(t.reshape(20, 3), 1, keepdims=True),
    "log_softmax": lambda t: nn.log_softmax(t.reshape(20, 3))[np.arange(20), LABELS[:20]],
    "log of softmax": lambda t: jnp.log(nn.softmax(t.reshape(20, 3))),
    "scan": lambda t: jax.lax.scan(lambda s, t: (s - nn.softplus(t), None), 0.0, t)[0],
}


@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.portable
def test_concave_likelihoods_get_their_tangent_plane(name, lenient):
    def fn(w):
        return CONCAVE[name](X @ w).sum()

    anchor = np.array([0.4, -0.3, 0.2], np.float32)

    def around(radius, corner):
        return bounds.enclose_sloped(fn, anchor - radius * (1 - corner), anchor + radius, anchor)

    radii = np.tile(np.array([0.01, 0.1, 10, 1e6, 1e18], np.float32), 2)
    form = quick.run(around, radii, np.repeat(np.array([0, 1], np.float32), 5))
    (value,), (gradient,) = quick.run(jax.value_and_grad(fn), anchor[None])
    np.testing.assert_allclose(form.slope, np.tile(gradient, (10, 1)), rtol=1e-4, atol=1e-4)
    assert (form.above >= value).all()
    np.testing.assert_allclose(form.above, value, rtol=2e-5, atol=1e-4)
    small, large = value - form.below[:2]
    assert small < large / 30 + 1e-3  # the squeeze is of second order


@pytest.mark.portable
def test_clutter_has_the_bound_of_the_paper():
    centers = np.outer([-5, -4, -3, 2, 3, 4], np.ones(2)).astype(np.float32)

    def fn(x):
        return jnp.logaddexp(-2 - 0.5 * jnp.sum((x[None] - centers) ** 2, -1), -9.0).sum()

    low, high, _ = checks.float_boxes((2,))
    nearest = np.clip(centers, low[:, None], high[:, None]).astype(float)
    expected = np.logaddexp(-2 - 0.5 * ((nearest - centers) ** 2).sum(-1), -9).sum(-1)
    found = quick.run(lambda *box: bounds.enclose(fn, *box)[1], low, high)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def _robust(w):
    return -jnp.log1p((w * X[:, 0] - X[:, 1]) ** 2).sum()


def test_robust_regression_has_the_bound_of_the_paper():
    low, high, _ = checks.float_boxes((), reach=3)
    best = np.clip(X[:, 1] / X[:, 0], low[:, None], high[:, None])
    expected = -np.log1p((best * X[:, 0] - X[:, 1]) ** 2).sum(-1)
    found = quick.run(lambda *box: bounds.enclose(_robust, *box)[1], low, high)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_the_range_of_a_long_sum_is_that_of_its_plane():
    radius = np.array([0.01], np.float32)
    form = quick.run(lambda r: bounds.enclose_sloped(_robust, -r, r), radius)
    best = quick.run(_robust, np.linspace(-0.01, 0.01, 21, dtype=np.float32)).max()
    assert 0 <= form.upper - best < 0.01


@pytest.mark.parametrize(
    "likelihood", [_robust, lambda w: jnp.logaddexp(-((w - X[:, 0]) ** 2), -5.0).sum()]
)
def test_on_a_huge_box_heavy_tails_go_flat_and_the_prior_keeps_its_tangent(likelihood):
    def fn(w):
        return likelihood(w) - w * w / 2

    radius = np.array([1e9], np.float32)
    form = quick.run(lambda r: bounds.enclose_sloped(fn, -r, r, 3.0), radius)
    flat = quick.run(lambda r: bounds.enclose(likelihood, -r, r)[1], radius)
    np.testing.assert_allclose(form.slope, -3, atol=1e-4)
    assert form.above <= flat - 4.5 + 1e-3


@pytest.mark.parametrize("activation", [jnp.tanh, nn.relu, nn.gelu, nn.silu, nn.softplus])
def test_slopes_beat_intervals_on_a_network(activation):
    rng = np.random.default_rng(1)
    first, second, last = (
        (rng.normal(size=shape) / np.sqrt(shape[0])).astype(np.float32)
        for shape in ((2, 32), (32, 32), (32,))
    )
    bias = rng.normal(size=32).astype(np.float32)

    def fn(x):
        return activation(activation(x @ first + bias) @ second - bias) @ last

    boxes = checks.float_boxes((2,), reach=1)
    _, plain, form = checks.assert_sound(fn, boxes)
    width = (boxes[1] - boxes[0]).max(1)
    small = (width > 0.01) & (width < 0.1)
    assert np.median((form.above - form.below)[small] / (plain.upper - plain.lower)[small]) < 0.02
    assert bounds.slopes_pay(fn, jnp.zeros(2))


@pytest.mark.parametrize(("count", "rate"), [(20, 1e4), (100_000, 3.0)])
def test_rounding_raises_no_false_alarm(count, rate):
    rng = np.random.default_rng(2)
    x = rng.normal(size=count).astype(np.float32) / 100
    y = rng.poisson(rate, count).astype(np.float32)

    def fn(w):
        return stats.poisson.logpmf(y, jnp.exp(w[0] + w[1] * x)).sum()

    low, high, points = checks.float_boxes((2,), count=12, points=8, reach=0)
    mode = np.array([np.log(rate), 0], np.float32)
    boxes = tuple(mode + v / 10_000 for v in (low, high, points))
    values, _, form = checks.assert_sound(fn, boxes, run=checks.run_compiled)
    assert (form.above - values[:, 0] < 2).all()


def test_a_scale_that_reaches_zero_has_a_finite_bound():
    def fn(p):
        return stats.norm.logpdf(X[:, 0], p[0], p[1]).sum()

    low, high = np.array([[[-0.1, 0.0]], [[0.1, 0.01]]], np.float32)
    assert quick.run(lambda *box: bounds.enclose(fn, *box)[1], low, high) < -1e4


def test_a_residual_over_its_scale_keeps_its_slope_on_a_wide_box():
    def fn(p):
        return -((p[0] / p[1]) ** 2)

    low, high, anchor = np.array([[[5, 0.5]], [[1e6, 1]], [[6, 0.99]]], np.float32)
    form = quick.run(lambda *box: bounds.enclose_sloped(fn, *box), low, high, anchor)
    assert form.slope[0, 0] < -10
    assert form.above < form.upper


def test_a_true_pole_stays_infinite():
    assert bounds.enclose(lambda x: jnp.where(x > 0, -jnp.log(x), -jnp.inf), -1.0, 1.0)[1] == np.inf


def test_a_where_inside_a_where_on_the_same_test_is_decided():
    def safe_log(p):
        return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1.0)), -jnp.inf).sum()

    upper = bounds.enclose(safe_log, jnp.zeros(2), jnp.full(2, 0.01))[1]
    assert upper == pytest.approx(2 * np.log(0.01), abs=1e-4)


def test_slopes_that_cancel_exactly_stay_cancelled_under_a_weight():
    """A binomial in which every trial succeeded is flat far to the right."""

    def term(t, trials, weight):
        return weight * (trials * t - 1 - 2 - trials * jax.nn.softplus(t))

    def above(*data):
        return bounds.enclose_sloped(lambda t: term(t, *data), 40.0, 500.0, 40.0).above

    assert jax.jit(above)(10.0, 1.0) < -2.99

"""Infinities that oppose each other leave a finite bound. A true pole does not."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

from jaxmc import bounds
from tests.bounds import checks, quick

pytestmark = pytest.mark.portable

Y = np.array([1.5, 0.0, -0.25], np.float32)
TIMES = np.array([0.5, 1.0, 4.0], np.float32)

# Each is bounded near v = 0 for r = 1, and has a pole there for r = 0.
NEAR_ZERO = {
    "quotient": lambda v, r: -3 * jnp.log(v) - r / (2 * v),
    "power": lambda v, r: -3 * jnp.log(v) - r * v**-2,
    "one row without": lambda v, r: jnp.sum(-jnp.log(v) - (r * Y / v) ** 2),
    "masked": lambda v, r: jnp.where(v > 0, -r / v, -jnp.inf) - jnp.log(v),
    "log-normal": lambda v, r: -jnp.log(v) - r * jnp.log(v) ** 2,
    "exponent in the data": lambda v, r: -3 * jnp.log(v) - v ** (2 - 4 * r),
    "exponential": lambda v, r: -3 * jnp.log(v) - jnp.exp((2 - 4 * r) * jnp.log(v)),
    "two scales": lambda v, r: jnp.sum(-jnp.log(s := v + 0 * Y) - jnp.array([1, 1, r]) / s),
    "logarithms": lambda v, r: r * jnp.log(v * TIMES).sum() - jnp.log(v),
    "a precision": lambda v, r: (r * jnp.log(jnp.sqrt(v)) - v * Y**2).sum() - jnp.log(v),
    "vague prior": lambda v, r: stats.gamma.logpdf(v, 1e-3) + 2 * r * jnp.log(v),
}


@pytest.mark.parametrize("name", NEAR_ZERO)
def test_a_logarithm_is_clamped_only_where_its_infinity_is_cancelled(name):
    def upper(r):
        return bounds.enclose(lambda v: NEAR_ZERO[name](v, r), 0.0, 1e6)[1]

    cancelled, alone = quick.run(upper, np.array([1, 0], np.float32))
    assert np.isfinite(cancelled) and alone == np.inf


# Each term may be infinite by its bounds on a box that touches 0, and none outgrows log v there.
NO_POLES = {
    "root of a square": lambda v: (jnp.log(v) ** 2) ** 0.5,
    "logarithm of a square": lambda v: jnp.log1p(jnp.log(v) ** 2 + v),
    "vanishing weight": lambda v: v * jnp.log(v) ** 2,
    "sinc": lambda v: jnp.sin(v) / v,
    "decay": lambda v: jnp.sum((Y + jnp.expm1(-v * TIMES) / v) ** 2),
    "infusion": lambda v: jnp.sum((Y - 2 / v * (1 - jnp.exp(-v * TIMES))) ** 2),
    "Box-Cox": lambda v: jnp.sum(((TIMES**v - 1) / v) ** 2),
}


@pytest.mark.parametrize("name", NO_POLES)
def test_a_term_that_only_looks_like_a_pole_hides_no_improper_density(name):
    def upper(end):
        return bounds.enclose(lambda v: -2 * jnp.log(v) - NO_POLES[name](v), 0.0, end)[1]

    assert (quick.run(upper, np.array([1, 1e-36], np.float32)) == np.inf).all()


def test_a_share_that_reaches_one():
    def upper(failures):
        def fn(p):
            return stats.beta.logpdf(p, 0.5, 0.5) + 3 * jnp.log(p) + failures * jnp.log(1 - p)

        return bounds.enclose(fn, 0.0, 1.0)[1]

    cancelled, alone = quick.run(upper, np.array([2, 0], np.float32))
    assert np.isfinite(cancelled) and alone == np.inf


def extreme_value(p):
    t = 1 + p[2] * (TIMES - p[0]) / p[1]
    return jnp.where(
        t > 0, -jnp.log(p[1]) - (1 + 1 / p[2]) * jnp.log(t) - t ** (-1 / p[2]), -jnp.inf
    ).sum()


def extreme_value_with_safe_gradients(p):
    t = 1 + p[2] * (TIMES - p[0]) / p[1]
    log_t = jnp.log(jnp.where(t > 0, t, 1.0))
    total = -3 * jnp.log(p[1]) - (1 + 1 / p[2]) * log_t.sum() - jnp.exp(-log_t / p[2]).sum()
    return jnp.where((t > 0).all(), total, -jnp.inf)


def test_a_stand_in_for_masked_values_does_not_hide_the_pole():
    def uppers(low, high):
        fns = extreme_value, extreme_value_with_safe_gradients
        return [bounds.enclose(fn, low, high)[1] for fn in fns]

    across_the_edge = np.array([[[5.49, 1, 0.2]], [[5.51, 1, 0.2]]], np.float32)
    assert np.max(quick.run(uppers, *across_the_edge)) < -1e9


def extreme_value_by_log1p(p):
    z = p[2] * (TIMES - p[0]) / p[1]
    total = (
        -3 * jnp.log(p[1]) - ((1 + 1 / p[2]) * jnp.log1p(z) + jnp.exp(-jnp.log1p(z) / p[2])).sum()
    )
    return jnp.where((z > -1).all(), total, -jnp.inf)


def extreme_value_by_its_power(p):
    t = 1 + p[2] * (TIMES - p[0]) / p[1]
    power = jnp.where(t > 0, t, 1.0) ** (-1 / p[2])
    return jnp.where(t > 0, (1 + p[2]) * jnp.log(power) - power - jnp.log(p[1]), -jnp.inf).sum()


def weibull(p, prior=lambda p: jnp.log(p[0]) + jnp.log(p[1])):
    terms = jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(TIMES / p[1]) - (TIMES / p[1]) ** p[0]
    return terms.sum() - prior(p)


@pytest.mark.parametrize(
    ("fn", "low", "high"),
    [
        (extreme_value, [0, 0, 0.05], [9, 3, 0.5]),
        (extreme_value_by_log1p, [0, 0, 0.05], [9, 3, 0.5]),
        (extreme_value_by_its_power, [0, 0, 0.05], [9, 3, 0.5]),
        (extreme_value, [0, 0, -0.5], [9, 3, -0.05]),
        (extreme_value_by_log1p, [0, 0, -0.5], [9, 3, -0.05]),
        (extreme_value_by_its_power, [0, 0, -0.5], [9, 3, -0.05]),
        (weibull, [0, 0], [6, 9]),
        (lambda p: weibull(p, lambda p: jnp.log(p).sum()), [0, 0], [6, 9]),
        (lambda p: weibull(p, lambda p: jnp.log(p[0] * p[1])), [0, 0], [6, 9]),
    ],
)
def test_a_likelihood_at_the_edge_of_its_support(fn, low, high):
    rng = np.random.default_rng(0)
    shares = np.clip(rng.uniform(-0.2, 1.2, (300, 6, len(low))), 0, 1)
    points = (low + shares * np.subtract(high, low)).astype(np.float32)
    boxes = points.min(1), points.max(1), points
    _, plain, form = checks.assert_sound(fn, boxes, overflows=True)
    assert (plain.upper < np.inf).all() and (form.upper < np.inf).all()

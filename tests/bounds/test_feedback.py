"""Recurrences whose carry appears twice in its own update."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc import bounds
from tests.bounds import checks

SERIES = np.float32(np.random.default_rng(0).uniform(-1, 1, 60))

STABLE = {
    "delta rule": lambda x, a, y: x + a * (y - x),
    "reversed": lambda x, a, y: x - (x - y) * a,
    "time constant": lambda x, a, y: x + (y - x) / (1 / a),
    "Euler step": lambda x, a, y: x + 0.5 * (-x * a + y * a),
    "constant rate": lambda x, a, y: x + 0.5 * (a * y - x),
    "with gaps": lambda x, a, y: jnp.where(y > -0.5, x + a * (y - x), x),
}
OTHERS = {
    "growth": lambda x, a, y: x + a * x,
    "not linear": lambda x, a, y: x + x * jnp.sin(x) - a * x * (y - x),
    "in a denominator": lambda x, a, y: x - x / (2 + x * x) + a / (y - x),
    "three times": lambda x, a, y: (x - a * x) + (y - x) * y,
}


def path(step, series):
    def run(p):
        return lax.scan(lambda x, y: (step(x, p[1], y),) * 2, p[0], series)[1]

    return run


@pytest.mark.parametrize("name", STABLE | OTHERS)
def test_the_bounds_hold(name):
    fn = path((STABLE | OTHERS)[name], SERIES[:3])
    checks.assert_sound(fn, checks.float_boxes((2,), reach=1), overflows=True)


def test_they_hold_for_several_carries_and_for_vectors():
    def holt(p):
        def step(carry, y):
            level, trend = carry
            error = y - level - trend
            return (level + trend + p[2] * error, trend + p[2] * p[3] * error), error

        return lax.scan(step, (p[:2], jnp.zeros(2)), SERIES[:4])[1]

    checks.assert_sound(holt, checks.float_boxes((4,), reach=1), overflows=True)


@pytest.mark.parametrize("name", STABLE)
def test_a_stable_recurrence_stays_bounded(name):
    """|x| ≤ 0.6 |x| + 0.6 holds it within 1.5. Term by term, the bounds would pass 1e6."""
    low, high = jnp.array([-1.0, 0.4]), jnp.array([1.0, 0.6])
    found = bounds.propagate(path(STABLE[name], SERIES), bounds.Enclosure(low, high))
    assert found.lower.min() >= -1.51 and found.upper.max() <= 1.51

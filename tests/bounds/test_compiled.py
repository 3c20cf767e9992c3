"""Soundness as the samplers run the bounds: compiled, batched, and with the data as arguments.

Only compiled code flushes tiny numbers to zero, fuses products into sums and reuses buffers.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special

from jaxmc import bounds
from tests.bounds import checks, quick

DATA = np.array([1.5, 0.0, -0.25], np.float32)
GAPS = np.array([1.0, np.nan, np.inf], np.float32)

OPERATIONS = {
    "weighted squares": lambda a, b, c: jnp.sum(-0.5 * a * (b - c) ** 2),
    "scaled products": lambda a, b, c: jnp.sum(-a * (2 * b) * c),
    "quotients": lambda a, b, c: a / (1 + b * b) * c,
    "selections": lambda a, b, c: jnp.where(a > 0, lax.clamp(a, b, c), jnp.logaddexp(b, c)),
    "likelihoods": lambda a, b, c: special.xlogy(a, nn.sigmoid(b)) + a * c - b * nn.softplus(c),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_point_data_and_a_literal_in_every_position(name):
    def fn(x):
        data = lax.optimization_barrier(jnp.asarray(DATA)) + 0  # computed, so not a known number
        kinds = [x, data, 2.0]
        cases = [c for c in itertools.product(range(3), repeat=3) if 0 in c]
        results = [OPERATIONS[name](*(jnp.full(3, kinds[i]) for i in case)) for case in cases]
        return jnp.concatenate([jnp.ravel(result) for result in results])

    checks.assert_sound(fn, checks.float_boxes((3,), count=100, reach=1), overflows=True)


def _in_a_loop(x, data):
    return lax.scan(lambda c, d: (jnp.cos(x - d), jnp.where(c > -2, 0.0, 9.0)), x, data[::-1])[1]


NAN_DATA = (
    lambda x, data: jnp.where(jnp.cos(x - data) > -2, -5.0, 0.0),
    lambda x, data: jnp.fmax(jnp.sin(x * data) - 3, -9.0),
    lambda x, data: jnp.where(jnp.tanh(jnp.diag(data) @ jnp.full(3, x)) <= 1, 0.0, 7.0),
    lambda x, data: (jnp.maximum(x, data) >= x - 1).astype(x.dtype),
    lambda x, data: (3 + jnp.cos(jnp.append(data, x))).astype(jnp.int32).astype(x.dtype),
    lambda x, data: jnp.argmax(jnp.cos(x + data) - 9 * DATA[::-1] ** 2).astype(x.dtype),
    lambda x, data: jnp.nan_to_num(nn.logsumexp(x - data[:2]).clip(0, 1), nan=-4.0),
    lambda x, data: lax.scan(lambda c, d: (jnp.sin(c + d), None), x, data[:2])[0] < 2,
    _in_a_loop,
)


def test_data_that_are_nan_or_infinite(lenient):
    def fn(x, data):
        return jnp.concatenate([jnp.ravel(f(x, data)) for f in NAN_DATA])

    checks.assert_sound_compiled(fn, checks.float_boxes((), count=200), GAPS)


def test_masked_data_that_are_nan_leave_the_bound_tight():
    def fn(w):
        residual = np.array([[1, 2], [np.nan, 0]], np.float32) @ w
        return jnp.where(np.array([True, False]), jnp.where(residual > 0, -residual, 0), 0).sum()

    result = bounds.propagate(fn, bounds.Enclosure(jnp.ones(2), 2 * jnp.ones(2)))
    assert (result.lower, result.upper) == (-6, -3) and not result.undefined


UNITS = (
    lambda x, unit: -1.3 * jnp.log(x / unit) - x / unit,
    lambda x, unit: jnp.log(x) - 0.5 * (x / unit),
    lambda x, unit: jnp.log(1e-20 * (x / unit) + 1e-20),
    lambda x, unit: 1e25 * (np.full((2, 2), 1e-25, np.float32) @ (x / unit)),
    lambda x, unit: 1e30 * (1e-30 * (x / unit).sum()),
    lambda x, unit: 1e20 * (1e-20 * jnp.flip(x / unit) + 1e-20 * jnp.sqrt(x / unit)),
    lambda x, unit: jnp.arctan(x / unit) * (unit / x),
)


@pytest.mark.optimised
def test_slopes_that_underflow_in_huge_units():
    def fn(x, unit):
        return jnp.concatenate([jnp.ravel(f(x, unit)) for f in UNITS])

    rng = np.random.default_rng(0)
    for unit in np.array([1e10, 1e19, 1e25, 1e32, 5e36], np.float32):
        points = (unit * rng.uniform(0.5, 15, (200, 8, 2))).astype(np.float32)
        high = np.where(rng.random((200, 2)) < 0.2, np.inf, points.max(1)).astype(np.float32)
        checks.assert_sound_compiled(fn, (points.min(1), high, points), unit)


def _hidden_markov(x, emissions):
    stay = jnp.clip(nn.sigmoid(x[:2]), jnp.finfo(x.dtype).tiny, 1 - 1e-7)
    moves = jnp.log(jnp.stack([stay, 1 - stay], 1))

    def step(belief, y):
        return nn.logsumexp(belief[:, None] + moves, 0) - (y - x[2] * DATA[:2]) ** 2, None

    return nn.logsumexp(lax.scan(step, jnp.zeros(2), emissions)[0])


def test_a_recurrence_on_extreme_boxes():
    low, high, points = checks.float_boxes((3,), count=1000, reach=2)
    rng = np.random.default_rng(1)
    stretch = rng.choice(np.array([0, 0, 0, 1e6, 1e18, np.inf], np.float32), (2, *low.shape))
    checks.assert_sound_compiled(
        _hidden_markov, (low - stretch[0], high + stretch[1], points), DATA
    )


@pytest.mark.optimised
def test_a_scatter_holds_whichever_duplicate_wins():
    at = np.array([1, 0, 1])

    def form(low, high):
        return bounds.enclose_sloped(lambda x: jnp.zeros(3).at[at].set(x * DATA + 1), low, high)

    found = quick.run(form, np.ones((1, 3), np.float32), np.full((1, 3), 2, np.float32))
    np.testing.assert_allclose(
        [found.lower[0], found.upper[0]], [[1, 0.5, 0], [1, 4, 0]], atol=1e-6
    )
    np.testing.assert_allclose([found.below[0, 1], found.above[0, 1]], [0.5, 4], atol=1e-5)
    assert not found.slope.any()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, SamplingError, Status, Target
from tests import laws

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan


def draws_with_statuses(log_density, rows, count):
    """A row holds the ends of the box, and then the density's parameters."""

    def draw(row):
        target = Target(log_density, Box(row[0], row[1]), tuple(row[2:]))
        return jaxmc.os_star(KEY, target, (count,), max_steps=1000)

    parameters, statuses = (np.float32(column) for column in zip(*rows, strict=True))
    draws = jax.device_get(jax.vmap(draw)(parameters))
    np.testing.assert_array_equal(draws.status, np.repeat(statuses[:, None], count, 1))
    np.testing.assert_array_equal(np.isnan(draws.value), draws.status != 0)
    return draws


def test_infinite_boxes_and_bad_rows():
    rows = [
        ((-INF, INF, 0, 1), Status.EXACT),
        ((-INF, INF, NAN, 1), Status.INVALID_DENSITY),
        ((-INF, INF, INF, 1), Status.INVALID_DENSITY),
        ((-INF, INF, -INF, 1), Status.ZERO_MASS),
        ((1, -1, 0, 1), Status.ZERO_MASS),
        ((NAN, 1, 0, 1), Status.INVALID_DENSITY),
        *[((-INF, INF, 0, power), Status.UNBOUNDED) for power in (0.5, 0.25, 0, -1)],
    ]
    draws = draws_with_statuses(lambda x, offset, p: offset - p * jnp.log1p(x**2), rows, 3000)
    assert draws.steps[1:6].max() <= 20
    laws.assert_cdf(draws.value[0], stats.cauchy.cdf)
    laws.assert_gumbel(draws.gumbel[0], np.log(np.pi))
    laws.assert_independent(np.abs(draws.value[0]), draws.gumbel[0])


def test_a_pole_is_right_or_flagged_and_a_nan_part_is_found():
    rows = [
        ((0, 1, 0, 0.5), Status.EXACT),
        ((0, 1, 0, 1.1), Status.UNBOUNDED),
        ((0, 1, 0, 2), Status.UNBOUNDED),
        ((1, 2, 1, 0.7), Status.UNBOUNDED),
        ((-0.05, 1, 0, -9), Status.INVALID_DENSITY),
    ]
    draws = draws_with_statuses(lambda x, pole, power: -power * jnp.log(x - pole), rows, 1000)
    laws.assert_cdf(draws.value[0], np.sqrt)
    laws.assert_gumbel(draws.gumbel[0], np.log(2))


def test_a_density_may_overflow_far_from_its_mass():
    def log_density(t):
        # At both far ends this is inf - inf.
        return -0.5 * (3 / jnp.exp(t)) ** 2 - 5 * jnp.log(jnp.exp(t)) + t

    draws = jaxmc.os_star(KEY, Target(log_density, Box(-INF, INF)), (5000,), max_steps=1000)
    laws.assert_cdf(np.exp(2 * draws.value), stats.invgamma(2, scale=4.5).cdf)
    laws.assert_gumbel(draws.gumbel, -np.log(2 * 4.5**2))


def ramp(height):
    return Target(jnp.log, Box(0.0, 1.0), bound=jax.tree_util.Partial(constant, height))


def constant(height, low, high):
    return jnp.log(height)


def test_under_one_bound_it_is_rejection_and_a_larger_budget_finishes_the_same_draws():
    whole = jaxmc.os_star(KEY, ramp(250.0), (1000,))
    assert whole.steps.max() > 2000
    laws.assert_cdf(whole.value, np.square)
    laws.assert_gumbel(whole.gumbel, np.log(0.5))
    laws.assert_frequencies((whole.steps - 1) // 100, (1 - 1 / 500) ** np.arange(0, 20_000, 100))

    draws, done = jaxmc.os_star(KEY, ramp(250.0), (1000,), max_steps=300, throw=False), whole.steps
    np.testing.assert_array_equal(draws.status, np.where(done <= 300, 0, Status.OUT_OF_STEPS))
    np.testing.assert_allclose(draws.value, np.where(done <= 300, whole.value, NAN), rtol=1e-6)


@pytest.mark.parametrize(
    ("height", "status"),
    [
        (1e-9, "BOUND_VIOLATED"),
        (0.0, "BOUND_VIOLATED"),
        (NAN, "BOUND_VIOLATED"),
        (INF, "UNBOUNDED"),
    ],
)
def test_a_bad_bound_is_reported_promptly(height, status):
    with pytest.raises(SamplingError, match=f"{status} in 1000 of") as error:
        jaxmc.os_star(KEY, ramp(height), (1000,))
    assert error.value.result.steps.max() < 1000

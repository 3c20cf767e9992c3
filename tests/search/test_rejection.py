import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Normal, SamplingError, Status, Target
from tests import laws

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan
pytestmark = pytest.mark.parametrize("sampler", [jaxmc.rejection, jaxmc.perturbation])


def ramp(height):
    """The density 3x / 2 on [0, 2], of mass 3, under the bound `height`. So ρ = 1.5 / height."""
    return Target(
        lambda x, _: jnp.log(1.5 * x), Box(0.0, 2.0), (height,), lambda a, b, top: jnp.log(top)
    )


def assert_ramp(draws):
    laws.assert_cdf(draws.value, lambda x: x**2 / 4)
    laws.assert_gumbel(draws.gumbel, np.log(3))
    laws.assert_independent(draws.value, draws.gumbel)


@pytest.mark.optimised
def test_steps_are_geometric_and_the_time_is_independent_of_the_point(sampler):
    # A third of the draws under the loosest bound go on to the second stage.
    for height, bin_width in [(3.0, 1), (30.0, 1), (1500.0, 50)]:
        draws = sampler(KEY, ramp(height), (10_000,))
        assert_ramp(draws)
        law = (1 - 1.5 / height) ** np.arange(0, 30_000, bin_width)
        laws.assert_frequencies((draws.steps - 1) // bin_width, law)


def test_a_larger_budget_finishes_the_same_draws(sampler):
    whole = sampler(KEY, ramp(30.0), (10_000,))
    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*larger max_steps") as error:
        sampler(KEY, ramp(30.0), (10_000,), max_steps=21)
    draws, done = error.value.result, whole.steps <= 21
    np.testing.assert_array_equal(draws.exact, done)
    np.testing.assert_array_equal(draws.steps, np.minimum(whole.steps, 21))
    np.testing.assert_array_equal(draws.value, np.where(done, whole.value, NAN))
    np.testing.assert_allclose(draws.gumbel, np.where(done, whole.gumbel, NAN), atol=1e-6)


def test_a_bound_that_is_too_low_nan_or_infinite(sampler):
    for height, words in [
        (0.1, "BOUND_VIOLATED"),
        (0.0, "BOUND_VIOLATED"),
        (NAN, "BOUND_VIOLATED"),
        (INF, "UNBOUNDED.*astar and os_star"),
    ]:
        with pytest.raises(SamplingError, match=f"(?=.* 10000 of){words}") as error:
            sampler(KEY, ramp(height), (10_000,))
        assert error.value.result.steps.max() <= 16


def test_oracle_bounds(sampler):
    heights = 3 + 60 * 0.85 ** np.arange(30)
    draws = sampler(KEY, ramp(NAN), (20_000,), schedule=np.log(heights), max_steps=200)
    assert_ramp(draws)
    k = np.arange(1, 100)
    misses = 1 - 1.5 / heights[np.minimum(k, 30) - 1]
    survival = np.cumprod(misses) if sampler is jaxmc.rejection else misses**k
    laws.assert_frequencies(draws.steps, -np.diff(np.r_[1, 1, survival]))


def test_bad_rows_get_their_status_at_once(sampler):
    def draw(row):
        def log_density(x):
            return row[0] + row[1] * jnp.log(x["t"]) + row[2] * x["z"]

        base = {"t": Box(row[3], row[4]), "z": Normal(0.0, row[5])}
        return sampler(KEY, Target(log_density, base), (100,), max_steps=1000)

    rows = [
        ((0, 1, 0, 0, 1, 1), Status.EXACT),
        ((NAN, 1, 0, 0, 1, 1), Status.INVALID_DENSITY),
        ((INF, 1, 0, 0, 1, 1), Status.INVALID_DENSITY),
        ((-INF, 1, 0, 0, 1, 1), Status.ZERO_MASS),
        ((0, 1, 0, 1, 0, 1), Status.ZERO_MASS),
        ((0, 1, 0, 0, 1, -1), Status.INVALID_DENSITY),
        ((0, -2, 0, 1, INF, 1), Status.UNBOUNDED),
        ((0, -0.5, 0, 0, 1, 1), Status.UNBOUNDED),
        ((0, 1, 1, 0, 1, 1), Status.UNBOUNDED),
        ((0, 1, 0, -0.05, 1, 1), Status.INVALID_DENSITY),
    ]
    parameters, statuses = (np.float32(column) for column in zip(*rows, strict=True))
    draws = jax.device_get(jax.vmap(draw)(parameters))
    np.testing.assert_array_equal(draws.status, np.repeat(statuses[:, None], 100, 1))
    np.testing.assert_array_equal(np.isnan(draws.value["t"]), draws.status != 0)
    assert draws.steps[1:-1].max() <= 1
    laws.assert_cdf(draws.value["t"][0], np.square)


def test_wrong_calls(sampler):
    with pytest.raises(ValueError, match="schedule must list"):
        sampler(KEY, ramp(3.0), schedule=2.0)
    with pytest.raises(ValueError, match="max_steps"):
        sampler(KEY, ramp(3.0), max_steps=0)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 20_000)
INF = np.inf


@pytest.mark.parametrize(("loc", "upper"), [(0.0, 1.0), (3.0, -2.0), (0.0, INF), (-5.0, 200.0)])
def test_truncated_gumbel_law(loc, upper):
    draws = jaxmc.truncated_gumbel(KEY, loc, upper, (50_000,))
    assert (draws <= upper).all()
    laws.assert_cdf(draws, lambda g: np.exp(np.exp(loc - upper) - np.exp(loc - g)))


def test_a_large_gap_keeps_its_precision():
    draws = jaxmc.truncated_gumbel(KEY, 60.0, 0.0, (50_000,))
    laws.assert_cdf(-np.asarray(draws, float) * np.exp(60), stats.expon.cdf)


@pytest.mark.parametrize(
    ("loc", "upper", "expected"),
    [
        (-INF, 0.0, -INF),
        (0.0, -INF, -INF),
        (-INF, -INF, -INF),
        (-INF, INF, -INF),
        (INF, 2.0, 2.0),
        (1e30, 2.0, 2.0),
        (INF, INF, INF),
    ],
)
def test_infinite_arguments(loc, upper, expected):
    value, gradient = jax.value_and_grad(jaxmc.truncated_gumbel, (1, 2))(KEY, loc, upper)
    assert value == expected
    assert sum(gradient) == 1


def test_gradient_matches_finite_differences(x64):
    by_loc, by_upper = jax.grad(jaxmc.truncated_gumbel, (1, 2))(KEY, 0.5, 1.0)
    step = jaxmc.truncated_gumbel(KEY, 0.5 + 1e-6, 1.0) - jaxmc.truncated_gumbel(KEY, 0.5, 1.0)
    assert by_loc == pytest.approx(float(step) / 1e-6, rel=1e-4)
    assert by_loc + by_upper == pytest.approx(1)


def test_race_has_exponential_gaps_and_independent_points():
    times, points = jax.vmap(lambda k: jaxmc.exponential_race(k, jaxmc.Box([0, 1], [2, 4]), 3))(
        KEYS
    )
    laws.assert_cdf(np.diff(times, prepend=0), stats.expon(scale=1 / 6).cdf)
    laws.assert_cdf(points[..., 1], stats.uniform(1, 3).cdf)
    laws.assert_independent(times[:, 0], points[:, 0, 0])
    laws.assert_independent(points[..., 0], points[..., 1])


@pytest.mark.parametrize(
    ("base", "mass"), [(jaxmc.Box(0.0, 5.0), 5), (jaxmc.Integers(0, 1000), 1000)]
)
def test_chain_is_a_chain_of_truncated_gumbels(base, mass):
    gumbels, _ = jax.vmap(lambda k: jaxmc.gumbel_chain(k, base, 2))(KEYS)
    laws.assert_gumbel(gumbels[:, 0], np.log(mass))
    rest = mass - isinstance(base, jaxmc.Integers)
    laws.assert_cdf(np.diff(np.exp(-np.asarray(gumbels, float))), stats.expon(scale=1 / rest).cdf)


def test_discrete_chain_is_a_random_order_that_runs_out():
    gumbels, points = jax.vmap(lambda k: jaxmc.gumbel_chain(k, jaxmc.Integers(0, 3), 4))(KEYS)
    assert (gumbels[:, 3] == -INF).all() and (points[:, 3] < 0).all()
    orders = list(itertools.permutations(range(3)))
    laws.assert_frequencies(
        [orders.index(tuple(row)) for row in points[:, :3].tolist()], np.ones(6)
    )
    laws.assert_cdf(np.diff(np.exp(-gumbels[:, 1:3])), stats.expon.cdf)


@pytest.mark.parametrize(
    ("base", "words"),
    [
        (jaxmc.Box(0.0, INF), "finite mass"),
        (jaxmc.Box(1.0, 0.0), "reversed"),
        (jaxmc.Normal(0.0, 0.0), "scale"),
    ],
)
def test_bad_base(base, words):
    with pytest.raises(jaxmc.SamplingError, match=words):
        jaxmc.gumbel_chain(KEY, base, 2)
    assert jnp.isnan(jax.jit(lambda base: jaxmc.gumbel_chain(KEY, base, 2))(base)[1]).all()

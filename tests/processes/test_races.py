import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, SamplingError, processes
from tests import laws

KEY = jax.random.key(0)


def log_ratio(x):
    """The density 6x on [0, 1], whose mass is 3."""
    return jnp.log(6 * x)


def uniform_race(key=KEY, n=10_000):
    return jaxmc.exponential_race(key, Box(0.0, 1.0), n)


def assert_race(race, rate, cdf):
    times, points = (np.asarray(part, np.float64) for part in race)
    count = np.isfinite(times).sum()
    assert count > 1000 and np.isinf(times[count:]).all() and np.isnan(points[count:]).all()
    gaps = np.diff(times[:count], prepend=0)
    laws.assert_cdf(gaps, stats.expon(scale=1 / rate).cdf)
    laws.assert_cdf(points[:count], cdf)
    laws.assert_independent(gaps, points[:count])
    laws.assert_independent(times[:count], points[:count])


def test_accept_reject_gives_the_target_s_race():
    race = processes.accept_reject(jax.random.key(1), uniform_race(), log_ratio, np.log(6))
    assert_race(race, 3.0, np.square)


def test_perturb_gives_the_target_s_race():
    assert_race(processes.perturb(uniform_race(), log_ratio, np.log(6)), 3.0, np.square)


def test_perturb_keeps_only_what_later_arrivals_cannot_overtake():
    times, points = uniform_race()
    whole, _ = processes.perturb((times, points), log_ratio, np.log(6))
    start, _ = processes.perturb((times[:50], points[:50]), log_ratio, np.log(6))
    count = np.isfinite(start).sum()
    assert 10 < count < 50
    np.testing.assert_allclose(start[:count], whole[:count], rtol=1e-6)


def test_perturbing_a_whole_finite_base_is_the_gumbel_max_trick():
    logits = jnp.array([0.0, 1.0, -jnp.inf, 2.0])

    def first(key):
        race = jax.random.exponential(key, (4,)).sort(), jax.random.permutation(other(key), 4)
        times, points = processes.perturb(race, lambda i: logits[i], None)
        return -jnp.log(times[0]), points[0]

    def other(key):
        return jax.random.fold_in(key, 7)

    gumbels, points = jax.jit(jax.vmap(first))(jax.random.split(KEY, 5000))
    laws.assert_frequencies(points, np.exp(logits))
    laws.assert_gumbel(gumbels, np.log(np.exp(logits).sum()))


def test_merging_adds_the_measures():
    faster = jaxmc.exponential_race(jax.random.key(1), Box(1.0, 4.0), 10_000)
    assert_race(processes.merge(uniform_race(), faster), 4.0, stats.uniform(0, 4).cdf)


@pytest.mark.parametrize(
    "operation", [processes.perturb, lambda *args: processes.accept_reject(KEY, *args)]
)
@pytest.mark.parametrize(
    ("offset", "bound", "words"),
    [(0.0, 0.0, "BOUND_VIOLATED"), (0.0, np.nan, "BOUND_VIOLATED"), (np.nan, 9.0, "INVALID")],
)
def test_a_bad_ratio_or_bound_spoils_the_whole_race(operation, offset, bound, words):
    race = uniform_race()

    def run(bound):
        return operation(race, lambda x: log_ratio(x) + offset, bound)

    with pytest.raises(SamplingError, match=words):
        run(bound)
    spoiled = jax.jit(run)(bound)
    assert np.isnan(spoiled).all() and np.isnan(processes.merge(spoiled, uniform_race())).all()


def test_wrong_calls():
    with pytest.raises(TypeError, match="pair"):
        processes.perturb(jnp.ones(3), log_ratio, 0.0)
    with pytest.raises(ValueError, match="one row per point"):
        processes.merge((jnp.ones(3), jnp.ones(2)))
    with pytest.raises(TypeError, match="function of one point"):
        processes.perturb((jnp.ones(3), jnp.ones(3)), jnp.ones(3), 0.0)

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


def log_intensity(t, log_rate, decay, start):
    return jnp.where(t >= start, log_rate - decay * t, -jnp.inf)


def realise(key, row, max_points=30):
    target = Target(log_intensity, Box(0.0, row[3]), tuple(row[:3]))
    return jaxmc.poisson_process(key, target, max_points=max_points)


#: The log rate, the decay, the start and the end.
STEP, DECAY = (np.log(2), 0, 1, 2), (np.log(2), 1, 0, INF)
OTHERS = [
    ((-INF, 0, 0, 1), Status.EXACT),
    ((-INF, 1, 0, INF), Status.EXACT),
    ((NAN, 0, 0, 1), Status.INVALID_DENSITY),
    ((INF, 0, 0, 1), Status.INVALID_DENSITY),
    ((0, 0, 0, -1), Status.ZERO_MASS),
    ((0, 0, 0, INF), Status.UNBOUNDED),
    ((np.log(100), 0, 0, 1), Status.OUT_OF_STEPS),
    ((80, 0, 0, 1), Status.OUT_OF_STEPS),
]


@pytest.fixture(scope="module")
def batch():
    rows = np.float32([STEP] * 4000 + [DECAY] * 4000 + [row for row, _ in OTHERS])
    return jax.device_get(jax.jit(jax.vmap(realise))(jax.random.split(KEY, len(rows)), rows))


def part(batch, rows):
    return jax.tree.map(lambda leaf: leaf[rows], batch)


def assert_counts(counts, mean):
    laws.assert_frequencies(counts, stats.poisson(mean).pmf(np.arange(60)))


def test_no_point_falls_where_the_intensity_is_zero(batch):
    points = part(batch, slice(4000))
    np.testing.assert_array_equal(np.isnan(points.value), ~points.present)
    assert np.nanmin(points.value) >= 1
    assert_counts(points.count, 2.0)
    laws.assert_cdf(points.value[points.present], stats.uniform(1, 1).cdf)


def test_a_decaying_intensity_on_a_half_line(batch):
    points = part(batch, slice(4000, 8000))
    early = (points.value < 1).sum(1)
    laws.assert_mean(np.c_[points.count == 0, early == 0], [0.1353, 0.2825], atol=1e-4)
    assert_counts(early, 2 - 2 / np.e)
    assert_counts(points.count - early, 2 / np.e)
    laws.assert_independent(early, points.count - early, bins=2)


def test_given_their_number_the_points_are_independent_draws(batch):
    points = part(batch, slice(4000, 8000))
    first, second = points.value[points.count == 2, :2].T
    laws.assert_cdf(first, stats.expon.cdf)
    laws.assert_cdf(second, stats.expon.cdf)
    laws.assert_independent(first, second)


def test_zero_bad_and_overflowing_intensities(batch):
    points = part(batch, slice(8000, None))
    np.testing.assert_array_equal(points.status, [status for _, status in OTHERS])
    np.testing.assert_array_equal(points.count, np.where(points.exact, 0, -1))
    assert np.isnan(points.value).all()


def test_too_many_points_name_the_limit_and_a_larger_one_finds_the_same():
    row = np.float32([np.log(25), 0, 0, 1])
    with pytest.raises(SamplingError, match="more than max_points=30") as error:
        realise(KEY, np.float32([np.log(100), 0, 0, 1]))
    assert error.value.status == Status.OUT_OF_STEPS
    small, large = realise(KEY, row / 2), realise(KEY, row / 2, 1000)
    assert small.count == large.count > 0
    np.testing.assert_allclose(small.value, large.value[:30], rtol=1e-6)


@pytest.mark.optimised
def test_thousands_of_points_on_a_product_of_bases():
    def log_intensity(x):
        return jnp.log(1000.0 * (1 + x["kind"])) + jnp.log(x["at"]).sum()

    base = {"at": Box(jnp.zeros(2), 2.0), "kind": jaxmc.Integers(0, 2)}
    points = jaxmc.poisson_process(KEY, Target(log_intensity, base), max_points=13_000)
    assert abs(int(points.count) - 12_000) < 4.5 * np.sqrt(12_000)
    at, kind = (np.asarray(points.value[name])[: points.count] for name in base)
    laws.assert_cdf(at, lambda x: x**2 / 4)
    laws.assert_frequencies(kind, [1, 2])
    laws.assert_independent(at[:, 0], np.arange(len(at)))
    assert (points.value["kind"][points.count :] == np.iinfo(np.int32).min).all()


def test_points_repeat_on_a_discrete_base_and_a_loose_bound_may_cover_nothing():
    def counts(key, rates):
        target = Target(
            lambda i: jnp.log(rates[i]), jaxmc.Integers(0, 3), bound=lambda *_: np.log(20.0).item()
        )
        points = jaxmc.poisson_process(key, target, max_points=50)
        return (points.value[:, None] == jnp.arange(3)[None]).sum(0), points.exact

    rates = np.float32([[0.5, 0, 12]] * 3000 + [[0, 0, 0]])
    found, exact = jax.device_get(jax.vmap(counts)(jax.random.split(KEY, len(rates)), rates))
    assert exact.all() and not found[-1].any() and not found[:, 1].any()
    assert_counts(found[:-1, 0], 0.5)
    assert_counts(found[:-1, 2], 12.0)

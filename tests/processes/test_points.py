import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, SamplingError, Status, processes
from tests import laws

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, (4000, 2))


def homogeneous(key, rate):
    """A Poisson process on [0, 1]: the times of a race, up to 1."""
    times, _ = jaxmc.exponential_race(key, Box(0.0, rate), 40)
    count = (times < 1).sum(dtype=np.int32)
    return processes.Points(jnp.where(times < 1, times, jnp.nan), count, jnp.int32(0))


def assert_poisson(points, mean, cdf):
    values, present = np.asarray(points.value), np.asarray(points.present)
    np.testing.assert_array_equal(np.isnan(values), ~present)
    laws.assert_frequencies(points.count, stats.poisson(mean).pmf(np.arange(80)))
    laws.assert_cdf(values[present], cdf)
    below = (present & (values < np.median(values[present]))).sum(1)
    laws.assert_independent(below, points.count - below, bins=3)


def test_thinning_multiplies_the_intensity():
    draw = jax.vmap(lambda keys: processes.thin(keys[0], homogeneous(keys[1], 10.0), lambda x: x))
    assert_poisson(jax.jit(draw)(KEYS), 5.0, np.square)


def test_mapping_pushes_the_measure_forward():
    draw = jax.vmap(lambda key: processes.map(lambda x: -jnp.log(x), homogeneous(key, 10.0)))
    assert_poisson(jax.jit(draw)(KEYS[:, 0]), 10.0, stats.expon.cdf)


def test_superposition_adds_the_intensities():
    def draw(keys):
        shifted = processes.map(lambda x: x + 1, homogeneous(keys[1], 6.0))
        return processes.superpose(homogeneous(keys[0], 2.0), shifted)

    points = jax.jit(jax.vmap(draw))(KEYS)
    assert_poisson(points, 8.0, lambda x: np.interp(x, [0, 1, 2], [0, 0.25, 1]))


def test_points_may_be_pytrees_with_integers():
    points = {"at": jnp.arange(6.0).reshape(3, 2), "kind": jnp.array([0, 1, 0])}
    kept = processes.thin(KEY, points, lambda x: x["kind"] == 1)
    np.testing.assert_array_equal(kept.value["at"], [[2, 3], [np.nan] * 2, [np.nan] * 2])
    assert processes.map(lambda x: x["kind"] + 1, kept).value.tolist() == [2, -(2**31), -(2**31)]
    assert processes.thin(KEY, jnp.zeros(0), 0.5).count == 0


def test_absent_rows_do_not_spoil_a_gradient():
    points = processes.thin(KEY, jnp.arange(4.0), lambda x: x > 1)
    assert jax.grad(lambda a: jnp.nansum(processes.map(lambda x: a * x, points).value))(1.0) == 5


@pytest.mark.parametrize("probability", [1.5, -0.1, np.nan])
def test_a_failure_is_raised_or_carried_along(probability):
    with pytest.raises(SamplingError, match="between 0 and 1"):
        processes.thin(KEY, jnp.ones(3), probability)
    failed = jax.jit(processes.thin)(KEY, jnp.ones(3), probability)
    later = processes.thin(KEY, processes.map(jnp.exp, processes.superpose(jnp.ones(2), failed)), 1)
    assert later.status == Status.INVALID_DENSITY.value and later.count == -1
    assert np.isnan(later.value).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: processes.map(jnp.ones(2), jnp.exp), TypeError, r"map\(fn, points\)"),
        (lambda: processes.map(jnp.exp, 1.0), ValueError, "one row per point"),
        (lambda: processes.thin(KEY, jnp.ones((3, 2)), jnp.exp), TypeError, "scalar"),
        (lambda: processes.superpose(), TypeError, "at least one"),
        (
            lambda: processes.superpose(jax.vmap(processes.superpose)(jnp.ones((2, 3)))),
            ValueError,
            "jax.vmap",
        ),
    ],
)
def test_wrong_calls(call, error, words):
    with pytest.raises(error, match=words):
        call()

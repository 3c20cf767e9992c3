"""Mass at any magnitude that the floats hold, and counts without an end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxmc
from jaxmc import Box, Integers, Normal, Status, Target
from tests import laws

KEY = jax.random.key(0)
INF = np.inf

thinning = functools.partial(jaxmc.sample, max_regions=1024)
SAMPLERS = pytest.mark.parametrize("sampler", [jaxmc.astar, thinning], ids=["astar", "thinning"])


@SAMPLERS
def test_one_or_two_modes_at_any_magnitudes(sampler):
    def log_density(x, units):
        return jax.nn.logsumexp(-0.5 * (x / units - 8) ** 2 - jnp.log(jnp.abs(units)))

    def draw(units, low):
        return sampler(KEY, Target(log_density, Box(low, INF), (units,)), (2000,))

    units = np.array([[1e17, 1e17], [1e33, 1e33], [1e-33, 1e-33], [-1e25, -1e25], [1, 1e30]], "f")
    draws = jax.vmap(draw)(units, np.array([0, 1e33, 0, -INF, -INF], "f"))
    np.testing.assert_array_equal(draws.status, 0)
    far = np.abs(draws.value) > 100
    standard = draws.value / np.where(far, units[:, 1:], units[:, :1])
    laws.assert_cdf(standard, stats.norm(8).cdf)
    laws.assert_mean(far[-1], 0.5)
    laws.assert_gumbel(draws.gumbel, np.log(2 * np.sqrt(2 * np.pi)))


def test_correlated_coordinates_of_unlike_magnitudes():
    def log_density(x, units):
        t = x / units
        return -0.5 * t[0] ** 2 - 2 * (t[1] - t[0]) ** 2

    def draw(units):
        base = Box(jnp.full(2, -INF), INF)
        return thinning(KEY, Target(log_density, base, (units,)), (2000,))

    units = np.array([[1e30, 1], [1e-25, 1e25], [1e-30, 1e-30]], "f")
    draws = jax.vmap(draw)(units)
    np.testing.assert_array_equal(draws.status, 0)
    t = draws.value / units[:, None]
    laws.assert_cdf(np.r_[t[..., 0], 2 * (t[..., 1] - t[..., 0])], stats.norm.cdf)


def test_a_normal_base_of_any_size():
    def draw(unit):
        target = Target(lambda x: x / unit, Normal(3 * unit, unit))
        return thinning(KEY, target, (2000,)).value / unit

    laws.assert_cdf(jax.vmap(draw)(np.array([1e-33, 1e18, 1e34], "f")), stats.norm(4).cdf)


def test_an_end_that_overflows_says_so():
    for make in (lambda: Box(0.0, 1e40), lambda: Box([0, -1e39], 1), lambda: Normal(1e50, 1.0)):
        with pytest.raises(ValueError, match="overflows float32"):
            make()


@SAMPLERS
def test_counts_without_an_end(sampler):
    def log_density(k, log_rate, weight):
        return jnp.abs(k) * log_rate - weight * lax.lgamma(jnp.abs(k) + 1.0)

    def draw(low, high, *args):
        return sampler(KEY, Target(log_density, Integers(low, high), args), (2000,), max_steps=1000)

    rows = [[0, INF, np.log(3), 1], [-INF, 1, np.log(900), 1], [-INF, INF, -0.1, 0], [5, INF, 0, 0]]
    draws = jax.vmap(draw)(*np.array(rows, "f").T)
    np.testing.assert_array_equal(draws.status[:3], 0)
    assert (draws.status[3] == Status.UNBOUNDED.value).all()
    support = np.arange(2000)
    laws.assert_frequencies(draws.value[0], stats.poisson.pmf(support, 3))
    laws.assert_frequencies(-draws.value[1], stats.poisson.pmf(support, 900))
    laws.assert_frequencies(draws.value[2] + 1000, stats.dlaplace.pmf(support - 1000, 0.1))


def test_a_population_size_beside_a_catch_rate():
    catches, sizes = np.array([212.0, 187, 230, 204]), np.arange(230, 3000)

    def log_density(p):
        return jax.scipy.stats.binom.logpmf(catches, p["size"], p["rate"]).sum()

    base = {"size": Integers(230, 3000), "rate": Box(0.0, 1.0)}
    with jax.numpy_dtype_promotion("standard"):
        draws = jaxmc.sample(KEY, Target(log_density, base), (2000,))
    log_p = special.betaln(catches.sum() + 1, 4 * sizes - catches.sum() + 1)
    log_p += (
        special.gammaln(sizes + 1)[:, None] - special.gammaln(sizes[:, None] - catches + 1)
    ).sum(1)
    laws.assert_frequencies(
        (draws.value["size"] - 230) // 10, special.softmax(log_p).reshape(-1, 10).sum(1)
    )


def test_mass_near_the_usual_edge_beside_a_large_finite_end():
    for unit in (1e16, 1e18):
        target = Target(lambda x, unit: -x / unit, Box(unit / 100, INF), (unit,))
        draws = jaxmc.sample(KEY, target, (2000,))
        laws.assert_cdf(np.asarray(draws.value, float) / unit, stats.expon(0.01).cdf)

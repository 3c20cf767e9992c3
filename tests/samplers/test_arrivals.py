import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, SamplingError, Status, Target
from tests import laws

KEY = jax.random.key(0)
METHODS = pytest.mark.parametrize("method", ["astar", "os_star", "rejection", "perturbation"])


@METHODS
def test_the_arrivals_are_the_target_s_race(method):
    target = Target(lambda x: 3 * jnp.log(x), Box(0.0, 2.0))
    draw = jax.vmap(lambda key: jaxmc.arrivals(key, target, 4, method=method, max_steps=100))
    draws = jax.device_get(draw(jax.random.split(KEY, 4000)))
    assert draws.exact.all()
    gaps = np.diff(np.exp(-np.float64(draws.gumbel)), prepend=0)
    for place in range(4):
        laws.assert_cdf(gaps[:, place], stats.expon(scale=1 / 4).cdf)
        laws.assert_cdf(draws.value[:, place], lambda x: (x / 2) ** 4)
    laws.assert_independent(gaps, draws.value)
    laws.assert_independent(gaps[:, :-1], gaps[:, 1:])
    laws.assert_independent(draws.value[:, :-1], draws.value[:, 1:])
    if method in ("rejection", "perturbation"):
        laws.assert_frequencies(draws.steps[:, 0], stats.nbinom(4, 0.25, 4).pmf(np.arange(101)))


@METHODS
def test_a_discrete_base_is_sampled_without_replacement(method):
    def draw(key, weights):
        target = Target(lambda i: jnp.log(weights[i]), jaxmc.Integers(0, 5))
        return jaxmc.arrivals(key, target, 3, method=method, max_steps=200)

    weights = np.float32([[1, 4, 0, 2, 3]] * 10_000 + [[0, 1, 0, 2, 0]])
    draws = jax.device_get(jax.vmap(draw)(jax.random.split(KEY, len(weights)), weights))
    chances, law = weights[0] / 10, np.zeros((5, 5, 5))
    for order in itertools.permutations(range(5), 3):
        taken = chances[list(order)]
        law[order] = np.prod(taken / (1 - np.cumsum(taken) + taken))
    laws.assert_frequencies(draws.value[:-1] @ [25, 5, 1], law)
    laws.assert_gumbel(draws.gumbel[:-1, 0], np.log(10))
    # The last Gumbel is the third highest of the perturbed log weights.
    noisy = np.log([1, 4, 2, 3]) + np.random.default_rng(0).gumbel(size=(10**6, 4))
    laws.assert_mean(draws.gumbel[:-1, 2], np.sort(noisy)[:, 1].mean(), atol=0.003)

    used_up = Status.ZERO_MASS if method in ("astar", "os_star") else Status.OUT_OF_STEPS
    assert draws.status[-1].tolist() == [0, 0, used_up]
    assert sorted(draws.value[-1]) == [np.iinfo(np.int32).min, 1, 3]


@pytest.mark.parametrize("method", ["astar", "os_star"])
def test_more_arrivals_than_there_are_floats_under_the_peak(method):
    target = Target(lambda x: -0.5 * ((x - 1) / 1e-5) ** 2, Box(0.0, 2.0))
    draws = jaxmc.arrivals(KEY, target, 2000, method=method, max_steps=5000)
    laws.assert_mean(((np.float64(draws.value) - 1) / 1e-5) ** 2, 1.0)
    gaps = np.diff(np.exp(-np.float64(draws.gumbel)), prepend=0)
    laws.assert_mean(gaps * 1e-5 * np.sqrt(2 * np.pi), 1.0)


@pytest.mark.optimised
def test_asking_for_more_points_than_there_are():
    target = Target(lambda x: 0.5 * x.sum(), jaxmc.Spins(2))
    with pytest.raises(SamplingError, match="Only 4 points have mass") as error:
        jaxmc.arrivals(KEY, target, 6, method="os_star", max_steps=20)
    assert len(np.unique(error.value.result.value[:4], axis=0)) == 4


def test_wrong_calls():
    target = Target(jnp.sin, Box(0.0, 1.0))
    with pytest.raises(ValueError, match="one of astar, os_star, rejection, perturbation"):
        jaxmc.arrivals(KEY, target, 2, method="A*")
    with pytest.raises(ValueError, match="k must be"):
        jaxmc.arrivals(KEY, target, 0)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.measures.counting import random_below
from tests import laws


def test_random_below_is_the_exact_product():
    high, low, count = np.random.default_rng(0).integers(1, 2**32, (3, 1000), dtype=np.uint32)
    exact = [
        ((int(h) << 32) + int(lo)) * int(n) >> 64 for h, lo, n in zip(high, low, count, strict=True)
    ]
    assert random_below((jnp.asarray(high), jnp.asarray(low)), jnp.asarray(count)).tolist() == exact


def test_a_range_wider_than_float32_reaches_every_residue():
    _, points = jaxmc.exponential_race(
        jax.random.key(0), jaxmc.Integers(-(2 * 10**9), 2 * 10**9), 50_000
    )
    laws.assert_frequencies(np.asarray(points) % 64, np.ones(64))
    laws.assert_mean(points, 0.0)


def test_spins_are_fair():
    _, points = jaxmc.exponential_race(jax.random.key(0), jaxmc.Spins(3), 20_000)
    assert set(np.unique(points)) == {-1, 1}
    laws.assert_frequencies((np.asarray(points) > 0) @ [1, 2, 4], np.ones(8))


def test_bad_sizes_and_ends():
    with pytest.raises(ValueError, match="at least one spin"):
        jaxmc.Spins(0)
    with pytest.raises(TypeError, match="Python integer"):
        jaxmc.Spins(2.5)
    with pytest.raises(TypeError, match="use Box"):
        jaxmc.exponential_race(jax.random.key(0), jaxmc.Integers(0.0, 2.5), 1)


@pytest.mark.parametrize("high", [np.int64(2**32 + 10), np.array([10**10]), np.uint32(3e9), 10**30])
def test_an_end_that_would_wrap_is_refused(high):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxmc.Integers(0, high)


def test_a_traced_end_that_is_not_whole_is_refused():
    with pytest.raises(jaxmc.SamplingError, match="use Box"):
        jaxmc.exponential_race(jax.random.key(0), jaxmc.Integers(jnp.array(0.5), 3), 1)


def test_an_infinite_range_has_no_race():
    with pytest.raises(jaxmc.SamplingError, match="finite mass"):
        jaxmc.exponential_race(jax.random.key(0), jaxmc.Integers(0, np.inf), 1)


def test_an_unsigned_array_that_would_wrap_is_refused():
    low = jnp.asarray(np.uint32(3e9))
    with pytest.raises(jaxmc.SamplingError, match="signed"):
        jaxmc.exponential_race(jax.random.key(0), jaxmc.Integers(low, low + 10), 1)

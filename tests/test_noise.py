import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxmc
from jaxmc import noise
from tests import laws


def test_threefry_is_jax_s_hash():
    seed, counters = jnp.array([7, 2**31 + 5], np.uint32), jnp.arange(20, dtype=np.uint32)
    ours = noise.threefry(tuple(seed), counters[:10], counters[10:])
    np.testing.assert_array_equal(jnp.concatenate(ours), threefry_2x32(seed, counters))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_number_is_folded_in_as_by_jax(impl):
    for seed, number in (0, 1), (2**31 - 1, 1000), (7, 2**32 - 1):
        key = jax.random.key(seed, impl=impl)
        assert noise.fold_in(key, number) == jax.random.fold_in(key, np.uint32(number))


def test_extreme_bits_give_finite_variates_with_long_tails():
    words = (jnp.array([0, 2**32 - 1], np.uint32),) * 2
    assert 0 < noise.uniform(words, np.float32).min() < noise.uniform(words, np.float32).max() < 1
    gumbels = noise.gumbel(words, np.float32)
    assert np.isfinite(gumbels).all() and gumbels[0] > 44


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_each_row_of_a_vmap_has_its_own_rbg_key(impl):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=impl))(jnp.arange(8))

    def draws(key):
        race = jaxmc.exponential_race(key, jaxmc.Box(0.0, 1.0), 2)[1]
        return jaxmc.categorical(key, jnp.zeros(1000)), race

    together = jax.vmap(draws)(keys)
    for row, key in enumerate(keys):
        chex.assert_trees_all_close(draws(key), jax.tree.map(lambda a, i=row: a[i], together))
    assert len(np.unique(together[1])) == 16


@pytest.mark.parametrize(
    ("variate", "law"),
    [
        (noise.uniform_at, stats.uniform),
        (noise.exponential_at, stats.expon),
        (noise.gumbel_at, stats.gumbel_r),
    ],
)
def test_law_of_variates_at_counters(variate, law):
    def draw(key):
        return variate(noise.seed_words(key), noise.counters((200_000,)), 0, jnp.float32)

    laws.assert_cdf(jax.jit(draw)(jax.random.key(0)), law.cdf)


def test_the_tails_reach_far_below_a_float32_uniform(monkeypatch):
    high = np.array([0, 0, 0, 2**32 - 1], np.uint32)
    low = np.array([0, 1, 2**20, 2**32 - 2], np.uint32)
    monkeypatch.setattr(noise, "threefry", lambda *_: (jnp.asarray(high), jnp.asarray(low)))
    uniform = noise.uniform_at(None, 0, 0, jnp.float32)
    np.testing.assert_allclose(uniform, [2.0**-63, 2.0**-63, 2.0**-43, 1], rtol=1e-5)
    exponential = noise.exponential_at(None, 0, 0, jnp.float32)
    np.testing.assert_allclose(exponential, [2.0**-64, 64 * np.log(2), 2.0**-44, np.log(2)], 1e-5)


def test_counters_never_wrap():
    with pytest.raises(ValueError, match="Split the call"):
        noise.counters((2**16, 2**16))

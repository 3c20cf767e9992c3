import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxmc
from jaxmc import noise


def test_threefry_is_jax_s_hash():
    seed, counters = jnp.array([7, 2**31 + 5], np.uint32), jnp.arange(20, dtype=np.uint32)
    ours = noise.threefry(tuple(seed), counters[:10], counters[10:])
    np.testing.assert_array_equal(jnp.concatenate(ours), threefry_2x32(seed, counters))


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

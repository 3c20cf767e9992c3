import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.discrete import variates
from jaxmc.noise import seed_words
from tests import laws


@pytest.mark.parametrize(
    ("variate", "law"),
    [
        (variates.uniform, stats.uniform),
        (variates.exponential, stats.expon),
        (variates.gumbel, stats.gumbel_r),
    ],
)
def test_law(variate, law):
    def draw(key):
        return variate(seed_words(key), variates.counters((200_000,)), 0, jnp.float32)

    laws.assert_cdf(jax.jit(draw)(jax.random.key(0)), law.cdf)


def test_the_tails_reach_far_below_a_float32_uniform(monkeypatch):
    high = np.array([0, 0, 0, 2**32 - 1], np.uint32)
    low = np.array([0, 1, 2**20, 2**32 - 2], np.uint32)
    monkeypatch.setattr(variates, "threefry", lambda *_: (jnp.asarray(high), jnp.asarray(low)))
    uniform = variates.uniform(None, 0, 0, jnp.float32)
    np.testing.assert_allclose(uniform, [2.0**-63, 2.0**-63, 2.0**-43, 1], rtol=1e-5)
    exponential = variates.exponential(None, 0, 0, jnp.float32)
    np.testing.assert_allclose(exponential, [2.0**-64, 64 * np.log(2), 2.0**-44, np.log(2)], 1e-5)


def test_counters_never_wrap():
    with pytest.raises(ValueError, match="Split the call"):
        variates.counters((2**16, 2**16))

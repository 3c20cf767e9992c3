import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.discrete import blocks


def test_weights_keep_their_relative_precision():
    gaps = -np.linspace(0, 80, 100_001, dtype=np.float32)
    error = jax.jit(blocks.weights)(gaps, jnp.float32(0)) / np.exp(gaps.astype(np.float64)) - 1
    assert (np.abs(np.asarray(error, np.float64)) < 4e-7 - 1e-7 * gaps).all()


@pytest.mark.parametrize(("dtype", "classes"), [("float32", 128), ("bfloat16", 65)])
def test_masses_and_maxima_match_numpy(dtype, classes):
    logits = np.random.default_rng(0).normal(0, 3, (3, classes)).astype(jnp.dtype(dtype))

    @jax.jit
    def summarise(logits):
        tops = blocks.block_maxima(logits, 32)
        return tops, blocks.block_masses(logits, 32, tops)

    padded = np.pad(logits.astype(float), ((0, 0), (0, -classes % 32)), constant_values=-np.inf)
    padded = padded.reshape(3, -1, 32)
    tops, masses = summarise(logits)
    np.testing.assert_array_equal(tops, padded.max(-1))
    np.testing.assert_allclose(masses, np.exp(padded - padded.max(-1)[..., None]).sum(-1), 1e-6)

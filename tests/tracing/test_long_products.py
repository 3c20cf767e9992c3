import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.tracing.long_products import in_blocks


@pytest.mark.portable
def test_products_in_blocks_are_those_of_float64():
    rng, rows = np.random.default_rng(0), 300_001
    a, b = np.full((2, rows, 3), 0.1, np.float32), np.float32(rng.random((1, 2, 3)))
    b = np.broadcast_to(b, (rows, 2, 3))

    def fn(x, np_=jnp, call=jax.jit):
        inner = call(lambda a, b: np_.einsum("bnk,nbj->bkj", a, b))(x["a"], x["b"])
        return (inner * np.float32(np.arange(18).reshape(2, 3, 3))).sum() + x["c"] @ x["c"]

    x = {"a": a, "b": b, "c": np.full(rows, 1.7, np.float32)}
    exact = fn(jax.tree.map(np.float64, x), np, lambda f: f)
    np.testing.assert_allclose(jax.jit(in_blocks(fn))(x), exact, rtol=5e-6)

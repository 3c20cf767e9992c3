import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.gpu_check import inspection
from jaxmc import tuning
from jaxmc.xla import sums
from jaxmc.xla.sums import in_blocks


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


@pytest.mark.parametrize("tune", [tuning.CPU, tuning.ACCELERATOR])
def test_groups_keep_their_digits_and_their_infinities_to_themselves(tune):
    groups = np.int32([2, -1, 0, 3]).repeat([100_000, 7, 50_001, 2])
    values = np.float32([1.1, np.nan, 0.7, np.inf]).repeat([100_000, 7, 50_001, 2])
    with tuning.use(tune):
        lowered = jax.jit(lambda *own: sums.by_group(*own, 4)).lower(values, groups)
    found = lowered.compile()(values, groups)
    np.testing.assert_allclose(found, [0.7 * 50_001, 0, 1.1e5, np.inf], rtol=1e-6)
    assert inspection.atomic_sums(lowered.as_text()) == (tune is tuning.CPU)


@pytest.mark.portable
def test_the_transposes_of_copies_are_the_same_in_blocks():
    """With whole numbers every order is exact. Some indices are out of range."""
    rng = np.random.default_rng(0)
    at, w = rng.integers(-6, 6, (90, 2), np.int32), np.float32(rng.integers(1, 9, (90, 3)))
    copies = [
        lambda x: x[at[:, 0]],
        lambda x: x.at[at[:, 0]].get(mode="clip"),
        lambda x: x.at[at[:, 0], at[:, 1]].get(mode="fill", fill_value=0)[:, None],
        lambda x: x[:3, at[:, 1]].T,
        lambda x: jnp.take_along_axis(x, at[:, :1].repeat(3, 1), 0, mode="fill", fill_value=0),
        lambda x: jnp.broadcast_to(x[0], w.shape),
        lambda x: w @ x[1:],
    ]

    def weights(x):
        return [jax.grad(lambda x, copy=copy: (w * copy(x)).sum())(x) for copy in copies]

    x = jnp.zeros((4, 3))
    np.testing.assert_array_equal(*jax.jit(lambda x: (in_blocks(weights)(x), weights(x)))(x))

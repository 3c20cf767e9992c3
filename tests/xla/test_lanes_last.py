"""Keeping the batch on the last axis changes no result of `vmap`."""

import jax
import numpy as np
import pytest
from jax import lax

from jaxmc.xla.lanes_last import lanes_last

ROWS = np.random.default_rng(0).uniform(0.5, 2, 32).astype(np.float32)


def sum_of_tangents(a, b):
    return jax.jvp(lambda x: x * x, (a,), (b,))[1] + jax.grad(lambda x: x * a + x * b)(a)


@pytest.mark.portable
@pytest.mark.parametrize("axes", [(0, None), (None, 0)])
@pytest.mark.parametrize(
    "fn",
    [
        *(lax.add, lax.atan2, lax.div, lax.lt, lax.max, lax.nextafter, lax.pow, lax.rem),
        lambda a, b: lax.clamp(b / 2, a, b),
        lambda a, b: lax.select(a < b, a, b),
        sum_of_tangents,
    ],
)
def test_a_shared_scalar_beside_a_batch(fn, axes):
    operands = [ROWS if axis == 0 else ROWS[0] for axis in axes]
    expected = jax.vmap(fn, axes)(*operands)
    np.testing.assert_allclose(jax.vmap(lanes_last(fn), axes)(*operands), expected, 1e-6)

"""A barrier changes how a program is compiled, never what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.xla.fusion import barrier


@pytest.mark.portable
@pytest.mark.parametrize(("in_place", "size"), [(False, 1000), (True, 10_000)])
def test_a_loop_that_reads_an_array_and_its_copy_overwrites_neither(optimised, in_place, size):
    def mirrored(x):
        rows = jnp.sort(x)  # an array with a buffer of its own, which is free after the next line
        return barrier(barrier(rows, in_place=in_place)[:, ::-1] - rows, in_place=in_place)[1]

    x = np.random.default_rng(0).random((2, size), np.float32)
    row = np.sort(x[1])
    np.testing.assert_array_equal(jax.jit(mirrored)(x), row[::-1] - row)

"""A barrier changes how a program is compiled, never what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.xla.fusion import barrier


@pytest.mark.portable
def test_a_loop_that_reads_an_array_and_its_stored_copy_overwrites_neither(optimised):
    def mirrored(x):
        rows = jnp.sort(x)  # an array with a buffer of its own, which is free after the next line
        return barrier(barrier(rows)[:, ::-1] - rows)[1]

    x = np.random.default_rng(0).random((2, 1000), np.float32)
    row = np.sort(x[1])
    np.testing.assert_array_equal(jax.jit(mirrored)(x), row[::-1] - row)

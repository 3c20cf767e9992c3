"""Grouping loops into kernels changes how a program is compiled, never what it computes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxmc.xla import compat
from jaxmc.xla.kernels import in_few_kernels

pytestmark = pytest.mark.portable
RNG = np.random.default_rng(0)
X = RNG.standard_normal((256, 64), np.float32)


def grouped(fn):
    return jax.jit(functools.partial(in_few_kernels, fn))


def count_kernels(lowered):
    return lowered.as_text().count("xla_cpu_small_call")


def test_scatters_as_loops():
    places = np.array([[3, 70], [-1, 0], [63, 64], [5, 2]], np.int32)

    def write(x, places):
        def row(a, at, mode):
            return a.at[at].set(a[:2] + 1, mode=mode, wrap_negative_indices=False)

        rows = [jax.vmap(functools.partial(row, mode=m))(x[:4], places) for m in ("drop", "clip")]
        return *rows, x.at[:, places[3]].set(x[:, :2] + 1)

    dropped, clipped, columns = X[:4].copy(), X[:4].copy(), X.copy()
    for (row, at), place in np.ndenumerate(places):
        clipped[row, np.clip(place, 0, 63)] = X[row, at] + 1
        if 0 <= place < 64:
            dropped[row, place] = X[row, at] + 1
    columns[:, places[3]] = X[:, :2] + 1
    jax.tree.map(
        np.testing.assert_array_equal, grouped(write)(X, places), (dropped, clipped, columns)
    )


def test_reductions_that_xla_would_hand_to_a_library():
    x = X.copy()
    x[0], x[1], x[2, 5] = -np.inf, -np.abs(x[1]), np.inf
    found = grouped(lambda x: (x.max(1), x.reshape(-1, 4).sum(1), x.sum(1), x[3:19].sum(1)))(x)
    np.testing.assert_array_equal(found[0], x.max(1))
    for ours, terms in zip(found[1:], (x.reshape(-1, 4), x, x[3:19]), strict=True):
        np.testing.assert_allclose(ours, terms.sum(1), atol=1e-4)


def test_an_operand_that_xla_finds_no_use_for_and_a_lone_large_result():
    found = grouped(lambda x, n: jnp.exp(x) * x + (n * 0).astype(x.dtype))(np.tile(X, 4), 3)
    np.testing.assert_allclose(found, np.tile(np.exp(X) * X, 4), rtol=1e-5)


def rounds(x):
    def step(_, x):
        return jnp.sort(jnp.tanh(x @ x.T)[:, :4] + 1, axis=0) / 2

    return lax.fori_loop(0, 3, step, x[:8, :4])


def test_a_loop_with_operations_that_no_kernel_holds():
    expected = X[:8, :4]
    for _ in range(3):
        expected = np.sort(np.tanh(expected @ expected.T)[:, :4] + 1, axis=0) / 2
    np.testing.assert_allclose(grouped(rounds)(X), expected, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(grouped(rounds))(X[None])[0], expected, rtol=1e-4)
    assert bool(count_kernels(grouped(rounds).lower(X))) == compat.compiles_calls_whole()


def test_no_kernels_in_a_program_that_is_split_or_exported():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    assert not count_kernels(
        grouped(rounds).lower(jax.device_put(X, jax.NamedSharding(mesh, P("rows"))))
    )
    assert "xla_cpu_small_call" not in jax.export.export(grouped(rounds))(X).mlir_module()


def test_side_effects_are_kept():
    seen = []
    grouped(lambda x: jax.debug.callback(seen.append, x + 1))(1.0)
    jax.effects_barrier()
    assert seen == [2.0]

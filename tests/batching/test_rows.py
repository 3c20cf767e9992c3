"""A solver sees all rows of nested `vmap`s, and is traced only for them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.batching.rows import jit_around_vmap, solve_one

pytestmark = pytest.mark.portable
A, B = np.arange(6, dtype=np.float32).reshape(2, 3), np.array([1, 10], np.float32)


@dataclasses.dataclass(eq=False)
class Product:
    traced: list = dataclasses.field(default_factory=list)

    def __call__(self, rows):
        self.traced.append(rows.layout.sizes)
        return rows.map(lambda pair: pair[0] * pair[1])


@jit_around_vmap
def product(solver, a, b):
    return solve_one(solver, (a + 1, b))


def nested(fn):
    return jax.vmap(jax.vmap(fn), (1, None))


@pytest.mark.parametrize("outer", [jax.jit, lambda fn: fn])
def test_only_the_whole_batch_is_traced(outer):
    solver = Product()
    found = outer(nested(lambda a, b: product(solver, a, b)))(A, B)
    np.testing.assert_array_equal(found, (A.T + 1) * B)
    assert solver.traced == [(3, 2)]


def test_a_jit_or_a_gradient_between_the_vmap_and_the_solver():
    solver = Product()
    np.testing.assert_array_equal(
        nested(jax.jit(lambda a, b: product(solver, a, b)))(A, B), (A.T + 1) * B
    )
    assert solver.traced[-1] == (3, 2)
    slopes = nested(jax.grad(lambda a, b: a * product(solver, a, b)))(jnp.asarray(A), B)
    np.testing.assert_array_equal(slopes, (A.T + 1) * B)

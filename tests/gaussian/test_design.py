import jax
import numpy as np
import pytest

from jaxmc.gaussian.design import Design

RNG = np.random.default_rng(0)
LEVELS = {"dense": None, "grouped": RNG.integers(-1, 3, 50, np.int32), "diagonal": np.arange(50)}


@pytest.mark.parametrize("kind", LEVELS)
def test_it_acts_as_its_matrix(kind):
    levels = LEVELS[kind]
    own = np.zeros(50, int) if levels is None else levels
    values, size = np.float32(RNG.normal(size=(50, 2)) * (own >= 0)[:, None]), own.max() + 1
    matrix = np.zeros((50, 2, size))
    matrix[np.arange(50), :, own] = values
    x, w = np.float32(RNG.normal(size=(2, size))), np.float32(RNG.random((3, 50)))

    @jax.jit
    def results(values, levels, x):
        design = Design(values, levels, size)
        product = design.times(x[:, 0] if levels is None else x)
        return design.dense(), product, design.transposed(w[0]), design.grams(w)

    exact = [matrix, np.einsum("nkj,kj", matrix, x), np.einsum("nkj,n->kj", matrix, w[0])]
    exact.append(np.einsum("mn,naj,nbj->mabj", w, matrix, matrix))
    for found, expected in zip(results(values, levels, x), exact, strict=True):
        np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=1e-5)

"""The factorisations and the searches for a mode, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.gaussian import factor, mode

RNG = np.random.default_rng(0)
# Columns of very different sizes, as raw covariates have.
ROWS = np.float32(RNG.normal(size=(30, 4)) * np.logspace(-3, 3, 4))
TARGETS = np.float32(RNG.normal(size=30))
PRECISION = np.float64(ROWS).T @ ROWS


def test_a_compressed_sum_of_squares_has_the_same_peak_and_mass():
    @jax.jit
    def solved(rows):
        return factor.solve(factor.compress(factor.Quadratic(rows, TARGETS)))

    peak, squares, *_ = np.linalg.lstsq(np.float64(ROWS), TARGETS, rcond=None)
    log_mass = 2 * np.log(2 * np.pi) - np.linalg.slogdet(PRECISION)[1] / 2 - squares[0] / 2
    found = solved(ROWS)
    np.testing.assert_allclose(found.centre, peak, rtol=1e-3)
    np.testing.assert_allclose(found.log_mass, log_mass, atol=1e-4)
    repeated = solved(ROWS[:, [0, 1, 0, 3]])
    assert not found.singular and repeated.singular and repeated.weakest == 2


def test_a_factor_is_updated_for_new_weights():
    weights = np.float32(RNG.uniform(0.1, 10, 30))
    old = np.diag(np.float32(np.diag(PRECISION) ** -0.5))
    new, rows = map(np.float64, jax.jit(factor.refactor)(ROWS, weights, old))
    np.testing.assert_allclose(rows, ROWS @ new, atol=1e-5)
    np.testing.assert_allclose(rows.T * weights @ rows, np.eye(4), atol=1e-4)


def gammas(x):
    """Its mode is at log 2 and log 50."""
    return (np.float32([2, 50]) * x - jnp.exp(x)).sum()


def test_both_searches_find_the_mode():
    start, box = jnp.zeros(2), jnp.array([[-9.0, -9.0], [9.0, 9.0]])
    found, curvature = jax.jit(mode.find_mode, static_argnums=0)(gammas, start, *box)
    np.testing.assert_allclose(found, np.log([2, 50]), atol=0.01)
    np.testing.assert_allclose(mode.invert(curvature), np.diag([1 / 2, 1 / 50]), rtol=0.05)

    probes = jnp.array([[-30.0, -jnp.inf], [jnp.inf, 7.0]])
    found, heights, _ = mode.compass_search(lambda x: (gammas(x), jnp.int32(0)), start, box, probes)
    np.testing.assert_allclose(found, np.log([2, 50]), atol=0.4)
    points = np.float32([[-30, found[1]], found, found, [found[0], 7], found])
    np.testing.assert_allclose(heights, jax.vmap(gammas)(points), rtol=1e-6)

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
    rows = ROWS @ old
    rows = rows @ np.float64(jax.jit(factor.whiten)(rows.T * weights @ rows))
    np.testing.assert_allclose(rows.T * weights @ rows, np.eye(4), atol=1e-4)


def gammas(x):
    """Its mode is at log 2 and log 50."""
    return (np.float32([2, 50]) * x - jnp.exp(x)).sum()


def compass(log_density, *where):
    return mode.compass_search(lambda x: (log_density(x), jnp.int32(0)), *where)


def test_both_searches_find_the_mode():
    start, box = jnp.zeros(2), jnp.array([[-9.0, -9.0], [9.0, 9.0]])
    found, curvature = jax.jit(mode.find_mode, static_argnums=0)(gammas, start, *box)
    np.testing.assert_allclose(found, np.log([2, 50]), atol=0.01)
    np.testing.assert_allclose(factor.invert(curvature), np.diag([1 / 2, 1 / 50]), rtol=0.05)

    probes = jnp.array([[-30.0, -jnp.inf], [jnp.inf, 7.0]])
    found, deviations, heights, _ = compass(gammas, start, box, probes)
    np.testing.assert_allclose(deviations, np.float32([2, 50]) ** -0.5, rtol=0.4)
    np.testing.assert_allclose(found, np.log([2, 50]), atol=0.4)
    points = np.float32([[-30, found[1]], found, found, [found[0], 7], found])
    np.testing.assert_allclose(heights, jax.vmap(gammas)(points), rtol=1e-6)


def test_a_compass_search_finds_a_narrow_peak_and_a_window_beside_its_start():
    def search(centre, deviation, low, high):
        def log_density(x):
            inside = ((low < x) & (x < high)).all()
            return jnp.where(inside, -(((x - centre) / deviation) ** 2).sum() / 2, -jnp.inf)

        box = jnp.array([[-80.0], [80.0]])
        return compass(log_density, jnp.zeros(1), box, box + np.inf)[:2]

    cases = np.float32([[13.7, 1e-3, -80, 80], [1.2, 0.05, 0.7, 1.6], [-30, 0.3, -40, -20]]).T
    found, deviations = jax.jit(jax.vmap(search))(*cases)
    assert (np.abs(found[:, 0] - cases[0]) < cases[1]).all()
    np.testing.assert_allclose(deviations[:, 0], cases[1], rtol=0.1)


def test_a_compass_search_climbs_a_long_gentle_slope_to_its_end():
    """That is the marginal of a log scale. The bounds on its far tails need the mode's weights."""

    def search(peak):
        def log_density(u):
            return (0.4 * u - jax.nn.softplus(2 * (u - peak) + np.log(0.25).item())).sum()

        box = jnp.array([[-80.0], [80.0]])
        return compass(log_density, jnp.zeros(1), box, box + np.inf)[0][0]

    peaks = jnp.linspace(-20, 20, 81)
    np.testing.assert_allclose(jax.jit(jax.vmap(search))(peaks), peaks, atol=0.7)


def test_backtracking_tames_an_overflow_and_keeps_inside_the_walls():
    """From far below, Newton's step for a Poisson rate is a million times too long."""

    def peak(wall):
        def advance(search):
            x = search.trial
            height, curvature = (50 * x - jnp.exp(x)).sum(), jnp.exp(x)
            step, gain = (50 - curvature) / curvature, height - search.height
            share = mode.share_within(jnp.stack([x + np.inf, wall - x]), step)
            settled = jnp.abs(share * step).max() < 1e-3
            onwards = mode.Search(x, None, height, step, share, settled, search.rounds)
            return search.backtrack(onwards, gain > -1e-4, gain)

        return mode.climb(advance, mode.Search.at(jnp.full(1, -13.0), None), 40)

    found = jax.jit(jax.vmap(peak))(jnp.array([np.inf, 2.0]))
    assert found.settled.all() and found.x[1, 0] < 2
    np.testing.assert_allclose(found.x[:, 0], [np.log(50), 2], atol=0.01)

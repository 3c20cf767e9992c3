import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, SamplingError, Status, Target
from jaxmc.tracing import rounding
from jaxmc.tracing.problem import Problem

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3e4, 300).astype(np.float32)
ROWS = RNG.normal(size=(5000, 2)).astype(np.float32)


def recurrence(x):
    return -((jax.lax.scan(lambda c, row: (c + row * x, None), 3e5, ROWS[:20, 0])[0] - 3e5) ** 2)


#: A density, and the centre and the spread of its points.
CASES = {
    "expanded square": (lambda x: -(x * x - 2 * 900.0 * x + 900.0**2), 900.0, 1.0),
    "cosine": (lambda x: 3e6 * (jnp.cos(x) - 1), 0.0, 2e-3),
    "large counts": (lambda x: (COUNTS * x - jnp.exp(x) - 279e3).sum(), np.log(3e4), 1e-3),
    "product": (lambda x: jnp.array([3e5, -3e5]) @ jnp.stack([x, x - 1e-5]), 1.0, 0.5),
    "loop": (recurrence, 0.0, 0.5),
    "many rows": (lambda x: jax.nn.log_sigmoid(ROWS[:, 0] * x + ROWS[:, 1]).sum(), 0.0, 0.03),
}


@pytest.mark.portable
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_of_the_size_of_the_true_error(name, lenient):
    fn, centre, spread = CASES[name]
    points = (centre + spread * np.random.default_rng(1).normal(size=64)).astype(np.float32)
    found = jax.jit(rounding.at_points)(Problem.of(Target(fn, Box(-1e4, 1e4)), ""), points)
    with jax.enable_x64(True):
        true = jax.jit(jax.vmap(fn))(points.astype(float))
    # Errors of constants shift every value alike, and change no law.
    error = np.std(np.asarray(found.value, float) - np.asarray(true))
    assert error / 4 < np.sqrt(np.mean(found.error**2)) < 4 * error


def expanded(x, centre):
    return -(x * x - 2 * centre * x + centre * centre)


def target(centre):
    return Target(expanded, Box(centre - 6, centre + 6), (centre,))


@pytest.mark.parametrize(
    "statuses",
    [
        lambda t: jaxmc.sample(KEY, t, (500,)).status,
        lambda t: jaxmc.astar(KEY, t, (20,), max_steps=2000).status,
        lambda t: jaxmc.poisson_process(KEY, t, max_points=64).status[None],
    ],
    ids=["envelope", "search", "points"],
)
def test_cancellation_is_imprecise_in_its_own_row(statuses):
    found = jax.vmap(lambda c: statuses(target(c)))(jnp.array([3.0, 2000.0]))
    assert (found[0] == Status.EXACT.value).all() and (found[1] == Status.IMPRECISE.value).all()


def test_the_error_gives_the_size_and_the_remedies():
    with pytest.raises(SamplingError, match=r"IMPRECISE.*about 0\.\d+ nats.*float64.*rescale"):
        jaxmc.log_normalizer(KEY, target(2000.0), 500)


def test_a_peak_between_two_floats_is_imprecise():
    problem = Problem.of(Target(lambda x: -((x - 1e8) ** 2) / 2, Box(0.0, 2e8)), "")
    assert rounding.at_points(problem, jnp.array([1e8])).error > rounding.TOLERATED


def test_rounding_in_a_constant_term_is_in_the_error_of_log_z():
    """In float32 the two log factorials, of size 6e7, are each off by a few nats."""

    def log_density(x, n):
        return jax.scipy.special.gammaln(n + 1) - jax.scipy.special.gammaln(n) - x

    constant = Target(log_density, Box(0.0, jnp.inf), (4.1e6,))
    value, stderr = jaxmc.log_normalizer(KEY, constant, 500)
    lower, upper = jaxmc.envelope(constant).log_normalizer_bounds
    assert abs(value - np.log(4.1e6)) < 4 * stderr < 40 and lower < np.log(4.1e6) < upper


def test_tied_rows_and_an_operation_with_no_derivative():
    """Each of the zeros has the same error in its log factorial, so those add up."""

    def log_density(x, counts):
        special = jax.scipy.special
        return -special.gammaln(counts + 1).sum() + 0 * special.betainc(counts[0] + 1, 2.0, 0.5) - x

    problem = Problem.of(Target(log_density, Box(0.0, 1.0), (np.zeros(100_000, np.float32),)), "")
    x = jnp.zeros(1)
    error = abs(jax.jit(Problem.log_density)(problem, x[0]))
    assert error / 3 < jax.jit(rounding.of_log_z)(problem, x[0]) < 0.2
    assert error < jax.jit(rounding.at_most)(problem, x)

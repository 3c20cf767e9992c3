"""The softmax: its reading and its bounds against NumPy, and its draws against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Status, Target
from jaxmc.envelopes import causes, running
from jaxmc.envelopes.shells import softmax
from jaxmc.envelopes.shells.logits import Logits
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws, lowering
from tests.bounds import quick
from tests.structure.categories import UNORDERED, assert_marginals, own, read_softmax

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, Y = np.float32(np.c_[np.ones(12), np.r_[0, RNG.normal(size=11)]]), RNG.integers(3, size=12)
BASE = Normal(jnp.zeros((2, 3)), 2.0)


def problem_of(likelihood, base=BASE, y=Y):
    return Problem.of(Target(lambda w, x, y: likelihood(x @ w, y).sum(), base, (X, y)), "")


def exact(points, y):
    logs = special.log_softmax(X @ np.float64(points).reshape(len(points), 2, -1), -1)
    return logs[:, np.arange(len(y)), y].sum(1) + stats.norm.logpdf(points, 0, 2).sum(1)


@pytest.mark.portable
@pytest.mark.parametrize("name", UNORDERED)
def test_each_spelling_is_read_as_the_real_function(name, lenient):
    problem, points = problem_of(UNORDERED[name]), np.float32(RNG.normal(0, 3, (20, 6)))
    found, conditions = quick.run(lambda x: read_softmax(problem, x), points)
    assert np.all(conditions)
    np.testing.assert_allclose(found, exact(points, Y), rtol=1e-4)


@pytest.mark.parametrize("name", ["numpyro", "log of softmax"])
def test_two_classes_are_a_ridge_sum(name, lenient):
    problem = problem_of(UNORDERED[name], Normal(jnp.zeros((2, 2)), 2.0), Y % 2)
    structure, points = split.find(problem).structure, np.float32(RNG.normal(0, 3, (20, 4)))
    found = quick.run(lambda x: ridge_sum.of(structure, problem).log_density(None, x), points)
    np.testing.assert_allclose(found, exact(points, Y % 2), rtol=1e-4)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda t, y: jax.nn.logsumexp(t, 1),
        lambda t, y: own(jax.nn.log_softmax(jnp.tanh(t)), y),
        lambda t, y: own(jax.nn.softmax(t), y),
        lambda t, y: -(jax.nn.logsumexp(t, 1) ** 2),
        lambda t, y: jnp.log(0.9 * own(jax.nn.softmax(t), y) + 0.03),
    ],
)
def test_what_is_no_softmax_is_not_read_as_one(likelihood, lenient):
    finding = split.find(problem_of(likelihood))
    assert finding.softmax is None and finding.structure is None and not finding.is_fault


def test_a_shift_that_is_not_added_back_breaks_a_condition(lenient):
    def likelihood(t, y):
        return own(t, y) - jnp.log(jnp.exp(t - t.max(1, keepdims=True)).sum(1))

    problem = problem_of(likelihood)
    assert not quick.run(lambda x: read_softmax(problem, x), np.zeros((1, 6), "f4"))[1].shifts


@pytest.mark.parametrize("classes", [3, 7])
def test_the_quadratics_hold_the_remainder(classes, optimised):
    """Each case is one row, at scales from where it is quadratic to where it is linear."""
    rng, count = np.random.default_rng(classes), 4000
    offsets = rng.normal(size=(count, classes)) * 10 ** rng.uniform(-1, 1.3, (count, 1))
    offsets[::5, 1] = -np.inf
    directions = rng.normal(size=(count, classes, 2)) * 10 ** rng.uniform(-2, 2, (count, 1, 1))
    offsets, directions = np.float32(offsets), np.float32(directions)

    @jax.jit
    def bounds(*arrays):
        rows, _ = Logits.of(jnp.ones(count), *arrays).around(jnp.zeros(2), jnp.eye(2))
        return rows.centred, rows.least_curvatures(1.5), rows.most_curvatures(1.5)

    centred, least, most = map(np.float64, bounds(offsets, directions))
    logs = special.log_softmax(np.float64(offsets), 1)
    for _ in range(20):
        z = rng.normal(size=2)
        z *= 1.5 * min(1, rng.uniform(0, 2)) / np.linalg.norm(z)
        moves = np.float64(directions) @ z
        moves -= (np.exp(logs) * moves).sum(1, keepdims=True)
        remainder, squares = special.logsumexp(logs + moves, 1), (centred @ z) ** 2 / 2
        assert ((least * squares).sum(1) <= remainder * (1 + 1e-4) + 1e-9).all()
        assert not ((most * squares).sum(1) < remainder * (1 - 1e-4) - 1e-9).any()
    small = np.abs(directions).max((1, 2)) < 0.03
    assert (least[small] >= 0.9 * most[small]).all()


def test_the_slope_at_the_mode_keeps_its_digits_on_tied_rows(lenient, optimised):
    y = np.repeat([0, 1, 2], 70_000)
    x = np.float32(np.c_[np.ones(len(y)), np.resize([1.1, 2.3], len(y))])
    target = Target(lambda w, x, y: UNORDERED["numpyro"](x @ w, y).sum(), BASE, (x, y))
    problem = Problem.of(target, "")
    method = softmax.Softmax(*split.find(problem).softmax, 1000)
    found = jax.jit(lambda problem: method.start(problem).model.rest.ridges.linear)(problem)
    np.testing.assert_allclose(found, (np.float64(x).T @ np.eye(3)[y]).ravel(), rtol=5e-7)


# Two groups, by their counts in three classes. One class is never seen in the second.
COUNTS = np.array([[14, 9, 7], [6, 12, 0]])


def group_likelihood(a, b, c, d, shut=0.0):
    """The first group has the logits (0, a, b), and the second (0, a + c, b + d + shut)."""
    zero = np.zeros_like(a)
    logits = np.stack([np.stack([zero, a, b], -1), np.stack([zero, a + c, b + d + shut], -1)], -2)
    return (COUNTS * np.where(COUNTS > 0, special.log_softmax(logits, -1), 0)).sum((-1, -2))


def test_a_numpyro_model_against_quadrature(lenient):
    def model(x, y):
        w = numpyro.sample("w", dist.Normal(0, 1.5).expand([2, 2]))
        numpyro.sample("y", dist.Categorical(logits=jnp.pad(x @ w, ((0, 0), (1, 0)))), obs=y)

    group, y = np.divmod(np.repeat(np.arange(6), COUNTS.ravel()), 3)
    target = jaxmc.from_numpyro(model, np.c_[np.ones(len(y)), group], y)
    assert "draws, shells around the mode" in jaxmc.explain(target)
    draws = jaxmc.sample(KEY, target, (4000,))

    def log_density(*w):
        return group_likelihood(*w) + stats.norm.logpdf(w, 0, 1.5).sum(0)

    ends = (-2.3, 1.5), (-3, 1.2), (-1.6, 3.6), (-7, 2)
    log_z = assert_marginals(draws.value["w"].reshape(-1, 4).T, log_density, ends, 29)
    laws.assert_gumbel(draws.gumbel, log_z)


def with_counts(counts, shut):
    """A Laplace prior on one coefficient, and a class that the second group cannot choose."""

    def log_density(p, counts, shut):
        a, b, c = p["ab"][0], p["ab"][1], p["c"]
        logits = jnp.stack([jnp.stack([0.0, a, b]), jnp.stack([0.0, a + c, b])])
        logs = jax.nn.log_softmax(jnp.where(shut, -jnp.inf, logits))
        return jnp.where(counts != 0, counts * logs, 0).sum() - jnp.abs(c)

    base = {"ab": Normal(jnp.zeros(2), 1.5), "c": Box(-jnp.inf, jnp.inf)}
    return Problem.of(Target(log_density, base, (counts, shut)), "")


def test_a_function_against_quadrature_beside_bad_data():
    counts, shut = np.float32([COUNTS] * 3), COUNTS == 0
    counts[1, 1], counts[2, 0, 0] = -counts[1, 1], np.nan
    method = softmax.Softmax(*split.find(with_counts(counts[0], shut)).softmax, 10_000, True)

    def run(counts):
        problem = with_counts(counts, shut)
        return running.draw(method, KEY, problem, (4000,), 10_000, False)

    lowering.for_accelerators(run, counts[0])
    draws, _, report, *_ = jax.device_get(jax.jit(jax.vmap(run))(counts))
    assert draws.status.max(1).tolist() == [0, Status.OUT_OF_STEPS, Status.INVALID_DENSITY]
    assert causes.read(int(report.cause[1])) == (softmax.NEGATIVE_WEIGHT, 1)

    def log_density(a, b, c):
        prior = stats.norm.logpdf([a, b], 0, 1.5).sum(0) - np.abs(c)
        return group_likelihood(a, b, c, 0, -np.inf) + prior

    columns = *draws.value["ab"][0].T, draws.value["c"][0]
    log_z = assert_marginals(columns, log_density, [(-2.2, 1.6), (-2.9, 1.3), (-2, 4)], 61)
    laws.assert_gumbel(draws.gumbel[0], log_z)
    assert log_z - 4 < report.log_bounds[0][0] < log_z < report.log_bounds[1][0] < log_z + 4

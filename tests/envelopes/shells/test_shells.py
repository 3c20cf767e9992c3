"""Draws from tall regressions in two coordinates, against quadrature in float64.

Their rows repeat a few patterns, so that the reference is cheap. jaxmc does not know that.
A wider one with distinct rows is held to Stein's identities.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import jaxmc
from jaxmc import Status
from jaxmc.envelopes import audit, running
from jaxmc.envelopes.logarithms import InLogarithms
from jaxmc.envelopes.shells.method import Shells
from jaxmc.envelopes.shells.regression import Regression
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws, lowering

KEY = jax.random.key(0)
ROWS = 20_000
PRIOR = jaxmc.Normal(jnp.zeros(2), 2.5)


def logistic(w, x, y):
    t = x @ w
    return (y * t - jax.nn.softplus(t)).sum()


def groups(covariates, sizes, events):
    """A design with an intercept, and outcomes with so many events in each group."""
    y = np.concatenate([np.arange(size) < k for size, k in zip(sizes, events, strict=True)])
    return np.float32(np.c_[np.ones(len(y)), np.repeat(covariates, sizes)]), np.float32(y)


def log_logistic(w, covariates, sizes, events):
    t = w[..., :1] + w[..., 1:] * np.asarray(covariates)
    return (np.asarray(events) * t - np.asarray(sizes) * np.logaddexp(0, t)).sum(-1)


def log_prior(w):
    return -(w**2).sum(-1) / 12.5 - np.log(2 * np.pi * 6.25)


class Quadrature:
    """The midpoint rule, on a box that reaches 12 deviations from the draws' mean, or to `low`."""

    def __init__(self, log_density, draws, low=(-np.inf, -np.inf)):
        draws = np.asarray(draws, np.float64)
        start, stop = (
            np.maximum(draws.mean(0) - 12 * draws.std(0), low),
            draws.mean(0) + 12 * draws.std(0),
        )
        self.edges = np.linspace(start, stop, 601).T
        self.w = np.stack(
            np.meshgrid(*(self.edges[:, 1:] + self.edges[:, :-1]) / 2, indexing="ij"), -1
        )
        values = log_density(self.w)
        self.log_z = special.logsumexp(values) + np.log((stop - start) / 600).sum()
        self.masses = special.softmax(values)
        self.mean = np.einsum("ij,ijk->k", self.masses, self.w)
        self.mode = self.w.reshape(-1, 2)[values.argmax()]

    def check(self, draws):
        laws.assert_mean(draws, self.mean)
        for axis, edges in enumerate(self.edges):
            below = np.r_[0, self.masses.sum(1 - axis).cumsum()]
            laws.assert_cdf(draws[:, axis], lambda v, e=edges, b=below: np.interp(v, e, b))


RARE_EVENTS = (-1.0, 0.0, 2.0), (8000, 8000, 4000), (2, 7, 11)


def test_the_skew_of_rare_events_survives_and_the_bracket_holds_log_z(optimised):
    target = jaxmc.Target(logistic, PRIOR, args=groups(*RARE_EVENTS))
    assert "race over the rows" in jaxmc.explain(target)
    envelope = jaxmc.envelope(target)
    draws = envelope.sample(KEY, (300_000,))
    exact = Quadrature(lambda w: log_logistic(w, *RARE_EVENTS) + log_prior(w), draws.value)
    exact.check(draws.value)
    laws.assert_gumbel(draws.gumbel[:30_000], exact.log_z)
    lower, upper = envelope.log_normalizer_bounds
    assert exact.log_z - 2 < lower < exact.log_z < upper < exact.log_z + 2
    assert abs(envelope.acceptance_rate * draws.steps.mean() - 1) < 0.1

    # The Laplace approximation has its mean at the mode, which is over 50 standard errors away.
    spread = np.cov(np.asarray(draws.value).T)
    with pytest.raises(AssertionError):
        laws.assert_mean(
            np.random.default_rng(0).multivariate_normal(exact.mode, spread, 300_000), exact.mean
        )
    assert abs(exact.mode - exact.mean)[0] > 50 * np.sqrt(spread[0, 0] / 300_000)


def test_rare_categories_and_bad_data_under_jit_and_vmap():
    cases = [
        ((0.0, 1.0), (ROWS - k, k), (7000, events))
        for k, events in ((15, 0), (15, 3), (900, 0), (1, 1))
    ]
    x, y = map(np.stack, zip(*(groups(*case) for case in [*cases, cases[0]]), strict=True))
    y[-1, 5] = np.nan

    def run(key, x, y):
        return jaxmc.sample(key, jaxmc.Target(logistic, PRIOR, args=(x, y)), (3000,))

    draws = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(KEY, len(x)), x, y))
    assert draws.status.max(1).tolist() == [0, 0, 0, 0, Status.INVALID_DENSITY]
    assert draws.steps[:-1].mean(1).max() < 4
    for case, value, gumbel in zip(cases, draws.value, draws.gumbel, strict=False):
        exact = Quadrature(lambda w, case=case: log_logistic(w, *case) + log_prior(w), value)
        exact.check(value)
        laws.assert_gumbel(gumbel, exact.log_z)


def test_a_poisson_regression_with_a_wall_a_kink_and_heavy_tails():
    """The slope is held at 0 by its wall, or is near the kink of its prior. Covariates are raw."""
    year, sizes = np.array([10.0, 20, 30]), np.array([5000, 10_000, 5000])
    x, y = groups(year, sizes, (2600, 5000, 2350))
    exposure = np.tile(np.float32([0.5, 1.5]), ROWS // 2)

    def log_density(w, x, y):
        prior = stats.cauchy.logpdf(w[0], 0, 0.1) - 500 * jnp.abs(w[1] + 0.004)
        return prior + stats.poisson.logpmf(y, exposure * jnp.exp(x @ w)).sum()

    def reference(w):
        t = w[..., :1] + w[..., 1:] * year
        rows = (np.array([2600, 5000, 2350]) * t - sizes * np.exp(t)).sum(-1)
        return rows - np.log1p((w[..., 0] / 0.1) ** 2) - 500 * np.abs(w[..., 1] + 0.004)

    def run(low):
        target = jaxmc.Target(log_density, jaxmc.Box(low, jnp.inf), args=(x, y))
        return jaxmc.sample(KEY, target, (3000,))

    lows = np.float32([[-np.inf, 0], [-np.inf, -1]])
    draws = jax.device_get(jax.jit(jax.vmap(run))(lows))
    assert not draws.status.any()
    for low, value in zip(lows, draws.value, strict=True):
        Quadrature(reference, value, low).check(value)


def test_a_separated_category_with_a_flat_prior_is_refused_by_name():
    x, y = groups((0.0, 1.0), (1 << 17, 15), (40_000, 0))
    target = jaxmc.Target(logistic, jaxmc.Box(jnp.full(2, -jnp.inf), jnp.inf), args=(x, y))
    assert "fall off along x[1]" in jaxmc.envelope(target).diagnosis


def test_rows_that_cannot_be_read_are_named_and_left_to_transport():
    def hinge(w, x, y):
        return logistic(w, x, y) - jnp.abs(x @ w).sum()

    text = " ".join(jaxmc.explain(jaxmc.Target(hinge, PRIOR, args=groups(*RARE_EVENTS))).split())
    assert "the `abs` in its rows" in text
    assert "shells" not in text


def test_it_lowers_for_accelerators():
    def run(key, x, y):
        def log_density(w):
            return stats.norm.logcdf((2 * y - 1) * (x @ w)).sum() - jnp.abs(w).sum()

        return jaxmc.sample(key, jaxmc.Target(log_density, PRIOR), (100,))

    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        lowering.for_accelerators(run, KEY, *groups(*RARE_EVENTS))


def test_counts_in_the_hundred_thousands_work_in_float32():
    rng, dose = np.random.default_rng(0), np.linspace(-1, 1, 12)
    trials = rng.integers(200_000, 900_000, 12)
    events = rng.binomial(trials, special.expit(0.3 * dose - 1))

    def log_density(w):
        t = w[0] + w[1] * np.float32(dose)
        return (np.float32(events) * t - np.float32(trials) * jax.nn.softplus(t)).sum()

    draws = jaxmc.sample(KEY, jaxmc.Target(log_density, PRIOR), (3000,)).value
    Quadrature(lambda w: log_logistic(w, dose, trials, events) + log_prior(w), draws).check(draws)


def test_the_gradient_of_a_million_tied_rows_in_order_keeps_its_digits(optimised):
    """Its error is that of the draws' mean, in deviations."""
    table = (-0.3, 1.1), (500_000, 500_000), (210_000, 330_000)
    x, y = groups(*table)
    problem = Problem.of(jaxmc.Target(logistic, PRIOR, args=(x, y)), "")
    patterns, chances = np.float64(x[[0, -1]]), np.divide(table[2], table[1])
    centre = np.float32(np.linalg.solve(patterns, special.logit(chances)))
    curvature = patterns.T * (table[1] * chances * (1 - chances)) @ patterns
    factor = np.float32(np.linalg.inv(np.linalg.cholesky(curvature).T))

    @jax.jit
    def gradient(problem):
        regression = Regression.of(ridge_sum.of(structure, problem))
        return regression.over_rows(centre, factor, lambda chunk: (chunk.gradient(), None))[0]

    structure = split.find(problem).structure
    exact = (table[2] - table[1] * special.expit(patterns @ centre)) @ patterns @ factor
    np.testing.assert_allclose(gradient(problem), exact, atol=1e-3)


def test_the_claims_on_a_power_law_are_in_its_own_coordinates():
    size = np.float32([1, 3, 9]).repeat(2000)
    counts = np.float32(np.random.default_rng(0).poisson(5 * size**0.5))

    def log_density(p):
        mean = p["a"] * size ** p["b"]
        return (counts * jnp.log(mean) - mean).sum()

    target = jaxmc.Target(log_density, {"a": jaxmc.Box(0.0, jnp.inf), "b": jaxmc.Normal(0.0, 1.0)})
    problem = Problem.of(target, "")
    structure = split.find(problem).structure
    method = InLogarithms(Shells(structure, 1000), structure.logged)
    points = {"a": np.float32([4.9, 5.1]), "b": np.float32([0.5, 0.49])}
    claims = jax.jit(lambda p: running.build_row(method, p).claims(p, points))(problem)
    values = jax.vmap(lambda p: log_density(p) + stats.norm.logpdf(p["b"]))(points)
    np.testing.assert_allclose([claims.squeeze, claims.reading], [values, values], atol=0.1)
    assert np.all(claims.height > values - 0.1)


def test_a_huge_number_that_stands_for_no_limit_leaves_the_rounding_known():
    x = groups((0.0, 1.0), (50, 50), (0, 0))[0]
    limits = np.float32(np.resize([0.5, -0.5, 1e30], 100))
    target = jaxmc.Target(lambda w: stats.norm.logcdf(limits - x @ w).sum(), PRIOR)
    problem = Problem.of(target, "")
    method = Shells(split.find(problem).structure, 1000)
    report = jax.jit(lambda p: running.build_row(method, p).report)(problem)
    assert report.status == 0 and report.rounding < 1e-3


def test_a_million_repeated_rows_work_in_float32_and_the_set_up_shows_its_passes(capsys):
    """As it is written, the log density is off by thousands of nats."""

    def log_density(w, x, y):
        return y @ (x @ w) - jax.nn.softplus(x @ w).sum()

    case = (20.3, 40.7, 70.1), (500_000, 300_000, 200_000), (150_000, 93_000, 66_000)
    target = jaxmc.Target(log_density, PRIOR, args=groups(*case))
    draws = jaxmc.sample(KEY, target, (20_000,), progress=True)
    Quadrature(lambda w: log_logistic(w, *case) + log_prior(w), draws.value).check(draws.value)
    assert draws.steps.mean() < 1.2
    assert re.search(r"envelope: [1-9]\d* passes.*20000/20000", capsys.readouterr().err, re.S)


def test_distinct_raw_rows_with_padding_meet_steins_identities():
    """For the score s and any c, the means of s and of (w - c) sᵀ + I are 0."""
    rng, rows = np.random.default_rng(0), 5000
    x = np.c_[np.ones(rows), rng.uniform(20, 70, rows), rng.lognormal(size=(rows, 3))]
    x = np.float32(np.c_[x, np.arange(rows) < 12])
    y = np.float32(rng.logistic(size=rows) < x @ [-5, 0.03, 0.1, -0.2, 0, 1])
    used = np.arange(rows) < rows - 300

    def log_density(w):
        return jnp.where(used, jax.nn.log_sigmoid((2 * y - 1) * (x @ w)), 0).sum()

    problem = Problem.of(jaxmc.Target(log_density, jaxmc.Normal(jnp.zeros(6), 2.5)), "")
    method = Shells(split.find(problem).structure, 1000)
    draws = running.draw(method, KEY, problem, (10_000,), 1000).draws
    assert not draws.status.any()
    w = np.asarray(draws.value, np.float64)
    scores = [(used * (y - special.expit(own @ x.T))) @ x - own / 6.25 for own in np.split(w, 50)]
    root = np.linalg.cholesky(np.cov(w.T))
    scores, z = np.concatenate(scores) @ root, np.linalg.solve(root, (w - w.mean(0)).T).T
    laws.assert_mean(scores, 0)
    laws.assert_mean(z[:, :, None] * scores[:, None], -np.eye(6))


def test_the_audit_ties_the_rows_to_the_users_function():
    """No proposal calls that function, so a reading that is off either way must void the draws."""
    x, y = groups((-1.0, 0.0, 2.0), (2000, 2000, 1000), (7, 8, 6))
    problem = Problem.of(jaxmc.Target(logistic, PRIOR, args=(x, y)), "")
    built = running.build(Shells(split.find(problem).structure, 1000), problem)

    def hiding(w, what):
        value, row = logistic(w, x, y), logistic(w, x[-1:], y[-1:])
        one_more_row, one_less = value + row, value - row
        clipped, walled = jnp.maximum(value, -300.0), jnp.where(w[1] < 0, -jnp.inf, value)
        rounded = jnp.where(value < logistic(built.centre, x, y) - 15, -jnp.inf, value)
        return jnp.stack([value, rounded, one_more_row, one_less, clipped, walled])[what]

    def examine(what):
        other = Problem.of(jaxmc.Target(hiding, PRIOR, (what,)), "")
        return audit.examine(other, built, audit.size(other, 1000), jnp.zeros((0, 2)))[0].status

    statuses = jax.jit(jax.vmap(examine))(jnp.arange(6))
    assert statuses.tolist() == [0, 0] + [Status.BOUND_VIOLATED] * 4

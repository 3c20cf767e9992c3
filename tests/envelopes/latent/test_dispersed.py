"""An unknown dispersion: a cell's lines against float64, and draws against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxmc
from jaxmc import Box, Normal, Status, Target
from jaxmc.envelopes.latent import axes, dispersed, lines
from jaxmc.estimators.gradients import averager
from jaxmc.estimators.mending import Mending
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws, lowering
from tests.bounds import quick
from tests.envelopes.latent.families import FAMILIES, X, data

KEY, DRAWS = jax.random.key(0), 10_000


def plain_target(likelihood, y, x=X):
    """With standard normal coefficients, and a standard exponential dispersion."""

    def log_density(p, x, y):
        return likelihood(x @ p["w"], p["k"], y).sum() - p["k"]

    base = {"k": Box(0.0, jnp.inf), "w": Normal(jnp.zeros(x.shape[1]), 1.0)}
    return Target(log_density, base, (x, y))


def numpyro_target(likelihood, y, prior):
    def model(x, y):
        w = numpyro.sample("w", dist.Normal().expand([2]))
        numpyro.factor("y", likelihood(x @ w, numpyro.sample("k", prior), y))

    return jaxmc.from_numpyro(model, X, y)


@pytest.mark.parametrize("spelling", ["in_numpyro", "plain"])
@pytest.mark.parametrize("name", FAMILIES)
def test_lines_are_above_each_term_in_the_whole_cell(name, spelling, lenient):
    family, y, rng, cells = FAMILIES[name], data(name), np.random.default_rng(0), 400
    problem = Problem.of(plain_target(getattr(family, spelling), y), "")
    structure = split.find(problem).structure

    def heights(ends, anchor, slopes, start, stop, share):
        span = lines.span(
            ridge_sum.of(structure, problem), jnp.ones(1), ends[:, None], anchor[None]
        )
        touch = start + share * (stop - start)
        segment = start[None], stop[None], touch[None], share[None]
        found = [span.enclose(slopes, *segment, cautious) for cautious in (False, True)]
        return jnp.stack([jnp.concatenate([g.above, g.slope, g.upper]) for g in found]), touch

    sizes = 10 ** rng.uniform(-3, 0.7, (cells, 1))
    ends = rng.uniform(-18, 18, (cells, 1)) * rng.random((cells, 1)) + sizes * [0, 1]
    anchor = ends[:, 0] + sizes[:, 0] * rng.random(cells)
    slopes, start, way = 2 * rng.standard_normal((3, cells, len(y)))
    stop = start + way * 10 ** rng.uniform(-3, 1.5, (cells, 1))
    inputs = tuple(
        map(np.float32, (ends, anchor, slopes, start, stop, rng.choice([0, 0.5], cells)))
    )
    found, touch = quick.run(heights, *inputs)
    ends, anchor, slopes, start, stop, _ = map(np.float64, inputs)

    above, slope, upper = np.float64(found).transpose(2, 1, 0, 3)
    small = (sizes < 0.01) & (np.abs(ends[:, :1]) < 3) & (np.abs(stop - start) < 0.01)
    for along, across in [(0, 0), (0, 1), (1, 0), (1, 1), *rng.random((12, 2))]:
        t, u = start + along * (stop - start), ends[:, :1] + across * np.diff(ends)
        with np.errstate(over="ignore"):
            truth = family.reference(t, np.exp(u), np.float64(y)) - slopes * (u - anchor[:, None])
        line, known = above + slope * (t - touch), truth > -1e20
        room = 2e-5 * (1 + np.abs(truth))
        assert not (known & (truth > np.fmin(line, upper) + room)).any()
        assert np.median((line[0] - truth)[small]) < 0.05


def assert_posterior(draws, name, y, log_prior=lambda k: -k, most=4.5):
    """The marginals of all three coordinates and log Z, on a grid."""
    grids = np.linspace(-1.5, 3, 61), np.linspace(-1.6, 2.4, 55), np.linspace(-3.5, most, 100)
    a, b, u = np.meshgrid(*grids, indexing="ij", sparse=True)
    t, k = a[..., None] + b[..., None] * X[:, 1], np.exp(u)
    joint = FAMILIES[name].reference(t, k[..., None], np.float64(y)).sum(-1)
    joint += stats.norm.logpdf(a) + stats.norm.logpdf(b) + log_prior(k) + u
    values = *np.asarray(draws.value["w"]).T, np.log(draws.value["k"])
    for axis, (grid, value) in enumerate(zip(grids, values, strict=True)):
        density = np.exp(joint - joint.max()).sum(tuple({0, 1, 2} - {axis}))
        sums = integrate.cumulative_simpson(density, x=grid, initial=0)
        laws.assert_cdf(np.interp(value, grid, sums / sums[-1]), stats.uniform.cdf)
    log_z = special.logsumexp(joint) + sum(np.log(grid[1] - grid[0]) for grid in grids)
    laws.assert_gumbel(draws.gumbel, log_z)


@pytest.fixture
def no_boxes(monkeypatch):
    """In three coordinates they would go first, or stand in after a failure."""
    monkeypatch.setattr(dispersed, "_FEW", 0)
    monkeypatch.setattr(dispersed, "_BEYOND_BOXES", 0)


def test_negative_binomial_counts_that_are_spread_or_all_but_poisson(no_boxes, lenient):
    name = "negative binomial"
    for y in data(name), np.float32([2, 1, 2, 3] * 4):
        target = numpyro_target(FAMILIES[name].in_numpyro, y, dist.HalfCauchy(20.0))
        draws = jaxmc.sample(KEY, target, (DRAWS,))
        assert_posterior(draws, name, y, stats.halfcauchy(scale=20).logpdf, most=16)
    assert draws.value["k"].max() > 2e4  # where float32 has lost the likelihood as it is spelled


def test_an_entropy_takes_the_density_from_the_reading_where_it_is_garbled(lenient):
    family, y = FAMILIES["negative binomial"], data("negative binomial")

    def log_density(p):
        return family.in_numpyro(X @ p["w"], p["k"], y).sum()

    base = {"k": Box(0.0, jnp.inf), "w": Box(jnp.full(2, -jnp.inf), jnp.inf)}
    problem = Problem.of(Target(log_density, base), "")
    mending = Mending.of(problem)
    k, w = np.float32([2, 1e5, 1e7, 1e10]), np.float32([0.7, 0.4])

    def terms(k):
        return averager("entropy", mending, problem, None)({"k": k, "w": w})[0]

    truth = family.reference(np.float64(X @ w), np.float64(k)[:, None], np.float64(y)).sum(1)
    np.testing.assert_allclose(jax.jit(jax.vmap(terms))(k), truth, atol=1e-3)


def test_beta_binomial(no_boxes, lenient):
    name, y = "beta-binomial", data("beta-binomial")
    target = numpyro_target(FAMILIES[name].in_numpyro, y, dist.Exponential(1.0))
    assert_posterior(jaxmc.sample(KEY, target, (DRAWS,)), name, y)


def test_censored_weibull_with_several_cuts_a_round(no_boxes):
    name, y = "censored Weibull", data("censored Weibull")
    with jaxmc.tuning.use(jaxmc.tuning.CPU._replace(cuts=jaxmc.tuning.ACCELERATOR.cuts)):
        draws = jaxmc.sample(KEY, plain_target(FAMILIES[name].plain, y), (DRAWS,))
    assert_posterior(draws, name, y)


def test_gamma_under_jit_and_vmap_where_bad_data_harm_no_other_row(no_boxes):
    def draw(y):
        return jaxmc.sample(KEY, plain_target(FAMILIES["gamma"].plain, y), (DRAWS,))

    ys = np.stack([data("gamma")] * 3)
    ys[1, 3], ys[2, 3] = np.nan, -1
    draws = jax.device_get(jax.jit(jax.vmap(draw))(ys))
    assert_posterior(jax.tree.map(lambda leaf: leaf[0], draws), "gamma", ys[0])
    assert (draws.status[1:] != Status.EXACT).all()


def test_many_rows_of_one_group_keep_the_digits_of_their_sum():
    family, groups = FAMILIES["negative binomial"], np.arange(20_000, dtype=np.int32) % 2
    y = np.float32(np.random.default_rng(0).poisson(3, len(groups)))

    def log_density(p, groups, y):
        return family.plain(p["w"][groups], p["k"], y).sum()

    base = {"k": Box(0.0, 1e4), "w": Box(jnp.full(2, -jnp.inf), jnp.inf)}
    problem = Problem.of(Target(log_density, base, (groups, y)), "")
    structure = split.find(problem).structure

    def reading(w):
        outer = axes.outer_at(structure, [jnp.float32(5)], jnp.ones(1))
        return ridge_sum.of(structure, problem).log_density(outer, w)

    w = np.float32(np.random.default_rng(1).normal(1.1, 0.01, (8, 2)))
    truth = family.reference(np.float64(w)[:, groups], np.exp(5), np.float64(y)).sum(1)
    assert np.std(jax.jit(jax.vmap(reading))(w) - truth.astype("f4")) < 0.03


def wide_target(name):
    x = np.random.default_rng(0).standard_normal((len(X), 8), np.float32)
    return plain_target(FAMILIES[name].plain, data(name), x)


@pytest.mark.parametrize("name", FAMILIES)
def test_it_serves_many_coordinates(name):
    assert "boxes in k, and transport in the rest" in jaxmc.explain(wide_target(name))


def test_boxes_keep_a_small_model():
    target = plain_target(FAMILIES["gamma"].plain, data("gamma"))
    assert "draws, boxes in every coordinate" in jaxmc.explain(target)


def test_boxes_do_not_go_first_for_counts_whose_terms_have_poles_at_zero():
    name = "negative binomial"

    def log_density(p):
        return FAMILIES[name].plain(X @ p["w"], p["k"], data(name)).sum()

    target = Target(log_density, {"k": Box(0.0, 10.0), "w": Normal(jnp.zeros(2), 1.0)})
    assert "draws, boxes in k" in jaxmc.explain(target)


def test_it_lowers_for_accelerators():
    target = wide_target("negative binomial")
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        lowering.for_accelerators(lambda key: jaxmc.sample(key, target), KEY)

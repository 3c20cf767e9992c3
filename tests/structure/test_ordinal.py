"""Ordered outcomes: their reading against NumPy, and the law of their draws against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Target
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws
from tests.bounds import quick
from tests.structure.categories import ORDERED, assert_marginals, own, table

pytestmark = pytest.mark.usefixtures("lenient")

RNG = np.random.default_rng(0)
X, Y = np.float32(np.r_[0, RNG.normal(size=39)]), RNG.choice([0, 1, 3], 40)  # No 2 is seen.
# The cut points from their coordinates, and the base of those.
CUTS = {
    "exp": (lambda np, c: np.cumsum(np.concatenate([c[:1], np.exp(c[1:])])), Normal(0.5, 1.5)),
    "softplus": (lambda np, c: np.cumsum(np.concatenate([c[:1], np.logaddexp(c[1:], 0)])), None),
    "positive steps": (lambda np, c: np.cumsum(c) - 2, Box(0.0, 3.0)),
    "themselves": (lambda np, c: c, None),
}


def exact(cuts, eta, y):
    """The log likelihood, for cut points and predictors on the last axis."""
    ends = np.pad(cuts, [(0, 0)] * (cuts.ndim - 1) + [(1, 1)], constant_values=(-np.inf, np.inf))
    return np.log(special.expit(ends[..., y + 1] - eta) - special.expit(ends[..., y] - eta)).sum(-1)


def problem_of(likelihood, cuts, *data):
    of_coordinates, base = CUTS[cuts]

    def log_density(p, x, y, *data):
        return likelihood(of_coordinates(jnp, p["c"]), p["w"] * x, y, *data).sum()

    base = jax.tree.map(lambda a: np.full(3, a, "f4"), base or Normal(0.0, 2.0))
    return Problem.of(Target(log_density, {"c": base, "w": Normal(0.0, 1.0)}, (X, Y, *data)), "")


def read(problem, points):
    """The log likelihood that the ridge sum implies at these points, and its conditions."""
    finding = split.find(problem)
    structure = finding.structure
    assert structure is not None and not structure.outer, finding.obstacle

    def at(problem, x):
        point, stretch = split.unflatten(problem, x), 0
        prior = problem.base.log_density(point)
        if structure.logged:
            problem = structure.logged(problem)
            point = problem.density.inverse(point)
            stretch = problem.density.log_jacobian(point)
        ridges = ridge_sum.of(structure, problem)
        return ridges.log_density(None, flatten(point)) - stretch - prior, ridges.conditions

    return quick.run(lambda x: at(problem, x), np.float32(points))


CASES = [(name, "exp") for name in ORDERED] + [
    ("masks", "softplus"),
    ("numpyro", "positive steps"),
    ("numpyro", "themselves"),
    ("infinite ends", "themselves"),
]


@pytest.mark.portable
@pytest.mark.parametrize(("name", "cuts"), CASES)
def test_each_spelling_is_read_as_the_real_function(name, cuts):
    points = np.float32(np.random.default_rng(1).uniform(0.1, 2.5, (20, 4)))
    points[:, :3], points[:, 3] = np.sort(points[:, :3]), 4 * points[:, 3] - 5
    found, conditions = read(problem_of(ORDERED[name], cuts), points)
    ends = np.array([CUTS[cuts][0](np, c) for c in np.float64(points[:, :3])])
    assert np.all(conditions)
    np.testing.assert_allclose(found, exact(ends, points[:, 3:] * X, Y), rtol=1e-4)


def test_cut_points_out_of_order_have_no_mass():
    found, _ = read(problem_of(ORDERED["masks"], "themselves"), [[1, 0, 2, 1], [0, 0, 2, 1]])
    assert (found == -np.inf).all()


@pytest.mark.parametrize(("top", "holds"), [(1.0, True), (0.9, False)])
def test_what_pads_the_chances_must_be_0_or_1(top, holds):
    def likelihood(cuts, eta, y, tops):
        cdf = jnp.concatenate([jnp.zeros((len(y), 1)), table(cuts, eta), tops], 1)
        return jnp.log(own(jnp.diff(cdf), y))

    problem = problem_of(likelihood, "exp", np.full((len(Y), 1), top, "f4"))
    assert read(problem, np.ones((1, 4)))[1].ends.all() == holds


def test_the_weights_of_many_rows_keep_their_digits():
    y, weights = np.ones(400_000, np.int32), np.full(400_000, 1.1, np.float32)

    def log_density(c, y, weights):
        return (weights * ORDERED["numpyro"](c, jnp.zeros(len(y)), y)).sum()

    problem = Problem.of(Target(log_density, Normal(jnp.zeros(2), 1.0), (y, weights)), "")
    structure = split.find(problem).structure
    found = jax.jit(lambda problem: ridge_sum.of(structure, problem).weights)(problem)
    np.testing.assert_allclose(max(map(np.max, found)), weights.sum(dtype=np.float64), rtol=3e-6)


def test_a_top_category_without_rows_is_refused_for_its_heavy_tail():
    """Its step keeps a log-normal tail. Beside 22 coefficients, no boxes can take over."""
    x = np.random.default_rng(2).standard_normal((len(Y), 22), np.float32)

    def log_density(p, x, y):
        return ORDERED["numpyro"](CUTS["exp"][0](jnp, p["c"]), x @ p["w"], y).sum()

    def draw(deviation, y):
        base = {"c": Normal(jnp.zeros(3), deviation), "w": Normal(jnp.zeros(22), 0.2)}
        return jaxmc.sample(jax.random.key(0), Target(log_density, base, (x, y)), (20,))

    for deviation in (0.5, 2.0, 5.0, 10.0):
        with pytest.raises(jaxmc.SamplingError, match=r"(?s)OUT_OF_STEPS.*c\[2\] alone.*merge"):
            draw(deviation, np.arange(len(Y)) % 3)
    assert (draw(2.0, np.arange(len(Y)) % 4).status == jaxmc.Status.EXACT).all()


def test_it_is_refused_beside_varying_effects_too():
    def log_density(p, y):
        effects = jax.scipy.stats.norm.logpdf(p["u"], 0, p["s"]).sum()
        eta = p["u"][np.arange(len(y)) % 23]
        return effects + ORDERED["numpyro"](CUTS["exp"][0](jnp, p["c"]), eta, y).sum()

    free = Box(jnp.full(23, -jnp.inf), jnp.inf)
    base = {"c": Normal(jnp.zeros(2), 2.0), "s": Box(0.1, 1.0), "u": free}
    with pytest.raises(jaxmc.SamplingError, match=r"(?s)OUT_OF_STEPS.*c\[1\] alone.*merge"):
        jaxmc.sample(jax.random.key(0), Target(log_density, base, (Y % 2,)), (20,))


RATING = np.minimum(Y, 2)


def in_numpyro():
    """The prior on the log step is vague, so its bound is loose where the step nears 0."""

    def model(x, y):
        ordered = dist.transforms.OrderedTransform()
        prior = dist.TransformedDistribution(dist.Normal(0, 10).expand([2]), ordered)
        w, cuts = numpyro.sample("w", dist.Normal(0, 1)), numpyro.sample("cuts", prior)
        numpyro.sample("y", dist.OrderedLogistic(w * x, cuts), obs=y)

    def coordinates(value):
        return value["cuts"][:, 0], jnp.log(jnp.diff(value["cuts"])[:, 0]), value["w"]

    def log_prior(first, log_step):
        return stats.norm.logpdf(first, 0, 10) + stats.norm.logpdf(log_step, 0, 10)

    return jaxmc.from_numpyro(model, X, RATING), coordinates, log_prior


def as_a_function():
    """The prior is on the cut points themselves, and a wall keeps them in order."""

    def log_density(p, x, y):
        total = ORDERED["infinite ends"](p["cuts"], p["w"] * x, y).sum()
        return jnp.where(p["cuts"][0] < p["cuts"][1], total, -jnp.inf)

    def log_prior(first, log_step):
        cuts = stats.norm.logpdf([first, first + np.exp(log_step)], 0, 2).sum(0)
        return cuts + log_step

    base = {"cuts": Normal(jnp.zeros(2), 2.0), "w": Normal(0.0, 1.0)}
    return Target(log_density, base, (X, RATING)), in_numpyro()[1], log_prior


@pytest.mark.parametrize("model", [in_numpyro, as_a_function])
def test_ratings_against_quadrature(model):
    target, coordinates, log_prior = model()
    assert "draws, a transport envelope" in jaxmc.explain(target)
    draws = jaxmc.sample(jax.random.key(0), target, (2000,), max_steps=200)
    assert draws.steps.mean() < 1.5

    def log_density(first, log_step, w):
        cuts = np.stack([first, first + np.exp(log_step)], -1)
        prior = log_prior(first, log_step) + stats.norm.logpdf(w)
        return prior + exact(cuts, w[..., None] * X, RATING)

    ends = (-3, 1.5), (-1.6, 1.6), (-2.2, 2.2)
    laws.assert_gumbel(draws.gumbel, assert_marginals(coordinates(draws.value), log_density, ends))

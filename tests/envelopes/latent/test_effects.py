"""Linear mixed models against their marginals in closed form, and quadrature of those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Target
from jaxmc.envelopes.bids import Request
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.effects import elimination, method, model, plane
from jaxmc.structure.mixed import grouping
from jaxmc.structure.mixed.design import Table
from jaxmc.tracing.problem import Problem
from tests import laws, lowering

KEY, DRAWS = jax.random.key(0), 4000
TIMES = np.float32([0, 1, 2, 3, 4])
Z = np.c_[np.ones(5), TIMES]


def half_normal(*shape):
    return Normal(jnp.zeros(shape), 1.0, low=0.0)


def slopes(group, t, y, levels, mean=0.0):
    """y ~ t + (1 + t | group). The outer coordinates are σ, τ₀, τ₁ and atanh ρ, in that order."""

    def log_density(p, group, t, y, mean):
        (first, second), rho = p["z"], jnp.tanh(p["c"])
        intercepts = p["beta"][0] + p["b"][0] * first
        rises = p["beta"][1] + p["b"][1] * (rho * first + second / jnp.cosh(p["c"]))
        uniform = np.float32(np.log(2)) - 2 * jnp.logaddexp(p["c"], -p["c"])
        fit = norm.logpdf(y, intercepts[group] + rises[group] * t, p["a"]).sum()
        return fit + uniform + norm.logpdf(p["beta"], mean, 2.0).sum()

    base = {"a": half_normal(), "b": half_normal(2), "c": Box(-jnp.inf, jnp.inf)}
    base |= {"beta": Box(jnp.full(2, -jnp.inf), jnp.inf), "z": Normal(jnp.zeros((2, levels)), 1.0)}
    return Target(log_density, base, args=(np.int32(group), np.float32(t), jnp.float32(y), mean))


def intercepts(group, parent, y, sizes):
    """y ~ (1 | group) + (1 | parent), centred. The outer coordinates are σ, τ₀ and τ₁."""

    def log_density(p, group, parent, y):
        fit = norm.logpdf(y, p["mean"] + p["u"][group] + p["v"][parent], p["a"]).sum()
        return fit + norm.logpdf(p["u"], 0, p["b"]).sum() + norm.logpdf(p["v"], 0, p["c"]).sum()

    u, v = (Box(jnp.full(size, -jnp.inf), jnp.inf) for size in sizes)
    base = {name: half_normal() for name in "abc"} | {"mean": Normal(0.0, 2.0), "u": u, "v": v}
    return Target(log_density, base, args=(np.int32(group), np.int32(parent), np.float32(y)))


def log_normal(y, covariances):
    solved = np.linalg.solve(covariances, y[None, :, None])[..., 0]
    return -(np.linalg.slogdet(2 * np.pi * covariances)[1] + solved @ y) / 2


def log_scales(u):
    """The half-normal prior of some scales, in their logarithms."""
    return (stats.halfnorm.logpdf(np.exp(u)) + u).sum(1)


def hold_planes(targets, truths, nested=False):
    """Planes on random boxes, small and large, against `truth(u)` at corners and inside."""
    problems = [Problem.of(target, "") for target in targets]
    found = grouping.find(Request(problems[0], DRAWS, 10**6).finding.structure)
    shapes = tuple((factor.width, factor.levels) for factor in found.factors)
    layout, count = elimination.Layout(shapes, len(found.fixed), nested), len(shapes) + 1
    count += 2 * (shapes[0][0] == 2)

    @jax.jit
    def planes(problem, ends, anchors):
        own, signs = model.of(found, layout, problem), jnp.ones(count)

        def one(ends, anchor):
            marginal = own.given(axes.outer_at(own.structure, list(anchor), signs)).log_marginal
            marginal += axes.log_jacobian(own.structure, list(anchor))
            return plane.over(own, signs, ends, anchor, jnp.zeros(())), marginal

        return jax.vmap(one)(ends, anchors)

    rng, boxes = np.random.default_rng(0), 120
    for problem, truth in zip(problems, truths, strict=True):
        widths = np.logspace(-2.5, 0.8, boxes)[:, None] * rng.uniform(0.2, 1, (boxes, count))
        low = np.float32(rng.uniform(-3, 3, (boxes, count)) - widths / 2)
        high, anchors = (np.float32(low + widths * at) for at in (1, rng.random(low.shape)))
        tops, marginals = jax.device_get(planes(problem, np.stack([low, high], 1), anchors))
        np.testing.assert_allclose(marginals, truth(np.float64(anchors)), rtol=1e-4)
        places = rng.uniform(-0.5, 1.5, (24, boxes, count)).clip(0, 1)
        u = np.float64(low) + places * (np.float64(high) - low)
        exact = truth(u.reshape(-1, count)).reshape(-1, boxes)
        corner = np.where(tops.slope > 0, high, low)
        gaps = tops.top + (tops.slope * (u - corner)).sum(-1) - exact
        assert np.isfinite(gaps).all() and (gaps > -1e-5 * abs(exact)).all()
        assert np.median(gaps[:, : boxes // 4]) < 0.1


def test_planes_cover_the_marginal_of_correlated_effects():
    """With an empty level, one of a single row, and covariates that are nearly collinear."""
    rng = np.random.default_rng(1)
    group = np.r_[0, rng.integers(2, 7, 23)]
    cases = [(rng.normal(*own, 24), rng.normal(size=24) + group) for own in ((0, 1), (5, 0.3))]

    def truth(t, y):
        z = np.c_[np.ones(24), t]

        def at(u):
            roots = z[None] * np.exp(u[:, None, 1:3])
            mixed = roots + np.tanh(u[:, 3])[:, None, None] * roots[..., ::-1]
            v = roots @ mixed.mT * (group[:, None] == group) + 4 * z @ z.T
            v += np.exp(2 * u[:, 0])[:, None, None] * np.eye(24)
            return log_normal(y, v) + log_scales(u[:, :3]) - np.log(2 * np.cosh(u[:, 3]) ** 2)

        return at

    hold_planes([slopes(group, *case, 7) for case in cases], [truth(*case) for case in cases])


@pytest.mark.parametrize("nested", [False, True])
def test_planes_cover_the_marginal_of_two_factors(nested):
    rng = np.random.default_rng(2)
    group = rng.integers(1, 9, 24)
    parent, y = group // 3 if nested else rng.integers(0, 3, 24), rng.normal(size=24) + group / 3
    parts = np.stack([np.eye(24), *(own[:, None] == own for own in (group, parent))])

    def truth(u):
        return log_normal(y, 4 + np.tensordot(np.exp(2 * u), parts, 1)) + log_scales(u)

    hold_planes([intercepts(group, parent, y, (9, 3))], [truth], nested)


def quadrature(log_density, edges):
    """The masses of a grid's boxes by the midpoint rule, and the log of their total."""
    middles = np.ix_(*((own[1:] + own[:-1]) / 2 for own in edges))
    logs = log_density(*middles) + sum(np.ix_(*(np.log(np.diff(own)) for own in edges)))
    log_z = special.logsumexp(logs)
    return np.exp(logs - log_z), log_z


def assert_on_grid(draws, masses, edges):
    """Each pair of coordinates, in blocks of four boxes a side."""
    blocks = [np.digitize(x, own[4:-1:4]) for x, own in zip(draws, edges, strict=True)]
    for i, j in zip(*np.triu_indices(len(edges), 1), strict=True):
        pair = np.einsum(masses, range(len(edges)), [int(i), int(j)])
        pair = pair.reshape(len(pair) // 4, 4, -1, 4).sum((1, 3))
        laws.assert_frequencies(blocks[i] * pair.shape[1] + blocks[j], pair + 1e-300)


def panel(root):
    """150 levels at five times each, whose effects have this root of a covariance."""
    rng = np.random.default_rng(3)
    y = ([1, -0.5] + rng.normal(size=(150, 2)) @ np.transpose(root)) @ Z.T
    return y + 0.5 * rng.normal(size=y.shape)


def of_panel(y, mean=0.0):
    return slopes(np.repeat(np.arange(150), 5), np.tile(TIMES, 150), y.ravel(), 150, mean)


def panel_marginal(y, mean=0.0):
    """A level's least squares are normal around β, with the covariance Σ + σ² (ZᵀZ)⁻¹."""
    lines, residual = np.linalg.lstsq(Z, y.T)[:2]
    count, inverse, centre = len(y), np.linalg.inv(Z.T @ Z), lines.mean(1) - mean

    def normals(number, scatter, a, b, c):
        det = a * c - b * b
        squares = (scatter[0, 0] * c - 2 * scatter[0, 1] * b + scatter[1, 1] * a) / det
        return -(number * np.log(4 * np.pi**2 * det) + squares) / 2

    def at(noise, first, second, rho):
        entries = first**2, rho * first * second, second**2
        a, b, c = (e + noise**2 * k for e, k in zip(entries, inverse.flat[[0, 1, 3]], strict=True))
        total = normals(count - 1, count * np.cov(lines, bias=True), a, b, c) - np.log(count)
        total += normals(1, np.outer(centre, centre), a / count + 4, b / count, c / count + 4)
        within = -1.5 * count * np.log(2 * np.pi * noise**2) - residual.sum() / noise**2 / 2
        priors = sum(map(stats.halfnorm.logpdf, (noise, first, second))) - np.log(2)
        return total + within + priors + count * np.linalg.slogdet(inverse)[1] / 2

    return at


# The root of the covariance, and the ranges of τ₀, τ₁ and ρ that hold the posterior.
SINGULAR = {
    "a correlation of 1": ([[1.0, 0], [0.6, 0]], (0.7, 1.4), (0.42, 0.85), (0.85, 1)),
    "a variance of 0": ([[1.0, 0], [0, 0]], (0.65, 1.45), (0, 0.14), (-1, 1)),
}


def grid(ranges, boxes):
    return [np.linspace(*own, boxes + 1) for own in ((0.42, 0.6), *ranges)]


@pytest.mark.parametrize("case", SINGULAR)
def test_a_singular_fit_has_its_law(case, optimised):
    root, *ranges = SINGULAR[case]
    y, edges = panel(root), grid(ranges, 36)
    draws = jaxmc.sample(KEY, of_panel(y), (DRAWS,))
    p = jax.tree.map(np.float64, draws.value)
    masses, log_z = quadrature(panel_marginal(y), edges)
    rho = np.tanh(p["c"])
    assert_on_grid([p["a"], *p["b"].T, rho], masses, edges)
    laws.assert_gumbel(draws.gumbel, log_z)

    # Given the rest, the z of a level are normal. So is each of β.
    roots = np.array([[p["b"][:, 0], 0 * rho], [rho, np.sqrt(1 - rho**2)] * p["b"][:, 1]])
    rows = Z @ roots.transpose(2, 0, 1) / p["a"][:, None, None]
    residuals = (y.T - (p["beta"] @ Z.T)[..., None]) / p["a"][:, None, None] - rows @ p["z"]
    precision = np.linalg.cholesky(np.eye(2) + rows.mT @ rows)
    whitened = np.linalg.solve(precision, rows.mT @ residuals - p["z"])
    laws.assert_cdf((whitened**2).sum((1, 2)), stats.chi2(300).cdf)
    slope = residuals.sum(2) @ Z / p["a"][:, None] - p["beta"] / 4
    deviations = np.sqrt(150 * (Z**2).sum(0) / p["a"][:, None] ** 2 + 1 / 4)
    for own in (slope / deviations).T:
        laws.assert_cdf(own, stats.norm.cdf)


def test_the_evidence_and_its_gradient(optimised):
    root, *ranges = SINGULAR["a variance of 0"]
    y, edges = panel(root), grid(ranges, 28)

    def estimate(mean):
        return tuple(jaxmc.log_normalizer(KEY, of_panel(y, mean), DRAWS))

    (value, stderr), slope = jax.value_and_grad(estimate, has_aux=True)(0.0)
    below, above = (quadrature(panel_marginal(y, mean), edges)[1] for mean in (-0.01, 0.01))
    assert abs(value - (below + above) / 2) < 4.5 * stderr < 0.1
    # The score is (β₀ + β₁) / 4, whose deviation is about 0.02.
    assert abs(slope - (above - below) / 0.02) < 4.5 * 0.025 / np.sqrt(DRAWS)


def test_nested_factors_have_their_law():
    """Balanced, so that the marginal is a product over the strata of an analysis of variance."""
    rng, group = np.random.default_rng(4), np.repeat(np.arange(400), 3)
    y = 1 + 0.6 * rng.normal(size=400)[group] + rng.normal(size=1200)

    def marginal(noise, first, second):
        cube, variance, total = y.reshape(40, 10, 3), 0, 0
        strata = (800, noise**2), (360, 3 * first**2), (39, 30 * second**2), (1, 1200 * 4)
        means = [cube, *(cube.mean(axis, keepdims=True) for axis in (2, (1, 2), (0, 1, 2))), 0]
        for (count, more), upper, lower in zip(strata, means, means[1:], strict=False):
            variance, squares = variance + more, 1200 * ((upper - lower) ** 2).mean()
            total = total - (count * np.log(2 * np.pi * variance) + squares / variance) / 2
        return total + sum(map(stats.halfnorm.logpdf, (noise, first, second)))

    target = intercepts(group, group // 10, y, (400, 40))
    assert method.bid(Request(Problem.of(target, ""), DRAWS, 10**6)).method.inside.layout.nested
    draws = jaxmc.sample(KEY, target, (DRAWS,))
    edges = [np.linspace(*own, 65) for own in ((0.85, 1.2), (0.3, 0.9), (0, 0.5))]
    masses, log_z = quadrature(marginal, edges)
    assert_on_grid([draws.value[name] for name in "abc"], masses, edges)
    laws.assert_gumbel(draws.gumbel, log_z)


def test_it_lowers_for_accelerators():
    def draw(y):
        return jaxmc.sample(KEY, slopes(np.arange(60) // 4, np.arange(60) % 4, y, 15), (8,))

    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        lowering.for_accelerators(draw, jnp.zeros(60))


def test_the_elimination_of_so_many_rows_and_levels_that_both_are_factorised_in_blocks():
    rng, (count, each), scale = np.random.default_rng(0), (5000, 3), 0.7
    level, x = np.arange(count * each, dtype=np.int32) // each, rng.normal(size=count * each)
    y = 3 + x + rng.normal(size=count)[level] + rng.normal(size=len(x))
    values, layout = (
        np.float32(np.c_[x**0, x**0, x, -y]),
        elimination.Layout(((1, count),), 2, False),
    )

    @jax.jit
    def solved(table):
        summary, _ = elimination.summarise(layout, table, jnp.zeros((1, 3)))
        found = elimination.solve(layout, summary, jnp.ones(()), [jnp.full((1, 1), scale)])
        return found.log_det, found.quadratic + summary.within

    covariance, rows = np.eye(each) + scale**2, np.float64(values[:, 1:]).reshape(count, each, 3)
    gram = np.einsum("jak,ab,jbl->kl", rows, np.linalg.inv(covariance), rows)
    whole, fixed = (np.linalg.slogdet(own)[1] for own in (gram, gram[:2, :2]))
    expected = count * np.linalg.slogdet(covariance)[1] + fixed, np.exp(whole - fixed)
    np.testing.assert_allclose(solved(Table(values, level[None])), expected, rtol=2e-6)

"""Curves with unknown amplitudes, against their marginals in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import integrate, special, stats

import jaxmc
from jaxmc import Box, Normal, Target
from jaxmc.envelopes.latent import axes, cells, curves
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws, lowering

KEY = jax.random.key(0)


def planes_on(structure, problem, box):
    ridges = ridge_sum.of(structure, problem)
    return curves._planes(ridges, jax.tree.map(lambda a: a[0], axes.roots(ridges, problem)), box)


def conjugate(design, y, noise, prior):
    """For y ~ N(design x, noise²) and x ~ N(0, prior²): the log evidence, and x's mean and root.

    The root R has Rᵀ R = the precision. It is in float64, and batched over the leading axes.
    """
    *batch, rows, size = design.shape
    noise = np.broadcast_to(noise, batch)
    data = np.concatenate([design, np.broadcast_to(y[:, None], (*batch, rows, 1))], -1)
    held = np.broadcast_to(np.eye(size, size + 1) / prior, (*batch, size, size + 1))
    upper = np.linalg.qr(np.concatenate([data / noise[..., None, None], held], -2), "r")
    root, spread = upper[..., :-1, :-1], rows * np.log(np.sqrt(2 * np.pi) * noise)
    volume = np.log(np.abs(np.einsum("...ii->...i", root)) * prior).sum(-1)
    mean = np.linalg.solve(root, upper[..., :-1, -1:])[..., 0]
    return -(upper[..., -1, -1] ** 2) / 2 - volume - spread, mean, root


def cdf_of(grid, log_density):
    sums = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return log_density.max() + np.log(sums[-1]), lambda x: np.interp(x, grid, sums / sums[-1])


def test_the_reference_is_the_normal_evidence():
    design, y = np.random.default_rng(0).normal(size=(5, 2)), np.arange(5.0)
    known = stats.multivariate_normal(cov=9 * design @ design.T + 0.25 * np.eye(5)).logpdf(y)
    np.testing.assert_allclose(conjugate(design, y, 0.5, 3.0)[0], known)


RNG = np.random.default_rng(0)
TIMES = np.float32(np.sort(RNG.uniform(0, 40, 7)))
SIGNAL = np.float32(1 + 2 * np.sin(2 * np.pi * TIMES / 3.7 + 1) + 0.5 * RNG.normal(size=7))


def waves(xp, period):
    angle = 2 * np.pi * TIMES / period
    return xp.stack([xp.sin(angle), xp.cos(angle), xp.ones_like(angle)], -1)


def sinusoid(y):
    def log_likelihood(p, y):
        return norm.logpdf(y, waves(jnp, p["period"]) @ p["weights"], 0.5).sum()

    base = {"period": Box(0.5, 20.0), "weights": Normal(jnp.zeros(3), 3.0)}
    return Target(log_likelihood, base, args=(y,))


def test_a_sinusoid_with_many_modes():
    assert "boxes in period, and a linear solve" in jaxmc.explain(sinusoid(SIGNAL))
    envelope = jaxmc.envelope(sinusoid(SIGNAL), max_regions=3000)
    draws = envelope.sample(KEY, (20_000,))
    grid = np.geomspace(0.5, 20, 100_001)
    log_z, cdf = cdf_of(grid, conjugate(waves(np, grid[:, None]), SIGNAL, 0.5, 3.0)[0])
    lower, upper = envelope.log_normalizer_bounds
    assert upper - 0.2 < lower < log_z < upper
    period = np.float64(draws.value["period"])
    laws.assert_cdf(period, cdf)
    laws.assert_gumbel(draws.gumbel, log_z)
    _, mean, root = conjugate(waves(np, period[:, None]), SIGNAL, 0.5, 3.0)
    laws.assert_cdf(np.einsum("nij,nj->ni", root, draws.value["weights"] - mean), stats.norm.cdf)


AGES = np.float32(np.geomspace(1, 30, 20))
LENGTHS = np.float32(2.6 - 0.87**AGES + 0.1 * RNG.normal(size=20))


def growth(y):
    """As the rate nears 1, the two amplitudes run off together, as far as their priors allow."""
    limit = numpyro.sample("limit", dist.Uniform(-1000.0, 1000.0))
    gap = numpyro.sample("gap", dist.Normal(0.0, 1000.0))
    rate = numpyro.sample("rate", dist.Uniform(0.5, 1.0))
    precision = numpyro.sample("precision", dist.Gamma(1e-3, 1e-3))
    numpyro.sample("y", dist.Normal(limit - gap * rate**AGES, precision**-0.5), obs=y)


def test_a_growth_curve_with_vague_priors_under_jit():
    draws = jax.jit(lambda y: jaxmc.sample(KEY, jaxmc.from_numpyro(growth, y), (10_000,)))(LENGTHS)
    # Where the mass is, both priors are flat to within 1e-5, so a wide normal stands for either.
    rates, logs = np.linspace(0.5, 0.9999, 1000), np.linspace(1.5, 7, 200)
    design = np.stack(np.broadcast_arrays(1.0, -(rates[:, None, None] ** AGES)), -1)
    joint = conjugate(np.tile(design, (1, 200, 1, 1)), LENGTHS, np.exp(-logs / 2), 1000.0)[0]
    joint += stats.gamma.logpdf(np.exp(logs), 1e-3, scale=1e3) + logs
    joint += np.log(2 * np.sqrt(2 * np.pi) * 1000 / 2000)
    log_z, cdf = cdf_of(rates, special.logsumexp(joint, 1) + np.log(logs[1] - logs[0]))
    laws.assert_cdf(draws.value["rate"], cdf)
    laws.assert_cdf(np.log(draws.value["precision"]), cdf_of(logs, special.logsumexp(joint, 0))[1])
    laws.assert_gumbel(draws.gumbel, log_z)


def test_planes_hold_on_boxes_of_every_size():
    """Two exponentials, which coincide on the diagonal, and a noise scale from e⁻³⁰ to e³⁰."""
    t = np.float32(np.linspace(0, 4, 12))
    y = np.float32(3 * np.exp(-2 * t) + np.exp(-0.3 * t) + 0.05 * np.cos(9 * t))

    def log_likelihood(p):
        mean = (p["amplitudes"][None] * jnp.exp(-p["rates"][None] * t[:, None])).sum(1)
        return norm.logpdf(y, mean, p["noise"]).sum()

    base = {"amplitudes": Normal(jnp.zeros(2), 10.0), "noise": Box(0.0, jnp.inf)}
    problem = Problem.of(Target(log_likelihood, base | {"rates": Box(-jnp.ones(2), 9.0)}), "")
    structure, rng, count = split.find(problem).structure, np.random.default_rng(0), 3000

    def planes(low, high):
        box = cells.Box(low, high, low / 2 + high / 2, 16)
        return planes_on(structure, problem, box)

    middle = [-3, 2, 0.3] + rng.normal(size=(count, 3)) * rng.choice([0.02, 0.2, 1], (count, 1))
    middle[::3, 2] = middle[::3, 1]
    middle[::2, 0] = rng.uniform(-10, 3, count // 2)
    reach = 10 ** (rng.uniform(-3, 0, (count, 1)) + rng.uniform(-0.5, 0.3, (count, 3)))
    reach[::5, 0] *= 10
    low, high = np.float32(middle - reach), np.float32(middle + reach)
    plane, floor = jax.tree.map(np.float64, jax.jit(jax.vmap(planes))(low, high))

    def marginal(u):
        design = np.exp(-u[..., None, 1:] * t[:, None])
        return conjugate(design, y, np.exp(u[..., 0]), 10.0)[0] + u[..., 0]

    u = low + (high - np.float64(low)) * np.clip(rng.uniform(-0.3, 1.3, (30, count, 3)), 0, 1)
    corner = np.where(plane.slope > 0, high, low)
    gaps = plane.top + (plane.slope * (u - corner)).sum(-1) - marginal(u)
    assert gaps.min() > 0 and np.isfinite(plane.top).all()
    narrow = (reach.max(1) < 0.003) & (marginal(middle) > -20)
    assert narrow.sum() > 20 and gaps[:, narrow].max() < 0.1
    nodes = np.stack(np.meshgrid(*[np.array([-1, 1]) / np.sqrt(3)] * 3), -1).reshape(8, 1, 3)
    by_gauss = special.logsumexp(marginal(middle + nodes * reach), 0) + np.log(reach).sum(1)
    assert ((floor < by_gauss + 1e-3) & (floor > by_gauss - 0.1))[narrow].all()


@pytest.mark.parametrize(
    ("mean", "outer"),
    [
        (lambda p, t: p[0] * jnp.sin(t / p[1] + p[2]) + p[3], [1, 2, 4]),
        (lambda p, t: p[0] + p[1] * t / (p[2] + t) + p[3] * t, [2, 4]),
        (lambda p, t: p[0] * jnp.exp(-((t - p[1]) ** 2) / p[2]) + p[3], [1, 2, 4]),
        (lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3], [1, 2, 4]),
        (lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])), [1, 2, 3]),
    ],
)
@pytest.mark.parametrize(
    "noise",
    [lambda r, s: -((r / s) ** 2) / 2 - jnp.log(s), lambda r, s: norm.logpdf(r, 0, jnp.exp(s))],
)
@pytest.mark.portable
def test_the_amplitudes_are_found(mean, outer, noise):
    def log_likelihood(p):
        return noise(SIGNAL - mean(p, TIMES), p[-1]).sum()

    base = Box(jnp.ones(outer[-1] + 1), 9.0)
    structure = split.find(Problem.of(Target(log_likelihood, base), "")).structure
    assert structure.bent and structure.outer == outer


DOSES = np.float32(np.repeat([0.1, 0.3, 1, 3, 10, 100], 2))
RESPONSES = np.float32(5 + 90 * DOSES / (1 + DOSES) + 4 * RNG.normal(size=12))


def step(xp, u):
    return [xp.tanh(xp.exp(u[..., 1:2]) * (DOSES - u[..., 2:])), np.float32(1)]


def explosion(xp, u):
    return [xp.exp(u[..., 1:2] - u[..., 2:] * np.log(DOSES))]


@pytest.mark.parametrize(
    ("columns", "low", "high"),
    [(step, [-30, 15, 2.9], [-4, 20, 3.1]), (explosion, [-30, 70, 1.0], [-4, 70.5, 1.1])],
)
def test_a_step_through_a_row_and_huge_rows_leave_no_pole_at_zero_noise(columns, low, high):
    def design(xp, u):
        return xp.stack(xp.broadcast_arrays(*columns(xp, u)), -1)

    def log_likelihood(p):
        mean = sum(column * x for column, x in zip(columns(jnp, p["u"]), p["x"], strict=True))
        return norm.logpdf(RESPONSES, mean, jnp.exp(p["u"][0])).sum()

    size = len(columns(np, np.ones(3)))
    base = {"u": Box(jnp.full(3, -99.0), 99.0), "x": Normal(jnp.zeros(size), 50.0)}
    problem = Problem.of(Target(log_likelihood, base), "")
    structure, rng = split.find(problem).structure, np.random.default_rng(0)

    def plane(low, high):
        box = cells.Box(low, high, low / 2 + high / 2, 16)
        return planes_on(structure, problem, box)[0]

    # The first box is the one in the title. The others are moved and shrunk, towards the mass.
    low, high = np.array(low), np.array(high)
    middle = np.r_[[low / 2 + high / 2], rng.uniform([0, -2, -1], high.clip(3), (500, 3))]
    reach = np.r_[[high / 2 - low / 2], 10 ** rng.uniform(-3, 0, (500, 3))]
    low, high = np.float32(middle - reach), np.float32(middle + reach)
    found = jax.tree.map(np.float64, jax.jit(jax.vmap(plane))(low, high))
    u = low + (high - np.float64(low)) * np.clip(rng.uniform(-0.3, 1.3, (30, *low.shape)), 0, 1)
    heights = found.top + (found.slope * (u - np.where(found.slope > 0, high, low))).sum(-1)
    assert (heights > conjugate(design(np, u), RESPONSES, np.exp(u[..., 0]), 50.0)[0]).all()
    assert found.top[0] < -1e4


def test_a_row_that_is_nan_far_from_the_mass():
    """From a power of 19.3 on, the last rows are ∞ / ∞ in float32."""

    def shape(xp, power):
        return xp.stack(xp.broadcast_arrays(DOSES**power / (1 + DOSES**power), np.float32(1)), -1)

    def log_likelihood(p):
        return norm.logpdf(RESPONSES, shape(jnp, p["power"]) @ p["weights"], 4.0).sum()

    base = {"power": Normal(0.0, 8.0, low=0.0), "weights": Normal(jnp.zeros(2), 50.0)}
    draws = jaxmc.sample(KEY, Target(log_likelihood, base), (20_000,))
    grid = np.linspace(0, 4, 4001)
    marginal = conjugate(shape(np, grid[:, None]), RESPONSES, 4.0, 50.0)[0]
    log_z, cdf = cdf_of(grid, marginal + stats.halfnorm.logpdf(grid, 0, 8))
    laws.assert_cdf(draws.value["power"], cdf)
    laws.assert_gumbel(draws.gumbel, log_z)


def test_the_ends_of_a_rescaled_amplitude_do_not_hold_its_product():
    def log_likelihood(p):
        amplitudes = p["scale"] * p["weights"]
        residuals = SIGNAL - waves(jnp, p["period"]) @ amplitudes
        return -jnp.abs(amplitudes).sum() - (residuals**2).sum()

    base = {"period": Box(1.0, 9.0), "scale": Box(5.0, 9.0), "weights": Box(-jnp.ones(3), 1.0)}
    problem = Problem.of(Target(log_likelihood, base), "")
    structure = split.find(problem).structure
    assert structure.bent and structure.model.rescaled and not structure.is_held
    assert np.isinf(ridge_sum.inner_ends(structure, problem)).all()


def test_lowers_for_accelerators():
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        exported = lowering.for_accelerators(lambda y: jaxmc.sample(KEY, sinusoid(y), (9,)), SIGNAL)
    assert "cusolver_geqrf" in exported.mlir_module()

"""One cell's plane against the marginal in closed form, and the cover of the base by cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_sigmoid
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, SamplingError, Target
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.inner import Conjugate, Mixed
from jaxmc.envelopes.transport import fit, guess
from jaxmc.envelopes.transport.bound import Effort
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws

KEY = jax.random.key(0)
Y, X = np.float32([0.3, -1.2, 2.5]), np.float32([1.0, -2.0, 0.5])
REAL = Box(-jnp.inf, jnp.inf)


def bound_cells(target, inner, boxes):
    problem = Problem.of(target, "")
    structure = split.find(problem).structure

    @jax.jit
    def bound(problem, boxes):
        ridges = ridge_sum.of(structure, problem)
        roots = axes.roots(ridges, problem)
        setting, root = inner.setting(ridges, problem, roots), jax.tree.map(lambda a: a[0], roots)
        return jax.lax.map(lambda box: inner.bound(ridges, setting, root, box, 0.0), boxes)

    return jax.device_get(bound(problem, np.float32(boxes)[:, :, None]))


def log_marginal(u, kinked):
    """Of y ~ N(x w + u, exp(u)²) over w ~ N(0, 1), times exp(-|w - 1|) if `kinked`."""
    w = np.linspace(-9, 9, 6001)[:, None]
    terms = sum(stats.norm.logpdf(y, x * w + u, np.exp(u)) for x, y in zip(X, Y, strict=True))
    return special.logsumexp(terms + stats.norm.logpdf(w) - kinked * abs(w - 1), 0) + np.log(0.003)


@pytest.mark.parametrize("inner", [Conjugate(True), Mixed(True, Effort.of(1, 1000))], ids=type)
def test_a_plane_is_above_the_marginal_and_its_floor_below(inner):
    kinked = isinstance(inner, Mixed)

    def log_density(p):
        total = norm.logpdf(Y, X * p["w"] + p["u"], jnp.exp(p["u"])).sum()
        return total - jnp.abs(p["w"] - 1) if kinked else total

    rng = np.random.default_rng(0)
    lows, widths = rng.uniform(-3, 3, 40), np.logspace(-2, 1, 40)
    boxes = np.float32([lows, lows + widths]).T
    found = bound_cells(Target(log_density, {"u": REAL, "w": Normal(0.0, 1.0)}), inner, boxes)
    for at, (low, high) in enumerate(boxes):
        edges = np.linspace(low, high, 101, dtype=float)
        u, slope = edges[1:] / 2 + edges[:-1] / 2, found.plane.slope[at, 0]
        truth = log_marginal(u, kinked)
        gaps = found.plane.top[at] + slope * (u - (high if slope > 0 else low)) - truth
        assert gaps.min() > -1e-4 * (1 + abs(truth).max())
        assert widths[at] > 0.05 or low < 0 or gaps.max() < 0.2
        assert found.log_floor[at] < truth.max() + np.log(high - low)


def test_a_cell_pays_for_tilts_that_do_not_cancel(monkeypatch):
    """At large scales the row has no tilt, so the whole remainder falls on the other terms."""
    original = guess.fit

    def off(*arguments):
        found, *others = original(*arguments)
        return found._replace(tilts=found.tilts + 0.2, centre=found.centre + 0.3), *others

    def log_density(p):
        terms = log_sigmoid(p["w"] * X).sum() - p["v"] ** 2 / 2
        return terms + norm.logpdf(p["w"] + p["v"], 1.0, jnp.exp(p["u"]))

    monkeypatch.setattr(guess, "fit", off)
    monkeypatch.setattr(fit, "_BALANCE", 10.0)
    problem = Problem.of(Target(log_density, dict.fromkeys("uvw", REAL)), "")
    structure, inner = split.find(problem).structure, Mixed(False, Effort.of(2, 1000))
    v, w = (a.ravel() for a in np.meshgrid(np.arange(-4, 4, 0.2), np.sinh(np.arange(-7, 7, 0.1))))

    @jax.jit
    def envelope(u):
        ridges = ridge_sum.of(structure, problem)
        roots = axes.roots(ridges, problem)
        root, box = roots.first(), jnp.stack([u, u + 0.01])
        cell = inner.bound(ridges, inner.setting(ridges, problem, roots), root, box, 0.0)
        given = inner.given(ridges, cell.kept, axes.outer_at(structure, list(u), root.signs))
        return cell.plane.at(u) + jax.vmap(given.least_log_density)(np.float32(np.c_[v, w]))

    for u in 0, 2, 7, 30:
        truth = special.log_expit(np.outer(w, X)).sum(1) - v**2 / 2
        truth += stats.norm.logpdf(w + v, 1, np.exp(u))
        gaps = (envelope(np.float32([u])) - truth) / (1 + abs(truth))
        assert -1e-4 < gaps.min() < 0.5


def test_far_cells_of_a_logistic_hierarchy_are_bounded_with_raw_covariates():
    """There the effects can stand in for the intercept, which only its prior then holds."""
    rng = np.random.default_rng(0)
    group, year = np.arange(120) % 6, np.float32(rng.uniform(60, 80, 120))
    signs = np.float32(np.sign(rng.logistic(size=120) + (year - 70) / 3))

    def log_density(p):
        logits = p["a"] + p["b"] * year + p["u"][group]
        return norm.logpdf(p["u"], 0, jnp.exp(p["s"])).sum() + log_sigmoid(signs * logits).sum()

    free = Box(jnp.full(6, -jnp.inf), jnp.inf)
    base = {"a": Normal(0.0, 100.0), "b": Normal(0.0, 1.0), "s": Normal(0.0, 1.0), "u": free}
    inner = Mixed(False, Effort.of(8, 1000))
    found = bound_cells(Target(log_density, base), inner, [[6, 7], [7, 9], [9, 40]])
    assert np.isfinite(found.log_mass).all()


def test_a_weight_that_changes_sign_inside_a_cell_leaves_it_unbounded():
    target = Target(
        lambda p: -(p["u"] + 1) * (p["w"] - 3) ** 2, {"u": Box(-2.0, 9.0), "w": Normal(0.0, 0.1)}
    )
    found = bound_cells(target, Conjugate(False), [[-1.2, 5.0], [-0.5, 5.0]])
    assert found.log_mass[0] == np.inf and found.log_mass[1] < np.inf


def two_modes(p, where):
    """Half of the mass is at u = 0 and half at `where`, whatever the effect's scale is."""
    prior = jnp.logaddexp(norm.logpdf(p["u"]), norm.logpdf(p["u"], where))
    return prior + norm.logpdf(p["t"], 0, jnp.exp(p["u"] / 200)).sum()


def test_cells_reach_a_mode_of_a_log_scale_however_far_it_is():
    base = {"t": Box(jnp.full(2, -jnp.inf), jnp.inf), "u": Box(-900.0, jnp.inf)}
    u = jaxmc.sample(KEY, Target(two_modes, base, (-700.0,)), (2000,)).value["u"]
    laws.assert_cdf(u, lambda u: (stats.norm.cdf(u) + stats.norm.cdf(u + 700)) / 2)


def test_a_mode_beyond_the_shell_of_a_scale_is_not_lost():
    def log_density(p):
        u = jnp.log(p["s"])
        prior = jnp.logaddexp(norm.logpdf(u), norm.logpdf(u, 70.0)) - u
        return prior - 2 * u - ((p["t"] / p["s"]) ** 2).sum() / 2

    base = {"s": Box(0.0, jnp.inf), "t": Box(jnp.full(2, -jnp.inf), jnp.inf)}
    with pytest.raises(SamplingError, match=r"end of s|along s"):
        jaxmc.sample(KEY, Target(log_density, base), (200,), max_steps=1999)


def test_a_floor_knows_the_ends_of_a_rescaled_effect():
    """With y far below 0, nearly all mass without the wall at z = 0 is beyond it."""
    base = {"s": Box(1.0, 2.0), "z": Normal(jnp.zeros(2), 1.0, low=0.0)}
    target = Target(lambda p: norm.logpdf(-3.0, p["s"] * p["z"].sum()), base)
    s, total = np.meshgrid(np.linspace(1.0025, 1.9975, 200), np.linspace(0.002, 7.998, 2000))
    density = 4 * stats.norm.pdf(total, 0, 2**0.5) * special.erf(total / 2)
    log_z = np.log((density * stats.norm.pdf(-3, s * total)).mean() * 8)
    lower, upper = jaxmc.envelope(target, throw=False).log_normalizer_bounds
    assert lower < log_z < upper


def test_a_weight_that_is_infinite_at_a_wall():
    def log_density(p):
        variances = 1 + p["c"] * X
        terms = norm.logpdf(Y, p["w"][0] + X * p["w"][1], jnp.sqrt(variances))
        return jnp.where(variances.min() > 0, terms.sum(), -jnp.inf)

    base = {"c": Normal(0.0, 0.2), "w": Normal(jnp.zeros(2), 1.0)}
    c = np.linspace(-1, 0.5, 1501)
    covariances = (1 + np.outer(X, X) + np.diag(1 + own * X) for own in c)
    density = [stats.multivariate_normal.pdf(Y, cov=own) for own in covariances]
    total = np.cumsum(density * stats.norm.pdf(c, 0, 0.2))
    draws = jaxmc.sample(KEY, Target(log_density, base), (2000,))
    laws.assert_cdf(draws.value["c"], lambda own: np.interp(own, c, total / total[-1]))


def test_a_non_centred_log_scale_overflows_in_no_cell():
    base = {"u": Normal(0.0, 1.0), "z": Normal(jnp.full(3, 0.5), 1.0)}
    target = Target(lambda p: norm.logpdf(Y, jnp.exp(p["u"]) * p["z"]).sum(), base)
    u = np.linspace(-7, 7, 1401)[:, None]
    density = stats.norm.pdf(Y, np.exp(u) / 2, np.hypot(1, np.exp(u))).prod(1)
    log_z = np.log((density * stats.norm.pdf(u[:, 0])).sum() * 0.01)
    lower, upper = jaxmc.envelope(target).log_normalizer_bounds
    assert lower < log_z < upper < log_z + 0.2


def test_a_large_scale_keeps_its_digits():
    """Neighbouring floats of its logarithm are 15 floats of the scale apart."""
    base = {"s": Normal(1e6, 2.0, low=0.0), "x": Box(jnp.full(3, -jnp.inf), jnp.inf)}
    target = Target(lambda p: norm.logpdf(p["x"], 0, p["s"] / 1e6).sum(), base)
    s = jaxmc.sample(KEY, target, (2000,)).value["s"]
    laws.assert_cdf(
        np.float64(s) + np.random.default_rng(0).uniform(-1, 1, 2000) / 32, stats.norm(1e6, 2).cdf
    )


def test_targets_that_overflow_far_out_leave_no_cell_unbounded():
    """A log-normal slope beside an unknown noise, which lifts the bound as it shrinks."""
    x, y = np.tile(X, 40), np.tile(Y, 40)

    def log_density(p):
        return norm.logpdf(y, p["level"] + jnp.exp(p["u"]) * x, p["s"]).sum()

    base = {"level": Normal(0.0, 2.0), "s": Box(0.0, 9.0), "u": Normal(0.0, 1.0)}
    u, s = np.linspace(-2, 1, 601)[:, None], np.linspace(0.7, 2, 261)
    residuals = y - np.exp(u) * x
    mean, variance = residuals.mean(1, keepdims=True), residuals.var(1, keepdims=True)
    joint = stats.norm.logpdf(mean, 0, np.sqrt(4 + s**2 / 120)) + stats.norm.logpdf(u)
    total = np.cumsum(special.softmax(joint - 60 * variance / s**2 - 119 * np.log(s)).sum(1))
    draws = jaxmc.sample(KEY, Target(log_density, base), (2000,), max_steps=1999)
    laws.assert_cdf(draws.value["u"], lambda own: np.interp(own, u[:, 0] + 0.0025, total))

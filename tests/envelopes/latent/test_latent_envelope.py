"""Unknown scales against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from jax.sharding import PartitionSpec
from scipy import integrate, special, stats

import jaxmc
from jaxmc import Box, Normal, SamplingError, Status, Target
from tests import laws, lowering

KEY = jax.random.key(0)
LIMIT = stats.norm.isf(laws.FALSE_ALARM / 2)
POSITIVE = Box(0.0, jnp.inf)


def real(*shape):
    return Box(jnp.full(shape, -jnp.inf), jnp.inf)


def by_quadrature(grid, log_density):
    """log Z and the CDF."""
    sums = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return log_density.max() + np.log(sums[-1]), lambda x: np.interp(x, grid, sums / sums[-1])


RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 9), np.float32)
Y = np.float32(X @ RNG.standard_normal(9) + 2 * RNG.standard_normal(40))


def conjugate_regression(rate, y=Y):
    """v ~ InverseGamma(2, rate), w ~ N(0, v I), y ~ N(X w, v I), all in one vector."""

    def log_density(p, rate, y):
        w, variance = p[:-1], p[-1]
        prior = 2 * jnp.log(rate) - 3 * jnp.log(variance) - rate / variance
        scale = jnp.sqrt(variance)
        return prior + norm.logpdf(w, 0, scale).sum() + norm.logpdf(y, X @ w, scale).sum()

    return Target(log_density, Box(np.float32([-np.inf] * 9 + [0]), jnp.inf), args=(rate, y))


def evidence(rate, y=Y):
    return stats.multivariate_t(np.zeros(40), rate / 2 * (np.eye(40) + X @ X.T), df=4).logpdf(y)


def posterior_rate(rate, y=Y):
    return rate + np.einsum("...i,ij,...j", y, np.linalg.inv(np.eye(40) + X @ X.T), y) / 2


@pytest.mark.portable
def test_conjugate_regression():
    envelope = jaxmc.envelope(conjugate_regression(3.0))
    lower, upper = envelope.log_normalizer_bounds
    assert upper - 0.5 < lower < evidence(3.0) < upper
    draws = envelope.sample(KEY, (20_000,))
    w, variance = np.float64(draws.value[:, :-1]), np.float64(draws.value[:, -1])
    laws.assert_cdf(variance, stats.invgamma(22, scale=posterior_rate(3.0)).cdf)
    precision = np.eye(9) + X.T @ X
    whitened = (w - np.linalg.solve(precision, X.T @ Y)) @ np.linalg.cholesky(precision)
    laws.assert_cdf(whitened / np.sqrt(variance)[:, None], stats.norm.cdf)
    laws.assert_gumbel(draws.gumbel, evidence(3.0))


def test_gradient_of_the_evidence():
    def log_z(rate):
        return jaxmc.log_normalizer(KEY, conjugate_regression(rate), 4000).value

    value, slope = jax.value_and_grad(log_z)(3.0)
    stderr = np.sqrt(22 / 4000) / posterior_rate(3.0)
    assert abs(value - evidence(3.0)) < 0.03
    assert abs(slope - (2 / 3 - 22 / posterior_rate(3.0))) < LIMIT * stderr


def one_draw(key, y):
    return jaxmc.sample(key, conjugate_regression(3.0, y))


def test_many_targets_on_many_devices_and_a_bad_one_harms_none():
    ys = np.float32(Y * np.logspace(-1, 4, 400)[:, None])
    ys[7, 0] = np.nan
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows")
    sample = jax.shard_map(jax.vmap(one_draw), mesh=mesh, in_specs=rows, out_specs=rows)
    draws = jax.device_get(jax.jit(sample)(jax.random.split(KEY, 400), ys))
    assert list(np.flatnonzero(draws.status)) == [7] and draws.status[7] == Status.INVALID_DENSITY
    pivots = np.delete(posterior_rate(3.0, np.float64(ys)) / draws.value[:, -1], 7)
    laws.assert_cdf(pivots, stats.gamma(22).cdf)


EFFECTS = np.float32([28, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981)
ERRORS = np.float32([15, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(centred, width=5.0):
    def log_density(p, width):
        prior = jnp.log(2.0) + cauchy.logpdf(p["tau"], 0, width)
        if centred:
            prior, theta = prior + norm.logpdf(p["z"], p["mu"], p["tau"]).sum(), p["z"]
        else:
            prior, theta = prior + norm.logpdf(p["z"]).sum(), p["mu"] + p["tau"] * p["z"]
        return prior + norm.logpdf(EFFECTS, theta, ERRORS).sum()

    return Target(log_density, {"mu": Normal(0.0, 5.0), "tau": POSITIVE, "z": real(8)}, (width,))


def schools_by_quadrature(width=5.0):
    grid = np.linspace(-22, 9, 1501)
    covariances = (25 + np.diag(ERRORS**2 + tau**2) for tau in np.exp(grid))
    likelihood = [stats.multivariate_normal.logpdf(EFFECTS, cov=c) for c in covariances]
    return by_quadrature(grid, likelihood + stats.halfcauchy.logpdf(np.exp(grid), 0, width) + grid)


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_down_to_the_smallest_scales(centred):
    draws = jaxmc.sample(KEY, eight_schools(centred), (100_000,))
    log_z, cdf = schools_by_quadrature()
    levels, edges = cdf(np.log(draws.value["tau"])), [0, 3e-4, 1e-3, 3e-3, 0.01, 0.1, 0.5, 0.99, 1]
    laws.assert_frequencies(np.digitize(levels, edges[1:-1]), np.diff(edges))
    laws.assert_cdf(levels, stats.uniform.cdf)
    laws.assert_gumbel(draws.gumbel, log_z)
    # Given mu and tau, each effect is normal.
    mu, tau, z = (np.float64(draws.value[name]).reshape(100_000, -1) for name in ("mu", "tau", "z"))
    offsets, variance = z - mu if centred else tau * z, 1 / (tau**-2 + ERRORS**-2.0)
    pivots = (offsets - variance * (EFFECTS - mu) / ERRORS**2) / np.sqrt(variance)
    laws.assert_cdf(pivots, stats.norm.cdf)


def test_many_cuts_a_round_in_a_hierarchy_whose_prior_overflows():
    """The Cauchy density drops to 0 between two floats of tau, where only the noise can be cut."""
    rng, group = np.random.default_rng(0), np.arange(400) % 8
    y = np.float32(3 + rng.normal(size=8)[group] + rng.normal(size=400))

    def log_density(p):
        prior = norm.logpdf(p["z"], 0, p["tau"]).sum() + cauchy.logpdf(p["tau"], 0, 5)
        return prior + norm.logpdf(y, p["mu"] + p["z"][group], p["sd"]).sum() - jnp.log(p["sd"])

    target = Target(log_density, {"mu": real(), "z": real(8), "sd": POSITIVE, "tau": POSITIVE})
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        draws = jaxmc.sample(KEY, target, (4000,), max_steps=1999)
    table, logs = np.float64(y).reshape(50, 8), np.linspace(-4, 4, 801)
    sd = np.linspace(0.7, 1.3, 301)[:, None]
    spread = np.exp(2 * logs) + sd**2 / 50  # the variance of a group's mean
    joint = -393 * np.log(sd) - 25 * table.var(0).sum() / sd**2 - 4 * table.mean(0).var() / spread
    joint = joint - 3.5 * np.log(spread) + stats.cauchy.logpdf(np.exp(logs), 0, 5) + logs
    laws.assert_cdf(np.log(draws.value["tau"]), by_quadrature(logs, special.logsumexp(joint, 0))[1])
    laws.assert_cdf(draws.value["sd"], by_quadrature(sd[:, 0], special.logsumexp(joint, 1))[1])


def test_gradient_in_a_hierarchy():
    slope = jax.grad(lambda w: jaxmc.log_normalizer(KEY, eight_schools(False, w), 4000).value)(5.0)
    truth = (schools_by_quadrature(5.01)[0] - schools_by_quadrature(4.99)[0]) / 0.02
    # The score of a Cauchy scale is within ±1 / width.
    assert abs(slope - truth) < LIMIT / 5 / np.sqrt(4000)


# Two groups have outcomes that are all alike, which no flat prior would hold.
SUCCESSES = np.float32([0, 3, 5, 2, 8, 10, 4])


def binomial_hierarchy(successes):
    def log_density(p, successes):
        logits = p["sigma"] * p["z"] - 0.3
        likelihood = successes * logits - 10 * jax.nn.softplus(logits)
        return cauchy.logpdf(p["sigma"]) + likelihood.sum()

    return Target(log_density, {"sigma": POSITIVE, "z": Normal(jnp.zeros(7), 1.0)}, (successes,))


def test_scale_of_a_binomial_hierarchy():
    grid, z = np.linspace(-14, 7, 421), np.linspace(-7, 7, 8001)
    logits = np.exp(grid)[:, None] * z - 0.3
    base = stats.norm.logpdf(z) + np.log(z[1] - z[0]) - 10 * np.logaddexp(0, logits)
    likelihood = sum(special.logsumexp(base + k * logits, 1) for k in SUCCESSES)
    log_z, cdf = by_quadrature(grid, likelihood + stats.cauchy.logpdf(np.exp(grid)) + grid)
    draws = jaxmc.sample(KEY, binomial_hierarchy(SUCCESSES), (10_000,))
    laws.assert_cdf(np.log(draws.value["sigma"]), cdf)
    laws.assert_gumbel(draws.gumbel, log_z)


@pytest.mark.optimised
def test_three_log_scales():
    """Crossed effects. The marginal of the scales is normal in y, on a grid."""
    rows, columns = np.divmod(np.arange(30), 5)
    rng = np.random.default_rng(1)
    y = np.float32(rng.normal(size=6)[rows] + rng.normal(size=5)[columns] + rng.normal(size=30))

    def log_density(p):
        scales = jnp.exp(p["logs"])
        priors = norm.logpdf(p["a"], 0, scales[0]).sum() + norm.logpdf(p["b"], 0, scales[1]).sum()
        return priors + norm.logpdf(y, p["a"][rows] + p["b"][columns], scales[2]).sum()

    base = {"a": real(6), "b": real(5), "logs": Normal(jnp.zeros(3), 1.0)}
    draws = jaxmc.sample(KEY, Target(log_density, base), (10_000,))
    # The design is balanced, so its covariance has four eigenvalues.
    axis, table = np.linspace(-5, 3, 161), np.float64(y).reshape(6, 5)
    logs = np.meshgrid(axis, axis, axis, indexing="ij")
    (a, b, noise), mean = np.exp(2 * np.array(logs)), table.mean()
    squares = 30 * mean**2, 30 * table.mean(1).var(), 30 * table.mean(0).var()
    parts = zip(
        (1, 5, 4, 20),
        (*squares, (table**2).sum() - sum(squares)),
        (noise + 5 * a + 6 * b, noise + 5 * a, noise + 6 * b, noise),
        strict=True,
    )
    joint = sum(-(k * np.log(2 * np.pi * v) + s / v) / 2 for k, s, v in parts)
    joint += stats.norm.logpdf(logs).sum(0) + 2 * np.log(axis[1] - axis[0])
    for k in range(2):
        log_z, cdf = by_quadrature(axis, special.logsumexp(joint, (1 - k, 2)))
        laws.assert_cdf(draws.value["logs"][:, k], cdf)
    laws.assert_gumbel(draws.gumbel, log_z)


def test_scales_too_small_for_floats_are_right_or_flagged():
    """So far down the likelihood is flat in the effects, and the posterior is the prior."""

    def log_density(p):
        logits = p["mean"] + jnp.exp(p["log_sigma"]) * p["z"]
        return (SUCCESSES * logits - 10 * jax.nn.softplus(logits)).sum()

    base = {
        "log_sigma": Normal(-20.0, 2.0),
        "mean": Normal(0.0, 1.0),
        "z": Normal(jnp.zeros(7), 1.0),
    }
    draws = jaxmc.sample(KEY, Target(log_density, base), (2000,), throw=False)
    if draws.exact.any():
        laws.assert_cdf(draws.value["z"], stats.norm.cdf)
        laws.assert_cdf(draws.value["log_sigma"], stats.norm(-20, 2).cdf)
    else:
        assert (draws.status == Status.IMPRECISE).all()


def test_an_improper_prior_on_a_scale_is_named():
    def log_density(p):
        prior = norm.logpdf(p["theta"], p["mu"], p["tau"]).sum() - jnp.log(p["tau"])
        return prior + norm.logpdf(EFFECTS, p["theta"], ERRORS).sum()

    base = {"mu": real(), "tau": POSITIVE, "theta": real(8)}
    with pytest.raises(SamplingError, match=r"UNBOUNDED.*an end of tau"):
        jaxmc.sample(KEY, Target(log_density, base), (100,))


def test_faults_in_the_data_of_a_regression_are_named():
    """One residual cannot hold a flat prior on the noise, and the other faults come first."""

    def log_density(p, x, y):
        return norm.logpdf(y, x @ p["w"], p["noise"]).sum()

    x, y = X[:4, :3], Y[:4]
    for design, outcomes, words in [
        (x, y, "UNBOUNDED.*an end of noise"),
        (x[:, [0, 0, 2]], y, r"UNBOUNDED.*the column of w\[1\]"),
        (x * np.float32([1, 1, 0]), y, r"UNBOUNDED.*the column of w\[2\]"),
        (x, y * np.float32([1, 1, np.inf, 1]), r"ZERO_MASS.*inf at \[2\]"),
        (x * np.float32([1, np.nan, 1]), y, r"INVALID_DENSITY.*NaN at \[0, 1\]"),
    ]:
        target = Target(log_density, {"noise": POSITIVE, "w": real(3)}, (design, outcomes))
        with pytest.raises(SamplingError, match=words):
            jaxmc.sample(KEY, target, (100,))


def test_flat_priors_whose_ends_are_traced_are_found_improper_too():
    def status(x, y):
        base = {"noise": POSITIVE, "w": real(3)}
        target = Target(lambda p: norm.logpdf(y, x @ p["w"], p["noise"]).sum(), base)
        return jaxmc.sample(KEY, target).status

    designs = np.stack([X[:4, :3], X[:4, [0, 0, 2]]])
    assert (jax.jit(jax.vmap(status, (0, None)))(designs, Y[:4]) == Status.UNBOUNDED.value).all()


def test_a_column_that_only_a_heavy_tailed_prior_holds_is_not_called_improper():
    x = np.random.default_rng(0).standard_normal((40, 24), np.float32) * (np.arange(24) != 5)

    def log_density(p):
        return cauchy.logpdf(p["w"]).sum() + norm.logpdf(Y, x @ p["w"], p["noise"]).sum()

    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*do not determine w\[5\]"):
        jaxmc.sample(KEY, Target(log_density, {"noise": Box(0.0, 9.0), "w": real(24)}))


def test_a_ridge_prior_that_is_relative_to_the_noise_with_a_repeated_column():
    x = X[:, [0, 1, 1]]

    def log_density(p):
        mean = x @ (p["noise"] * p["ratio"] * p["z"])
        return cauchy.logpdf(p["ratio"]) + norm.logpdf(Y, mean, p["noise"]).sum()

    base = {"noise": Normal(0.0, 9.0, low=0.0), "ratio": POSITIVE, "z": Normal(jnp.zeros(3), 1.0)}
    draws = jaxmc.sample(KEY, Target(log_density, base), (4000,), max_steps=1999)
    # The covariance of y is noise² (I + ratio² x xᵀ), which the eigenvectors of x xᵀ diagonalise.
    values, vectors = np.linalg.eigh(np.float64(x) @ x.T)
    logs, noise = np.linspace(-14, 7, 1001), np.linspace(1, 9, 201)[:, None]
    spreads = 1 + np.exp(2 * logs)[:, None] * values.clip(0)
    squares = ((Y @ vectors) ** 2 / spreads).sum(1)
    joint = -(squares / noise**2 + np.log(spreads).sum(1) + noise**2 / 81) / 2 - 40 * np.log(noise)
    marginal = special.logsumexp(joint, 0) + stats.cauchy.logpdf(np.exp(logs)) + logs
    laws.assert_cdf(np.log(draws.value["ratio"]), by_quadrature(logs, marginal)[1])
    laws.assert_cdf(np.diff(draws.value["z"][:, 1:]) / np.sqrt(2), stats.norm.cdf)


def test_too_many_scales_are_refused_with_the_limit():
    def log_density(p):
        effects = sum(norm.logpdf(p["z"][k], 0, p["scales"][k]).sum() for k in range(5))
        return effects + norm.logpdf(EFFECTS, p["z"].sum(0)).sum()

    target = Target(log_density, {"scales": Box(jnp.zeros(5), 9.0), "z": real(5, 8)})
    with pytest.raises(SamplingError, match=r"5 scales .* the limit is 3"):
        jaxmc.sample(KEY, target, (100,))
    assert np.isnan(jaxmc.sample(KEY, target, (3,), throw=False).value["z"]).all()


def test_lowers_for_accelerators():
    def both(key, y, successes):
        return one_draw(key, y), jaxmc.sample(key, binomial_hierarchy(successes), (100,))

    inputs = jax.random.split(KEY, 4), jnp.ones((4, 40)), jnp.ones((4, 7))
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        module = lowering.for_accelerators(jax.vmap(both), *inputs).mlir_module()
    assert "cusolver_geqrf" in module

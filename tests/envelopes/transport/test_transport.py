"""The transport envelope against closed forms, Stein's identity and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import special, stats

import jaxmc
from experiments import posteriors
from jaxmc import Box, Normal, SamplingError, Status, Target
from jaxmc.envelopes import running
from jaxmc.envelopes.bids import Request
from jaxmc.envelopes.transport import bound, fit, guess, hulls, maps, terms
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.samplers import choice
from jaxmc.structure import ridge_sum, split
from jaxmc.tracing.problem import Problem
from tests import laws, lowering

KEY = jax.random.key(0)
DRAWS = 4000


def assert_stein(target, values):
    """E[∇ log f] = 0 and E[(x - mean) · ∇ log f] = -d, coordinate by coordinate and in sum."""
    score = jax.vmap(jax.grad(lambda x: target.evaluate(x) + target.base.log_density(x).sum()))
    values, scores = np.asarray(values, float), np.asarray(jax.jit(score)(values), float)
    products = (values - values.mean(0)) * scores + 1
    laws.assert_mean(np.column_stack([scores, products, products.sum(1)]), 0)


def first_method(target, count, eager=True):
    return choice.ranked(Request(Problem.of(target, ""), count, 100_000, eager=eager))[0].method


def without_rejections(target, count):
    """The proposals themselves, as a sampler that forgot its acceptance step would give them."""
    problem = Problem.of(target, "")
    envelope = running.build(first_method(target, count), problem)

    @jax.jit
    def proposals(envelope, problem):
        block = envelope.propose(problem, (jnp.uint32(0),) * 2, jnp.arange(count, dtype=np.uint32))
        return envelope.points(problem, block.state)

    return proposals(envelope, problem)


@pytest.fixture(scope="module")
def cancer():
    target = posteriors.with_intercept(list(range(30)))
    return target, jaxmc.sample(KEY, target, (DRAWS,)), without_rejections(target, 2048)


def test_31_dimensions_by_steins_identity(cancer):
    target, draws, proposals = cancer
    assert_stein(target, draws.value)
    laws.assert_mean(draws.gumbel, -55.42 + np.euler_gamma, atol=0.02)
    with pytest.raises(AssertionError):
        assert_stein(target, proposals)


def test_31_dimensions_with_screened_jacobians(cancer):
    """With so little room, no table of products fits."""
    target = cancer[0]
    with jaxmc.tuning.use(jaxmc.tuning.CPU._replace(pass_elements=1 << 13)):
        draws = jaxmc.sample(KEY, target, (DRAWS,))
    assert not np.array_equal(draws.steps, cancer[1].steps)
    assert_stein(target, draws.value)
    laws.assert_mean(draws.gumbel, -55.42 + np.euler_gamma, atol=0.02)


def test_31_dimensions_against_nuts(cancer, lenient, optimised):
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    target, draws, proposals = cancer

    def log_joint(w):
        return target.evaluate(w) + target.base.log_density(w).sum()

    kernel = NUTS(potential_fn=lambda w: -log_joint(w), dense_mass=True)
    chain = MCMC(kernel, num_warmup=1000, num_samples=6000, progress_bar=False)
    chain.run(KEY, init_params=jnp.zeros(31))

    def summaries(w):
        return np.column_stack([w, jax.vmap(log_joint)(w)])

    theirs = summaries(chain.get_samples())
    variance = theirs.var(0) / effective_sample_size(theirs[None])

    def worst(w):
        ours = summaries(w)
        gaps = ours.mean(0) - theirs.mean(0)
        return np.abs(gaps / np.sqrt(variance + ours.var(0) / len(ours))).max()

    assert worst(draws.value) < stats.norm.isf(laws.FALSE_ALARM / 64) < worst(proposals)


def simulated(rows, size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, size), np.float32) / np.float32(size**0.5)
    return rng, x, x @ rng.standard_normal(size, np.float32)


def probit():
    x, y, _ = posteriors.breast_cancer()
    signed = x[:, :19] * (2 * y[:, None] - 1)
    return Target(
        lambda w: jax.scipy.special.log_ndtr(signed @ w).sum(), Normal(jnp.zeros(19), 2.0)
    )


def poisson():
    rng, x, t = simulated(600, 40)
    y = rng.poisson(np.exp(t)).astype(np.float32)
    return Target(lambda w: (y * (x @ w) - jnp.exp(x @ w)).sum(), Normal(jnp.zeros(40), 2.0))


def large_logistic():
    rng, x, t = simulated(5000, 100)
    return posteriors.logistic_posterior(x, (rng.logistic(size=5000) < t).astype(np.float32))


def laplace_noise():
    rng, x, t = simulated(60, 7)
    y = np.float32(t + rng.laplace(size=60))
    return Target(lambda w: -jnp.abs(y - x @ w).sum(), Normal(jnp.zeros(7), 2.0))


@pytest.mark.parametrize("model", [probit, poisson, large_logistic, laplace_noise])
def test_other_regressions_by_steins_identity(model, optimised):
    target = model()
    assert_stein(target, jaxmc.sample(KEY, target, (1000,)).value)


def test_orthant_of_a_correlated_normal():
    """With correlations 1/2, x_i = (a + b_i) / √2, and the orthant is where -a is least of 21."""
    covariance = np.float32(0.5 + 0.5 * np.eye(20))
    target = Target(
        lambda x: jax.scipy.stats.multivariate_normal.logpdf(x, jnp.zeros(20), covariance),
        Box(jnp.zeros(20), jnp.inf),
    )
    draws = jaxmc.sample(KEY, target, (1000,))
    laws.assert_gumbel(draws.gumbel, -np.log(21))
    normals = np.sort(np.random.default_rng(0).standard_normal((20_000, 21)))
    reference = (normals[:, 1:] - normals[:, :1]).mean(1) / np.sqrt(2)
    assert stats.ks_2samp(np.asarray(draws.value).mean(1), reference).pvalue > laws.FALSE_ALARM


def gammas(mixing, shape):
    """The coordinates of `mixing @ x` are the logarithms of independent gamma variates."""
    size = len(mixing)
    return Target(
        lambda x, mixing, shape: (shape * (mixing @ x) - jnp.exp(mixing @ x)).sum(),
        Box(jnp.full(size, -jnp.inf), jnp.inf),
        args=(mixing, shape),
    )


# Badly scaled and correlated, as raw covariates are.
MIXING = np.float32((np.eye(14) + 2) * np.logspace(-3, 3, 14)[None])
LOG_Z = 14 * special.gammaln(2.5) - np.linalg.slogdet(np.float64(MIXING))[1]


@pytest.mark.portable
def test_bracket_and_law_with_a_flat_prior():
    envelope = jaxmc.envelope(gammas(MIXING, 2.5))
    lower, upper = envelope.log_normalizer_bounds
    assert LOG_Z - 1.5 < lower < LOG_Z < upper < LOG_Z + 0.5
    draws = envelope.sample(KEY, (2000,))
    laws.assert_cdf(np.exp(np.float64(draws.value) @ MIXING.T), stats.gamma(2.5).cdf)
    assert abs(envelope.acceptance_rate - 1 / draws.steps.mean()) < 0.1


def test_gradient_of_log_z():
    def log_z(shape):
        return jaxmc.log_normalizer(KEY, gammas(MIXING, shape), 2000).value

    value, slope = jax.value_and_grad(log_z)(2.5)
    stderr = np.sqrt(14 * special.polygamma(1, 2.5) / 2000)
    assert abs(value - LOG_Z) < 0.05
    assert abs(slope - 14 * special.digamma(2.5)) < stats.norm.isf(laws.FALSE_ALARM / 2) * stderr


def test_float64(x64):
    draws = jaxmc.sample(KEY, gammas(np.float64(MIXING), 2.5), (1000,))
    assert draws.value.dtype == np.float64
    laws.assert_gumbel(draws.gumbel, LOG_Z)


def one_draw(key, mixing, shape):
    return jaxmc.sample(key, gammas(mixing, shape))


def test_many_targets_on_many_devices_and_a_bad_one_harms_none():
    rng, count = np.random.default_rng(0), 1000
    mixing = rng.standard_normal((count, 4, 4), np.float32) + 3 * np.eye(4, dtype=np.float32)
    shapes = np.float32(rng.uniform(1, 20, count))
    mixing[3, 0, 0], mixing[5, :, 0] = np.nan, mixing[5, :, 1]
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows")
    sample = jax.shard_map(jax.vmap(one_draw), mesh=mesh, in_specs=rows, out_specs=rows)
    draws = jax.device_get(jax.jit(sample)(jax.random.split(KEY, count), mixing, shapes))
    good = np.flatnonzero(draws.status == 0)
    assert set(range(count)) - set(good) == {3, 5}
    assert list(draws.status[[3, 5]]) == [Status.INVALID_DENSITY, Status.UNBOUNDED]
    variates = np.exp(np.einsum("nij,nj->ni", mixing[good], draws.value[good]))
    laws.assert_cdf(stats.gamma(shapes[good, None]).cdf(variates), stats.uniform.cdf)


def test_lowers_for_accelerators():
    inputs = jax.random.split(KEY, 8), jnp.ones((8, 14, 14)), jnp.ones(8)
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        module = lowering.for_accelerators(jax.vmap(one_draw), *inputs).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def flat_logistic(x):
    base = Box(jnp.full(x.shape[1], -jnp.inf), jnp.inf)
    return Target(lambda w, x: jax.nn.log_sigmoid(x @ w).sum(), base, args=(x,))


def test_improper_regressions_name_their_cause():
    _, x, t = simulated(200, 8)
    collinear, zero, partly = x.copy(), x.copy(), x.copy()
    collinear[:, 0], zero[:, 4] = x[:, 1] - 2 * x[:, 2], 0
    partly[:, 0] = np.arange(200) < 5
    assert jaxmc.sample(KEY, flat_logistic(x), (10,)).exact.all()
    for words, design in [
        (r"collinear.* x\[2\]", collinear),
        (r"collinear.* x\[4\]", zero),
        ("are separable", x * np.sign(t)[:, None]),
        (r"x\[0\]: the data are separable", partly),
    ]:
        with pytest.raises(SamplingError, match=f"UNBOUNDED.*{words}"):
            jaxmc.sample(KEY, flat_logistic(design), (10,))


def test_a_term_with_heavy_tails_is_named_by_its_row():
    _, x, _ = simulated(25, 25)

    def log_density(w):
        t = x @ w
        return -jnp.where(np.arange(25) == 7, jnp.log1p(t**2), jnp.abs(t)).sum()

    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*row 7 of the 25 linear forms"):
        jaxmc.sample(KEY, Target(log_density, Box(jnp.full(25, -jnp.inf), jnp.inf)))


TERMS = {
    "logistic": jax.nn.log_sigmoid,
    "kink": lambda t: -jnp.abs(t - 0.3),
    "wavy": lambda t: jnp.sin(3 * t) / 20 - jnp.cosh(t),
    "wall": lambda t: jnp.where(t > -2, -t / 10, -jnp.inf),
}


@pytest.mark.parametrize("name", TERMS)
def test_every_map_holds_its_term(name):
    """exp(G) ≤ M φ(T) T′ on the whole line, which is all that exactness asks of a fit."""

    def problem(seed):
        x = simulated(30, 3, seed)[1] * np.float32(1 + seed)
        target = Target(lambda w, x: TERMS[name](x @ w).sum(), Normal(jnp.zeros(3), 2.0), (x,))
        return Problem.of(target, "")

    structure, effort = split.find(problem(0)).structure, bound.Effort.of(3, 1)
    v = np.float32(np.sinh(np.linspace(-9, 9, 4001)))[:, None] * np.ones((1, 30), np.float32)

    @jax.jit
    def excess(problem):
        ridges = ridge_sum.of(structure, problem)
        quadratic = ridges.quadratic(ridges.gaussians().targets)
        shapes = terms.shapes(ridges)
        found, _, converged, _ = guess.fit(ridges, quadratic, shapes, jnp.zeros(3), 0.01, 25)
        charge = fit.charge(ridges, quadratic, found)
        hull = hulls.build(ridges, shapes, found, effort.resolution)
        own, log_mass = maps.build(hull, found.leverages, charge.doubts, effort.resolution)
        value, slope = jax.vmap(own)(v)
        moves = found.deviations[None] * v
        g = terms.values(ridges, fit.arguments(ridges, found.centre)[None] + moves)
        log_map = jnp.log(slope) - value**2 / 2 - maps.LOG_ROOT_TAU
        ceiling = found.tilts[None] * moves + log_mass[None] + found.leverages[None] * log_map
        gaps = jnp.where(g > -jnp.inf, (g - ceiling) / (1 + jnp.abs(ceiling)), -1)
        return converged & charge.balanced, gaps

    for seed in range(6):
        usable, gaps = jax.device_get(excess(problem(seed)))
        assert usable and -0.05 < gaps.max() < 1e-5


def test_heavy_tails_stay_with_the_boxes_under_a_trace():
    _, x, t = simulated(40, 4)

    def first(term, eager):
        target = Target(lambda w: term(x @ w - t).sum(), Normal(jnp.zeros(4), 2.0))
        return first_method(target, 1000, eager)

    for eager in (False, True):
        assert isinstance(first(jax.nn.log_sigmoid, eager), Transport)
        assert not isinstance(first(lambda r: -jnp.log1p(r**2), eager), Transport)


def test_an_eager_call_falls_back_when_only_the_values_show_a_convex_term():
    """With negative weights, exp(3 |x|) times a normal is a pair of normals at ±3."""
    weights = np.float32([-3.0, -3.0])
    target = Target(lambda x: -(weights * jnp.abs(x)).sum(), Normal(jnp.zeros(2), 1.0))
    assert isinstance(first_method(target, 2000), Transport)
    values = jaxmc.sample(KEY, target, (2000,)).value
    laws.assert_cdf(np.abs(values), stats.truncnorm(-3, np.inf, 3).cdf)
    laws.assert_mean(values > 0, 0.5)


def test_a_linear_density_counts_once():
    target = Target(lambda x: -3 * x.sum(), Box(jnp.zeros(2), 2.0))
    draws = jaxmc.sample(KEY, target, (2000,))
    laws.assert_cdf(draws.value, stats.truncexpon(6, scale=1 / 3).cdf)
    laws.assert_gumbel(draws.gumbel, 2 * np.log(-np.expm1(-6) / 3))


def test_rows_that_x_cannot_move_are_constants():
    """A row of zeros, and an infinite offset, add to log Z and change nothing else."""
    rows, offsets = (
        np.vstack([MIXING, 0 * MIXING[:1], MIXING[:1]]),
        np.float32([0] * 15 + [-np.inf]),
    )

    def log_density(x):
        t = rows @ x + offsets
        return (jnp.where(offsets == 0, 2.5 * t, 0) - jnp.exp(t)).sum()

    draws = jaxmc.sample(KEY, Target(log_density, Box(jnp.full(14, -jnp.inf), jnp.inf)), (1000,))
    laws.assert_gumbel(draws.gumbel, LOG_Z - 1)


def test_terms_that_are_all_but_lines_are_left_out():
    """A wide Laplace prior on a coefficient in raw units, and a row that is all but zero."""
    x, y = np.float32([1e6, 1e6, 1e6, 1e-10]), np.float32([1, 1, -1, 1])

    def log_density(w):
        return jax.nn.log_sigmoid(y * (x[:, None] @ w)).sum() - jnp.abs(w).sum() / 1e4

    problem = Problem.of(Target(log_density, Box(jnp.full(1, -jnp.inf), jnp.inf)), "")
    method = Transport(split.find(problem).structure, 1000, 1000, floor=True)
    built = running.build(method, problem)
    log_z = np.log(special.beta(2, 1) / 2e6)
    assert built.report.status == 0
    assert log_z - 0.5 < built.report.log_bounds[0] < log_z < built.log_mass < log_z + 0.3


def test_tilts_that_do_not_cancel_are_paid_for_in_every_direction(monkeypatch):
    """On two oblique forms, a logistic and a normal density. A tilt and the centre are put off."""
    mixing, original = np.float32([[1, 2], [-1, 1]]), guess.fit

    def log_density(x):
        t = mixing[:1] @ x
        return (t - 2 * jax.nn.softplus(t)).sum() - (mixing[1] @ x) ** 2 / 2

    problem = Problem.of(Target(log_density, Box(jnp.full(2, -jnp.inf), jnp.inf)), "")
    method, line = Transport(split.find(problem).structure, 1000, 1), np.sinh(np.arange(-7, 7, 0.1))
    forms = np.stack(np.meshgrid(line, line[40:100]), -1).reshape(-1, 2)
    truth = stats.logistic.logpdf(forms[:, 0]) - forms[:, 1] ** 2 / 2

    @jax.jit
    def envelope(tilt, move):
        def off(*arguments):
            found, *others = original(*arguments)
            return found._replace(centre=found.centre + move, tilts=found.tilts + tilt), *others

        monkeypatch.setattr(guess, "fit", off)
        built = method.finish(problem, None)
        points = np.float32(np.linalg.solve(mixing, forms.T).T)
        return built.log_mass, built.claims(problem, points).height

    for tilt, move in (0, 0), (0.3, 0), (-0.3, 0), (0, 0.2):
        log_mass, heights = envelope(np.float32(tilt), np.float32([-2 * move, move]))
        assert (heights > truth - 1e-4 * (1 + abs(truth))).all()
        assert 0 < log_mass - np.log(np.sqrt(2 * np.pi) / 3) < 0.1 + 3 * abs(tilt)
    assert envelope(np.float32(0.9), np.zeros(2, np.float32))[0] == np.inf


def test_tied_rows_far_from_zero():
    x = np.float32(np.column_stack([np.ones(20_000), np.arange(20_000) % 2]))
    y = np.float32(170 + x[:, 1] + np.arange(20_000) % 3)
    target = Target(lambda w: -((y - x @ w) ** 2).sum() / 2, Box(jnp.full(2, -jnp.inf), jnp.inf))
    draws = jaxmc.sample(KEY, target, (10_000,))
    laws.assert_mean(draws.value, np.linalg.lstsq(np.float64(x), y, rcond=None)[0], atol=1e-4)


def test_a_bracket_holds_for_a_quadratic_form_that_is_nearly_singular():
    for seed in range(4):
        axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(14, 14)))[0]
        precision = np.float32((axes * np.r_[1e-5, np.ones(13)]) @ axes.T)
        base = Box(jnp.full(14, -jnp.inf), jnp.inf)
        envelope = jaxmc.envelope(Target(lambda x, p: -x @ (p @ x) / 2, base, (precision,)))
        symmetric = (np.float64(precision) + precision.T) / 2
        lower, upper = envelope.log_normalizer_bounds
        assert lower < 7 * np.log(2 * np.pi) - np.linalg.slogdet(symmetric)[1] / 2 < upper


def test_binomials_whose_normalisers_are_rounded_by_hundredths():
    trials, successes = np.float32([19_000, 30_011, 12, 0]), np.float32([610, 907, 0, 0])

    def log_density(p, n, k):
        log_factorials = jax.lax.lgamma(jnp.stack([n, k, n - k]) + 1)
        log_ways = log_factorials[0] - log_factorials[1] - log_factorials[2]
        return (log_ways + (k + 1) * jnp.log(p) + (n - k + 1) * jnp.log1p(-p)).sum()

    target = Target(log_density, Box(jnp.zeros(4), 1.0), (trials, successes))
    problem = Problem.of(target, "")
    slack = jax.jit(lambda: ridge_sum.of(split.find(problem).structure, problem).slack)()
    assert 0.05 < slack < 0.2
    draws = jaxmc.sample(KEY, target, (4000,))
    laws.assert_cdf(draws.value[:, 0], stats.beta(612, 18_392).cdf)


def test_an_end_at_any_distance():
    """An orthant of two coordinates with the correlation 1/2 has the mass 1/3."""

    def log_density(x):
        return jax.scipy.stats.multivariate_normal.logpdf(x, jnp.zeros(3), (jnp.eye(3) + 1) / 2)

    def draw(far):
        return jaxmc.sample(KEY, Target(log_density, Box(-jnp.inf, jnp.array([0, 0, far]))), (500,))

    draws = jax.jit(jax.vmap(draw))(jnp.array([1e2, 9e3, 2e4, 1e5, 1e9, 1e30]))
    assert draws.exact.all()
    laws.assert_gumbel(draws.gumbel[3], np.log(1 / 3))


def test_a_lasso_stays_tight_when_its_kinks_are_far_from_the_mass():
    def problem(mean):
        def log_density(w, mean, root):
            prior = jax.scipy.stats.laplace.logpdf(w).sum()
            return prior - ((root @ (w - mean)) ** 2).sum() / 2

        data = np.float32([mean, -mean, mean]), 100 * np.eye(3, dtype=np.float32)
        return Problem.of(Target(log_density, Box(jnp.full(3, -jnp.inf), jnp.inf), data), "")

    method = Transport(split.find(problem(1)).structure, 1, 1000)
    log_mass = jax.jit(lambda problem: running.build_row(method, problem).log_mass)
    for mean in 0.1, 0.7, 1.5, 3:  # 10 to 300 deviations
        log_z = 3 * (np.log(2 * np.pi / 1e4) / 2 + 1 / 2e4 - mean - np.log(2))
        assert 0 < log_mass(problem(mean)) - log_z < 1

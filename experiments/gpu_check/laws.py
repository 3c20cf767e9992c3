"""A small program for each sampler, estimator and transform, with a test of what it returns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, special, stats

import jaxmc

DRAWS = 4000
LOGITS = np.log(np.float32([0.1, 0.2, 0.3, 0.4]))


class Law(NamedTuple):
    run: Callable[[Array], Any]  # of a key
    p_value: Callable[[Any], float]  # of its result. A failed draw is NaN, and so is this.


def follows(cdf: Callable) -> Callable:
    return lambda values: stats.kstest(np.float64(values).ravel(), cdf).pvalue


def by_quadrature(log_density: Callable, low: float, high: float) -> Callable:
    grid = np.linspace(low, high, 20_001)
    masses = integrate.cumulative_trapezoid(special.softmax(log_density(grid)), initial=0)
    return follows(lambda x: np.interp(x, grid, masses / masses[-1]))


def has_shares(shares: Any) -> Callable:
    def p_value(classes: np.ndarray) -> float:
        counts = (classes.reshape(-1, 1) == np.arange(len(shares))).sum(0)
        expected = classes.size * np.float64(shares)
        return stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(shares) - 1)

    return p_value


def has_mean(expected: float) -> Callable:
    return lambda values: stats.ttest_1samp(np.float64(values), expected).pvalue


def repeated(fn: Callable[[Array], Any], count: int = DRAWS) -> Callable[[Array], Any]:
    return lambda key: jax.vmap(fn)(jax.random.split(key, count))


def normal(datum: Any = 1.0) -> jaxmc.Target:
    """N(datum / 2, 1 / 2), with log Z = -datum² / 4 - log(2) / 2."""
    return jaxmc.Target(lambda x: -((x - datum) ** 2) / 2, jaxmc.Normal(0.0, 1.0))


NORMAL = follows(stats.norm(0.5, 0.5**0.5).cdf)


def searched(sampler: Callable, **options: Any) -> Law:
    return Law(lambda key: sampler(key, normal(), (DRAWS,), **options).value, NORMAL)


def two_modes() -> Law:
    def log_density(x: Any, xp: Any = jnp) -> Any:
        return xp.logaddexp(-((x - 2) ** 2), -4 * (x + 2) ** 2)

    target = jaxmc.Target(log_density, jaxmc.Box(-6.0, 6.0))
    test = by_quadrature(functools.partial(log_density, xp=np), -6, 6)
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value, test)


def logistic_regression() -> Law:
    """Five successes along each of six orthogonal directions, which are then independent."""
    axes = np.float32(stats.ortho_group.rvs(6, random_state=0))
    rows = np.tile(axes, (5, 1))
    prior = jaxmc.Normal(np.zeros(6), 1.0)
    target = jaxmc.Target(lambda w: jax.nn.log_sigmoid(rows @ w).sum(), prior)
    test = by_quadrature(lambda t: 5 * special.log_expit(t) - t**2 / 2, -8, 8)
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value, lambda w: test(w @ axes.T))


def hierarchy(groups: int = 8) -> Law:
    """Three rows in each group. Given the spread s, a group's mean is N(0, s² + 1/3)."""
    group, y = np.arange(3 * groups) // 3, np.float32(2 * np.sin(np.arange(3 * groups) / 2))
    means = y.reshape(groups, 3).mean(1, keepdims=True)

    def log_likelihood(x: dict) -> Array:
        return -((y - x["spread"] * x["effects"][group]) ** 2).sum() / 2

    base = {"spread": jaxmc.Box(0.1, 5.0), "effects": jaxmc.Normal(np.zeros(groups), 1.0)}
    target = jaxmc.Target(log_likelihood, base)
    test = by_quadrature(
        lambda s: stats.norm.logpdf(means, 0, (s**2 + 1 / 3) ** 0.5).sum(0), 0.1, 5
    )
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value["spread"], test)


def logistic_hierarchy() -> Law:
    """Six trials in each of six groups. Given the spread, each group is an integral of its own."""
    wins = np.float32([0, 1, 3, 3, 5, 6])

    def log_likelihood(logits: Any, xp: Any = jnp) -> Any:
        return wins * logits - 6 * xp.logaddexp(0, logits)

    def log_marginal(spread: np.ndarray) -> np.ndarray:
        effects = np.linspace(-6, 6, 121)[:, None, None]
        terms = log_likelihood(spread[:, None] * effects, np) - effects**2 / 2
        return special.logsumexp(terms, 0).sum(1)

    base = {"spread": jaxmc.Box(0.1, 4.0), "effects": jaxmc.Normal(np.zeros(6), 1.0)}
    target = jaxmc.Target(lambda x: log_likelihood(x["spread"] * x["effects"]).sum(), base)
    return Law(
        lambda key: jaxmc.sample(key, target, (DRAWS,)).value["spread"],
        lambda spreads: by_quadrature(log_marginal, 0.1, 4)(spreads),
    )


def many_trials() -> Law:
    """Along each of two orthogonal directions, 8,000 successes and 4,000 failures."""
    axes = np.float32(stats.ortho_group.rvs(2, random_state=0))
    rows = np.tile(np.r_[axes, axes, -axes], (4000, 1))
    prior = jaxmc.Normal(np.zeros(2), 1.0)
    target = jaxmc.Target(lambda w, x: jax.nn.log_sigmoid(x @ w).sum(), prior, (rows,))
    test = by_quadrature(lambda t: 12_000 * special.log_expit(t) - 4000 * t - t**2 / 2, 0.5, 0.9)
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value, lambda w: test(w @ axes.T))


def many_normal_rows() -> Law:
    """With flat priors on the mean and on log s, the sum of squares over s² is a χ²."""
    y = np.float32(np.random.default_rng(0).normal(3, 2, 20_000))

    def log_density(x: dict, y: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(y, x["mean"], x["s"]).sum() - jnp.log(x["s"])

    base = {"mean": jaxmc.Box(-np.inf, np.inf), "s": jaxmc.Box(0.0, np.inf)}
    target, squares = jaxmc.Target(log_density, base, (y,)), len(y) * np.float64(y).var()
    test = follows(lambda s: stats.chi2.sf(squares / s**2, len(y) - 1))
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value["s"], test)


def softmax() -> Law:
    """300, 200 and 100 rows of three classes in each of four groups. Their chances are Betas."""
    x, y = np.eye(4, dtype=np.float32)[np.arange(2400) % 4], np.repeat([0, 1, 2], [1200, 800, 400])

    def log_chances(w: Array, x: Array) -> Array:
        return jax.nn.log_softmax(jnp.pad(x @ w, ((0, 0), (1, 0))))

    base = jaxmc.Box(np.full((4, 2), -np.inf), np.inf)
    target = jaxmc.Target(lambda w: log_chances(w, x)[np.arange(len(y)), y].sum(), base)
    test = follows(stats.beta(300, 300).cdf)
    return Law(
        lambda key: jaxmc.sample(key, target, (DRAWS,)).value,
        lambda w: test(1 / (1 + np.exp(w).sum(-1))),
    )


def unknown_dispersion() -> Law:
    """Ten gammas of the shape k in each of eight groups. A flat log mean integrates out."""
    y = np.float32(np.random.default_rng(0).gamma(3, size=(10, 8)))

    def log_density(x: dict) -> Array:
        scale = jnp.exp(x["log mean"])[None] / x["k"]
        return jax.scipy.stats.gamma.logpdf(y, x["k"], scale=scale).sum()

    def log_marginal(k: np.ndarray) -> np.ndarray:
        shares = np.log(np.float64(y) / y.sum(0)).sum()
        return 8 * (special.gammaln(10 * k) - 10 * special.gammaln(k)) + k * shares

    base = {"k": jaxmc.Box(0.5, 20.0), "log mean": jaxmc.Box(np.full(8, -np.inf), np.inf)}
    target, test = jaxmc.Target(log_density, base), by_quadrature(log_marginal, 0.5, 20)
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value["k"], test)


def estimated(estimator: Callable, value: float, slope: float) -> Law:
    """Its value and its gradient in the datum are both unbiased."""

    def run(key: Array) -> tuple:
        return jax.value_and_grad(lambda datum: estimator(key, normal(datum), 16).value)(1.0)

    def p_value(found: tuple) -> float:
        return 2 * np.minimum(has_mean(value)(found[0]), has_mean(slope)(found[1]))

    return Law(repeated(run, 256), p_value)


def pathwise() -> Law:
    """E[x²] = 1/2 + datum² / 4."""

    def slope(key: Array) -> Array:
        return jax.grad(lambda datum: jaxmc.astar(key, normal(datum)).value ** 2)(1.0)

    return Law(repeated(slope, 256), has_mean(0.5))


def pathwise_of_many() -> Law:
    """Sixteen parameters add up to the datum, so each has the slope above."""

    def slope(key: Array) -> Array:
        def square(parts: Array) -> Array:
            target = jaxmc.Target(lambda x: -((x - parts.sum()) ** 2) / 2, jaxmc.Normal(0.0, 1.0))
            return jaxmc.astar(key, target).value ** 2

        return jax.grad(square)(jnp.full(16, 1 / 16))[0]

    return Law(repeated(slope, 256), has_mean(0.5))


def hamiltonian() -> Law:
    """The same in each of two coordinates."""

    def slope(key: Array) -> Array:
        def square(datum: Array) -> Array:
            prior = jaxmc.Normal(np.zeros(2), 1.0)
            target = jaxmc.Target(lambda x: -((x - datum) ** 2).sum() / 2, prior)
            return (jaxmc.astar(key, target).value ** 2).mean()

        return jax.grad(square)(1.0)

    return Law(repeated(slope, 256), has_mean(0.5))


def network() -> Law:
    """Two layers of relu units, whose bound has passes of its own."""
    rng = np.random.default_rng(0)
    first, bias, last = np.float32(rng.normal(size=(3, 16)))
    hidden = np.float32(rng.normal(size=(16, 16)) / 4)

    def log_density(x: Any, xp: Any = jnp) -> Any:
        return xp.maximum(xp.maximum(x * first + bias, 0) @ hidden, 0) @ last

    target = jaxmc.Target(log_density, jaxmc.Box(-1.0, 1.0))
    test = by_quadrature(lambda x: log_density(x[:, None], np), -1, 1)
    return Law(repeated(lambda key: jaxmc.sample(key, target).value), test)


def races() -> Law:
    """A first time, the Gumbel of a first point and a truncated Gumbel, each as a uniform."""

    def run(key: Array) -> Array:
        keys, base = jax.random.split(key, 3), jaxmc.Box(0.0, 1.0)
        time = jaxmc.exponential_race(keys[0], base, 4)[0][0]
        gumbel = jaxmc.gumbel_chain(keys[1], jaxmc.Integers(0, 4), 4)[0][0]
        below = jaxmc.truncated_gumbel(keys[2], 0.0, 0.0)
        return jnp.exp(-jnp.stack([time, 4 * jnp.exp(-gumbel), jnp.exp(-below) - 1]))

    return Law(repeated(run), follows(stats.uniform.cdf))


def poisson_process() -> Law:
    decay = jaxmc.Target(lambda t: np.log(500.0).item() - t, jaxmc.Box(0.0, np.inf))
    return Law(
        lambda key: jaxmc.poisson_process(key, decay, max_points=1000),
        lambda points: follows(stats.expon.cdf)(points.value[: points.count]),
    )


def first_beam(key: Array) -> Array:
    def step(state: Array, token: Array) -> tuple:
        return state, LOGITS

    return jaxmc.stochastic_beam_search(key, step, 0, 0, beam_size=3, length=2).tokens[0, 1]


def perturbed(solver: Any, gradient: Any, scores: np.ndarray, shares: Any) -> Law:
    """The law of the first entry that is chosen. The gradient need only be finite."""
    draw = jaxmc.perturb(solver, gradient=gradient)

    def run(key: Array) -> Array:
        value, pull = jax.vjp(functools.partial(draw, key), jnp.asarray(scores))
        return jnp.where(jnp.isfinite(pull(value)[0]).all(), value.ravel().argmax(), -1)

    return Law(repeated(run), has_shares(shares))


def catalogue() -> dict[str, Law]:
    shares, gradients, solvers = np.exp(LOGITS), jaxmc.gradients, jaxmc.solvers
    even, first_of_two = np.zeros(4), np.array([3, 2, 1]) / 6
    # Top-p keeps the three largest, and the long tail makes the draw go by blocks.
    vocabulary = np.float32(np.r_[LOGITS[::-1], np.full(8188, -30.0)])

    def square(key: Array, target: jaxmc.Target, draws: int) -> jaxmc.Estimate:
        return jaxmc.expectation(key, target, jnp.square, draws)

    def tokens(**options: Any) -> Law:
        run = repeated(lambda key: jaxmc.categorical(key, vocabulary, top_p=0.8, **options))
        return Law(run, has_shares(shares[:0:-1] / 0.9))

    def by_filter_and_noise(key: Array) -> Array:
        noise = jaxmc.coupled_noise(key, np.arange(len(vocabulary)))
        return (jaxmc.filter_logits(vocabulary, top_p=0.8) + noise).argmax()

    def relaxed(key: Array) -> Array:
        log_sample = jaxmc.relaxed_log_sample(key, LOGITS, 0.5)
        known = jnp.isfinite(jaxmc.relaxed_log_density(log_sample, LOGITS, 0.5, of_log=True))
        return jnp.where(known, log_sample.argmax(), -1)

    def given_its_class(key: Array) -> Array:
        return jaxmc.conditional_gumbels(key, LOGITS, 1).max()

    return {
        "astar": searched(jaxmc.astar),
        "sample, boxes": two_modes(),
        "sample, transport": logistic_regression(),
        "sample, hierarchy": hierarchy(),
        "sample, logistic hierarchy": logistic_hierarchy(),
        "sample, shells": many_trials(),
        "sample, many normal rows": many_normal_rows(),
        "sample, a mixed model": hierarchy(300),
        "sample, a softmax": softmax(),
        "sample, an unknown dispersion": unknown_dispersion(),
        "sample, network": network(),
        "envelope": Law(lambda key: jaxmc.envelope(normal()).sample(key, (DRAWS,)).value, NORMAL),
        "astar_fixed_depth": searched(jaxmc.astar_fixed_depth, depth=40),
        "os_star": searched(jaxmc.os_star),
        "rejection": searched(jaxmc.rejection),
        "perturbation": searched(jaxmc.perturbation),
        "arrivals": Law(repeated(lambda key: jaxmc.arrivals(key, normal(), 4).value, 1000), NORMAL),
        "poisson_process": poisson_process(),
        "races and Gumbel chains": races(),
        "log_normalizer": estimated(jaxmc.log_normalizer, -0.25 - np.log(2) / 2, -0.5),
        "expectation": estimated(square, 0.75, 0.5),
        "entropy": estimated(jaxmc.entropy, np.log(np.pi * np.e) / 2, 0.0),
        "gradient of a draw": pathwise(),
        "gradient of a draw, many parameters": pathwise_of_many(),
        "gradient of a draw, two coordinates": hamiltonian(),
        "categorical": tokens(),
        "categorical, coupled": tokens(coupled=True),
        "top_k": Law(repeated(lambda k: jaxmc.top_k(k, LOGITS, 2).indices[0]), has_shares(shares)),
        "stochastic_beam_search": Law(repeated(first_beam), has_shares(shares)),
        "conditional_gumbels": Law(repeated(given_its_class), follows(stats.gumbel_r.cdf)),
        "filter_logits, coupled_noise": Law(
            repeated(by_filter_and_noise), has_shares(shares[:0:-1] / 0.9)
        ),
        "relaxed_log_sample": Law(repeated(relaxed), has_shares(shares)),
        "perturb, argmax": perturbed(solvers.argmax, gradients.GumbelRao(1.0, 4), LOGITS, shares),
        "perturb, ReinMax": perturbed(solvers.argmax, gradients.ReinMax(1.0), LOGITS, shares),
        "perturb, Relaxed": perturbed(solvers.argmax, gradients.Relaxed(1.0), LOGITS, shares),
        "perturb, top_k": perturbed(solvers.top_k(2), gradients.IMLE(1.0), even, first_of_two),
        "perturb, ranking": perturbed(
            solvers.ranking, gradients.Smoothed(1), even, np.full(4, 0.25)
        ),
        "perturb, matching": perturbed(
            solvers.matching, gradients.StraightThrough(1.0), np.zeros((4, 4)), np.full(4, 0.25)
        ),
    }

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


def hierarchy() -> Law:
    """Three rows in each of eight groups. Given the spread s, a group's mean is N(0, s² + 1/3)."""
    group, y = np.arange(24) // 3, np.float32(2 * np.sin(np.arange(24) / 2))
    means = y.reshape(8, 3).mean(1, keepdims=True)

    def log_likelihood(x: dict) -> Array:
        return -((y - x["spread"] * x["effects"][group]) ** 2).sum() / 2

    base = {"spread": jaxmc.Box(0.1, 5.0), "effects": jaxmc.Normal(np.zeros(8), 1.0)}
    target = jaxmc.Target(log_likelihood, base)
    test = by_quadrature(
        lambda s: stats.norm.logpdf(means, 0, (s**2 + 1 / 3) ** 0.5).sum(0), 0.1, 5
    )
    return Law(lambda key: jaxmc.sample(key, target, (DRAWS,)).value["spread"], test)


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
    # Top-p keeps the three largest, and the long tail makes the draw go by blocks.
    vocabulary = np.float32(np.r_[LOGITS[::-1], np.full(8188, -30.0)])

    def square(key: Array, target: jaxmc.Target, draws: int) -> jaxmc.Estimate:
        return jaxmc.expectation(key, target, jnp.square, draws)

    def tokens(**options: Any) -> Law:
        run = repeated(lambda key: jaxmc.categorical(key, vocabulary, top_p=0.8, **options))
        return Law(run, has_shares(shares[:0:-1] / 0.9))

    def given_its_class(key: Array) -> Array:
        return jaxmc.conditional_gumbels(key, LOGITS, 1).max()

    return {
        "astar": searched(jaxmc.astar),
        "sample, boxes": two_modes(),
        "sample, transport": logistic_regression(),
        "sample, hierarchy": hierarchy(),
        "astar_fixed_depth": searched(jaxmc.astar_fixed_depth, depth=40),
        "os_star": searched(jaxmc.os_star),
        "rejection": searched(jaxmc.rejection),
        "perturbation": searched(jaxmc.perturbation),
        "arrivals": Law(repeated(lambda key: jaxmc.arrivals(key, normal(), 4).value, 1000), NORMAL),
        "poisson_process": poisson_process(),
        "log_normalizer": estimated(jaxmc.log_normalizer, -0.25 - np.log(2) / 2, -0.5),
        "expectation": estimated(square, 0.75, 0.5),
        "entropy": estimated(jaxmc.entropy, np.log(np.pi * np.e) / 2, 0.0),
        "gradient of a draw": pathwise(),
        "categorical": tokens(),
        "categorical, coupled": tokens(coupled=True),
        "top_k": Law(repeated(lambda k: jaxmc.top_k(k, LOGITS, 2).indices[0]), has_shares(shares)),
        "stochastic_beam_search": Law(repeated(first_beam), has_shares(shares)),
        "conditional_gumbels": Law(repeated(given_its_class), follows(stats.gumbel_r.cdf)),
        "relaxed_log_sample": Law(
            repeated(lambda k: jaxmc.relaxed_log_sample(k, LOGITS, 0.5).argmax()),
            has_shares(shares),
        ),
        "perturb, argmax": perturbed(solvers.argmax, gradients.GumbelRao(1.0, 4), LOGITS, shares),
        "perturb, matching": perturbed(
            solvers.matching, gradients.StraightThrough(1.0), np.zeros((4, 4)), np.full(4, 0.25)
        ),
    }

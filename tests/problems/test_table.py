"""The problems are the paper's: their laws, and the proposals that OS* and A* need on them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import problems
from tests import cases, laws

KEY = jax.random.key(0)
SAMPLERS = {
    "os_star": functools.partial(jaxmc.os_star, max_steps=1000),
    "astar": functools.partial(jaxmc.astar, width=1, max_steps=511),
}


def test_clutter():
    steps = {}
    for method, sampler in SAMPLERS.items():
        draws = sampler(KEY, problems.clutter(1), (10_000,), max_steps=31)
        cases.assert_posterior(draws, "clutter-1")
        steps[method] = draws.steps.mean()
    assert steps == pytest.approx(problems.TABLE_1["clutter", 1], rel=0.05)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_clutter_s_normaliser_by_quadrature(dim):
    axis = np.linspace(-10, 10, 61, dtype=np.float32)
    grid = np.stack(np.meshgrid(*[axis] * dim), -1).reshape(-1, dim)
    values = np.asarray(jax.jit(jax.vmap(problems.clutter(dim).evaluate))(grid), np.float64)
    log_cell = dim * np.log(20 / 60 / np.sqrt(8 * np.pi))
    log_z = special.logsumexp(values - (grid**2).sum(1) / 8) + log_cell
    assert log_z == pytest.approx(cases.CLUTTER[dim][0], abs=1e-4)


def padded_data(n, count):
    """Points at the origin change nothing, and let all sizes share one program."""
    data = jax.vmap(lambda key: problems.regression_data(key, n))(jax.random.split(KEY, count))
    return np.pad(data, ((0, 0), (0, 0), (0, 1000 - n)))


@pytest.mark.optimised
def test_regression():
    counts = {10: 1500, 100: 300, 1000: 150}
    data = np.concatenate([padded_data(*size) for size in counts.items()], axis=1)
    keys, steps = jax.random.split(jax.random.key(1), data.shape[1]), {}
    for method, sampler in SAMPLERS.items():
        draws = jax.vmap(sampler)(keys, jax.vmap(problems.regression_target)(*data))
        assert draws.exact.all()
        parts = np.split(np.asarray(draws.steps), np.cumsum(list(counts.values()))[:-1])
        steps[method] = np.array([part.mean() for part in parts])
        printed = [problems.TABLE_1["robust_regression", n][method] for n in counts]
        np.testing.assert_allclose(steps[method], printed, rtol=0.15)
    assert (steps["astar"] < steps["os_star"]).all()


def test_automatic_bounds_beat_the_paper_s_on_regression(optimised):
    target = problems.robust_regression(jax.random.key(1), 1000, bounds="auto")
    draws = SAMPLERS["astar"](KEY, target, (2000,))
    assert draws.steps.mean() <= 45

    x, y = np.float64(target.args)
    w, width = np.linspace(-3, 1, 2001, retstep=True)
    log_posterior = stats.norm.logpdf(w, 0, 2) - np.log1p((np.outer(w, x) - y) ** 2).sum(1)
    cdf = special.softmax(log_posterior).cumsum()
    laws.assert_cdf(draws.value, lambda value: np.interp(value, w + width / 2, cdf))
    laws.assert_gumbel(draws.gumbel, special.logsumexp(log_posterior) + np.log(width))


def test_the_appendix_s_regression_data_are_mirrored():
    x, y = np.asarray(problems.regression_data(KEY, 2000, data="appendix"))
    np.testing.assert_array_equal([x[1000:], y[1000:]], [x[:1000], -y[:1000]])
    assert np.std(y[:1000] - 2 * x[:1000]) == pytest.approx(0.1, rel=0.1)
    assert problems.regression_data(KEY, 7)[1].shape == (7,)


@pytest.mark.parametrize(("method", "steps"), [("os_star", 14.5), ("astar", 11.9)])
def test_ising(method, steps, optimised):
    """The first 4000 rows are new instances, and the rest repeat one."""
    instances = jax.random.split(KEY, 4000)[np.r_[:4000, [0] * 10_000]]
    targets = jax.vmap(lambda key: problems.ising(key, 10))(instances)
    keys = jax.random.split(jax.random.key(1), len(instances))
    draws = jax.device_get(jax.vmap(SAMPLERS[method])(keys, targets))
    assert draws.steps[:4000].mean() == pytest.approx(steps, rel=0.07)

    couplings, fields = (np.asarray(part)[0] for part in targets.args)
    states = np.array(list(itertools.product([-1, 1], repeat=10)))
    log_weights = states @ fields + np.einsum("si,ij,sj->s", states, couplings, states)
    drawn = (draws.value[4000:] > 0) @ 2 ** np.arange(10)[::-1]
    laws.assert_frequencies(drawn, np.exp(log_weights))
    log_z = special.logsumexp(log_weights)
    laws.assert_gumbel(draws.gumbel[4000:], log_z)
    entropy = special.entr(np.exp(log_weights - log_z)).sum()
    laws.assert_mean(draws.gumbel[4000:] - log_weights[drawn], entropy + np.euler_gamma)
    laws.assert_independent(draws.gumbel[4000:], log_weights[drawn])

    # Refinement never does worse than the root's bound, under which the steps would be geometric.
    rho, k = np.exp(log_z - log_weights.max()) / len(states), np.arange(1, 100)
    survival = (draws.steps[4000:, None] > k).mean(0)
    assert (survival <= (1 - rho) ** k + 0.01).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problems.clutter(data="printed"), '"table" or "appendix"'),
        (lambda: problems.ising(KEY, bounds="lp"), '"paper" or "auto"'),
        (lambda: problems.clutter(0), "dim must be"),
        (lambda: problems.clutter_target(jnp.ones(3)), r"\[N, dim\]"),
        (lambda: problems.regression_target(jnp.ones(3), jnp.ones(2)), r"shape \[N\]"),
        (lambda: problems.ising_target(jnp.ones((2, 3)), jnp.ones(2)), r"\[n, n\] and \[n\]"),
    ],
)
def test_wrong_calls(call, words):
    with pytest.raises(ValueError, match=words):
        call()

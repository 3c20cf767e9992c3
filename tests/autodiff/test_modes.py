"""Every derivative rule gives one Jacobian, whichever mode asks for it.

The batches are long and the Jacobians narrow, as in training: the compiler has other kernels for
such shapes than for small ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Target, gradients, solvers
from jaxmc.autodiff.pathwise import with_pathwise_derivative
from jaxmc.tracing.problem import Problem
from jaxmc.transforms.solvers import KHot

KEY = jax.random.key(0)
ROWS = 20_000


def assert_modes_agree(fn, theta, rows=3, forward=True):
    """`fn` maps a vector to an array. Rows of random mixtures of its entries are compared."""
    theta, rng = jnp.asarray(theta, np.float32), np.random.default_rng(0)
    shape = jax.eval_shape(fn, theta).shape
    mixtures = jnp.asarray(rng.uniform(size=(rows, *shape)) / np.prod(shape), np.float32)

    def mixed(theta):
        values = fn(theta)
        return jnp.stack([(mixture * values).sum() for mixture in mixtures])

    gradient = jax.jit(jax.grad(lambda theta, mixture: (mixture * fn(theta)).sum()))
    by_grad = np.stack([gradient(theta, mixture) for mixture in mixtures])
    assert np.abs(by_grad).max() > 1e-5
    close = {"rtol": 2e-3, "atol": 2e-3 * np.abs(by_grad).max(), "equal_nan": False}
    np.testing.assert_allclose(jax.jit(jax.jacrev(mixed))(theta), by_grad, **close)
    if forward:
        tangent = jax.jit(lambda theta, direction: jax.jvp(fn, (theta,), (direction,))[1])
        by_jvp = np.stack([tangent(theta, row) for row in np.eye(len(theta), dtype=np.float32)], -1)
        np.testing.assert_allclose(np.tensordot(mixtures, by_jvp, len(shape)), by_grad, **close)
        np.testing.assert_allclose(jax.jit(jax.jacfwd(fn))(theta), by_jvp, rtol=1e-3, atol=1e-4)


def truncated_exponential(theta):
    return Target(lambda x: -theta[0] * x + theta[2:].sum() * x**2, Box(0.0, theta[1]))


def given_draws(theta):
    """The pathwise rule alone, without a sampler to compile."""
    x, zeros = jnp.linspace(0.01, 1.49, ROWS), jnp.zeros(ROWS, np.int32)
    problem = Problem.of(truncated_exponential(theta), "")
    draws = with_pathwise_derivative(jaxmc.Draws(x, x, zeros, zeros), problem)
    return draws.value + draws.gumbel


@pytest.mark.optimised
def test_the_columns_of_a_pathwise_jacobian():
    """A draw at the quantile u of this law is `-log(1 - u + u exp(-rate end)) / rate`."""
    rate, end, x = 0.8, 1.5, np.linspace(0.01, 1.49, ROWS)
    u = np.expm1(-rate * x) / np.expm1(-rate * end)
    by_end = u * np.exp(rate * (x - end))
    log_z = np.array([end / np.expm1(rate * end) - 1 / rate, rate / np.expm1(rate * end)])
    right = np.stack([(end * by_end - x) / rate, by_end], -1) + log_z
    found = jax.jit(jax.jacfwd(given_draws))(jnp.array([rate, end]))
    np.testing.assert_allclose(found, right, atol=1e-3)


@pytest.mark.parametrize("extra", [0, 8], ids=["through the Jacobian", "a vector at a time"])
def test_draws(extra):
    assert_modes_agree(given_draws, [0.8, 1.5] + [0.01] * extra)


def test_estimates():
    def estimates(theta):
        target = truncated_exponential(theta)
        return jaxmc.expectation(KEY, target, lambda x: jnp.stack([x, theta[0] * x]), 3000).value

    assert_modes_agree(estimates, [0.8, 1.5, 0.1])


def perturbed(solver, gradient):
    return lambda key, logits: jaxmc.perturb(solver, gradient=gradient)(key, logits)


def beams(key, logits):
    def step(state, token):
        return state, logits * token.astype(float)

    return jaxmc.stochastic_beam_search(key, step, 0, 1, beam_size=2, length=2).weights


RULES = {
    "relaxed": perturbed(solvers.argmax, gradients.Relaxed(0.5)),
    "straight through": perturbed(KHot(1), gradients.StraightThrough(0.5)),
    "ranking": perturbed(solvers.ranking, gradients.Relaxed(0.5)),
    "gumbel rao": perturbed(solvers.argmax, gradients.GumbelRao(0.5, 2)),
    "reinmax": perturbed(solvers.argmax, gradients.ReinMax()),
    "smoothed": perturbed(solvers.argmax, gradients.Smoothed(2)),
    "imle": perturbed(solvers.argmax, gradients.IMLE(1e5)),
    "matching": lambda key, logits: perturbed(solvers.Matching(5), gradients.Relaxed(1.0))(
        key, jnp.stack([logits, 0 * logits])
    ),
    "concrete": lambda key, logits: jaxmc.relaxed_log_density(
        jaxmc.relaxed_log_sample(key, logits, 0.5), 2 * logits, 0.7
    ),
    "top_k": lambda key, logits: jaxmc.top_k(key, logits, 1).weights,
    "beams": beams,
    "conditional": lambda key, logits: jaxmc.conditional_gumbels(key, logits, 0),
    "truncated": lambda key, logits: jaxmc.truncated_gumbel(key, logits[0], logits[1]),
}


@pytest.mark.parametrize("name", RULES)
def test_rules_of_discrete_choices(name):
    def draws(logits):
        return jax.vmap(RULES[name], (0, None))(jax.random.split(KEY, ROWS), logits)

    assert_modes_agree(draws, [0.3, -0.4], forward=name != "imle")

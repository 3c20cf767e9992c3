"""The order of the methods, which the program and the shapes decide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm

from jaxmc import Box, Normal, Target
from jaxmc.envelopes.bids import Request
from jaxmc.samplers import choice
from jaxmc.tracing.problem import Problem

X = np.random.default_rng(0).standard_normal((30, 30), np.float32)


def regression(term, size, prior=lambda w: 0.0):
    return Target(lambda w: term(X[:, :size] @ w).sum() + prior(w), Normal(jnp.zeros(size), 2.0))


def logistic(size, prior=lambda w: 0.0):
    return regression(jax.nn.log_sigmoid, size, prior)


def noisy(size):
    base = Normal(jnp.zeros(size - 1), 2.0), Box(0.0, 9.0)
    return Target(lambda p: norm.logpdf(1.0, X[:, : size - 1] @ p[0], p[1]).sum(), base)


def heavy_prior(w):
    return cauchy.logpdf(w).sum()


CASES = [
    (lambda: Target(jnp.sin, Box(0.0, 1.0)), 128, {}, ["A*"]),
    (lambda: Target(jnp.sin, Box(0.0, 1.0)), 129, {}, ["every"]),
    (lambda: logistic(5), 1000, {}, ["transport", "every"]),
    (lambda: logistic(5), 1000, {"max_regions": 64}, ["every"]),
    (lambda: logistic(5), 10_000, {"eager": False}, ["every", "transport"]),
    (lambda: logistic(10), None, {}, ["every", "transport"]),
    (lambda: logistic(11), None, {}, ["transport", "every"]),
    (lambda: logistic(25), 1000, {"max_regions": 64}, ["transport"]),
    (lambda: logistic(5, heavy_prior), 1000, {}, ["transport", "every"]),
    (lambda: logistic(5, heavy_prior), 1000, {"eager": False}, ["every", "transport"]),
    (lambda: logistic(8, heavy_prior), 10_000, {"eager": False}, ["transport", "every"]),
    (lambda: regression(cauchy.logpdf, 12), 1000, {}, ["every", "transport"]),
    (lambda: regression(cauchy.logpdf, 13), 1000, {}, ["transport", "every"]),
    (lambda: noisy(2), 1000, {}, ["every", "in the rest"]),
    (lambda: noisy(3), 1000, {}, ["in the rest", "every"]),
    (lambda: noisy(3), 100_000, {}, ["every", "in the rest"]),
    (lambda: noisy(4), 100_000, {}, ["in the rest", "every"]),
]


@pytest.mark.parametrize(("make", "count", "options", "expected"), CASES)
def test_the_order(make, count, options, expected):
    order = choice.ranked(Request(Problem.of(make(), ""), count, 100_000, **options))
    assert len(order) == len(expected)
    assert all(words in bid.account for words, bid in zip(expected, order, strict=True))

"""Regressions with an unknown dispersion k, each in numpyro, in plain JAX and in SciPy.

A family gives the log likelihood of each row, from its linear form t and its data y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import stats as jax_stats
from jax.scipy.special import betaln, gammaln
from scipy import special

TRIALS, END_OF_STUDY = 12.0, 3.0


class Family(NamedTuple):
    in_numpyro: Callable
    plain: Callable
    reference: Callable
    simulate: Callable  # of a generator and t


def _negative_binomial(t, k, y):
    mean = jnp.exp(t)
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways + k * jnp.log(k / (k + mean)) + y * jnp.log(mean / (k + mean))


def _log_rising(x, count):
    """log Γ(x + count) - log Γ(x), which so keeps its digits for any x."""
    return sum(np.where(j < count, np.log(x + j), 0) for j in range(int(count.max())))


def _negative_binomial_reference(t, k, y):
    odds = t - np.log(k)
    ways = _log_rising(k, y) - special.gammaln(y + 1)
    return ways + k * special.log_expit(-odds) + y * special.log_expit(odds)


def _shapes(t, k):
    return k * jax.nn.sigmoid(t), k * (1 - jax.nn.sigmoid(t))


def _beta_binomial(t, k, y):
    a, b = _shapes(t, k)
    ways = gammaln(TRIALS + 1) - gammaln(y + 1) - gammaln(TRIALS - y + 1)
    return ways + betaln(a + y, b + (TRIALS - y)) - betaln(a, b)


def _beta_binomial_reference(t, k, y):
    ways = np.log(special.comb(TRIALS, y)) - _log_rising(k, np.array(TRIALS))
    return (
        ways + _log_rising(k * special.expit(t), y) + _log_rising(k / (1 + np.exp(t)), TRIALS - y)
    )


def _weibull_in_numpyro(t, k, y):
    lifetime = dist.Weibull(jnp.exp(t), k)
    return jnp.where(y < END_OF_STUDY, lifetime.log_prob(y), -((y / lifetime.scale) ** k))


def _weibull(t, k, y, np=jnp):
    z = k * (np.log(y) - t)
    return np.where(y < END_OF_STUDY, np.log(k) - np.log(y) + z, 0.0) - np.exp(z)


FAMILIES = {
    "negative binomial": Family(
        lambda t, k, y: dist.NegativeBinomial2(jnp.exp(t), k).log_prob(y),
        _negative_binomial,
        _negative_binomial_reference,
        lambda rng, t: rng.negative_binomial(2, 2 / (2 + np.exp(t))),
    ),
    "gamma": Family(
        lambda t, k, y: dist.Gamma(k, k / jnp.exp(t)).log_prob(y),
        lambda t, k, y: jax_stats.gamma.logpdf(y, k, scale=jnp.exp(t) / k),
        lambda t, k, y: k * (np.log(k * y) - t - y * np.exp(-t)) - special.gammaln(k) - np.log(y),
        lambda rng, t: rng.gamma(2, np.exp(t) / 2),
    ),
    "beta-binomial": Family(
        lambda t, k, y: dist.BetaBinomial(*_shapes(t, k), TRIALS).log_prob(y),
        _beta_binomial,
        _beta_binomial_reference,
        lambda rng, t: rng.binomial(12, rng.beta(2 * special.expit(t), 2 * special.expit(-t))),
    ),
    "censored Weibull": Family(
        _weibull_in_numpyro,
        _weibull,
        lambda t, k, y: _weibull(t, k, y, np),
        lambda rng, t: np.minimum(np.exp(t) * rng.weibull(1.5, len(t)), END_OF_STUDY),
    ),
    "Laplace": Family(
        lambda t, k, y: dist.Laplace(t, k).log_prob(y),
        lambda t, k, y: -jnp.abs(y - t) / k - jnp.log(2 * k),
        lambda t, k, y: -np.abs(y - t) / k - np.log(2 * k),
        lambda rng, t: rng.laplace(t),
    ),
}
X = np.float32(np.c_[np.ones(16), np.linspace(-1.5, 1.5, 16)])


def data(name, seed=0):
    return np.float32(FAMILIES[name].simulate(np.random.default_rng(seed), X @ [0.7, 0.4]))

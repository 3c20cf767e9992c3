"""A likelihood through `scan` against quadrature, and the budget that ends a hopeless one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.envelopes.boxes import partition
from tests import laws

KEY = jax.random.key(0)
RETURNS = np.float32(
    np.random.default_rng(0).normal(size=40) * np.exp(np.sin(np.arange(40) / 4) / 1.5)
)


def garch(y):
    level = numpyro.sample("level", dist.Uniform(0.0, 3.0))
    shock = numpyro.sample("shock", dist.Uniform(0.0, 1.0))
    memory = numpyro.sample("memory", dist.Uniform(0.0, 1 - shock))
    _, variances = jax.lax.scan(lambda v, y: (level + shock * y**2 + memory * v, v), 1.0, y)
    numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variances)), obs=y)


def test_garch():
    draws = jaxmc.sample(KEY, jaxmc.from_numpyro(garch, RETURNS), (5000,))
    grid = (np.arange(60) + 0.5) / 60
    level, shock, share = np.meshgrid(3 * grid, grid, grid, indexing="ij")
    variance, joint = 1.0, 0.0
    for y in RETURNS:
        joint = joint + stats.norm.logpdf(y, 0, np.sqrt(variance))
        variance = level + shock * y**2 + share * (1 - shock) * variance
    weights = special.softmax(joint)
    for name, values in {"level": level, "shock": shock, "memory": share * (1 - shock)}.items():
        laws.assert_mean(draws.value[name], (weights * values).sum(), atol=1e-3)
    laws.assert_gumbel(draws.gumbel, special.logsumexp(joint) - 3 * np.log(60))


def test_the_default_budget_counts_operations_and_max_regions_lifts_it(monkeypatch):
    monkeypatch.setattr(partition, "MOST_OPERATIONS", 2e5)
    target = jaxmc.Target(lambda x: -1e4 * jnp.sin(x) ** 2 - x, jaxmc.Box(0.0, 20.0))
    assert jaxmc.envelope(target).regions < 1024 == jaxmc.envelope(target, max_regions=1024).regions
    with pytest.raises(jaxmc.SamplingError, match="acceptance rate"):
        jaxmc.sample(KEY, target, (1000,), max_steps=10)

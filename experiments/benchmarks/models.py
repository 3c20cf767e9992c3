"""numpyro models with their data, which are simulated unless a source is named."""

from collections.abc import Callable

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.reparam import LocScaleReparam

from experiments import demo


def two_rates(trials: Array, successes: Array) -> None:
    with numpyro.plate("arms", 2):
        rate = numpyro.sample("rate", dist.Beta(1.0, 1.0))
        numpyro.sample("successes", dist.Binomial(trials, rate), obs=successes)


def linear_regression(x: Array, y: Array) -> None:
    weights = numpyro.sample("weights", dist.Normal(0.0, 10.0).expand([x.shape[1]]))
    noise = numpyro.sample("noise", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(x @ weights, noise), obs=y)


def varying_intercepts(group: Array, x: Array, y: Array) -> None:
    mean = numpyro.sample("mean", dist.Normal(0.0, 10.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    effects = numpyro.sample("effects", dist.Normal(0.0, 1.0).expand([86]))
    numpyro.sample("y", dist.Normal(mean + spread * effects[group] + slope * x, noise), obs=y)


def catalogue() -> dict[str, tuple[Callable, tuple]]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(3000), rng.standard_normal((3000, 5))]).astype(np.float32)
    means, noise = x @ rng.standard_normal(6) / 2, rng.standard_normal(3000)
    labels, y = np.float32(rng.logistic(size=3000) < means), np.float32(means + noise)
    group = rng.choice(86, 900, p=rng.dirichlet(np.ones(86)))
    grouped = np.float32(
        1.5 + 0.3 * rng.standard_normal(86)[group] + 0.7 * noise[:900] - x[:900, 1]
    )
    # NUTS gets the spelling that suits it. jaxmc's method is the same for both.
    non_centred = {"theta": LocScaleReparam(0.0)}
    schools = numpyro.handlers.reparam(demo.eight_schools, non_centred)
    return {
        "Two binomial rates": (two_rates, (np.array([10, 10]), np.array([5, 7]))),
        "Logistic regression, 3,000 rows": (demo.logistic_regression, (x, labels)),
        "Linear regression with unknown noise, 400 rows": (linear_regression, (x[:400], y[:400])),
        "Eight schools": (schools, (demo.EFFECTS, demo.ERRORS)),
        "Varying intercepts, 900 rows": (varying_intercepts, (group, x[:900, 1], grouped)),
    }

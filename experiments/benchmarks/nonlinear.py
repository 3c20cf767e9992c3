"""Small nonlinear posteriors, from the model to 4,000 draws in a new process, beside NUTS."""

import itertools
import multiprocessing
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import factor, sample
from numpyro.distributions import constraints

import jaxmc
from experiments import demo
from experiments.benchmarks.timing import show

DRAWS = 4000


def growth_curve(age: Array, y: Array) -> None:
    limit, gap = sample("amplitudes", dist.Normal(0.0, 1000.0).expand([2]))
    rate, precision = sample("rate", dist.Uniform(0.5, 1.0)), sample("tau", dist.Gamma(1e-3, 1e-3))
    sample("y", dist.Normal(limit - gap * rate**age, precision**-0.5), obs=y)


def sinusoid(t: Array, y: Array) -> None:
    angle = 2 * np.pi * t / sample("period", dist.LogUniform(0.5, 50.0))
    a, b, offset = sample("amplitudes", dist.Normal(0.0, 3.0).expand([3]))
    mean = a * jnp.sin(angle) + b * jnp.cos(angle) + offset
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(1.0))), obs=y)


def two_exponentials(t: Array, y: Array) -> None:
    rates = sample("rates", dist.LogNormal(0.0, 1.5).expand([2]))
    amplitudes = sample("amplitudes", dist.Normal(0.0, 10.0).expand([2]))
    mean = amplitudes @ jnp.exp(-rates[:, None] * t)
    sample("y", dist.Normal(mean, sample("noise", dist.Exponential(1.0))), obs=y)


def mixture(y: Array) -> None:
    share = sample("share", dist.Uniform(0.0, 1.0))
    components = dist.Normal(sample("means", dist.Normal(0.0, 10.0).expand([2])), 1.0)
    weights = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(weights, components), obs=y)


def extreme_values(y: Array) -> None:
    location, scale = (
        sample("location", dist.Normal(0.0, 10.0)),
        sample("scale", dist.HalfNormal(5)),
    )
    shape = sample("shape", dist.Uniform(0.05, 0.5))
    t = 1 + shape * (y - location) / scale
    inside = -jnp.log(scale) - (1 + 1 / shape) * jnp.log(t) - t ** (-1 / shape)
    factor("y", jnp.where(t > 0, inside, -jnp.inf))


def garch(y: Array) -> None:
    mean, level = sample("mean", dist.Normal(0.0, 10.0)), sample("level", dist.HalfNormal(5.0))
    shock = sample("shock", dist.Uniform(0.0, 1.0))
    memory = (1 - shock) * sample("share", dist.Uniform(0.0, 1.0))

    def step(variance: Array, now: Array) -> tuple[Array, Array]:
        return level + shock * (now - mean) ** 2 + memory * variance, variance

    sample("y", dist.Normal(mean, jnp.sqrt(jax.lax.scan(step, 1.0, y)[1])), obs=y)


def hidden_markov(y: Array) -> None:
    stay = sample("stay", dist.Uniform(0.0, 1.0).expand([2]))
    means = sample("means", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    factor("prior", dist.Normal(0.0, 5.0).log_prob(means))
    moves = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))
    emissions = dist.Normal(means, 1.0).log_prob(y[:, None])

    def step(belief: Array, emission: Array) -> tuple[Array, None]:
        return jax.nn.logsumexp(belief[:, None] + moves, 0) + emission, None

    factor("y", jax.nn.logsumexp(jax.lax.scan(step, emissions[0], emissions[1:])[0]))


def arma(y: Array) -> None:
    mean, noise = sample("mean", dist.Normal(0.0, 10.0)), sample("noise", dist.HalfCauchy(2.5))
    memory, echo = sample("coefficients", dist.Uniform(-1.0, 1.0).expand([2]))

    def step(error: Array, surprise: Array) -> tuple[Array, Array]:
        return (surprise - echo * error,) * 2

    errors = jax.lax.scan(step, 0.0, y[1:] - mean - memory * y[:-1])[1]
    factor("y", dist.Normal(0.0, noise).log_prob(errors))


def catalogue() -> dict[str, tuple[Callable, tuple]]:
    """All data are simulated."""
    rng = np.random.default_rng(0)
    age, t, span = np.geomspace(1, 30, 27), np.sort(rng.uniform(0, 100, 8)), np.linspace(0, 10, 60)
    noise = rng.standard_normal(1000)
    returns, series, variance = [], [0.0], 1.0
    for before, now in itertools.pairwise(noise[:201]):
        returns.append(np.sqrt(variance) * now)
        variance = 0.5 + 0.4 * returns[-1] ** 2 + 0.4 * variance
        series.append(0.2 + 0.7 * series[-1] + now + 0.4 * before)
    states = np.cumsum(rng.random(100) < 0.2) % 2
    decay = 3 * np.exp(-2 * span) + 1.5 * np.exp(-0.3 * span)
    return {
        "growth curve, 27 points": (growth_curve, (age, 2.6 - 0.87**age + 0.1 * noise[:27])),
        "sinusoid, 8 points": (sinusoid, (t, 1 + 2 * np.sin(t * 1.7 + 1) + 0.3 * noise[:8])),
        "two exponentials, 60 points": (two_exponentials, (span, decay + 0.05 * noise[:60])),
        "two normals, 1,000 points": (mixture, (noise + np.where(rng.random(1000) < 0.3, -4, 4),)),
        "extreme values, 40 points": (extreme_values, (5 * rng.exponential(size=40) ** -0.2 - 2,)),
        "GARCH(1, 1), 200 steps": (garch, (np.array(returns),)),
        "hidden Markov, 100 steps": (hidden_markov, (5 * states + noise[:100],)),
        "ARMA(1, 1), 200 steps": (arma, (np.array(series[1:]),)),
    }


def with_jaxmc(name: str) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    (model, data), start = catalogue()[name], time.perf_counter()
    target = jaxmc.from_numpyro(model, *data)
    draws = jax.block_until_ready(jaxmc.sample(jax.random.key(0), target, (DRAWS,), throw=False))
    return {
        "model": name,
        "dim": sum(np.size(box.low) for box in target.base.values()),
        "jaxmc_seconds": time.perf_counter() - start,
        "status": jaxmc.Status(int(draws.status.max())).name,
    }


def with_nuts(name: str) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    model, data = catalogue()[name]
    result = demo.by_nuts(jax.random.key(0), model, data, DRAWS)
    return {"nuts_seconds": result.seconds, "nuts_effective": round(result.effective)}


def measure() -> list[dict]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(with_jaxmc, (n,)) | pool.apply(with_nuts, (n,)) for n in catalogue()]


if __name__ == "__main__":
    show(measure())

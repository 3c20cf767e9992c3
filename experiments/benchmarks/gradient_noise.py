"""Three gradients of a mean loss in the design of a Poisson regression: variance, and cost.

The regression has d coefficients under a standard normal prior, and 2.5 d rows. The loss is a small
tanh network of the coefficients, whose weights are ten times as large in the rough case. Each
gradient is one compiled call that makes its own draws, as a step of training would.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from experiments.benchmarks.timing import show

DIMENSIONS = (2, 8, 16, 50)
DRAWS, CALLS = 128, 60


def log_likelihood(w: Array, design: Array, counts: Array) -> Array:
    t = design @ w
    return (counts * t - jnp.exp(t)).sum()


def model(size: int) -> tuple[Array, Array, Array]:
    """The design, the counts and the weights of the loss."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(size * 5 // 2, size)) / size**0.5
    counts = rng.poisson(np.exp(design @ rng.normal(size=size)))
    weights = rng.normal(size=(16, size)) / size**0.5
    return jnp.asarray(design, float), jnp.asarray(counts, float), jnp.asarray(weights, float)


def mean_loss(
    method: str, draws: int, design: Array, counts: Array, weights: Array, key: Array
) -> Array:
    def loss(w: Array) -> Array:
        return ((jnp.tanh(weights @ w) - 0.3) ** 2).sum()

    prior = jaxmc.Normal(jnp.zeros(design.shape[1]), 1.0)
    target = jaxmc.Target(log_likelihood, prior, (design, counts))
    if method == "expectation":
        return jaxmc.expectation(key, target, loss, draws).value
    w = jaxmc.sample(key, target, (draws,)).value
    if method == "draws":
        return jax.vmap(loss)(w).mean()
    w = jax.lax.stop_gradient(w)
    losses = jax.vmap(loss)(w)
    return (losses - losses.mean()) @ jax.vmap(target.evaluate)(w) / (draws - 1)


def measure(dimensions: tuple[int, ...] = DIMENSIONS) -> list[dict]:
    """A row for each dimension and loss. A gain is the score function's figure over the other's."""
    rows, keys = [], list(jax.random.split(jax.random.key(0), CALLS))
    for size in dimensions:
        design, counts, weights = model(size)
        own = {loss: {"dimension": size, "loss": loss} for loss in ("smooth", "rough")}
        for method in "score", "expectation", "draws":
            call = jax.jit(jax.grad(functools.partial(mean_loss, method, DRAWS)))
            for row, scaled in zip(own.values(), (weights, 10 * weights), strict=True):
                times, gradients = [time.perf_counter()], []
                for key in keys:
                    gradients.append(np.asarray(call(design, counts, scaled, key)))
                    times.append(time.perf_counter())
                # The median leaves out the first call, which compiles.
                found, milliseconds = np.stack(gradients), 1e3 * float(np.median(np.diff(times)))
                if not np.isfinite(found).all():
                    raise RuntimeError("A draw or its derivative failed.")
                variance = float(found.var(0, ddof=1).sum())
                row |= {f"{method}_ms": milliseconds, f"{method}_variance": variance}
                row[f"{method}_gain"] = gain = row["score_variance"] / variance
                row[f"{method}_net_gain"] = gain * row["score_ms"] / milliseconds
        rows += own.values()
    return rows


if __name__ == "__main__":
    show(measure())

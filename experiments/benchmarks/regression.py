"""Logistic regression against the dimension, beside NUTS."""

import functools

import jax
import numpy as np

import jaxmc
from experiments import posteriors
from experiments.benchmarks import nuts
from experiments.benchmarks.timing import certified, show, timed

#: Up to 12 dimensions, a posterior has an intercept and the first `d - 1` of these features.
FEATURES = [0, 1, 4, 7, 8, 9, 11, 14, 18, 19, 21]
DRAWS = 10_000


def simulated(rows: int, dim: int) -> jaxmc.Target:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, dim), np.float32)
    logits = x @ rng.standard_normal(dim) / dim**0.5
    return posteriors.logistic_posterior(x, (rng.logistic(size=rows) < logits).astype(np.float32))


def target_of(dim: int) -> jaxmc.Target:
    if dim > 31:
        return simulated(5000, dim)
    return posteriors.with_intercept(FEATURES[: dim - 1] if dim <= 12 else list(range(dim - 1)))


def measure(quick: bool = False) -> list[dict]:
    rows = []
    sizes = [(4, 100_000), *((dim, DRAWS) for dim in (4, 12, 31, 100, 200))]
    for dim, draws in [(2, 2000)] if quick else sizes:
        target, sample = target_of(dim), functools.partial(jaxmc.sample, shape=(draws,))
        ours = certified(timed(sample, jax.random.key(0), target, repeats=2 if dim < 100 else 1))
        # With many rows a dense mass matrix has little to correct, and is hard to adapt.
        effective, chains = nuts.run(target, draws, dense=dim <= 31)
        values = np.asarray(ours.result.value, float)
        rows.append(
            {
                "dim": dim,
                "draws": draws,
                "jaxmc": draws / ours.seconds,
                "nuts": effective,
                "ratio": draws / ours.seconds / effective,
                "acceptance": 1 / float(ours.result.steps.mean()),
                "compile_seconds": ours.compile_seconds,
                "mean_gap_in_sd": float(
                    np.max(np.abs(values.mean(0) - chains.mean((0, 1))) / values.std(0))
                ),
            }
        )
    return rows


if __name__ == "__main__":
    show(measure())

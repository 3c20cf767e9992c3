"""Logistic regression on the breast-cancer data against the dimension, beside NUTS."""

import functools

import jax
import numpy as np

import jaxmc
from experiments import posteriors
from experiments.benchmarks import nuts
from experiments.benchmarks.timing import certified, show, timed

#: A posterior in `d` dimensions has an intercept and the first `d - 1` of these.
FEATURES = [0, 1, 4, 7, 8, 9, 11, 14, 18, 19, 21]


def measure(quick: bool = False) -> list[dict]:
    draws, rows = 2000 if quick else 100_000, []
    for dim in [2] if quick else [2, 4, 6, 8, 10, 12]:
        target = posteriors.with_intercept(FEATURES[: dim - 1])
        sample = functools.partial(jaxmc.sample, shape=(draws,))
        ours = certified(timed(sample, jax.random.key(0), target, repeats=2 if dim < 10 else 1))
        effective, chains = nuts.run(target, draws)
        values = np.asarray(ours.result.value, float)
        rows.append(
            {
                "dim": dim,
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

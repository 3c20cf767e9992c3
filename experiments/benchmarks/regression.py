"""Logistic regression against the dimension, beside the faster of two NUTS."""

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


def odd_digits(pixels: int) -> jaxmc.Target:
    """From the pixels that vary most in Alpaydin and Kaynak's 1,797 images, by scikit-learn."""
    from sklearn.datasets import load_digits

    x, digits = load_digits(return_X_y=True)
    x = x[:, np.argsort(-x.std(0))[:pixels]]
    x = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / x.std(0)])
    return posteriors.logistic_posterior(x.astype(np.float32), (digits % 2).astype(np.float32))


def target_of(dim: int) -> jaxmc.Target:
    if 31 < dim < 60:
        return odd_digits(dim - 1)
    if dim > 31:
        return simulated(5000, dim)
    return posteriors.with_intercept(FEATURES[: dim - 1] if dim <= 12 else list(range(dim - 1)))


def measure(quick: bool = False) -> list[dict]:
    rows = []
    sizes = [(4, 100_000), *((dim, DRAWS) for dim in (4, 12, 31, 49, 100, 200))]
    for dim, draws in [(2, 2000)] if quick else sizes:
        target, sample = target_of(dim), functools.partial(jaxmc.sample, shape=(draws,))
        ours = certified(timed(sample, jax.random.key(0), target, repeats=2 if dim < 100 else 1))
        # With many rows a dense mass matrix has little to correct, and is hard to adapt.
        blackjax, chains = nuts.run(target, draws, dense=dim < 60)
        nutpie = nuts.run_nutpie(target, min(draws, DRAWS), low_rank=dim < 60)
        effective = max(blackjax, nutpie)
        values = np.asarray(ours.result.value, float)
        rows.append(
            {
                "dim": dim,
                "draws": draws,
                "jaxmc": draws / ours.seconds,
                "blackjax": blackjax,
                "nutpie": nutpie,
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

"""One draw from each of many logistic regressions, beside a warm-up of NUTS for each."""

import jax
import numpy as np
from jax import Array

import jaxmc
from experiments import posteriors
from experiments.benchmarks.timing import certified, show, timed

WARM_UP = 200
# NUTS's rate does not depend on the number of targets, so it is timed on fewer.
PEER_TARGETS = 200


def draw(key: Array, x: Array, y: Array) -> jaxmc.Draws:
    return jaxmc.sample(key, posteriors.logistic_posterior(x, y))


def warm_up(key: Array, x: Array, y: Array) -> Array:
    import blackjax

    target = posteriors.logistic_posterior(x, y)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, lambda w: target.evaluate(w) + target.base.log_density(w).sum()
    )
    return adaptation.run(key, 0 * x[0], WARM_UP)[0].state.position


def inputs(targets: int, rows: int, dim: int) -> tuple[Array, ...]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((targets, rows, dim), np.float32)
    logits = np.einsum("trd,td->tr", x, rng.standard_normal((targets, dim)))
    y = (rng.logistic(size=logits.shape) < logits).astype(np.float32)
    return jax.random.split(jax.random.key(0), targets), *jax.device_put((x, y))


def measure(quick: bool = False) -> list[dict]:
    sizes = [(2000, 50, 3), (2000, 100, 8), (20_000, 50, 3), (2000, 500, 3)]
    found = []
    for targets, rows, dim in [(20, 50, 3)] if quick else sizes:
        data = inputs(targets, rows, dim)
        ours = certified(timed(jax.vmap(draw), *data, repeats=2))
        row = {"targets": targets, "rows": rows, "dim": dim, "jaxmc": targets / ours.seconds}
        if len(found) < 2:
            fewer = [leaf[:PEER_TARGETS] for leaf in data]
            row["nuts"] = len(fewer[0]) / timed(jax.vmap(warm_up), *fewer, repeats=1).seconds
            row["ratio"] = row["jaxmc"] / row["nuts"]
        row["acceptance"] = 1 / float(ours.result.steps.mean())
        found.append(row | {"compile_seconds": ours.compile_seconds})
    return found


if __name__ == "__main__":
    show(measure())

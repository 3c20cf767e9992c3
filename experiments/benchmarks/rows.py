"""Logistic regression against the number of rows, beside numpyro's NUTS, in new processes."""

import multiprocessing
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxmc
from experiments import demo
from experiments.benchmarks.scaling import peak_bytes
from experiments.benchmarks.timing import show

SIZES, DIM = (10_000, 30_000, 100_000, 1_000_000), 10
FIRST_DRAWS, LATER_DRAWS = 4000, 500_000
#: NUTS goes on to the next size if its last time, scaled by the rows, is within this many seconds.
NUTS_SECONDS = 100


def simulated(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    weights, x = rng.standard_normal(DIM) / DIM**0.5, rng.standard_normal((rows, DIM), np.float32)
    x[:, 0] = 1
    return x, np.float32(rng.logistic(size=rows) < x @ np.float32(weights))


def _once_compiled(call: Callable[[], object]) -> float:
    """The least time of a few calls, of which the first compiles."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def with_jaxmc(rows: int) -> dict:
    """An eager call raises unless every draw is certified."""
    jax.config.update("jax_enable_compilation_cache", False)
    key, data = jax.random.key(0), simulated(rows)
    first = demo.exactly(key, demo.logistic_regression, data, FIRST_DRAWS).seconds
    peak, target = peak_bytes(), jaxmc.from_numpyro(demo.logistic_regression, *data)
    envelope = jaxmc.envelope(target)
    return {
        "rows": rows,
        "dim": DIM,
        "jaxmc_seconds": first,
        "peak_gb": peak / 1e9,
        "setup_seconds": _once_compiled(lambda: jaxmc.envelope(target)),
        "jaxmc": LATER_DRAWS / _once_compiled(lambda: envelope.sample(key, (LATER_DRAWS,))),
        "acceptance": 1 / float(envelope.sample(key, (LATER_DRAWS,)).steps.mean()),
    }


def with_nuts(rows: int) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    found = demo.by_nuts(jax.random.key(0), demo.logistic_regression, simulated(rows), FIRST_DRAWS)
    return {"nuts_seconds": found.seconds, "nuts_effective": round(found.effective)}


def measure(quick: bool = False) -> list[dict]:
    found, seconds_per_row = [], 0.0
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for rows in SIZES[: 1 if quick else None]:
            row = pool.apply(with_jaxmc, (rows,))
            if seconds_per_row * rows <= NUTS_SECONDS:
                row |= pool.apply(with_nuts, (rows,))
                row["time_ratio"] = row["jaxmc_seconds"] / row["nuts_seconds"]
                seconds_per_row = row["nuts_seconds"] / rows
            found.append(row)
    return found


if __name__ == "__main__":
    show(measure())

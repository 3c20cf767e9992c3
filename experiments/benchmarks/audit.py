"""What the audit adds to a first answer, and to 10,000 draws after compilation."""

import functools
import multiprocessing

import jax
import numpy as np

import jaxmc
from experiments import demo
from experiments.benchmarks.models import catalogue
from experiments.benchmarks.timing import certified, show, timed
from jaxmc.envelopes import audit
from jaxmc.tracing import rounding

TURNS = 2


def times(name: str, audited: bool) -> tuple[float, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    if not audited:  # The library has no such switch, so this process replaces the function.
        audit.examine = lambda problem, envelope, _, others: (
            envelope.report,
            rounding.at_points(problem, others),
        )
    model, data = catalogue()[name]
    first = demo.exactly(jax.random.key(0), model, data, 4000).seconds
    sample, target = (
        functools.partial(jaxmc.sample, shape=(10_000,)),
        jaxmc.from_numpyro(model, *data),
    )
    return first, certified(timed(sample, jax.random.key(0), target, repeats=5)).seconds


def measure(quick: bool = False) -> list[dict]:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in list(catalogue())[: 1 if quick else None]:
            turns = [[pool.apply(times, (name, on)) for on in (True, False)] for _ in range(TURNS)]
            (first, later), without = np.min(turns, 0).tolist()
            ratios = {"first_ratio": first / without[0], "later_ratio": later / without[1]}
            rows.append({"model": name, "first_seconds": first, "later_seconds": later} | ratios)
    return rows


if __name__ == "__main__":
    show(measure())

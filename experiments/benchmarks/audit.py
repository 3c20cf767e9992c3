"""What the audit adds to a first answer, and to 10,000 draws after compilation."""

import functools
import multiprocessing

import jax

import jaxmc
from experiments import demo
from experiments.benchmarks.models import catalogue
from experiments.benchmarks.timing import certified, show, timed
from jaxmc.envelopes import audit
from jaxmc.tracing import rounding

#: Places in the catalogue, with the runs to time: transport, a linear solve, and a hierarchy.
MODELS = {1: 4, 2: 100, 3: 60}


def times(name: str, repeats: int, audited: bool) -> tuple[float, float]:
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
    return first, certified(timed(sample, jax.random.key(0), target, repeats=repeats)).seconds


def measure(quick: bool = False) -> list[dict]:
    rows = []
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        for at, repeats in list(MODELS.items())[: 1 if quick else None]:
            name = list(catalogue())[at]
            (first, later), without = pool.starmap(
                times, [(name, repeats, on) for on in (True, False)], 1
            )
            ratios = {"first_ratio": first / without[0], "later_ratio": later / without[1]}
            rows.append({"model": name, "first_seconds": first, "later_seconds": later} | ratios)
    return rows


if __name__ == "__main__":
    show(measure())

"""The evidence problems of Feroz, Hobson and Bridges (2009), beside dynesty's nested sampling."""

import functools
import math
import multiprocessing
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxmc
from experiments.benchmarks.timing import show

DRAWS = 10_000
RADIUS, WIDTH, OFFSET = 2.0, 0.1, 3.5


def eggbox(xp: Any, x: Any) -> Any:
    return (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5


def shells(xp: Any, x: Any) -> Any:
    centre = OFFSET * np.eye(len(x))[0]
    distances = (xp.sqrt(((x - c) ** 2).sum()) for c in (centre, -centre))
    terms = (-(((r - RADIUS) / WIDTH) ** 2) / 2 for r in distances)
    return xp.logaddexp(*terms) - math.log(WIDTH * math.sqrt(math.tau))


def eggbox_by_quadrature(size: int) -> float:
    """The midpoint rule, which converges fast on a smooth function that is even at both ends."""
    grid = (np.arange(2000) + 0.5) * 10 * math.pi / 2000
    return float(special.logsumexp(eggbox(np, np.meshgrid(grid, grid))) - size * math.log(2000))


def shells_by_quadrature(size: int) -> float:
    """Each shell is five of its widths inside the box, which so cuts off under 1e-6 of it."""
    area = 2 * math.pi ** (size / 2) / math.gamma(size / 2)
    radial, _ = integrate.quad(lambda r: r ** (size - 1) * stats.norm.pdf(r, RADIUS, WIDTH), 0, 4)
    return math.log(2 * area * radial / 12**size)


class Case(NamedTuple):
    name: str
    log_likelihood: Callable
    size: int
    low: float  # the prior is uniform on [low, high] in each coordinate
    high: float
    log_z: Callable[[int], float]

    def target(self) -> jaxmc.Target:
        log_volume = self.size * math.log(self.high - self.low)
        box = jaxmc.Box(jnp.full(self.size, self.low), self.high)
        return jaxmc.Target(lambda x: self.log_likelihood(jnp, x) - log_volume, box)


CASES = [
    Case("eggbox", eggbox, 2, 0.0, 10 * math.pi, eggbox_by_quadrature),
    Case("shells", shells, 2, -6.0, 6.0, shells_by_quadrature),
    Case("shells", shells, 5, -6.0, 6.0, shells_by_quadrature),
]


def with_jaxmc(case: Case) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    times = [time.perf_counter()]
    for _ in range(2):
        value, error = map(float, jaxmc.log_normalizer(jax.random.key(0), case.target(), DRAWS))
        times.append(time.perf_counter())
    lower, upper = map(float, jaxmc.envelope(case.target()).log_normalizer_bounds)
    first, again, bracket = np.diff([*times, time.perf_counter()]).tolist()
    seconds = {"jaxmc_seconds": first, "again_seconds": again, "bracket_seconds": bracket}
    return {"jaxmc": value, "jaxmc_error": error, "lower": lower, "upper": upper} | seconds


def with_dynesty(case: Case) -> dict:
    import dynesty

    start = time.perf_counter()
    sampler = dynesty.NestedSampler(
        functools.partial(case.log_likelihood, np),
        lambda u: case.low + (case.high - case.low) * u,
        case.size,
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    value, error = float(sampler.results.logz[-1]), float(sampler.results.logzerr[-1])
    return {
        "dynesty": value,
        "dynesty_error": error,
        "dynesty_seconds": time.perf_counter() - start,
    }


def measure() -> list[dict]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [
            {"problem": case.name, "dim": case.size, "log_z": case.log_z(case.size)}
            | pool.apply(with_jaxmc, (case,))
            | pool.apply(with_dynesty, (case,))
            for case in CASES
        ]


if __name__ == "__main__":
    show(measure())

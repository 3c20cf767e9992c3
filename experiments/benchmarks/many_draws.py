"""Ten million draws from one clutter target, beside uniforms, NUTS, and SciPy's generators."""

import math
import time

import jax
import numpy as np
from scipy.stats import sampling

import jaxmc
from experiments.benchmarks import nuts
from experiments.benchmarks.timing import certified, show, timed
from jaxmc import problems

#: P(x[0] > 0) by quadrature, for each dimension.
POSITIVE = {1: 0.690291, 2: 0.833814, 3: 0.918332}


class Clutter:
    """The one-dimensional posterior's density, as SciPy wants it."""

    def __init__(self) -> None:
        self.points = np.ravel(problems.clutter_points(1)).tolist()

    def pdf(self, x: float) -> float:
        terms = (math.exp(-((x - a) ** 2) / 2) + math.exp(-(a**2) / 2e4) / 100 for a in self.points)
        return 1e8 * math.exp(-(x**2) / 8) * math.prod(terms)


class Gamma:
    """TDR needs one mode, so it cannot take clutter. This is Gamma(3)."""

    def pdf(self, x: float) -> float:
        return x**2 * math.exp(-x)

    def dpdf(self, x: float) -> float:
        return (2 - x) * x * math.exp(-x)


def scipy_rate(method: type, density: object, draws: int, **options: object) -> float:
    """Set-up included, as it is for jaxmc."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        method(density, random_state=np.random.default_rng(0), **options).rvs(draws)
        times.append(time.perf_counter() - start)
    return draws / min(times)


def measure(quick: bool = False) -> list[dict]:
    draws, key, rows = 10_000 if quick else 10_000_000, jax.random.key(0), []

    def sample(key: jax.Array, target: jaxmc.Target) -> jaxmc.Draws:
        return jaxmc.sample(key, target, (draws,))

    def row(target: str, rate: float, peer: str, theirs: float, **more: float) -> None:
        rows.append(
            {
                "target": target,
                "jaxmc": rate,
                "peer": peer,
                "peer_rate": theirs,
                "ratio": rate / theirs,
                **more,
            }
        )

    uniform = draws / timed(lambda key: jax.random.uniform(key, (draws,)), key).seconds
    for dim in [1] if quick else POSITIVE:
        name, target = f"clutter, d = {dim}", problems.clutter(dim, bounds="auto")
        ours = certified(timed(sample, key, target))
        rate, positive = draws / ours.seconds, float((ours.result.value[:, 0] > 0).mean())
        row(name, rate, "jax.random.uniform", uniform)
        if dim == 1:
            pinv = scipy_rate(
                sampling.NumericalInversePolynomial, Clutter(), draws, domain=(-12, 12), center=3
            )
            row(name, rate, "SciPy PINV (approximate)", pinv)
        if not quick:
            effective, chains = nuts.run(target, 100_000)
            weights = {
                "right_weight": POSITIVE[dim],
                "jaxmc_weight": positive,
                "peer_weight": float((chains[..., 0] > 0).mean()),
            }
            row(name, rate, "NUTS (effective draws)", effective, **weights)

    gamma = jaxmc.Target(lambda x: 2 * jax.numpy.log(x) - x, jaxmc.Box(0.0, math.inf))
    tdr = scipy_rate(
        sampling.TransformedDensityRejection, Gamma(), draws, domain=(0, math.inf), mode=2
    )
    row("Gamma(3)", draws / certified(timed(sample, key, gamma)).seconds, "SciPy TDR", tdr)
    return rows


if __name__ == "__main__":
    show(measure())

"""Rejection against perturbation when an oracle tightens the bound after every proposal.

The target is the density x⁴ on [0, 1], whose best bound is 1. The oracle starts at `first_bound`
and closes the gap by the factor `decay` each time. Rejection's decisions are final, while
perturbation applies each new bound to all its earlier proposals.
"""

import math
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

MASS = 1 / 5
SAMPLERS = {"rejection": jaxmc.rejection, "perturbation": jaxmc.perturbation}
FORMULAS = {"rejection": r"$\prod_{i \leq k} (1 - \rho_i)$", "perturbation": r"$(1 - \rho_k)^k$"}


def log_density(x: Array) -> Array:
    return 4 * jnp.log(x)


def closed_form(method: str, bounds: np.ndarray) -> np.ndarray:
    """P(K > k) for k = 1, 2, ..., where K is the number of proposals."""
    misses = 1 - MASS / bounds
    return np.cumprod(misses) if method == "rejection" else misses ** np.arange(1, len(bounds) + 1)


def compare(key: Array, method: str, bounds: np.ndarray, draws: int) -> dict:
    target = jaxmc.Target(log_density, jaxmc.Box(0.0, 1.0))
    steps = np.asarray(SAMPLERS[method](key, target, (draws,), schedule=np.log(bounds)).steps)
    expected = closed_form(method, bounds)
    survival = 1 - np.bincount(steps).cumsum()[1:] / draws
    return {
        "method": method,
        "mean_steps": float(steps.mean()),
        "stderr": float(steps.std(ddof=1) / math.sqrt(draws)),
        "expected_steps": float(1 + expected.sum()),
        "survival": survival.tolist(),
        "expected_survival": expected[: len(survival)].tolist(),
    }


def plot(rows: list[dict], bounds: np.ndarray, draws: int, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    oracle, tails = figure.subplots(1, 2, sharex=True, width_ratios=(2, 3))
    # Beyond this, too few draws are left to measure a probability.
    floor = min(0.1, 30 / draws)
    last = max(2, *(sum(p >= floor for p in row["survival"]) for row in rows))
    proposals = np.arange(1, last + 1)
    oracle.plot(proposals, bounds[:last], color="0.2")
    oracle.set(xlabel="proposal $k$", ylabel="the oracle's bound $M_k$", ylim=(0, None))
    for row, color, marker in zip(rows, ("C0", "C1"), "os", strict=True):
        method, every = row["method"], slice(0, last, max(1, last // 30))
        measured = np.pad(row["survival"], (0, last))[every]
        style = {"color": color, "markersize": 4, "markerfacecolor": "white", "zorder": 3}
        tails.plot(proposals[every], measured, marker, label=f"{method}, measured", **style)
        formula = closed_form(method, bounds)[:last]
        tails.plot(proposals, formula, color=color, linewidth=1, label=FORMULAS[method])
    tails.set(xlabel="proposal $k$", ylabel="$P(K > k)$", yscale="log", ylim=(floor, 1.3))
    tails.legend(frameon=False, loc="lower left")
    for panel in (oracle, tails):
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    draws: int = 100_000,
    first_bound: float = 50.0,
    decay: float = 0.85,
) -> dict:
    """Count the proposals of `draws` runs of each sampler, beside the paper's closed forms."""
    if draws < 2 or not 1 <= first_bound <= 1e9 or not 0 <= decay <= 0.99:
        raise ValueError(
            "This needs draws >= 2, 1 <= first_bound <= 1e9 and 0 <= decay <= 0.99, "
            f"not {draws}, {first_bound} and {decay}."
        )
    # Long enough for the slowest oracle to reach the best bound.
    bounds = 1 + (first_bound - 1) * decay ** np.arange(4096)
    keys = jax.random.split(jax.random.key(seed))
    rows = [compare(key, method, bounds, draws) for key, method in zip(keys, SAMPLERS, strict=True)]
    print(f"{'method':14}{'mean proposals':>18}{'closed form':>14}")
    for row in rows:
        measured = f"{row['mean_steps']:.2f} ± {row['stderr']:.2f}"
        print(f"{row['method']:14}{measured:>18}{row['expected_steps']:14.2f}")
    out.mkdir(parents=True, exist_ok=True)
    plot(rows, bounds, draws, out / "oracle_bounds.png")
    return {"rows": rows}


if __name__ == "__main__":
    run(pathlib.Path("results/oracle_bounds"))

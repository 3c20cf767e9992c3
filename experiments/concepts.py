"""Draws the picture in docs/concepts.md: `python -m experiments.concepts`.

It is a race in plain NumPy, small enough to see every arrival.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

HORIZON = 9.0  # the race is shown up to this time
EDGES = np.array([0.0, 1.0, 2.0, 2.75, 3.5, 4.25, 5.0, 6.0])  # of the regions
ACCEPTED, REJECTED, ENVELOPE = "tab:blue", "0.55", "tab:orange"


def density(x: np.ndarray) -> np.ndarray:
    return 0.55 * np.exp(-((x - 1.6) ** 2) / 0.5) + np.exp(-((x - 3.9) ** 2) / 0.7)


def plot(path: Path, seed: int = 1) -> None:
    rng, grid = np.random.default_rng(seed), np.linspace(EDGES[0], EDGES[-1], 1201)
    bounds = density(np.linspace(EDGES[:-1], EDGES[1:], 1000)).max(0)
    masses = bounds * np.diff(EDGES)
    count = rng.poisson(masses.sum() * HORIZON)
    times = np.sort(rng.uniform(0.0, HORIZON, count))
    regions = rng.choice(len(masses), count, p=masses / masses.sum())
    x = rng.uniform(EDGES[regions], EDGES[regions + 1])
    heights = rng.uniform(0.0, bounds[regions])
    kept = heights < density(x)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.fill_between(grid, density(grid), color=ACCEPTED, alpha=0.15, label="density")
    left.stairs(bounds, EDGES, color=ENVELOPE, linewidth=1.5, label="envelope")
    left.set(xlabel="x", ylabel="height", title="A bound on each region makes an envelope")
    right.set(xlabel="x", ylabel="arrival time", ylim=(-0.2, HORIZON * 1.22))
    right.set_title("The accepted arrivals are the target's race")
    first = np.argmax(kept)
    for axes, y in ((left, heights), (right, times)):
        named = "" if axes is right else "_"  # matplotlib leaves these out of the legend
        axes.plot(x[kept], y[kept], "o", color=ACCEPTED, markersize=5, label=f"{named}accepted")
        axes.plot(x[~kept], y[~kept], "x", color=REJECTED, label=f"{named}rejected")
        ring = {"markersize": 13, "markerfacecolor": "none", "label": f"{named}the first draw"}
        axes.plot(x[first], y[first], "ko", **ring)
        axes.spines[["top", "right"]].set_visible(False)
    left.legend(loc="upper left", frameon=False)
    right.legend(loc="upper center", frameon=False, ncols=3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    plot(Path(__file__).parent.parent / "docs" / "figures" / "concepts.png")

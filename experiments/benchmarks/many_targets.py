"""One draw from each of many clutter targets, beside sequential A* in C++ with its own bound."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxmc
from experiments.benchmarks.timing import Timing, certified, show, timed
from jaxmc import problems


def draw(key: Array, points: Array) -> jaxmc.Draws:
    return jaxmc.astar(key, problems.clutter_target(points, bounds="auto"))


def time_jaxmc(dim: int, targets: int, repeats: int = 5) -> Timing:
    """The baseline's data, each point of each target moved by its own N(0, 0.1²) noise."""
    jitter = np.random.default_rng(0).standard_normal((targets, 6, dim), np.float32)
    points = jax.device_put(np.asarray(problems.clutter_points(dim), np.float32) + 0.1 * jitter)
    keys = jax.random.split(jax.random.key(0), targets)
    return certified(timed(jax.vmap(draw), keys, points, repeats=repeats))


def baseline_rate(binary: Path, dim: int, targets: int) -> float:
    command = [binary, str(dim), str(targets)]
    reports = [subprocess.run(command, capture_output=True, check=True).stdout for _ in range(3)]
    return float(max(json.loads(report)["draws_per_second"] for report in reports))


def measure(quick: bool = False) -> list[dict]:
    compiler = shutil.which("g++") or shutil.which("c++")
    if compiler is None:
        raise SystemExit("The baseline needs a C++ compiler: install g++.")
    targets, rows = 200 if quick else 20_000, []
    with tempfile.TemporaryDirectory() as folder:
        binary, source = Path(folder) / "baseline", Path(__file__).with_name("astar_clutter.cpp")
        subprocess.run([compiler, "-O3", "-march=native", "-o", binary, source], check=True)
        for dim in [1] if quick else [1, 2, 3]:
            ours, theirs = time_jaxmc(dim, targets), baseline_rate(binary, dim, targets)
            rows.append(
                {
                    "dim": dim,
                    "jaxmc": targets / ours.seconds,
                    "cpp": theirs,
                    "ratio": targets / ours.seconds / theirs,
                    "steps": float(ours.result.steps.mean()),
                    "compile_seconds": ours.compile_seconds,
                }
            )
    return rows


if __name__ == "__main__":
    show(measure())

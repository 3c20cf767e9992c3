"""Runs the comparisons on the default device, and rewrites docs/benchmarks.md and its plots.

It also rewrites the README's tables. docs/benchmarks.json holds the figures behind both, so
a section can be measured on its own.
"""

import argparse
import importlib
import json
from pathlib import Path

import jax

from experiments.benchmarks import readme, report

NAMES = [
    "first_answer",
    "audit",
    "nonlinear",
    "evidence",
    "many_regressions",
    "many_targets",
    "scaling",
    "many_draws",
    "regression",
    "rows",
    "categorical",
    "tokens",
    "gradient_cost",
    "gradient_noise",
    "networks",
    "round_trips",
    "gpu",
]
#: The pages can do without these, so `--only` does not measure them just because they are missing.
OPTIONAL = {"rows", "gpu"}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=NAMES, help="keep the others' stored figures")
    parser.add_argument("--docs", type=Path, default=Path("docs"))
    options = parser.parse_args(arguments)
    on_gpu = jax.default_backend() == "gpu"
    if "gpu" in (options.only or []) and not on_gpu:
        parser.error('JAX finds no GPU for that section. One needs `pip install ".[cuda]"`.')
    options.docs.mkdir(parents=True, exist_ok=True)
    path = options.docs / "benchmarks.json"
    stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
    for name in NAMES:
        needed = name not in stored and name not in OPTIONAL
        wanted = (on_gpu or name != "gpu") if options.only is None else name in options.only
        if wanted or needed:
            print(f"Measuring {name}", flush=True)
            rows = importlib.import_module(f"experiments.benchmarks.{name}").measure()
            stored[name] = {"hardware": report.hardware(), "rows": rows}
            path.write_text(json.dumps(stored, indent=1) + "\n", "utf-8")
    results = {name: stored[name]["rows"] for name in NAMES if name in stored}
    hardware = {name: stored[name]["hardware"] for name in results}
    card = hardware.pop("gpu", "")
    print(report.write(results, report.machines(hardware), options.docs, card))
    if (front := options.docs.parent / "README.md").exists():
        front.write_text(readme.updated(front.read_text("utf-8"), stored), "utf-8")


if __name__ == "__main__":
    main()

"""Runs every comparison on the default device, and rewrites docs/benchmarks.md and its plots."""

import argparse
import importlib
import json
from pathlib import Path

from experiments.benchmarks import report

NAMES = ["many_targets", "scaling", "many_draws", "regression", "categorical", "gradient_cost"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=NAMES, help="keep the others' stored results")
    parser.add_argument("--results", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--docs", type=Path, default=Path("docs"))
    options = parser.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in NAMES:
        path = options.results / f"{name}.json"
        if options.only is None or name in options.only or not path.exists():
            print(f"Measuring {name}", flush=True)
            rows = importlib.import_module(f"experiments.benchmarks.{name}").measure()
            path.write_text(json.dumps(rows, indent=1))
        results[name] = json.loads(path.read_text())
    print(report.write(results, options.docs))


if __name__ == "__main__":
    main()

"""Checks jaxmc on a GPU, and writes a short report.

On a GPU it tests each law, runs each program twice to compare the bits, and times the workloads.
With none it compiles the same programs for an H100, and counts the workloads' round trips.
"""

import argparse
import concurrent.futures
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from experiments.benchmarks.report import hardware
from experiments.gpu_check import inspection, laws
from experiments.gpu_check.workloads import WORKLOADS

FALSE_ALARM = 1e-5
FAILED = "FAILED"


def _noting_errors(row: dict, action: Callable, *arguments: Any) -> Any:
    """One program's failure must not cost the report."""
    try:
        return action(*arguments)
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        row["Result"] = f"{FAILED}: {type(error).__name__}: {reason}"


def _lower(row: dict, fn: Callable, arguments: tuple, device: jax.Device) -> Any:
    place = jax.sharding.SingleDeviceSharding(device)
    types = jax.eval_shape(lambda: arguments)
    types = jax.tree.map(lambda a: a.update(sharding=place), types)
    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        lowered = jax.jit(fn).lower(*types)
    module = lowered.as_text()
    row["TF32 products"] = inspection.rounded_products(module)
    row["Atomic sums"] = inspection.atomic_sums(module)
    return lowered


def _compile(row: dict, lowered: Any) -> Any:
    start, compiled = time.monotonic(), lowered.compile()
    row["Compiling, s"] = f"{time.monotonic() - start:.0f}"
    row["Scratch, MB"] = f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:,.0f}"
    row["Result"] = "compiled"
    return compiled


def _run(row: dict, compiled: Any, arguments: tuple, law: laws.Law | None) -> None:
    arguments = jax.device_put(arguments)
    first, start = jax.device_get(compiled(*arguments)), time.monotonic()
    second = jax.block_until_ready(compiled(*arguments))
    seconds = time.monotonic() - start
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(jax.device_get(second)), strict=True)
    row["Same bits"] = "yes" if all(a.tobytes() == b.tobytes() for a, b in pairs) else "no"
    if law:
        p_value = law.p_value(first)
        row["Result"] = f"{'passed' if p_value > FALSE_ALARM else FAILED}, p = {p_value:.2g}"
    else:
        row["Result"] = f"{first.status.size / seconds:,.0f} draws/s{_unless_exact(first)}"


def _unless_exact(draws: jaxmc.Draws) -> str:
    failures = np.count_nonzero(draws.status)
    return f", {FAILED}: {failures} not certified" if failures else ""


def _count(row: dict, fn: Callable, arguments: tuple) -> None:
    trips, draws = inspection.round_trips(fn, *arguments)
    row["Round trips"] = f"{trips:,}{_unless_exact(draws)}"


def _table(rows: list[dict]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def main(arguments: list[str] | None = None) -> int:
    catalogue = laws.catalogue()
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*catalogue, *WORKLOADS], metavar="NAME")
    parser.add_argument("--run", action="store_true", help="run on the default device, even a CPU")
    parser.add_argument("--minutes", type=float, help="stop compiling then; on a GPU, 6 by default")
    parser.add_argument("--out", type=Path, default=Path("results/gpu-check.md"))
    options = parser.parse_args(arguments)
    runs = options.run or jax.default_backend() == "gpu"
    device, start = jax.devices()[0] if runs else inspection.h100(), time.monotonic()
    deadline = start + 60 * (options.minutes or (6 if runs else 24 * 60))

    # Tracing holds Python's lock, but compiling does not, and takes most of the time.
    pool = concurrent.futures.ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2))
    rows, started = [], {}
    for name in options.only or [*catalogue, *WORKLOADS]:
        rows.append(row := {"Program": name, "Result": f"{FAILED}: out of time"})
        if time.monotonic() < deadline:
            print(f"Tracing {name}", file=sys.stderr, flush=True)
            fn, data = (catalogue[name].run, ()) if name in catalogue else WORKLOADS[name]()
            inputs = jax.random.key(0), *data
            if lowered := _noting_errors(row, _lower, row, fn, inputs, device):
                started[pool.submit(_noting_errors, row, _compile, row, lowered)] = row, fn, inputs
    done, _ = concurrent.futures.wait(started, max(0, deadline - time.monotonic()))
    pool.shutdown(wait=False, cancel_futures=True)
    for future, (row, fn, inputs) in started.items():
        law = catalogue.get(row["Program"])
        if runs and future in done and future.result():
            _noting_errors(row, _run, row, future.result(), inputs, law)
        elif not runs and not law:
            _noting_errors(row, _count, row, fn, inputs)

    what = "Run" if runs else "Compiled for an H100, and not run,"
    minutes = (time.monotonic() - start) / 60
    report = f"{what} on {hardware()}, in {minutes:.1f} minutes.\n\n{_table(rows)}"
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(report, "utf-8")
    print(f"{report}\nSaved as {options.out}", flush=True)
    return int(FAILED in report or any(row.get("TF32 products") for row in rows))


if __name__ == "__main__":
    os._exit(main())  # An orderly exit would wait for a compilation that is out of time.

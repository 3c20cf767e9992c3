"""The statistics of a job's draws, and the table of them."""

import math

import numpy as np

from jaxmc.draws import Status
from jaxmc.runner import catalogue
from jaxmc.runner.methods import Arrays
from jaxmc.runner.plan import Job

#: What bare values count as. It is no `Status`, since no sampler of jaxmc returns it.
UNCERTIFIED = "UNCERTIFIED"
_LEVEL = 0.05


def draws_file(job: Job) -> str:
    return f"draws/{job.name}.npz"


def mean_and_error(samples: np.ndarray) -> dict:
    """Of `[instances, draws]`. The draws of one instance are alike, so instances are the units."""
    units = samples.mean(1, dtype=float) if len(samples) > 1 else samples[0].astype(float)
    stderr = units.std(ddof=1) / math.sqrt(len(units)) if len(units) > 1 else None
    return {"mean": units.mean(), "stderr": stderr}


def values(arrays: Arrays) -> Arrays:
    """The leaves of `x`."""
    return {name: array for name, array in arrays.items() if name.partition(".")[0] == "value"}


def kolmogorov(first: np.ndarray, second: np.ndarray) -> float:
    """sup |F - G| for the distribution functions of two samples `[n]`. NaN counts as largest."""
    a, b = np.sort(first), np.sort(second)
    points = np.concatenate([a, b])
    return np.abs(a.searchsorted(points, "right") - b.searchsorted(points, "right")).max() / len(a)


def distance(arrays: Arrays, exact: Arrays) -> dict:
    """The largest `kolmogorov` of any coordinate, averaged over the instances.

    Independent draws of one law exceed `chance` with probability at most `_LEVEL`. By reflection,
    for one coordinate P(sup (F - G) ≥ k/n) ≤ C(2n, n - k) / C(2n, n) ≤ exp(-k² / (n + k)). Set that
    to `_LEVEL` / 2d, for both signs and d coordinates, and solve for k.
    """

    def columns(source: Arrays) -> np.ndarray:  # [instances, d, n]
        leaves = (source[name].reshape(*exact["status"].shape, -1) for name in values(exact))
        return np.concatenate(list(leaves), 2, dtype=float).swapaxes(1, 2)

    first, second = columns(arrays), columns(exact)
    largest = [max(map(kolmogorov, a, b)) for a, b in zip(first, second, strict=True)]
    _, d, n = first.shape
    exponent = math.log(2 * d / _LEVEL)
    k = (exponent + math.sqrt(exponent**2 + 4 * exponent * n)) / 2
    return mean_and_error(np.array(largest)[:, None]) | {"chance": min(k / n, 1.0)}


def row(job: Job, arrays: Arrays) -> dict:
    """A result as the summary holds it. The steps count all draws, certified or not."""
    case, method = job.case, job.method
    counts, steps = {UNCERTIFIED: case.problem.instances * case.problem.draws}, None
    if "status" in arrays:
        counts = {status.name: int((arrays["status"] == status.value).sum()) for status in Status}
        steps = mean_and_error(arrays["steps"]) | {"max": arrays["steps"].max()}
    printed = catalogue.printed_steps(
        case.problem.name, case.defaults | case.parameters, method.name, method.options
    )
    moments = None
    # The certified draws alone would be a biased sample.
    if case.problem.instances == 1 and not np.any(arrays.get("status", 0)):
        moments = {
            name: {"mean": array[0].mean(0, dtype=float), "std": array[0].std(0, dtype=float)}
            for name, array in values(arrays).items()
        }
    return {
        "problem": case.problem.name,
        "label": case.problem.label,
        "parameters": case.parameters,
        "seed": case.seed,
        "method": method.name,
        "options": method.options,
        "instances": case.problem.instances,
        "draws": case.problem.draws,
        "status": {name: count for name, count in counts.items() if count},
        "steps": steps,
        "printed_steps": printed,
        "moments": moments,
        "file": draws_file(job),
    }


def failures(row: dict) -> dict[str, int]:
    """The counts that fail a run. Running out of steps is what fixed-depth A* is expected to do."""
    allowed = ["EXACT", "OUT_OF_STEPS" if row["method"] == catalogue.FIXED_DEPTH else UNCERTIFIED]
    return {name: count for name, count in row["status"].items() if name not in allowed}


def _mean(measure: dict, precision: int) -> str:
    """The mean, to the second digit of its standard error if it has one."""
    mean, stderr = measure["mean"], measure["stderr"]
    if not stderr:
        return f"{mean:.{precision}g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{mean:.{digits}f} +- {stderr:.{digits}f}"


def _cells(job: Job, row: dict) -> dict[str, str]:
    counts = ", ".join(f"{count} {name}" for name, count in row["status"].items())
    far = row.get("distance")
    return {
        "problem": job.case.label,
        "method": job.method_label,
        "draws": f"{row['instances']} x {row['draws']}".removeprefix("1 x "),
        "mean steps": _mean(row["steps"], 6) if row["steps"] else "",
        "printed": f"{row['printed_steps']:#.3g}".rstrip(".") if row["printed_steps"] else "",
        "distance": _mean(far, 2) if far else "",
        "by chance": f"< {far['chance']:.2g}" if far else "",
        "status": "all exact" if list(row["status"]) == ["EXACT"] else counts,
    }


def table(jobs: list[Job], rows: list[dict]) -> str:
    lines = [_cells(job, row) for job, row in zip(jobs, rows, strict=True)]
    columns = [name for name in lines[0] if any(line[name] for line in lines)]
    lines.insert(0, {name: name for name in columns})
    widths = {name: max(len(line[name]) for line in lines) for name in columns}
    padded = ([line[name].ljust(widths[name]) for name in columns] for line in lines)
    return "\n".join("   ".join(cells).rstrip() for cells in padded)

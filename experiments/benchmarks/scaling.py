"""Time and peak memory against the number of two-dimensional targets, each in a new process."""

import multiprocessing
import resource
import sys
from pathlib import Path

from experiments.benchmarks.many_targets import time_jaxmc
from experiments.benchmarks.timing import show


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, `ru_maxrss` inherits the peak of the parent process.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def one_size(targets: int) -> dict:
    seconds = time_jaxmc(2, targets, repeats=1).seconds
    return {"targets": targets, "seconds": seconds, "peak_gb": peak_bytes() / 1e9}


def measure(quick: bool = False) -> list[dict]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(one_size, [1000] if quick else [100_000, 1_000_000], chunksize=1)


if __name__ == "__main__":
    show(measure())

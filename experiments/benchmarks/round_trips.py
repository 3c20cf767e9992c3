"""How often a GPU would wait for the host in the headline workloads. Any device can count that."""

import jax

from experiments.benchmarks.timing import show
from experiments.gpu_check import inspection
from experiments.gpu_check.workloads import WORKLOADS


def measure() -> list[dict]:
    rows = []
    for make in WORKLOADS.values():
        fn, data = make()
        trips, draws = inspection.round_trips(fn, jax.random.key(0), *data)
        if not draws.exact.all():
            raise RuntimeError("The benchmark made draws that are not certified.")
        rows.append({"workload": str(make.__doc__).rstrip("."), "round_trips": trips})
    return rows


if __name__ == "__main__":
    show(measure())

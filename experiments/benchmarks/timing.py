"""Timing that leaves compilation aside."""

import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float  # the least of the runs
    compile_seconds: float  # tracing included
    result: Any


def timed(function: Callable, *arguments: Any, repeats: int = 3) -> Timing:
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds, times = time.perf_counter() - start, []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - start)
    return Timing(min(times), compile_seconds, result)


def certified(timing: Timing) -> Timing:
    """A rate counts only if every draw is exact."""
    if not timing.result.exact.all():
        raise RuntimeError("The benchmark made draws that are not certified.")
    return timing


def show(rows: list[dict]) -> None:
    for row in rows:
        print(
            json.dumps(
                {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}
            )
        )

"""Runs an eager loop in short slices, and chooses how well to compile it.

Between two slices Python can show progress and notice Ctrl-C. Slices change no draw.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc import tuning
from jaxmc.draws import PyTree
from jaxmc.xla import blas

_SLICE_SECONDS = 0.25
#: Below this many operations, optimised code would not repay the time to compile it.
LITTLE_WORK = 1e8
# Unoptimised code takes about as long for this many operations as the optimiser takes to compile.
_MOST_QUICK_WORK = 1e10


class News(NamedTuple):
    """What a slice reports."""

    unfinished: Array | bool
    spent: Array | float  # about how many operations all rounds so far have taken
    facts: tuple  # to show


def in_slices(
    run: Callable[[PyTree, np.int32, bool], tuple[PyTree, News]],
    state: PyTree,
    restart: Callable[[], PyTree],
    show: Callable,
    expected: float,
) -> PyTree:
    """Calls `run(state, rounds, quick)` with as many rounds as fit a slice, until it has finished.

    A loop that is `expected` to take few operations is compiled quickly. If it takes many after
    all, it starts again in optimised code, which is up to ten times as fast. The two may round
    differently, so to go on from the slice at hand would let the clock into the draws.
    """
    quick = expected < LITTLE_WORK and tuning.current().shapes_loops
    rounds = 4.0
    while True:
        before = time.perf_counter()
        with blas.one_thread():
            state, news = run(state, np.int32(rounds), quick)
            unfinished, spent, facts = jax.device_get(news)
        show(*facts)
        rounds *= min(4.0, max(0.5, _SLICE_SECONDS / (time.perf_counter() - before)))
        rounds = min(max(rounds, 1.0), 1e6)
        if quick and spent > _MOST_QUICK_WORK:
            state, quick = restart(), False
        elif not unfinished:
            return state

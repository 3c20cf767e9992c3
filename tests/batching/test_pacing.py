"""Work that was expected to be little, and is not, starts again in optimised code."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc.batching import pacing
from jaxmc.envelopes import running
from jaxmc.samplers import slices

KEY = jax.random.key(0)


@pytest.mark.parametrize("seconds", [0.0, 10.0])
@pytest.mark.parametrize(
    ("expected", "length", "kinds"),
    [(0, 100, {"quick"}), (0, 101, {"optimised"}), (math.inf, 5, {"optimised"})],
)
def test_all_rounds_that_count_run_in_one_kind_of_code(
    monkeypatch, seconds, expected, length, kinds
):
    monkeypatch.setattr(pacing, "_MOST_QUICK_WORK", 100)
    monkeypatch.setattr(pacing, "_SLICE_SECONDS", seconds)

    def run(log, rounds, quick):
        log = (log + ["quick" if quick else "optimised"] * int(rounds))[:length]
        return log, pacing.News(len(log) < length, len(log), ())

    log = pacing.in_slices(run, [], list, lambda: None, expected)
    assert len(log) == length and set(log) == kinds


@pytest.mark.parametrize(
    ("sampler", "loops"),
    [
        (jaxmc.sample, [(running, "_refine_slice"), (running, "_thin_slice")]),
        (jaxmc.astar, [(slices, "_slice")]),
    ],
)
def test_each_loop_counts_its_work_and_starts_afresh(monkeypatch, sampler, loops):
    target = jaxmc.Target(lambda x: jnp.sin(3 * x), jaxmc.Normal(0.0, 1.0))
    modes = {name: [] for _, name in loops}

    def recorded(loop, seen, *args, quick):
        seen.append(quick)
        return loop(*args, quick=True)  # One program serves both, so the draws must be equal.

    for module, name in loops:
        spy = functools.partial(recorded, getattr(module, name), modes[name])
        monkeypatch.setattr(module, name, spy)

    unbroken = sampler(KEY, target, (1000,))
    assert all(seen and all(seen) for seen in modes.values())
    monkeypatch.setattr(pacing, "_MOST_QUICK_WORK", 1)
    chex.assert_trees_all_equal(sampler(KEY, target, (1000,)), unbroken)
    assert not any(seen[-1] for seen in modes.values())

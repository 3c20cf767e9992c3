"""The demo, and the benchmarks of the samplers, at small sizes."""

import shutil

import numpy as np
import pytest
from scipy import stats

from experiments import demo
from experiments.benchmarks import many_targets, report


def test_the_demo_runs_and_agrees_with_quadrature_and_nuts(tmp_path, lenient, optimised):
    draws = 2000
    result = demo.run(tmp_path, draws=draws)
    assert (tmp_path / "eight_schools.png").stat().st_size > 0
    grid, density = demo.log_tau_by_quadrature()
    quantiles, levels = result["eight_schools"]["jaxmc"]["figures"], np.array(demo.LEVELS)
    shares = np.interp(np.log(quantiles), grid, density.cumsum() / density.sum())
    # A false alarm in about 1e-5 of all seeds, for the four quantiles and for the 31 means.
    assert (abs(shares - levels) < 6 * np.sqrt(levels * (1 - levels) / draws)).all()
    assert result["breast_cancer"]["largest_gap"] < 5.1


def test_the_demos_quadrature_matches_a_sum_over_both_hyperparameters():
    mu, tau = np.linspace(-30, 40, 71)[:, None], np.arange(0.005, 200, 0.01)
    weights = stats.norm.pdf(mu, 0, 5) / (25 + tau**2)
    for effect, error in zip(demo.EFFECTS, demo.ERRORS, strict=True):
        weights *= stats.norm.pdf(effect, mu, np.hypot(error, tau))
    expected = np.interp(demo.LEVELS, weights.sum(0).cumsum() / weights.sum(), tau + 0.005)
    np.testing.assert_allclose(demo.tau_quantiles(*demo.log_tau_by_quadrature()), expected, 1e-3)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_the_baseline_builds_and_runs_beside_jaxmc():
    (row,) = many_targets.measure(quick=True)
    assert row["cpp"] > 0 and 4 < row["steps"] < 9


def test_tables_round_to_two_digits():
    rows = [{"a": 1234567.0, "b": 12345.0}, {"a": 0.012345, "b": None}, {"a": 1234.5, "b": 20000}]
    lines = report.table(rows, {"A": "a", "B": "b"}).splitlines()
    assert lines[2:] == ["| 1.2 M | 12 k |", "| 0.012 |  |", "| 1,200 | 20,000 |"]

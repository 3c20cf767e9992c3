"""The demo, and the benchmarks of the samplers, at small sizes."""

import shutil

import pytest

from experiments import demo
from experiments.benchmarks import many_targets, report


def test_demo_agrees_with_quadrature(tmp_path):
    result = demo.run(tmp_path, draws=2000)
    rows = result["breast_cancer"] + result["stack_loss"]
    assert len(rows) == 32 and (tmp_path / "demo.png").stat().st_size > 0
    # 5.1 standard errors: a false alarm in 1e-5 of all seeds, for the 32 rows together.
    assert all(abs(row["mean"] - row["quadrature"]) < 5.1 * row["stderr"] for row in rows)
    known = [rows[i]["quadrature"] for i in (0, 9, 30, 31)]
    assert known == pytest.approx([-3.79686, 0.025045, 17.1811, 1.0309], abs=2e-4)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.slow
def test_the_baseline_builds_and_runs_beside_jaxmc():
    (row,) = many_targets.measure(quick=True)
    assert row["cpp"] > 0 and 4 < row["steps"] < 9


def test_tables_round_to_three_digits():
    rows = [{"a": 1234567.0, "b": 12345.0}, {"a": 0.012345, "b": None}, {"a": 1234.5, "b": 20000}]
    lines = report.table(rows, {"A": "a", "B": "b"}).splitlines()
    assert lines[2:] == ["| 1.23 M | 12.3 k |", "| 0.0123 |  |", "| 1,230 | 20,000 |"]

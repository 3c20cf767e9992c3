"""The benchmarks' page is rewritten one section at a time."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.benchmarks import __main__ as command
from experiments.benchmarks import gpu, readme, report, rows, scaling

STORED = Path(__file__).parents[2] / "docs" / "benchmarks.json"


def test_one_section_leaves_the_others_as_they_stand(tmp_path, monkeypatch):
    assert set(json.loads(STORED.read_text("utf-8"))) >= set(command.NAMES) - command.OPTIONAL
    shutil.copy(STORED, tmp_path)

    def page(*sections):
        command.main(["--docs", str(tmp_path), "--only", *sections])
        return (tmp_path / "benchmarks.md").read_text("utf-8")

    before = page()
    monkeypatch.setattr(scaling, "measure", lambda: [{"targets": 7, "seconds": 8, "peak_gb": 9}])
    monkeypatch.setattr(report, "hardware", lambda: "an abacus")
    after = page("scaling")
    assert "| 7 | 8 | 9 |" in after and "an abacus (`scaling`)" in after
    assert after.partition("## Many draws")[2] == before.partition("## Many draws")[2] != ""


def test_the_section_on_rows_may_be_missing_and_nuts_may_stop_early(tmp_path, monkeypatch):
    stored = json.loads(STORED.read_text("utf-8"))
    stored.pop("rows", None)
    (tmp_path / "benchmarks.json").write_text(json.dumps(stored), "utf-8")
    ours = {"dim": 10, "jaxmc_seconds": 8.0, "setup_seconds": 0.5, "jaxmc": 2e6}
    found = [ours | {"rows": 10_000, "nuts_seconds": 24.0}, ours | {"rows": 10**6}]
    monkeypatch.setattr(rows, "measure", lambda: found)

    command.main(["--docs", str(tmp_path), "--only"])
    assert "ONLY=rows" in (tmp_path / "benchmarks.md").read_text("utf-8")
    command.main(["--docs", str(tmp_path), "--only", "rows"])
    page = (tmp_path / "benchmarks.md").read_text("utf-8")
    assert "| 10,000 | 8 | 24 |" in page and "| 1,000,000 | 8 |  |" in page
    assert (tmp_path / "figures" / "rows.png").exists()
    stored = json.loads((tmp_path / "benchmarks.json").read_text("utf-8"))
    front = readme.updated((STORED.parents[1] / "README.md").read_text("utf-8"), stored)
    assert "| Logistic regression, 10,000 rows | 10 | 8 s | 24 s | 3× faster |" in front


def test_the_section_on_a_gpu_needs_one_and_names_its_own_hardware(tmp_path, monkeypatch, capsys):
    shutil.copy(STORED, tmp_path)
    with pytest.raises(SystemExit):
        command.main(["--docs", str(tmp_path), "--only", "gpu"])
    assert "no GPU" in capsys.readouterr().err

    chains = gpu.Side(lambda key, x: x + jax.random.normal(key, x.shape), (np.ones((2, 50, 1)),))
    task = gpu.Task("noise", chains, "the same", chains._replace(effective=10**9))
    monkeypatch.setattr(gpu, "tasks", lambda: iter([task]))
    monkeypatch.setattr(gpu, "first_answers", lambda: [{"model": "none", "jaxmc_seconds": 7}])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(report, "hardware", lambda: "an abacus")
    command.main(["--docs", str(tmp_path), "--only", "gpu"])
    before, _, section = (tmp_path / "benchmarks.md").read_text("utf-8").partition("## On a GPU")
    assert "abacus" not in before and "Measured on an abacus" in section
    assert "| noise |" in section and "| none | 7 |" in section
    stored = json.loads((tmp_path / "benchmarks.json").read_text("utf-8"))
    assert stored["gpu"]["rows"][0]["speedup"] > 1000  # 100 draws, scaled to a billion

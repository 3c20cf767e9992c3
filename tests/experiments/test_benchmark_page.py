"""The benchmarks' page is rewritten one section at a time."""

import json
import shutil
from pathlib import Path

from experiments.benchmarks import __main__ as command
from experiments.benchmarks import report, scaling

STORED = Path(__file__).parents[2] / "docs" / "benchmarks.json"


def test_one_section_leaves_the_others_as_they_stand(tmp_path, monkeypatch):
    assert set(json.loads(STORED.read_text("utf-8"))) >= set(command.NAMES)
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

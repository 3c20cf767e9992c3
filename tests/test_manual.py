"""Every example in the README and the manual runs, and every link leads somewhere."""

import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from docs import examples
from experiments.benchmarks import readme
from jaxmc.runner import config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return str(page.relative_to(ROOT).with_suffix("")).removeprefix("docs/")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=name
)
def test_examples_run(page, lenient, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    examples.run(page)
    plt.close("all")
    for path in Path().glob("*.toml"):  # One may be for a GPU, and so cannot run.
        config.load(path)
    if page.parent.name == "tutorials":
        pictures = examples.figures(page)
        assert pictures and all(pictures.values()), pictures


def anchors(page):
    prose = examples.FENCE.sub("", page.read_text("utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    """As a repository browser follows them. `make docs` checks the site's."""
    prose = re.sub(r"```.*?```|`.*?`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_agrees_with_the_benchmarks():
    text = (ROOT / "README.md").read_text("utf-8")
    stored = json.loads((ROOT / "docs" / "benchmarks.json").read_text("utf-8"))
    assert readme.updated(text, stored) == text, "Run `python -m experiments.benchmarks --only`."
    stored["first_answer"]["rows"][0] |= {"jaxmc_seconds": 750.0, "nuts_seconds": 100.0}
    assert "| 750 s | 100 s | **7.5× slower** |" in readme.updated(text, stored)

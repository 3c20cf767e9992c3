"""The manual's map of the paper names only functions and tests that exist."""

import ast
import operator
import pathlib
import re

import jaxmc

ROOT = pathlib.Path(__file__).parents[1]
PAGE = (ROOT / "docs/paper.md").read_text(encoding="utf-8")


def test_the_named_functions_exist():
    names = re.findall(r"`jaxmc\.([\w.]+)`", PAGE)
    assert len(names) > 20
    operator.attrgetter(*names)(jaxmc)


def test_the_named_tests_exist():
    tests = re.findall(r"`(tests/[\w/]+\.py)::(\w+)`", PAGE)
    assert len(tests) > 20
    for path, name in tests:
        module = ast.parse((ROOT / path).read_text(encoding="utf-8"))
        assert name in [getattr(node, "name", None) for node in module.body], f"{path}::{name}"


def test_every_numbered_result_has_a_row():
    labels = " ".join(re.findall(r"^\| ([^|]+)\|.*`tests/", PAGE, re.MULTILINE))
    assert set(map(int, re.findall(r"Algorithm (\d+)", labels))) == set(range(1, 6))
    assert set(map(int, re.findall(r"(?:Lemma|Theorem) (\d+)", labels))) == set(range(1, 16))

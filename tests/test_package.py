import inspect
import subprocess
import sys

import pytest

import jaxmc


def test_import_loads_nothing_heavier_than_jax():
    script = (
        "import sys, jax, jax.scipy.special; before = set(sys.modules); import jaxmc;"
        "added = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(*sorted(added - sys.stdlib_module_names - {'jax', 'numpy'}))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["jaxmc"]


def test_solvers_and_gradients_import_by_their_short_names():
    from jaxmc.gradients import ReinMax
    from jaxmc.solvers import argmax

    assert ReinMax is jaxmc.transforms.gradients.ReinMax
    assert argmax is jaxmc.transforms.solvers.argmax


def test_a_base_can_state_its_requirements_with_public_names():
    (broken,) = (r for r in jaxmc.Box(1.0, 0.0).requirements() if not r.holds)
    assert isinstance(broken, jaxmc.Requirement) and broken.status == jaxmc.Status.ZERO_MASS


@pytest.mark.parametrize(
    "name", [n for n in jaxmc.__all__ if inspect.isfunction(getattr(jaxmc, n))]
)
def test_public_functions_have_an_example(name):
    assert ">>>" in getattr(jaxmc, name).__doc__

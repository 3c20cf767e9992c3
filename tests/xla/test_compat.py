"""jaxmc works on a JAX that has none of the private names that it knows."""

import pathlib
import re
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.batching.rows import jit_around_vmap, solve_one
from jaxmc.xla import compat

pytestmark = pytest.mark.portable


def test_no_module_imports_a_private_one():
    statement = re.compile(r"^\s*(from|import) jax(lib)?\b[\w.]*(\._| import _)", re.MULTILINE)
    files = pathlib.Path(jaxmc.__file__).parent.rglob("*.py")
    assert not [file for file in files if statement.search(file.read_text(encoding="utf-8"))]


def test_this_jax_has_the_names():
    """A fallback is slower or narrower, so it must not take over unnoticed."""
    assert compat._private("config", "_check_vma") is not None
    assert compat._private("interpreters.mlir", "core_call_lowering") or jax.__version_info__ >= (
        0,
        11,
    )
    seen = []
    jax.vmap(lambda x: seen.extend(map(compat.is_mapped_now, (x, 1.0))))(jnp.ones(2))
    assert seen == [True, False]


@pytest.mark.parametrize("stand_in", [None, types.ModuleType("empty")], ids=["module", "name"])
def test_a_solver_gets_all_rows_without_them(monkeypatch, stand_in):
    def count_rows(rows):
        return rows.map(lambda x: x + rows.count)

    solve = jit_around_vmap(solve_one)
    for module in "core", "config", "interpreters.mlir":
        monkeypatch.setitem(sys.modules, f"jax._src.{module}", stand_in)
    assert not compat.compiles_calls_whole()
    found = jax.jit(jax.vmap(lambda x: solve(count_rows, x)))(np.arange(3))
    assert found.tolist() == [3, 4, 5]

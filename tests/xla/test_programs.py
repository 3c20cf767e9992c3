"""Programs are kept while they are in use, and freed afterwards."""

import gc

import jax
import numpy as np
import pytest
from jax import lax

from jaxmc.batching.rows import configured_jit
from jaxmc.xla import programs

pytestmark = pytest.mark.portable


@pytest.fixture
def scaled(monkeypatch):
    """A function of which eight programs are kept."""
    monkeypatch.setattr(programs, "MOST_EQUATIONS", 8)
    monkeypatch.setattr(programs, "_kept", {})
    return configured_jit(lambda factor, x: lax.mul(x, np.float32(factor)))


def executables():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def ones(*shape):
    return np.ones(shape, np.float32)


@pytest.mark.parametrize("varied", ["shape", "static", "batch"])
def test_programs_that_fall_out_of_use_are_freed(scaled, varied):
    call = {
        "shape": lambda n: scaled(2, ones(n)),
        "static": lambda n: scaled(n, ones(1)),
        "batch": lambda n: jax.vmap(lambda x: scaled(2, x))(ones(n, 1)),
    }[varied]
    for n in range(1, 9):
        call(n)
    full = executables()
    for n in range(9, 17):
        call(n)
    assert executables() <= full
    programs._kept.clear()
    assert executables() <= full - 8


def test_what_is_in_use_stays_and_so_do_the_users_programs(scaled, compiles):
    own = jax.jit(lambda x: scaled(3, x))
    own(ones(1))
    scaled(2, ones(1))
    compiles.clear()
    for n in range(2, 12):
        scaled(2, ones(n))
        assert scaled(2, n * ones(1)).tolist() == [2 * n]
    own(ones(1))
    assert len(compiles) == 10

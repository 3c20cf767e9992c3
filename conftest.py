"""Every test and doctest runs under strict promotion, with the usual names in scope."""

import os

# Test processes share the cores, where BLAS's threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import pytest

import jaxmc

# Compiling is most of the suite's time, and these settings cut it to a third. With OPTIMISED=1
# the machine code is what users get. `make test` sets it for the tests marked `optimised`.
QUICK_COMPILES = not os.environ.get("OPTIMISED")
if QUICK_COMPILES and jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(QUICK_COMPILES)  # for child processes

jax.config.update("jax_disable_most_optimizations", QUICK_COMPILES)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_itemcollected(item):
    if "optimised" in getattr(item, "fixturenames", ()):
        item.add_marker("optimised")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxmc=jaxmc)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    # A process can map only so many compiled programs.
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """Marks a test `optimised`, and optimises in any run: it runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", QUICK_COMPILES)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion, for third-party code that needs it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compiles():
    """A list that grows by one for each program that XLA compiles during the test."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.clear_event_listeners()

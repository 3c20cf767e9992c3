"""Four CPU devices give the draws of one, and exchange nothing."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxmc

COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")
KEYS = jax.random.split(jax.random.key(0), 8)
DATA = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)

SAMPLERS = {
    "astar": functools.partial(jaxmc.astar, shape=(2,), max_steps=30),
    "fixed_depth": functools.partial(jaxmc.astar_fixed_depth, depth=20),
    "sample": functools.partial(jaxmc.sample, shape=(200,)),
    "os_star": functools.partial(jaxmc.os_star, max_steps=30),
    "rejection": jaxmc.rejection,
    "perturbation": jaxmc.perturbation,
    "arrivals": functools.partial(jaxmc.arrivals, k=3),
    "poisson_process": functools.partial(jaxmc.poisson_process, max_points=8),
    "log_normalizer": lambda key, target: jaxmc.log_normalizer(key, target, 4),
}
COMPILED = ["astar", "sample"]
PORTABLE = ["fixed_depth", "rejection", "log_normalizer"]
ONLY_LOWERED = [
    pytest.param(name, marks=[pytest.mark.portable] if name in PORTABLE else [])
    for name in SAMPLERS
    if name not in COMPILED
]

NEEDS_EXPLICIT_KEYS = pytest.mark.skipif(
    jax.__version_info__ < (0, 10), reason="jax.random fails under vmap on explicitly sharded keys"
)
STYLES = ["shard_map", "auto", pytest.param("explicit", marks=NEEDS_EXPLICIT_KEYS)]


def batched(name):
    def draw(key, data):
        def log_density(x):
            return -0.5 * ((x - data) ** 2).sum()

        return SAMPLERS[name](key, jaxmc.Target(log_density, jaxmc.Box(-4.0, 4.0))).value

    return jax.vmap(draw)


@functools.cache
def on_one_device(name):
    return np.asarray(jax.jit(batched(name))(KEYS, DATA))


def lowered(name, style):
    kind = AxisType.Explicit if style == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    inputs = jax.device_put((KEYS, DATA), jax.NamedSharding(mesh, P("rows")))
    function = batched(name)
    if style == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    return jax.jit(function).lower(*inputs), inputs


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", COMPILED)
def test_same_draws_and_no_communication(name, style):
    program, inputs = lowered(name, style)
    compiled = program.compile()
    assert not COLLECTIVES.search(compiled.as_text())
    values = compiled(*inputs)
    assert len(values.addressable_shards[0].data) == 2
    assert jnp.isfinite(values).all()
    np.testing.assert_allclose(values, on_one_device(name), atol=1e-5)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", ONLY_LOWERED)
def test_every_other_sampler_runs_per_device(name, style):
    assert "manual_computation" in lowered(name, style)[0].as_text()

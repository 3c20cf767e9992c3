"""OS*, REJ, PER, the generator forms and Poisson processes under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmc
from jaxmc import Box, Target, tuning
from tests import lowering

SAMPLERS = {
    "os_star": jaxmc.os_star,
    "rejection": jaxmc.rejection,
    "arrivals": lambda key, target: jaxmc.arrivals(key, target, 3, method="perturbation"),
    "poisson_process": lambda key, target: jaxmc.poisson_process(key, target, max_points=9),
}


def values(name, key, slope, shape=jnp.asarray):
    return SAMPLERS[name](key, Target(lambda x: slope * shape(x).sum(), Box(0.0, [1.0, 1.0]))).value


@pytest.mark.parametrize("name", SAMPLERS)
def test_float64_under_shard_map_lowers_for_accelerators(name, x64):
    split = PartitionSpec("rows")
    draw = jax.vmap(lambda key, slope: values(name, key, slope))
    mesh = Mesh(np.array(jax.devices()[:1]), ("rows",))
    sharded = jax.jit(jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split))
    with tuning.use(tuning.ACCELERATOR):
        keys = jax.random.split(jax.random.PRNGKey(0))
        exported = lowering.for_accelerators(sharded, keys, jnp.ones(2))
    assert exported.out_avals[0].dtype == np.float64


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_gradient_through_a_draw_is_an_error(name):
    gradient = jax.grad(lambda slope: values(name, jax.random.key(0), slope, jnp.sin).sum())
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(gradient, 1.0)

import jax
import jax.numpy as jnp
import pytest

from jaxmc import Box, Status, Target
from jaxmc.measures.product import Region
from jaxmc.search.regions import check_split
from jaxmc.tracing.problem import Problem


@pytest.mark.parametrize(
    ("value", "bound", "status"),
    [
        (-1e14, None, Status.EXACT),
        (-1e6, None, Status.BOUND_VIOLATED),
        (-1e14, jnp.maximum, Status.BOUND_VIOLATED),
    ],
)
def test_only_a_value_that_floats_cannot_resolve_may_exceed_a_derived_bound(value, bound, status):
    problem = Problem.of(Target(jnp.sin, Box(0.0, 2.0), bound=bound), "astar")
    parts = Region(jnp.array([0.0, 1.0]), jnp.array([1.0, 2.0]))
    uppers, masses = jnp.full(2, 2 * value), jnp.zeros(2)
    found, _ = jax.jit(check_split)(problem, jnp.float32(0.5), value, parts, uppers, masses)
    assert found == status.value

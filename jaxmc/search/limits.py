"""Where floats give out: poles, infinite ends, and regions where the density may be NaN."""

import jax.numpy as jnp
from jax import Array

#: A region where the density may be NaN is never pruned before it has been cut this often.
PROBE_DEPTH = 8
#: Times its depth, the priority of such a region or of one with no finite bound. The deepest comes
#: first, so a pole is reached quickly.
URGENT = 1e34


def has_no_bound(priority: Array) -> Array:
    """Whether a region is so deep in the tree without a finite bound that it will not get one."""
    return (priority >= 40 * URGENT) & (priority < jnp.inf)

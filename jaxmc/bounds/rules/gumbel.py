"""The logarithm of the Gumbel distribution function for minima, log(1 - exp(-exp(t))).

It rises, and it is concave because that law's density is log-concave (Prékopa 1973). With the
hazard u = exp(t) its slope is u / expm1(u). It is t - u / 2 + O(u²) far left, and 0 far right.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bounds.rules.curve import Curve, enter
from jaxmc.bounds.tables import COMPOSITES

# Beyond these, the function is t or 0 to within 1e-17.
_LINEAR, _FLAT = -40.0, 6.0


def _hazard(t: Array) -> Array:
    return jnp.exp(jnp.clip(t, _LINEAR, _FLAT))


@jax.jit
def log_gumbel_cdf(t: Array) -> Array:
    """With an absolute error of a few ε, and no underflow."""
    return jnp.minimum(t - _LINEAR, 0) + jnp.log(jnp.abs(jnp.expm1(-_hazard(t))))


def _slope(t: Array, value: Array) -> Array:
    return _hazard(t) / jnp.expm1(_hazard(t))


COMPOSITES["log_gumbel_cdf"] = log_gumbel_cdf
enter({"log_gumbel_cdf": Curve(log_gumbel_cdf, _slope, convex=False, ulps=4, noise=10)})

"""Convex functions h whose curvature changes slowly: |h‴| ≤ M h″ on an interval.

This is generalised self-concordance (Bach 2010). It says that log h″ has a slope of at most M, so
with H = M · reach and any step δ of at most that reach,

    h″(u) exp(-H U)  ≤  h″(u + U δ)  ≤  h″(u) exp(H U)       for U in [0, 1].

By Taylor's theorem h(u + δ) - h(u) - h′(u) δ = δ² E[h″(u + U δ)] / 2, where U is Beta(1, 2). That
remainder lies between δ² h″(u) ψ(H) / 2 and δ² h″(u) ψ(-H) / 2, for ψ(H) = E[exp(-H U)].

Each M below grows with its interval, which the race relies on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc.bounds.rules.elementary import sigmoid, softplus
from jaxmc.bounds.rules.gumbel import log_gumbel_cdf
from jaxmc.bounds.rules.special import normal_density

# Below this size of their argument, closed forms cancel and series take over.
_SMALL = 0.25
# From here down the normal's hazard comes from Laplace's continued fraction, of this depth.
_FAR_LEFT, _DEPTHS = -3.0, {4: 14, 8: 56}


class Link(NamedTuple):
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    change: Callable[[Array, Array], Array]  # M, from the ends of an interval
    #: Beyond this reach, convexity alone gives about as good a bound.
    reach: float = 4.0


def _series(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def mean_decay(spread: Array) -> Array:
    """ψ(H) = 2 (exp(-H) - 1 + H) / H², which is about 1 - H / 3 at first, and 2 / H in the end."""
    near = _series([2 / math.factorial(k + 2) for k in range(spread.dtype.itemsize + 3)], -spread)
    return jnp.where(jnp.abs(spread) < _SMALL, near, 2 * (jnp.expm1(-spread) / spread + 1) / spread)


def _bell(u: Array) -> Array:
    small = jnp.exp(-jnp.abs(u))
    return small / (1 + small) ** 2


def _hazard(u: Array) -> tuple[Array, Array]:
    """m = φ(u) / Φ(u), which falls, and v = m + u, which rises. Both are positive."""
    fraction = x = -jnp.minimum(u, _FAR_LEFT)
    for depth in range(_DEPTHS[u.dtype.itemsize], 1, -1):
        fraction = x + depth / fraction
    m = 2 * normal_density(u) / lax.erfc(-u / math.sqrt(2))
    far = u < _FAR_LEFT
    return jnp.where(far, x + 1 / fraction, m), jnp.where(far, 1 / fraction, m + u)


def _probit_change(low: Array, high: Array) -> Array:
    """h″ = m v falls from 1 to 0 (Sampford 1953), and -(log h″)′ = v + m - 1 / v, which is < v."""
    m, v = _hazard(low)[0], _hazard(high)[1]
    return v + jnp.minimum(m - 1 / v, 0)


def _log_log(u: Array) -> tuple[Array, Array]:
    """With x = exp u: m = x / (exp x - 1), in (1 - x / 2, 1), and v = m + x - 1, in (x / 2, x)."""
    x = jnp.exp(jnp.minimum(u, 10))  # From there on m is 0 in any float.
    bernoulli = [1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000]
    even = x * x * _series(bernoulli, x * x)
    m = jnp.where(x < _SMALL, 1 - x / 2 + even, x / jnp.expm1(x))
    return m, jnp.where(x < _SMALL, x / 2 + even, m + x - 1)


LINKS = {
    # (log h″)′ = -tanh(u / 2).
    "softplus": Link(softplus, sigmoid, _bell, lambda a, b: jnp.tanh(jnp.maximum(-a, b) / 2)),
    "exp": Link(jnp.exp, jnp.exp, jnp.exp, lambda a, b: jnp.ones_like(a)),
    "square": Link(
        jnp.square, lambda u: 2 * u, lambda u: jnp.full_like(u, 2), lambda a, b: 0 * a, np.inf
    ),
    # h = -log Φ(u).
    "probit": Link(
        lambda u: -special.log_ndtr(u),
        lambda u: -_hazard(u)[0],
        lambda u: jnp.multiply(*_hazard(u)),
        _probit_change,
    ),
    # h = -log(1 - exp(-exp u)), with h″ = m v, and (log h″)′ = 1 - x - 2 m + x / v in (-x, 1).
    "log_log": Link(
        lambda u: -log_gumbel_cdf(u),
        lambda u: -_log_log(u)[0],
        lambda u: jnp.multiply(*_log_log(u)),
        lambda a, b: jnp.exp(jnp.clip(b, 0, 80)),
    ),
}

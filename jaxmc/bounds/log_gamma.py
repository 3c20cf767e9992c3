"""Two combinations of log-gamma functions of x = exp(a), in forms that do not cancel.

Stirling's remainder is

    ω(x) = log Γ(x) - (x - ½) log x + x - log √2π.

It is convex in a, since its derivative there is ½ - x (log x - ψ(x)), which rises (Alzer 1997). For
a count c ≥ 0, the log of a multiset coefficient is

    m(x, c) = log Γ(x + c) - log Γ(x) - log Γ(c + 1).

Its derivative in a is x (ψ(x + c) - ψ(x)) = ∫ exp(-v) r(v / x) dv, with r(s) = (1 - exp(-c s)) /
(1 - exp(-s)). That r is monotone, from c at 0 to 1 at ∞. So m is convex in a if c ≥ 1, and
otherwise concave.

Both move x by a few steps of Γ(x + 1) = x Γ(x), and then use the asymptotic series of ω.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.bounds.rules.elementary import softplus

_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _capped(a: Array) -> Array:
    """Beyond this ω is 0 and m is linear in a, to rounding. Up to it, 1 / x² does not underflow."""
    return jnp.minimum(a, 43.0 if a.dtype.itemsize <= 4 else 100.0)


def steps(x: Array) -> int:
    """After so many, the series is within a rounding of ω."""
    return 4 if x.dtype.itemsize <= 4 else 12


def _series(x: Array) -> Array:
    total, inverse = jnp.zeros_like(x), 1 / x
    for coefficient in reversed(_SERIES[: 3 if x.dtype.itemsize <= 4 else None]):
        total = total * inverse * inverse + coefficient
    return total * inverse


def remainder(a: Array) -> Array:
    """ω(exp(a)), by ω(x) = ω(x + 1) + (x + ½) log(1 + 1 / x) - 1."""
    a = _capped(a)
    x, count = jnp.exp(a), steps(a)
    later = sum((x + j + 0.5) * jnp.log1p(1 / (x + j)) - 1 for j in range(1, count))
    return (x + 0.5) * softplus(-a) - 1 + later + _series(x + count)


def multiset(a: Array, c: Array) -> Array:
    """m(exp(a), c), which is -log B(x, c + 1) - log(x + c). NaN for a negative c."""
    near, count = _capped(a), steps(a)
    x, b = jnp.exp(near), c + 1
    p, q = x + count, b + count
    shifted = (p - 0.5) * jnp.log1p(q / p) + (q - 0.5) * jnp.log1p(p / q)
    shifted += jnp.log((p + q) / math.tau) / 2 + (_series(p + q) - _series(p) - _series(q))
    moves = softplus(jnp.log(b) - near) + sum(jnp.log1p(b / (x + j)) for j in range(1, count))
    moves += sum(jnp.log1p(p / (b + j)) for j in range(count))
    value = (shifted - moves) - jnp.log(x + c) + c * (a - near)
    return jnp.where(c > 0, value, jnp.where(c == 0, 0, jnp.nan))

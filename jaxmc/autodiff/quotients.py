"""Derivatives of quotients that do not underflow.

JAX differentiates q = x / y as -x y⁻² dy. In float32, y⁻² is zero from y = 10¹⁹ on, which the
variance of a timestamp reaches, and the term silently vanishes. Here it is -q (dy / y), whose
factors have the size of the result. A negative power q = yⁿ likewise gets n q (dy / y).
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from jaxmc.autodiff.substitution import substituted


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _over_power(n: int, x: Array, y: Array) -> Array:
    """x / yⁿ."""
    return lax.div(x, y**n)


def _over_power_jvp(n: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    q = _over_power(n, x, y)
    terms = [] if isinstance(dx, SymbolicZero) else [dx / y**n]
    terms += [] if isinstance(dy, SymbolicZero) else [-n * q * (dy / y)]
    return q, functools.reduce(operator.add, terms) if terms else jnp.zeros_like(q)


_over_power.defjvp(_over_power_jvp, symbolic_zeros=True)


def _steady_form(equation: Any) -> Callable | None:
    op = equation.primitive.name
    n = {"div": 1, "integer_pow": -equation.params.get("y", 0)}.get(op, 0)
    y = equation.invars[-1] if n > 0 else None
    if y is None or isinstance(y, Literal) or not jnp.issubdtype(y.aval.dtype, jnp.floating):
        return None
    if op == "div":
        return functools.partial(_over_power, n)
    return lambda y: _over_power(n, y.dtype.type(1), y)


def steadied(fn: Callable) -> Callable:
    """`fn`, with those derivatives for its quotients."""
    return substituted(fn, _steady_form)

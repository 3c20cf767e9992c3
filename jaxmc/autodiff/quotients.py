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

from jaxmc.tracing.closure import abstract
from jaxmc.xla import compat

_NESTING = frozenset(
    {"jit", "pjit", "closed_call", "checkpoint", "remat2", "scan", "while", "cond"}
)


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


def _equation(equation: Any) -> Any:
    op, operands = equation.primitive.name, equation.invars
    if op in _NESTING:
        params = {name: _rewritten(value) for name, value in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        return equation if same else equation.replace(params=params)
    n = {"div": 1, "integer_pow": -equation.params.get("y", 0)}.get(op, 0)
    y = operands[-1] if n > 0 else None
    if y is None or isinstance(y, Literal) or not jnp.issubdtype(y.aval.dtype, jnp.floating):
        return equation
    steady = _over_power if op == "div" else lambda n, y: _over_power(n, y.dtype.type(1), y)
    traced = jax.make_jaxpr(functools.partial(steady, n))(*(abstract(v.aval) for v in operands))
    call = traced.eqns[-1]
    return call.replace(
        invars=[*call.invars[: -len(operands)], *operands], outvars=equation.outvars
    )


def _rewritten(value: Any) -> Any:
    """A jaxpr, or a tuple of them. What has no quotient stays the same object, for JAX's caches."""
    if type(value) is tuple:
        parts = tuple(map(_rewritten, value))
        return value if all(map(operator.is_, parts, value)) else parts
    if not hasattr(value, "eqns"):
        return value
    equations = list(map(_equation, value.eqns))
    same = all(map(operator.is_, equations, value.eqns))
    return value if same else compat.with_equations(value, equations)


def steadied(fn: Callable) -> Callable:
    """`fn`, with those derivatives for its quotients."""

    def call(*operands: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*operands)
        jaxpr, consts = compat.open_jaxpr(_rewritten(traced))
        results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(operands))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call

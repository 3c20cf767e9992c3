"""Gives some operations of a function another derivative, at any depth of calls and loops."""

import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.tracing.closure import abstract
from jaxmc.xla import compat, jaxprs

#: For an equation, a `custom_jvp` or `jit` function of its operands to take its place, or None.
StandIn = Callable[[Any], Callable | None]

_NESTING = frozenset(
    {"jit", "pjit", "closed_call", "checkpoint", "remat2", "scan", "while", "cond"}
)


def _equation(equation: Any, stand_in: StandIn) -> Any:
    if equation.primitive.name in _NESTING:
        params = {name: _rewritten(value, stand_in) for name, value in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        return equation if same else equation.replace(params=params)
    if (fn := stand_in(equation)) is None:
        return equation
    operands = equation.invars
    call = jax.make_jaxpr(fn)(*(abstract(v.aval) for v in operands)).eqns[-1]
    return call.replace(
        invars=[*call.invars[: -len(operands)], *operands], outvars=equation.outvars
    )


def _rewritten(value: Any, stand_in: StandIn) -> Any:
    """A jaxpr, or a tuple of them. What needs no change stays the same object, for JAX's caches."""
    if type(value) is tuple:
        parts = tuple(_rewritten(part, stand_in) for part in value)
        return value if all(map(operator.is_, parts, value)) else parts
    if not jaxprs.is_jaxpr(value):
        return value
    equations = [_equation(equation, stand_in) for equation in value.eqns]
    same = all(map(operator.is_, equations, value.eqns))
    return value if same else compat.with_equations(value, equations)


def substituted(fn: Callable, stand_in: StandIn) -> Callable:
    """`fn`, with a stand-in for each operation that has one."""

    def call(*operands: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*operands)
        jaxpr, consts = compat.open_jaxpr(_rewritten(traced, stand_in))
        results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(operands))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call

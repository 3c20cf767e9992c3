"""f(x) - f(x₀) for a nearby x, with the digits that a subtraction would lose.

Each value a of the program is carried with its change d = a(x) - a(x₀), by identities such as

    (a b)(x) - (a b)(x₀) = a(x₀) d_b + d_a b(x),        log a(x) - log a(x₀) = log1p(d / a(x₀)).

Constants drop out, so the error is in proportion to the changes and not to the values. An operation
without such a rule, or with a large change, is subtracted. What is broadcast stays small, with axes
of length 1, so that the sum of a million copies of log σ costs one product.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.symbolic import operations
from jaxmc.xla import compat, jaxprs

_EXPONENTS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}
_LINEAR = operations.LINEAR.keys() - {"scatter"} | {"convert_element_type"}


class _Value(NamedTuple):
    start: Array
    end: Array
    change: Array | None  # None for a constant, and for what is no float


def _constant(value: Any, aval: Any = None) -> _Value:
    array = jnp.asarray(value, getattr(aval, "dtype", None))
    return _Value(array, array, None)


def _bind(eqn: Any, operands: list[Array]) -> Array:
    op, params = eqn.primitive.name, eqn.params
    if op == "broadcast_in_dim":
        kept = dict(zip(params["broadcast_dimensions"], operands[0].shape, strict=True))
        shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
        return lax.broadcast_in_dim(operands[0], shape, params["broadcast_dimensions"])
    if op == "reduce_sum":
        (small,), full = operands, eqn.invars[0].aval.shape
        copies = math.prod(full[axis] for axis in params["axes"] if small.shape[axis] != full[axis])
        return jaxprs.apply(eqn, operands)[0] * copies
    if op in operations.ELEMENTWISE:
        common = jnp.broadcast_shapes(*(a.shape for a in operands))
        return jaxprs.apply(eqn, [jnp.broadcast_to(a, common) for a in operands])[0]
    return jaxprs.apply(eqn, _in_full(eqn, operands))[0]


def _in_full(eqn: Any, operands: list[Array]) -> list[Array]:
    return [jnp.broadcast_to(a, v.aval.shape) for a, v in zip(operands, eqn.invars, strict=True)]


def _change(eqn: Any, operands: list[_Value], start: Array, end: Array) -> Array:
    op, (a, *_), b = eqn.primitive.name, operands, operands[-1]
    changes = [
        jnp.zeros((1,) * x.start.ndim, x.start.dtype) if x.change is None else x.change
        for x in operands
    ]
    if op in ("mul", "dot_general"):
        pairs = [(a.start, b.change), (a.change, b.end)]
        first, *second = (_bind(eqn, [u, v]) for u, v in pairs if u is not None and v is not None)
        return sum(second, first)
    if op == "div":
        return (changes[0] if b.change is None else changes[0] - start * b.change) / b.end
    if op in _LINEAR:
        linear = range(len(operands))[operations.LINEAR.get(op, slice(1))]
        fixed = [x for i, x in enumerate(operands) if i not in linear]
        # A gather fills in a constant where an index is out of range.
        settings = {"fill_value": 0} if op == "gather" else {}
        own = [changes[i] if i in linear else x.start for i, x in enumerate(operands)]
        if all(x.end is x.start for x in fixed):
            return _bind(eqn.replace(params=eqn.params | settings), own)
        if op == "select_n":
            return jnp.where(a.start == a.end, _bind(eqn, own), end - start)
    if op in ("exp", "expm1"):
        near = jnp.exp(a.start) * jnp.expm1(changes[0])
        return jnp.where(jnp.abs(changes[0]) < 1, near, end - start)
    if op in ("log", "log1p", "abs", "integer_pow", *_EXPONENTS):
        share = changes[0] / (1 + a.start if op == "log1p" else a.start)
        exponent = eqn.params.get("y", _EXPONENTS.get(op, 1))
        near = jnp.log1p(share) if "log" in op else start * jnp.expm1(exponent * jnp.log1p(share))
        return jnp.where(jnp.abs(share) < 0.5, near, end - start)
    return end - start


def _is_linear(eqn: Any, operands: list[_Value]) -> bool:
    op, moves = eqn.primitive.name, [x.end is not x.start for x in operands]
    if op in ("mul", "dot_general", "div"):
        return not moves[1] or (op != "div" and not moves[0])
    return op in _LINEAR and not (op == "select_n" and moves[0])


def _equation(linear: bool, eqn: Any, operands: list[_Value]) -> list[_Value]:
    if eqn.primitive.name in compat.CALLS:
        return _run(linear, compat.callee(eqn.params)[0], operands)
    several = eqn.primitive.multiple_results

    def results(values: list[Array]) -> list[Array]:
        return jaxprs.apply(eqn, _in_full(eqn, values)) if several else [_bind(eqn, values)]

    starts = results([x.start for x in operands])
    if all(x.end is x.start for x in operands):
        return [_Value(start, start, None) for start in starts]
    has_rule = not several and any(x.change is not None for x in operands)
    has_rule = has_rule and (not linear or _is_linear(eqn, operands))

    def value(start: Array, end: Array) -> _Value:
        if not jnp.issubdtype(start.dtype, jnp.floating):
            return _Value(start, end, None)
        return _Value(start, end, _change(eqn, operands, start, end) if has_rule else end - start)

    return list(map(value, starts, results([x.end for x in operands])))


def _run(linear: bool, closed: Any, inputs: list[_Value]) -> list[_Value]:
    jaxpr, consts = compat.open_jaxpr(closed)
    inputs = [*map(_constant, consts), *inputs]
    return jaxprs.interpret(jaxpr, inputs, functools.partial(_equation, linear), _constant)


def difference(
    fn: Callable[[PyTree], Array], start: PyTree, end: PyTree, linear: bool = False
) -> Array:
    """`fn(end) - fn(start)`. With `linear` only linear steps have rules, which suits the bounds.

    >>> def fn(x):
    ...     return 1e9 + 1e6 * jnp.log(x)
    >>> round(float(difference(fn, jnp.float32(1024), jnp.float32(1024 + 2**-10))), 4)
    0.9537
    """
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(end), strict=True)
    closed, inputs = jax.make_jaxpr(fn)(start), [_Value(a, b, b - a) for a, b in pairs]
    with jax.numpy_rank_promotion("allow"):
        (result,) = _run(linear, closed, inputs)
    change = jnp.zeros_like(result.start) if result.change is None else result.change
    return jnp.broadcast_to(change, closed.out_avals[0].shape)

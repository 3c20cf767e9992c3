"""Rules that users register."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive

from jaxmc.bounds import intervals
from jaxmc.bounds.errors import UsersRuleError
from jaxmc.bounds.intervals import Interval
from jaxmc.bounds.tables import CUSTOM
from jaxmc.bounds.tables import rule as table_rule
from jaxmc.symbolic.node import Node


def register(primitive_or_name: Any, rule: Callable[..., Any] | None = None) -> Any:
    """Bound a primitive, or a `jit`, `custom_jvp` or `custom_vjp` function, with your own rule.

    Args:
      primitive_or_name: a primitive, a function, or the name of either. A name matches every
        function so named; a function matches only calls that compute the same.
      rule: takes a `(lower, upper)` pair for each operand, and returns one for the result, or a
        sequence of them for several results. It is passed those of a primitive's parameters that it
        names. Leave it out to use `register` as a decorator.

    >>> @jax.jit
    ... def hump(x):
    ...     return x * (1 - x)
    >>> @jaxmc.bounds.register(hump)
    ... def hump_rule(x):
    ...     return jnp.minimum(hump(x[0]), hump(x[1])), hump(jnp.clip(0.5, *x))
    >>> float(jaxmc.bounds.enclose(hump, 0.0, 1.0)[1])
    0.25
    """
    if rule is None:
        return functools.partial(register, primitive_or_name)
    if not callable(rule):
        raise TypeError(f"`rule` must be a function of (lower, upper) pairs, but is {rule!r}.")
    if isinstance(primitive_or_name, str):
        name, fn = primitive_or_name, None
    elif isinstance(primitive_or_name, Primitive):
        name, fn = primitive_or_name.name, None
    elif any(hasattr(primitive_or_name, mark) for mark in ("lower", "defjvp", "defvjp")):
        name, fn = primitive_or_name.__name__, primitive_or_name
    else:
        raise TypeError(
            f"Cannot register a rule for {primitive_or_name!r}: it leaves no mark in a jaxpr. Pass "
            "a primitive, a name, or a function wrapped in `jax.jit`, `jax.custom_jvp` or "
            "`jax.custom_vjp`."
        )
    CUSTOM.setdefault(name, []).append((fn, rule))
    return rule


@table_rule("custom", nans="anywhere")
def _custom(node: Node, *operands: Interval, side: Any) -> list[Interval]:
    apply, name, params = (node.params[key] for key in ("rule", "name", "params"))
    accepted = inspect.signature(apply).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        params = {key: value for key, value in params.items() if key in accepted}
    try:
        pairs = apply(*(intervals.known(*x.ends) for x in operands), **params)
    except Exception as error:
        raise UsersRuleError(f"The rule for `{name}` raised {error!r}.") from error
    assert node.results is not None
    pairs = [pairs] if len(node.results) == 1 else pairs
    pairs = pairs if isinstance(pairs, tuple | list) else ()
    sizes = [len(p) if isinstance(p, tuple | list) else None for p in pairs]
    if sizes != [2] * len(node.results):
        raise UsersRuleError(
            f"The rule for `{name}` must return a (lower, upper) pair for each result."
        )
    return [
        Interval(jnp.asarray(lower, aval.dtype), jnp.asarray(upper, aval.dtype))
        for (lower, upper), aval in zip(pairs, node.results, strict=True)
    ]

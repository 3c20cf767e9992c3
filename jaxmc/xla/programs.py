"""A `jit` whose programs are let go when they have not been used for long.

JAX keeps thousands of programs for as long as their function lives. A sampler's program holds
hundreds of memory mappings, and Linux allows a process 65,530. So here each signature gets a
function of its own. Dropping it frees all that JAX keeps for it, and nothing of the user's.
"""

import contextvars
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxmc.xla import compat, jaxprs

#: The kept programs have at most this many equations in all, which memory and mappings follow.
MOST_EQUATIONS = 100_000
# What any program counts for at the least, and how many are kept however large they are.
_OVERHEAD, _FEWEST = 50, 8


@dataclasses.dataclass
class _Kept:
    jitted: Callable
    size: int
    used: int


_kept: dict[Hashable, _Kept] = {}
_clock = itertools.count()
_lock = threading.RLock()
_nested = contextvars.ContextVar("nested", default=False)


def _size(jitted: Any, args: tuple, named: dict) -> int:
    """A call inside another is a part of that one's program, and is counted there."""
    if _nested.get() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _OVERHEAD
    token = _nested.set(True)
    try:
        jaxpr = jitted.trace(*args, **named).jaxpr  # The call finds this trace in JAX's cache.
    finally:
        _nested.reset(token)
    return min(_OVERHEAD + len(list(jaxprs.equations(jaxpr))), MOST_EQUATIONS // _FEWEST)


def _keep(key: Hashable, new: _Kept) -> None:
    with _lock:
        excess = new.size + sum(old.size for old in _kept.values()) - MOST_EQUATIONS
        for stale, old in sorted(_kept.items(), key=lambda item: item[1].used):
            if excess <= 0:
                break
            excess -= old.size
            del _kept[stale]
        _kept[key] = new


def bounded_jit(
    fn: Callable,
    static_argnums: tuple[int, ...] = (),
    static_argnames: tuple[str, ...] = (),
    **options: Any,
) -> Callable:
    """`jax.jit` for a function whose programs vary with the user's model or with the data's shapes.

    Pass a static argument by position or by name, as it is declared.
    """

    @functools.wraps(fn)
    def call(*args: Any, **named: Any) -> Any:
        traced, traced_by_name = list(args), dict(named)
        static = [traced.pop(at) for at in reversed(static_argnums)]
        static += [traced_by_name.pop(name, None) for name in static_argnames]
        leaves, tree = jax.tree.flatten((traced, traced_by_name))
        # The key only files the programs: `jit` still tells apart whatever this does not.
        key = call, *static, tree, *map(compat.mapped_shape, leaves)
        kept = _kept.get(key)
        if kept is None:
            own = functools.wraps(fn)(lambda *args, **named: fn(*args, **named))
            jitted = jax.jit(
                own, static_argnums=static_argnums, static_argnames=static_argnames, **options
            )
            _keep(key, kept := _Kept(jitted, _size(jitted, args, named), next(_clock)))
        kept.used = next(_clock)
        return kept.jitted(*args, **named)

    return call

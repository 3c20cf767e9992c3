"""A `jit` whose programs are let go when they have not been used for long.

JAX keeps thousands of programs for as long as their function lives. A sampler's program holds
hundreds of memory mappings, and Linux allows a process 65,530. So here each signature gets a
function of its own. Dropping it frees all that JAX keeps for it, and nothing of the user's.

A sequence of such calls can be rehearsed on shapes, so that its programs compile side by side.
"""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jaxmc.xla import compat, jaxprs

#: The kept programs have at most this many equations in all, which memory and mappings follow.
MOST_EQUATIONS = 100_000
# What any program counts for at the least, and how many are kept however large they are.
_OVERHEAD, _FEWEST = 50, 8
# Each compilation takes a few hundred MB while it runs.
_MOST_THREADS = 4


@dataclasses.dataclass
class _Kept:
    jitted: Any
    size: int
    used: int
    shapes: Any = None  # of the results, if it was rehearsed
    compiling: concurrent.futures.Future | None = None


_kept: dict[Hashable, _Kept] = {}
_clock = itertools.count()
_lock = threading.RLock()
_nested = contextvars.ContextVar("nested", default=False)
_rehearsal: contextvars.ContextVar[concurrent.futures.Executor | None] = contextvars.ContextVar(
    "rehearsal", default=None
)


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _size(jitted: Any, args: tuple, named: dict) -> int:
    """A call inside another is a part of that one's program, and is counted there."""
    if _nested.get() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _OVERHEAD
    with _set(_nested, True):
        jaxpr = jitted.trace(*args, **named).jaxpr  # The call finds this trace in JAX's cache.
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


@contextlib.contextmanager
def rehearsed(calls: Callable[[], object]) -> Iterator[None]:
    """Compiles the programs of `calls` in other threads, while the block makes those calls.

    In `calls`, a `bounded_jit` runs nothing and returns shapes, which the next may take. The
    block finds the programs in JAX's own cache, so a rehearsal that differs only wastes time.
    """
    pool = concurrent.futures.ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
    try:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with _set(_rehearsal, pool):
                calls()
        yield
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _compile(lowered: Any, settings: dict) -> None:
    """JAX files a program under its settings, which a `with` changes for one thread only."""
    if jax.config.values == settings:
        lowered.compile()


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
        if pool := _rehearsal.get():
            with _set(_rehearsal, None):  # The calls inside this one are parts of its program.
                kept = find(args, named)
                if kept.compiling is None:
                    traced = kept.jitted.trace(*args, **named)
                    kept.shapes = traced.out_info
                    kept.compiling = pool.submit(_compile, traced.lower(), jax.config.values)
            return kept.shapes
        kept = find(args, named)
        if kept.compiling is not None:
            with contextlib.suppress(Exception):  # The call meets the same error, if any.
                kept.compiling.result()
        return kept.jitted(*args, **named)

    def find(args: tuple, named: dict) -> _Kept:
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
        return kept

    return call

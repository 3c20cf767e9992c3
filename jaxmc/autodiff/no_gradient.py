"""A derivative that is an error if it is used, and harmless if `stop_gradient` discards it."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc.draws import PyTree

_missing = Primitive("no_gradient")
_missing.def_abstract_eval(lambda tangent, *, message: tangent)


@_missing.def_impl
def _evaluate(tangent: Array, *, message: str) -> Array:
    # Only eager forward mode comes here, before it is known whether the tangent will be used.
    warnings.warn(f"This tangent is NaN. {message}", RuntimeWarning, stacklevel=2)
    return jnp.full_like(tangent, jnp.nan)


def _lower(*_: Any, message: str) -> Any:
    raise TypeError(message)


def _transpose(cotangent: Any, tangent: Any, *, message: str) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(message)


mlir.register_lowering(_missing, _lower)
ad.deflinear2(_missing, _transpose)
batching.defvectorized(_missing)


def refused(result: Array, tangents: list[Array], message: str) -> Array:
    """A tangent of `result` that depends on these, and is an error if it is used."""
    total = functools.reduce(jnp.add, (jnp.sum(jnp.real(t), dtype=np.float32) for t in tangents))
    return _missing.bind(total, message=message).astype(result.dtype) * jnp.ones_like(result)


def _is_inexact(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, results: list[Array], sources: list[Array]) -> list[Array]:
    return results


def _guard_jvp(message: str, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    moving = [t for t in tangents[1] if not isinstance(t, SymbolicZero)]
    results = _guard(message, *primals)
    return results, [refused(r, moving, message) if moving else jnp.zeros_like(r) for r in results]


_guard.defjvp(_guard_jvp, symbolic_zeros=True)


def forbid_gradient(results: PyTree, sources: PyTree, message: str) -> PyTree:
    """`results` unchanged, but using their derivative with respect to `sources` is an error."""
    traced = [
        s for s in jax.tree.leaves(sources) if isinstance(s, jax.core.Tracer) and _is_inexact(s)
    ]
    if not traced:
        return results
    leaves, tree = jax.tree.flatten(results)
    guarded = iter(_guard(message, [leaf for leaf in leaves if _is_inexact(leaf)], traced))
    return jax.tree.unflatten(tree, [next(guarded) if _is_inexact(a) else a for a in leaves])

"""Everything that depends on the version of JAX."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax

# Primitives that only call a jaxpr, and those that only annotate a value.
CALLS = frozenset(
    {"jit", "pjit", "closed_call", "core_call", "call", "eval_jaxpr", "checkpoint", "remat"}
    | {"remat2", "custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call"}
)
VARYING_CASTS = frozenset({"pvary", "pcast", "pbroadcast"})
IDENTITIES = VARYING_CASTS | frozenset(
    {"copy", "copy_p", "stop_gradient", "name", "device_put", "optimization_barrier", "stage"}
    | {"sharding_constraint", "reshard", "mesh_cast", "layout_constraint"}
)


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it came closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def callee(params: dict[str, Any]) -> tuple[Any, str | None]:
    """The jaxpr that a call primitive runs, and the name of its function."""
    jaxpr = next(params[k] for k in ("jaxpr", "call_jaxpr", "fun_jaxpr", "call") if k in params)
    info = open_jaxpr(jaxpr)[0].debug_info
    return jaxpr, params.get("name") or getattr(info, "func_name", None)


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def _varying_axes(x: Any) -> frozenset[Any]:
    aval = jax.typeof(x)
    for name in ("manual_axis_type", "mat"):
        if hasattr(aval, name):
            return frozenset(getattr(aval, name).varying)
    return frozenset(getattr(aval, "vma", ()))


def vary_like(tree: Any, others: Any) -> Any:
    """Under `shard_map`, mark the leaves of `tree` as varying wherever one of `others` does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(others)))

    def mark(x: Any) -> Any:
        missing = tuple(axes - _varying_axes(x))
        if not missing:
            return x
        if hasattr(lax, "pcast"):
            return lax.pcast(x, missing, to="varying")
        return getattr(lax, "pvary")(x, missing)  # noqa: B009

    return jax.tree.map(mark, tree) if axes else tree


def bind(primitive: Any, operands: Sequence[Any], params: dict[str, Any]) -> Any:
    """Apply a primitive as an equation of a jaxpr would."""
    if primitive.name not in ("scan", "while", "cond"):
        operands = vary_like(list(operands), operands)
    prepared = primitive.get_bind_params(params)
    functions, params = prepared if isinstance(prepared, tuple) else ((), prepared)
    return primitive.bind(*functions, *operands, **params)

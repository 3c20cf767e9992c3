"""Calls on logits that are sharded over explicit mesh axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec


def jit_over_rows(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for `function(key, logits, ...)`, whose `static` arguments are passed by name.

    Over explicit mesh axes, every gather and reshape would have to state its sharding. The compiler
    is left to choose them instead, and results stay sharded like the first axis of the logits.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(first: Any, logits: jax.Array, *others: Any, **options: Any) -> Any:
            bound, arguments = functools.partial(function, **options), (first, logits, *others)
            sharding = jax.typeof(logits).sharding
            if AxisType.Explicit not in sharding.mesh.axis_types:
                return bound(*arguments)

            def placed(result: Any) -> PartitionSpec:
                by_row = result.shape[:1] == logits.shape[:1]
                return PartitionSpec(*tuple(sharding.spec)[:by_row])

            automatic = functools.partial(jax.sharding.auto_axes, bound)
            with jax.sharding.use_abstract_mesh(sharding.mesh):
                results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), *arguments)
                return automatic(out_sharding=jax.tree.map(placed, results))(*arguments)

        return jax.jit(call, static_argnames=static)

    return decorate

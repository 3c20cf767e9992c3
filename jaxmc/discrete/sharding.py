"""Calls on logits that are sharded over a mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from jaxmc.xla.programs import bounded_jit


def jit_over_rows(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for `function(key, logits, ...)`, whose `static` arguments are passed by name.

    Over explicit mesh axes, every gather and reshape would have to state its sharding. The compiler
    is left to choose them instead, and results stay sharded like the first axis of the logits,
    or like all of them if they have the logits' shape.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(first: Any, logits: jax.Array, *others: Any, **options: Any) -> Any:
            bound, arguments = functools.partial(function, **options), (first, logits, *others)
            sharding = jax.typeof(logits).sharding
            if AxisType.Explicit not in sharding.mesh.axis_types:
                return bound(*arguments)

            def placed(result: Any) -> PartitionSpec:
                if result.shape == logits.shape:
                    return sharding.spec
                by_row = result.shape[:1] == logits.shape[:1]
                return PartitionSpec(*tuple(sharding.spec)[:by_row])

            automatic = functools.partial(jax.sharding.auto_axes, bound)
            with jax.sharding.use_abstract_mesh(sharding.mesh):
                results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), *arguments)
                return automatic(out_sharding=jax.tree.map(placed, results))(*arguments)

        return bounded_jit(call, static_argnames=static)

    return decorate


def devices_of(logits: jax.Array) -> int:
    """The number of devices over which the compiler may split `logits`."""
    sharding = jax.typeof(logits).sharding
    mesh = jax.sharding.get_abstract_mesh() if sharding.mesh.empty else sharding.mesh
    lengths = zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    return math.prod(length for length, kind in lengths if kind != AxisType.Manual)


def in_whole_blocks(logits: jax.Array, size: int, devices: int) -> jax.Array:
    """`logits[rows, classes]`, padded with -inf so that each device holds whole blocks.

    The compiler gathers a row whose blocks straddle devices, whereas padding only moves the ends
    of each share to a neighbour.
    """
    # A type does not say which automatic axes split the classes, but their size divides both.
    shards = math.gcd(devices, logits.shape[1])
    missing = -logits.shape[1] % (shards * size) if shards > 1 else 0
    return jnp.pad(logits, ((0, 0), (0, missing)), constant_values=-jnp.inf) if missing else logits

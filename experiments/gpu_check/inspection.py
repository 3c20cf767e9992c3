"""What a program would do on a GPU, found out without one."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

import jaxmc
from jaxmc.xla import compat, jaxprs

# XLA's description of the card, with NVIDIA's figures for the H100 SXM.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  device_memory_size: 84942979072
  memory_bandwidth: 3352320000000
}
"""


def h100() -> jax.Device:
    """A device that can be compiled for, and cannot run. It needs JAX's CUDA plugin."""
    from jax.experimental import topologies

    jax.devices()  # This finds the plugin.
    return topologies.get_topology_desc("", "cuda", target_config=_H100, topology="1x1x1").devices[
        0
    ]


def rounded_products(module: str) -> int:
    """How many products of floats in a lowered module may run in TF32."""
    products = re.findall(r"= stablehlo\.(?:dot_general|convolution)\b.*", module)
    return sum("f32>" in line and line.count("HIGHEST") < 2 for line in products)


def atomic_sums(module: str) -> int:
    """How many scatters add floats at indices that may repeat. Their order varies on a GPU."""
    scatters = re.findall(r'"stablehlo\.scatter"(.*)\n.*\n(.*)', module)
    return sum(
        "unique_indices = true" not in head and bool(re.search(r"stablehlo\.add .*<f\d+>", body))
        for head, body in scatters
    )


def round_trips(fn: Callable, *arguments: Any) -> tuple[int, Any]:
    """How often a GPU would wait for the host in `fn(*arguments)`, and the result.

    XLA copies to the host each test of a `while_loop`, and the index of each `cond`. This runs the
    program with the accelerator's tuning, and with a callback at each of them.
    """
    counter = itertools.count()

    def count() -> None:
        jax.debug.callback(lambda: next(counter))

    def run(closed: Any, *inputs: Any) -> list:
        jaxpr, consts = compat.open_jaxpr(closed)
        return jaxprs.interpret(jaxpr, [*consts, *inputs], equation, lambda value, _: value)

    def loop(params: dict, operands: Sequence) -> list:
        cuts = 0, params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"], None
        tested, used, first = (list(operands[a:b]) for a, b in itertools.pairwise(cuts))

        def body(old: list) -> list:
            count()
            (going,) = run(params["cond_jaxpr"], *tested, *old)
            new = run(params["body_jaxpr"], *used, *old)
            # Under `vmap` the test has an entry for each row, and finished rows keep their state.
            masks = (lax.broadcast_in_dim(going, a.shape, range(going.ndim)) for a in new)
            return list(map(lax.select, masks, new, old))

        count()  # the test that ends it
        return lax.while_loop(
            lambda s: run(params["cond_jaxpr"], *tested, *s)[0].any(), body, first
        )

    def scan(params: dict, operands: Sequence) -> list:
        fixed, carried = compat.scan_layout(params)

        def step(state: list, row: list) -> tuple:
            results = run(params["jaxpr"], *operands[:fixed], *state, *row)
            return results[:carried], results[carried:]

        first, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        last, stacked = lax.scan(step, first, rows, params["length"], params["reverse"])
        return [*last, *stacked]

    def equation(eqn: Any, operands: list) -> list:
        name, params = eqn.primitive.name, eqn.params
        inner = (each.primitive.name for each in jaxprs.equations(*params.values()))
        if {"while", "cond"}.isdisjoint([name, *inner]):
            return jaxprs.apply(eqn, operands)
        if name == "cond":
            if not params.get("branches_platforms"):  # That choice is made while lowering.
                count()
            branches = [lambda *a, own=own: run(own, *a) for own in params["branches"]]
            return lax.switch(operands[0], branches, *operands[1:])
        if name in ("while", "scan"):
            return (loop if name == "while" else scan)(params, operands)
        return run(compat.callee(params)[0], *operands)

    with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        results = jax.jit(lambda leaves: run(traced, *leaves))(jax.tree.leaves(arguments))
    jax.block_until_ready(results)
    jax.effects_barrier()
    return next(counter), jax.tree.unflatten(jax.tree.structure(shapes), results)

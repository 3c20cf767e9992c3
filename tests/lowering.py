"""What can be checked of a program for GPUs and TPUs on a machine that has neither."""

import re

import jax

_BUILT_IN = re.compile(
    r"Sharding|SPMD\w+|xla\.sdy\.\w+"  # notes for the partitioner
    r"|(mhlo|stablehlo|chlo)\.\w+|(Approx)?TopK"  # expanded by every compiler
    r"|cu(solver|blas)?_\w+|Eigh|LuDecomposition|Qr|ProductOf\w+"  # linear algebra, and threefry
)


def for_accelerators(fn, *args):
    """Export `fn` for both, and check that the module needs no help from the host."""
    exported = jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])(*args)
    module = exported.mlir_module()
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)\b", module)
    called = set(re.findall(r"custom_call @([\w.]+)", module))
    unknown = [name for name in called if not _BUILT_IN.fullmatch(name)]
    assert not unknown, f"An accelerator may have no kernel for {unknown}."
    if not jax.config.jax_enable_x64:
        assert not re.search(r"[<x]f64>", module), "a TPU has no float64"
    return exported

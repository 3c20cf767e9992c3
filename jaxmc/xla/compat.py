"""Everything that depends on the version of JAX, or on its internals.

A private name is looked up when it is used, through `_private`, and each use can do without it.
"""

import dataclasses
import functools
import importlib
import itertools
import os
import re
import sysconfig
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmc.draws import PyTree

_Class = TypeVar("_Class", bound=type)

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

# Whether XLA vectorises a long maximum on CPU. Where it does not, folding is 40 times faster.
VECTORISED_MAXIMUM = jax.__version_info__ >= (0, 10)
# Whether XLA keeps an `optimization_barrier` on CPU until it has fused.
HEEDS_BARRIERS = jax.__version_info__ >= (0, 12)


def _private(module: str, name: str) -> Any:
    """`jax._src.module.name`, or None if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name)
    except (ImportError, AttributeError):
        return None


@functools.cache
def quick_compile_options() -> dict[str, Any]:
    """Options that make XLA's CPU code several times sooner, and up to ten times slower.

    An option that this version of XLA does not know is an error, so each is tried.
    """
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: wanted[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in wanted.items() if is_known(name)}


def register_dataclass(cls: _Class) -> _Class:
    """As JAX's, for a class that shares its layout with another.

    In JAX 0.10 to 0.12, the structures of two such classes compare equal. So when their hashes meet
    in a cache, `jit` runs the program of the wrong class.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in static]

    def flatten(node: Any) -> tuple[list, tuple]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
        return leaves, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: tuple, leaves: Any) -> Any:
        return cls(**dict(zip(static + data, (*fixed, *leaves), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it came closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def new_jaxpr(like: Any, inputs: list, results: list, equations: list) -> Any:
    """A jaxpr with no constants, made from some of the variables and equations of another."""
    info = like.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(results)
    )
    return like.replace(
        constvars=[], invars=inputs, outvars=results, eqns=equations, debug_info=info
    )


def with_equations(jaxpr: Any, equations: list) -> Any:
    """A jaxpr, closed or not, with other equations."""
    inner = open_jaxpr(jaxpr)[0]
    changed = inner.replace(eqns=equations)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)


def compiles_calls_whole() -> bool:
    """Whether `lower_kernel` may be used.

    Later versions compile each loop of such a kernel on its own, which saves nothing. A flag that
    hands more operations to a library would put those out of a kernel's reach.
    """
    libraries = re.search("onednn|xnn|ynn", os.environ.get("XLA_FLAGS", ""))
    lowering = _private("interpreters.mlir", "core_call_lowering")
    return jax.__version_info__ < (0, 11) and not libraries and lowering is not None


def stays_as_lowered(context: Any) -> bool:
    """Whether the program is compiled by this XLA, for one device, outside any `shard_map`."""
    module = context.module_context
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    return one_device and not module.lowering_parameters.for_export


def lower_call(context: Any, *operands: Any, jaxpr: Any) -> Any:
    """The lowering rule of a call, where `compiles_calls_whole`."""
    lowering = _private("interpreters.mlir", "core_call_lowering")
    return lowering(context, *operands, name="call", call_jaxpr=jaxpr)


def lower_kernel(context: Any, *operands: Any, jaxpr: Any) -> Any:
    """The lowering rule of a call that XLA's CPU backend compiles as one kernel.

    XLA fails on a kernel with a parameter that it has found no use for, or with a lone result that
    it would share among threads. So the kernel takes one tuple, and returns a spare entry of it.
    """
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import func
    from jax.extend.mlir.dialects import stablehlo as hlo
    from jax.interpreters import mlir

    results, module = lower_call(context, *operands, jaxpr=jaxpr), context.module_context
    emitted = ir.InsertionPoint.current.block.operations
    backwards = (emitted[at].operation for at in reversed(range(len(emitted))))
    call = next(operation for operation in backwards if operation.name == "func.call")
    takes, gives = ([value.type for value in values] for values in (call.operands, call.results))
    spare = ir.RankedTensorType.get((), ir.IntegerType.get_signless(32))

    def define(takes: list, gives: list, body: Callable) -> Any:
        make: Any = func.FuncOp  # Its stubs describe another constructor.
        function = make("kernel", (takes, gives), visibility="private", ip=module.ip)
        module.symbol_table.insert(function)
        with ir.InsertionPoint(function.add_entry_block()):
            func.ReturnOp(body(*function.arguments))
        return ir.FlatSymbolRefAttr.get(function.name.value)

    def unpack(packed: Any) -> list:
        *entries, last = (hlo.get_tuple_element(packed, at) for at in range(len(takes) + 1))
        return [*func.CallOp(gives, call.attributes["callee"], entries).results, last]

    def pack(*values: Any) -> list:
        packed = hlo.tuple([*values, mlir.ir_constant(np.int32(0))])
        kernel = func.CallOp(
            [*gives, spare], define([packed.type], [*gives, spare], unpack), [packed]
        )
        wishes = {"inlineable": "false", "xla_cpu_small_call": "true"}
        kernel.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {name: ir.StringAttr.get(value) for name, value in wishes.items()}
        )
        return list(kernel.results)[:-1]

    call.attributes["callee"] = define(takes, gives, pack)
    return results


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


def solver(params: dict[str, Any], operands: Sequence[Any]) -> tuple[Any, list, list]:
    """Of a `custom_linear_solve`: the jaxpr that solves, its constants, and the right sides."""
    lengths = params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    consts, sides = operands[start : start + lengths.solve], operands[sum(lengths) :]
    return params["jaxprs"].solve, list(consts), list(sides)


def bind(primitive: Any, operands: Sequence[Any], params: dict[str, Any]) -> Any:
    """Apply a primitive as an equation of a jaxpr would."""
    prepared = primitive.get_bind_params(params)
    functions, params = prepared if isinstance(prepared, tuple) else ((), prepared)
    return primitive.bind(*functions, *operands, **params)


def is_mapped_now(tree: PyTree) -> bool:
    """Whether the innermost transformation is a `vmap`, and it maps one of these leaves.

    False is always safe: the caller then uses `custom_vmap`, which traces twice.
    """
    trace = getattr(_private("core", "trace_ctx"), "trace", None)
    split = getattr(trace, "to_batch_info", None)  # Only the trace of a `vmap` has it.
    return split is not None and any(split(leaf)[1] is not None for leaf in jax.tree.leaves(tree))


def mapped_shape(leaf: Any) -> tuple[int, ...]:
    """The shape of a leaf, with the axes that `vmap` hides if its tracer shows them."""
    while isinstance(leaf, jax.core.Tracer):
        inner = getattr(leaf, "val" if hasattr(leaf, "batch_dim") else "primal", None)
        if inner is None:
            break
        leaf = inner
    return getattr(leaf, "shape", ())


def exchange(name: str, text: str) -> tuple[int, list[str]]:
    """This process's index, and each process's text. It needs no devices, unlike a collective."""
    state = _private("distributed", "global_state")
    if getattr(state, "client", None) is None:
        return 0, []
    state.client.key_value_set(f"{name}/{state.process_id}", text)
    read = functools.partial(state.client.blocking_key_value_get, timeout_in_ms=300_000)
    return state.process_id, [read(f"{name}/{index}") for index in range(state.num_processes)]


def is_in_jax(source: object) -> bool:
    """Whether a file name, or a function's source information, points into JAX itself."""
    return "jax/_src/" in str(source).replace("\\", "/")


def made_by(equation: Any) -> set[str]:
    """The names of JAX's own functions that were running when an equation was traced."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return {frame.function_name for frame in frames if is_in_jax(frame.file_name)}


class Place(NamedTuple):
    """A call in a source file."""

    file: str
    line: int
    start: int | None  # columns, where Python records them
    stop: int | None
    callee: str


_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXMC = os.path.dirname(os.path.dirname(__file__)) + os.sep


def users_place(equation: Any) -> Place | None:
    """The user's call that made an equation, or else that of a library between the user and JAX."""
    traceback, callee, places = equation.source_info.traceback, equation.primitive.name, []
    for code, offset in zip(*traceback.raw_frames(), strict=True) if traceback else ():
        file = code.co_filename
        if file.startswith(_JAXMC):
            break
        is_standard = file.startswith(sysconfig.get_path("stdlib")) and "-packages" not in file
        if not (file.startswith(_JAX) or is_standard):
            # An instruction has two bytes.
            positions = itertools.islice(code.co_positions(), max(offset, 0) // 2, None)
            line, last_line, start, stop = next(positions)
            stop = stop if last_line == line else None
            places.append(Place(file, line or code.co_firstlineno, start, stop or None, callee))
        if "traceback_util" not in file and code.co_name not in ("cache_miss", "__call__"):
            callee = code.co_name
    return min(places, key=lambda place: "-packages" in place.file, default=None)


def calls_jax(equation: Any) -> bool:
    """Whether an equation calls, or loops over, a function of JAX's own."""
    inner = [open_jaxpr(value)[0] for value in equation.params.values()]
    sources = [str(j.debug_info.func_src_info) for j in inner if hasattr(j, "eqns")]
    return bool(sources) and all(_JAX in source for source in sources)


def effect_names(equation: Any) -> set[str]:
    """The kinds of side effect that an equation has, by class name."""
    return {type(effect).__name__ for effect in equation.effects}


def varying_unchecked() -> AbstractContextManager:
    """Trace without `shard_map`'s record of which values differ between devices.

    A search replays the user's function on values other than those it was traced with, which that
    record forbids. Code in here has no collectives; `vary_like` restores the types of its results.
    Without JAX's private switch, only a `shard_map` with `check_vma=False` can hold a search.
    """
    switch = _private("config", "_check_vma")
    return nullcontext() if switch is None else switch(False)


def _varying_axes(x: Any) -> frozenset[Any]:
    aval = jax.typeof(x)
    for name in ("manual_axis_type", "mat"):
        if hasattr(aval, name):
            return frozenset(getattr(aval, name).varying)
    return frozenset(getattr(aval, "vma", ()))


def vary_like(tree: PyTree, inputs: PyTree) -> PyTree:
    """Inside `shard_map`, mark `tree` as differing between devices wherever any input does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(inputs)))

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(leaf), key=str))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return getattr(lax, "pvary")(leaf, missing)  # noqa: B009

    return jax.tree.map(mark, tree) if axes else tree

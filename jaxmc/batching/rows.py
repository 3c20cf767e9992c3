"""Lets a user's plain `vmap` reach a loop that sees the whole batch.

`vmap` of a `while_loop` makes every row wait for the slowest, and selects over the whole state at
each step. `rowwise` intercepts the batching, through any nesting, and copies no shared data.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds, tuning
from jaxmc.batching import devices
from jaxmc.draws import PyTree, is_concrete
from jaxmc.xla.compat import quick_compile_options, vary_like, varying_unchecked
from jaxmc.xla.kernels import in_few_kernels
from jaxmc.xla.programs import bounded_jit
from jaxmc.xla.vmap_rules import Maps, apply_maps, outside_vmap, with_vmap_rule


class Layout(NamedTuple):
    """The sizes of the nested batches, outermost first, and which of them each leaf has."""

    tree: Any
    sizes: tuple[int, ...]
    batched: tuple[tuple[bool, ...], ...]


def passes(count: int, together: int) -> Array:
    """`[passes, at most together]`, the numbers from 0 on. The last pass may run past `count`."""
    fewest = -(-count // together)
    return jnp.arange(fewest * -(-count // fewest), dtype=np.int32).reshape(fewest, -1)


class Rows:
    """A batch of inputs, numbered in row-major order."""

    def __init__(self, layout: Layout, leaves: list[Array]) -> None:
        self.layout, self.leaves = layout, leaves
        self.count = math.prod(layout.sizes)
        #: `in_axes` for what `take` returns.
        self.axes = [0 if any(has) else None for has in layout.batched]

    @staticmethod
    def of(shared: PyTree, each: PyTree) -> "Rows":
        """The rows `(shared, each[i])`."""
        leaves, tree = jax.tree.flatten((shared, each))
        first_batched = len(jax.tree.leaves(shared))
        batched = tuple((index >= first_batched,) for index in range(len(leaves)))
        return Rows(Layout(tree, (len(leaves[-1]),), batched), leaves)

    def take(self, rows: Array) -> list[Array]:
        """The leaves of these rows. A leaf that all rows share is returned as it is."""
        sizes = self.layout.sizes
        rows = jnp.minimum(rows, self.count - 1)
        indices = [rows // math.prod(sizes[at + 1 :]) % size for at, size in enumerate(sizes)]
        return [
            leaf.at[tuple(i for i, keep in zip(indices, has, strict=True) if keep)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            if any(has)
            else leaf
            for leaf, has in zip(self.leaves, self.layout.batched, strict=True)
        ]

    def inputs(self, leaves: list[Array]) -> PyTree:
        return jax.tree.unflatten(self.layout.tree, leaves)

    def first(self) -> PyTree:
        """The inputs of one row, for their shapes."""
        return self.inputs(self.take(jnp.zeros((), np.int32)))

    def vmap(self, fn: Callable, leaves: list[Array], *lanes: PyTree) -> PyTree:
        """`fn(inputs, *lane)` for the rows that `take` gave and the matching `lanes`."""
        axes = (self.axes, *[0] * len(lanes))
        return jax.vmap(lambda own, *lane: fn(self.inputs(own), *lane), axes)(leaves, *lanes)

    def map(self, fn: Callable, together: int = 1) -> PyTree:
        """`fn(inputs)` for every row, `together` rows at a time."""
        together = min(together, self.count)
        if self.count == 1:
            return jax.tree.map(lambda leaf: leaf[None], fn(self.first()))
        if together == 1:
            rows = jnp.arange(self.count, dtype=np.int32)
            return jax.lax.map(lambda row: fn(self.inputs(self.take(row))), rows)
        return self.in_passes(lambda own: self.vmap(fn, self.take(own)), together)

    def in_passes(self, fn: Callable[[Array], PyTree], together: int) -> PyTree:
        """`fn(row numbers)` for each of the `passes`."""
        rows = passes(self.count, together)
        results = jax.lax.map(fn, rows)
        return jax.tree.map(lambda r: r.reshape(rows.size, *r.shape[2:])[: self.count], results)


#: Hashable, and returns a pytree whose leaves have one entry per row.
Solver = Callable[[Rows], PyTree]


def runs_eagerly(operands: PyTree) -> bool:
    """Whether a call on these runs now, on one device, and under no trace."""
    leaves = jax.tree.leaves(operands)
    # Under a trace even a transfer gives a tracer. Unlike a computation, it compiles nothing.
    if not is_concrete(leaves) or not is_concrete(jax.device_put(np.int32(0))):
        return False
    return all(len(leaf.devices()) == 1 for leaf in leaves if isinstance(leaf, Array))


def configured_jit(fn: Callable, donates: bool = False) -> Callable:
    """`bounded_jit` with a static first argument. A new tuning or bounding rule makes it retrace.

    If it `donates`, its first operand is used up. An eager call with little work to do may ask for
    a `quick` compilation, which JAX allows only outside any trace.
    """

    def configured(context: tuple[tuning.Tuning, int], static: Hashable, *operands: PyTree) -> Any:
        # A GPU would round the factors of a product to TF32, in a user's derivative rule too.
        with tuning.use(context[0]), jax.default_matmul_precision("highest"):
            return fn(static, *operands)

    @functools.cache
    def compiled(quick: bool) -> Callable:
        return bounded_jit(
            configured,
            static_argnums=(0, 1),
            donate_argnums=(2,) * donates,
            compiler_options=quick_compile_options() if quick else None,
        )

    @functools.wraps(fn)
    def call(static: Hashable, *operands: PyTree, quick: bool = False) -> PyTree:
        tune = tuning.current()
        quick = quick and tune.shapes_loops
        return compiled(quick)((tune, bounds.rules_version()), static, *operands)

    return call


def jit_around_vmap(fn: Callable) -> Callable:
    """`configured_jit` for a function that calls a solver, and whose results all depend on it.

    The `vmap`s around a call move inside the `jit`, so the solver is traced only for all rows.
    The operands are constants to autodiff.
    """

    @configured_jit
    @functools.wraps(fn)
    def mapped(task: tuple[Hashable, Maps], *operands: PyTree) -> PyTree:
        return in_few_kernels(apply_maps, functools.partial(fn, task[0]), task[1], operands)

    @functools.wraps(fn)
    def call(static: Hashable, *operands: PyTree) -> PyTree:
        constants = jax.lax.stop_gradient(operands)
        return outside_vmap(lambda maps, whole: mapped((static, maps), *whole), constants)

    return call


def rowwise(solver: Solver, shared: PyTree, each: PyTree) -> PyTree:
    """Solve the rows `(shared, each[i])`. Under `vmap` the solver still gets all rows at once.

    Nothing is differentiated: the inputs are constants to the solver.
    """
    rows = Rows.of(*jax.lax.stop_gradient((shared, each)))
    return _intercept(solver, rows.layout, tuning.current(), rows.leaves)


def solve_one(solver: Solver, inputs: PyTree) -> PyTree:
    """Like `rowwise`, for the single row `inputs`."""
    leaves, tree = jax.tree.flatten(jax.lax.stop_gradient(inputs))
    return _intercept(solver, Layout(tree, (), ((),) * len(leaves)), tuning.current(), leaves)


def each_row(fn: Callable, static: tuple, inputs: tuple, elements: int) -> PyTree:
    """`fn(*static, *inputs)`. Under `vmap`, a pass takes as many rows of this size as fit."""
    tune = tuning.current()
    return solve_one(_EachRow(fn, static, tune.fit(elements, tune.max_lanes)), inputs)


@dataclasses.dataclass(frozen=True)
class _EachRow:
    fn: Callable
    static: tuple
    together: int

    def __call__(self, rows: Rows) -> PyTree:
        return rows.map(lambda inputs: self.fn(*self.static, *inputs), self.together)


def _intercept(solver: Solver, layout: Layout, tune: tuning.Tuning, leaves: list[Array]) -> PyTree:
    def run(leaves: list[Array]) -> PyTree:
        with tuning.use(tune):
            return vary_like(_spread(solver, layout, leaves), leaves)

    def run_batch(size: int, batched: list, leaves: list[Array]) -> tuple[PyTree, PyTree]:
        nested = tuple((now, *has) for now, has in zip(batched[0], layout.batched, strict=True))
        results = _intercept(
            solver, Layout(layout.tree, (size, *layout.sizes), nested), tune, leaves
        )
        return results, jax.tree.map(lambda _: True, results)

    return with_vmap_rule(run, run_batch)(leaves)


def _spread(solver: Solver, layout: Layout, leaves: list[Array]) -> PyTree:
    """Split the outermost batch over the devices that the inputs are on."""
    has_rows = [bool(has) and has[0] for has in layout.batched]
    place = devices.placement(leaves, has_rows, layout.sizes[0] if layout.sizes else 1)
    if place is None or 0 in layout.sizes:
        return _solve((solver, layout), leaves)
    if layout.sizes:
        layout = layout._replace(sizes=(layout.sizes[0] // place.shards, *layout.sizes[1:]))
    return jax.shard_map(
        functools.partial(_solve, (solver, layout)),
        mesh=place.mesh,
        in_specs=([place.spec(has) for has in has_rows],),
        out_specs=place.spec(bool(layout.sizes)),
        axis_names=frozenset(place.free_axes),
        check_vma=False,
    )(list(map(place.conform, leaves, has_rows)))


@configured_jit
def _solve(task: tuple[Solver, Layout], leaves: list[Array]) -> PyTree:
    solver, layout = task
    with varying_unchecked(), devices.beside(leaves):
        if 0 in layout.sizes:
            return _nothing(solver, layout, leaves)
        results = solver(Rows(layout, leaves))
        return jax.tree.map(lambda r: r.reshape(layout.sizes + r.shape[1:]), results)


def _nothing(solver: Solver, layout: Layout, leaves: list[Array]) -> PyTree:
    """The result for an empty batch."""
    single = Layout(layout.tree, (), ((),) * len(leaves))
    row = [
        jax.ShapeDtypeStruct(leaf.shape[sum(has) :], leaf.dtype)
        for leaf, has in zip(leaves, layout.batched, strict=True)
    ]
    shapes = jax.eval_shape(lambda row: solver(Rows(single, row)), row)
    return jax.tree.map(lambda s: jnp.zeros(layout.sizes + s.shape[1:], s.dtype), shapes)

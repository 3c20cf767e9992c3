"""A user's function as a pytree: its program is the structure, all its data are the leaves.

Batch-aware loops need every array as an explicit operand. Programs compare by content, so a new
lambda around new data reuses the compiled sampler.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmc.draws import PyTree
from jaxmc.target import holds_only_arrays
from jaxmc.xla.compat import is_in_jax

_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _content(value: Any) -> Hashable:
    """What two equal programs, or two equal parameters of an equation, have in common."""
    if _is_jaxpr(value):
        consts = tuple(map(_content, getattr(value, "consts", ())))
        return _equations(getattr(value, "jaxpr", value)), consts
    if isinstance(value, tuple | list):
        return tuple(map(_content, value))
    if isinstance(value, type) or not (hasattr(value, "__array__") or isinstance(value, float)):
        return value if isinstance(value, Hashable) else object()
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.prng_key
    ):
        return object()
    array = np.asarray(value)
    return array.dtype.name, array.shape, array.tobytes()


def _parameters(params: dict[str, Any]) -> Hashable:
    """Derivative rules are new objects in every trace. JAX's own follow from their function."""
    callee = params.get("call_jaxpr")
    if callee is not None and is_in_jax(callee.jaxpr.debug_info.func_src_info):
        params = {name: value for name, value in params.items() if name not in _DERIVATIVE_RULES}
    return tuple((name, _content(value)) for name, value in params.items())


def _equations(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _content(atom.val), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(
        (
            eqn.primitive,
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            _parameters(eqn.params),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _sizes(value: Any) -> Iterator[int]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _sizes(item)
    elif _is_jaxpr(value):
        for eqn in value.eqns:
            yield from (math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
            yield from _sizes(list(eqn.params.values()))


class _Program:
    def __init__(self, jaxpr: Any, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self.content = _equations(jaxpr), out_tree
        self.hash = hash(self.content)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.content == other.content


def _apply(fn: Callable, *arguments: PyTree) -> PyTree:
    return fn(*arguments)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype alone: the program must not depend on where its data live."""
    try:
        aval = jax.typeof(leaf)
    except TypeError:
        raise TypeError(
            f"args must hold arrays and numbers, not {type(leaf).__name__}. "
            "Bind anything else with functools.partial or a closure."
        ) from None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@jax.tree_util.register_pytree_node_class
class Closure:
    """`lambda *inputs: fn(*inputs, *args)`, traced for inputs shaped like the examples."""

    def __init__(self, program: _Program, consts: list, owned: list, args: list) -> None:
        self.program, self.consts, self.owned, self.args = program, consts, owned, args

    @classmethod
    def trace(cls, fn: Callable, examples: tuple, args: tuple) -> tuple["Closure", PyTree]:
        """The closure, and the shapes of its result."""
        owned = (fn,) if holds_only_arrays(fn) else ()
        if owned:
            fn = _apply
        elif not isinstance(fn, Hashable):
            fn = fn.__call__
        first, last = jax.tree.map(_abstract, (owned, args))
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*first, *examples, *last)
        program = _Program(traced.jaxpr, jax.tree.structure(shapes))
        data = list(traced.consts), jax.tree.leaves(owned), jax.tree.leaves(args)
        return cls(program, *data), shapes

    def __call__(self, *inputs: PyTree) -> PyTree:
        operands = *self.owned, *jax.tree.leaves(inputs), *self.args
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.consts, *operands)
        return jax.tree.unflatten(self.program.out_tree, results)

    @property
    def elements(self) -> int:
        """The size of its largest intermediate array: a measure of the cost of one call."""
        return max(_sizes(self.program.jaxpr), default=1)

    def tree_flatten(self) -> tuple[tuple, _Program]:
        return (self.consts, self.owned, self.args), self.program

    @classmethod
    def tree_unflatten(cls, program: _Program, data: tuple) -> "Closure":
        return cls(program, *data)

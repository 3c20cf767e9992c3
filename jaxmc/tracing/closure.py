"""A user's function as a pytree: its program is the structure, all its data are the leaves.

Batch-aware loops need every array as an explicit operand. Programs compare by content, so a new
lambda around new data reuses the compiled sampler.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from jaxmc.arguments import require_intact, require_unmasked
from jaxmc.draws import PyTree
from jaxmc.target import evaluating
from jaxmc.xla import compat, jaxprs

_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


def _content(value: Any, rules: bool = True) -> Hashable:
    """What two equal programs, or two equal parameters of an equation, have in common."""
    if jaxprs.is_jaxpr(value):
        jaxpr, consts = compat.open_jaxpr(value)
        # Even one jaxpr is read anew: its literals and its rules may share a user's NumPy array.
        return _equations(jaxpr, rules), _content(list(consts))
    if isinstance(value, tuple | list):
        return tuple(_content(item, rules) for item in value)
    if isinstance(value, type) or not (hasattr(value, "__array__") or isinstance(value, float)):
        try:
            hash(value)
        except TypeError:
            return object()
        return value
    if isinstance(value, jax.core.Tracer):
        return object()
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, array.tobytes()


def _derivative(eqn: Any) -> Hashable:
    """What a custom derivative computes today. The rule itself is a new object in every trace."""
    rule = eqn.params.get("jvp_jaxpr_fun")
    source = "" if rule is None else str(rule.debug_info.func_src_info)
    # JAX's own rules follow from their function, but `defjvps` wraps a user's rule in one of JAX's.
    if compat.is_in_jax(source) and "custom_derivatives" not in source:
        return None

    # What the function closes over comes first, and has no derivative.
    skip = eqn.params.get("num_consts", 0)

    def pull_back(*operands: Any) -> Any:
        def inexact_results(*free: Any) -> list:
            results = jaxprs.apply(eqn, (*operands[:skip], *free))
            return [r for r in results if jnp.issubdtype(r.dtype, jnp.inexact)]

        results, pull = jax.vjp(inexact_results, *operands[skip:])
        return pull(results)

    try:
        return _content(jax.make_jaxpr(pull_back)(*(abstract(v.aval) for v in eqn.invars)), False)
    except Exception:  # A rule that cannot be traced here may still work elsewhere.
        return object()


def _parameters(eqn: Any, rules: bool) -> Hashable:
    plain = [(k, _content(v, rules)) for k, v in eqn.params.items() if k not in _DERIVATIVE_RULES]
    return *plain, _derivative(eqn) if rules and len(plain) < len(eqn.params) else None


def _equations(jaxpr: Any, rules: bool = True) -> Hashable:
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
            _parameters(eqn, rules),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _largest(atoms: Iterable) -> int:
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=1)


def count_operations(jaxpr: Any) -> int:
    """About how many scalar operations a jaxpr takes. A `while` counts for one round."""
    total = 0
    for eqn in jaxpr.eqns:
        repeats = eqn.params["length"] if eqn.primitive.name == "scan" else 1
        inner = sum(map(count_operations, jaxprs.bodies(eqn.params.values())))
        total += repeats * inner or _largest((*eqn.invars, *eqn.outvars))
    return total


def _used(jaxpr: Any) -> set:
    atoms = list(jaxpr.outvars)
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("jit", "pjit"):
            inner = compat.open_jaxpr(compat.callee(eqn.params)[0])[0]
            atoms += itertools.compress(eqn.invars, map(_used(inner).__contains__, inner.invars))
        else:
            atoms += eqn.invars
    return set(jaxprs.variables(atoms))


class _Program:
    def __init__(self, jaxpr: Any, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree

    @functools.cached_property
    def content(self) -> Hashable:
        return _equations(self.jaxpr), self.out_tree

    @functools.cached_property
    def hash(self) -> int:
        return hash(self.content)

    @functools.cached_property
    def elements(self) -> int:
        return _largest(var for eqn in jaxprs.equations(self.jaxpr) for var in eqn.outvars)

    @functools.cached_property
    def operations(self) -> int:
        return max(1, count_operations(self.jaxpr))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.content == other.content


def abstract(aval: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype alone: the program must not depend on where its data live."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_data(leaf: Any) -> bool:
    try:
        jax.typeof(leaf)
    except TypeError:
        return False
    return True


def snapshot(tree: PyTree) -> PyTree:
    """Copies the NumPy arrays, which JAX may otherwise read after the caller has changed them."""

    def own(leaf: Any) -> Any:
        on_host = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic)
        return np.array(leaf) if on_host else leaf

    return jax.tree.map(own, tree)


@jax.tree_util.register_pytree_node_class
class Closure:
    """`lambda *inputs: fn(*inputs, *args)`, traced for inputs shaped like the examples."""

    def __init__(self, program: _Program, consts: list, args: list) -> None:
        self.program, self.consts, self.args = program, consts, args

    @classmethod
    def trace(cls, fn: Callable, examples: tuple, args: tuple) -> tuple["Closure", PyTree]:
        """The closure, and the shapes of its result. Leaves that are not data are constants."""
        leaves, tree = jax.tree.flatten((fn, args))
        on_host = {
            at: ("The function", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
            for at, (path, leaf) in enumerate(jax.tree.leaves_with_path((fn, args)))
            if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        }
        for at, name in on_host.items():
            require_unmasked(leaves[at], name)

        def with_data(is_data: Callable[[Any], bool]) -> tuple[Closure, PyTree]:
            data = {at: leaf for at, leaf in enumerate(leaves) if is_data(leaf)}

            # New each time: JAX would reuse the trace of an old function, stale values and all.
            def call(inputs: tuple, values: list) -> PyTree:
                given = dict(enumerate(leaves)) | dict(zip(data, values, strict=True))
                fn, args = jax.tree.unflatten(tree, given.values())
                return fn(*inputs, *args)

            types = [abstract(jax.typeof(leaf)) for leaf in data.values()]
            with compat.varying_unchecked(), evaluating(examples):
                traced, shapes = jax.make_jaxpr(call, return_shape=True)(examples, types)
                program = _Program(traced.jaxpr, jax.tree.structure(shapes))
                hash(program)  # Its derivative rules are traced now, under these settings.
            used = _used(traced.jaxpr)
            for at, var in zip(reversed(data), reversed(traced.jaxpr.invars), strict=False):
                if at in on_host and var in used:
                    require_intact(leaves[at], on_host[at])
            return cls(program, *snapshot((list(traced.consts), list(data.values())))), shapes

        try:
            return with_data(_is_data)
        except (TypeError, IndexError):
            # A Python number may be a setting, such as a size or a module's `inference` flag.
            if not any(isinstance(leaf, int | float) for leaf in leaves):
                raise
        return with_data(lambda leaf: _is_data(leaf) and not isinstance(leaf, int | float))

    def __call__(self, *inputs: PyTree) -> PyTree:
        operands = *jax.tree.leaves(inputs), *self.args
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.consts, *operands)
        return jax.tree.unflatten(self.program.out_tree, results)

    def part(self, pick: Callable[[PyTree], PyTree]) -> "Closure":
        """The closure of `pick(result)`, with only the equations and the data that it needs."""
        jaxpr = self.program.jaxpr
        results, out_tree = jax.tree.flatten(
            pick(jax.tree.unflatten(self.program.out_tree, jaxpr.outvars))
        )
        live, equations = set(jaxprs.variables(results)), []
        for eqn in reversed(jaxpr.eqns):
            if live.intersection(eqn.outvars):
                live.update(jaxprs.variables(eqn.invars))
                equations.append(eqn)
        inputs = jaxpr.invars[: len(jaxpr.invars) - len(self.args)]
        named = zip(
            (*jaxpr.constvars, *jaxpr.invars[len(inputs) :]),
            (*self.consts, *self.args),
            strict=True,
        )
        data = {var: value for var, value in named if var in live}
        pruned = compat.new_jaxpr(jaxpr, [*inputs, *data], results, equations[::-1])
        return Closure(_Program(pruned, out_tree), [], list(data.values()))

    def with_literals_as_data(self) -> "Closure":
        """The same function, with one program for all values of its outermost Python numbers."""
        jaxpr, lifted = self.program.jaxpr, {}

        def lift(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return atom
            lifted[var := Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return var

        equations = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
        results = list(map(lift, jaxpr.outvars))
        inputs = [*jaxpr.invars, *jaxpr.constvars, *lifted]
        program = _Program(
            compat.new_jaxpr(jaxpr, inputs, results, equations), self.program.out_tree
        )
        return Closure(program, [], [*self.args, *self.consts, *lifted.values()])

    def with_unread_constant(self) -> "Closure":
        """The closure, with `stop_gradient` on the `args` that it never reads."""
        jaxpr, used = self.program.jaxpr, _used(self.program.jaxpr)
        pairs = zip(jaxpr.invars[len(jaxpr.invars) - len(self.args) :], self.args, strict=True)
        args = [arg if var in used else jax.lax.stop_gradient(arg) for var, arg in pairs]
        return Closure(self.program, self.consts, args)

    @property
    def reads_input(self) -> bool:
        """Whether any equation or result uses an input, and not only the data."""
        jaxpr = self.program.jaxpr
        return not _used(jaxpr).isdisjoint(jaxpr.invars[: -len(self.args) or None])

    @property
    def elements(self) -> int:
        """The size of its largest intermediate array: a measure of the cost of one call."""
        return self.program.elements

    @property
    def operations(self) -> int:
        return self.program.operations

    def calls(self, primitive: str) -> bool:
        return any(eqn.primitive.name == primitive for eqn in jaxprs.equations(self.program.jaxpr))

    def tree_flatten(self) -> tuple[tuple, _Program]:
        hash(self.program)  # That may trace, which must not happen while JAX looks up a cache.
        return (self.consts, self.args), self.program

    @classmethod
    def tree_unflatten(cls, program: _Program, data: tuple) -> "Closure":
        return cls(program, *data)

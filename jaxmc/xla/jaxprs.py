"""Walking and running jaxprs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jax.extend.core import Literal

from jaxmc.xla import compat


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def variables(atoms: Iterable) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bodies(parameters: Iterable) -> Iterator:
    """The jaxprs among the values of an equation's parameters."""
    for value in parameters:
        if isinstance(value, tuple | list):
            yield from bodies(value)
        elif is_jaxpr(value):
            yield value


def equations(*values: Any) -> Iterator:
    """The equations of any jaxprs among these, and of their calls, branches and loops."""
    for jaxpr in bodies(values):
        for eqn in jaxpr.eqns:
            yield eqn
            yield from equations(*eqn.params.values())


def apply(eqn: Any, operands: Sequence) -> list:
    """The results of an equation, as a list even if there is one."""
    results = compat.bind(eqn.primitive, operands, eqn.params)
    return results if eqn.primitive.multiple_results else [results]


def interpret(jaxpr: Any, inputs: Iterable, equation: Callable, literal: Callable) -> list:
    """Runs an open jaxpr on values of any kind. `inputs` has its constants, then its arguments.

    `equation(eqn, operands)` gives the results of an equation, and `literal(value, aval)` a number.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atoms: Iterable) -> list:
        return [literal(a.val, a.aval) if isinstance(a, Literal) else values[a] for a in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, equation(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)

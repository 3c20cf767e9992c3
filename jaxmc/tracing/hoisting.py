"""Takes the matrix products that do not depend on x out of a log density.

A policy encodes its state and then scores an action. A search evaluates and bounds the score at
every step, and XLA does not move the encoder out of that loop. The same holds for the state's share
of a first layer, by the identity [s, a] · W = s · W₁ + a · W₂, with W cut where s and a are joined.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxmc.draws import PyTree
from jaxmc.tracing.closure import Closure
from jaxmc.xla import jaxprs


def _read(values: dict, atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values.get(atom)


def _run(eqn: Any, values: dict) -> None:
    results = jaxprs.apply(eqn, [_read(values, atom) for atom in eqn.invars])
    values.update(zip(eqn.outvars, results, strict=True))


def _joined_operand(eqn: Any, joins: dict, fixed: dict) -> int | None:
    """Which operand of a product with a fixed matrix joins fixed and varying parts, if one does."""
    if eqn.primitive.name != "dot_general":
        return None
    for side, atom in enumerate(eqn.invars):
        join = None if isinstance(atom, Literal) else joins.get(atom)
        if join is None or _read(fixed, eqn.invars[1 - side]) is None:
            continue
        summed = tuple(eqn.params["dimension_numbers"][0][side]) == (join.params["dimension"],)
        mixed = any(_read(fixed, part) is not None for part in join.invars)
        # In half precision, two products would round otherwise than one.
        if summed and mixed and eqn.outvars[0].aval.dtype.itemsize >= 4:
            return side
    return None


def _share(eqn: Any, side: int, join: Any, values: dict, parts: list[bool]) -> Array:
    """The product's terms that come from the chosen `parts` of its joined operand."""
    matrix = _read(values, eqn.invars[1 - side])
    (axis,) = eqn.params["dimension_numbers"][0][1 - side]
    lengths = (part.aval.shape[join.params["dimension"]] for part in join.invars)
    stretches = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    terms = []
    for part, stretch in itertools.compress(zip(join.invars, stretches, strict=True), parts):
        operands = [_read(values, part), lax.slice_in_dim(matrix, *stretch, axis=axis)]
        terms += jaxprs.apply(eqn, operands[::-1] if side else operands)
    return functools.reduce(jnp.add, terms)


def hoisted(density: Closure, x: PyTree) -> Closure:
    """The same function of points like `x`, with those products computed now and kept as data."""
    jaxpr = density.program.jaxpr
    count = len(jaxpr.invars) - len(density.args)
    names, data = (*jaxpr.constvars, *jaxpr.invars[count:]), (*density.consts, *density.args)
    if jaxpr.effects:
        return density
    fixed = dict(zip(names, lax.stop_gradient(data), strict=True))
    joins: dict[Any, Any] = {}
    done: dict[int, list[Array]] = {}  # by the place of the equation
    shares: dict[int, tuple[int, list[bool]]] = {}  # the joined operand, and its varying parts
    for place, eqn in enumerate(jaxpr.eqns):
        if all(_read(fixed, atom) is not None for atom in eqn.invars):
            _run(eqn, fixed)
            # Cheaper steps stay, since the bounds read facts from them, such as exp(t) > 0.
            inner = eqn, *jaxprs.equations(*eqn.params.values())
            if any(e.primitive.name in ("dot_general", "conv_general_dilated") for e in inner):
                done[place] = [fixed[var] for var in eqn.outvars]
        elif eqn.primitive.name == "concatenate":
            joins[eqn.outvars[0]] = eqn
        elif (side := _joined_operand(eqn, joins, fixed)) is not None:
            join = joins[eqn.invars[side]]
            known = [_read(fixed, part) is not None for part in join.invars]
            done[place] = [_share(eqn, side, join, fixed, known)]
            shares[place] = side, [not part for part in known]

    def rest(x: PyTree, data: tuple, done: dict[int, list[Array]]) -> Array:
        values = dict(
            zip((*jaxpr.invars[:count], *names), (*jax.tree.leaves(x), *data), strict=True)
        )
        for place, eqn in enumerate(jaxpr.eqns):
            if place in shares:
                side, parts = shares[place]
                own = _share(eqn, side, joins[eqn.invars[side]], values, parts)
                values[eqn.outvars[0]] = own + done[place][0]
            elif place in done:
                values.update(zip(eqn.outvars, done[place], strict=True))
            else:
                _run(eqn, values)
        return _read(values, jaxpr.outvars[0])

    return Closure.trace(rest, (x,), (data, done))[0].part(lambda y: y) if done else density

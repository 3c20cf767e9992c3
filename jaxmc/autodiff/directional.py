"""The score of a one-dimensional target along C directions: its values, and bounds on it.

With the parameters θ and a direction v, the score is s(x) = d log f(x; θ + t v) / dt at t = 0. Each
of a few parameters is a direction of its own, of the size 1 + |θ|. Many are moved all at once, by
random multiples of that size. The derivative is a program like any other, so `bounds` encloses it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import bounds
from jaxmc.autodiff import scores
from jaxmc.autodiff.linear import FEW_PARAMETERS, moving_leaves
from jaxmc.autodiff.quotients import steadied
from jaxmc.autodiff.substitution import substituted
from jaxmc.bounds.errors import UsersRuleError
from jaxmc.draws import PyTree
from jaxmc.tracing.problem import Problem
from jaxmc.xla import compat

# One alone would too often be nearly orthogonal to a jump in the score.
_RANDOM_DIRECTIONS = 2


def as_point(problem: Problem, x: Array) -> PyTree:
    """A scalar as a point of the base."""
    (example,) = jax.tree.leaves(problem.base.example())
    return problem.base.unflatten([x.reshape(example.shape)])


def are_few(parameters: list[Array]) -> bool:
    """Whether each number in them is a direction of its own."""
    real = not any(map(jnp.iscomplexobj, parameters))
    return real and sum(leaf.size for leaf in parameters) <= FEW_PARAMETERS


def units(parameter: Array) -> Array:
    size = jnp.nan_to_num(jnp.abs(lax.stop_gradient(parameter)), posinf=0)
    return (1 + size).astype(parameter.dtype)


def _directions(parameters: list[Array]) -> list[Array]:
    """For each array of parameters, `[C, *shape]`."""
    ends = np.cumsum([0, *(leaf.size for leaf in parameters)])
    if are_few(parameters):
        steps = jnp.eye(max(ends[-1], 1))
    else:  # No entry is near zero, which would hide the score of that parameter.
        steps = jax.random.uniform(jax.random.key(0), (_RANDOM_DIRECTIONS, ends[-1]), minval=-1)
        steps += jnp.where(steps < 0, -0.5, 0.5)
    return [
        steps[:, a:b].reshape(len(steps), *leaf.shape).astype(leaf.dtype) * units(leaf)[None]
        for leaf, a, b in zip(parameters, ends, ends[1:], strict=False)
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_two(greater: bool, a: Array, b: Array) -> Array:
    return lax.max(a, b) if greater else lax.min(a, b)


@_of_two.defjvp
def _of_two_jvp(greater: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), (da, db) = primals if greater else primals[::-1], tangents
    return _of_two(greater, *primals), jnp.where(a > b, da, jnp.where(a < b, db, (da + db) / 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _of_many(greatest: bool, axes: tuple[int, ...], a: Array) -> Array:
    return a.max(axes) if greatest else a.min(axes)


@_of_many.defjvp
def _of_many_jvp(greatest: bool, axes: tuple, primals: tuple, tangents: tuple) -> tuple:
    result = _of_many(greatest, axes, *primals)
    a, da = (
        jnp.moveaxis(v, axes, range(-len(axes), 0)).reshape(*result.shape, -1)
        for v in (*primals, *tangents)
    )
    winner = (jnp.argmax if greatest else jnp.argmin)(a, -1, keepdims=True)
    places = lax.broadcasted_iota(winner.dtype, a.shape, a.ndim - 1)
    return result, jnp.where(places == winner, da, 0).sum(-1)


@jax.jit
def _always(a: Array) -> Array:
    return jnp.ones(a.shape, bool)


def _for_bounds(equation: Any) -> Callable | None:
    """Stand-ins for the parts of JAX's derivatives that no interval can decide.

    The winner of a maximum is found by `a == max(a, b)`. And `logsumexp` drops a shift that is not
    finite, though its derivative is then NaN either way.
    """
    op, operand = equation.primitive.name, equation.invars[:1]
    if op == "is_finite" and "logsumexp" in compat.made_by(equation):
        return _always
    if op not in ("max", "min", "reduce_max", "reduce_min"):
        return None
    if not (jnp.issubdtype(operand[0].aval.dtype, jnp.floating) and operand[0].aval.size):
        return None
    if op in ("max", "min"):
        return functools.partial(_of_two, op == "max")
    return functools.partial(_of_many, op == "reduce_max", tuple(equation.params["axes"]))


class Values(NamedTuple):
    density: Array  # its log
    height: Array  # the same with the base's
    score: Array  # [C]


class Score:
    """The score along each direction. `moving` says which leaves of the problem are parameters."""

    def __init__(self, problem: Problem, moving: tuple[bool, ...]) -> None:
        self._problem, example = problem, jnp.zeros((), problem.base.float_dtype)
        self._parameters, self._problem_at = moving_leaves(problem, moving)
        self._directions = _directions(self._parameters)
        self.count = len(self._directions[0])
        self._forward = True
        try:
            jax.eval_shape(self.at, example)
        except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward mode.
            self._forward = False
        #: From the ends of a stretch and a point of it to an `Enclosure`, with a slope about that.
        self.enclose: Callable | None = jax.jit(self._enclose, inline=True)
        try:
            jax.eval_shape(self.enclose, example, example, example)
        # A user's rule for a function, if it is known by name alone, does not fit its derivative.
        except (bounds.NoRuleError, UsersRuleError):
            self.enclose = None

    def _point(self, x: Array) -> PyTree:
        return self._problem.base.inside(as_point(self._problem, x))

    def _height(self, parameters: list[Array], point: PyTree) -> tuple[Array, Array]:
        problem = self._problem_at(parameters)
        density = problem.log_density(point)
        return density + scores.log_base(problem.base, point), density

    def _values(self, of_both: Callable, point: PyTree) -> Values:
        def fn(parameters: list[Array]) -> tuple[Array, Array]:
            return steadied(of_both)(parameters, point)

        def forward(direction: list[Array]) -> tuple:
            return jax.jvp(fn, (self._parameters,), (direction,), has_aux=True)

        if self._forward:
            height, score, density = jax.vmap(forward, 0, (None, 0, None))(self._directions)
            return Values(density, height, score)
        (height, density), slopes = jax.value_and_grad(fn, has_aux=True)(self._parameters)
        pairs = zip(slopes, self._directions, strict=True)
        parts = ((slope[None] * own).reshape(self.count, -1).sum(1) for slope, own in pairs)
        score = functools.reduce(jnp.add, (part.real.astype(height.dtype) for part in parts))
        return Values(density, height, score)

    def at(self, x: Array) -> Values:
        return self._values(self._height, self._point(x))

    def _enclose(self, *places: Array) -> bounds.Enclosure:
        height = substituted(self._height, _for_bounds)
        points = map(self._point, places)
        return bounds.enclose_sloped(lambda point: self._values(height, point).score, *points)

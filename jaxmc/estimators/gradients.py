"""Unbiased derivatives of the estimates, from the score `s = d log f` at the draws.

    d log Z = E[s]        d E[h] = E[dh] + Cov(h, s)        d entropy = -Cov(log f, s)

The entropy of a readout is that of x plus E[j], where j is the readout's log Jacobian.

A moving wall adds a term, from `autodiff/walls.py`. With several coordinates an expectation also
gets the control variate of `stein.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.autodiff import jumps, scores
from jaxmc.autodiff.flow import Flow
from jaxmc.autodiff.walls import NODES, Walls
from jaxmc.draws import PyTree
from jaxmc.estimators import averages, stein
from jaxmc.estimators.averages import Moments
from jaxmc.estimators.mending import Mending
from jaxmc.estimators.race import Race
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem

Quantity = Literal["log_normalizer", "expectation", "entropy"]

_ONE_DRAW = (
    "An unbiased gradient with respect to the target's parameters is a covariance, which needs "
    "num_draws of 2 or more."
)


class Inputs(NamedTuple):
    problem: Problem
    fn: Closure | None  # h, or for the entropy j
    race: Race
    moments: list[Moments]


def _stretch(problem: Problem, log_jacobian: Closure | None, x: PyTree) -> Array:
    return jnp.asarray(log_jacobian(x) if log_jacobian else 0.0, problem.base.float_dtype)


def averaged(quantity: Quantity, problem: Problem, fn: Closure | None, x: PyTree) -> list[Array]:
    """What the quantity takes the mean of, as floats of single precision or more."""
    if quantity == "entropy":
        return [scores.log_joint(problem, x) - _stretch(problem, fn, x)]
    if fn is None:
        return []

    def as_float(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        wide = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize >= 4
        return lax.convert_element_type(leaf, leaf.dtype if wide else problem.base.float_dtype)

    return [as_float(leaf) for leaf in jax.tree.leaves(fn(x))]


def averager(
    quantity: Quantity, mending: Mending | None, problem: Problem, fn: Closure | None
) -> Callable[[PyTree], list[Array]]:
    """`averaged` of a point. With a `mending`, an entropy takes log f as its draws do."""
    if mending is None:
        return functools.partial(averaged, quantity, problem, fn)
    mended = mending(problem)
    return lambda x: [mended(x, scores.log_joint(problem, x)) - _stretch(problem, fn, x)]


def _moves(problem: Problem, moving: Problem) -> bool:
    """Whether the density depends on a moving parameter, apart from its walls."""
    graph = Flow.of(
        lambda x, own: scores.log_joint(own, x), problem.base.example(), problem, moving
    )
    return graph.marks(*graph.outputs).moves


@dataclasses.dataclass(frozen=True)
class ScoreRule:
    quantity: Quantity
    mending: Mending | None = None
    shares_work = False

    def _walls(self, inputs: Inputs, moving: Inputs) -> Walls:
        def functions(x: PyTree, parameters: tuple) -> list[Array]:
            problem, fn = parameters
            return [scores.log_joint(problem, x), *averaged(self.quantity, problem, fn, x)]

        return Walls(functions, inputs[:2], moving[:2])

    def refusals(self, shapes: Inputs, moving: Inputs) -> list[str]:
        walls = self._walls(shapes, moving)
        in_density, *in_results = walls.jumps
        common = jumps.refusal("the log density", in_density)
        for factor in moving.problem.base.factors:
            if any(jax.tree.leaves(factor)) and not scores.has_density(factor):
                common = f"This gradient needs {type(factor).__name__} to define log_density(x)."
        if shapes.race.status.size == 1 and in_results:
            moves = walls.move_mass or _moves(shapes.problem, moving.problem)
            common = common or _ONE_DRAW * moves
        return [common or jumps.refusal("fn", found) for found in in_results or [""]]

    def failed(self, inputs: Inputs) -> list[Array]:
        return max(1, len(inputs.moments)) * [inputs.race.status.max() != 0]

    def surrogate(self, inputs: Inputs, moving: Inputs) -> list[Array]:
        problem, fn, race, moments = inputs
        count, walls = len(race.status), self._walls(inputs, moving)
        fixed = averager(self.quantity, self.mending, *lax.stop_gradient((problem, fn)))

        def terms(x: PyTree) -> list[Array]:
            # The mean of the other draws, which is independent of this one, is this far below.
            pairs = zip(moments, fixed(x), strict=True)
            shifts = [moment.centre(h) / max(count - 1, 1) for moment, h in pairs]

            def centred(point: PyTree) -> list[Array]:
                rows = zip(moments, fixed(point), shifts, strict=True)
                return [moment.centre(h) + shift for moment, h, shift in rows]

            def gains(point: PyTree) -> list[Array]:
                """What mass that is added at a point adds to each result."""
                if self.quantity == "expectation":
                    return centred(point)
                return [jnp.ones((), problem.base.float_dtype) - sum(centred(point))]

            score = scores.log_joint(problem, x)
            found = [h * score.astype(h.dtype) for h in centred(x)]
            if self.quantity == "expectation":
                found = list(map(jnp.add, found, averaged(self.quantity, problem, fn, x)))
            else:
                found = [_stretch(problem, fn, x) - found[0] if found else score]
            if walls.exist:
                found = list(map(jnp.add, found, walls.terms(inputs[:2], x, gains)))
            return found

        elements = max(problem.elements, fn.elements if fn else 1)
        results = averages.mean(terms, race.points, elements * (NODES if walls.exist else 1))
        if self.quantity == "expectation" and count > 1 and _moves(problem, moving.problem):
            found = stein.controls(problem, moving.problem, fixed, race.points, moments, elements)
            results = [result + found.get(index, 0) for index, result in enumerate(results)]
        return results

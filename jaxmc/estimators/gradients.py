"""Unbiased derivatives of the estimates, from the score `s = d log f` at the draws.

    d log Z = E[s]        d E[h] = E[dh] + Cov(h, s)        d entropy = -Cov(log f, s)

The entropy of a readout is that of x plus E[j], where j is the readout's log Jacobian.

A moving end adds a term. With one coordinate that term is the density at the end. With more, the
draws are carried along with the ends, which turns it into derivatives in `x`.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.autodiff import flow, jumps, scores
from jaxmc.draws import PyTree
from jaxmc.estimators import averages
from jaxmc.estimators.averages import Moments
from jaxmc.estimators.race import Race
from jaxmc.measures.product import Product
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem

Quantity = Literal["log_normalizer", "expectation", "entropy"]

_ONE_DRAW = (
    "An unbiased gradient with respect to the target's parameters is a covariance, which needs "
    "num_draws of 2 or more."
)
_CARRIED = (
    " The ends of the base are being differentiated too, and in several dimensions they move every "
    "jump in x. If that is not wanted, apply jax.lax.stop_gradient to the ends."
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


def _carried(base: Product, moving: Product) -> list[bool]:
    """Which factors' draws are carried along with their ends."""
    low, high = scores.moving_ends(base, moving)
    return [not _is_a_line(base) and (a or b) for a, b in zip(low, high, strict=True)]


def _moves(problem: Problem, moving: Problem) -> bool:
    """Whether the law of the draws depends on a moving parameter."""

    def law(problem: Problem) -> tuple:
        support = problem.base.support()
        return support, scores.log_joint(problem, support.low)

    return any(flow.moved_by(law, problem, moving))


def _is_a_line(base: Product) -> bool:
    return base.size == len(base.factors) == 1 and all(map(scores.has_density, base.factors))


def _carry(base: Product, carried: list[bool], x: PyTree) -> tuple[PyTree, Array]:
    """The same point, keeping its share of the way between the ends, and the log Jacobian."""
    leaves, log_jacobian = jax.tree.leaves(x), jnp.zeros((), base.float_dtype)
    for index, factor in enumerate(base.factors):
        if not carried[index]:
            continue
        low, high = lax.stop_gradient(factor.support())
        first, last = map(scores.displacement, factor.support())
        bounded = jnp.isfinite(low) & jnp.isfinite(high)
        stretch = jnp.where(bounded, 1 / (high - low), 0.0) * (last - first)
        along = jnp.where(bounded, leaves[index] - low, 0.0)
        leaves[index] += jnp.where(bounded, first, first + last) + along * stretch
        log_jacobian += stretch.sum().astype(base.float_dtype)
    return base.unflatten(leaves), log_jacobian


@dataclasses.dataclass(frozen=True)
class ScoreRule:
    quantity: Quantity
    shares_work = False

    def refusals(self, shapes: Inputs, moving: Inputs) -> list[str]:
        base, carried = shapes.problem.base, _carried(shapes.problem.base, moving.problem.base)

        def functions(x: PyTree, parameters: tuple) -> list[Array]:
            problem, fn = parameters
            return [scores.log_joint(problem, x), *averaged(self.quantity, problem, fn, x)]

        in_density, *in_results = jumps.moving_jumps(
            functions, base.example(), shapes[:2], moving[:2], carried
        )

        def explain(function: str, operation: str) -> str:
            return operation and jumps.refusal(function, operation) + _CARRIED * any(carried)

        common = explain("the log density", in_density)
        for factor in moving.problem.base.factors:
            if any(jax.tree.leaves(factor)) and not scores.has_density(factor):
                common = f"This gradient needs {type(factor).__name__} to define log_density(x)."
        if shapes.race.status.size == 1 and in_results and _moves(shapes.problem, moving.problem):
            common = common or _ONE_DRAW
        return [common or explain("fn", found) for found in in_results or [""]]

    def surrogate(self, inputs: Inputs, moving: Inputs) -> list[Array]:
        # An invalid value would not make every derivative NaN by itself.
        known = jnp.where(inputs.race.status.max() == 0, 1.0, jnp.nan)

        def flagged(leaf: Array, moves: bool = True) -> Array:
            return leaf * known.astype(leaf.dtype) if moves else leaf

        results = self._surrogate(jax.tree.map(flagged, inputs, moving), moving)
        return [flagged(result) for result in results]

    def _surrogate(self, inputs: Inputs, moving: Inputs) -> list[Array]:
        problem, fn, race, moments = inputs
        count, carried = len(race.status), _carried(problem.base, moving.problem.base)

        def terms(x: PyTree) -> list[Array]:
            x, log_jacobian = _carry(problem.base, carried, x)
            height = scores.log_joint(problem, x)
            score = height + log_jacobian
            if self.quantity == "log_normalizer":
                return [score]
            if self.quantity == "entropy":
                stretch = _stretch(problem, fn, x)
                values = [height - stretch]
            else:
                values = averaged(self.quantity, problem, fn, x)
            # Centring on the mean of all draws, times this, is centring on the mean of the others.
            spread = [
                lax.stop_gradient(moment.centre(h))
                * (count / max(count - 1, 1))
                * score.astype(h.dtype)
                for moment, h in zip(moments, values, strict=True)
            ]
            if self.quantity == "entropy":
                return [log_jacobian + stretch - spread[0]]
            return [h + covariance for h, covariance in zip(values, spread, strict=True)]

        elements = max(problem.elements, fn.elements if fn else 1)
        results = averages.mean(terms, race.points, elements)
        for end in scores.ends(problem, moving.problem) if _is_a_line(problem.base) else []:
            if end is not None:
                results = list(map(jnp.add, results, self._boundary_terms(inputs, end)))
        return results

    def _boundary_terms(self, inputs: Inputs, end: scores.End) -> list[Array]:
        problem, fn, race, moments = lax.stop_gradient(inputs)
        density = jnp.exp(end.log_joint + race.log_inverse)
        values = averaged(self.quantity, problem, fn, end.x)
        gains = [moment.centre(h) for moment, h in zip(moments, values, strict=True)]
        if self.quantity != "expectation":
            gains = [jnp.ones_like(density) - sum(gains)]
        return [
            jnp.where(density > 0, density.astype(gain.dtype) * gain, 0.0)
            * end.outwards.astype(gain.dtype)
            for gain in gains
        ]

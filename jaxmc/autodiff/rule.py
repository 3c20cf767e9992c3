"""Gives finished results the first derivative of a surrogate function.

For results r that a search found from the inputs θ, and a rule's surrogate S, the value stays r and
the tangent is (∂S/∂θ) dθ. Where the rule refuses, the tangent is an error if it is used.
"""

import functools
from collections.abc import Hashable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc import tuning
from jaxmc.autodiff import linear
from jaxmc.autodiff.no_gradient import refused
from jaxmc.draws import PyTree
from jaxmc.xla.compat import vary_like, varying_unchecked


class Rule(Hashable, Protocol):
    """`moving` is structured like `inputs`, and says which leaves are being differentiated.

    A rule whose surrogate has no reverse mode defines `pull_back(inputs, moving, *cotangents)`, or
    `in_reverse`, a rule whose surrogate has one. A rule whose derivative can itself fail defines
    `explain(inputs)`, for the error of an eager call.
    """

    @property
    def shares_work(self) -> bool:
        """Whether most of the surrogate's work is the same for all results and all keys."""

    def surrogate(self, inputs: Any, moving: Any) -> list[Array]:
        """Arrays whose derivatives are those of the results. Their values do not matter."""

    def failed(self, inputs: Any) -> list[Array]:
        """For each result, where it is not certified. There the surrogate must only be finite."""

    def refusals(self, shapes: Any, moving: Any) -> list[str]:
        """For each result, why its derivative would be wrong, or an empty string."""


def with_derivative(rule: Rule, results: list[Array], inputs: PyTree) -> list[Array]:
    """`results` unchanged, with the rule's derivative with respect to `inputs`."""
    leaves, tree = jax.tree.flatten(inputs)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return results
    operands = jax.lax.stop_gradient(results), [jnp.asarray(leaf) for leaf in leaves]
    # Inside `shard_map`, this is what sums the gradient of a shared parameter over the devices.
    return _attach((rule, tree, tuning.current()), *vary_like(operands, operands))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(task: tuple, results: list[Array], leaves: list[Array]) -> list[Array]:
    return results


@functools.lru_cache(maxsize=256)
def _refusals(rule: Rule, tree: Any, shapes: tuple, moving: tuple[bool, ...]) -> list[str]:
    with varying_unchecked():
        return rule.refusals(tree.unflatten(shapes), tree.unflatten(moving))


def _attach_jvp(task: tuple, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    (rule, tree, tune), (results, leaves) = task, primals
    moving = tuple(
        not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.dtypes.float0
        for t in tangents[1]
    )
    if not any(moving):
        return _attach(task, results, leaves), [jnp.zeros_like(result) for result in results]
    at = tuple(index for index, moves in enumerate(moving) if moves)
    sources, changes = [leaves[i] for i in at], [jnp.asarray(tangents[1][i]) for i in at]

    shapes = (
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
        for a in map(jax.typeof, leaves)
    )
    refusals = _refusals(rule, tree, tuple(shapes), moving)
    right = tuple(index for index, refusal in enumerate(refusals) if not refusal)
    derivative = linear.Derivative(rule, tree, tune, at, right)
    found = iter(linear.apply(derivative, leaves, [results[i] for i in right], sources, changes))
    return _attach(task, results, leaves), [
        refused(result, changes, refusal) if refusal else next(found)
        for result, refusal in zip(results, refusals, strict=True)
    ]


_attach.defjvp(_attach_jvp, symbolic_zeros=True)

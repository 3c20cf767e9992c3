"""Solvers for `perturb`: each maps scores to the structure with the largest total score.

>>> jaxmc.solvers.top_k(2)(jnp.array([3.0, 1.0, 2.0])).tolist()
[1.0, 0.0, 1.0]
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.arguments import as_count
from jaxmc.discrete.logits import capped, centered
from jaxmc.discrete.ordering import descending, kth_largest
from jaxmc.transforms import relaxations
from jaxmc.transforms.assignment import best_assignment
from jaxmc.transforms.protocol import Solver, custom, over_batch

__all__ = ["Matching", "Solver", "argmax", "custom", "matching", "ranking", "top_k"]


class _OverClasses(Solver):
    """A solver of the last axis, which does not care if every logit moves by the same amount."""

    def center(self, logits: Array) -> Array:
        return centered(logits)

    def is_empty(self, logits: Array) -> Array:
        return (logits == -jnp.inf).all(-1)


@dataclasses.dataclass(frozen=True)
class Argmax(_OverClasses):
    """`[..., n] -> [..., n]`, one-hot. Its relaxation is the softmax."""

    def solve(self, scores: Array) -> Array:
        chosen = jax.nn.one_hot(scores.argmax(-1), scores.shape[-1], dtype=scores.dtype)
        return jnp.where(scores == -jnp.inf, 0, chosen)

    def relax(self, scores: Array, temperature: Array) -> Array:
        return relaxations.soft_one_hot(scores, temperature)


@dataclasses.dataclass(frozen=True)
class KHot(_OverClasses):
    """`[..., n] -> [..., n]`, with ones at the `k` largest scores."""

    k: int

    def solve(self, scores: Array) -> Array:
        index = lax.top_k(scores, self._places(scores))[1]
        chosen = jnp.put_along_axis(jnp.zeros_like(scores), index, 1, -1, inplace=False)
        return jnp.where(scores > -jnp.inf, chosen, 0)

    def relax(self, scores: Array, temperature: Array) -> Array:
        chosen = self.solve(lax.stop_gradient(scores)) > 0
        return relaxations.soft_k_hot(scores, temperature, chosen)

    def center(self, logits: Array) -> Array:
        logits = capped(logits)
        return capped(logits - kth_largest(lax.stop_gradient(logits), self._places(logits)))

    def _places(self, scores: Array) -> int:
        if self.k > scores.shape[-1]:
            raise ValueError(f"top_k({self.k}) needs {self.k} classes, not {scores.shape[-1]}.")
        return self.k


@dataclasses.dataclass(frozen=True)
class Ranking(_OverClasses):
    """`[..., n] -> [..., n, n]`: row `r` is the one-hot of the class with rank `r`, best first."""

    def solve(self, scores: Array) -> Array:
        return self.solve_perturbed(scores, jnp.zeros_like(scores))

    def solve_perturbed(self, logits: Array, noise: Array) -> Array:
        # No one shift suits every rank, so the sum is kept exact instead.
        return jax.nn.one_hot(descending(logits, noise), logits.shape[-1], dtype=logits.dtype)

    def relax(self, scores: Array, temperature: Array) -> Array:
        return relaxations.soft_ranking(scores, temperature)

    def center(self, logits: Array) -> Array:
        # Subtracting the maximum is exact for logits within a factor of two of it.
        logits = capped(logits)
        top = lax.stop_gradient(logits).max(-1, keepdims=True)
        close = (jnp.abs(logits - top) <= jnp.abs(top) / 2) | (logits == -jnp.inf)
        return jnp.where(close.all(-1, keepdims=True), centered(logits), logits)


@dataclasses.dataclass(frozen=True)
class Matching(Solver):
    """`[..., m, n] -> [..., m, n]`: the best assignment of rows to columns, as a 0-1 matrix.

    A pair at -inf is forbidden. If the sides differ, all of the shorter one is matched. The
    relaxation runs `iterations` rounds of Sinkhorn's scaling; `matching` is `Matching()`.

    >>> jaxmc.solvers.Matching(iterations=200)(jnp.array([[3.0, 2.0], [3.0, 0.0]])).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    iterations: int = 100
    ndim = 2

    def solve(self, scores: Array) -> Array:
        def one(matrix: Array) -> Array:
            columns = best_assignment(lax.stop_gradient(matrix)).columns
            chosen = jax.nn.one_hot(columns, matrix.shape[1], dtype=matrix.dtype)
            return jnp.where((columns >= 0).all(), chosen, jnp.nan)

        return _each_matrix(one, self.center(scores))

    def relax(self, scores: Array, temperature: Array) -> Array:
        iterations = as_count(self.iterations, "iterations")
        temperature = jnp.broadcast_to(temperature, (*scores.shape[:-2], 1, 1))
        one = functools.partial(relaxations.soft_matching, iterations=iterations)
        return _each_matrix(one, scores, temperature)

    def center(self, logits: Array) -> Array:
        rows, columns = logits.shape[-2:]
        logits = centered(logits) if rows <= columns else logits
        return centered(logits.mT).mT if rows >= columns else logits

    def is_empty(self, logits: Array) -> Array:
        # Without masks, every row of this problem finds a free column in one step.
        width = max(logits.shape[-2:])
        steps = jnp.where(logits > -jnp.inf, 0, -jnp.inf).astype(logits.dtype)

        def stuck(matrix: Array) -> Array:
            distance = jnp.abs(jnp.arange(len(matrix))[:, None] - jnp.arange(width)[None])
            return (best_assignment(matrix - distance.astype(matrix.dtype)).columns < 0).any()

        wide = steps if steps.shape[-1] == width else steps.mT
        return jnp.vectorize(stuck, signature="(m,n)->()")(wide)


def _each_matrix(function: Callable[..., Array], scores: Array, *others: Array) -> Array:
    """Map over the batch, turning tall matrices on their side."""
    if scores.shape[-2] > scores.shape[-1]:
        return _each_matrix(function, scores.mT, *others).mT
    return over_batch(function, scores.ndim - 2)(scores, *others)


def top_k(k: int) -> Solver:
    """`[..., n] -> [..., n]`, k-hot. A row with fewer than `k` unmasked classes gets them all.

    `top_k(1)` is `argmax`, with its relaxation and its gradients.

    >>> jaxmc.solvers.top_k(2)(jnp.array([-jnp.inf, 1.0, -jnp.inf])).tolist()
    [0.0, 1.0, 0.0]
    """
    return argmax if as_count(k, "k") == 1 else KHot(int(k))


argmax = Argmax()
ranking = Ranking()
matching = Matching()

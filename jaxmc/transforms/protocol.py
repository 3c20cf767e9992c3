"""What `perturb` asks of a solver, and how a plain function becomes one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.discrete.logits import as_logits, working_dtype
from jaxmc.draws import PyTree


class Solver:
    """What `perturb` needs of a solver. Make one with `custom`, or subclass this.

    A subclass must be hashable, and its methods must accept leading batch axes.

    Attributes:
        ndim: How many trailing axes of the logits make one problem; None for all of them.
        relax: `relax(scores, temperature)`, a smooth stand-in for `solve`; None if there is none.

    >>> isinstance(jaxmc.solvers.argmax, jaxmc.solvers.Solver)
    True
    """

    ndim: int | None = 1
    relax: Callable[[Array, Array], Array] | None = None

    def __call__(self, scores: Array) -> PyTree:
        """Solve without noise. The result has the dtype of floating `scores`."""
        scores = as_logits(scores)
        solution = self.solve(scores.astype(working_dtype(scores)))
        if not jnp.issubdtype(scores.dtype, jnp.floating):
            return solution
        return jax.tree.map(lambda leaf: leaf.astype(scores.dtype), solution)

    def solve(self, scores: Array) -> PyTree:
        """The solution, in the dtype of `scores`."""
        raise NotImplementedError

    def solve_perturbed(self, logits: Array, noise: Array) -> PyTree:
        """The solution for `logits + noise`."""
        return self.solve(logits + noise)

    def center(self, logits: Array) -> Array:
        """Logits with the same solutions, moved to where adding noise loses the least."""
        return logits

    def is_empty(self, logits: Array) -> Array:
        """Whether masks leave a problem without a solution; it broadcasts to the batch."""
        return jnp.asarray(False)


def over_batch(function: Callable[..., PyTree], batch_ndim: int) -> Callable[..., PyTree]:
    for _ in range(batch_ndim):
        function = jax.vmap(function)
    return function


class _Custom(Solver):
    def __init__(self, solve: Callable, ndim: int | None, relax: Callable | None) -> None:
        self._functions, self.ndim = (solve, relax), ndim
        if relax is not None:
            self.relax = self._relax

    def solve(self, scores: Array) -> PyTree:
        solution = over_batch(self._functions[0], self._batch_ndim(scores))(scores)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(scores.dtype), solution)

    def _relax(self, scores: Array, temperature: Array) -> Array:
        batch = scores.shape[: self._batch_ndim(scores)]
        temperature = jnp.broadcast_to(temperature, batch + (1,) * (scores.ndim - len(batch)))
        relax = over_batch(self._functions[1], len(batch))  # type: ignore[arg-type]
        return relax(scores, temperature.reshape(batch)).astype(scores.dtype)

    def _batch_ndim(self, scores: Array) -> int:
        return 0 if self.ndim is None else scores.ndim - self.ndim

    # Two wrappers of one function are equal, so that they share their compiled code.
    def _identity(self) -> tuple:
        return (*map(id, self._functions), self.ndim)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Custom) and self._identity() == other._identity()

    def __repr__(self) -> str:
        return getattr(self._functions[0], "__name__", "a custom solver")


def custom(
    solve: Callable[[Array], PyTree],
    *,
    ndim: int | None = None,
    relax: Callable[[Array, Array], Array] | None = None,
) -> Solver:
    """A solver from a JAX function. `perturb(solve, ...)` is short for `custom(solve)`.

    Args:
        solve: Maps the scores of one problem to its solution.
        ndim: How many axes one problem has. Axes before them are a batch of separate problems,
            which keeps one problem's noise out of another's `Smoothed` gradient. Default: all.
        relax: `relax(scores, temperature)`, smooth and shaped like the solution. It opens the way
            to `Relaxed` and `StraightThrough`.

    >>> positive = jaxmc.solvers.custom(lambda score: score > 0, ndim=0)
    >>> positive(jnp.array([-1.0, 2.0])).tolist()
    [0.0, 1.0]
    """
    if not callable(solve):
        raise TypeError(f"A solver must be a function of the scores, not {type(solve).__name__}.")
    if ndim is not None and ndim < 0:
        raise ValueError(f"ndim counts axes, so it cannot be {ndim}.")
    return _Custom(solve, ndim, relax)

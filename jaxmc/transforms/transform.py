"""`perturb`: from a solver to a random function with a gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.discrete.logits import (
    NAN_LOGIT,
    as_logits,
    raise_on_bad_rows,
    status_of,
    working_dtype,
)
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.draws import PyTree, is_concrete
from jaxmc.noise import as_key, seed_words
from jaxmc.transforms import gradients, solvers
from jaxmc.transforms.perturbation import Gradient, Perturbation, per_problem, problem_axes
from jaxmc.transforms.protocol import Solver, custom

_NO_SOLUTION = "The logits at -inf leave nothing to choose. Unmask enough for one solution."


def perturb(
    solver: Solver | Callable[[Array], PyTree],
    *,
    gradient: Gradient,
    scale: ArrayLike = 1.0,
    throw: bool = True,
) -> Callable[[Array, ArrayLike], PyTree]:
    """Make `f(key, logits) = solver(logits + scale * Gumbel noise)`, with the chosen gradient.

    The noise depends on the key and the shape of the logits alone, so calls with one key are
    coupled, across solvers and estimators too.

    Args:
        solver: One of `jaxmc.solvers`, or any JAX function of the whole array of scores.
        gradient: One of `jaxmc.gradients`.
        scale: Of the noise. Like the estimator's numbers it may be traced, and may differ by row.
        throw: Whether a problem with a NaN logit, no solution or a bad setting raises
            `SamplingError` when values are concrete. Otherwise its result is NaN.

    Returns:
        `f`. Its result has the dtype of the logits (float32 for integers), and their batch axes.
        It is a value: equal for equal arguments, hashable, and picklable if the solver is.

    >>> draw = jaxmc.perturb(jaxmc.solvers.top_k(2), gradient=jaxmc.gradients.StraightThrough(1.0))
    >>> draw(jax.random.key(0), jnp.zeros((3, 5))).sum(-1).tolist()
    [2.0, 2.0, 2.0]
    """
    if solver is solvers.top_k or isinstance(solver, type):
        raise TypeError(f"Call {solver.__name__} to make a solver, as in solvers.top_k(3).")  # type: ignore[union-attr]
    chosen = solver if isinstance(solver, Solver) else custom(solver)
    if not isinstance(gradient, Gradient):
        raise TypeError(
            f"gradient must be an estimator such as gradients.Relaxed(0.5), not {gradient!r}."
        )
    if not gradient.accepts(chosen):
        raise ValueError(
            f"{type(gradient).__name__} has no meaning for {chosen}. These pairs have:\n{_pairs()}"
        )
    return Perturbed(chosen, gradient, scale, throw)


@dataclasses.dataclass(frozen=True, eq=False)
class Perturbed:
    """What `perturb` returns. Modules that hold equal ones share their compiled code."""

    solver: Solver
    gradient: Gradient
    scale: ArrayLike
    throw: bool

    def __call__(self, key: Array, logits: ArrayLike) -> PyTree:
        key = as_key(key, "perturb(solver, gradient=...)(key, logits)")
        operands = key, as_logits(logits), self.gradient, self.scale
        result, status = _perturbed(*operands, solver=self.solver, kind=type(self.gradient))
        if self.throw:
            raise_on_bad_rows(status, result, self._cause_of_invalid_rows, _NO_SOLUTION)
        return result

    def _cause_of_invalid_rows(self) -> str:
        names = _settings(self.gradient, self.scale)
        positive = "".join(f", {name} above 0" for name in names if name in self.gradient.positive)
        ranges = f"{', '.join(names)} must be finite and 0 or more{positive}"
        return f"{NAN_LOGIT} Or a setting is out of range: {ranges}."

    def _identity(self) -> tuple:
        """Numbers count by their values. A traced one has none, and equals only itself."""
        leaves, tree = jax.tree.flatten((self.gradient, self.scale))
        numbers = (
            (np.shape(leaf), np.asarray(leaf, float).tobytes()) if is_concrete(leaf) else id(leaf)
            for leaf in leaves
        )
        return self.solver, type(self.gradient), tree, self.throw, *numbers

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Perturbed) and self._identity() == other._identity()


def _pairs() -> str:
    examples = {
        "argmax": solvers.argmax,
        "top_k(k), k > 1": solvers.top_k(2),
        "ranking": solvers.ranking,
        "matching": solvers.matching,
        "your own function": custom(jnp.sign),
        "custom(solve, relax=...)": custom(jnp.sign, relax=jnp.multiply),
    }
    kinds = [kind for kind in Gradient.__subclasses__() if kind.__module__ == gradients.__name__]
    return "\n".join(
        f"  {name}: {', '.join(kind.__name__ for kind in kinds if kind.accepts(solver))}"
        for name, solver in examples.items()
    )


def _settings(gradient: Any, scale: ArrayLike) -> dict[str, ArrayLike]:
    """The numbers that may be traced, by name."""
    fields = (field for field in dataclasses.fields(gradient) if not field.metadata.get("static"))
    return {"scale": scale} | {field.name: getattr(gradient, field.name) for field in fields}


@jit_over_rows("solver", "kind")
def _perturbed(
    key: Array, logits: Array, gradient: Any, scale: ArrayLike, *, solver: Solver, kind: type
) -> tuple[PyTree, Array]:
    """`kind` keeps users' estimators apart in the cache: see `compat.register_dataclass`."""
    axes = problem_axes(solver, logits)
    dtype = logits.dtype if jnp.issubdtype(logits.dtype, jnp.floating) else jnp.float32
    logits = logits.astype(working_dtype(logits))

    invalid = jnp.isnan(logits).any(axes, keepdims=True)
    settings = {}
    for name, setting in _settings(gradient, scale).items():
        value = per_problem(setting, name, logits, axes)
        in_range = jnp.isfinite(value) & (value > 0 if name in gradient.positive else value >= 0)
        invalid, settings[name] = invalid | ~in_range, jnp.where(in_range, value, 1)
    empty = solver.is_empty(lax.stop_gradient(logits))
    status = status_of(invalid.squeeze(axes), empty)
    good = jnp.expand_dims(status == 0, axes)

    # A bad problem is swapped for a harmless one, so that it cannot hang a solver or put NaN into
    # the gradient of a setting that all problems share.
    # The zero makes the logits vary across devices like the key, under shard_map.
    seed = seed_words(key)
    logits = solver.center(jnp.where(good, logits, jnp.zeros_like(seed[0], logits.dtype)))
    problem = Perturbation(solver, logits, settings.pop("scale"), seed)
    result = dataclasses.replace(gradient, **settings)(problem)
    return jax.tree.map(
        lambda leaf: jnp.where(problem.against(good, leaf), leaf, jnp.nan).astype(dtype), result
    ), status

"""The backward pass of implicit maximum likelihood estimation: solve again, a step downhill."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.transforms.protocol import Solver


def solve_with_imle_gradient(solver: Solver, logits: Array, noise: Array, step: Array) -> Array:
    # This call is only traced, for its type; the compiler drops it.
    solution = solver.solve_perturbed(logits, noise)
    if getattr(solution, "shape", None) != logits.shape:
        raise ValueError(
            f"IMLE needs a solution shaped like the logits, {logits.shape}, but {solver} returned "
            f"{jax.tree.map(jnp.shape, solution)}. Smoothed works with any solution."
        )
    # Under shard_map, the arguments must vary across devices like the gradients they will get.
    logits, noise = (x + jnp.zeros_like(solution) for x in (logits, noise))
    # The backward pass runs after the traces around it have ended, so whatever the solver closes
    # over must reach it as an argument.
    traced = jax.make_jaxpr(solver.solve_perturbed)(logits, noise)

    def solve(logits: Array, noise: Array, step: Array, captured: list[Array]) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, captured, logits, noise)[0]

    def forward(*arguments: object) -> tuple[Array, tuple]:
        if any(value.perturbed for value in arguments[-1]):  # type: ignore[attr-defined]
            raise TypeError(
                "IMLE has no gradient for values that the solver closes over. Wrap them in "
                "jax.lax.stop_gradient, or make them part of the logits."
            )
        values = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)
        sample = solve(*values)
        return sample, (sample, values)

    def backward(saved: tuple, cotangent: Array) -> tuple:
        sample, (logits, noise, step, captured) = saved
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            return None, None, None, None
        target = solve(logits, noise - step * cotangent, step, captured)
        # A solver would turn a NaN from the loss into an ordinary solution.
        gradient = jnp.where(jnp.isfinite(cotangent), (sample - target) / step, jnp.nan)
        return gradient, gradient, None, None

    implicit = jax.custom_vjp(solve)
    implicit.defvjp(forward, backward, symbolic_zeros=True)
    return implicit(logits, noise, step, list(traced.consts))

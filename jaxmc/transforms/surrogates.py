"""Small pieces for steering derivatives, safe at masked logits."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """Exactly `value`, with the derivatives of `surrogate`, which has its shape and dtype.

    >>> float(jax.grad(lambda x: jaxmc.gradients.with_gradient_of(jnp.round(x), 3 * x))(0.2))
    3.0
    """
    # Under vmap the result must be mapped whenever its derivative is. XLA drops the select.
    return lax.select(jnp.asarray(True), value, surrogate)


@with_gradient_of.defjvp
def _surrogate_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_gradient_of(*primals), tangents[1]


def displacement(x: Array) -> Array:
    """Zero, with the derivatives of `x`. Unlike `x - stop_gradient(x)`, it is zero at -inf too."""
    return with_gradient_of(jnp.zeros_like(x), x)


def divided(scores: Array, temperature: Array) -> Array:
    """`scores / temperature`, where a huge score does not put NaN in the temperature's gradient."""
    rough = lax.stop_gradient(scores / temperature)
    huge = jnp.isinf(rough / lax.stop_gradient(temperature))
    return jnp.where(huge, rough, jnp.where(huge, 0, scores) / temperature)

"""Gumbel noise given its winner."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.arguments import as_array
from jaxmc.discrete.logits import (
    as_logits,
    capped,
    centered,
    finite,
    floating,
    raise_on_bad_rows,
    require_classes,
    status_of,
)
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.noise import as_key, counters, exponential_at, seed_words

_IMPOSSIBLE = "The class at `index` cannot win: it must be in range(classes), and not be masked."


def conditional_gumbels(
    key: Array, logits: ArrayLike, index: ArrayLike, *, throw: bool = True
) -> Array:
    """Draw `logits + Gumbel noise` given that its maximum over the last axis is at `index`.

    Subtract the logits to get noise that explains an observed choice; add that to other logits to
    get the counterfactual choice. The result is differentiable in `logits`.

    Args:
        key: A random key.
        logits: `[..., classes]`.
        index: Integers that broadcast with the batch `...`.
        throw: Whether a NaN logit, or an index that is out of range or masked, raises
            `SamplingError` when values are concrete. Otherwise that row is NaN.

    Returns:
        `[..., classes]`, in float32 unless the logits are float64. The maximum is strict.

    >>> perturbed = jaxmc.conditional_gumbels(jax.random.key(0), jnp.array([9.0, 0.0, 1.0]), 1)
    >>> int(perturbed.argmax())
    1
    """
    key = as_key(key, "conditional_gumbels(key, logits, index)")
    logits, index = as_logits(logits), as_array(index, "index")
    require_classes(logits)
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"index must hold integers, not {index.dtype}. Take argmax of a one-hot.")
    try:
        jnp.broadcast_shapes(index.shape, logits.shape[:-1])
    except ValueError:
        raise ValueError(
            f"An index of shape {index.shape} does not broadcast with the batch of logits, "
            f"{logits.shape[:-1]}. Pass one index for each row."
        ) from None
    perturbed, status = _conditional_gumbels(key, logits, index)
    if throw:
        raise_on_bad_rows(status, perturbed, empty=_IMPOSSIBLE)
    return perturbed


def noise_given_winner(clocks: Array, log_probs: Array, won: Array) -> Array:
    """Turn Exponential(1) `clocks` into Gumbel noise under which the class marked `won` wins."""
    # The winner arrives at time `first`, and each of the others waits on from there.
    first = jnp.where(won, clocks, 0).sum(-1, keepdims=True)
    return jnp.where(
        won, -jnp.log(first) - log_probs, -jnp.log(clocks + jnp.exp(log_probs) * first)
    )


@jit_over_rows()
def _conditional_gumbels(key: Array, logits: Array, index: Array) -> tuple[Array, Array]:
    batch = jnp.broadcast_shapes(index.shape, logits.shape[:-1])
    shape = (*batch, logits.shape[-1])
    logits, offset = floating(jnp.broadcast_to(logits, shape))
    index = jnp.broadcast_to(index.astype(int), batch)[..., None]
    won = lax.broadcasted_iota(index.dtype, shape, len(batch)) == index
    certain = logits == jnp.inf
    possible = jnp.where(certain.any(-1, keepdims=True), certain, logits > -jnp.inf)
    status = status_of(jnp.isnan(logits).any(-1), ~(won & possible).any(-1))
    good = status[..., None] == 0
    logits = capped(jnp.where(good, logits, 0))

    clocks = exponential_at(seed_words(key), counters(shape), 0, logits.dtype)
    gaps = centered(logits)
    log_mass = jnp.log(jnp.exp(gaps).sum(-1, keepdims=True))
    losers = logits + noise_given_winner(clocks, gaps - log_mass, won) + offset
    # The winner's own logit may be too far down to add its noise back without rounding.
    first = jnp.where(won & good, clocks, 0).sum(-1, keepdims=True) + (~good).astype(clocks.dtype)
    top = finite(lax.stop_gradient(logits).max(-1, keepdims=True))
    winner = top + (log_mass - jnp.log(first)) + offset

    limits = jnp.finfo(winner.dtype)
    margin = lax.stop_gradient(jnp.maximum(jnp.abs(winner) * limits.eps, limits.tiny))
    losers = jnp.where(losers < winner - margin, losers, winner - margin)
    return jnp.where(good, jnp.where(won, winner, losers), jnp.nan), status

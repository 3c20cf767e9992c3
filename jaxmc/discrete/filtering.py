"""The log probabilities of a truncated draw."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.discrete import blocks
from jaxmc.discrete.logits import (
    as_logits,
    capped,
    floating,
    raise_on_bad_rows,
    require_classes,
    working_dtype,
)
from jaxmc.discrete.loops import if_any
from jaxmc.discrete.rows import Cutoff, Rows, inverse_of
from jaxmc.discrete.settings import Settings, as_settings
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.discrete.truncation import truncate


def filter_logits(
    logits: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    top_k: ArrayLike | None = None,
    top_p: ArrayLike | None = None,
    min_p: ArrayLike | None = None,
    throw: bool = True,
) -> Array:
    """The log probabilities with which `categorical` draws, under the same settings.

    They are differentiable in `logits` and `temperature`. The set of classes that stay changes
    only in jumps, so the derivative holds it fixed.

    Args:
        logits: `[..., classes]`.
        temperature: As in `categorical`. At 0 the first of the largest logits has all the mass.
        top_k: As in `categorical`.
        top_p: As in `categorical`.
        min_p: As in `categorical`.
        throw: Whether a row that holds a NaN, is all -inf or has a setting out of range raises
            `SamplingError` when values are concrete. Otherwise that row is NaN.

    Returns:
        `[..., classes]`, in float32 unless the logits are float64; -inf for a class that is cut.

    >>> logits = jnp.log(jnp.array([0.1, 0.6, 0.1, 0.2]))
    >>> [round(p, 3) for p in jnp.exp(jaxmc.filter_logits(logits, top_p=0.7)).tolist()]
    [0.0, 0.75, 0.0, 0.25]
    """
    logits = as_logits(logits)
    require_classes(logits)
    filters = {"top_k": top_k, "top_p": top_p, "min_p": min_p}
    settings = as_settings(logits.shape, logits.ndim - 1, temperature, **filters)
    log_probs, status = _filter_logits(settings, logits)
    if throw:
        raise_on_bad_rows(status, log_probs, invalid=settings.cause_of_invalid_rows)
    return log_probs


@jit_over_rows()
def _filter_logits(settings: Settings, logits: Array) -> tuple[Array, Array]:
    shape, batch = logits.shape, logits.shape[:-1]
    logits, _ = floating(logits.reshape(math.prod(batch), shape[-1]))
    settings = settings.by_row(batch, shape[-1], working_dtype(logits))
    fixed_logits, fixed_settings = lax.stop_gradient((logits, settings))
    rows = Rows.read(fixed_logits, fixed_settings, keep_maxima=settings.top_k is not None).checked()

    settled, nucleus = truncate(rows, fixed_settings)
    cutoff = rows.uncut() if settled is None else settled
    if nucleus is not None:
        cutoff &= nucleus.cutoff()

    def first_class() -> Cutoff:
        index = capped(rows.logits).argmax(-1, keepdims=True).astype(jnp.int32)
        return Cutoff(rows.top, index + 1).where(rows.greedy, cutoff)

    cutoff = if_any(rows.greedy, first_class, cutoff, rows.arrays)

    # Infinities and NaNs are replaced before each product, or its derivative would be NaN.
    gaps = cutoff.mask(logits, blocks.classes_of(logits)) - rows.top
    kept = rows.good & (gaps > -jnp.inf)
    inverse = inverse_of(jnp.where(rows.good & ~rows.greedy, settings.temperature, 1))
    scaled = jnp.where(kept, jnp.where(kept, gaps, 0) * inverse, -jnp.inf)
    mass = jnp.where(rows.good, jnp.exp(scaled).sum(-1, keepdims=True), 1)
    log_probs = jnp.where(kept, scaled - jnp.log(mass), jnp.where(rows.good, -jnp.inf, jnp.nan))
    return log_probs.reshape(shape), rows.status.reshape(batch)

"""The order of `logits + noise`, kept exact where the rounded sum would swallow the noise."""

import jax.numpy as jnp
from jax import Array, lax


def descending(logits: Array, noise: Array) -> Array:
    """The indices that sort `logits + noise` from the largest down, along the last axis."""
    # Knuth's two-sum finds the rounding error, which breaks ties. The barriers keep the compiler
    # from cancelling it away.
    logits, noise = lax.optimization_barrier(tuple(jnp.broadcast_arrays(logits, noise)))
    rounded = lax.optimization_barrier(logits + noise)
    absorbed = rounded - logits
    error = (logits - (rounded - absorbed)) + (noise - absorbed)
    error = jnp.where(jnp.isfinite(rounded), error, 0)
    index = lax.broadcasted_iota(jnp.int32, rounded.shape, rounded.ndim - 1)
    return lax.sort((-rounded, -error, index), num_keys=2)[-1]


def kth_largest(logits: Array, k: int) -> Array:
    """`[..., 1]`: the k-th largest logit or, if that is masked, the least one that is not."""
    best = lax.top_k(logits, k)[0]
    return jnp.where(best > -jnp.inf, best, jnp.finfo(best.dtype).max).min(-1, keepdims=True)


def largest(logits: Array, noise: Array, k: int) -> Array:
    """`[..., k]`: the indices of the largest `logits + noise`, in order."""
    if k >= logits.shape[-1]:
        return descending(logits, noise)
    # Precision matters only among the logits that compete for the last place.
    index = lax.top_k(logits - kth_largest(logits, k) + noise, k)[1]
    order = descending(*(jnp.take_along_axis(x, index, -1) for x in (logits, noise)))
    return jnp.take_along_axis(index, order, -1)

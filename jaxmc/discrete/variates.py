"""Uniform, exponential and Gumbel noise from 64 bits each, so that the tails are not cut off."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc.noise import Words, threefry


def counters(shape: tuple[int, ...]) -> Array:
    """A different counter for each entry of an array."""
    size = math.prod(shape)
    if size >= 2**32:
        raise ValueError(f"One key serves fewer than 2**32 variates, not {size}. Split the call.")
    return lax.iota(jnp.uint32, size).reshape(shape)


def _fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """The top 31 bits of each word as a number in (0, 1], with full precision near 0."""
    # Signed integers convert to floats in one instruction.
    coarse, fine = ((word >> 1).astype(jnp.int32).astype(dtype) for word in (high, low))
    return (coarse + (fine + 0.5) * 2.0**-31) * 2.0**-31


def uniform(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Uniform on (0, 1]: `uniform(...) <= p` has probability `p` down to about 2**-62."""
    return _fraction(*threefry(seed, counter, stream), dtype)


def exponential(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Exponential(1), positive and finite, with both tails reaching to about 2**-63."""
    high, low = threefry(seed, counter, stream)
    tail = 0.5 * _fraction(high, low, dtype)
    return -jnp.where(low & 1 == 0, jnp.log1p(-tail), jnp.log(tail))


def gumbel(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Gumbel(0), between -3.8 and 44.4."""
    return -jnp.log(exponential(seed, counter, stream, dtype))

"""Counter-based random numbers that fuse into the code that uses them.

`jax.random` runs its hash as a separate loop on CPU, and its float32 variates have 23 bits, which
cuts the tails off. Here the same hash is plain arithmetic, and small values keep their precision.

`uniform`, `exponential` and `gumbel` turn a pair of words into a variate, for the samplers. The
functions that end in `_at` hash a counter first, for draws of classes, where the last of a race
matters too: their exponential is precise in both tails. Seeded draws depend on the bits of each.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: object, usage: str) -> Array:
    """One typed key from either kind of key, or an error that shows the right call."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and np.ndim(key) > 0:  # type: ignore[arg-type]
        key = jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"The first argument must be a key from jax.random.key(seed), not {type(key).__name__}."
            f" Call {usage}."
        )
    assert isinstance(key, Array)
    if key.shape:
        raise ValueError(f"Expected one key, not an array of shape {key.shape}. Use jax.vmap.")
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    # Under `vmap`, JAX makes the bits of all `rbg` keys from the first. A hash of each is its own.
    words = jax.random.key_data(key)
    hashed = threefry((words[0], words[1]), words[2], words[3])
    return jax.random.wrap_key_data(jnp.stack(hashed), impl="threefry2x32")


def seed_words(key: Array) -> Words:
    """64 bits from a key of any implementation."""
    bits = jax.random.bits(key, (2,), jnp.uint32)
    return bits[0], bits[1]


def threefry(seed: Words, first: ArrayLike, second: ArrayLike = 0) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011) of the counter `(first, second)`."""
    *keys, a, b = jnp.broadcast_arrays(
        *(jnp.asarray(w, jnp.uint32) for w in (*seed, first, second))
    )
    keys.append(keys[0] ^ keys[1] ^ _PARITY)
    return _rounds(keys, a, b)


def _hash(keys: list, a: Any, b: Any) -> tuple:
    a, b = a + keys[0], b + keys[1]
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + keys[block % 3], b + keys[(block + 1) % 3] + block
    return a, b


_rounds = jax.jit(_hash)


def fold_in(key: Array, number: int) -> Array:
    """`jax.random.fold_in` outside any trace. NumPy hashes the usual key, which compiles nothing.

    :meta private:
    """
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return jax.random.fold_in(key, number)
    data = jax.random.key_data(key)
    first, second = np.asarray(data)[:, None]
    words = _hash([first, second, first ^ second ^ _PARITY], np.uint32(0), np.uint32(number))
    folded = jax.device_put(np.concatenate(words), data.sharding if data.committed else None)
    return jax.random.wrap_key_data(folded, impl="threefry2x32")


def uniform(words: Words, dtype: DTypeLike) -> Array:
    """Uniform on the open interval (0, 1), with full relative precision down to about 2^-40."""
    high, low = (word.astype(dtype) for word in words)
    fraction = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
    return jnp.minimum(fraction, 1 - float(jnp.finfo(dtype).epsneg))


def exponential(words: Words, dtype: DTypeLike) -> Array:
    """Standard exponential, never zero and precise near it: the winners of races live there."""
    return -jnp.log1p(-uniform(words, dtype))


def gumbel(words: Words, dtype: DTypeLike) -> Array:
    """Standard Gumbel whose upper tail reaches 45."""
    return -jnp.log(exponential(words, dtype))


def words_of_shape(seed: Words, shape: tuple[int, ...], stream: int = 0) -> Words:
    """Independent words for each element of `shape`; each `stream` gives a fresh set."""
    return threefry(seed, counters(shape), stream)


def counters(shape: tuple[int, ...]) -> Array:
    """A different counter for each entry of an array."""
    size = math.prod(shape)
    if size >= 2**32:
        raise ValueError(f"One key serves fewer than 2**32 variates, not {size}. Split the call.")
    return jax.lax.iota(jnp.uint32, size).reshape(shape)


def _fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """The top 31 bits of each word as a number in (0, 1], with full precision near 0."""
    # Signed integers convert to floats in one instruction.
    coarse, fine = ((word >> 1).astype(jnp.int32).astype(dtype) for word in (high, low))
    return (coarse + (fine + 0.5) * 2.0**-31) * 2.0**-31


def uniform_at(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Uniform on (0, 1]: `uniform_at(...) <= p` has probability `p` down to about 2**-62."""
    return _fraction(*threefry(seed, counter, stream), dtype)


def exponential_at(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Exponential(1), positive and finite, with both tails reaching to about 2**-63."""
    high, low = threefry(seed, counter, stream)
    tail = 0.5 * _fraction(high, low, dtype)
    return -jnp.where(low & 1 == 0, jnp.log1p(-tail), jnp.log(tail))


def gumbel_at(seed: Words, counter: ArrayLike, stream: ArrayLike, dtype: DTypeLike) -> Array:
    """Gumbel(0), between -3.8 and 44.4."""
    return -jnp.log(exponential_at(seed, counter, stream, dtype))

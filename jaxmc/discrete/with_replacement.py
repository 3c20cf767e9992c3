"""Categorical draws that read the logits once or twice, and draw about log n random numbers."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxmc import tuning
from jaxmc.arguments import as_shape
from jaxmc.discrete import blocks
from jaxmc.discrete.logits import (
    BAD_TEMPERATURE,
    NAN_LOGIT,
    as_logits,
    floating,
    raise_on_bad_rows,
    require_classes,
    status_of,
    working_dtype,
)
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.discrete.short_rows import draw_from_short_rows
from jaxmc.discrete.sum_tree import descend
from jaxmc.noise import as_key, counters, seed_words

Shape = tuple[int, ...]


def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: Sequence[int] | None = None,
    *,
    temperature: ArrayLike = 1.0,
    throw: bool = True,
) -> Array:
    """Draw indices from `softmax(logits / temperature)`, like `jax.random.categorical`.

    Small probabilities keep their relative precision, whatever the dtype of the logits. Draws that
    share a row, through `shape` or a `vmap` over keys, share the work of reading it.

    Args:
        key: A random key.
        logits: Unnormalised log probabilities. A class at -inf is never drawn; classes at +inf
            share all of the probability.
        axis: The axis of classes. The other axes are the batch.
        shape: The shape of the result, to which the batch must broadcast. Default: the batch's.
        temperature: 0 or more; it may be traced. It broadcasts to the batch, and may also keep
            `axis` at length 1. At 0 the result is `jnp.argmax(logits, axis)`.
        throw: Whether a bad row raises `SamplingError` when values are concrete.

    Returns:
        Integers of shape `shape`. They are -1 for a row that holds a NaN, is all -inf, or has a
        negative or NaN temperature.

    >>> logits = jnp.array([[0.0, 1.0, -jnp.inf], [5.0, 0.0, 0.0]])
    >>> jaxmc.categorical(jax.random.key(0), logits, shape=(100, 2)).shape
    (100, 2)
    >>> jaxmc.categorical(jax.random.key(0), logits, temperature=0.0).tolist()
    [1, 0]
    """
    key = as_key(key, "categorical(key, logits)")
    logits, temperature = as_logits(logits), jnp.asarray(temperature)
    if not -logits.ndim <= operator.index(axis) < logits.ndim:
        raise ValueError(f"axis {axis} is out of range for logits of shape {logits.shape}.")
    axis %= logits.ndim
    batch = logits.shape[:axis] + logits.shape[axis + 1 :]
    shape = batch if shape is None else as_shape(shape)
    if not _broadcasts(batch, shape):
        raise ValueError(
            f"The batch of logits, {batch}, does not broadcast to shape={shape}. "
            f"For n draws from each row, pass shape=(n, *{batch})."
        )
    if temperature.ndim == logits.ndim and temperature.shape[axis] == 1:
        temperature = temperature.squeeze(axis)
    if not _broadcasts(temperature.shape, batch):
        raise ValueError(
            f"A temperature of shape {temperature.shape} does not broadcast to the batch of "
            f"logits, {batch}. Pass one temperature, or one for each row."
        )
    index, status = _categorical(key, logits, temperature, axis=axis, shape=shape)
    if throw:
        raise_on_bad_rows(status, index, invalid=f"{NAN_LOGIT} {BAD_TEMPERATURE}")
    return index


def _broadcasts(source: Shape, target: Shape) -> bool:
    pairs = zip(reversed(source), reversed(target), strict=False)
    return len(source) <= len(target) and all(have in (1, want) for have, want in pairs)


@jit_over_rows("axis", "shape")
def _categorical(
    key: Array, logits: Array, temperature: Array, *, axis: int, shape: Shape
) -> tuple[Array, Array]:
    logits = jnp.moveaxis(lax.stop_gradient(logits), axis, -1)
    require_classes(logits)
    batch, rows = logits.shape[:-1], math.prod(logits.shape[:-1])
    logits, _ = floating(logits.reshape(rows, logits.shape[-1]))
    temperature = lax.stop_gradient(temperature).astype(working_dtype(logits))
    temperature = jnp.broadcast_to(temperature, batch).reshape(rows, 1)

    # An axis of the result either runs over rows or repeats the draw from a row.
    aligned = (1,) * (len(shape) - len(batch)) + batch
    row_axes = [i for i, length in enumerate(aligned) if length != 1]
    repeat_axes = [i for i, length in enumerate(aligned) if length == 1]
    repeats = math.prod(shape[i] for i in repeat_axes)

    index, status = _sharing_rows(repeats)(jnp.stack(seed_words(key))[None], logits, temperature)
    order = row_axes + repeat_axes
    index = index.reshape([shape[i] for i in order]).transpose(np.argsort(order).tolist())
    return index.astype(int), status.reshape(batch)


def _sharing_rows(repeats: int) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """`_draw`, for which a `vmap` over keys alone means more draws from the same rows."""
    draw = functools.partial(_draw, repeats)
    sharing = custom_vmap(lambda *arguments: draw(*arguments))

    @sharing.def_vmap
    def _(size: int, mapped: list[bool], seeds: Array, *rows: Array) -> tuple:
        if any(mapped[1:]):
            axes = [0 if is_mapped else None for is_mapped in mapped]
            return jax.vmap(draw, axes)(seeds, *rows), (True, True)
        index, status = _sharing_rows(repeats)(seeds.reshape(-1, 2), *rows)
        return (index.reshape(size, seeds.shape[1], *index.shape[1:]), status), (True, False)

    return sharing


def _draw(repeats: int, seeds: Array, logits: Array, temperature: Array) -> tuple[Array, Array]:
    """`[keys, rows, repeats]` indices and `[rows]` statuses, from `seeds[keys, 2]`."""
    (rows, classes), keys = logits.shape, len(seeds)
    draws = keys * repeats
    first, second, counter = (
        jnp.broadcast_to(word, (rows, keys, repeats)).reshape(rows, draws)
        for word in (seeds[:, :1], seeds[:, 1:], counters((rows, 1, repeats)))
    )
    # Finite limits keep 0 * inf out of the weights at temperatures 0 and inf.
    limits = jnp.finfo(temperature.dtype)
    inverse_temperature = jnp.clip(1 / jnp.abs(temperature), limits.tiny * 2**24, limits.max / 2)
    greedy = temperature == 0
    top = blocks.row_maxima(logits)

    size = blocks.block_size(classes, draws)
    if classes <= tuning.SHORT_ROW:
        index, total = draw_from_short_rows(
            (first, second), counter, logits, inverse_temperature, greedy
        )
    elif size is None:
        weights = blocks.weights(logits, top, inverse_temperature)
        index, total = descend((first, second), counter, weights, greedy)
    else:
        masses = blocks.block_masses(logits, size, top, inverse_temperature)
        block, total = descend((first, second), counter, masses, greedy, size.bit_length() - 1)
        _, inside = blocks.open_blocks(logits, size, block)
        place, _ = descend(
            (first.reshape(-1, 1), second.reshape(-1, 1)),
            counter.reshape(-1, 1),
            blocks.weights(inside, top[..., None], inverse_temperature[..., None]).reshape(
                -1, size
            ),
            jnp.repeat(greedy, draws, axis=0),
        )
        index = block * size + place.reshape(rows, draws)

    status = status_of(jnp.isnan(total) | ~(temperature[:, 0] >= 0), total == 0)
    index = jnp.where(status[:, None] == 0, index, -1)
    return index.reshape(rows, keys, repeats).swapaxes(0, 1), status

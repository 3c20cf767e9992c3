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

from jaxmc.arguments import as_shape
from jaxmc.discrete import tokens
from jaxmc.discrete.logits import (
    as_logits,
    floating,
    raise_on_bad_rows,
    require_classes,
    working_dtype,
)
from jaxmc.discrete.settings import Settings, Shape, as_settings, broadcasts
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.draws import PyTree
from jaxmc.noise import as_key, counters, seed_words

Draw = Callable[[Array, Array, Settings, Array], tuple[Array, Array]]


def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: Sequence[int] | None = None,
    *,
    temperature: ArrayLike = 1.0,
    top_k: ArrayLike | None = None,
    top_p: ArrayLike | None = None,
    min_p: ArrayLike | None = None,
    coupled: bool = False,
    throw: bool = True,
) -> Array:
    """Draw indices from `softmax(logits / temperature)`, like `jax.random.categorical`.

    Small probabilities keep their relative precision, whatever the dtype of the logits. Draws that
    share a row, through `shape` or a `vmap` over keys, share the work of reading it.

    The temperature applies first, then `top_k`, `top_p` and `min_p`. Among equal logits the lower
    index ranks first, and the first class always stays. `filter_logits` gives the resulting law.

    Args:
        key: A random key.
        logits: Unnormalised log probabilities. A class at -inf is never drawn; classes at +inf
            share all of the probability.
        axis: The axis of classes. The other axes are the batch.
        shape: The shape of the result, to which the batch must broadcast. Default: the batch's.
        temperature: 0 or more; it may be traced. It broadcasts to the batch, and may also keep
            `axis` at length 1. At 0 the result is `jnp.argmax(logits, axis)`.
        top_k: Keep this many of the most likely classes; 0 or -1 keeps all. Like any filter, it
            may be traced, and is shaped like `temperature`.
        top_p: Of those, renormalised, keep the fewest whose probability reaches this; 1 keeps all.
        min_p: Keep the classes with at least this share of the largest probability; 0 keeps all.
        coupled: Draw the argmax of `logits / temperature + coupled_noise(key, classes)` over the
            classes that stay. All rows then share their noise: for independent rows, `vmap` over a
            key for each. Further draws from a row, through `shape`, have fresh noise.
        throw: Whether a bad row raises `SamplingError` when values are concrete.

    Returns:
        Integers of shape `shape`. They are -1 for a row that holds a NaN, is all -inf, or has a
        setting that is NaN or out of range.

    >>> logits = jnp.array([[0.0, 1.0, -jnp.inf], [5.0, 0.0, 0.0]])
    >>> jaxmc.categorical(jax.random.key(0), logits, shape=(100, 2)).shape
    (100, 2)
    >>> jaxmc.categorical(jax.random.key(0), logits, temperature=0.0).tolist()
    [1, 0]
    >>> jaxmc.categorical(jax.random.key(0), logits, top_k=jnp.array([1, 0]), top_p=0.9).tolist()
    [1, 0]
    """
    key = as_key(key, "categorical(key, logits)")
    logits = as_logits(logits)
    if not -logits.ndim <= operator.index(axis) < logits.ndim:
        raise ValueError(f"axis {axis} is out of range for logits of shape {logits.shape}.")
    axis %= logits.ndim
    batch = logits.shape[:axis] + logits.shape[axis + 1 :]
    shape = batch if shape is None else as_shape(shape)
    if not broadcasts(batch, shape):
        raise ValueError(
            f"The batch of logits, {batch}, does not broadcast to shape={shape}. "
            f"For n draws from each row, pass shape=(n, *{batch})."
        )
    settings = as_settings(logits.shape, axis, temperature, top_k=top_k, top_p=top_p, min_p=min_p)
    if not isinstance(coupled, bool | np.bool_):
        raise TypeError(
            f"coupled must be True or False (static under jit), not {type(coupled).__name__}."
        )
    index, status = _categorical(
        key, logits, settings, axis=axis, shape=shape, coupled=bool(coupled)
    )
    if throw:
        raise_on_bad_rows(status, index, invalid=settings.cause_of_invalid_rows)
    return index


@jit_over_rows("axis", "shape", "coupled")
def _categorical(
    key: Array, logits: Array, settings: Settings, *, axis: int, shape: Shape, coupled: bool
) -> tuple[Array, Array]:
    logits = jnp.moveaxis(lax.stop_gradient(logits), axis, -1)
    require_classes(logits)
    batch, rows = logits.shape[:-1], math.prod(logits.shape[:-1])
    logits, _ = floating(logits.reshape(rows, logits.shape[-1]))
    settings = lax.stop_gradient(settings).by_row(batch, logits.shape[1], working_dtype(logits))

    # An axis of the result either runs over rows or repeats the draw from a row.
    aligned = (1,) * (len(shape) - len(batch)) + batch
    row_axes = [i for i, length in enumerate(aligned) if length != 1]
    repeat_axes = [i for i, length in enumerate(aligned) if length == 1]
    repeats = math.prod(shape[i] for i in repeat_axes)

    seeds = jnp.stack(seed_words(key))[None, None]
    draw = _batched(functools.partial(tokens.draw, coupled))
    index, status = draw(seeds, logits, settings, counters((rows, repeats)))
    order = row_axes + repeat_axes
    index = index.reshape([shape[i] for i in order]).transpose(np.argsort(order).tolist())
    return index.astype(int), status.reshape(batch)


def _batched(draw: Draw) -> Draw:
    """`draw`, for which a `vmap` means more rows or, over keys alone, more draws from the same."""
    batched = custom_vmap(lambda *arguments: draw(*arguments))

    @batched.def_vmap
    def _(size: int, mapped: list, seeds: Array, *rows: PyTree) -> tuple:
        if not any(jax.tree.leaves(mapped[1:])):
            keys = seeds.shape[1]
            index, status = _batched(draw)(seeds.reshape(size * keys, *seeds.shape[2:]), *rows)
            return (index.reshape(size, keys, *index.shape[1:]), status), (True, False)
        if not mapped[1]:
            # As more rows, these logits would be copied for each setting.
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            return jax.vmap(draw, axes)(seeds, *rows), (True, True)

        count = rows[0].shape[1]

        def joined(leaf: Array, is_mapped: bool) -> Array:
            leaf = leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * count, *leaf.shape[2:])

        keys = seeds.shape[-3]
        seeds = jnp.broadcast_to(seeds, (size, keys, count, 2)).swapaxes(0, 1)
        seeds = seeds.reshape(keys, size * count, 2)
        index, status = _batched(draw)(seeds, *jax.tree.map(joined, rows, tuple(mapped[1:])))
        index = index.reshape(keys, size, count, index.shape[-1]).swapaxes(0, 1)
        return (index, status.reshape(size, count)), (True, True)

    return batched

"""Passes over long rows of logits, block by block, that never copy a row.

On CPU a padded, sliced or widened copy of the logits costs ten times the pass itself, and XLA makes
one for any reduction that it cannot feed directly. So a block is folded as an elementwise
expression of its slices, which fuses into one vectorised loop for every dtype and length.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc import tuning
from jaxmc.discrete.logits import capped
from jaxmc.xla import compat

# A near-minimax fit of (2**f - 1) / f on [0, 1], highest power first.
_EXP2 = (0.00186713102, 0.00901702829, 0.0557999146, 0.24016445, 0.693151312)


def block_size(classes: int, opened: int) -> int | None:
    """The block size for a row of which `opened` blocks are read again; None if none would pay."""
    balanced = 2 ** round(math.log2(classes / max(opened, 1)) / 2)
    size = min(max(balanced, tuning.MIN_BLOCK), tuning.MAX_BLOCK)
    pays = opened * size <= tuning.MAX_OPENED_SHARE * classes and 2 * size <= classes
    return size if pays else None


def _exp2(power: Array) -> Array:
    """`2**min(power, 0)`, to rounding. It skips the cases that `jnp.exp` must cover."""
    power = jnp.where(power > 0, 0, power)
    if power.dtype != jnp.float32:
        return jnp.exp2(power)
    power = jnp.where(power < -127, -127, power)
    whole = jnp.floor(power)
    fraction = power - whole
    series = _EXP2[0] * fraction
    for coefficient in _EXP2[1:]:
        series = (series + coefficient) * fraction
    # Adding 2**23 leaves the biased exponent in the low bits.
    exponent = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.uint32) << 23
    return (series + 1) * lax.bitcast_convert_type(exponent, jnp.float32)


def weights(logits: Array, top: Array, inverse_temperature: Array | float = 1.0) -> Array:
    """`exp((logits - top) * inverse_temperature)`, where `top` is finite and bounds the logits."""
    return _exp2((logits.astype(top.dtype) - top) * (inverse_temperature * math.log2(math.e)))


def as_stored(logits: Array) -> Array:
    """bfloat16 as its bits, for `read`: XLA would widen the whole array to slice or gather it."""
    return lax.bitcast_convert_type(logits, jnp.uint16) if logits.dtype == jnp.bfloat16 else logits


def read(stored: Array) -> Array:
    """Floats, from a part of what `as_stored` returned."""
    if stored.dtype == jnp.uint16:
        return lax.bitcast_convert_type(stored.astype(jnp.uint32) << 16, jnp.float32)
    return stored


def classes_of(logits: Array) -> Array:
    """`[1, classes]`: the index of each column."""
    return lax.broadcasted_iota(jnp.int32, (1, logits.shape[1]), 1)


def fold(
    logits: Array, size: int | None, term: Callable[[Array, Array], Array], combine: Any
) -> Array:
    """`[rows, blocks]`: `term(logits, classes)`, combined over each block by a ufunc.

    `term` is elementwise, on `[rows, ...]` logits; past the end of the row they are -inf. Without
    a size, each class is a block.
    """
    if size is None:
        return term(read(logits), classes_of(logits))
    return _fold(logits, size, lambda part, classes, _: term(part, classes), combine)


def _fold(
    logits: Array, size: int, term: Callable[[Array, Array, slice], Array], combine: Any
) -> Array:
    """`fold`, for a `term` that is also told which blocks it has."""
    rows, classes = logits.shape
    ragged = classes % size != 0
    # Lanes of a ragged row slice past their block, so its last whole block goes with the rest.
    whole = classes // size - ragged
    stored = as_stored(logits)

    def numbered(part: Array, start: int) -> Array:
        block, place = (lax.broadcasted_iota(jnp.int32, (1, *part.shape[1:]), i) for i in (1, 2))
        return block * size + place + start

    def lane(start: int) -> Array:
        # A slice that all lanes shared would be copied, so each takes its own if one is needed.
        skipped = start if ragged else 0
        view = stored[:, skipped : skipped + whole * size].reshape(rows, whole, size)
        part = read(view[..., start - skipped : start - skipped + tuning.LANES])
        return term(part, numbered(part, start), slice(whole))

    folded = [_unfused(functools.reduce(combine, map(lane, range(0, size, tuning.LANES))))]
    if ragged:
        rest = read(stored[:, whole * size :])
        rest = jnp.pad(rest, ((0, 0), (0, -classes % size)), constant_values=-jnp.inf)
        rest = rest.reshape(rows, 2, size)
        folded.append(term(rest, numbered(rest, whole * size), slice(whole, None)))
    return jnp.concatenate([combine.reduce(part, axis=-1) for part in folded], axis=-1)


def _unfused(values: Array) -> Array:
    """`values`, behind a select, which keeps XLA's CPU reductions from absorbing its makers."""
    return jnp.where(values == 0, 0, values)


def block_maxima(logits: Array, size: int) -> Array:
    """`[rows, blocks]`: the largest logit of each block, capped. It may skip a NaN."""
    rows, classes = logits.shape
    if compat.VECTORISED_MAXIMUM and classes % size == 0:
        return capped(_unfused(logits.reshape(rows, classes // size, size).max(-1)))
    return fold(logits, size, lambda part, _: capped(part), jnp.maximum)


def row_maxima(logits: Array, size: int | None) -> Array:
    """`[rows, 1]`: the largest logit of each row, capped. In a long row it may skip a NaN."""
    if logits.shape[1] <= tuning.SHORT_ROW:
        columns = (capped(logits[:, i : i + 1]) for i in range(logits.shape[1]))
        return functools.reduce(jnp.maximum, columns)
    # Many short reductions run twice as fast on CPU as a few long ones.
    if size and (logits.shape[1] % size == 0 or not compat.VECTORISED_MAXIMUM):
        logits = block_maxima(logits, size)
    return capped(logits.max(-1, keepdims=True))


def block_masses(logits: Array, size: int, tops: Array) -> Array:
    """`[rows, blocks]`: sums of `weights` below each block's own top. NaN is passed on."""
    return _fold(
        logits, size, lambda part, _, blocks: weights(part, tops[:, blocks, None]), jnp.add
    )


def open_blocks(logits: Array, size: int, blocks: Array) -> tuple[Array, Array]:
    """The classes of `blocks[rows, m]` and their logits, `[rows, m, size]`; -inf past the end."""
    rows, count = blocks.shape
    classes = blocks[..., None] * size + lax.broadcasted_iota(jnp.int32, (1, 1, size), 2)
    flat = classes.reshape(rows, count * size)
    inside = read(jnp.take_along_axis(logits, flat, axis=1, mode="clip")).reshape(classes.shape)
    return classes, jnp.where(classes < logits.shape[1], capped(inside), -jnp.inf)

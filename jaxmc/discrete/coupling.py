"""Gumbel noise that belongs to the class, and its argmax by A* over blocks of classes.

Source: the top-down construction of Maddison, Tarlow and Minka (2014). The noise of class `i` is
`g_i = -log t_i`, with independent Exponential(1) times `t`. A block of `B` classes makes its times
from the first of them, which by the lack of memory gives the same law:

    first ~ Exponential(B),   winner ~ uniform on the block,
    t_winner = first,         t_i = first + Exponential(1) for the rest.

So `max(x) / T - log(first)` bounds every `x_i / T + g_i` of a block, at one variate for the block.
Only blocks whose bound beats the best class so far are opened. On average, at most about `B` do.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc import tuning
from jaxmc.arguments import as_array
from jaxmc.discrete import blocks
from jaxmc.discrete.loops import while_any
from jaxmc.discrete.rows import LAST_INDEX, Cutoff, Rows, against
from jaxmc.noise import Words, as_key, exponential, seed_words, threefry
from jaxmc.xla.fusion import barrier
from jaxmc.xla.programs import bounded_jit

# B. It is part of the noise's definition: another size would give a key other noise.
BLOCK = 32
assert BLOCK == tuning.MIN_BLOCK, "the search reads `Rows.maxima`"


def coupled_noise(
    key: Array, classes: ArrayLike, *, draw: ArrayLike = 0, dtype: DTypeLike = jnp.float32
) -> Array:
    """The Gumbel noise that `categorical(key, logits, coupled=True)` adds to these classes.

    It is independent between classes. It does not depend on the logits, on their row, or on the
    size of the vocabulary.

    Args:
        key: A random key.
        classes: Integers of any shape.
        draw: Which draw of a row, if `shape` asks for several, counted in row-major order. It
            broadcasts with `classes`.
        dtype: float32 or float64. They hold the same noise, to rounding.

    Returns:
        Standard Gumbels, shaped like `classes`. NaN for a negative class, such as a failed draw.

    >>> key, logits = jax.random.key(0), jnp.sin(jnp.arange(1000.0))
    >>> noise = jaxmc.coupled_noise(key, jnp.arange(1000))
    >>> bool(jaxmc.categorical(key, logits, coupled=True) == (logits + noise).argmax())
    True
    """
    key = as_key(key, "coupled_noise(key, classes)")
    classes, draw = as_array(classes, "classes"), as_array(draw, "draw")
    for name, value in ("classes", classes), ("draw", draw):
        if not jnp.issubdtype(value.dtype, jnp.integer):
            raise TypeError(f"{name} must hold integers, not {value.dtype}.")
    if jnp.dtype(dtype) not in (jnp.float32, jnp.float64):
        raise TypeError(f"dtype must be float32 or float64: {jnp.dtype(dtype)} is too coarse.")
    return _coupled_noise(key, classes, draw, jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(bounded_jit, static_argnums=(3,))
def _coupled_noise(key: Array, classes: Array, draw: Array, dtype: DTypeLike) -> Array:
    classes, draw = jnp.broadcast_arrays(classes.astype(jnp.int32), draw.astype(jnp.int32))
    noise = Noise(seed_words(key), draw.astype(jnp.uint32))
    return jnp.where((classes < 0) | (draw < 0), jnp.nan, noise.of_classes(classes, dtype))


class Noise(NamedTuple):
    """The noise of one draw."""

    seed: Words  # scalars, or `[rows or 1, 1]` for arguments of shape `[rows or 1, ...]`
    draw: Array  # uint32; each draw has one stream for its blocks and one for its classes

    def _words(self, counter: Array, stream: Array) -> Words:
        first, second = (against(word, counter) if word.ndim else word for word in self.seed)
        return threefry((first, second), counter, stream)

    def of_blocks(self, block: Array, dtype: DTypeLike) -> tuple[Array, Array]:
        """The first time in each block, and its winner's place."""
        words = self._words(block, 2 * self.draw)
        # The place takes the last 5 bits of 64, which move the time by less than 2**-59.
        return exponential(words, dtype) / BLOCK, (words[1] % BLOCK).astype(jnp.int32)

    def given_blocks(self, classes: Array, first: Array, winner: Array) -> Array:
        """The Gumbels of `classes`, from the results of `of_blocks` for their blocks."""
        wait = exponential(self._words(classes, 2 * self.draw + 1), first.dtype)
        return -jnp.log(first + jnp.where(classes % BLOCK == winner, 0, wait))

    def of_classes(self, classes: Array, dtype: DTypeLike) -> Array:
        return self.given_blocks(classes, *self.of_blocks(classes // BLOCK, dtype))


class _Search(NamedTuple):
    bounds: Array  # [rows, blocks], -inf once a block has been opened
    score: Array  # [rows, 1], the best perturbed logit so far
    winner: Array  # [rows, 1], its class


def block_gumbels(rows: Rows, noise: Noise) -> Array | None:
    """`[rows or 1, blocks]`: the largest noise in each block; None if a search would not pay."""
    if rows.maxima is None or not rows.worth_opening(tuning.OPENED_AT_ONCE):
        return None
    block = lax.broadcasted_iota(jnp.int32, (1, rows.maxima.shape[1]), 1)
    return barrier(-jnp.log(noise.of_blocks(block, rows.top.dtype)[0]))


def argmax(rows: Rows, noise: Noise, gumbels: Array | None, cutoff: Cutoff) -> Array:
    """`[rows, 1]`: the class with the largest perturbed logit of those that `cutoff` keeps.

    The lowest class wins a tie, so the order of the search cannot change the result.
    """
    dtype = rows.top.dtype

    def perturbed(logits: Array, classes: Array, gumbels: Array) -> Array:
        gaps = cutoff.mask(logits, classes) - against(rows.top, logits)
        noisy = gaps * against(rows.inverse_temperature, logits) + gumbels
        return jnp.where(against(rows.greedy, logits), gaps, noisy)

    if gumbels is None or rows.maxima is None:
        classes = blocks.classes_of(rows.logits)
        scores = perturbed(rows.logits, classes, barrier(noise.of_classes(classes, dtype)))
        return _best(scores, classes)[1]

    starts = BLOCK * blocks.classes_of(rows.maxima)

    def could_win(search: _Search) -> Array:
        tied = (search.bounds == search.score) & (starts < search.winner)
        return (search.bounds > search.score) | tied

    def open_best_blocks(search: _Search) -> _Search:
        opened = lax.top_k(search.bounds, tuning.OPENED_AT_ONCE)[1]
        classes, inside = blocks.open_blocks(rows.stored, BLOCK, opened)
        inside, of_blocks = barrier((inside, noise.of_blocks(opened[..., None], dtype)))
        scores = barrier(perturbed(inside, classes, noise.given_blocks(classes, *of_blocks)))
        score, index = _best(scores.reshape(len(opened), -1), classes.reshape(len(opened), -1))
        better = (score > search.score) | ((score == search.score) & (index < search.winner))
        return _Search(
            jnp.put_along_axis(search.bounds, opened, -jnp.inf, axis=1, inplace=False),
            jnp.where(better, score, search.score),
            jnp.where(better, index, search.winner),
        )

    # A block's largest logit, at its first class, ranks no later than any class in it.
    bounds = jnp.where(rows.good, perturbed(rows.maxima, starts, gumbels), -jnp.inf)
    start = _Search(bounds, jnp.full_like(rows.top, -jnp.inf), jnp.zeros_like(rows.status))
    return while_any(could_win, open_best_blocks, start, (rows.arrays, noise)).winner


def _best(scores: Array, classes: Array) -> tuple[Array, Array]:
    """`[rows, 1]`: the largest score, and the lowest class that has it."""
    # The barrier makes both uses read the same rounded scores.
    scores = lax.optimization_barrier(scores)
    score = scores.max(-1, keepdims=True)
    return score, jnp.where(scores == score, classes, LAST_INDEX).min(-1, keepdims=True)

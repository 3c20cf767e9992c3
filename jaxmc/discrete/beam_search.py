"""Stochastic beam search: Gumbel-top-k over a tree of sequences, searched top-down."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.arguments import as_array, as_count
from jaxmc.discrete.logits import (
    as_logits,
    floating,
    raise_on_bad_rows,
    require_classes,
    working_dtype,
)
from jaxmc.discrete.without_replacement import Leaders, importance_weights, leaders
from jaxmc.draws import PyTree, Status
from jaxmc.noise import Words, as_key, gumbel_at, seed_words, threefry
from jaxmc.xla.programs import bounded_jit

Step = Callable[[PyTree, Array], tuple[PyTree, Array]]

_NAN_STEP = "`step` returned a NaN logit for an unfinished sequence, or `eos` is not a token."
_DEAD_END = (
    "`step` masked every token after some prefix, so the probabilities of the sequences do not sum "
    "to 1. Allow `eos` there, or mask the token that leads there."
)


class Beams(NamedTuple):
    """Distinct sequences in the order they were drawn.

    Attributes:
        tokens: `[beam_size, length]`, without `start`. A finished sequence is padded with `eos`.
            A beam for which no sequence was left is all -1.
        log_probs: `[beam_size]`, of each sequence under the model; -inf in an unfilled beam.
        gumbels: `[beam_size]`, the perturbed `log_probs`, decreasing.
        weights: `[beam_size]`; `sum(weights * f(tokens))` is unbiased for the mean of `f`, and its
            gradient for the gradient of that mean. 0 in an unfilled beam.

    >>> jaxmc.Beams._fields
    ('tokens', 'log_probs', 'gumbels', 'weights')
    """

    tokens: Array
    log_probs: Array
    gumbels: Array
    weights: Array


class _Search(NamedTuple):
    states: PyTree  # [beam_size, ...]
    last: Array  # [beam_size], the token to feed next
    tokens: Array  # [beam_size, length]
    log_probs: Array  # [beam_size]
    gumbels: Array  # [beam_size], the largest perturbed log probability below each prefix
    finished: Array  # [beam_size]
    threshold: Array  # the largest Gumbel ever pruned, which is that of the next sequence
    status: Array


def stochastic_beam_search(
    key: Array,
    step: Step,
    state: PyTree,
    start: ArrayLike,
    *,
    beam_size: int,
    length: int,
    eos: ArrayLike | None = None,
    throw: bool = True,
) -> Beams:
    """Draw sequences from a model without replacement (Kool, van Hoof and Welling 2019).

    Args:
        key: A random key.
        step: `step(state, token) -> (state, logits)` for one sequence; `logits[vocabulary]` are
            those of the next token. Bind large parameters with `jax.tree_util.Partial`, so that
            they are arguments of the compiled search and not constants in it.
        state: Any pytree of arrays, for one sequence. `step` must keep its shapes and dtypes.
        start: The integer token fed first.
        beam_size: The number of sequences. It may exceed the number there are.
        length: The number of tokens drawn, at most.
        eos: The token that ends a sequence, if any.
        throw: Whether logits that hold a NaN or are all -inf, in an unfinished sequence, raise
            `SamplingError` when values are concrete. Otherwise tokens are -1 and the rest is NaN.

    Returns:
        `Beams`. For several prompts, use `jax.vmap`.

    >>> def step(count, token):
    ...     return count + 1, jnp.array([0.0, 1.0])
    >>> key = jax.random.key(0)
    >>> beams = jaxmc.stochastic_beam_search(key, step, 0, 0, beam_size=4, length=2, eos=0)
    >>> sorted(beams.tokens.tolist())
    [[-1, -1], [0, 0], [1, 0], [1, 1]]
    """
    key = as_key(key, "stochastic_beam_search(key, step, state, start, beam_size=, length=)")
    step = _as_pytree(step)
    sizes = as_count(beam_size, "beam_size"), as_count(length, "length")
    end = None if eos is None else _as_token(eos, "eos")
    beams, status = _search(key, step, state, _as_token(start, "start"), end, *sizes)
    if throw:
        raise_on_bad_rows(status, beams, _NAN_STEP, _DEAD_END)
    return beams


def _as_pytree(step: Step) -> Step:
    """`step` as an argument of a compiled function."""
    if not callable(step):
        raise TypeError(f"step must be a function step(state, token), not {type(step).__name__}.")
    if all(isinstance(leaf, Array | np.ndarray | float) for leaf in jax.tree.leaves(step)):
        return step
    try:
        hash(step)
    except TypeError:
        # It cannot be compared with earlier ones, so it is compiled afresh.
        return jax.tree_util.Partial(lambda state, token: step(state, token))
    return jax.tree_util.Partial(step)


def _as_token(token: ArrayLike, name: str) -> Array:
    token = as_array(token, name)
    if token.shape or not jnp.issubdtype(token.dtype, jnp.integer):
        raise TypeError(
            f"{name} must be one integer token, not {token.dtype}{list(token.shape)}. Feed a "
            "prompt into `state` first, and use jax.vmap for several prompts."
        )
    return token.astype(int)


@functools.partial(bounded_jit, static_argnums=(5, 6))
def _search(
    key: Array,
    step: Step,
    state: PyTree,
    start: Array,
    eos: Array | None,
    beam_size: int,
    length: int,
) -> tuple[Beams, Array]:
    seed = seed_words(key)
    search = _root(seed, step, state, start, eos, beam_size, length)
    advance = functools.partial(_advance, seed, step, eos)
    search, _ = lax.scan(advance, search, jnp.arange(length, dtype=jnp.int32))

    good, filled = search.status == 0, search.log_probs > -jnp.inf
    weights = importance_weights(search.log_probs, search.threshold)
    # As in top_k, a Gumbel is a log probability plus noise that does not depend on the model.
    live = jnp.where(filled, search.log_probs, 0)
    gumbels = search.gumbels + (live - lax.stop_gradient(live))
    floats = (jnp.where(good, x, jnp.nan) for x in (search.log_probs, gumbels, weights))
    return Beams(jnp.where((good & filled)[:, None], search.tokens, -1), *floats), search.status


def _root(
    seed: Words,
    step: Step,
    state: PyTree,
    start: Array,
    eos: Array | None,
    beam_size: int,
    length: int,
) -> _Search:
    """One live beam that holds the empty prefix."""
    # This call is only traced, for its types; the compiler drops it.
    output = step(state, start)
    if not isinstance(output, tuple | list) or len(output) != 2 or jnp.ndim(output[1]) != 1:
        raise ValueError(
            "step must return (state, logits), with logits of shape [vocabulary] for one sequence, "
            f"but it returned shapes {jax.tree.map(jnp.shape, output)}."
        )
    logits = as_logits(output[1])
    require_classes(logits)
    # Under shard_map, the carry must vary across devices like everything that the loop reads.
    inputs = jax.tree.leaves((seed, start, eos, state, output))
    zero = jnp.asarray(sum(jnp.zeros_like(x, jnp.int32, ()) for x in inputs))
    zeros = jnp.broadcast_to(zero, beam_size)
    log_probs = jnp.where(jnp.arange(beam_size, dtype=jnp.int32) == zeros, 0, -jnp.inf)
    log_probs = log_probs.astype(working_dtype(logits))
    last = start + zeros.astype(int)
    stray_eos = False if eos is None else (eos < 0) | (eos >= len(logits))
    return _Search(
        states=jax.tree.map(lambda leaf: jnp.asarray(leaf)[None][zeros], state),
        last=last,
        tokens=jnp.broadcast_to(last[:, None], (beam_size, length)),
        log_probs=log_probs,
        # With the root's Gumbel fixed at 0, the sequences would be right but the weights biased.
        gumbels=log_probs + gumbel_at(seed, 0, 1, log_probs.dtype),
        finished=zeros != 0,
        threshold=zero.astype(log_probs.dtype) - jnp.inf,
        status=jnp.where(stray_eos, Status.INVALID_DENSITY.value, zero),
    )


def _advance(
    seed: Words, step: Step, eos: Array | None, search: _Search, position: Array
) -> tuple[_Search, None]:
    """Extend every prefix by one token, and keep those with the largest Gumbels."""
    beam_size = len(search.last)
    states, logits = jax.vmap(step)(search.states, search.last)
    logits, _ = floating(jnp.asarray(logits))
    # No prefix can place more children than there are beams, plus one for the threshold.
    count = min(beam_size + 1, logits.shape[1] + 1)
    children = leaders(threefry(seed, position), logits, count)
    growing = (search.log_probs > -jnp.inf) & ~search.finished

    # A finished sequence is its own only child.
    only_child = jnp.where(jnp.arange(count) == 0, 0, -jnp.inf).astype(search.log_probs.dtype)
    log_probs = search.log_probs[:, None] + jnp.where(
        growing[:, None], children.log_probs, only_child[None]
    )
    tokens = children.indices.astype(int)
    if eos is not None:
        tokens = jnp.where(search.finished[:, None], eos, tokens)
    gumbels = lax.stop_gradient(_below_parents(search.gumbels, log_probs, children))

    best, kept = lax.top_k(gumbels.ravel(), beam_size + 1)
    filled = best[:-1] > -jnp.inf
    # An unfilled beam follows the first, so that the model only ever sees possible prefixes.
    kept = jnp.where(filled, kept[:-1], kept[0])
    parent, last = kept // count, tokens.ravel()[kept]
    failure = jnp.where(growing, children.status, 0).max()
    return _Search(
        states=jax.tree.map(lambda leaf: leaf[parent], states),
        last=last,
        tokens=search.tokens[parent].at[:, position].set(last),
        log_probs=jnp.where(filled, log_probs.ravel()[kept], -jnp.inf),
        gumbels=best[:-1],
        finished=search.finished if eos is None else last == eos,
        threshold=jnp.maximum(search.threshold, best[-1]),
        status=jnp.where(search.status == 0, failure, search.status),
    ), None


def _below_parents(parents: Array, log_probs: Array, children: Leaders) -> Array:
    """The children's Gumbels, given that the first of each row equals its parent's."""
    logits, noise = children.logits, children.noise
    behind = jnp.minimum((logits - logits[:, :1]) + (noise - noise[:, :1]), 0)
    # A child arrives after its parent by as long as it trailed the first in their own race.
    log_delay = jnp.log(-jnp.expm1(behind)) - (log_probs + noise)
    gumbels = (-jnp.logaddexp(-parents[:, None], log_delay)).at[:, 0].set(parents)
    return jnp.where(log_probs > -jnp.inf, gumbels, -jnp.inf)

"""The mode of a log density f. It only guides other work, so it may be rough or wrong.

`climb` is the one loop. In each round the caller's *descent* finds Newton's step C⁻¹ ∇f, from what
it knows of the curvature C = -∇²f, and a *line search* decides how far to go. `Search.best_of`
tries many lengths at once, which suits heights that are cheap beside a curvature.
`Search.backtrack` tries one in each round, which suits a pass over the data that gives both.

`find_mode` is the descent for any f that JAX can differentiate. Those for a sum of terms g(t) use
`secants`, and mind the terms' walls. Where derivatives would cost too much to compile,
`compass_search` tries a step each way along each axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.gaussian.factor import invert
from jaxmc.xla.fusion import matmul

_NEWTON_ROUNDS, _COMPASS_ROUNDS = 60, 80
_STEP_LENGTHS = 2.0 ** np.array([8, 4, 2, 1, 0, -1, -2, -3, -4, -6, -8, -11, -14, -18, -22, -28])
# `find_mode` ends when a step gains fewer nats than this.
_CONVERGED = 1e-3
# A step leaves this share of the way to a wall, so the point stays where the density is defined.
_STAND_OFF = 0.1
_FIRST_STEP, _LEAST_STEP, _GROWTH = 2.0, 1e-4, 1.5
# A compass search takes no step that gains fewer nats, so that it does not wander along a plateau.
_LEAST_GAIN = 0.05
# Nor does it end on a longer step than this: a deviation of a skewed density may be many units.
_LAST_STEP = 0.5


class Search(NamedTuple):
    x: Array  # [D], the last point that was accepted
    known: Any  # what the descent keeps from round to round
    height: Array  # f at x
    step: Array  # [D], from x
    share: Array  # of that step, to try next
    settled: Array
    rounds: Array

    @staticmethod
    def at(x: Array, known: Any) -> "Search":
        height, share = (jnp.full((), value, x.dtype) for value in (-jnp.inf, 1))
        return Search(x, known, height, jnp.zeros_like(x), share, jnp.bool(False), jnp.int32(0))

    @property
    def trial(self) -> Array:
        return self.x + self.share * self.step

    def backtrack(self, onwards: "Search", accepted: Array, gain: Array) -> "Search":
        """Goes `onwards` from the trial, or tries a shorter one: far shorter after an overflow."""
        back = self._replace(share=self.share / jnp.where(gain > -jnp.inf, 4, 16))
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(accepted, a, b), onwards, back)

    def best_of(self, trials: Array, heights: Array, least_gain: float) -> "Search":
        """Moves to the highest of `[k, D]` points, and settles if that gains too few nats."""
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        gain, height = heights.max() - self.height, jnp.maximum(self.height, heights.max())
        x = jnp.where(gain > 0, trials[jnp.argmax(heights)], self.x)
        return self._replace(x=x, height=height, settled=~(gain > least_gain))


def climb(advance: Callable[[Search], Search], first: Search, most_rounds: int) -> Search:
    return lax.while_loop(
        lambda search: ~search.settled & (search.rounds < most_rounds),
        lambda search: advance(search)._replace(rounds=search.rounds + 1),
        first,
    )


def secants(values: Callable[[Array], Array], t: Array, reach: Array) -> tuple[Array, Array, Array]:
    """g, g′ and -g″ of `[n]` terms, by differences. `values` takes `[3, n]` arguments.

    A `reach` of half a deviation smooths a kink as much as the posterior does. On the kink itself
    Newton's method would not settle.
    """
    left, g, right = values(jnp.stack([t - reach, t, t + reach]))
    return g, (right - left) / (2 * reach), ((g - left) + (g - right)) / reach**2


def barriers(gaps: Array, weights: Array | float) -> tuple[Array, Array]:
    """The same two derivatives of w log(gap), for the `[2, n]` gaps from t down and up to walls."""
    return weights * (1 / gaps[0] - 1 / gaps[1]), weights * (1 / gaps**2).sum(0)


def share_within(gaps: Array, moves: Array) -> Array:
    """How much of these moves keeps the arguments that are inside their walls there."""
    room = jnp.where(moves < 0, gaps[0], gaps[1]) / jnp.abs(moves)
    return jnp.where(gaps.min(0) <= 0, 1, (1 - _STAND_OFF) * room).min(initial=1)


def find_mode(
    log_density: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A mode in a box, and C at the point before. A step takes C's eigenvalues as positive."""

    def twice(x: Array) -> tuple[Array, Array]:
        gradient = jax.grad(log_density)(x)
        return gradient, gradient

    def advance(search: Search) -> Search:
        x = search.x
        hessian, gradient = jax.jacrev(twice, has_aux=True)(x)
        step = matmul(invert(-hessian), jnp.nan_to_num(gradient))
        trials = x[None] + _STEP_LENGTHS.astype(x.dtype)[:, None] * step[None]
        ends = (((1 - _STAND_OFF) * end + _STAND_OFF * x)[None] for end in (low, high))
        trials = jnp.clip(trials, *ends)
        heights = jax.vmap(log_density)(trials)
        return search.best_of(trials, heights, _CONVERGED)._replace(known=-hessian)

    last = climb(advance, Search.at(start, jnp.zeros(2 * start.shape, start.dtype)), _NEWTON_ROUNDS)
    return last.x, last.known


def compass_search(
    log_density: Callable[[Array], tuple[Array, Array]], start: Array, box: Array, probes: Array
) -> tuple[Array, Array, Array, Array]:
    """A mode in a `[2, D]` box (Kolda et al. 2003), and about each deviation there, given the rest.

    One over 1 is given as about 1. `log_density` also gives an int32 of its own. Its results come
    last, for `[2 D + 1]` points: the mode with each coordinate in turn moved to each row of the
    `[2, D]` `probes`, where that is finite, and then the mode itself.
    """
    # The point itself is tried too, since the first steps may all go beyond a wall.
    directions = np.pad(np.kron(np.eye(len(start)), [[-1], [1]]), ((0, 1), (0, 0)))
    probes = jnp.where(directions < 0, probes[:1], probes[1:])
    moves = (directions != 0) & jnp.isfinite(probes)

    def advance(search: Search) -> Search:
        x, step = search.x[None], search.step
        probing = search.known[0] | (search.rounds == _COMPASS_ROUNDS)
        trials = jnp.clip(x + directions.astype(x.dtype) * step[None], box[:1], box[1:])
        trials = jnp.where(probing, jnp.where(moves, probes, x), trials)
        heights, notes = jax.vmap(log_density)(trials)
        gains = (heights[:-1] - heights[-1]).reshape(-1, 2)
        rises, bends = (gains > _LEAST_GAIN).any(1), -gains.sum(1)
        # The bend of a normal is the square of the step in deviations.
        deviations = step * jnp.where(bends < 16, lax.rsqrt(jnp.maximum(bends, 1 / 4)), 1 / 4)
        resolved = (~rises & (step <= _LAST_STEP) & ((bends < 4) | (step < _LEAST_STEP))).all()
        longest = jnp.where(resolved, jnp.inf, jnp.maximum(step / 2, _LAST_STEP))
        best = jnp.where(rises.any() & ~probing, trials[jnp.argmax(heights)], search.x)
        new = jnp.where(rises, _GROWTH * step, jnp.minimum(deviations, longest))
        # Until it meets any density, it sweeps outwards from a shorter step, and more slowly.
        sweep = _FIRST_STEP * _GROWTH ** (search.rounds.astype(x.dtype) / 2 - 2)
        new = jnp.where(heights.max() == -jnp.inf, sweep, new)
        step, known = jnp.where(probing, step, new), (resolved, heights, notes)
        return search._replace(x=best, known=known, step=step, settled=probing)

    blank = jnp.zeros(len(directions), start.dtype), jnp.zeros(len(directions), np.int32)
    first = Search.at(start, (jnp.bool(False), *blank))
    last = climb(advance, first._replace(step=first.step + _FIRST_STEP), _COMPASS_ROUNDS + 1)
    _, heights, notes = last.known
    return last.x, last.step, heights, notes

"""Smooth stand-ins for the solvers. Each tends to its solver as the temperature falls to 0."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.discrete.logits import centered
from jaxmc.transforms.assignment import best_assignment
from jaxmc.transforms.surrogates import divided, with_gradient_of

# A lead of this many temperatures leaves nothing of the loser.
_DECISIVE = 40


def soft_one_hot(scores: Array, temperature: Array) -> Array:
    return jax.nn.softmax(divided(centered(scores), temperature))


def soft_k_hot(scores: Array, temperature: Array, chosen: Array) -> Array:
    """`sigmoid((scores - level) / temperature)`, at the level where it sums to `chosen`'s count.

    This is the projection of Amos, Koltun and Kolter (2019). Unlike a sum of repeated softmaxes,
    it never exceeds 1.
    """
    fixed = lax.stop_gradient(scores)
    last_in = jnp.where(chosen, fixed, jnp.inf).min(-1, keepdims=True)
    first_out = jnp.where(chosen, -jnp.inf, fixed).max(-1, keepdims=True)
    contested = first_out > -jnp.inf
    middle = jnp.where(contested, last_in / 2 + first_out / 2, 0)
    leads = jnp.where(contested, divided(scores - middle, temperature), 0)
    return jnp.where(contested, _balanced_sigmoid(leads, chosen), chosen.astype(scores.dtype))


@jax.custom_jvp
def _balanced_sigmoid(leads: Array, chosen: Array) -> Array:
    # With 0 between the chosen and the rest, the level is within log(2n) of 0.
    reach = math.log(2 * leads.shape[-1])
    sign = jnp.where(chosen, -1, 1).astype(leads.dtype)

    def bisect(level: Array, stride: Array) -> tuple[Array, None]:
        # What the rest gain less what the chosen lose: small terms, where sum - k would round.
        excess = (sign * jax.nn.sigmoid(sign * (leads - level))).sum(-1, keepdims=True)
        return level + stride * jnp.sign(excess), None

    strides = reach * 0.5 ** jnp.arange(1, jnp.finfo(leads.dtype).nmant + 5, dtype=leads.dtype)
    return jax.nn.sigmoid(leads - lax.scan(bisect, jnp.zeros_like(leads[..., :1]), strides)[0])


@_balanced_sigmoid.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _balanced_sigmoid(*primals)
    slopes = value * (1 - value)
    total = slopes.sum(-1, keepdims=True)
    shares = slopes / jnp.where(total > 0, total, 1)
    return value, slopes * (tangents[0] - (shares * tangents[0]).sum(-1, keepdims=True))


def soft_ranking(scores: Array, temperature: Array) -> Array:
    """SoftSort's kernel (Prillo and Eisenschlos 2020), scaled to be doubly stochastic."""
    order = jnp.argsort(lax.stop_gradient(scores), descending=True)
    ranked = jnp.take_along_axis(scores, order, -1)
    live = ranked > -jnp.inf
    ranked = jnp.where(live, ranked, 0)
    distances = jnp.abs(ranked[..., :, None] - ranked[..., None, :])
    kernel = jnp.exp(divided(-distances, temperature[..., None]))
    own_place = jnp.broadcast_to(jnp.eye(scores.shape[-1], dtype=scores.dtype), kernel.shape)
    kernel = jnp.where(live[..., :, None] & live[..., None, :], kernel, own_place)

    # The kernel is symmetric and positive definite, so each round at least halves the error.
    def balance(factors: Array, _: None) -> tuple[Array, None]:
        return jnp.sqrt(factors / (kernel * factors[..., None, :]).sum(-1)), None

    rounds = jnp.finfo(scores.dtype).nmant + 2
    factors, _ = lax.scan(balance, jnp.ones_like(kernel[..., 0]), length=rounds)
    by_rank = factors[..., :, None] * kernel * factors[..., None, :]
    return jnp.take_along_axis(by_rank, jnp.argsort(order)[..., None, :], -1)


def soft_matching(scores: Array, temperature: Array, iterations: int) -> Array:
    """Sinkhorn's scaling of `exp(scores / temperature)` (Mena et al. 2018), for one wide matrix."""
    rows, columns = scores.shape
    # Started from nothing, Sinkhorn needs ever more rounds as it cools. The prices of the exact
    # assignment are its limit at temperature 0.
    best = best_assignment(lax.stop_gradient(scores))
    reduced = scores - best.row_prices[:, None] - best.column_prices[None]
    chosen = jax.nn.one_hot(best.columns, columns, dtype=bool)
    reduced = with_gradient_of(jnp.where(chosen, 0, jnp.minimum(reduced, 0)), reduced)
    kernel = divided(reduced, temperature)
    # A column that no row may take has no sum to scale.
    usable = (kernel > -jnp.inf).any(0, keepdims=True)
    ceiling = divided(best.column_prices[None], temperature)

    @jax.checkpoint
    def rescale(history: tuple[Array, Array], momentum: Array) -> tuple[tuple, None]:
        latest, earlier = history
        bonus = latest + momentum * (latest - earlier)
        plan = jnp.where(usable, jax.nn.log_softmax(kernel + bonus), 0)
        bonus = jnp.where(usable, bonus - jax.nn.logsumexp(plan, 0, keepdims=True), 0)
        # With columns to spare, a column's sum is at most 1, so it is only ever scaled down.
        return (bonus if rows == columns else jnp.minimum(bonus, ceiling), latest), None

    start = _tie_breaking_bonus(*lax.stop_gradient((kernel, ceiling)), chosen)
    # Nesterov's momentum takes the error from 1 / rounds to 1 / rounds**2.
    rounds = jnp.arange(iterations, dtype=scores.dtype)
    (bonus, _), _ = lax.scan(rescale, (start, start), rounds / (rounds + 3))
    return jax.nn.softmax(kernel + bonus)


def _tie_breaking_bonus(kernel: Array, ceiling: Array, chosen: Array) -> Array:
    """`[1, columns]`, under which each row strictly prefers its own column.

    The assignment's prices leave ties, which Sinkhorn wears down only like 1 / rounds. Distances
    to any one column, in the graph of swaps, are valid prices too, and their mean leaves none.
    """
    columns = kernel.shape[1]
    taken = chosen.any(0)
    # The loss if a column's holder moves to another. A free column is held by a row of zeros.
    losses = jnp.where(taken[:, None], -kernel[chosen.argmax(0)], ceiling)
    losses = jnp.minimum(losses, _DECISIVE * columns)

    def through(distances: Array, stop: Array) -> tuple[Array, None]:
        return jnp.minimum(distances, distances[:, stop, None] + distances[None, stop]), None

    prices = lax.scan(through, losses, jnp.arange(columns))[0].mean(1)
    return (prices[taken.argmin()] - prices)[None]

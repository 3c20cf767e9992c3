"""`logsumexp` and `log_softmax`, bounded as wholes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval
from jaxmc.bounds.rules import arithmetic, elementary, reductions, structure
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _excess(x: Interval, p: Any, log_weights: Any, axes: tuple[int, ...]) -> Any:
    """How far logsumexp may rise above its tangent at `p`.

    With weights w = softmax(p) and moves e = d - w · d, that is log Σ w exp(e). As Σ w e = 0, it is
    also log(1 + Σ w (exp(e) - 1 - e)), whose terms are convex and of second order.
    """
    w = jnp.exp(log_weights)
    dead = x.upper == -jnp.inf
    low, high = intervals.choose(dead, (0, 0), (x.lower - p, x.upper - p))
    pulls = intervals.scale(w, low, high)
    least = low - pulls[0] - (pulls[1].sum(axes, keepdims=True) - pulls[1])
    most = high - pulls[1] - (pulls[0].sum(axes, keepdims=True) - pulls[0])
    least, most = intervals.known(*intervals.widen(least, most, 8))
    terms = jnp.maximum(*(jnp.exp(log_weights + e) - w * (1 + e) for e in (least, most)))
    count = math.prod(x.shape[axis] for axis in axes)
    far = jnp.where(dead, -jnp.inf, jnp.fmin(log_weights + most, jnp.inf)).max(axes) + math.log(
        count
    )
    return jnp.fmin(jnp.log1p(terms.sum(axes)), far)


def logsumexp(x: Interval, axes: tuple[int, ...]) -> Interval:
    ends = jax.nn.logsumexp(x.lower, axes), jax.nn.logsumexp(x.upper, axes)
    if x.form is None:
        return Interval(*ends)
    p = forms.tangent_point(x)
    value, log_weights = jax.nn.logsumexp(p, axes), jax.nn.log_softmax(p, axes)
    anything = jnp.full_like(p, -jnp.inf), jnp.full_like(p, jnp.inf)
    terms = [(jnp.exp(log_weights), x, p)]
    change = reductions.total(forms.combine(anything, terms, jnp.zeros_like(p), ulps=4), axes)
    noise = 4 * intervals.epsilon(p)
    gap = -noise, _excess(x, p, log_weights, axes) + noise
    return forms.tangent(ends, [(1, change, None)], value, gap)


@rule("logsumexp", nans="along axes")
def _logsumexp(node: Node, x: Interval) -> Interval:
    return logsumexp(x, node.params["axes"])


def _of_the_others(x: Any, axis: int) -> Any:
    """For each element, the logsumexp of the others along the axis."""
    size = x.shape[axis]
    if size <= 16:
        rows = jnp.moveaxis(x, axis, -1)[..., None, :]
        own = jnp.eye(size, dtype=bool).reshape((1,) * (x.ndim - 1) + (size, size))
        return jnp.moveaxis(jax.nn.logsumexp(jnp.where(own, -jnp.inf, rows), -1), -1, axis)

    def shifted(reverse: bool) -> Any:
        padding = [(0, 0, 0)] * x.ndim
        padding[axis] = (-1, 1, 0) if reverse else (1, -1, 0)
        return lax.pad(lax.cumlogsumexp(x, axis, reverse), jnp.asarray(-jnp.inf, x.dtype), padding)

    return jnp.logaddexp(shifted(False), shifted(True))


@rule("log_softmax", nans="anywhere")
def _log_softmax(node: Node, x: Interval) -> Interval:
    axis = node.params["axis"]
    lower = -elementary.softplus(_of_the_others(x.upper, axis) - x.lower)
    upper = -elementary.softplus(_of_the_others(x.lower, axis) - x.upper)
    upper = jnp.fmin(upper, 0)
    if x.form is None:
        return Interval(lower, upper)
    total = structure.move(lambda v: jnp.expand_dims(v, axis), [logsumexp(x, (axis,))])
    difference = arithmetic.difference(x, total)
    return Interval(*intervals.meet((lower, upper), difference.ends), difference.form)

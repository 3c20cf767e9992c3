"""Each nonlinear step of a network as a linear one plus an interval.

For v = f(u₁, u₂), where each uᵢ stays in a range and has a centre cᵢ, a `Relaxation` says

    v ∈ Σ kᵢ (uᵢ - cᵢ) + [low, high].

It holds in real numbers for the computed v, up to a few ulps of |kᵢ uᵢ|, |kᵢ cᵢ|, |low| and |high|.
`passes` pays for those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import DenseForm, Interval, Pair


class Relaxation(NamedTuple):
    weights: tuple[Any, ...]  # the kᵢ
    low: Any
    high: Any


def of_ramp(ends: Pair, centre: Any, knee: Any, sign: int) -> Relaxation:
    """max(u, knee), or with `sign = -1` the minimum, along its chord (Weng et al. 2018).

    For any k in [0, 1], the gap max(u, knee) - k (u - c) falls up to the knee and rises after it.
    So it is least at the point nearest the knee, and greatest at an end. The chord's slope gives
    the narrowest gap.
    """
    pick = jnp.maximum if sign > 0 else jnp.minimum
    heights = [pick(end, knee) for end in ends]
    chord = (heights[1] - heights[0]) / (ends[1] - ends[0])
    weight = jnp.where(chord > 0, jnp.minimum(chord, 1), 0)
    nearest = jnp.minimum(jnp.maximum(knee, ends[0]), ends[1])
    inner = pick(nearest, knee) - weight * (nearest - centre)
    outer = pick(*(v - weight * (u - centre) for u, v in zip(ends, heights, strict=True)))
    return Relaxation((weight,), *((inner, outer) if sign > 0 else (outer, inner)))


def by_rule(
    rule: Callable[[Interval], Interval], ends: Pair, centre: Any
) -> tuple[Relaxation, Interval]:
    """Any function of one array, from its own rule's tangent; and that rule's result."""
    nothing = jnp.zeros(0, centre.dtype)
    slope = jnp.zeros((0, *centre.shape), centre.dtype)
    u = forms.from_dense(ends, DenseForm(slope, *ends, centre, (nothing, nothing)), tight=True)
    v = rule(u)
    assert u.form is not None
    if v.form is None or v.form.basis is not u.form.basis or v.form.coefficient is None:
        return Relaxation((jnp.zeros_like(centre),), *v.ends), v
    weight = jnp.broadcast_to(v.form.coefficient, centre.shape)
    shift = weight * (centre - u.form.basis.pivot)
    return Relaxation((weight,), v.form.below + shift, v.form.above + shift), v


def of_product(a: Pair, p: Any, b: Pair, q: Any, of_b: Relaxation) -> Relaxation:
    """a b, for a with the centre p, and b = g(u) with its own relaxation and any point q:

    a b = q (a - p) + p b + (a - p) (b - q).
    """
    cross = intervals.widen(*intervals.product((a[0] - p, a[1] - p), (b[0] - q, b[1] - q)), 4)
    low, high = intervals.widen(*intervals.scale(p, of_b.low, of_b.high), 4)
    return Relaxation((q, p * of_b.weights[0]), low + cross[0], high + cross[1])


def or_flat(relaxation: Relaxation, ends: Pair) -> Relaxation:
    """The relaxation, or the result's plain range where that is narrower or it has overflowed."""
    weights, low, high = relaxation
    keep = (high - low <= ends[1] - ends[0]) & (high - low < jnp.inf)
    flat = tuple(jnp.where(keep, weight, 0) for weight in weights)
    return Relaxation(flat, *intervals.choose(keep, (low, high), ends))

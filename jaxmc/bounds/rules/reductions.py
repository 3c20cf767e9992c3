"""Sums, products, extremes and orderings along axes."""

import math
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import DenseForm, Interval
from jaxmc.bounds.rules import structure
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _summed_slope(
    slope: Any, coefficient: Any, shape: tuple[int, ...], axes: tuple[int, ...]
) -> Any:
    slope, shifted = forms.align(slope, shape), tuple(axis + 1 for axis in axes)
    if coefficient is None:
        return jnp.broadcast_to(slope, (len(slope), *shape)).sum(shifted)
    coefficient = jnp.broadcast_to(coefficient, shape)
    if slope.shape[1:] == shape and len(axes) == len(shape):
        return jnp.tensordot(coefficient, slope, (axes, shifted), precision=forms.HIGHEST)
    repeated = tuple(axis for axis in axes if slope.shape[axis + 1] == 1)
    return (slope * coefficient.sum(repeated, keepdims=True)[None]).sum(shifted)


def total(x: Interval, axes: tuple[int, ...], masked: bool = False) -> Interval:
    """The sum along `axes`. `masked` says that some terms may be infinite by design."""
    lower, upper = (end.sum(axes, dtype=x.dtype) for end in x.ends)
    if masked and x.is_float:
        upper = jnp.where((x.upper == -jnp.inf).any(axes), -jnp.inf, upper)
    if x.form is None:
        return Interval(lower, upper)
    form = forms.best_form(x)
    below, above = intervals.widen(*forms.remainder(form), 2)
    below, above, center = (
        jnp.broadcast_to(v, x.shape).sum(axes) for v in (below, above, form.center)
    )
    slope = _summed_slope(form.basis.dense.slope, form.coefficient, x.shape, axes)
    return forms.from_dense(
        (lower, upper), DenseForm(slope, below, above, center, forms.offsets_of(x))
    )


@rule("reduce_sum", nans="along axes")
@wrapping
def _sum(node: Node, x: Interval) -> Interval:
    return total(x, tuple(node.params["axes"]), node.masked)


@rule("cumsum", "reduce_window_sum", nans="anywhere")
@wrapping
def _running_sum(node: Node, x: Interval) -> Interval:
    return structure.move(node.bind, [x], adds=True)


@rule("reduce_and", "reduce_or", nans="anywhere")
def _all_or_any(node: Node, x: Interval) -> Interval:
    ends = node.bind(x.lower), node.bind(x.upper)
    if node.dtype == jnp.bool_:
        return Interval(*ends)
    single = (x.lower == x.upper).all(tuple(node.params["axes"]))
    return Interval(*intervals.choose(single, ends, intervals.extremes(node.dtype)))


@rule("cummax", "cummin", "cumlogsumexp", "reduce_window_max", "reduce_window_min", nans="anywhere")
def _monotone(node: Node, x: Interval) -> Interval:
    return Interval(*map(node.bind, intervals.known(*x.ends)))


@rule("reduce_max", "reduce_min", nans="along axes")
def _extreme(node: Node, x: Interval) -> Interval:
    axes = tuple(node.params["axes"])
    lower, upper = intervals.known(*x.ends)
    ends = node.bind(lower), node.bind(upper)
    if x.form is None or math.prod(x.shape) == 0:
        return Interval(*ends)
    # Take the slope of the element that wins at the anchor, and measure the others against it.
    slope, below, above, center, offsets = forms.to_dense(x)
    best = node.bind(center)
    wins = (center == jnp.expand_dims(best, axes)).astype(x.dtype)
    shifted = tuple(axis + 1 for axis in axes)
    share = wins / jnp.maximum(wins.sum(axes, keepdims=True), 1)
    chosen = (slope * share[None]).sum(shifted, keepdims=True)
    low, high = forms.linear_range(slope - chosen, offsets)
    rest = intervals.widen(*map(node.bind, intervals.known(below + low, above + high)))
    return forms.from_dense(ends, DenseForm(chosen.squeeze(shifted), *rest, best, offsets))

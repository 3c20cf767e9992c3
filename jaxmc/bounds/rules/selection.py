"""`where` and its kin: the hull of the branches that may be taken."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import DenseForm, Form, Interval, Pair
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node


def _first(conditions: Sequence[Any], values: Sequence[Any]) -> Any:
    """The value at the first true condition, or else the last value."""
    result = values[-1]
    for condition, value in zip(conditions[-2::-1], values[-2::-1], strict=True):
        result = jnp.where(condition, value, result)
    return result


def _hull(possible: Sequence[Any], ranges: Sequence[Pair]) -> Pair:
    least, most = intervals.extremes(ranges[0][0].dtype)
    kept = [
        intervals.choose(p, ends, (most, least)) for p, ends in zip(possible, ranges, strict=True)
    ]
    lowers, uppers = zip(*kept, strict=True)
    return functools.reduce(jnp.minimum, lowers), functools.reduce(jnp.maximum, uppers)


def _nan_constant(x: Interval) -> Any:
    if not (x.exact and x.is_float) or (x.literal is not None and not math.isnan(x.literal)):
        return None
    return jnp.isnan(x.lower)


def _decided(taken: Sequence[Any], cases: Sequence[Interval], ends: Pair) -> Interval:
    """Each element takes one known branch, and has that branch's form."""
    basis = forms.shared_basis(*cases)
    if basis is not None:
        fields = [
            (forms.coefficient_of(x), *forms.rest_of(x), forms.tangent_point(x)) for x in cases
        ]
        return Interval(*ends, Form(basis, *(_first(taken, f) for f in zip(*fields, strict=True))))
    offsets = forms.offsets_of(*cases)
    slopes, *rest, _ = zip(*(forms.to_dense(x, offsets) for x in cases), strict=True)
    below, above, center = (_first(taken, field) for field in rest)
    slope = _first([jnp.broadcast_to(t, below.shape)[None] for t in taken], slopes)
    return forms.from_dense(ends, DenseForm(slope, below, above, center, offsets))


def _undecided(possible: Sequence[Any], cases: Sequence[Interval], ends: Pair) -> Interval:
    """Take the slope of one branch, and measure the others against it."""
    live = [x for x in cases if x.literal is None or math.isfinite(x.literal)]
    if len(live) == 1:  # the others are infinite or NaN, and so beyond any plane
        x = live[0]
        assert x.form is not None
        rest = _hull(possible, [forms.rest_of(case) for case in cases])
        return Interval(*ends, Form(x.form.basis, forms.coefficient_of(x), *rest, x.form.center))
    # A basis may be valid in its own branch alone, so the forms are compared in offsets.
    offsets = forms.offsets_of(*cases)
    denses = [forms.to_dense(x, offsets) for x in cases]
    scores = [
        jnp.where(
            p & (x.upper > -jnp.inf), jnp.fmax(a.center, -intervals.largest(a.center)), -jnp.inf
        )
        for p, x, a in zip(possible, cases, denses, strict=True)
    ]
    best = [score == functools.reduce(jnp.maximum, scores) for score in scores]
    slope = _first([b[None] for b in best], [a.slope for a in denses])
    rests = []
    for a in denses:
        low, high = forms.linear_range(a.slope - slope, offsets)
        rests.append((a.below + low, a.above + high))
    center = _first(best, [a.center for a in denses])
    dense = DenseForm(slope, *_hull(possible, rests), center, offsets)
    # As a form on itself, it can still give way to the flat interval.
    tilted = forms.from_dense(ends, dense)
    several = sum(p.astype(jnp.int32) for p in possible) > 1
    keep = ~several | (dense.above - dense.below < ends[1] - ends[0])
    keep |= dense.above <= ends[1]
    return forms.combine(ends, [(1, tilted, None)], center, keep=keep, ulps=0)


@rule("select_n", nans="own")
def _select(node: Node, which: Interval, *cases: Interval) -> Interval:
    usual = {"is_nan": 0, "is_finite": 1}.get(node.inputs[0].op)
    if which.dtype == jnp.bool_:
        possible = [~which.lower, which.upper]
    else:  # an index out of range is clamped
        low, high = (jnp.clip(end, 0, len(cases) - 1) for end in which.ends)
        possible = [(low <= i) & (i <= high) for i in range(len(cases))]
    nans = [_nan_constant(x) for x in cases]
    flags = [intervals.either(x.undefined, nan) for x, nan in zip(cases, nans, strict=True)]
    undefined = intervals.either(
        *(p & flag for p, flag in zip(possible, flags, strict=True) if flag is not None)
    )
    if which.exact:
        ends = (
            _first(possible, [x.lower for x in cases]),
            _first(possible, [x.upper for x in cases]),
        )
        result = _decided(possible, cases, ends) if forms.sloped(*cases) else Interval(*ends)
    else:
        possible = [p if nan is None else p & ~nan for p, nan in zip(possible, nans, strict=True)]
        ends = _hull(possible, [x.ends for x in cases])
        if usual is not None:  # Keep the form of the usual branch, wherever the other is ruled out.
            x, keep = cases[usual], ~possible[1 - usual]
            result = forms.combine(ends, [(1, x, None)], forms.tangent_point(x), keep=keep, ulps=0)
        else:
            result = _undecided(possible, cases, ends) if forms.sloped(*cases) else Interval(*ends)
    return result.but(undefined=undefined)


@rule("assume", nans="own")
def _assume(node: Node, x: Interval, limit: Interval) -> Interval:
    """`x`, in a branch that is taken only when `x` is above (or below) a constant.

    A strict inequality between floats keeps its limit, so that a pole there stays in sight.
    """
    edge, above = limit.lower, node.params["above"]
    if node.params["strict"] and not x.is_float:
        edge = edge + 1 if above else edge - 1
    if above:
        lower, upper = jnp.fmax(x.lower, edge), jnp.where(x.upper < edge, edge, x.upper)
    else:
        lower, upper = jnp.where(x.lower > edge, edge, x.lower), jnp.fmin(x.upper, edge)
    return Interval(lower, upper, x.form, None if node.params["held"] else x.undefined)

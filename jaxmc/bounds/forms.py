"""Affine forms with an interval remainder: how they combine, and what they say of the range.

These are first-order Taylor models (Makino and Berz 2003), or affine arithmetic (Comba and Stolfi
1993) with all noise symbols but the coordinates gathered in one interval. Over a box,

    v(x) ∈ s · δ + [below, above],      δ = x - anchor,

with slope s, offset δ and remainder [below, above]. A linear operation acts on slopes and
remainders (`combine`). A nonlinear one is replaced by its tangent at a point p (`tangent`):

    f(v) ∈ f(p) + k (v - p) + gap,      gap ⊇ {f(u) - f(p) - k (u - p) : u in the interval of v}.

Rounding is allowed for in two ways:

- Remainders are widened by an ulp for each rounded operation, of the values near the anchor. They
  do not carry the rounding of s · δ, which is relative to that term and would ruin a tangent on a
  wide box. Whoever evaluates s · δ allows for it, as `linear_range` does.
- A slope that underflows is lost altogether, though s · δ need not be small. See `is_faint`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import intervals
from jaxmc.bounds.intervals import Basis, DenseForm, Form, Interval, Pair

HIGHEST = lax.Precision.HIGHEST

# Up to this many coordinates, a sum over them is faster elementwise than as a matrix product.
_FEW_COORDINATES = 4
# For s · δ: the rounding of the slope, of the offset, of their product and of the sum.
_PRODUCT_ULPS = 4
# For a difference of two rounded values, or a value and its copy computed in another order.
_DIFFERENCE_ULPS = 2
# A form may be this much worse than the interval and stay: it has gathered allowances on its way.
_TIE_ULPS = 16


def _product_ulps(x: Any) -> int:
    """A slope may come from two divisions, as that of 1 / u does."""
    return _PRODUCT_ULPS + 2 * intervals.division_ulps(x)


def sloped(*operands: Interval) -> bool:
    """Whether any operand has a form."""
    return any(x.form is not None for x in operands)


def tangent_point(x: Interval) -> Any:
    """Where to take a tangent: the value at the anchor, moved into the range."""
    if x.exact:
        return x.lower
    center = x.lower / 2 + x.upper / 2 if x.form is None else x.form.center
    return jnp.clip(jnp.where(jnp.isfinite(center), center, 0), x.lower, x.upper)


def align(slope: Any, shape: tuple[int, ...]) -> Any:
    """Give a slope the rank that broadcasts with arrays of `shape`."""
    return slope.reshape(slope.shape[:1] + (1,) * (len(shape) + 1 - slope.ndim) + slope.shape[1:])


def linear_range(slope: Any, offsets: Pair) -> Pair:
    """The range of `slope · offset`."""
    low, high = offsets
    if len(low) <= _FEW_COORDINATES or slope.ndim == 1:
        ends = [slope * end.reshape((-1,) + (1,) * (slope.ndim - 1)) for end in offsets]
        least, most = jnp.minimum(*ends).sum(0), jnp.maximum(*ends).sum(0)
    else:
        parts = jnp.concatenate([jnp.maximum(slope, 0), jnp.minimum(slope, 0)])
        least = jnp.tensordot(jnp.concatenate([low, high]), parts, 1, precision=HIGHEST)
        most = jnp.tensordot(jnp.concatenate([high, low]), parts, 1, precision=HIGHEST)
    return intervals.widen(least, most, _product_ulps(least))


def _intersect(ends: Pair, linear: Pair, below: Any, above: Any) -> Pair:
    """The part of `ends` that is within `linear + [below, above]`."""
    lower, upper = linear[0] + below, linear[1] + above
    # An end that overflowed inward is no bound, nor is one that is NaN.
    return (
        jnp.where((lower > ends[0]) & (linear[0] < jnp.inf), lower, ends[0]),
        jnp.where((upper < ends[1]) & (linear[1] > -jnp.inf), upper, ends[1]),
    )


def tighten(x: Interval) -> Interval:
    """Intersect the interval of `x` with the range of its form."""
    if x.form is None or (x.form.coefficient is None and x.form.basis.tight):
        return x
    (dense, pivot, low, high, tight), coefficient, below, above, _ = x.form
    if coefficient is None:
        ends = _intersect(
            x.ends, linear_range(dense.slope, dense.offsets), dense.below, dense.above
        )
        return x.but(lower=ends[0], upper=ends[1], form=from_dense(ends, dense, True).form)
    if not tight:
        rest = intervals.widen(dense.below - pivot, dense.above - pivot, _DIFFERENCE_ULPS)
        low, high = _intersect((low, high), linear_range(dense.slope, dense.offsets), *rest)
    linear = intervals.widen(*intervals.scale(coefficient, low, high), _product_ulps(low))
    return x.with_ends(*_intersect(x.ends, linear, below, above))


def from_dense(ends: Pair, dense: DenseForm, tight: bool = False) -> Interval:
    """An interval that is its own basis."""
    pivot = jnp.clip(dense.center, *ends)
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    basis = Basis(dense, pivot, ends[0] - pivot, ends[1] - pivot, tight)
    return Interval(*ends, Form(basis, None, pivot, pivot, dense.center))


def best_form(x: Interval) -> Form:
    """The form of `x`, made flat in the elements where its interval is the better bound.

    The form's upper line loses if it is above the interval's upper end both at the anchor and in
    the middle of the range, and likewise below. `x.side` says which of the two lines counts. A
    tangent to a concave function touches it at the anchor, so it never loses.
    """
    assert x.form is not None
    basis, coefficient, below, above, center = x.form
    if coefficient is None:
        return x.form
    # The linear part in the middle of the range. At the anchor it is zero.
    midway = coefficient * (intervals.finite(basis.low) / 2 + intervals.finite(basis.high) / 2)
    lower, upper = intervals.widen(*x.ends, _DIFFERENCE_ULPS)
    noise = _TIE_ULPS * intervals.epsilon(lower) * jnp.abs(intervals.finite(center))

    def wins(side: int) -> Any:
        end, limit = (above, upper) if side > 0 else (-below, -lower)
        return (end + jnp.minimum(side * midway, 0) <= limit + noise) & (end < jnp.inf)

    if x.side is None:
        keep = wins(1) | wins(-1)
    elif isinstance(x.side, int):
        keep = wins(x.side)
    else:
        keep = jnp.where(x.side > 0, wins(1), wins(-1))
    below, above = intervals.choose(keep, (below, above), (lower, upper))
    return Form(basis, jnp.where(keep, coefficient, 0), below, above, center)


def is_faint(slope: Any) -> Any:
    """Whether a slope may have been flushed to zero, or may be when another is added to it."""
    return jnp.abs(slope) < intervals.faint(slope)


def least_nonzero(values: Any, axis: int | None = None) -> Any:
    sizes = jnp.where(values == 0, jnp.inf, jnp.abs(values))
    return sizes.min(axis) if sizes.size else sizes.sum(axis)


def underflow(least_slope: Any, factor: Any, offsets: Pair) -> Any:
    """How much of `factor * slope · offset` is lost if entries of `factor * slope` underflow.

    Each such entry is below the least normal float, but its offset may be large enough to matter.
    """
    most = (intervals.smallest(offsets[0]) * jnp.maximum(-offsets[0], offsets[1])).sum()
    return jnp.where(is_faint(least_slope * factor) & (factor != 0), jnp.abs(most), 0)


def remainder(form: Form) -> Pair:
    """The remainder of a form once its basis is written out in offsets."""
    dense, pivot = form.basis.dense, form.basis.pivot
    if form.coefficient is None:
        return dense.below, dense.above
    low, high = intervals.scale(
        form.coefficient,
        *intervals.widen(dense.below - pivot, dense.above - pivot, _DIFFERENCE_ULPS),
    )
    lost = underflow(least_nonzero(dense.slope, 0), form.coefficient, dense.offsets)
    return form.below + low - lost, form.above + high + lost


def to_dense(x: Interval, offsets: Pair | None = None) -> DenseForm:
    """The form of `x` in offsets, by default its own. A plain interval has slope zero."""
    shape, offsets = x.shape, offsets or offsets_of(x)
    if x.form is None:
        slope, center = jnp.zeros(len(offsets[0]), x.dtype), tangent_point(x)
        below, above = x.ends
    else:
        form = best_form(x)
        slope, center = align(form.basis.dense.slope, shape), form.center
        if form.coefficient is not None:
            slope = slope * jnp.broadcast_to(form.coefficient, shape)[None]
        below, above = remainder(form)
    slope = jnp.broadcast_to(align(slope, shape), (len(slope), *shape))
    below, above, center = (jnp.broadcast_to(v, shape) for v in (below, above, center))
    return DenseForm(slope, below, above, center, offsets)


def offsets_of(*operands: Interval) -> Pair:
    return next(x.form.basis.dense.offsets for x in operands if x.form is not None)


def shared_basis(*operands: Interval) -> Basis | None:
    """The basis of all the operands that have a form, or None if they have several."""
    bases = [x.form.basis for x in operands if x.form is not None]
    return bases[0] if all(basis is bases[0] for basis in bases) else None


def coefficient_of(x: Interval) -> Any:
    if x.form is None:
        return jnp.zeros((), x.dtype)
    return jnp.ones((), x.dtype) if x.form.coefficient is None else x.form.coefficient


def rest_of(x: Interval) -> Pair:
    """What is left of `x` beside the linear part of its form."""
    return x.ends if x.form is None else (x.form.below, x.form.above)


def combine(
    ends: Pair,
    terms: Sequence[tuple[Any, Interval, Any]],
    center: Any,
    rest: Pair | None = None,
    *,
    ulps: float = 1,
    keep: Any = None,
) -> Interval:
    """The interval of `Σ weight * (operand - origin) + rest`, whose interval is `ends`.

    Args:
      ends: the result's range, by interval arithmetic.
      terms: each `(weight, operand, origin)`, with None for no origin.
      center: the result at the anchor.
      rest: an interval to add, or None.
      ulps: the allowance for the rounding of this operation; 0 if it is exact.
      keep: elements where this is false get slope zero, and `ends` as their remainder.
    """
    operands = [x for _, x, _ in terms]
    if not sloped(*operands):
        return Interval(*ends)
    basis, offsets, shape = shared_basis(*operands), offsets_of(*operands), ends[0].shape
    linear, rests = [], [] if rest is None else [rest]
    for weight, x, origin in terms:
        below, above = rest_of(x)
        # A factor that is known to be at least 1 makes no slope underflow.
        shrinks = not (isinstance(weight, int | float) and abs(weight) >= 1)
        if x.form is not None and basis is None:
            slope, below, above, _, _ = to_dense(x, offsets)
            factor = jnp.broadcast_to(weight, shape).astype(x.dtype)
            linear.append(align(slope, shape) * factor[None])
            if shrinks:
                lost = underflow(least_nonzero(align(slope, shape), 0), factor, offsets)
                rests.append((-lost, lost))
        elif x.form is not None:
            coefficient = coefficient_of(x) * weight
            # A literal factor of the basis itself was checked by the caller.
            given = x.form.coefficient is None and isinstance(weight, int | float)
            # A term whose slope is too faint to rely on is bounded by its interval. A slope that
            # has cancelled exactly has nothing to lose, and its remainder may be far tighter.
            alone = keep is not None and len(terms) == 1
            if shrinks and (alone or not given):
                faint = is_faint(coefficient)
                faint &= x.form.coefficient is None or x.form.coefficient != 0
                if alone:
                    keep = keep & ~faint
                else:
                    coefficient = jnp.where(faint, 0, coefficient)
                    below, above = intervals.choose(faint, x.ends, (below, above))
            linear.append(coefficient)
        if origin is not None:
            below, above = below - origin, above - origin
        rests.insert(0, intervals.scale(weight, below, above))
    total = functools.reduce(jnp.add, linear)
    below, above = (functools.reduce(jnp.add, side) for side in zip(*rests, strict=True))
    if ulps:
        below, above = intervals.widen(below, above, ulps)
    if keep is not None:
        keep = jnp.broadcast_to(keep, shape)
        total = jnp.where(keep if basis is not None else keep[None], total, 0)
        below, above = intervals.choose(
            keep, (below, above), intervals.widen(*ends, _DIFFERENCE_ULPS)
        )
    if basis is None:
        below, above, center = (jnp.broadcast_to(v, shape) for v in (below, above, center))
        return from_dense(ends, DenseForm(total, below, above, center, offsets))
    return Interval(*ends, Form(basis, total, below, above, center))


def tangent(
    ends: Pair,
    terms: Sequence[tuple[Any, Interval, Any]],
    value: Any,
    gap: Pair,
    *,
    one_sided: Any = True,
    ulps: float = 2,
    center: Any = None,
) -> Interval:
    """The interval of a function that is within `gap` of its tangent `value + Σ k * (x - origin)`.

    Where `one_sided` holds, the function is convex or concave on the range, so one side of the
    tangent is exact. Elsewhere the tangent is kept only if it is narrower than the interval. `ulps`
    is the error of `value`. `center` is the value at the anchor, if the tangent is taken elsewhere.
    """
    keep = jnp.isfinite(value)
    for weight, _, _ in terms:
        keep = keep & jnp.isfinite(weight)
    if one_sided is not True:
        keep = keep & (one_sided | (gap[1] - gap[0] <= ends[1] - ends[0]))
    slack = ulps * intervals.epsilon(value) * jnp.abs(value)
    rest = value + (gap[0] - slack), value + (gap[1] + slack)
    return combine(ends, terms, value if center is None else center, rest, keep=keep)

"""Linear forms with a remainder: how they combine, and what they say of the range.

Remainders carry the rounding of the values near the anchor. They do not carry the rounding of
`slope · offset`, which is relative to that term and would ruin a tangent on a wide box.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import span as spans
from jaxmc.bounds.span import Affine, Basis, Line, Pair, Span

HIGHEST = lax.Precision.HIGHEST


def sloped(*operands: Span) -> bool:
    return any(x.line is not None for x in operands)


def point(x: Span) -> Any:
    """Where to take a tangent: the value at the anchor, moved into the range."""
    if x.exact:
        return x.lower
    center = x.lower / 2 + x.upper / 2 if x.line is None else x.line.center
    return jnp.clip(jnp.where(jnp.isfinite(center), center, 0), x.lower, x.upper)


def align(slope: Any, shape: tuple[int, ...]) -> Any:
    """Give a slope the rank that broadcasts with arrays of `shape`."""
    return slope.reshape(slope.shape[:1] + (1,) * (len(shape) + 1 - slope.ndim) + slope.shape[1:])


def reach(slope: Any, offsets: Pair) -> Pair:
    """The range of `slope · offset`."""
    low, high = offsets
    if len(low) <= 4 or slope.ndim == 1:
        ends = [slope * end.reshape((-1,) + (1,) * (slope.ndim - 1)) for end in offsets]
        least, most = jnp.minimum(*ends).sum(0), jnp.maximum(*ends).sum(0)
    else:
        parts = jnp.concatenate([jnp.maximum(slope, 0), jnp.minimum(slope, 0)])
        least = jnp.tensordot(jnp.concatenate([low, high]), parts, 1, precision=HIGHEST)
        most = jnp.tensordot(jnp.concatenate([high, low]), parts, 1, precision=HIGHEST)
    return spans.widen(least, most, 4)


def _intersect(ends: Pair, travel: Pair, below: Any, above: Any) -> Pair:
    lower, upper = travel[0] + below, travel[1] + above
    # An end that overflowed inward is no bound, nor is one that is NaN.
    return (
        jnp.where((lower > ends[0]) & (travel[0] < jnp.inf), lower, ends[0]),
        jnp.where((upper < ends[1]) & (travel[1] > -jnp.inf), upper, ends[1]),
    )


def tighten(x: Span) -> Span:
    """Intersect the interval of `x` with the range of its line."""
    if x.line is None or (x.line.gain is None and x.line.basis.tight):
        return x
    (affine, pivot, low, high, tight), gain, below, above, _ = x.line
    if gain is None:
        ends = _intersect(x.ends, reach(affine.slope, affine.offsets), affine.below, affine.above)
        return x.but(lower=ends[0], upper=ends[1], line=from_affine(ends, affine, True).line)
    if not tight:
        rest = spans.widen(affine.below - pivot, affine.above - pivot, 2)
        low, high = _intersect((low, high), reach(affine.slope, affine.offsets), *rest)
    lower, upper = _intersect(x.ends, spans.widen(*spans.scale(gain, low, high), 4), below, above)
    return x.but(lower=lower, upper=upper)


def from_affine(ends: Pair, affine: Affine, tight: bool = False) -> Span:
    """A span that is its own basis."""
    pivot = jnp.clip(affine.center, *ends)
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    basis = Basis(affine, pivot, ends[0] - pivot, ends[1] - pivot, tight)
    return Span(*ends, Line(basis, None, pivot, pivot, affine.center))


def settle(x: Span) -> Line:
    """The line of `x`, made flat in the elements where its interval is the better bound.

    A side of the line loses if it is beyond the interval both at the anchor and in the middle of
    the range. A tangent to a concave function is never beyond it at the anchor.
    """
    assert x.line is not None
    basis, gain, below, above, center = x.line
    if gain is None:
        return x.line
    tilt = gain * (spans.finite(basis.low) / 2 + spans.finite(basis.high) / 2)
    lower, upper = spans.widen(*x.ends, 2)
    noise = 16 * spans.epsilon(lower) * jnp.abs(spans.finite(center))

    def wins(side: int) -> Any:
        end, limit = (above, upper) if side > 0 else (-below, -lower)
        return (end + jnp.minimum(side * tilt, 0) <= limit + noise) & (end < jnp.inf)

    if x.side is None:
        keep = wins(1) | wins(-1)
    elif isinstance(x.side, int):
        keep = wins(x.side)
    else:
        keep = jnp.where(x.side > 0, wins(1), wins(-1))
    below, above = spans.choose(keep, (below, above), (lower, upper))
    return Line(basis, jnp.where(keep, gain, 0), below, above, center)


def remainder(line: Line) -> Pair:
    """The remainder of a line once its basis is written out in offsets."""
    affine, pivot = line.basis.affine, line.basis.pivot
    if line.gain is None:
        return affine.below, affine.above
    low, high = spans.scale(line.gain, *spans.widen(affine.below - pivot, affine.above - pivot, 2))
    return line.below + low, line.above + high


def to_affine(x: Span, offsets: Pair, shape: tuple[int, ...] | None = None) -> Affine:
    """The form of `x` in offsets, broadcast to `shape`. A plain interval has slope zero."""
    shape = x.shape if shape is None else shape
    if x.line is None:
        slope, (below, above), center = jnp.zeros(len(offsets[0]), x.dtype), x.ends, point(x)
    else:
        line = settle(x)
        slope, center = align(line.basis.affine.slope, shape), line.center
        if line.gain is not None:
            slope = slope * jnp.broadcast_to(line.gain, shape)[None]
        below, above = remainder(line)
    slope = jnp.broadcast_to(align(slope, shape), (len(slope), *shape))
    below, above, center = (jnp.broadcast_to(v, shape) for v in (below, above, center))
    return Affine(slope, below, above, center, offsets)


def offsets_of(*operands: Span) -> Pair:
    return next(x.line.basis.affine.offsets for x in operands if x.line is not None)


def shared_basis(*operands: Span) -> Basis | None:
    bases = [x.line.basis for x in operands if x.line is not None]
    return bases[0] if all(basis is bases[0] for basis in bases) else None


def gain_of(x: Span) -> Any:
    if x.line is None:
        return jnp.zeros((), x.dtype)
    return jnp.ones((), x.dtype) if x.line.gain is None else x.line.gain


def rest_of(x: Span) -> Pair:
    """What is left of `x` beside the linear part of its line."""
    return x.ends if x.line is None else (x.line.below, x.line.above)


def combine(
    ends: Pair,
    terms: Sequence[tuple[Any, Span, Any]],
    center: Any,
    rest: Pair | None = None,
    *,
    ulps: float = 1,
    keep: Any = None,
) -> Span:
    """The span of `Σ weight * (operand - origin) + rest`, whose interval is `ends`.

    Each term is `(weight, operand, origin)`, with None for no origin. Elements where `keep` is
    false get the flat interval.
    """
    operands = [x for _, x, _ in terms]
    if not sloped(*operands):
        return Span(*ends)
    basis, offsets, shape = shared_basis(*operands), offsets_of(*operands), ends[0].shape
    linear, rests = [], [] if rest is None else [rest]
    for weight, x, origin in terms:
        below, above = rest_of(x)
        if x.line is not None and basis is None:
            slope, below, above, _, _ = to_affine(x, offsets)
            linear.append(
                align(slope, shape) * jnp.broadcast_to(weight, shape)[None].astype(x.dtype)
            )
        elif x.line is not None:
            linear.append(gain_of(x) * weight)
        if origin is not None:
            below, above = below - origin, above - origin
        rests.insert(0, spans.scale(weight, below, above))
    total = functools.reduce(jnp.add, linear)
    below, above = (functools.reduce(jnp.add, side) for side in zip(*rests, strict=True))
    if ulps:
        below, above = spans.widen(below, above, ulps)
    if keep is not None:
        keep = jnp.broadcast_to(keep, shape)
        total = jnp.where(keep if basis is not None else keep[None], total, 0)
        below, above = spans.choose(keep, (below, above), spans.widen(*ends, 2))
    if basis is None:
        below, above, center = (jnp.broadcast_to(v, shape) for v in (below, above, center))
        return from_affine(ends, Affine(total, below, above, center, offsets))
    return Span(*ends, Line(basis, total, below, above, center))


def tangent(
    ends: Pair,
    terms: Sequence[tuple[Any, Span, Any]],
    value: Any,
    gap: Pair,
    *,
    bent: Any = True,
    ulps: float = 2,
    center: Any = None,
) -> Span:
    """The span of a function that is within `gap` of its tangent `value + Σ k * (x - origin)`.

    Where `bent` holds, the function is convex or concave on the range, so one side of the tangent
    is exact. Elsewhere the tangent is kept only if it is narrower than the interval. `center` is
    the value at the anchor, if the tangent is taken elsewhere.
    """
    keep = jnp.isfinite(value)
    for weight, _, _ in terms:
        keep = keep & jnp.isfinite(weight)
    if bent is not True:
        keep = keep & (bent | (gap[1] - gap[0] <= ends[1] - ends[0]))
    slack = ulps * spans.epsilon(value) * jnp.abs(value)
    rest = value + (gap[0] - slack), value + (gap[1] + slack)
    return combine(ends, terms, value if center is None else center, rest, keep=keep)

"""Products with a constant matrix or kernel."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.integers import wrapping
from jaxmc.bounds.intervals import DenseForm, Interval, Pair
from jaxmc.bounds.rules import reductions
from jaxmc.bounds.tables import rule
from jaxmc.gaussian.factor import cholesky
from jaxmc.symbolic.node import Node


class LinearMap(NamedTuple):
    """`apply(weights, x)`, which sums over the pair of `axes`, if a pair is given."""

    apply: Callable[[Any, Any], Any]
    weights: Any
    axes: tuple[int, int] | None = None

    def extreme(self, rising: Any, falling: Any) -> Any:
        """Apply the positive weights to one array and the negative ones to another."""
        plus, minus = jnp.maximum(self.weights, 0), jnp.minimum(self.weights, 0)
        if self.axes is None:
            return self.apply(plus, rising) + self.apply(minus, falling)
        weights = jnp.concatenate([plus, minus], self.axes[0])
        return self.apply(weights, jnp.concatenate([rising, falling], self.axes[1]))

    def image(self, lower: Any, upper: Any) -> Pair:
        if not jnp.issubdtype(lower.dtype, jnp.floating):
            return self.extreme(lower, upper), self.extreme(upper, lower)
        # The largest float stands in for ∞: a zero weight hides it, and any other leaves it huge.
        lower, upper = map(intervals.finite, intervals.known(lower, upper))
        huge = intervals.largest(lower) ** 0.7
        least, most = self.extreme(lower, upper), self.extreme(upper, lower)
        return jnp.where(least > -huge, least, -jnp.inf), jnp.where(most < huge, most, jnp.inf)

    def __call__(self, x: Interval) -> Interval:
        ends = self.image(*x.ends)
        if x.form is None:
            return Interval(*ends)
        apply = functools.partial(self.apply, self.weights)
        slope, below, above, center, offsets = forms.to_dense(x)
        below, above = self.image(*intervals.widen(below, above, 2))
        least = forms.least_nonzero(slope), forms.least_nonzero(self.weights)
        lost = min(self.weights.size, center.size) * forms.underflow(*least, offsets)
        slope = jax.vmap(apply)(slope)
        return forms.from_dense(
            ends, DenseForm(slope, below - lost, above + lost, apply(center), offsets)
        )


@rule("dot_general", nans="own")
def _dot(node: Node, a: Interval, b: Interval) -> Interval:
    """A NaN in a row of the constant reaches that row's results only, so a mask can drop it."""
    flags = []
    for i, x in enumerate((a, b)):
        if x.undefined is not None and x.exact:
            marks = [jnp.ones(v.shape, np.float32) for v in (a, b)]
            marks[i] = x.undefined.astype(np.float32)
            numbers = node.params["dimension_numbers"]
            flags.append(lax.dot_general(marks[0], marks[1], numbers, forms.HIGHEST) > 0)
        elif x.undefined is not None:
            flags.append(x.undefined.any())
    return _checked_dot(node, a, b).but(undefined=intervals.either(*flags))


def dot(node: Node, matrix: Any, v: Any, swaps: bool) -> Any:
    """A `dot_general` of a constant and `v`. It `swaps` them if the constant stands first.

    With `v` on the left, a vmap over boxes keeps its axis first, where the other arrays have it.
    Loops over arrays of mixed layouts are several times slower.
    """
    summed, batch = (pair[::-1] if swaps else pair for pair in node.params["dimension_numbers"])
    count, free = len(batch[0]), v.ndim - len(summed[0]) - len(batch[0])
    result = lax.dot_general(v, matrix, (summed, batch), precision=forms.HIGHEST)
    return jnp.moveaxis(result, range(count, count + free), range(-free, 0)) if swaps else result


@wrapping
def _checked_dot(node: Node, a: Interval, b: Interval) -> Interval:
    order = 1 if a.exact else -1
    (matrix, x), summed = (a, b)[::order], node.params["dimension_numbers"][0][::order]
    axes = (summed[0][0], summed[1][0]) if summed[0] else None
    return LinearMap(functools.partial(dot, node, swaps=a.exact), matrix.lower, axes)(x)


@rule("conv_general_dilated", nans="anywhere")
@wrapping
def _convolution(node: Node, a: Interval, b: Interval) -> Interval:
    if not (a.exact or b.exact):
        raise NoRuleError("both arrays of this convolution depend on x, and only one may")

    def apply(w: Any, v: Any) -> Any:
        operands = (w, v) if a.exact else (v, w)
        return node.bind(*operands, precision=(forms.HIGHEST,) * 2, preferred_element_type=None)

    return LinearMap(apply, a.lower)(b) if a.exact else LinearMap(apply, b.lower)(a)


@rule("quadratic_form", nans="anywhere")
def _quadratic_form(node: Node, x: Interval, matrix: Interval) -> Interval:
    """`x @ matrix @ x` along the last axis, which keeps its sign if the matrix is definite."""

    def apply(weights: Any, v: Any) -> Any:
        return jnp.matmul(v, weights, precision=forms.HIGHEST)

    symmetric = (matrix.lower + matrix.lower.T) / 2
    diagonal = jnp.diag(symmetric)
    sign = jnp.sign(diagonal[0])
    # The margin covers the rounding of the factor, and of the form itself.
    margin = 4 * len(diagonal) * intervals.epsilon(diagonal)
    factor = cholesky(sign * (symmetric - margin * jnp.diag(diagonal)))
    definite = jnp.isfinite(factor).all() & (sign != 0)
    off_diagonal = symmetric - jnp.diag(diagonal)

    def bound(ends: Pair) -> Pair:
        least, most = intervals.magnitude(*ends)
        own = intervals.scale(jnp.broadcast_to(diagonal, least.shape), least**2, most**2)
        cross = intervals.product(ends, LinearMap(apply, off_diagonal).image(*ends))
        naive = (own[0] + cross[0]).sum(-1), (own[1] + cross[1]).sum(-1)
        size = (intervals.magnitude(*LinearMap(apply, factor).image(*ends))[0] ** 2).sum(-1)
        signed = intervals.choose(sign > 0, (size, jnp.inf), (-jnp.inf, -size))
        return intervals.choose(definite, intervals.meet(naive, signed), naive)

    ends = bound(x.ends)
    if x.form is None:
        return Interval(*ends)
    p = forms.tangent_point(x)
    half = apply(symmetric, p)
    value = (half * p).sum(-1)
    slack = (
        4 * intervals.epsilon(p) * (apply(jnp.abs(matrix.lower), jnp.abs(p)) * jnp.abs(p)).sum(-1)
    )
    low, high = intervals.widen(*bound((x.lower - p, x.upper - p)), 8)
    anything = jnp.full_like(p, -jnp.inf), jnp.full_like(p, jnp.inf)
    change = forms.combine(anything, [(2 * half, x, p)], jnp.zeros_like(p))
    rest = value + low - slack, value + high + slack
    terms = [(1, reductions.total(change, (p.ndim - 1,)), None)]
    return forms.combine(ends, terms, value, rest, keep=jnp.isfinite(value))

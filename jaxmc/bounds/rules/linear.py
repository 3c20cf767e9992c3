"""Products with a constant matrix or kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms
from jaxmc.bounds import span as spans
from jaxmc.bounds.node import Node
from jaxmc.bounds.rules import reductions
from jaxmc.bounds.rules.integers import wrapping
from jaxmc.bounds.span import Affine, Pair, Span
from jaxmc.bounds.tables import NoRuleError, rule

Bilinear = Callable[[Any, Any], Any]


def image(apply: Bilinear, weights: Any, lower: Any, upper: Any) -> Pair:
    """The range of `apply(weights, x)`."""
    plus, minus = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
    if not jnp.issubdtype(lower.dtype, jnp.floating):
        return apply(plus, lower) + apply(minus, upper), apply(plus, upper) + apply(minus, lower)
    # The largest float stands in for ∞, so that a zero weight hides it; any other leaves it huge.
    lower, upper = map(spans.finite, spans.known(lower, upper))
    huge = spans.largest(lower) ** 0.7
    least, most = apply(plus, lower) + apply(minus, upper), apply(plus, upper) + apply(minus, lower)
    return jnp.where(least > -huge, least, -jnp.inf), jnp.where(most < huge, most, jnp.inf)


def linear_map(apply: Bilinear, weights: Any, x: Span) -> Span:
    ends = image(apply, weights, *x.ends)
    if x.line is None:
        return Span(*ends)
    slope, below, above, center, offsets = forms.to_affine(x, forms.offsets_of(x))
    rest = image(apply, weights, *spans.widen(below, above, 2))
    slope = jax.vmap(lambda row: apply(weights, row))(slope)
    return forms.from_affine(ends, Affine(slope, *rest, apply(weights, center), offsets))


@rule("dot_general", "conv_general_dilated", nans="anywhere")
@wrapping
def _product(node: Node, a: Span, b: Span) -> Span:
    if not (a.exact or b.exact):
        raise NoRuleError(f"`{node.op}` of two arrays that both vary")
    weights, x = (a.lower, b) if a.exact else (b.lower, a)

    def apply(w: Any, v: Any) -> Any:
        operands = (w, v) if a.exact else (v, w)
        return node.bind(*operands, precision=(forms.HIGHEST,) * 2, preferred_element_type=None)

    return linear_map(apply, weights, x)


@rule("quadratic_form", nans="anywhere")
def _quadratic_form(node: Node, x: Span, matrix: Span) -> Span:
    """`x @ matrix @ x` along the last axis, which keeps its sign if the matrix is definite."""

    def apply(weights: Any, v: Any) -> Any:
        return jnp.matmul(v, weights, precision=forms.HIGHEST)

    symmetric = (matrix.lower + matrix.lower.T) / 2
    diagonal = jnp.diag(symmetric)
    sign = jnp.sign(diagonal[0])
    # The margin covers the rounding of the factor, and of the form itself.
    margin = 4 * len(diagonal) * spans.epsilon(diagonal)
    factor = jnp.linalg.cholesky(sign * (symmetric - margin * jnp.diag(diagonal)))
    definite = jnp.isfinite(factor).all() & (sign != 0)
    off_diagonal = symmetric - jnp.diag(diagonal)

    def bound(ends: Pair) -> Pair:
        least, most = spans.magnitude(*ends)
        own = spans.scale(jnp.broadcast_to(diagonal, least.shape), least**2, most**2)
        cross = spans.product(ends, image(apply, off_diagonal, *ends))
        naive = (own[0] + cross[0]).sum(-1), (own[1] + cross[1]).sum(-1)
        size = (spans.magnitude(*image(apply, factor, *ends))[0] ** 2).sum(-1)
        signed = spans.choose(sign > 0, (size, jnp.inf), (-jnp.inf, -size))
        return spans.choose(definite, spans.meet(naive, signed), naive)

    ends = bound(x.ends)
    if x.line is None:
        return Span(*ends)
    p = forms.point(x)
    half = apply(symmetric, p)
    value = (half * p).sum(-1)
    slack = 4 * spans.epsilon(p) * (apply(jnp.abs(matrix.lower), jnp.abs(p)) * jnp.abs(p)).sum(-1)
    low, high = spans.widen(*bound((x.lower - p, x.upper - p)), 8)
    anything = jnp.full_like(p, -jnp.inf), jnp.full_like(p, jnp.inf)
    change = forms.combine(anything, [(2 * half, x, p)], jnp.zeros_like(p))
    rest = value + low - slack, value + high + slack
    terms = [(1, reductions.total(change, (p.ndim - 1,)), None)]
    return forms.combine(ends, terms, value, rest, keep=jnp.isfinite(value))

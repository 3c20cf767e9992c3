"""Products with a constant matrix or kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms
from jaxmc.bounds import span as spans
from jaxmc.bounds.node import Node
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

"""Exponentials, logarithms, roots, and the hyperbolic and inverse trigonometric functions."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import Interval, either, epsilon, largest
from jaxmc.bounds.rules.curve import Curve, enter, restrict
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.orders import vanishing_factors

POSITIVE = (0.0, math.inf)
UNIT = (-1.0, 1.0)


def odd(fn: Any, derivative: Any = None, **shape: Any) -> Curve:
    """A curve with point symmetry about its one inflection, at zero."""
    return Curve(fn, derivative, inflections=(0.0,), twin=jnp.negative, **shape)


def softplus(x: Any) -> Any:
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


def sigmoid(x: Any) -> Any:
    """The derivative of `softplus`, from the same exponential."""
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x > 0, 1, small) / (1 + small)


def _bell(x: Any) -> Any:
    """The derivative of the sigmoid, accurate in both tails."""
    small = jnp.exp(-jnp.abs(x))
    return small / (1 + small) ** 2


EXP = Curve(lax.exp, lambda x, value: value)
LOG = Curve(lax.log, lambda x, value: 1 / x, convex=False, domain=POSITIVE)
LOG1P = Curve(lax.log1p, lambda x, value: 1 / (1 + x), convex=False, domain=(-1.0, math.inf))


def _has_pole(term: Interval, shape: tuple[int, ...]) -> Any:
    """For each element of a scale of this shape, whether its part of a term has a pole."""
    # A term that stays below 1 / ε on a box that reaches its pole has none, or a negligible one.
    huge = 1 / epsilon(term.lower)
    found = ~((term.lower > -huge) & (term.upper < huge))
    shape = (1,) * (found.ndim - len(shape)) + shape
    if len(shape) > found.ndim or any(
        n not in (1, m) for n, m in zip(shape, found.shape, strict=True)
    ):
        return found.any()
    return found.any([axis for axis, n in enumerate(shape) if n == 1], keepdims=True)


@rule("clamped_log", nans="own")
def _clamped_log(node: Node, x: Interval, *others: Interval) -> Interval:
    """A logarithm that stops at the ends of the floats, where something cancels its infinity.

    The node's own `others`, if it has any, say whether opposite logarithms do so at the lower and
    at the upper end. The rest are from `poles.beside_clamps`.
    """
    count = len(node.inputs) - 1
    low, high = (test.lower for test in others[:count]) if count else (False, False)
    # If all its elements are infinite together, any one pole will do.
    shape = () if all(t.size == 1 for t in vanishing_factors(node.inputs[0])) else x.shape
    for term, inward, outward in zip(*(others[count + i :: 3] for i in range(3)), strict=True):
        found = _has_pole(term, shape)
        found = found.reshape(shape if found.size == math.prod(shape) else ())
        low, high = low | (found & inward.lower), high | (found & (inward.lower | outward.lower))
    curve = LOG1P if node.params.get("shifted") else LOG
    least, most = (jnp.asarray(end, x.dtype) for end in (node.params["least"], largest(x.lower)))
    limits = jnp.where(low, least, curve.domain[0]), jnp.where(high, most, math.inf)
    inside, outside = restrict(x, *curve.domain)
    lower, upper = (jnp.clip(end, *limits) for end in inside.ends)
    result = curve(inside.but(lower=lower, upper=upper, nonnegative=True))
    if curve is LOG and (nats := intervals.subnormal_nats(lower)):
        result = lowered(result, jnp.where(inside.lower < lower, nats, 0).astype(x.dtype))
    return result.but(undefined=either(x.undefined, outside))


def lowered(x: Interval, drop: Any) -> Interval:
    """With room for values that are up to `drop` lower."""
    rest = -drop, jnp.zeros_like(drop)
    center = None if x.form is None else x.form.center
    return forms.combine((x.lower - drop, x.upper), [(1, x, None)], center, rest, ulps=0)


@rule("sqrt")
def _sqrt(node: Node, x: Interval) -> Interval:
    result = Curve(lax.sqrt, convex=False, domain=POSITIVE, ulps=2 + intervals.division_ulps(x))(x)
    return result.with_ends(*intervals.widen_quotient(*result.ends))


enter(
    {
        "exp": EXP,
        "exp2": Curve(lax.exp2, ulps=69, ulps64=719),
        "expm1": Curve(lax.expm1, lambda x, value: jnp.exp(x), ulps=6),
        "log": LOG,
        "log2": Curve(lambda x: lax.log(x) / math.log(2), convex=False, domain=POSITIVE),
        "log1p": LOG1P,
        "softplus": Curve(softplus, lambda x, value: sigmoid(x), ulps=4),
        "rsqrt": Curve(
            lambda x: lax.rsqrt(jnp.abs(x)),
            lambda x, value: -value / x / 2,
            rising=False,
            domain=POSITIVE,
        ),
        "cbrt": odd(lax.cbrt, convex=False, ulps=4),
        "logistic": odd(lax.logistic, lambda x, value: _bell(x), convex=False, ulps=4, ulps64=5),
        "tanh": odd(lax.tanh, lambda x, value: 4 * _bell(2 * x), convex=False, ulps=6, ulps64=7),
        "sinh": odd(lax.sinh, ulps=32),
        "cosh": Curve(lax.cosh, turn=0.0, ulps=32),
        "asinh": odd(lax.asinh, lambda x, value: 1 / jnp.hypot(x, 1), convex=False, ulps=4),
        "acosh": Curve(
            lax.acosh,
            lambda x, value: lax.rsqrt(x - 1) * lax.rsqrt(x + 1),
            convex=False,
            domain=(1.0, math.inf),
            ulps=4,
        ),
        "atanh": odd(lax.atanh, domain=UNIT, ulps=4),
        "asin": odd(lax.asin, domain=UNIT, ulps=4),
        "acos": odd(lax.acos, rising=False, convex=False, domain=UNIT, ulps=4),
        "atan": odd(lax.atan, convex=False, ulps=4),
    }
)

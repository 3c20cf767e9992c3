"""The coordinate u in which a latent site's value v is sampled.

The density of u is p(v(u)) |dv/du|. Where it can, u is v itself, so that sums of sites stay linear.
A pole at an end of the support has no finite bound, and these changes remove it:

    Gamma(a, b)      v = exp(u)        a u - b exp(u) + a log b - log Γ(a)
    Weibull(s, k)    v = exp(u)        log k + t - exp(t),  with t = k (u - log s)
    Beta(a, b)       v = sigmoid(u)    a log sigmoid(u) + b log sigmoid(-u) - log B(a, b)
    Dirichlet(a)     stick breaking    Σ a_i log v_i(u) - log B(a)
    LKJ(2, η)        ρ = tanh(u)       2 η log sech(u) + the log density at ρ = 0

Each is written in u, because v rounds to the end of its support where u still has mass. A
transformed distribution, such as LogNormal, takes the coordinate of its base distribution.

A support with walls that move, or that are not parallel to the axes, is mapped linearly from a box.
Unlike numpyro's logits and logarithms, this adds no tail for an envelope to exclude:

    between a and b   v = a + (b - a) u    0 ≤ u ≤ 1
    above a           v = a + u            u ≥ 0, and likewise below b
    ordered           v = cumsum(u)        u ≥ 0, but for a first element that may be negative
"""

import enum
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln, xlog1py, xlogy
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ComposeTransform, ExpTransform, biject_to

from jaxmc.draws import is_concrete
from jaxmc.measures.base import edge

WRAPPERS = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
# A prior's tail is empty if its mass is below exp(-_NO_MASS), which is near the least float32.
_NO_MASS = 80.0

# Under `jit` its hundred operations are traced once, and not with each model.
betaln = jax.jit(jax.scipy.special.betaln)


class Kind(enum.Enum):
    IDENTITY = enum.auto()
    INTEGER = enum.auto()
    LOG = enum.auto()
    LOGIT = enum.auto()
    STICKS = enum.auto()
    RELATIVE = enum.auto()  # to ends that depend on another site
    INCREMENTS = enum.auto()
    BIJECTOR = enum.auto()  # numpyro's own, from all real numbers


class Point(NamedTuple):
    value: Array  # [*batch, *event], v
    log_density: Array  # [*batch], of u
    log_jacobian: Array  # [*batch], log |dv/du|


def has_log_prob_of(fn: Any, family: type) -> bool:
    """Whether `fn` is of this family. A subclass with its own density is not."""
    return type(fn).log_prob is family.log_prob  # type: ignore[attr-defined]


def layers(fn: Any) -> Iterator[Any]:
    """A distribution, then each one that it expands, masks, reinterprets or transforms."""
    yield fn
    if isinstance(fn, WRAPPERS) or has_log_prob_of(fn, dist.TransformedDistribution):
        yield from layers(fn.base_dist)


def transforms(fn: Any) -> list[Any]:
    """What takes the innermost layer's value to that of `fn`, in order."""
    outer = list(layers(fn))[:-1]
    return [step for layer in reversed(outer) for step in getattr(layer, "transforms", ())]


def elementwise(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def ends(support: Any) -> tuple[Any, Any] | None:
    """The inclusive ends of a support that is a range of real numbers or of integers."""
    support = elementwise(support)
    if support is constraints.real:
        return -np.inf, np.inf
    if support is constraints.boolean:
        return 0, 1
    real = constraints.interval, constraints.greater_than, constraints.less_than
    if isinstance(support, (*real, constraints.integer_interval, constraints.integer_greater_than)):
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return None


def _may_have_pole(*concentrations: Any) -> bool:
    return not all(is_concrete(a) and np.all(np.asarray(a) >= 1) for a in concentrations)


def choose(core: Any) -> Kind:
    """The coordinate for an innermost layer, if the ends of its support depend on no other site."""
    if core.support.is_discrete:
        return Kind.INTEGER
    if has_log_prob_of(core, dist.Beta):
        pole = _may_have_pole(core.concentration1, core.concentration0)
        return Kind.LOGIT if pole else Kind.IDENTITY
    if has_log_prob_of(core, dist.Gamma) or has_log_prob_of(core, dist.Weibull):
        return Kind.LOG if _may_have_pole(core.concentration) else Kind.IDENTITY
    if elementwise(core.support) is constraints.simplex:
        return Kind.STICKS
    if elementwise(core.support) in (
        constraints.ordered_vector,
        constraints.positive_ordered_vector,
    ):
        return Kind.INCREMENTS
    return Kind.BIJECTOR if ends(core.support) is None else Kind.IDENTITY


def _is_infinite(end: Any) -> bool:
    return is_concrete(end) and bool(np.all(np.isinf(end)))


def ends_of_coordinate(core: Any, kind: Kind) -> tuple[Any, Any]:
    if kind in (Kind.IDENTITY, Kind.INTEGER):
        return ends(core.support) or (-np.inf, np.inf)
    if kind == Kind.RELATIVE:
        return 0.0, np.inf if any(map(_is_infinite, ends(core.support) or ())) else 1.0
    if kind == Kind.INCREMENTS:
        free = elementwise(core.support) is constraints.ordered_vector
        return np.where(free & (np.arange(core.event_shape[-1]) == 0), -np.inf, 0.0), np.inf
    return -np.inf, np.inf


def ends_of_logarithm(fn: Any, kind: Kind) -> tuple[Any, Any] | None:
    """Ends for a coordinate that is the logarithm of a value, and None for any other.

    Where exp(u) overflows, a likelihood has no finite bound. So exp(u) stops just beyond the
    furthest point that any base reaches, on each side where the prior has no mass to lose.
    """
    *outer, core = layers(fn)
    if any(isinstance(layer, dist.MaskedDistribution) for layer in outer):
        return None
    far = math.log(4 * edge(jnp.result_type(float)))
    xp: Any = np if is_concrete(core) else jnp
    steps = transforms(fn)[:1]
    if has_log_prob_of(core, dist.Normal) and steps and isinstance(steps[0], ExpTransform):
        loc, room = xp.asarray(core.loc), far - math.sqrt(2 * _NO_MASS) * xp.asarray(core.scale)
        return xp.where(loc > -room, -far, -np.inf), xp.where(loc < room, far, np.inf)
    if kind != Kind.LOG:
        return None
    a = xp.asarray(core.concentration)
    if has_log_prob_of(core, dist.Weibull):
        empty = a * (far - xp.log(core.scale)) > math.log(_NO_MASS)
    else:  # By Chernoff's bound, log P(v > c) ≤ a log 2 - b c / 2.
        empty = xp.asarray(core.rate) > 2 * (_NO_MASS + a) * math.exp(-far)
    return -np.inf, xp.where(empty, far, np.inf)


def sum_last(terms: Array, count: int) -> Array:
    return jnp.sum(terms, tuple(range(-count, 0))) if count else terms


@jax.jit
def _log_powers(a: Any, b: Any, v: Array) -> Array:
    return xlogy(a, v) + xlog1py(b, -v)


def _in_identity(fn: Any, u: Array) -> Point:
    if has_log_prob_of(fn, dist.Beta):
        # numpyro goes through a Dirichlet and guards both ends, which loosens every bound.
        a, b = fn.concentration1, fn.concentration0
        log_density = _log_powers(a - 1.0, b - 1.0, u) - betaln(a, b)
    else:
        log_density = fn.log_prob(u)
    return Point(u, log_density, jnp.zeros(jnp.shape(log_density)))


def _in_log(fn: Any, u: Array) -> Point:
    value, a = jnp.exp(u), fn.concentration
    if has_log_prob_of(fn, dist.Weibull):
        t = a * (u - jnp.log(fn.scale))
        return Point(value, t - jnp.exp(t) + jnp.log(a), u)
    return Point(value, a * u - fn.rate * value + (a * jnp.log(fn.rate) - gammaln(a)), u)


def _in_logit(fn: Any, u: Array) -> Point:
    a, b, log_v, log_rest = fn.concentration1, fn.concentration0, log_sigmoid(u), log_sigmoid(-u)
    return Point(jax.nn.sigmoid(u), a * log_v + b * log_rest - betaln(a, b), log_v + log_rest)


def _in_sticks(fn: Any, u: Array) -> Point:
    """numpyro's stick breaking, in logarithms. Its Jacobian is the product of all the shares."""
    logits = u - np.log(np.arange(u.shape[-1], 0, -1)).astype(u.dtype)
    zero = jnp.zeros((*u.shape[:-1], 1), u.dtype)
    log_left = jnp.concatenate([zero, jnp.cumsum(log_sigmoid(-logits), -1)], -1)
    log_v = log_left + jnp.concatenate([log_sigmoid(logits), zero], -1)
    value, log_jacobian = jnp.exp(log_v), sum_last(log_v, fn.event_dim)
    if not has_log_prob_of(fn, dist.Dirichlet):
        return Point(value, fn.log_prob(value) + log_jacobian, log_jacobian)
    a = fn.concentration
    log_beta = gammaln(a).sum(-1) - gammaln(jnp.sum(a, -1))
    return Point(value, (a * log_v).sum(-1) - log_beta, log_jacobian)


def _in_relative(fn: Any, u: Array) -> Point:
    low, high = ends(fn.support) or (-np.inf, np.inf)
    if _is_infinite(low) or _is_infinite(high):
        return _in_identity(fn, high - u if _is_infinite(low) else low + u)
    value = low + (high - low) * u
    log_jacobian = sum_last(jnp.broadcast_to(jnp.log(high - low), u.shape), fn.event_dim)
    if has_log_prob_of(fn, dist.Uniform):  # The two cancel, also where the ends meet.
        return Point(value, jnp.where(high >= low, jnp.zeros_like(u), jnp.nan), log_jacobian)
    return Point(value, fn.log_prob(value) + log_jacobian, log_jacobian)


def _in_increments(fn: Any, u: Array) -> Point:
    return _in_identity(fn, jnp.cumsum(u, -1))


def _in_correlation(fn: Any, u: Array) -> Point:
    """numpyro's bijector for a 2 × 2 LKJ, without the index arrays that would hide its entries."""
    room = 1 - float(jnp.finfo(u.dtype).eps)
    rho, log_sech = jnp.clip(jnp.tanh(u), -room, room), math.log(2) - jnp.logaddexp(u, -u)[..., 0]
    rows = [jnp.ones_like(u), jnp.zeros_like(u)], [rho, jnp.sqrt(1 - rho**2)]
    value = jnp.stack([jnp.concatenate(row, -1) for row in rows], -2)
    at_zero = fn.log_prob(jnp.eye(2, dtype=u.dtype))
    return Point(value, at_zero + 2 * fn.concentration * log_sech, 2 * log_sech)


def _in_bijector(fn: Any, u: Array) -> Point:
    if has_log_prob_of(fn, dist.LKJCholesky) and fn.dimension == 2:
        return _in_correlation(fn, u)
    bijector = biject_to(fn.support)
    value = bijector(u)
    log_jacobian = bijector.log_abs_det_jacobian(u, value)
    log_jacobian = sum_last(log_jacobian, fn.event_dim - bijector.codomain.event_dim)
    return Point(value, fn.log_prob(value) + log_jacobian, log_jacobian)


_PLACE = {
    Kind.IDENTITY: _in_identity,
    Kind.INTEGER: _in_identity,
    Kind.LOG: _in_log,
    Kind.LOGIT: _in_logit,
    Kind.STICKS: _in_sticks,
    Kind.RELATIVE: _in_relative,
    Kind.INCREMENTS: _in_increments,
    Kind.BIJECTOR: _in_bijector,
}


def place(fn: Any, kind: Kind, u: Array) -> Point:
    """The site's value and density at its coordinate `u`, which has the site's whole shape."""
    if len(list(layers(fn))) == 1:
        return _PLACE[kind](fn, u)
    value, log_density, log_jacobian = place(fn.base_dist, kind, u)
    if isinstance(fn, dist.MaskedDistribution):
        if fn._mask is False:
            return Point(value, log_jacobian, log_jacobian)
        return Point(value, jnp.where(fn._mask, log_density, log_jacobian), log_jacobian)
    batch_rank = jnp.ndim(log_density)
    if isinstance(fn, dist.Independent):
        batch_rank -= fn.reinterpreted_batch_ndims

    def per_batch(terms: Array) -> Array:
        return sum_last(terms, max(jnp.ndim(terms) - batch_rank, 0))

    log_density, log_jacobian = per_batch(log_density), per_batch(log_jacobian)
    for step in getattr(fn, "transforms", ()):
        before, value = value, step(value)
        log_jacobian += per_batch(step.log_abs_det_jacobian(before, value))
    return Point(value, log_density, log_jacobian)


def shape_of(fn: Any, kind: Kind, value_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the coordinate. Raises `NotImplementedError` for a support with no bijector."""
    steps = transforms(fn)
    if kind in (Kind.STICKS, Kind.BIJECTOR):
        steps = [biject_to(list(layers(fn))[-1].support), *steps]
    return tuple(ComposeTransform(steps).inverse_shape(value_shape)) if steps else value_shape

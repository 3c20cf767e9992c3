"""How numpyro differs from its usual self while jaxmc traces a model."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, xlog1py, xlogy
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam

from jaxmc.interop import coordinates

validate_parameters = dist.Distribution.validate_args


@contextlib.contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _one_turn(_: Any, name: str, fn: Any, obs: Any) -> tuple:
    return None, numpyro.sample(f"{name}_unwrapped", fn, obs=obs)


def _in_logarithms(family: type, room: Callable[[Any], Any]) -> contextlib.AbstractContextManager:
    """A truncated normal keeps the mass Φ(room / scale), which numpyro lets underflow."""
    original = vars(family)["log_prob"]

    @dist.util.validate_sample
    def stable(fn: Any, value: Any) -> Any:
        return fn.base_dist.log_prob(value) - log_ndtr(room(fn) / fn.base_dist.scale)

    @functools.wraps(original)
    def log_prob(fn: Any, value: Any) -> Any:
        return (stable if type(fn.base_dist) is dist.Normal else original)(fn, value)

    return replaced(family, "log_prob", log_prob)


def _with_finite_slope(fn: Callable, pole: float) -> Callable:
    """`fn(c, y)` is c log(y - pole), which is 0 for c = 0. JAX's slope is 0 / 0 at that pole."""
    guarded = jax.custom_jvp(lambda c, y: fn(c, y))

    @guarded.defjvp
    def slope(at: tuple, tangents: tuple) -> tuple:
        c, y = at
        away = jnp.where((c == 0) & (y == pole), pole + 1, y)
        return fn(c, y), jax.jvp(fn, (c, away), tangents)[1]

    @jax.jit  # So the rule is traced once, and not with each model.
    def _finite_slope(*operands: Any) -> Any:
        dtype = jnp.result_type(float, *operands)
        return guarded(*jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in operands)))

    return _finite_slope


_XLOGY, _XLOG1PY = _with_finite_slope(xlogy, 0.0), _with_finite_slope(xlog1py, -1.0)


@contextlib.contextmanager
def settings() -> Iterator[None]:
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        # A guard against rounding that the user did not write. It makes a likelihood flat far out.
        replaced(dist.discrete, "clamp_probs", jnp.asarray),
        replaced(dist.discrete, "xlogy", _XLOGY),
        replaced(dist.discrete, "xlog1py", _XLOG1PY),
        replaced(dist.continuous, "betaln", coordinates.betaln),
        # It repeats the circle along the whole line, which has infinite mass.
        replaced(CircularReparam, "__call__", _one_turn),
        _in_logarithms(dist.LeftTruncatedDistribution, lambda fn: fn.base_dist.loc - fn.low),
        _in_logarithms(dist.RightTruncatedDistribution, lambda fn: fn.high - fn.base_dist.loc),
        # `checks` does this later, when the site's name and mask are known.
        replaced(dist.Distribution, "validate_args", lambda *_, **__: None),
    ):
        yield


class _Validation:
    """As `Distribution._validate_args`, it decides for each distribution."""

    def __init__(self, applies: Callable[[Any], bool]) -> None:
        self.applies = applies

    def __get__(self, fn: Any, _: Any) -> bool:
        return fn is not None and vars(fn).get("_validate_args") is not False and self.applies(fn)

    def __set__(self, fn: Any, wish: bool | None) -> None:
        vars(fn)["_validate_args"] = wish


def validation(applies: Callable[[Any], bool]) -> contextlib.AbstractContextManager:
    """Choose which `log_prob` is -inf off its support, by a `where` that hides its form."""
    return replaced(dist.Distribution, "_validate_args", _Validation(applies))


def is_on(*parts: Any) -> bool:
    """Whether the user has left numpyro's validation on for these distributions."""
    wishes = [vars(part).get("_validate_args") for part in parts]
    return False not in wishes and (True in wishes or dist.distribution._VALIDATION_ENABLED)


def is_validated(fn: Any) -> bool:
    return is_on(*coordinates.layers(fn))


def is_bounded(fn: Any) -> bool:
    """By its class, because numpyro asks before a distribution is whole."""
    return coordinates.elementwise(type(fn).support) is not constraints.real

"""The paper's operations on the start of an exponential race.

A race is `(times, points)`, with `times` of shape `[n]` increasing and `points` `[n, *x.shape]`, as
`exponential_race` returns it. A row with no arrival comes last, with an infinite time and a point
that is NaN or the integer sentinel. Every result is the start of the true race: an arrival that a
later, unseen one could overtake is left out. A race that is invalid has NaN times.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.arguments import as_key
from jaxmc.draws import PyTree, SamplingError, Status, blank_unless, is_concrete
from jaxmc.measures.base import broadcast_floats
from jaxmc.processes.points import as_rows, scalar_on_rows, uniforms
from jaxmc.xla.programs import bounded_jit

Race = tuple[Array, PyTree]

# The relative rounding error by which a log ratio may pass its bound.
_ROOM = 2e-5


def _as_race(race: Race) -> Race:
    if not isinstance(race, tuple | list) or len(race) != 2:
        raise TypeError("A race is a pair (times, points), as jaxmc.exponential_race returns it.")
    (times, points), _ = as_rows(tuple(race), "times and points")
    if times.ndim != 1:
        raise ValueError(f"times must have shape [n], not {times.shape}. Use jax.vmap.")
    return broadcast_floats(times)[0], points


def _last(times: Array) -> Array:
    """The time up to which the race is known."""
    return jnp.where(times == jnp.inf, 0.0, times).max(initial=0.0)


@bounded_jit
def _sorted(times: Array, points: PyTree, keep: Array, valid: Array) -> Race:
    times = jnp.where(keep, times, jnp.inf)
    order = jnp.argsort(times)
    times, points = jax.tree.map(lambda leaf: leaf[order], (times, points))
    return jnp.where(valid, times, jnp.nan), blank_unless(valid & (times < jnp.inf), points)


@bounded_jit
def _check(times: Array, ratios: Array, bound: Array) -> tuple[Array, Array, Array]:
    ratios = jnp.where(times < jnp.inf, ratios.astype(times.dtype), -jnp.inf)
    room = jnp.where(jnp.isinf(bound), 0.0, _ROOM * (1 + jnp.abs(bound)))
    status = jnp.where((ratios <= bound + room).all(), 0, Status.BOUND_VIOLATED.value)
    status = jnp.where((ratios < jnp.inf).all(), status, Status.INVALID_DENSITY.value)
    return ratios, status, (status == 0) & ~jnp.isnan(times).any()


def _ratios(
    race: Race, log_ratio: Callable, log_bound: ArrayLike, throw: bool
) -> tuple[Array, Array, Array]:
    """The log ratios, their bound, and whether they keep to it."""
    times, points = race
    bound = jnp.asarray(log_bound, times.dtype)
    if bound.shape:
        raise ValueError(f"log_bound must be a scalar, not of shape {bound.shape}.")
    ratios = scalar_on_rows(log_ratio, "log_ratio", points, times < jnp.inf)
    ratios, code, valid = _check(times, ratios, bound)
    if throw and is_concrete((code, ratios, bound)) and code:
        status = Status(int(code))
        raise SamplingError(
            f"{status.name}: log_ratio must be at most log_bound at every point, and not NaN or "
            f"+inf. It reaches {np.max(np.asarray(ratios))}, and log_bound is {bound}.",
            status,
        )
    return ratios, bound, valid


def accept_reject(
    key: Array,
    race: Race,
    log_ratio: Callable[[PyTree], ArrayLike],
    log_bound: ArrayLike,
    *,
    throw: bool = True,
) -> Race:
    """Turn a race with measure Q into one with measure P by thinning it.

    `log_ratio(x)` is `log dP/dQ`, at most the finite `log_bound = log M`. The race is sped up to
    the paper's measure M Q, and each arrival is kept with probability `dP/dQ / M`. Shapes stay.

    >>> race = jnp.array([1.0, 2.0, 3.0]), jnp.array([-1.0, 1.0, 2.0])
    >>> positive = lambda x: jnp.where(x > 0, 0.0, -jnp.inf)
    >>> times, points = jaxmc.processes.accept_reject(jax.random.key(0), race, positive, 0.0)
    >>> times.tolist(), points.tolist()
    ([2.0, 3.0, inf], [1.0, 2.0, nan])
    """
    key = as_key(key, "accept_reject(key, race, log_ratio, log_bound)")
    times, points = race = _as_race(race)
    ratios, bound, valid = _ratios(race, log_ratio, log_bound, throw)
    accepted = jnp.log(uniforms(key, ratios)) < ratios - bound
    return _sorted(times * jnp.exp(-bound), points, accepted, valid)


def perturb(
    race: Race,
    log_ratio: Callable[[PyTree], ArrayLike],
    log_bound: ArrayLike | None,
    *,
    throw: bool = True,
) -> Race:
    """Turn a race with measure Q into one with measure P by dividing each time by `dP/dQ`.

    `log_ratio(x)` is `log dP/dQ`, at most `log_bound = log M`. Only the arrivals up to the last
    given time over M are sure to be in order, and the rest are left out. With `log_bound=None` all
    are kept, which is right if `race` holds the first arrival at every point of a finite base.
    Shapes stay.

    >>> race = jnp.array([1.0, 2.0, 8.0]), jnp.array([0.25, 1.0, 0.5])
    >>> times, points = jaxmc.processes.perturb(race, jnp.log, 0.0)
    >>> times.round(3).tolist(), points.tolist()
    ([2.0, 4.0, inf], [1.0, 0.25, nan])
    """
    times, points = race = _as_race(race)
    stated = jnp.inf if log_bound is None else log_bound
    ratios, bound, valid = _ratios(race, log_ratio, stated, throw)
    moved = times * jnp.exp(-ratios)
    horizon = jnp.inf if log_bound is None else _last(times) * jnp.exp(-bound)
    return _sorted(moved, points, moved <= horizon, valid)


def merge(*races: Race) -> Race:
    """Superpose independent races, in order of time. Their measures add, and so do their lengths.

    The result ends where the first of them does.

    >>> first, second = jnp.array([1.0, 3.0]), jnp.array([2.0, 4.0])
    >>> jaxmc.processes.merge((first, first), (second, second))[0].tolist()
    [1.0, 2.0, 3.0, inf]
    """
    if not races:
        raise TypeError("merge needs at least one race.")
    parts = [_as_race(race) for race in races]
    times, points = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    horizon = jnp.stack([_last(own) for own, _ in parts]).min()
    return _sorted(times, points, times <= horizon, ~jnp.isnan(times).any())

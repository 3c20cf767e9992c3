"""Exact draws, and what the times of their race say about log Z."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, logsumexp, polygamma

from jaxmc.draws import Draws, PyTree
from jaxmc.xla.programs import bounded_jit


class Race(NamedTuple):
    """The estimates of Z are independent of the points."""

    points: PyTree  # [count, *x.shape]
    status: Array  # [count]
    log_z: Array  # unbiased for log Z, or the log of an unbiased estimate of Z
    variance: Array  # of `log_z`


def _from_times(draws: Draws) -> Race:
    """The sum of the times is Gamma(count, Z) and sufficient for Z (Balog et al. 2017)."""
    count = jnp.asarray(len(draws.status), draws.gumbel.dtype)
    log_time = logsumexp(-draws.gumbel)
    log_z, variance = digamma(count) - log_time, polygamma(1, count)
    return Race(draws.value, draws.status, log_z, variance)


def _from_proposals(draws: Draws, log_rate: Array) -> Race:
    """The mean of `_from_times` given the number of proposals, which arrive at a known rate.

    This leaves only the noise of the rejections: the variance is smaller by their share.
    """
    count = jnp.asarray(len(draws.status), log_rate.dtype)
    proposals = count + (draws.steps - 1).astype(log_rate.dtype).sum()
    log_z = log_rate + (digamma(count) - digamma(proposals))
    # One proposal more keeps the error bar open when none happened to be rejected.
    variance = polygamma(1, count) - polygamma(1, proposals) + proposals**-2
    variance = jnp.maximum(variance, proposals**-2)
    return Race(draws.value, draws.status, log_z, variance)


def _log_of_unbiased_mass(draws: Draws, log_rate: Array | None) -> Array:
    """For M ≥ 2 draws, E[(M - 1) / ΣT] = Z, since ΣT is Gamma(M, Z).

    Its mean given N proposals at the rate B is B (M - 1) / (N - 1) (Haldane 1945).
    """
    others = len(draws.status) - 1
    if log_rate is None:
        return math.log(others) - logsumexp(-draws.gumbel)
    return log_rate - jnp.log1p((draws.steps - 1).astype(log_rate.dtype).sum() / others)


@functools.partial(bounded_jit, static_argnums=(2,))
def of(draws: Draws, log_mass: Array | None, unbiased: str = "log") -> Race:
    """From `[count]` draws, and the log mass of their envelope if they had one."""
    race = _from_times(draws) if log_mass is None else _from_proposals(draws, log_mass)
    if unbiased == "mass":
        race = race._replace(log_z=_log_of_unbiased_mass(draws, log_mass))
    size = jnp.abs(race.log_z) + math.log(len(draws.status))
    return race._replace(variance=race.variance + (float(jnp.finfo(size.dtype).eps) * size) ** 2)

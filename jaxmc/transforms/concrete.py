"""The law of a relaxed one-hot sample: the Concrete distribution (Maddison et al. 2017).

A cold sample has entries such as exp(-2000), which no float holds, and its density depends on
them. So these functions pass the sample's logarithm.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.discrete.logits import (
    NAN_LOGIT,
    as_logits,
    centered,
    raise_on_bad_rows,
    require_classes,
    status_of,
)
from jaxmc.discrete.sharding import jit_over_rows
from jaxmc.noise import as_key, counters, gumbel_at, seed_words
from jaxmc.transforms.perturbation import per_problem
from jaxmc.transforms.surrogates import divided

_INVALID = f"{NAN_LOGIT} Or the temperature is not above 0 and finite: at 0 there is no density."
_NOT_A_LOG = (
    "Or log_sample is not the logarithm of a point of the simplex: draw it with relaxed_log_sample."
)
# How far the sum of a sample may be from 1, in logs. It allows for one that was held in bfloat16.
_SLACK = 0.05


def relaxed_log_sample(
    key: Array, logits: ArrayLike, temperature: ArrayLike, *, throw: bool = True
) -> Array:
    """The logarithm of `perturb(argmax, gradient=Relaxed(temperature))(key, logits)`.

    Args:
        key: A random key.
        logits: `[..., classes]`.
        temperature: Above 0; one number, or one for each row.
        throw: Whether a bad row raises `SamplingError` when values are concrete. Otherwise it is
            NaN.

    Returns:
        `[..., classes]`, -inf only at masked classes; in float32 unless the logits are float64.

    >>> log_sample = jaxmc.relaxed_log_sample(jax.random.key(0), jnp.zeros(3), 0.005)
    >>> bool(jnp.isfinite(log_sample).all())
    True
    """
    key = as_key(key, "relaxed_log_sample(key, logits, temperature)")
    log_sample, status = _log_sample(key, as_logits(logits), temperature)
    if throw:
        raise_on_bad_rows(status, log_sample, _INVALID)
    return log_sample


def relaxed_log_density(
    log_sample: ArrayLike,
    logits: ArrayLike,
    temperature: ArrayLike,
    *,
    of_log: bool = False,
    throw: bool = True,
) -> Array:
    """The log density of the relaxed one-hot sample `exp(log_sample)`.

    Masked classes are left out: the density is on the simplex of the others, and -inf off it.

    Args:
        log_sample: `[..., classes]`, as from `relaxed_log_sample`.
        logits: `[..., classes]`; the batches broadcast.
        temperature: Above 0; one number, or one for each row.
        of_log: Give the density of `log_sample` itself. The two differ by a term that cancels in
            a KL divergence, and that is large enough in the cold to cost it digits.
        throw: As in `relaxed_log_sample`.

    Returns:
        `[...]`, differentiable in all three arguments.

    >>> round(float(jaxmc.relaxed_log_density(jnp.log(jnp.ones(3) / 3), jnp.zeros(3), 1.0)), 4)
    0.6931
    """
    log_sample, logits = as_logits(log_sample), as_logits(logits)
    if log_sample.shape[-1] != logits.shape[-1]:
        raise ValueError(
            f"log_sample has {log_sample.shape[-1]} classes, but logits has {logits.shape[-1]}."
        )
    density, status = _log_density(log_sample, logits, temperature, of_log=of_log)
    if throw:
        raise_on_bad_rows(status, density, f"{_INVALID} {_NOT_A_LOG}")
    return density


def _checked(logits: Array, temperature: ArrayLike) -> tuple[Array, Array, Array]:
    """Centred logits and temperatures, made harmless in bad rows, and the status of each row."""
    require_classes(logits)
    empty = (logits == -jnp.inf).all(-1)
    invalid = jnp.isnan(logits).any(-1)
    logits = centered(jnp.where((empty | invalid)[..., None], 0, logits))
    temperature = per_problem(temperature, "temperature", logits, (logits.ndim - 1,))
    in_range = jnp.isfinite(temperature) & (temperature > 0)
    return (
        logits,
        jnp.where(in_range, temperature, 1),
        status_of(invalid | ~in_range[..., 0], empty),
    )


@jit_over_rows()
def _log_sample(key: Array, logits: Array, temperature: ArrayLike) -> tuple[Array, Array]:
    logits, temperature, status = _checked(logits, temperature)
    noise = gumbel_at(seed_words(key), counters(logits.shape), 0, logits.dtype)
    log_sample = jax.nn.log_softmax(divided(centered(logits + noise), temperature))
    return jnp.where(status[..., None] == 0, log_sample, jnp.nan), status


@jit_over_rows("of_log")
def _log_density(
    log_sample: Array, logits: Array, temperature: ArrayLike, *, of_log: bool
) -> tuple[Array, Array]:
    shape = jnp.broadcast_shapes(log_sample.shape, logits.shape)
    logits, temperature, status = _checked(jnp.broadcast_to(logits, shape), temperature)
    log_sample = jnp.broadcast_to(log_sample, shape).astype(logits.dtype)
    normalised = jnp.abs(jnp.log(jnp.exp(log_sample).sum(-1))) < _SLACK
    status = jnp.where(status == 0, status_of(~normalised, jnp.asarray(False)), status)

    live = logits > -jnp.inf
    supported = (live == (log_sample > -jnp.inf)).all(-1)
    log_sample = jnp.where(live & jnp.isfinite(log_sample), log_sample, 0)
    count = live.sum(-1).astype(logits.dtype)
    shares = jax.nn.log_softmax(logits - temperature * log_sample)
    density = jax.lax.lgamma(count) + (count - 1) * jnp.log(temperature[..., 0])
    density += jnp.where(live, shares if of_log else shares - log_sample, 0).sum(-1)
    return jnp.where(status == 0, jnp.where(supported, density, -jnp.inf), jnp.nan), status

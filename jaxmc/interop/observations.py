"""What a numpyro model says of its observed sites, given each draw of the latent ones."""

import functools
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxmc.interop import coordinates, inputs, patches, sites
from jaxmc.interop.sites import Site
from jaxmc.tracing.closure import Closure
from jaxmc.xla.programs import bounded_jit


class Observations(NamedTuple):
    """By site. The first three are ArviZ's groups."""

    observed_data: dict[str, Any]  # [*batch, *event]
    log_likelihood: dict[str, Any]  # [draws, *batch], each row's term in the density
    posterior_predictive: dict[str, Any]  # [draws, *batch, *event]
    plates: dict[str, list[str | None]]  # the name of each axis after the draws, if it has one


def _plates(site: Site, shape: tuple[int, ...]) -> list[str | None]:
    """A plate's `dim` counts back from the last axis of the batch."""
    rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    frames = {(rank + f.dim, f.size): f.name for f in site.get("cond_indep_stack", ())}
    return [frames.get(axis) for axis in enumerate(shape)]


def _is_factor(site: Site) -> bool:
    return any(isinstance(layer, dist.Unit) for layer in coordinates.layers(site["fn"]))


def _at_one_draw(call: inputs.Call, plates: dict, values: dict, key: Array, *data: Any) -> tuple:
    """The three groups. It fills in `plates`, which are not arrays."""
    observed, rows, predicted = {}, {}, {}
    with patches.settings():
        trace = sites.run_at(call, data, values)
        for name, site in trace.items():
            if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
                plates[name] = _plates(site, site["value"].shape)
        given = [site for n, site in trace.items() if site["type"] == "sample" and n not in values]
        # Beside observed sites a factor is a part of the prior. Alone, it is the likelihood.
        for at, site in enumerate([site for site in given if not _is_factor(site)] or given):
            name, fn = site["name"], site["fn"]
            rows[name] = sites.observed_rows(site)
            if _is_factor(site):
                plates[name] = plates[name][: rows[name].ndim]
                continue
            shape = np.broadcast_shapes(jnp.shape(site["value"]), fn.shape())
            batch = shape[: len(shape) - fn.event_dim]
            observed[name] = jnp.broadcast_to(jnp.asarray(site["value"]), shape)
            rows[name], plates[name] = jnp.broadcast_to(rows[name], batch), _plates(site, shape)
            try:
                predicted[name] = fn.expand(batch).sample(jax.random.fold_in(key, at))
            except NotImplementedError:
                message = (
                    f"The site {name!r} has no predictive draws: its distribution lacks sample."
                )
                warnings.warn(message, stacklevel=2)
    return observed, rows, predicted


@bounded_jit
def _at_all_draws(program: Closure, values: dict, key: Array) -> tuple:
    """One draw at a time, so that no array is larger than the results."""
    keys = jax.random.split(key, len(jax.tree.leaves(values)[0]))
    observed, _, _ = program(*jax.tree.map(lambda leaf: leaf[0], (values, keys)))
    return observed, *jax.lax.map(lambda draw: program(*draw)[1:], (values, keys))


def observe(call: inputs.Call, latents: Collection[str], draws: dict, key: Array) -> Observations:
    """`draws` holds `[draws, ...]` for each of the `latents`."""
    values, plates = {name: draws[name] for name in latents}, dict[str, list]()
    example = jax.tree.map(lambda leaf: leaf[0], values), key
    program, _ = Closure.trace(functools.partial(_at_one_draw, call, plates), example, call.data)
    observed, rows, predicted = jax.device_get(_at_all_draws(program, values, key))
    return Observations(observed, rows, predicted, plates)

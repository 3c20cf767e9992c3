"""Runs a numpyro model with given latent values, and gives each site's terms."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from jaxmc.arguments import DataError, require_intact
from jaxmc.interop import coordinates, inputs, patches
from jaxmc.interop.coordinates import Kind

Site = dict[str, Any]  # numpyro's message

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _AllTheData(numpyro.primitives.Messenger):
    """Refuses a model that would lose data, also inside `scan` and `cond`."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "plate" and site["value"] is None:
            raise DataError(
                f"The plate {site['name']!r} subsamples, which makes the density random. "
                "Exact draws need all the data: leave out subsample_size."
            )
        if site["type"] == "sample":
            require_intact(site["value"], f"The site {site['name']!r}")
        elif site["type"] == "control_flow":  # Its functions run with every handler blocked.
            bodies = (0,) if site["fn"].__name__ == "scan_wrapper" else (1, 2)
            site["args"] = tuple(
                _AllTheData(arg) if at in bodies else arg for at, arg in enumerate(site["args"])
            )


class _Latents(numpyro.primitives.Messenger):
    def __init__(self, supply: Callable[[Site, Array | None], Array]) -> None:
        super().__init__()
        self.supply = supply
        self.last: str | None = None  # the site that the model reached last, for errors

    def process_message(self, site: Site) -> None:
        if site["type"] == "prng_key" and site["value"] is None:
            site["value"] = jax.random.key(0)  # Modules ask for one to find their shapes.
        elif site["type"] == "control_flow":
            inner = functools.partial(self._in_control_flow, site)
            site["kwargs"]["substitute_stack"].append(("substitute", inner))
        elif site["type"] == "sample":
            self.last = site["name"]
            if site["value"] is None:
                site["value"] = self.supply(site, None)

    def _in_control_flow(self, flow: Site, site: Site) -> Array | None:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        self.last, count = site["name"], site["infer"].get("_scan_current_index")
        if count is None:
            raise ValueError(
                f"The latent site {site['name']!r} is inside cond. Sample it before the cond."
            )
        *_, reverse = flow["args"]
        return self.supply(site, -1 - count if reverse else count)


def run(call: inputs.Call, data: tuple, supply: Callable) -> dict[str, Site]:
    """The model's trace, in which each latent site has the value `supply(site, step)`.

    Inside numpyro's `scan`, `step` indexes the site's stacked values. Elsewhere it is None.
    """
    latents = _Latents(supply)
    try:
        with (
            # It hides the sites from any model that the caller is in the middle of.
            numpyro.handlers.block(),
            numpyro.handlers.trace() as trace,
            latents,
            _AllTheData(),
            # A `log_prob` that the model itself calls may be relied on to be -inf off the support.
            patches.validation(lambda fn: patches.is_bounded(fn) and patches.is_on(fn)),
        ):
            call(data)
    except (TypeError, IndexError) as error:
        if not isinstance(error, _NEEDS_A_VALUE) and "tracer" not in str(error).lower():
            raise
        where = f"After the site {latents.last!r}" if latents.last else "Before its first site"
        raise ValueError(
            f"{where}, the model needs the value of a latent site or of a traced argument, for a "
            "shape, a Python branch or a NumPy function. Keep shapes fixed and use a mask, "
            "jnp.where and jax.numpy; pass sizes from outside jit and vmap."
        ) from error
    return trace


def run_at(call: inputs.Call, data: tuple, values: dict[str, Array]) -> dict[str, Site]:
    """The model's trace at these values of the latent sites."""

    def supply(site: Site, step: Array | None) -> Array:
        return values[site["name"]] if step is None else values[site["name"]][step]

    return run(call, data, supply)


def outside(fn: Any, value: Array, test: Callable) -> Array | None:
    """`[*batch]`: whether a value that counts fails `test(layer, value)`. None if none can."""
    if isinstance(fn, dist.MaskedDistribution):
        found = None if fn._mask is False else outside(fn.base_dist, value, test)
        return None if found is None else found & fn._mask
    if isinstance(fn, dist.ExpandedDistribution):
        return outside(fn.base_dist, value, test)
    own = None if isinstance(fn, dist.Independent) or 0 in value.shape else test(fn, value)
    if not isinstance(fn, dist.Independent) and type(fn) is not dist.TransformedDistribution:
        return own
    for step in reversed(getattr(fn, "transforms", ())):  # Its `support` ignores that of its base.
        value = step.inv(value)
    if (found := outside(fn.base_dist, value, test)) is None:
        return own
    batch = fn.base_dist.batch_shape
    found = jnp.broadcast_to(found, jnp.broadcast_shapes(found.shape, batch))
    found = found.any(tuple(range(len(fn.batch_shape) - len(batch), 0)))
    return found if own is None else found | own


def is_invalid(fn: Any, value: Array) -> Array:
    """numpyro's own test."""
    return jnp.logical_not(fn._validate_sample(value))


def wall(site: Site) -> Array | None:
    """Where the site has no mass. Without it, Uniform(0, θ) would explain data above θ."""
    validated = patches.is_validated(site["fn"])

    def test(fn: Any, value: Array) -> Array | None:
        if coordinates.elementwise(fn.support) is constraints.real:
            return None
        # A class with its own test, such as that of censored intervals, has values of another kind.
        if type(fn)._validate_sample is not dist.Distribution._validate_sample:
            return is_invalid(fn, value)
        ends = coordinates.ends(fn.support)
        if validated and (ends is None or fn.support.is_discrete):
            return is_invalid(fn, value)
        if ends is None:
            return None
        # Both ends are inside: numpyro leaves out 0 for an Exponential, whose density is finite.
        return ((value < ends[0]) | (value > ends[1])).any(tuple(range(-fn.event_dim, 0)))

    return outside(site["fn"], jnp.asarray(site["value"]), test)


def _inner_walls(fn: Any) -> contextlib.AbstractContextManager:
    """Validation of the parts of `fn` whose supports its own wall does not stand for."""
    *_, core = own = list(coordinates.layers(fn))
    families = dist.MixtureGeneral, dist.MixtureSameFamily, dist.FoldedDistribution
    has_parts = isinstance(core, families) or not core.log_prob.__module__.startswith("numpyro.")
    return patches.validation(
        lambda part: has_parts and patches.is_bounded(part) and all(part is not o for o in own)
    )


def observed_rows(site: Site) -> Array:
    """What a site with a given value adds to the log density, inside its support."""
    with _inner_walls(site["fn"]):
        log_prob = site["fn"].log_prob(jnp.asarray(site["value"]))
    return log_prob if site["scale"] is None else site["scale"] * log_prob


def _mask(fn: Any) -> Any:
    masks = [m._mask for m in coordinates.layers(fn) if isinstance(m, dist.MaskedDistribution)]
    return functools.reduce(operator.and_, masks, True)


def unused(name: str, trace: dict[str, Site]) -> Array | None:
    """`[*batch]`: the entries of a latent site that its `obs_mask`, if any, replaces by data."""
    stem = name.removesuffix("_unobserved")
    if stem == name or stem not in trace or f"{stem}_observed" not in trace:
        return None
    site = trace[name]
    batch = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
    return jnp.broadcast_to(_mask(trace[f"{stem}_observed"]["fn"]), batch)


def _sum_to(terms: Array, shape: tuple[int, ...]) -> Array:
    """Undoes the broadcasting of an array of `shape` against `terms`."""
    terms = jnp.broadcast_to(terms, np.broadcast_shapes(jnp.shape(terms), shape))
    terms = terms.sum(tuple(range(terms.ndim - len(shape))))
    return terms.sum(tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)


def latent_rows(site: Site, kind: Kind, u: Array, spare: Any = None) -> tuple[Array, Array]:
    """What a latent site adds to the log density of the coordinates, and its log Jacobian.

    `spare` entries, which the model ignores, keep their prior at weight 1, and so integrate to 1.
    """
    fn, scale = site["fn"], site["scale"]
    if spare is not None:
        mask = _mask(fn) | spare
        while isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution):
            fn = fn.base_dist
        fn, scale = fn.mask(mask), None if scale is None else jnp.where(spare, 1.0, scale)
    with _inner_walls(fn):
        _, log_density, log_jacobian = coordinates.place(fn, kind, u)
    if scale is not None:
        weight = _sum_to(scale, jnp.shape(log_density)) if jnp.ndim(scale) else scale
        log_density = weight * log_density + (1 - weight) * log_jacobian
    return log_density, log_jacobian

"""Runs a numpyro model with given latent values, and adds up its sites."""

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

from jaxmc.draws import is_concrete
from jaxmc.interop import coordinates
from jaxmc.interop.coordinates import Kind

Site = dict[str, Any]  # numpyro's message


class Latents(numpyro.primitives.Messenger):
    """Gives each latent site the value `supply(site, step)`.

    Inside numpyro's `scan`, `step` indexes the site's stacked values. Elsewhere it is None.
    """

    def __init__(self, supply: Callable[[Site, Array | None], Array]) -> None:
        super().__init__()
        self.supply = supply
        self.last: str | None = None  # the site that the model reached last, for errors

    def process_message(self, site: Site) -> None:
        if site["type"] == "plate" and site["value"] is None:
            raise ValueError(
                f"The plate {site['name']!r} subsamples, which makes the density random. "
                "Exact draws need all the data: leave out subsample_size."
            )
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


def _outside(fn: Any, value: Array) -> Array | None:
    """`[*batch]`: whether a value is beyond the ends of its support. None if it has none.

    With validation off, `log_prob` does not look: Uniform(0, θ) would explain data above θ.
    """
    _, *inner = coordinates.layers(fn)
    if isinstance(fn, dist.MaskedDistribution):
        outside = None if fn._mask is False else _outside(fn.base_dist, value)
        return None if outside is None else outside & fn._mask
    if isinstance(fn, dist.ExpandedDistribution):
        return _outside(fn.base_dist, value)
    if isinstance(fn, dist.Independent):
        outside = _outside(fn.base_dist, value)
        if outside is None:
            return None
        outside = jnp.broadcast_to(
            outside, jnp.broadcast_shapes(outside.shape, inner[0].batch_shape)
        )
        return outside.any(tuple(range(-fn.reinterpreted_batch_ndims, 0)))
    if type(fn) is dist.TransformedDistribution:  # Its own `support` ignores that of its base.
        for step in reversed(fn.transforms):
            value = step.inv(value)
        return _outside(fn.base_dist, value)
    low, high = coordinates.ends(fn.support) or (-np.inf, np.inf)
    tests = [
        beyond(value, end)
        for beyond, end in ((jnp.less, low), (jnp.greater, high))
        if not (is_concrete(end) and np.all(np.isinf(end)))
    ]
    if not tests:
        return None
    return functools.reduce(operator.or_, tests).any(tuple(range(-fn.event_dim, 0)))


def walls(site: Site) -> list[Array]:
    """A term that is -inf outside the support. It stands apart, so the density keeps its form."""
    outside = _outside(site["fn"], jnp.asarray(site["value"]))
    return [] if outside is None else [jnp.where(outside, -jnp.inf, 0.0).sum()]


def observed_terms(site: Site) -> list[Array]:
    """What a site with a given value adds to the log density."""
    log_prob, scale = site["fn"].log_prob(jnp.asarray(site["value"])), site["scale"]
    return [jnp.sum(log_prob if scale is None else scale * log_prob), *walls(site)]


def _mask(fn: Any) -> Any:
    masks = [m._mask for m in coordinates.layers(fn) if isinstance(m, dist.MaskedDistribution)]
    return functools.reduce(operator.and_, masks, True)


def _prior(site: Site, trace: dict[str, Site]) -> Any:
    """The site's distribution. Entries that `obs_mask` leaves unused and flat keep their prior."""
    fn, stem = site["fn"], site["name"].removesuffix("_unobserved")
    twin = trace.get(f"{stem}_observed")
    if stem == site["name"] or twin is None:
        return fn
    mask = _mask(fn) | _mask(twin["fn"])
    while isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn.mask(mask)


def latent_terms(site: Site, trace: dict[str, Site], kind: Kind, u: Array) -> tuple[Array, Array]:
    """What a latent site adds to the log density of the coordinates, and its log Jacobian."""
    _, log_density, log_jacobian = coordinates.place(_prior(site, trace), kind, u)
    if (scale := site["scale"]) is not None:
        log_density = scale * log_density + (1 - scale) * log_jacobian
    return jnp.sum(log_density), jnp.sum(log_jacobian)

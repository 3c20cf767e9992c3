"""From a numpyro model to a `Target`, in two abstract runs.

The first finds the latent sites and chooses their coordinates. The second records the log density,
the readout and the Jacobian as programs of those coordinates.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from jaxmc.draws import is_concrete
from jaxmc.interop import coordinates, inputs, sites
from jaxmc.interop.coordinates import Kind
from jaxmc.interop.sites import Site
from jaxmc.measures import Base, Box, Integers
from jaxmc.measures.product import Product
from jaxmc.samplers.readout import at_points
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Latent(NamedTuple):
    kind: Kind
    shape: tuple[int, ...]  # of the coordinate
    ends: tuple[Any, Any]  # inclusive
    transformed: bool  # whether the value differs from the innermost layer's
    optional_ends: bool = False  # whether they only cut off tails that have no mass
    walled: bool = False  # whether they take in more than the support
    relative_ends: tuple[Any, Any] | None = None  # in place of `ends`, if the support moves


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """numpyro needs JAX's default promotion. Its clamp of `probs` is a guard against rounding
    that the user did not write, and would make a likelihood flat far out."""
    clamp, dist.discrete.clamp_probs = dist.discrete.clamp_probs, jnp.asarray
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            yield
    finally:
        dist.discrete.clamp_probs = clamp


class _IfBounded:
    """As the value of `Distribution._validate_args`: true unless the support is every number."""

    def __get__(self, _: Any, family: Any) -> bool:
        return coordinates.elementwise(family.support) is not constraints.real


@contextlib.contextmanager
def _validation(setting: Any) -> Iterator[None]:
    """Limit numpyro's validation, which wraps each `log_prob` in a `where` that hides its form.

    The sites' terms need none. But a `log_prob` that the model itself calls may rely on it to be
    -inf off the support.
    """
    outside = dist.Distribution._validate_args
    dist.Distribution._validate_args = setting if outside else False
    try:
        yield
    finally:
        dist.Distribution._validate_args = outside


def _run(call: inputs.Call, data: tuple, supply: Callable) -> dict[str, Site]:
    latents = sites.Latents(supply)
    try:
        # `block` hides the sites from any model that the caller is in the middle of.
        with (
            numpyro.handlers.block(),
            numpyro.handlers.trace() as trace,
            latents,
            _validation(_IfBounded()),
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


def _describe(site: Site, in_scan: bool) -> _Latent:
    """A site's coordinate, supposing that the ends of its support depend on no other site."""
    name, fn = site["name"], site["fn"]
    *_, core = coordinates.layers(fn)
    if isinstance(core, dist.Delta):
        raise ValueError(f"The site {name!r} is a point mass. Use numpyro.deterministic for it.")
    kind, steps = coordinates.choose(core), coordinates.transforms(fn)
    ends = coordinates.ends(core.support)
    if kind == Kind.INTEGER and ends is None:
        raise ValueError(
            f"The discrete site {name!r} needs a range of integers, not {core.support}. "
            "Write it as several sites that have one, or sum it out."
        )
    if in_scan and (jax.tree.leaves(steps) or not is_concrete(ends)):
        raise ValueError(
            f"The latent site {name!r} is inside scan, and its support or transform has "
            "parameters. Sample a standard variable there, and transform it in the model."
        )
    try:
        shape = coordinates.shape_of(fn, kind, fn.shape(site["kwargs"]["sample_shape"]))
    except NotImplementedError:
        raise ValueError(
            f"numpyro has no bijector for {core.support}, the support of the site {name!r}. "
            "Reparameterise it, for example with numpyro.handlers.reparam."
        ) from None
    limits = coordinates.ends_of_logarithm(fn, kind) if site["scale"] is None else None
    if limits is not None and (is_concrete(limits) or not in_scan):
        return _Latent(kind, shape, limits, bool(steps), optional_ends=True)
    relative = coordinates.ends_of_coordinate(core, Kind.RELATIVE) if ends else None
    ends = coordinates.ends_of_coordinate(core, kind)
    return _Latent(kind, shape, ends, bool(steps), relative_ends=relative)


def _without_end(latent: _Latent, side: int) -> _Latent:
    """The site, given that this end depends on another site."""
    if latent.kind != Kind.INTEGER and not latent.optional_ends:
        return latent._replace(kind=Kind.RELATIVE, ends=latent.relative_ends)  # type: ignore[arg-type]
    low, high = latent.ends
    ends = (low, np.inf) if side else (-np.inf, high)
    return latent._replace(ends=ends, walled=latent.kind == Kind.INTEGER)


def _survey(call: inputs.Call) -> dict[str, _Latent]:
    """The latent sites, with the ends of their coordinates."""
    found: dict[str, _Latent] = {}

    def traced_ends(unknown: Array, *data: Any) -> dict[tuple[str, int], Array]:
        scanned = set()

        def supply(site: Site, step: Array | None) -> Array:
            name, fn = site["name"], site["fn"]
            found[name] = _describe(site, step is not None)
            if step is not None:
                scanned.add(name)
            value = unknown.astype(int) if fn.support.is_discrete else unknown
            return jnp.broadcast_to(value, fn.shape(site["kwargs"]["sample_shape"]))

        with _settings():
            trace = _run(call, data, supply)
        for name in scanned:
            found[name] = found[name]._replace(
                shape=(len(trace[name]["value"]), *found[name].shape)
            )
        return {
            (name, side): end
            for name, latent in found.items()
            for side, end in enumerate(latent.ends)
            if not is_concrete(end)
        }

    unknown = jax.ShapeDtypeStruct((), jnp.result_type(float))
    program, traced = Closure.trace(traced_ends, (unknown,), call.data)
    moving = [at for at in traced if program.part(operator.itemgetter(at)).reads_input]
    for name, side in moving:
        found[name] = _without_end(found[name], side)
    fixed = [at for at in traced if not is_concrete(found[at[0]].ends[at[1]])]
    constant = program.part(lambda ends: {at: ends[at] for at in fixed})
    values = at_points(constant, np.zeros((), unknown.dtype), 0) if fixed else {}
    for name in {name for name, _ in fixed}:
        ends = tuple(values.get((name, side), end) for side, end in enumerate(found[name].ends))
        ends = jax.lax.stop_gradient(ends) if found[name].optional_ends else ends
        found[name] = found[name]._replace(ends=ends)  # type: ignore[arg-type]
    return found


def _base(latent: _Latent) -> Base:
    """Its ends are made in NumPy if they can be, which compiles nothing."""

    def spread(end: Any) -> Any:
        xp = np if is_concrete(end) else jnp
        whole = latent.kind == Kind.INTEGER and not (xp is np and np.isinf(end).any())
        dtype = jnp.result_type(int if whole else float)
        return xp.broadcast_to(xp.asarray(end, dtype), latent.shape)

    low, high = map(spread, latent.ends)
    return Integers(low, high + 1) if latent.kind == Kind.INTEGER else Box(low, high)


def _record(call: inputs.Call, latents: dict[str, _Latent], x: dict, *data: Any) -> tuple:
    """The log density, the sites' values and the log Jacobian, at the coordinates `x`."""

    def supply(site: Site, step: Array | None) -> Array:
        u = x[site["name"]] if step is None else x[site["name"]][step]
        return coordinates.place(site["fn"], latents[site["name"]].kind, u).value

    terms, log_jacobians, values = [], [], {}
    with _settings():
        trace = _run(call, data, supply)
    with _settings(), _validation(False):
        for name, site in trace.items():
            if name in latents and site["type"] == "sample":
                term, log_jacobian = sites.latent_terms(site, trace, latents[name].kind, x[name])
                terms += [term, *(sites.walls(site) if latents[name].walled else ())]
                log_jacobians.append(log_jacobian)
                values[name] = site["value"]
            elif site["type"] == "sample":
                terms += sites.observed_terms(site)
            elif site["type"] == "deterministic":
                values[name] = jax.tree.map(jnp.asarray, site["value"])
        return functools.reduce(operator.add, terms), values, sum(log_jacobians)


def _target(call: inputs.Call) -> Target:
    latents = _survey(call)
    if not latents:
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    base = {name: _base(latent) for name, latent in latents.items()}
    record = functools.partial(_record, call, latents)
    program, (_, values, _) = Closure.trace(record, (Product(base).example(),), call.data)
    log_density, readout, log_jacobian = (program.part(operator.itemgetter(i)) for i in range(3))
    if values.keys() == latents.keys() and all(
        latent.kind in (Kind.IDENTITY, Kind.INTEGER) and not latent.transformed
        for latent in latents.values()
    ):
        return Target(log_density, base)
    return Target(log_density, base, readout=readout, log_jacobian=log_jacobian)


def as_target(model: Callable[..., Any], args: tuple, kwargs: dict) -> Target:
    *preferred, last = inputs.calls(model, args, kwargs)
    for call in preferred:
        # A model can refuse a tracer in any way. A fault of its own recurs in the last call.
        with contextlib.suppress(Exception):
            return _target(call)
    return _target(last)

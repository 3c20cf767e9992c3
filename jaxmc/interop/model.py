"""From a numpyro model to a `Target`, in two abstract runs and a check.

The first finds the latent sites and chooses their coordinates. The second records the log density,
the readout and the Jacobian as programs of those coordinates.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxmc.arguments import DataError
from jaxmc.draws import concrete, is_concrete
from jaxmc.interop import checks, coordinates, inputs, observations, patches, sites
from jaxmc.interop.coordinates import Kind
from jaxmc.interop.sites import Site
from jaxmc.measures import Base, Box, Integers
from jaxmc.measures.product import Product
from jaxmc.samplers.readout import at_points
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.on_host import Evaluator


class _Latent(NamedTuple):
    kind: Kind
    shape: tuple[int, ...]  # of the coordinate
    ends: tuple[Any, Any]  # inclusive
    transformed: bool  # whether the value differs from the innermost layer's
    optional_ends: bool = False  # whether they only cut off tails that have no mass
    walled: bool = False  # whether they take in more than the support
    relative_ends: tuple[Any, Any] | None = None  # in place of `ends`, if the support moves
    missing: np.ndarray | None = None  # [*batch], the entries that an `obs_mask` leaves unknown

    @property
    def plain(self) -> bool:
        """Whether the coordinate is the value."""
        same = self.kind in (Kind.IDENTITY, Kind.INTEGER) and not self.transformed
        return same and self.missing is None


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


def _survey(call: inputs.Call) -> tuple[dict[str, _Latent], set[str]]:
    """The latent sites with the ends of their coordinates, and the sites whose walls move."""
    found: dict[str, _Latent] = {}

    def traced_ends(unknown: Array, *data: Any) -> tuple[dict, dict, dict]:
        scanned = set()

        def supply(site: Site, step: Array | None) -> Array:
            name, fn = site["name"], site["fn"]
            found[name] = _describe(site, step is not None)
            if step is not None:
                scanned.add(name)
            value = unknown.astype(int) if fn.support.is_discrete else unknown
            return jnp.broadcast_to(value, fn.shape(site["kwargs"]["sample_shape"]))

        with patches.settings():
            trace = sites.run(call, data, supply)
            observed = (n for n in trace if trace[n]["type"] == "sample" and n not in found)
            walls = {name: sites.wall(trace[name]) for name in observed}
            unused = {name: sites.unused(name, trace) for name in found.keys() - scanned}
        for name in scanned:
            found[name] = found[name]._replace(
                shape=(len(trace[name]["value"]), *found[name].shape)
            )
        ends = {
            (name, side): end
            for name, latent in found.items()
            for side, end in enumerate(latent.ends)
            if not is_concrete(end)
        }
        return ends, walls, unused

    unknown = jax.ShapeDtypeStruct((), jnp.result_type(float))
    whole, (traced, walls, _) = Closure.trace(traced_ends, (unknown,), call.data)
    program = whole.part(operator.itemgetter(0))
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
    for name, unused in Evaluator()(whole.part(operator.itemgetter(2)), {"": None}).items():
        if unused is not None:
            found[name] = found[name]._replace(missing=~unused)
    return found, {n for n in walls if whole.part(lambda out, n=n: out[1][n]).reads_input}  # type: ignore[misc]


def _base(latent: _Latent) -> Base:
    """Its ends are made in NumPy if they can be, which compiles nothing."""

    def spread(end: Any) -> Any:
        xp = np if is_concrete(end) else jnp
        whole = latent.kind == Kind.INTEGER and not (xp is np and np.isinf(end).any())
        dtype = jnp.result_type(int if whole else float)
        end = xp.broadcast_to(xp.asarray(end, dtype), latent.shape)
        return end if latent.missing is None else end[latent.missing]

    low, high = map(spread, latent.ends)
    return Integers(low, high + 1) if latent.kind == Kind.INTEGER else Box(low, high)


def _in_full(latent: _Latent, u: Array | None) -> Array:
    """The site's whole coordinate, with some point of the support in the rows that are observed."""
    if latent.missing is None:
        return u  # type: ignore[return-value]
    low, high = (jnp.broadcast_to(end, latent.shape) for end in latent.ends)
    margin = jnp.minimum((high - low) / 2, 1.0)
    filler = jax.lax.stop_gradient(jnp.clip(0.0, low + margin, high - margin))
    filler = filler.astype(int if latent.kind == Kind.INTEGER else float)
    if u is None:
        return filler
    rows = np.maximum(latent.missing.cumsum() - 1, 0).reshape(latent.missing.shape)
    return jnp.where(_per_entry(latent.missing, filler), u[rows], filler)


def _per_entry(rows: np.ndarray, array: Array) -> np.ndarray:
    return rows.reshape(rows.shape + (1,) * (array.ndim - rows.ndim))


class _Record(NamedTuple):
    log_density: Array
    readout: dict[str, Any]
    log_jacobian: Any
    sites: checks.Ours


def _record(
    call: inputs.Call, latents: dict[str, _Latent], moving: set[str], x: dict, *data: Any
) -> _Record:
    def supply(site: Site, step: Array | None) -> Array:
        u = x[site["name"]] if step is None else x[site["name"]][step]
        return coordinates.place(site["fn"], latents[site["name"]].kind, u).value

    terms, log_jacobians, values, ours = [], [], {}, checks.Ours({}, {}, {})
    with patches.settings():
        x = {name: _in_full(latent, x.get(name)) for name, latent in latents.items()}
        trace = sites.run(call, data, supply)
        for name, site in trace.items():
            if site["type"] == "deterministic":
                values[name] = jax.tree.map(jnp.asarray, site["value"])
            if site["type"] != "sample":
                continue
            log_jacobian: Any = 0.0
            if (latent := latents.get(name)) is None:
                rows, wall = sites.observed_rows(site), sites.wall(site)
            else:
                spare = sites.unused(name, trace) if latent.missing is None else None
                rows, log_jacobian = sites.latent_rows(site, latent.kind, x[name], spare)
                wall = sites.wall(site) if latent.walled else None
                values[name] = ours.values[name] = site["value"]
                if latent.missing is not None:
                    rows = jnp.where(latent.missing, rows, 0.0)
                    log_jacobian = jnp.where(latent.missing, log_jacobian, 0.0)
                    values[name] = trace[name.removesuffix("_unobserved")]["value"]
                log_jacobians.append(log_jacobian := jnp.sum(log_jacobian))
            if wall is not None and name in moving:  # The density may be NaN beyond it.
                rows, wall = jnp.where(wall, -jnp.inf, rows), None
            # Any other wall stands apart, so that the density keeps its form.
            own = [jnp.sum(rows), *([] if wall is None else [jnp.where(wall, -jnp.inf, 0.0).sum()])]
            terms += own
            ours.rows[name], ours.rest[name] = rows, (own[1:], log_jacobian)
        return _Record(functools.reduce(operator.add, terms), values, sum(log_jacobians), ours)


def _points(latents: dict[str, _Latent], base: dict[str, Any]) -> list[dict]:
    """Points across the base, at several magnitudes. A coordinate with traced ends is None."""
    rng = np.random.default_rng(0)

    def point(name: str, size: float) -> np.ndarray | None:
        latent, low, high = latents[name], concrete(base[name].low), concrete(base[name].high)
        if low is None or high is None:
            return None
        # Far out in a logarithm or a logit the value rounds, and numpyro's density is lost.
        steps = rng.standard_normal(low.shape) * (size if latent.plain else min(size, 1.0))
        if latent.optional_ends:
            return np.clip(steps, low, high)
        with np.errstate(invalid="ignore"):
            between = low + (high.astype(float) - low) * rng.random(low.shape)
        choices = between, low + np.abs(steps), high - np.abs(steps)
        u = np.select([np.isfinite(between), np.isfinite(low), np.isfinite(high)], choices, steps)
        return np.floor(u).astype(jnp.result_type(int)) if latent.kind == Kind.INTEGER else u

    return [{name: point(name, size) for name in base} for size in (0.5, 20.0, 0.05, 2.0, 1.0, 5.0)]


def _target(call: inputs.Call) -> Target:
    latents, moving = _survey(call)
    base = {n: _base(own) for n, own in latents.items() if own.missing is None or own.missing.any()}
    if not base:
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    record = functools.partial(_record, call, latents, moving)
    program, shapes = Closure.trace(record, (Product(base).example(),), call.data)
    log_density, readout, log_jacobian, ours = (
        program.part(operator.itemgetter(at)) for at in range(4)
    )
    points = _points(latents, base)
    checks.check(call, ours, shapes.sites.values, points)

    def observe(draws: Any, key: Array) -> observations.Observations:
        """The model runs again, so it must still be the one that was sampled."""
        found = jax.tree.map(lambda leaf: leaf.shape[1:], draws)
        if found != (expected := jax.tree.map(lambda leaf: leaf.shape, shapes.readout)):
            raise ValueError(f"The draws have the shapes {found}, and the target's are {expected}.")
        today = Closure.trace(record, (Product(base).example(),), call.data)[0]
        densities = log_density, today.part(operator.itemgetter(0))
        then, now = (np.array([Evaluator()(fn, x) for x in points], float) for fn in densities)
        if not np.allclose(then, now, 1e-9, 0, equal_nan=True):
            raise ValueError(
                "The model's data have changed since from_numpyro read them. "
                "Pass them as arguments, and do not change those arrays in place."
            )
        return observations.observe(call, latents, draws, key)

    if shapes.readout.keys() == latents.keys() and all(own.plain for own in latents.values()):
        target = Target(log_density, base)
    else:
        target = Target(log_density, base, readout=readout, log_jacobian=log_jacobian)
    target._observe = observe
    return target


def _first_that_works(model: Callable[..., Any], arguments: inputs.Arguments) -> Target:
    *preferred, last = inputs.calls(model, inputs.intact(arguments))
    for call in preferred:
        try:
            return _target(call)
        except (DataError, Warning):
            raise
        except Exception:
            pass  # A model can refuse a tracer in any way. A fault of its own recurs in the last.
    return _target(last)


def _without_overflow(model: Callable[..., Any], arguments: inputs.Arguments) -> Target:
    """Integer arguments become floats, one by one, until no arithmetic on them wraps around."""
    try:
        return _first_that_works(model, arguments)
    except checks.Overflow:
        for leaf in inputs.integers(arguments):
            wider = inputs.with_float(arguments, leaf)
            try:
                return _first_that_works(model, wider)
            except checks.Overflow:
                arguments = wider
            except (DataError, Warning):
                raise
            except Exception:
                pass  # The model needs this one as an integer.
        raise


def as_target(model: Callable[..., Any], args: tuple, kwargs: dict) -> Target:
    """A model that cannot work with its pandas objects gets their values."""
    errors = []
    for arguments in itertools.chain([(args, kwargs)], inputs.without_pandas((args, kwargs))):
        try:
            return _without_overflow(model, arguments)
        except (DataError, Warning):
            raise
        except Exception as error:
            errors.append(error)
    raise errors[:2][-1]  # that with arrays for columns, if there are any

"""Holds a traced model against numpyro's own density, and the data against its validation.

The model runs once more as numpyro would run it: on the arguments as they were given, with the
latent values as inputs, and with validation. Both programs are then evaluated in NumPy. Whatever is
computed from a tracer has no value, and is not checked.
"""

import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import _validate_model
from numpyro.util import find_stack_level

from jaxmc.arguments import DataError
from jaxmc.draws import is_concrete
from jaxmc.interop import coordinates, inputs, patches, sites
from jaxmc.interop.coordinates import WRAPPERS
from jaxmc.interop.sites import Site
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.on_host import Evaluator
from jaxmc.xla import blas

# After two points, another is taken only while the work is below this many nanoseconds.
_WORK = 2e7
# Two log densities agree within this, and this share of the size of their terms.
_ABSOLUTE, _RELATIVE = 1e-3, 1e-4
# numpyro finds a latent site's density by inverting its transforms. The others clip.
_INVERTIBLE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.OrderedTransform,
    transforms.PowerTransform,
)
_DOUBTFUL = "the observation"  # one that numpyro's validation excludes, wall or no wall


class Overflow(DataError):
    """The density depends on an int32 that has wrapped around."""


_HAZARDS = {
    "overflow": (Overflow, "Compute it in floats, or enable jax_enable_x64."),
    "index": (DataError, "Count from 0, and give the axis an entry for every index."),
    "label": (None, "If it stands for a missing label, as in pandas, drop or mask those rows."),
}


class Ours(NamedTuple):
    """The target's density, by site."""

    values: dict[str, Any]  # of the latent sites
    rows: dict[str, Any]  # the terms
    rest: dict[str, tuple[list, Any]]  # the walls, and the log Jacobian that the terms include

    def total(self, name: str) -> float | None:
        rows, (walls, log_jacobian) = self.rows[name], self.rest[name]
        if any(part is None for part in (rows, *walls, log_jacobian)):
            return None
        return float(rows.sum(dtype=float)) + sum(map(float, walls)) - float(log_jacobian)

    def is_finite(self) -> bool:
        return bool(np.isfinite(np.array(list(map(self.total, self.rows)), float)).all())


class _Rule(NamedTuple):
    """Something that must hold of the entries of `value`."""

    broken: Any  # [*rows]
    value: Any  # broadcasts to [*rows, *event]


class _Key(NamedTuple):
    order: int
    site: str
    what: str
    needs: str
    rank: int  # of an event


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=find_stack_level())


def _parameters(fn: Any, counts: Any = True) -> Iterator[tuple[str, str, int, _Rule]]:
    """The rules for the parameters of `fn` and of its parts, in the rows that are not masked."""
    if isinstance(fn, dist.MaskedDistribution):
        counts = counts & fn._mask
    if counts is False:
        return
    for name, constraint in fn.arg_constraints.items():
        if name not in vars(fn) or constraints.is_dependent(constraint):
            continue
        value, rank = vars(fn)[name], constraint.event_dim
        needs = f"in {coordinates.elementwise(constraint)}"
        if coordinates.elementwise(constraint) is constraints.real or not patches.is_on(fn):
            # An infinite logit or end has a meaning, though numpyro refuses it.
            holds = abs(value) < np.inf if name == "loc" else value == value
            holds, needs = holds.all(tuple(range(-rank, 0))) if rank else holds, "a real number"
        else:
            holds = constraint(value)
        if not (is_concrete(holds) and np.all(np.asarray(holds))):
            rule = _Rule(jnp.logical_not(holds) & counts, jnp.asarray(value))
            yield f"{type(fn).__name__}'s {name}", needs, rank, rule
    for value in vars(fn).values():
        for part in value if isinstance(value, list | tuple) else (value,):
            if isinstance(part, dist.Distribution):
                added = (None,) * (len(part.batch_shape) - len(fn.batch_shape))
                yield from _parameters(part, counts if counts is True else counts[(..., *added)])


def _rules(site: Site, latent: bool) -> Iterator[tuple[str, str, int, _Rule]]:
    fn, value = site["fn"], jnp.asarray(site["value"])
    if site["scale"] is not None:
        weight = jnp.asarray(site["scale"])
        yield "the weight", "0 or more", 0, _Rule(~(weight >= 0), weight)
    yield from _parameters(fn)
    if latent:
        return
    own = next(part for part in coordinates.layers(fn) if not isinstance(part, WRAPPERS))
    needs = f"in the support of its {type(own).__name__}"
    invalid = sites.outside(fn, value, sites.is_invalid) if patches.is_validated(fn) else None
    for what, broken in ("the value", sites.wall(site)), (_DOUBTFUL, invalid):
        if broken is not None:
            yield what, needs, fn.event_dim, _Rule(broken, value)


def _numpyros_rows(site: Site, latent: bool, trace: dict[str, Site]) -> Array | None:
    """The terms of numpyro's `log_density`. None where the target is meant to differ."""
    fn, steps = site["fn"], coordinates.transforms(site["fn"])
    if latent and not all(isinstance(step, _INVERTIBLE) for step in steps):
        return None
    if site.get("_control_flow_done") and sites.unused(site["name"], trace) is not None:
        return None
    # A value that was mapped onto a simplex or a cone may miss it by rounding.
    tested = patches.is_validated(fn) and not (latent and coordinates.ends(fn.support) is None)
    exempt = [] if tested else list(coordinates.layers(fn))
    with patches.validation(lambda p: patches.is_bounded(p) and all(p is not e for e in exempt)):
        rows = fn.log_prob(jnp.asarray(site["value"]))
    if not tested and not latent and (wall := sites.wall(site)) is not None:
        rows = jnp.where(wall, -jnp.inf, rows)
    return rows if site["scale"] is None else site["scale"] * rows


def _shape_warnings(trace: dict[str, Site], latents: Any) -> None:
    _validate_model(trace)
    for name, site in trace.items():
        if site["type"] != "sample":
            continue
        given, own = jnp.shape(site["value"]), site["fn"].shape()
        if name in latents and site["infer"].get("enumerate"):
            _warn(
                f"The site {name!r} is marked for enumeration, but jaxmc draws it with the other "
                "sites, one coordinate for each entry. To sum it out, write the sum: with "
                "dist.MixtureSameFamily or dist.MixtureGeneral, or logsumexp in a factor."
            )
        both = np.broadcast_shapes(given, own)
        if not site["cond_indep_stack"] and math.prod(both) > max(map(math.prod, (given, own))):
            _warn(
                f"The site {name!r} has a value of shape {given} and a distribution of shape "
                f"{own}, so it counts every pair, {both}. Give them one shape."
            )


def _reference(call: inputs.Call, latents: dict[str, Any]) -> Closure:
    """From the latent values to numpyro's terms by site, and the rules."""
    traces = []

    def validated(fn: Any, value: Any, test: Any = dist.Distribution._validate_sample) -> Any:
        try:
            patches.validate_parameters(fn, strict=False)
        except ValueError as error:
            _warn(f"In a log_prob that the model calls, the {error}")
        return test(fn, value)

    def record(call: inputs.Call, values: dict, *data: Any) -> tuple[dict, dict]:
        rows: dict[str, Array | None] = {}
        rules: dict[_Key, _Rule] = {}
        with patches.settings():
            with patches.replaced(dist.Distribution, "_validate_sample", validated):
                traces.append(trace := sites.run_at(call, data, values))
            for name, site in trace.items():
                if site["type"] == "sample":
                    rows[name] = _numpyros_rows(site, name in values, trace)
                    for what, needs, rank, rule in _rules(site, name in values):
                        rules[_Key(len(rules), name, what, needs, rank)] = rule
        return rows, rules

    def traced(call: inputs.Call) -> Closure:
        return Closure.trace(functools.partial(record, call), (latents,), call.data)[0]

    try:
        program = traced(call._replace(as_given=True))
    except (DataError, Warning):
        raise
    except Exception:  # jaxmc allows more than numpyro, such as a latent index into NumPy data.
        program = traced(call)
    _shape_warnings(traces[-1], latents)
    return program


def _row(flags: np.ndarray) -> tuple[tuple, str]:
    at = tuple(np.argwhere(flags)[0].tolist())
    count = int(flags.sum())
    more = f" (and {count - 1} more)" if count > 1 else ""
    return at, f" in row {at[0] if len(at) == 1 else at}{more}" if at else ""


def _breach(key: _Key, rule: _Rule) -> str:
    at, row = _row(rule.broken)
    event = rule.value.shape[rule.value.ndim - key.rank :]
    value = np.broadcast_to(rule.value, rule.broken.shape + event)[at]
    shown = np.array2string(value, precision=6, threshold=8) if key.rank else f"{value:.7g}"
    return f"At the site {key.site!r}, {key.what} is {shown}{row}, and must be {key.needs}."


def _report_hazard(kind: str, program: Closure, visits: list[tuple[dict, Ours, dict]]) -> None:
    """Refuses a hazard that the density depends on. If only some points meet it, warns."""
    error, remedy = _HAZARDS[kind]
    of_data = len({hazards.get(kind) for *_, hazards in visits}) == 1
    for x, ours, hazards in visits:
        if kind not in hazards or not (of_data or ours.is_finite()):
            continue
        other = Evaluator(altered=kind)(program, x)
        for name, rows in ours.rows.items():
            if rows is None:
                continue
            if (changed := ~np.isclose(rows, other.rows[name], 1e-9, 0, equal_nan=True)).any():
                message = f"The site {name!r}{_row(changed)[1]} depends on {hazards[kind]}"
                if error is None:  # It may be meant.
                    return _warn(f"{message}. {remedy}")
                if of_data:
                    raise error(f"{message}. {remedy}")
                return _warn(f"{message}, at some values of the latent sites. {remedy}")


def _refuse(key: _Key, rule: _Rule, cause: str = "") -> NoReturn:
    raise DataError(f"{_breach(key, rule)} {cause}Correct the data, or mask the row.")


def _finite(data: Any) -> Any:
    is_float = isinstance(data, np.ndarray) and data.dtype.kind == "f"
    return np.where(np.isfinite(data), data, 1) if is_float else data


def _refuse_infinite_data(program: Closure, x: dict, found: list[Ours]) -> None:
    """Refuses a site that has no density at any point, and would have one with finite data."""
    for name, rows in found[0].rows.items():
        if rows is None or any(np.isfinite(ours.rows[name]).all() for ours in found):
            continue
        if np.isfinite(Evaluator()(program, x, _finite).rows[name]).all():
            raise DataError(
                f"The site {name!r} has no finite log density{_row(~np.isfinite(rows))[1]}, as it "
                "is computed from data that are NaN or infinite, such as the logarithm of 0. "
                "Correct the data, or mask the row."
            )


def _refuse_nan_data(reference: Closure, values: dict, rules: list[dict]) -> None:
    """Refuses a row that breaks a rule at every point, and would not with finite data."""
    for key, rule in rules[0].items():
        if np.any(rule.broken) and (always := np.all([at[key].broken for at in rules], 0)).any():
            blamed = always & ~Evaluator()(reference, values, _finite)[1][key].broken
            if blamed.any():
                cause = "It is computed from data that are NaN or infinite. "
                _refuse(key, rule._replace(broken=blamed), cause)


def _compare(name: str, ours: list[Ours], theirs: list[dict]) -> None:
    if theirs[0][name] is None:
        return
    sizes = np.nan_to_num([np.abs(rows[name]).sum(dtype=float) for rows in theirs], posinf=0)
    for own, rows, size in zip(ours, theirs, np.maximum(sizes, np.median(sizes)), strict=True):
        found, expected = own.total(name), rows[name].sum(dtype=float)
        value = own.values.get(name, np.ones(()))
        rounded = value.dtype.kind == "f" and not (np.isfinite(value) & (value != 0)).all()
        # NaN passes, since no sampler certifies it.
        if (
            found is not None
            and not rounded
            and abs(found - expected) > _ABSOLUTE + _RELATIVE * size
        ):
            raise ValueError(
                f"At a test point, the log density of the site {name!r} is {expected:.6g} in "
                f"numpyro and {found:.6g} as jaxmc traced it. Write the site as a numpyro.factor "
                "of its log_prob, with an ImproperUniform site for its value if it is latent."
            )


def _warn_of_doubtful(key: _Key, rule: _Rule, found: list[Ours]) -> None:
    """A value that numpyro excludes and no wall does, such as an open end, needs a density."""
    rows = [ours.rows[key.site] for ours in found]
    if rows[0] is not None and (rule.broken & ~np.isfinite(rows).any(0)).any():
        _refuse(key, rule)
    _warn(f"{_breach(key, rule)} jaxmc uses the density's limit there, where numpyro has no mass.")


def _warn_of_parameters(found: list[Ours], rules: list[dict]) -> None:
    """Warns of a parameter that the latent sites take out of its range, unless a sampler can."""
    for ours, at in zip(found, rules, strict=True):
        if not ours.is_finite():
            continue
        for key, rule in at.items():
            if key.what == _DOUBTFUL or not np.any(rule.broken):
                continue
            # A zero or an infinity is what is left of an exponential, far from any mass.
            if key.rank or (rule.broken & ~np.isinf(rule.value) & (rule.value != 0)).any():
                return _warn(
                    f"{_breach(key, rule)} That is at a point of the latent sites that has mass. "
                    "Constrain those sites, or map them into that range."
                )


@np.errstate(all="ignore")
@blas.one_thread()
def check(call: inputs.Call, program: Closure, latents: dict[str, Any], points: list) -> None:
    """Raises or warns, unless `program` is the model's density and the data are fit for it."""
    reference, memory = _reference(call, latents), dict[Any, list]()
    _, of_data = Evaluator(memory=memory)(reference, dict.fromkeys(latents))
    broken = {k: rule for k, rule in of_data.items() if np.any(rule.broken)}
    for key, rule in broken.items():
        if key.what != _DOUBTFUL:
            _refuse(key, rule)
    # A matrix that is not positive definite makes the density NaN, and is costly to test.
    reference = reference.part(lambda out: (out[0], {k: out[1][k] for k in out[1] if k.rank < 2}))
    found: list[Ours] = []
    visits, expected, work = [], [], 0
    for x in points:
        if len(found) >= 2 and work > _WORK:
            break
        evaluate = Evaluator(memory=memory)
        found.append(ours := evaluate(program, x))
        visits.append((x, ours, dict(evaluate.hazards)))
        expected.append(evaluate(reference, ours.values))
        work += evaluate.work
    for kind in _HAZARDS:
        _report_hazard(kind, program, visits)
    rows, rules = map(list, zip(*expected, strict=True))
    for key, rule in broken.items():
        _warn_of_doubtful(key, rule, found)
    _refuse_nan_data(reference, found[0].values, rules)
    _refuse_infinite_data(program, points[0], found)
    for name in found[0].rows:
        if all(key.site != name for key in broken):
            _compare(name, found, rows)
    _warn_of_parameters(found, rules)

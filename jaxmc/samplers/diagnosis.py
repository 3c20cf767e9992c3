"""Why a call failed, in words. An envelope brings its own: see `envelopes/causes.py`."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree, Status, concrete
from jaxmc.envelopes import causes
from jaxmc.envelopes.protocol import Report
from jaxmc.tracing.problem import Problem

_MOST_LISTED = 6
_DERIVED = (
    "The log density at a point was above a bound that jaxmc derived. That is a fault in jaxmc: "
    "please report it with the target. Until it is mended, try float64, spell the density another "
    "way, or pass a `bound` of your own."
)


def _at(problem: Problem, x: PyTree) -> str:
    """A point in words, by its first few coordinates."""
    values = [value for leaf in jax.tree.leaves(x) for value in leaf.ravel().tolist()]
    named = [
        f"{name} = {v:.4g}" for name, v in zip(problem.coordinate_names(), values, strict=True)
    ]
    return ", ".join(named[:_MOST_LISTED]) + ", ..." * (len(named) > _MOST_LISTED)


def _rate(log_acceptance: float) -> str:
    rate = math.exp(min(log_acceptance, 0.0))
    return f"of about {rate:.1e}" if rate > 1e-30 else "below 1e-30"


def _finding(status: Status, problem: Problem, report: Report) -> str:
    """What the envelope found, if that explains the status."""
    cause, place = causes.read(int(report.cause))
    if status == Status.OUT_OF_STEPS:  # It may be the draws that ran out.
        cause = cause or causes.LOW_ACCEPTANCE
    if cause is None or cause.status != status:
        return ""
    facts = {"regions": report.regions, "rate": _rate(float(report.log_acceptance))}
    if report.witness is not None:
        x, miss = report.witness
        side = "above" if miss > 0 else "below"
        facts |= {"point": _at(problem, x), "miss": f"{abs(miss):.3g} nats {side}"}
    return cause.text.format(place=cause.name(problem, place), **facts)


def _gap_in_data(problem: Problem) -> str:
    """The first NaN among the arrays that the log density reads, or else the first infinity."""
    arrays = (concrete(leaf) for leaf in jax.tree.leaves(problem.density) if _is_float(leaf))
    known = [array for array in arrays if array is not None]
    for test, array in itertools.product((np.isnan, np.isinf), known):
        for at in np.argwhere(test(array))[:1].tolist():
            where = f" at {at} of an array of shape {array.shape}" * bool(at)
            return f"The data hold {array[tuple(at)]}{where}. ".replace("nan", "NaN")
    return ""


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def of_search(status: Status, problem: Problem, open_tail: Array | None) -> str:
    """What a search that spent its budget was doing, and a trap of integers without an end."""
    parts, base = [], problem.base
    if status == Status.OUT_OF_STEPS and open_tail is not None:
        name = causes.coordinate(problem, int(open_tail))
        parts.append(
            f"The search could not exclude mass far out along {name}: give that coordinate "
            "finite ends or a prior with light tails."
            if open_tail >= 0
            else "The acceptance rate is low: the bounds are far above the density."
        )
    endless = any(f.improper and count for f, count in zip(base.factors, base.counts, strict=True))
    if endless and status in (Status.OUT_OF_STEPS, Status.UNBOUNDED, Status.IMPRECISE):
        parts.append(
            "Far out in Integers with an infinite end, products such as k ** 2 wrap around: cast "
            "first, with k.astype(float). A heavy tail there needs jax_enable_x64."
        )
    return " ".join(parts)


def describe(
    status: Status, problem: Problem, report: Report | None = None, rounding: Array | None = None
) -> str:
    """The cause of a concrete failure, and its remedy."""
    report, rounding = jax.tree.map(concrete, (report, rounding))
    if complaint := problem.base.complaint()[1]:
        return f"{complaint} {status.remedy}"
    found = "" if report is None else _finding(status, problem, report)
    if status == Status.BOUND_VIOLATED:
        registered = " If it uses a rule that you registered, check that first."
        ours = _DERIVED + registered * bool(bounds.rules_version())
        return f"{found} {ours if problem.given_bound is None else status.remedy}".strip()
    if status == Status.IMPRECISE and rounding is not None and rounding > 0:
        size = f"Where its mass is, the log density is off by about {rounding:.2g} nats."
        return f"{size} {status.remedy}"
    if status in (Status.INVALID_DENSITY, Status.ZERO_MASS):
        return _gap_in_data(problem) + status.remedy
    return found or status.remedy

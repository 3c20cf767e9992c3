"""Why a call failed, in words."""

import math

import jax
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree, Status, concrete
from jaxmc.envelopes.protocol import Cause, Report
from jaxmc.structure import split
from jaxmc.tracing.problem import Problem

_MOST_LISTED = 6
_DERIVED = (
    "The log density at a point was above a bound that jaxmc derived. That is a fault in jaxmc: "
    "please report it with the target. Until it is mended, try float64, spell the density another "
    "way, or pass a `bound` of your own."
)
_EASIER = (
    "Try a larger max_regions, a base that leaves out absurd values, or a reparameterisation that "
    "makes the target closer to normal; jaxmc.explain(target) says what stands in the way of a "
    "better method. Failing that, use an MCMC method such as NUTS."
)
_CAUSES = {
    Cause.OPEN_TAIL: (
        "With {regions} regions the envelope could not exclude mass far out along {coordinate}, so "
        "no proposal was made. Give that coordinate finite ends or a prior with light tails. "
    )
    + _EASIER,
    Cause.LOW_ACCEPTANCE: "With {regions} regions the envelope reached an acceptance rate {rate}. "
    + _EASIER,
    Cause.NO_HULL: (
        "The log density is a sum of terms on linear forms, but a term does not fall off at least "
        "linearly, so it has no transport envelope. A Student-t likelihood is such a term, and so "
        "is the logarithm of a clipped probability, for which jax.nn.log_sigmoid needs no clip. "
        "Boxes serve up to about twelve dimensions. Beyond that, use an MCMC method such as NUTS."
    ),
    Cause.COLLINEAR: (
        "The covariates are collinear, to within rounding, and the prior is flat along that "
        "direction. Drop or centre a covariate, give the coefficients a proper prior, or use "
        "float64."
    ),
    Cause.SEPARABLE: (
        "The log density never falls along some direction: the data are separable, or the "
        "covariates collinear, and the prior is flat. Give the coefficients a proper prior."
    ),
    Cause.NO_FIT: (
        "No envelope could be fitted: the density may be NaN or zero near its centre, or its "
        "covariates collinear under a flat prior. Check the data, centre the covariates, use "
        "proper priors, or try float64."
    ),
    Cause.IMPROPER_SCALE: (
        "The mass does not fall off towards an end of {coordinate}, as far as floats reach. Give "
        "it a prior that does, such as a half-normal or half-Cauchy one on a standard deviation."
    ),
    Cause.NEGATIVE_DATA: (
        "The log density takes the logarithm of exponentials mixed with data, and some of those "
        "data are negative, so it cannot be read in logarithms. Replace negative fillers by 1, or "
        "in up to about twelve dimensions give max_regions, which selects boxes."
    ),
    Cause.NOT_FINITE: (
        "The log density tests a linear form for NaN or infinity, and some data make it so. Leave "
        "those rows out, or give them finite fillers and a mask."
    ),
    Cause.FREE_SLOPE: (
        "A scale multiplies a linear term along a direction in which the quadratic that it "
        "multiplies is flat. Write that term as part of a square, or in up to about twelve "
        "dimensions give max_regions, which selects boxes."
    ),
    Cause.BEYOND_LIMIT: (
        "The target has too many coordinates for boxes, and {obstacle}. Fix or share some scales, "
        "or use an MCMC method such as NUTS."
    ),
}


def _coordinate(problem: Problem, index: int) -> str:
    names = problem.coordinate_names()
    return names[index] if 0 <= index < len(names) else "some coordinate"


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


def of_search(status: Status, problem: Problem, open_tail: Array | None) -> str:
    """What a search that spent its budget was doing, and a trap of integers without an end."""
    parts, base = [], problem.base
    if status == Status.OUT_OF_STEPS and open_tail is not None:
        name = _coordinate(problem, int(open_tail))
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
    if status == Status.BOUND_VIOLATED:
        found = ""
        if report is not None and report.witness is not None and report.cause == Cause.AUDIT:
            x, miss = report.witness
            side = "above" if miss > 0 else "below"
            found = f"At {_at(problem, x)}, the audit found the log density {abs(miss):.3g} nats "
            found += f"{side} what the envelope allows. "
        if problem.given_bound is not None:
            return found + status.remedy
        registered = " If it uses a rule that you registered, check that first."
        return found + _DERIVED + registered * bool(bounds.rules_version())
    if status == Status.IMPRECISE and rounding is not None and rounding > 0:
        size = f"Where its mass is, the log density is off by about {rounding:.2g} nats."
        return f"{size} {status.remedy}"
    if report is None or (report.status != status and status != Status.OUT_OF_STEPS):
        return status.remedy
    cause = Cause(int(report.cause))
    if cause == Cause.NONE and status == Status.OUT_OF_STEPS:
        cause = Cause.LOW_ACCEPTANCE
    if cause not in _CAUSES:
        return status.remedy
    return _CAUSES[cause].format(
        regions=report.regions,
        obstacle=split.find(problem).obstacle if cause == Cause.BEYOND_LIMIT else "",
        coordinate=_coordinate(problem, int(report.coordinate)),
        rate=_rate(float(report.log_acceptance)),
    )

"""What the envelopes of a ridge sum share: the user's density, the risk, and the report."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import REACH_OF_BOXES, Bid, Request, Risk
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, Cause
from jaxmc.envelopes.logarithms import InLogarithms
from jaxmc.envelopes.protocol import Report
from jaxmc.gaussian.factor import Quadratic, solve
from jaxmc.measures.product import flatten
from jaxmc.structure import concavity, split
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import take

#: A structure that takes more proposals than this for a draw gives way to boxes within their reach.
PATIENCE = 250


def term(problem: Problem, index: int) -> str:
    """A general term in words. The terms on one array of linear forms are its rows."""
    structure = split.find(problem).structure
    assert structure is not None
    if index < len(structure.own_terms):
        return f"the term in {causes.coordinate(problem, structure.own_terms[index])} alone"
    row = index - len(structure.own_terms)
    for basis in (basis for basis in structure.general if basis is not structure.vector):
        if row < basis.size:
            break
        row -= basis.size
    return f"the term in row {row} of the {basis.size} linear forms"


_SMALL = f"in up to {REACH_OF_BOXES} dimensions give max_regions, which selects boxes"
NO_HULL = Cause(
    Status.OUT_OF_STEPS,
    "The log density is a sum of terms on linear forms, but the bound on {place} does not fall "
    "off at least linearly, as a transport envelope needs. Give that term lighter tails, or use "
    "an MCMC method such as NUTS. If it is a step between cut points and no row is in a category "
    "above it, only its prior holds it: merge those categories into the one below by dropping "
    "their cut points, or put the prior on the cut points themselves.",
    term,
)
COLLINEAR = Cause(
    Status.UNBOUNDED,
    "The covariates are collinear, to within rounding: the column of {place} is zero or a "
    "combination of others, and the prior is flat along that direction. Drop or centre that "
    "covariate, give the coefficients a proper prior, or use float64.",
)
# One for each of a ridge sum's `Conditions`.
_MISREAD = (
    Cause(
        Status.OUT_OF_STEPS,
        "The log density is read in the logarithms of some data, and those hold a negative number "
        "or, under a power, a zero. Leave such rows out, replace such fillers by 1, or "
        f"{_SMALL}.",
    ),
    Cause(
        Status.OUT_OF_STEPS,
        "The log density tests a linear form for NaN or infinity, and some data make it so. Leave "
        "those rows out, or give them finite fillers and a mask.",
    ),
    Cause(
        Status.OUT_OF_STEPS,
        "A scale multiplies a linear term along a direction in which the quadratic that it "
        f"multiplies is flat. Write that term as part of a square, or {_SMALL}.",
    ),
    Cause(
        Status.OUT_OF_STEPS,
        "The log density takes differences of cumulative chances, and pads those with a number "
        f"other than 0 or 1. Pad them with these, or {_SMALL}.",
    ),
    Cause(
        Status.OUT_OF_STEPS,
        "The log density subtracts the largest logit inside a logsumexp, and does not add it back "
        f"with the same weight. Use jax.nn.log_softmax or jax.nn.logsumexp, or {_SMALL}.",
    ),
)


def inner_place(ridges: RidgeSum, column: Array) -> Array:
    """The flattened coordinate of a column."""
    return take(jnp.asarray(ridges.structure.inner, np.int32), column)


def collinear(ridges: RidgeSum, gaussian_rows: Array) -> Array:
    """The `Cause`, if along some direction neither one of these rows nor a general term moves."""
    rows = jnp.concatenate([gaussian_rows, jnp.where(ridges.absent[:, None], 0, ridges.rows)])
    found = solve(Quadratic(rows, jnp.zeros_like(rows[:, 0])))
    singular = found.singular & jnp.isfinite(rows).all()
    return COLLINEAR.where(singular, inner_place(ridges, found.weakest))


def with_risk(request: Request, bid: Bid) -> Bid:
    """A term needs light tails. A prior without them counts by its peak, which may be loose."""
    structure = request.finding.structure
    assert structure is not None
    if structure.logged:
        bid = bid._replace(method=InLogarithms(bid.method, structure.logged))
    bid = bid._replace(patience=PATIENCE) if request.size <= REACH_OF_BOXES else bid
    if structure.bent or concavity.is_concave(structure):
        return bid
    if concavity.is_concave(structure, priors=False):
        return bid._replace(risk=max(bid.risk, Risk.SLIGHT))
    obstacle = "A term may not be concave, and transport fails if the term has heavy tails."
    return bid._replace(risk=Risk.HIGH, obstacle=obstacle)


def log_joint(problem: Problem, x: PyTree) -> Array:
    """The user's own log density with the base's, which is -inf beyond the base's ends."""
    low, high = map(flatten, problem.base.support())
    inside = ((low < flatten(x)) & (flatten(x) < high)).all()
    return jnp.where(inside, problem.log_density(x) + problem.base.log_density(x), -jnp.inf)


def status_of(value: Array, solved: Array) -> Array:
    """A proposal that is not solved may not be dropped, as that would bias the rest.

    Nor may it count as out of steps, after which an eager call would try another method.
    """
    status = jnp.where(value < jnp.inf, 0, np.int32(Status.INVALID_DENSITY))
    return jnp.where(solved, status, np.int32(Status.IMPRECISE))


def feasible_start(problem: Problem) -> Array:
    """A point well inside the base, flattened."""
    centre, scale = map(flatten, problem.base.landmarks())
    low, high = map(flatten, problem.base.support())
    margin = jnp.minimum(scale, high / 2 - low / 2)
    return jnp.clip(centre, low + margin, high - margin)


def unless_failed(problem: Problem, typical: Array, report: Report) -> PyTree:
    """This flattened point, or one inside the base if the envelope is of no use."""
    usable = jnp.isfinite(typical).all() & (report.status == 0)
    return unflatten(problem, jnp.where(usable, typical, feasible_start(problem)))


def report(
    problem: Problem,
    ridges: RidgeSum,
    cause: Array,
    log_acceptance: Array,
    floor: Array,
    log_mass: Array,
) -> Report:
    """Of an envelope that has met this `cause`, or none, and has these bounds on log Z."""
    empty = ridges.constant == -jnp.inf
    cause, log_mass = jnp.where(empty, 0, cause), jnp.where(empty, -jnp.inf, log_mass)
    invalid = ~(ridges.constant < jnp.inf) | ((cause == 0) & jnp.isnan(log_mass))
    broken = (own.where(~holds) for own, holds in zip(_MISREAD, ridges.conditions, strict=True))
    cause = causes.first(*broken, jnp.where(invalid, 0, cause))
    status = causes.first(
        problem.base.status(),
        causes.status_of(cause),
        jnp.where(invalid, np.int32(Status.INVALID_DENSITY), 0),
        jnp.where(log_mass == -jnp.inf, np.int32(Status.ZERO_MASS), 0),
    )
    sound = (status == 0) | (status == Status.ZERO_MASS.value) | LOW_ACCEPTANCE.matches(cause)
    # The sums behind each end are rounded in proportion to their size.
    room = jnp.finfo(floor.dtype).eps * (64 + 16 * jnp.abs(jnp.nan_to_num(log_mass, neginf=0)))
    room += ridges.blur
    floor = jnp.where(empty, -jnp.inf, floor - 2 * ridges.slack)
    ends = jnp.where(sound, floor - room, -jnp.inf), jnp.where(sound, log_mass + room, jnp.inf)
    return Report(status, log_acceptance, jnp.int32(1), ends, cause)

"""Builds the envelope of `envelope` from a fit, with its bracket on log Z and its rounding."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import Status, is_concrete
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request, Risk, dense
from jaxmc.envelopes.causes import LOW_ACCEPTANCE, Cause
from jaxmc.envelopes.logarithms import InLogarithms
from jaxmc.envelopes.protocol import Method, Pace, Round
from jaxmc.envelopes.ridges import report, term, unless_failed
from jaxmc.envelopes.shells import assembly, radial
from jaxmc.envelopes.shells import fit as fitting
from jaxmc.envelopes.shells.envelope import Raced
from jaxmc.envelopes.shells.fit import Fit
from jaxmc.envelopes.shells.race import Race
from jaxmc.envelopes.shells.reading import UnreadError
from jaxmc.envelopes.shells.regression import Chunk, Regression
from jaxmc.envelopes.shells.rows import Rows
from jaxmc.gaussian.mode import Search
from jaxmc.structure import ridge_sum
from jaxmc.structure.split import Structure
from jaxmc.symbolic.node import ancestry
from jaxmc.tracing.closure import abstract
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.rounding import DEVIATION
from jaxmc.xla import sums
from jaxmc.xla.compat import varying_unchecked
from jaxmc.xla.fusion import matmul

#: With fewer rows transport is fast enough. From the second on it is slow, and from the third on
#: it is not worth a second try. `running_count` serves up to the last.
FEWEST_ROWS, _MANY_ROWS, _ALONE, MOST_ROWS = 4096, 20_000, 1 << 17, (1 << 24) - 1
#: An envelope loses about 0.4 d² / √n nats, and is tried up to this value of d² / √n.
MOST_WIDTH = 16
# In nats: counts whose rounding is above this are treated as that many rows.
_BLURRED = 2e-3
_RACED_SHELLS = 6

NOT_CONCAVE = Cause(
    Status.OUT_OF_STEPS,
    "A race over the rows needs each to be smooth and concave, but {place} has a kink or curves "
    "upwards. Check that row for a negative weight or count.",
    term,
)
CONVEX = Cause(
    Status.OUT_OF_STEPS,
    "A quadratic term of the log density curves upwards, so the shells have no tail. Check the "
    "signs of its weights, or that its matrix is positive definite.",
)
UNDETERMINED = Cause(
    Status.OUT_OF_STEPS,
    "The rows and the normal priors do not make the density fall off along {place}: its covariate "
    "is a combination of others, or separates the outcomes. Give it a normal prior, or drop it.",
)
NO_BOUND = Cause(
    Status.OUT_OF_STEPS,
    "A prior or another term beside the rows is not finite near the origin, where the search for "
    "the mode starts, or has no finite bound. Give the base ends that leave out its wall or pole.",
)


class _State(NamedTuple):
    regression: Regression
    search: Search


class _Survey(NamedTuple):
    """What the last pass finds, of the rows alone."""

    gradient: Array  # [d]
    precisions: Array  # [K, d, d], and with a floor one more, from the highest curvatures
    displacement: Array  # Σ w δ², for the roundings δ of the arguments
    drift: Array  # Σ s ε, for the roundings ε of the slopes


def _survey(regression: Regression, fit: Fit, radii: Array, floor: bool) -> tuple[_Survey, Rows]:
    sizes = jnp.abs(fit.centre) + radii[0] * jnp.sqrt((fit.factor**2).sum(1))
    unit = DEVIATION * jnp.finfo(sizes.dtype).eps

    def visit(chunk: Chunk) -> tuple[_Survey, Rows]:
        rows = chunk.rows
        curvatures = jax.vmap(rows.least_curvature)(radii)
        if floor:
            most = rows.most_curvature(radii[radial.WHITENED])
            curvatures = jnp.concatenate([curvatures, most[None]])
        moves = matmul(jnp.abs(chunk.directions), sizes) + jnp.abs(chunk.offsets)
        slopes = rows.total(lambda p: jnp.abs(p.weight * p.gain * p.link.slope(p.shift)))
        # A row has no weight at a huge argument, such as one that stands for no limit.
        shifts = rows.total(lambda p: sums.times(p.weight * p.link.curvature(p.shift), p.shift**2))
        displacement = chunk.sum(sums.times(curvatures[0], moves**2) + shifts) * unit**2
        drift = chunk.sum((jnp.abs(chunk.linear) + slopes) * rows.lengths) * unit
        return _Survey(chunk.gradient(), chunk.grams(curvatures), displacement, drift), rows

    return regression.over_rows(fit.centre, fit.factor, visit)


def _level(regression: Regression, centre: Array) -> Array:
    """The general terms and the constants at the centre."""
    ridges = regression.ridges
    terms = ridges.terms(matmul(ridges.rows, centre) + ridges.offsets)
    return sums.total(terms) + (ridges.rest() - ridges.slack)


@dataclasses.dataclass(frozen=True)
class Shells(Method):
    """With `floor`, it also bounds log Z from below."""

    structure: Structure
    max_steps: int
    floor: bool = False

    def pace(self, problem: Problem) -> Pace:
        count, size = self.structure.general_count, problem.base.size
        return assembly.pace(count, size, 10 * size**2 + 2000)

    def start(self, problem: Problem) -> _State:
        regression = Regression.of(ridge_sum.of(self.structure, problem))
        norms = fitting.column_norms(regression)
        return _State(regression, fitting.start(problem, regression.others, norms))

    def refine(self, problem: Problem, state: _State) -> _State:
        return state._replace(search=fitting.advance(*state))

    def progress(self, problem: Problem, state: _State) -> Round:
        return assembly.progress(state.search, self.pace(problem).setup)

    def finish(self, problem: Problem, state: _State) -> Raced:
        regression, fit = state.regression, state.search.known
        (ridges, reading, others), (centre, factor, tilts, *_) = regression, fit
        known_radii = radial.radii(len(centre)).astype(centre.dtype)
        radii, shells = jnp.asarray(known_radii), len(known_radii)
        survey, rows = _survey(regression, fit, radii, self.floor)
        level, gradient, curvature = regression.gaussian_part(centre, factor)
        level += _level(regression, centre)

        gradient, precisions = gradient + survey.gradient, survey.precisions + curvature[None]
        envelope, log_volume, log_floor, loss, finite, undetermined = assembly.assemble(
            others, fit, known_radii, gradient, precisions, self.floor
        )
        race, is_whole = Race.of(ridges.rows, rows, radii[:_RACED_SHELLS])
        log_mass = level + (log_volume + envelope.log_mass)
        floor = jnp.full_like(level, -jnp.inf) if log_floor is None else level + log_floor

        widest = assembly.widest(fitting.column_norms(regression), factor)
        cause = causes.first(
            NOT_CONCAVE.where(~reading.concave.all(), jnp.argmin(reading.concave)),
            CONVEX.where(~ridges.is_concave()),
            NO_BOUND.where(~finite),
            UNDETERMINED.where(undetermined & jnp.isfinite(level), widest),
            LOW_ACCEPTANCE.where(loss > math.log(self.max_steps)),
        )
        # The rows are finite at every point or at none.
        log_mass = jnp.where(jnp.isfinite(level), log_mass, level)
        known = report(problem, ridges, cause, -loss, floor + ridges.slack, log_mass + ridges.slack)
        error = _rounding(regression, fit, survey, rows, is_whole)
        known = known._replace(regions=jnp.int32(shells), rounding=error)
        typical, frame = (
            unless_failed(problem, centre, known),
            (centre, factor, level, ridges.slack),
        )
        return Raced(*frame, curvature, others, tilts, envelope, race, log_mass, typical, known)


def _rounding(regression: Regression, fit: Fit, survey: _Survey, rows: Rows, whole: Array) -> Array:
    """The error of the log density that the draws follow, in nats, a deviation from the centre.

    No sum of the rows' values is ever formed. Arguments that are off by δ change the gradient in z
    by Σ w δ b, whose length is at most √(Σ w δ²), as Σ w b bᵀ is near I. That holds for tied rows
    too. The slopes have their own rounding, and so do the terms that are computed by subtraction.
    """
    unit, quadratic = DEVIATION * jnp.finfo(fit.centre.dtype).eps, regression.quadratic
    moves = matmul(jnp.abs(quadratic.rows), jnp.abs(fit.centre)) + jnp.abs(quadratic.targets)
    displacement = survey.displacement + ((unit * moves) ** 2).sum()
    subtracted = jnp.where(whole, rows.remainders(jnp.zeros_like(rows.lengths))[1], 0).sum()
    subtracted += regression.others.remainder(fit.centre, fit.tilts, fit.centre)[1]
    return jnp.sqrt(displacement) + survey.drift + unit * subtracted


@functools.lru_cache(maxsize=64)
def _obstacle(structure: Structure, tree: jax.tree_util.PyTreeDef, types: tuple) -> str:
    """Why the terms are no rows, or an empty string. It compiles nothing."""

    def read(problem: Problem) -> None:
        problem = structure.logged(problem) if structure.logged else problem
        Regression.of(ridge_sum.of(structure, problem))

    try:
        with varying_unchecked():
            jax.eval_shape(read, jax.tree.unflatten(tree, types))
    except UnreadError as error:
        return str(error)
    return ""


def _trials(structure: Structure, problem: Problem) -> int:
    """If known counts or weights are so large that float32 blurs their terms, their sum, or else 0.

    They are the arrays that the log density reads beside its linear forms. This only ranks the bid.
    """
    forms = {*structure.general, *(leaf.node for leaf in structure.terms.leaves("square"))}
    read = set(ancestry([structure.model.output], lambda x: x not in forms))
    found = 0
    # A change of coordinates puts its own bases before the problem's leaves.
    for node, leaf in zip(structure.arguments[::-1], jax.tree.leaves(problem)[::-1], strict=False):
        if node in read and node.size > 1 and is_concrete(leaf) and node.dtype.kind in "fiu":
            values = np.abs(np.nan_to_num(np.asarray(leaf, np.float64), posinf=0, neginf=0))
            if np.sqrt((values**2).sum()) * np.finfo(structure.vector.dtype).eps > _BLURRED:
                found = max(found, int(min(values.sum(), MOST_ROWS)))
    return found


@dense
def bid(request: Request) -> Bid:
    structure, size = request.finding.structure, request.size
    if structure is None or structure.outer:
        return Bid(None, "it is not a ridge sum in all its coordinates")
    if request.selects_boxes:
        return Bid(None, "max_regions selects boxes")
    count = structure.general_count - len(structure.own_terms)
    fewest = max(FEWEST_ROWS, math.ceil(size**4 / MOST_WIDTH**2))
    trials = _trials(structure, request.problem) if 0 < count < fewest else count
    if not fewest <= trials <= MOST_ROWS:
        return Bid(None, f"it has {count:,} rows, and they serve {fewest:,} to {MOST_ROWS:,}")
    leaves, tree = jax.tree.flatten(request.problem)
    if reason := _obstacle(structure, tree, tuple(abstract(jax.typeof(a)) for a in leaves)):
        return Bid(None, reason, obstacle=f"A race over the rows cannot serve it: {reason}.")
    method: Method = Shells(structure, request.max_steps, request.count is None)
    method = InLogarithms(method, structure.logged) if structure.logged else method
    risk = Risk.NONE if count >= _MANY_ROWS else Risk.SLIGHT
    account = "shells around the mode, and a race over the rows"
    return Bid(
        method, account, risk, 500, 0.1, patience=min(trials, _ALONE) / 16, alone=count >= _ALONE
    )

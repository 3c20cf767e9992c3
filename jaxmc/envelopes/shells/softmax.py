"""The envelope of a regression with several classes. docs/families.md has the proof.

With x = m + L z, the log density less its value at m is exactly

    F(z) = ρ · z - zᵀ G z / 2 - Σ_i w_i D_i(z) + E(z).

G is the curvature of the Gaussian terms, D_i the remainder of row i (`logits`), E the sum of the
other terms' remainders (`others`), and ρ the gradient at m. In shell j, E ≤ c_j and each w_i D_i is
above a quadratic, which makes a `radial.Bound`. It extends to the tail because the D_i are convex.

There is no race: a proposal that the bound itself does not reject is judged by the user's function.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import noise, tuning
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import REACH_OF_BOXES, Bid, Request, Risk, dense
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.protocol import Claims, Method, Pace, Proposals, Report, Round, block_for
from jaxmc.envelopes.ridges import PATIENCE, log_joint, report, status_of, unless_failed
from jaxmc.envelopes.shells import assembly, radial
from jaxmc.envelopes.shells import fit as fitting
from jaxmc.envelopes.shells.logits import Expansion, Logits
from jaxmc.envelopes.shells.method import CONVEX, NO_BOUND
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.radial import Proposed, Radial
from jaxmc.envelopes.shells.reading import Reading
from jaxmc.envelopes.shells.regression import MOST_OTHERS, Regression
from jaxmc.gaussian.factor import over
from jaxmc.gaussian.mode import Search
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum
from jaxmc.structure.softmax import Sums
from jaxmc.structure.split import Structure, unflatten
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

#: It keeps the slope of each logit in each coordinate, up to this many.
MOST_SLOPES = 1 << 26
# With this many rows it is safer than boxes in a few coordinates.
_MANY_ROWS = 1000
# The value at the centre, and the slope of the linear terms, are taken to be off by fewer roundings
# than this. It is no worst case: `xla.sums` has that, and leaves up to three in a sum of tied rows.
_ULPS = 4
# In nats. With more rounding in the slope, the coefficients are too wide for their covariates.
_MOST_DRIFT = 8
# A product with fewer proposals than this is slow for each.
_FEWEST = 16

NEGATIVE_WEIGHT = Cause(
    Status.OUT_OF_STEPS,
    "The bound on a softmax needs each logsumexp to be subtracted, but {place} has a negative "
    "weight or count. Correct that row.",
    lambda _, row: f"row {row}",
)
UNDERFLOW = Cause(
    Status.OUT_OF_STEPS,
    "The log density is -inf at the mode of the softmax that it was read as. If it takes the "
    "logarithm of a chance that underflows, give the logits to jax.nn.log_softmax instead.",
)
UNDETERMINED = Cause(
    Status.OUT_OF_STEPS,
    "To within rounding, the rows and the normal priors do not make the softmax fall off along "
    "{place}. Fix the logit of one class at 0, standardise the covariates, and give the "
    "coefficients normal priors on that scale.",
)
FEW_ROWS = Cause(
    Status.OUT_OF_STEPS,
    "The softmax has too few rows for its coefficients, and its envelope reached an acceptance "
    "rate {rate}. The rows say least about {place}. Merge rare classes or categories, drop or "
    "centre covariates, narrow the priors, or use an MCMC method such as NUTS.",
)


class _Model(NamedTuple):
    rest: Regression  # the log density without its logsumexps. It has no rows, only other terms.
    blocks: list[Logits]

    @staticmethod
    def of(structure: Structure, sums: Sums, problem: Problem) -> "_Model":
        ridges, values = ridge_sum.of(structure, problem), structure.values(problem)
        none = Reading([], jnp.zeros_like(ridges.offsets), jnp.ones_like(ridges.live))
        rest = Regression(ridges, none, Others.of(ridges, tuple(structure.general)))
        return _Model(rest, [Logits.of(*map(values, block)) for block in sums.blocks])

    def expansion(self, *where: Array | None) -> Expansion:
        each = [block.expansion(*where) for block in self.blocks]  # type: ignore[arg-type]
        return jax.tree.map(lambda first, *others: sum(others, first), *each)

    def column_norms(self) -> Array:
        squares = (((b.weights[:, None, None] * b.directions**2).sum((0, 1))) for b in self.blocks)
        return jnp.sqrt(sum(squares, fitting.column_norms(self.rest) ** 2))

    def linear_size(self, steps: Array) -> Array | float:
        """The size of what cancels in the linear terms, along a step or each column of a matrix."""
        linear = self.rest.ridges.linear
        return 0.0 if linear is None else matmul(jnp.abs(linear), jnp.abs(steps))


class _State(NamedTuple):
    model: _Model
    search: Search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Judged:
    centre: Array  # [d], m
    factor: Array  # [d, d], L
    level: Array  # the log density at m, raised by `slack`
    slack: Array
    curvature: Array  # [d, d], G
    blocks: list[Logits]
    others: Others
    tilts: Array
    radial: Radial
    log_mass: Array
    typical: PyTree
    report: Report
    touches = True

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune = tuning.current()
        block = tune.fit(4 * len(self.centre), min(max(64, block_for(draws)), tune.max_proposals))
        return block, min(block, max(_FEWEST, tune.fit(problem.elements, tune.max_lanes)))

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        proposed, u, wait = self.radial.propose(seed, numbers)
        return Proposals(proposed, u, wait, (jnp.zeros_like(u), jnp.exp(proposed.ceiling)))

    def log_ratio(self, problem: Problem, state: Proposed) -> tuple[Array, Array, None]:
        """A density above the bound breaks the squeeze, so the excess is over the bound."""
        value = jax.vmap(lambda x: log_joint(problem, x))(self.points(problem, state))
        excess = (value - self.level) - state.bound
        ratio = jnp.where(excess > 0, excess, excess + state.ceiling)
        return ratio, status_of(value, jnp.bool(True)), None

    def points(self, problem: Problem, state: Proposed) -> PyTree:
        return unflatten(problem, self.centre[None] + matmul(self.factor, state.z).T)

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        x = jax.vmap(flatten)(points)
        steps = x - self.centre[None]
        z = over(self.factor, steps.T)
        rise = self.radial.bound.gradients[0][:, None] - matmul(self.curvature, z) / 2
        others = jax.vmap(lambda x: self.others.remainder(self.centre, self.tilts, x)[0])(x)
        rows = sum(block.remainder(self.centre, steps) for block in self.blocks)
        reading, blind = (rise * z).sum(0) + others - rows, ~jnp.isfinite((z * z).sum(0))
        height = self.level + self.radial.height(z)
        return Claims(height, None, self.level + reading, blind, self.slack)


@dataclasses.dataclass(frozen=True)
class Softmax(Method):
    """`structure` is that of the rest. With `floor`, it also bounds log Z from below."""

    structure: Structure
    sums: Sums
    max_steps: int
    floor: bool = False

    def pace(self, problem: Problem) -> Pace:
        count, size = self.sums.logits, problem.base.size
        return assembly.pace(count, size, count * (size + 30))

    def start(self, problem: Problem) -> _State:
        model = _Model.of(self.structure, self.sums, problem)
        return _State(model, fitting.start(problem, model.rest.others, model.column_norms()))

    def refine(self, problem: Problem, state: _State) -> _State:
        model = state.model

        def of_rows(_: Regression, x: Array, factor: Array, radius: Array) -> tuple:
            value, magnitude, gradient, (gram,) = model.expansion(x, factor, radius[None])
            return (value, gradient, gram), magnitude + model.linear_size(x)

        return state._replace(search=fitting.advance(model.rest, state.search, of_rows))

    def progress(self, problem: Problem, state: _State) -> Round:
        return assembly.progress(state.search, self.pace(problem).setup)

    def finish(self, problem: Problem, state: _State) -> Judged:
        model, fit = state.model, state.search.known
        (ridges, _, others), (centre, factor, tilts, *_) = model.rest, fit
        known_radii, eps = (
            radial.radii(len(centre)).astype(centre.dtype),
            jnp.finfo(centre.dtype).eps,
        )
        radii, shells = jnp.asarray(known_radii), len(known_radii)
        rows = model.expansion(
            centre, factor, radii, radii[radial.WHITENED] if self.floor else None
        )
        _, gradient, curvature = model.rest.gaussian_part(centre, factor)
        level = log_joint(problem, unflatten(problem, centre))
        slack = ridges.slack + _ULPS * eps * jnp.abs(jnp.nan_to_num(level, neginf=0))
        drift = _ULPS * eps * jnp.sqrt(jnp.sum(model.linear_size(factor) ** 2)) * radii

        gradient, precisions = gradient + rows.gradient, rows.precisions + curvature[None]
        envelope, log_volume, log_floor, loss, finite, undetermined = assembly.assemble(
            others, fit, known_radii, gradient, precisions, self.floor, drift
        )
        log_mass = level + (slack + log_volume + envelope.log_mass)
        floor = jnp.full_like(level, -jnp.inf) if log_floor is None else level + (log_floor - slack)

        weights = jnp.concatenate([b.weights for b in model.blocks])
        widest = assembly.widest(model.column_norms(), factor)
        undetermined |= drift[0] > _MOST_DRIFT
        cause = causes.first(
            NEGATIVE_WEIGHT.where((weights < 0).any(), jnp.argmax(weights < 0)),
            CONVEX.where(~ridges.is_concave()),
            NO_BOUND.where(~finite),
            UNDERFLOW.where(level == -jnp.inf),
            UNDETERMINED.where(undetermined & jnp.isfinite(level), widest),
            FEW_ROWS.where(loss > math.log(self.max_steps), widest),
        )
        known = report(problem, ridges, cause, -loss, floor, log_mass)
        known = known._replace(regions=jnp.int32(shells))
        parts = curvature, model.blocks, others, tilts, envelope, log_mass
        typical = unless_failed(problem, centre, known)
        return Judged(centre, factor, level + slack, slack, *parts, typical, known)


@dense
def bid(request: Request) -> Bid:
    if request.finding.softmax is None:
        return Bid(None, "it has no softmax of linear forms beside a ridge sum")
    if request.selects_boxes:
        return Bid(None, "max_regions selects boxes")
    (structure, sums), size = request.finding.softmax, request.size
    reason = ""
    if sums.logits * size > MOST_SLOPES:
        reason = f"its {sums.logits:,} logits times {size} coordinates exceed {MOST_SLOPES:,}"
    elif structure.general_count > MOST_OTHERS:
        reason = f"it has more than {MOST_OTHERS:,} other terms"
    if reason:
        return Bid(None, reason, obstacle=f"Shells cannot serve the softmax: {reason}.")
    return Bid(
        Softmax(structure, sums, request.max_steps, request.count is None),
        "shells around the mode",
        Risk.NONE if sums.rows >= _MANY_ROWS else Risk.SLIGHT,
        setup=10_000,
        each=3,
        patience=PATIENCE,
        alone=size > REACH_OF_BOXES and request.max_regions is None,
    )

"""The inner coordinates: a bound on their integral in a cell, and a proposal for them given θ.

A cell fixes a precision p_r for each Gaussian row -½ w_r(θ) (q_r · x - y_r(θ))², and with them the
leverages c_r and the residuals e_r = √p_r (q_r · m - y_r) at the centre m. Any p gives a valid
bound. Each p stays within a window around a reference, so that no cell's matrix is much worse
conditioned than the posterior's own. A row whose weight may fall below that window gets no tilt,
since a tilt λ costs λ² / (2 w).

`Conjugate` serves if the general terms can be replaced by their suprema, and `Mixed` otherwise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import bounds
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.ridges import COLLINEAR, feasible_start, inner_place, term
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import gaussian, solve, terms
from jaxmc.envelopes.transport.bound import Bound, Effort
from jaxmc.envelopes.transport.envelope import least_log_density, quadratic_of
from jaxmc.envelopes.transport.fit import Fit, Quadratic
from jaxmc.envelopes.transport.maps import LOG_ROOT_TAU
from jaxmc.envelopes.transport.solve import System
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.search.limits import MARGIN
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

# Half the width of the window for log p: around the mode's weights, or around the general terms'.
_AROUND_MODE, _AROUND_TERMS = 8.0, 11.0
_SEARCH_ROUNDS, _FIRST_STEP, _LAST_STEP = 80, 2.0, 0.1
# The search takes no step that gains fewer nats, so that it does not wander along a plateau.
_LEAST_GAIN = 0.05
# A term with less than this slope, towards a side on which it never falls, has flattened out.
_FLAT = 0.01
# In deviations: with more rounding than this in Θ, a point has no height to speak of.
_MOST_NOISE = 1e-4

IMPROPER = Cause(
    Status.UNBOUNDED,
    "The mass does not fall off towards an end of {place}, as far as floats reach. Give it a prior "
    "that does, such as a half-normal or half-Cauchy one on a standard deviation.",
)
NO_PEAK = Cause(
    Status.OUT_OF_STEPS,
    "Beside an unknown scale a prior that is not concave counts by its peak, and {place} has no "
    "finite bound. Give that coordinate a normal prior, or ends that leave out its pole.",
    term,
)
UNDETERMINED = Cause(
    Status.OUT_OF_STEPS,
    "The Gaussian terms do not determine {place}, and beside an unknown scale its other terms "
    "count only by their peak. Give it a normal prior.",
)
NO_MODE = Cause(
    Status.OUT_OF_STEPS,
    "The density was zero or not finite at every value of {place} that the search for its mode "
    "tried. Give that coordinate ends between which the density is positive.",
)


class Setting(NamedTuple):
    """What all cells share."""

    origin: Array  # [D], a point in u near which the mass is expected
    window: Array  # [2, R], the least and the most log p
    cause: Array
    ceiling: Array  # but for `Mixed`: the sum of the general terms' suprema
    shapes: Shapes | None  # for `Mixed`
    start: Array  # [d]


class Sites(NamedTuple):
    """A cell's Gaussian rows, `[R]` each, and the rest of its bound."""

    log_precisions: Array
    targets: Array  # the y_r at the cell's anchor
    tilted: Array
    residuals: Array
    leverages: Array
    log_mass: Array  # the part of log B(θ) that is constant in the cell; inf if there is no bound
    log_floor: Array  # the same part of a lower bound
    slack: Array  # in `log_mass`: room for rounding, and for terms that this cell has left out
    centre: Array  # [d]
    transport: Bound | None


class Conditional(NamedTuple):
    x: Array  # [d]
    log_density: Array  # of the proposal, at x
    solved: Array


def _quadratic(ridges: RidgeSum, log_weights: Array, targets: Array) -> Quadratic:
    roots = jnp.exp(log_weights / 2)
    return quadratic_of(ridges, roots[:, None] * ridges.gaussian_rows, roots * targets)


def _window(ridges: RidgeSum, reference: Array, half_width: float) -> Array:
    """A weight that is constant needs none."""
    half = np.where(ridges.weight_varies, half_width, np.inf).astype(reference.dtype)
    return jnp.stack([reference - half, reference + half])


def ceiling_of_priors(ridges: RidgeSum) -> tuple[Array, Array]:
    """The sum of the general terms' suprema, and the `Cause` if it is infinite."""
    if not len(ridges.offsets):
        return jnp.zeros((), ridges.offsets.dtype), jnp.int32(0)
    suprema = bounds.propagate(ridges.terms, bounds.Enclosure(ridges.low, ridges.high)).upper
    return suprema.sum(), NO_PEAK.where(~(suprema.sum() < jnp.inf), jnp.argmax(suprema))


def _collinear(ridges: RidgeSum, log_weights: Array) -> Array:
    """The `Cause`, if along some direction neither a Gaussian row nor a general term moves."""
    rows = jnp.concatenate([jnp.exp(log_weights / 2)[:, None] * ridges.gaussian_rows, ridges.rows])
    found = gaussian.solve(quadratic_of(ridges, rows, jnp.zeros_like(rows[:, 0])))
    place = inner_place(ridges, found.weakest)
    return COLLINEAR.where(found.singular & jnp.isfinite(rows).all(), place)


class _Search(NamedTuple):
    u: Array  # [D]
    steps: Array  # [D]
    rounds: Array
    heights: Array  # [2 D + 1], at the last trials, of which the last is u itself
    weakest: Array  # if the rows are singular at u, the coordinate at fault, or else -1
    probed: Array


class Solved:
    """Given θ, the proposal is the Gaussian that the rows make."""

    def quadratic(self, ridges: RidgeSum, outer: Outer) -> Quadratic:
        rows = ridges.gaussians(outer)
        return _quadratic(ridges, rows.log_weights, rows.targets)

    def least_log_density(self, ridges: RidgeSum, sites: None, outer: Outer, x: Array) -> Array:
        return gaussian.log_density(self.quadratic(ridges, outer), x)


@dataclasses.dataclass(frozen=True)
class Conjugate(Solved):
    """The rows have fixed directions."""

    floor: bool
    #: What bounding a cell costs, in proposals, and how many cells a round cuts.
    cell_cost, together = 4.0, 1
    account = "a linear solve"

    def setting(self, ridges: RidgeSum, problem: Problem, roots: axes.Roots) -> Setting:
        """The mode of θ's marginal is found by a compass search (Kolda et al. 2003).

        Its last steps go to where each shell starts, and show whether the mass falls off.
        """
        structure = ridges.structure
        root = jax.tree.map(lambda a: a[jnp.argmax((roots.low < roots.high).all(1))], roots)
        # The point itself is tried too, since the first steps may all go beyond a wall.
        directions = np.kron(np.eye(len(root.start)), [[1], [-1]])
        directions = np.pad(directions, ((0, 1), (0, 0))).astype(root.start.dtype)
        shells = jnp.where(directions > 0, root.shell_high[None], root.shell_low[None])
        is_open = (directions != 0) & jnp.isfinite(shells)
        outer = np.abs(directions).astype(np.int32) @ np.array(structure.outer, np.int32)

        def log_marginal(u: Array) -> tuple[Array, gaussian.Gaussian]:
            outer = axes.outer_at(structure, list(u), root.signs)
            found = gaussian.solve(self.quadratic(ridges, outer))
            height = found.log_mass + ridges.rest(outer) + axes.log_jacobian(structure, list(u))
            # Far from the mass, the weights alone can make the rows singular.
            return jnp.where(jnp.isfinite(height) & ~found.singular, height, -jnp.inf), found

        def advance(state: _Search) -> _Search:
            probing = (state.steps.max() <= _LAST_STEP) | (state.rounds == _SEARCH_ROUNDS)
            trials = state.u[None] + directions * state.steps[None]
            trials = jnp.clip(trials, root.low[None], root.high[None])
            trials = jnp.where(probing, jnp.where(is_open, shells, state.u[None]), trials)
            heights, found = jax.vmap(log_marginal)(trials)
            gains = (heights[:-1] > heights[-1] + _LEAST_GAIN).reshape(-1, 2).any(1) & ~probing
            steps = state.steps * jnp.where(gains | (heights.max() == -jnp.inf), 1.5, 0.5)
            best = jnp.where(gains.any(), jnp.argmax(heights), len(heights) - 1)
            weakest = jnp.where(found.singular[-1], inner_place(ridges, found.weakest[-1]), -1)
            return _Search(trials[best], steps, state.rounds + 1, heights, weakest, probing)

        lowest, zero = jnp.full(len(directions), -jnp.inf, root.start.dtype), jnp.int32(0)
        steps = jnp.full_like(root.start, _FIRST_STEP)
        first = _Search(root.start, steps, zero, lowest, zero, jnp.bool(False))
        mode = lax.while_loop(lambda state: ~state.probed, advance, first)
        reference = ridges.gaussians(axes.outer_at(structure, list(mode.u), root.signs)).log_weights
        window, (ceiling, cause) = (
            _window(ridges, reference, _AROUND_MODE),
            ceiling_of_priors(ridges),
        )
        lost = mode.heights[-1] == -jnp.inf
        singular = lost & jnp.isfinite(ridges.gaussian_rows).all() & jnp.isfinite(reference).all()
        singular, place = singular & (mode.weakest >= 0), mode.weakest
        if len(ridges.offsets):  # Then this marginal is only a bound, which proves no fault.
            fault = causes.first(_collinear(ridges, reference), UNDETERMINED.where(True, place))
            fault = jnp.where(singular, fault, 0)
        else:
            heavy = is_open.any(1) & (mode.heights > mode.heights[-1] - MARGIN / 2) & ~lost
            fault = IMPROPER.where(heavy.any(), jnp.where(heavy, outer, 0).max())
            fault = causes.first(COLLINEAR.where(singular, place), fault)
        cause = causes.first(fault, NO_MODE.where(lost, structure.outer[0]), cause)
        return Setting(mode.u, window, cause, ceiling, None, lowest[:0])

    def sites(
        self, ridges: RidgeSum, setting: Setting, log_p: Array, targets: Array, tilted: Array
    ) -> Sites:
        quadratic = _quadratic(ridges, log_p, targets)
        whole = gaussian.project(quadratic)

        def tilted_alone() -> gaussian.Projection:
            """The tilts must cancel among the rows that have one."""
            rows, y = jnp.where(tilted[:, None], quadratic.rows, 0), quadratic.targets
            return gaussian.project(quadratic._replace(rows=rows, targets=jnp.where(tilted, y, 0)))

        part = lax.cond(tilted.all(), lambda: whole, tilted_alone)
        residuals = jnp.where(tilted, part.residuals, whole.residuals)
        log_mass = whole.log_volume + part.linear_height
        has_floor = tilted.all() & (len(ridges.offsets) == 0)
        factor = gaussian.inverse(whole.root)
        centre = matmul(factor, whole.peak)
        margin = gaussian.margin(quadratic, centre, factor, ridges.written_rows)
        ends = (
            log_mass + setting.ceiling + margin,
            jnp.where(has_floor, log_mass - margin, -jnp.inf),
        )
        return Sites(
            log_p, targets, tilted, residuals, whole.leverages, *ends, margin, centre, None
        )

    def propose(self, ridges: RidgeSum, sites: None, outer: Outer, y: Array) -> Conditional:
        x, log_density = gaussian.draw(self.quadratic(ridges, outer), y)
        return Conditional(x, log_density, jnp.isfinite(log_density))


@dataclasses.dataclass(frozen=True)
class Mixed:
    """Each cell has a transport envelope, in which only the Gaussian rows' maps depend on θ."""

    floor: bool
    effort: Effort
    cell_cost, together = 60.0, 1
    account = "transport"

    def setting(self, ridges: RidgeSum, problem: Problem, roots: axes.Roots) -> Setting:
        """A row's reference is the precision that it gets from general terms of precision 1."""
        columns, squares = (ridges.rows**2).sum(0), ridges.gaussian_rows**2
        variances = matmul(squares, jnp.where(columns > 0, 1 / columns, 0))
        variances = jnp.where(variances > 0, variances, squares.sum(1))
        reference = jnp.where(variances > 0, -jnp.log(variances), 0)
        start = feasible_start(problem)[np.array(ridges.structure.inner)]
        window, zero = _window(ridges, reference, _AROUND_TERMS), jnp.zeros((), start.dtype)
        origin = roots.start[jnp.argmax((roots.low < roots.high).all(1))]
        cause = _collinear(ridges, reference)
        return Setting(origin, window, cause, zero, terms.shapes(ridges), start)

    def sites(
        self, ridges: RidgeSum, setting: Setting, log_p: Array, targets: Array, tilted: Array
    ) -> Sites:
        """With no tilt to hold it, a group whose outcomes are all alike runs off to infinity.

        Its terms flatten out there, so they are left out and the cell is fitted again.
        """
        quadratic, shapes = _quadratic(ridges, log_p, targets), setting.shapes
        assert shapes is not None
        one_sided = shapes.kept & ((shapes.least_tilt > -_FLAT) | (shapes.most_tilt < _FLAT))

        def build(idle: Array) -> Bound:
            ends = (jnp.where(idle, 0, end) for end in (shapes.least_tilt, shapes.most_tilt))
            own = Shapes(shapes.low, shapes.high, *ends)
            sites = quadratic._replace(tilted=tilted)
            return bounding.build(ridges, sites, own, setting.start, self.effort, self.floor)

        def attempt(state: tuple[Bound, Array, Array]) -> tuple[Bound, Array, Array]:
            _, idle, left = state
            found = build(idle)
            flat = one_sided & ~idle & ~(jnp.abs(found.fit.tilts) > _FLAT) & ~tilted.all()
            return found, idle | flat, jnp.where(flat.any(), left - 1, 0)

        none = jnp.zeros_like(one_sided)
        blank = bounding.blank(ridges, self.effort, self.floor)
        found, idle, _ = lax.while_loop(lambda s: s[2] > 0, attempt, (blank, none, jnp.int32(2)))
        leverages = (matmul(quadratic.rows, found.fit.factor) ** 2).sum(1)
        rows, usable = LOG_ROOT_TAU * leverages.sum(), found.cause == 0
        floor = -jnp.inf if found.log_floor is None else found.log_floor + rows
        return Sites(
            log_p,
            targets,
            tilted,
            jnp.where(usable, quadratic.residuals(found.fit.centre), 0),
            jnp.where(usable, leverages, 0),
            jnp.where(usable, found.log_mass + rows, jnp.inf),
            jnp.where(usable, floor, -jnp.inf),
            jnp.where(usable, found.margin + jnp.where(idle.any(), found.idle_loss, 0), 0),
            found.fit.centre,
            found,
        )

    def _system(self, ridges: RidgeSum, sites: Sites, outer: Outer) -> tuple[System, Fit, Array]:
        """A row's map is affine, with the slope γ = √(w / p). The last result has these."""
        assert sites.transport is not None
        rows, roots = ridges.gaussians(outer), jnp.exp(sites.log_precisions / 2)
        gains = jnp.exp((rows.log_weights - sites.log_precisions) / 2)
        moved = sites.residuals - roots * (rows.targets - sites.targets)
        shifts = gains * moved - jnp.where(sites.tilted, sites.residuals / gains, 0)
        scaled = roots[:, None] * ridges.gaussian_rows
        system = bounding.system(ridges, sites.transport, scaled, gains, shifts)
        return system, sites.transport.fit, gains

    def least_log_density(self, ridges: RidgeSum, sites: Sites, outer: Outer, x: Array) -> Array:
        """NaN deep in a funnel's neck, where γ magnifies the rounding of x."""
        system, fit, gains = self._system(ridges, sites, outer)
        found = least_log_density(system, fit.centre, fit.factor, x)
        found += (sites.leverages * jnp.log(gains)).sum()
        return jnp.where((gains * jnp.finfo(x.dtype).eps < _MOST_NOISE).all(), found, jnp.nan)

    def propose(self, ridges: RidgeSum, sites: Sites, outer: Outer, y: Array) -> Conditional:
        system, fit, _ = self._system(ridges, sites, outer)
        found = solve.newton(system, y, y)
        volume = jnp.log(jnp.diag(fit.factor)).sum() + len(y) * LOG_ROOT_TAU
        log_density = found.log_det - (found.theta**2).sum() / 2 - volume
        return Conditional(fit.centre + matmul(fit.factor, found.z), log_density, found.solved)

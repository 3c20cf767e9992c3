"""Two insides for Gaussian rows of fixed directions, in the symbols of `marginal`.

`Conjugate` replaces the general terms by their suprema. Given θ the rest is a normal density, which
is the proposal, times its integral, which is at most B(θ). Its constant is d log √2π + log det L +
b · m + Σ sup g_i, for a linear term b · x. If some rows have no tilt, L still comes from all rows,
but m is the peak of the others alone. That makes the tilts cancel, and the rest do not depend on m.

`Mixed` has a transport envelope in each cell. A Gaussian row's map is affine, with the slope
γ = √(w / p) and the value (γ a - e / γ) / √c at the centre, and only those depend on θ. The
term in e is absent for a row without a tilt. Its *shift* is √c times that value.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import bounds, tuning
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes, marginal
from jaxmc.envelopes.latent.axes import Roots
from jaxmc.envelopes.latent.cells import Cell, Cost, Inside, Setting
from jaxmc.envelopes.latent.marginal import Fitted, Sites
from jaxmc.envelopes.ridges import COLLINEAR, NO_HULL, collinear, feasible_start, inner_place, term
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import solve, terms
from jaxmc.envelopes.transport.bound import Bound, Effort
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.gaussian.mode import compass_search
from jaxmc.search.limits import MARGIN
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul

# By the number of outer coordinates. Cells with hulls are also limited by the floats they hold.
_MOST_CELLS, _MOST_FLOATS = (0, 256, 2048, 16384), 1 << 26
# Half the width of the window for log p: around the mode's weights, or around the general terms'.
_AROUND_MODE, _AROUND_TERMS = 8.0, 11.0
# A term with less than this slope, towards a side on which it never falls, has flattened out.
_FLAT = 0.01
# A cell has at most so many fits. Terms still run off if a doubt is above the second number.
_MOST_FITS, _MOST_DOUBT = 5, 0.01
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


def _window(ridges: RidgeSum, reference: Array, half_width: float) -> Array:
    """A weight that is constant needs none."""
    half = np.where(ridges.weight_varies, half_width, np.inf).astype(reference.dtype)
    return jnp.stack([reference - half, reference + half])


def cuts_together(structure: Structure) -> int:
    """How many cells a round cuts. Both halves of each hold all the rows, in each envelope."""
    tune, inner = tuning.current(), len(structure.inner)
    leaves = *structure.terms.leaves("square"), *structure.dispersed
    rows = structure.general_count + sum(leaf.node.size for leaf in leaves)
    return tune.fit(2 * tune.envelopes * rows * inner, min(tune.cuts, 4 ** len(structure.outer)))


def ceiling_of_priors(ridges: RidgeSum) -> tuple[Array, Array]:
    """The sum of the general terms' suprema, and the `Cause` if it is infinite."""
    if not len(ridges.offsets):
        return jnp.zeros((), ridges.offsets.dtype), jnp.int32(0)
    suprema = bounds.propagate(ridges.terms, bounds.Enclosure(ridges.low, ridges.high)).upper
    return suprema.sum(), NO_PEAK.where(~(suprema.sum() < jnp.inf), jnp.argmax(suprema))


class Normal(NamedTuple):
    """The `Conditional` that the Gaussian rows make."""

    log_weights: Array
    quadratic: Quadratic
    empty: Array | None = None  # whether the density is 0 at this θ, so that x must be rejected

    @property
    def centre(self) -> Array:
        return gaussian.draw(self.quadratic, jnp.zeros_like(self.quadratic.rows[0]))[0]

    def draw(self, normals: Array) -> tuple[Array, Array, Array]:
        x, log_density = gaussian.draw(self.quadratic, normals)
        if self.empty is None:
            return x, log_density, jnp.isfinite(log_density)
        solved = jnp.isfinite(log_density) | self.empty
        return jnp.where(self.empty, 1, x), jnp.where(self.empty, jnp.inf, log_density), solved

    def least_log_density(self, x: Array) -> Array:
        return gaussian.log_density(self.quadratic, x)


@dataclasses.dataclass(frozen=True)
class Conjugate(Inside):
    floor: bool
    account = "a linear solve"

    def given(self, ridges: RidgeSum, kept: None, outer: Outer) -> Normal:
        log_weights, targets = ridges.gaussians(outer)
        return Normal(log_weights, ridges.quadratic(targets).weighted(log_weights))

    def setting(self, ridges: RidgeSum, problem: Problem, roots: Roots) -> Setting:
        """The window is around the weights at the mode of θ's marginal.

        That marginal, where each shell starts, also shows whether the mass falls off.
        """
        structure, root = ridges.structure, roots.first()

        def log_marginal(u: Array) -> tuple[Array, Array]:
            """With the column at fault, or -1. Far from the mass, weights alone make one."""
            outer = axes.outer_at(structure, list(u), root.signs)
            found = gaussian.solve(self.given(ridges, None, outer).quadratic)
            height = found.log_mass + axes.rest(ridges, outer, list(u))
            height = jnp.where(jnp.isfinite(height) & ~found.singular, height, -jnp.inf)
            return height, jnp.where(found.singular, found.weakest, -1)

        box, shells = jnp.stack([root.low, root.high]), jnp.stack([root.shell_low, root.shell_high])
        mode, _, heights, columns = compass_search(log_marginal, root.start, box, shells)
        reference = ridges.gaussians(axes.outer_at(structure, list(mode), root.signs)).log_weights
        lost, place = heights[-1] == -jnp.inf, inner_place(ridges, jnp.maximum(columns[-1], 0))
        singular = lost & (columns[-1] >= 0) & jnp.isfinite(reference).all()
        singular &= jnp.isfinite(ridges.gaussian_rows).all()
        heavy = jnp.isfinite(shells.T.ravel()) & (heights[:-1] > heights[-1] - MARGIN / 2)
        end = jnp.where(heavy, np.repeat(np.array(structure.outer, np.int32), 2), 0).max()
        improper = IMPROPER.where(heavy.any() & ~lost, end)
        fault = causes.first(COLLINEAR.where(singular, place), improper)
        if len(ridges.offsets):  # With other terms this marginal is a bound, and proves no fault.
            own = causes.first(_collinear(ridges, reference), UNDETERMINED.where(True, place))
            fault = jnp.where(ridges.absent.all(), fault, jnp.where(singular, own, 0))
        ceiling, cause = ceiling_of_priors(ridges)
        cause = causes.first(fault, NO_MODE.where(lost, structure.outer[0]), cause)
        return Setting(mode, cause, _window(ridges, reference, _AROUND_MODE), ceiling)

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: Roots, ends: Array, log_z: Array
    ) -> Cell:
        def fit(log_p: Array, targets: Array, tilted: Array) -> Fitted:
            quadratic = ridges.quadratic(targets).weighted(log_p)
            whole = gaussian.project(quadratic)

            def tilted_alone() -> gaussian.Projection:
                """The tilts must cancel among the rows that have one."""
                rows = jnp.where(tilted[:, None], quadratic.rows, 0)
                own = Quadratic(rows, jnp.where(tilted, quadratic.targets, 0), quadratic.linear)
                return gaussian.project(own)

            part = lax.cond(tilted.all(), lambda: whole, tilted_alone)
            residuals = jnp.where(tilted, part.residuals, whole.residuals)
            log_mass, factor = whole.log_volume + part.linear_height, gaussian.inverse(whole.root)
            centre = matmul(factor, whole.peak)
            margin = gaussian.margin(quadratic, centre, factor, ridges.written_rows)
            floor = jnp.where(tilted.all() & (not len(ridges.offsets)), log_mass - margin, -jnp.inf)
            sites = Sites(log_p, targets, tilted, residuals, residuals, whole.leverages)
            return Fitted(sites, log_mass + setting.own + margin, floor, margin)

        return marginal.bound(ridges, setting, root, ends, fit, self.floor)

    def capacity(self, ridges: RidgeSum) -> int:
        return _MOST_CELLS[len(ridges.structure.outer)]

    def cost(self, structure: Structure) -> Cost:
        return Cost(cuts_together(structure), proposals=4.0)


def _collinear(ridges: RidgeSum, log_weights: Array) -> Array:
    return collinear(ridges, jnp.exp(log_weights / 2)[:, None] * ridges.gaussian_rows)


class _Transported(NamedTuple):
    """The `Conditional` of a cell with hulls."""

    log_weights: Array
    system: solve.System
    gains: Array  # [R], γ
    leverages: Array  # [R]

    @property
    def centre(self) -> Array:
        return self.system.centre

    def draw(self, normals: Array) -> tuple[Array, Array, Array]:
        z, theta, log_det, solved = solve.newton(self.system, normals, normals)
        return self.system.point(z), log_det + self.system.log_density(theta), solved

    def least_log_density(self, x: Array) -> Array:
        """NaN deep in a funnel's neck, where γ magnifies the rounding of x.

        By det J ≥ Π (T′)^c, the rows add Σ c log γ to the system's own bound.
        """
        found = self.system.least_log_density(x) + (self.leverages * jnp.log(self.gains)).sum()
        return jnp.where((self.gains * jnp.finfo(x.dtype).eps < _MOST_NOISE).all(), found, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Mixed(Inside):
    floor: bool
    effort: Effort
    account = "transport"

    def given(self, ridges: RidgeSum, kept: tuple[Sites, Bound], outer: Outer) -> _Transported:
        (sites, bound), (log_weights, targets) = kept, ridges.gaussians(outer)
        gains = jnp.exp((log_weights - sites.log_precisions) / 2)
        shifts = gains * sites.moved(targets) - jnp.where(sites.tilted, sites.tilts / gains, 0)
        rows = jnp.exp(sites.log_precisions / 2)[:, None] * ridges.gaussian_rows
        system = bounding.system(ridges, bound, rows, gains, shifts)
        return _Transported(log_weights, system, gains, sites.leverages)

    def setting(self, ridges: RidgeSum, problem: Problem, roots: Roots) -> Setting:
        """A row's reference is the precision that it gets from general terms of precision 1."""
        columns, squares = (ridges.rows**2).sum(0), ridges.gaussian_rows**2
        variances = matmul(squares, jnp.where(columns > 0, 1 / columns, 0))
        variances = jnp.where(variances > 0, variances, squares.sum(1))
        reference = jnp.where(variances > 0, -jnp.log(variances), 0)
        start = feasible_start(problem)[np.array(ridges.structure.inner)]
        cause, window = _collinear(ridges, reference), _window(ridges, reference, _AROUND_TERMS)
        return Setting(roots.first().start, cause, window, (terms.shapes(ridges), start))

    def _fit(
        self, ridges: RidgeSum, setting: Setting, log_p: Array, targets: Array, tilted: Array
    ) -> Fitted:
        """With no tilt to hold it, a group whose outcomes are all alike runs off to infinity.

        Its terms flatten out there, so they are left out and the cell is fitted again. So it
        goes on while the tilts of those that are kept fail to cancel.
        """
        quadratic = ridges.quadratic(targets).weighted(log_p)
        shapes, start = setting.own
        one_sided = shapes.kept & ((shapes.least_tilt > -_FLAT) | (shapes.most_tilt < _FLAT))

        def attempt(state: tuple[Bound, Array, Array]) -> tuple[Bound, Array, Array]:
            _, idle, tried = state
            ends = (jnp.where(idle, 0, end) for end in (shapes.least_tilt, shapes.most_tilt))
            own = quadratic._replace(tilted=tilted), terms.Shapes(shapes.low, shapes.high, *ends)
            found = bounding.build(ridges, *own, start, self.effort, self.floor)
            flat = one_sided & ~idle & ~(jnp.abs(found.fit.tilts) > _FLAT) & ~tilted.all()
            again = flat.any() & ((tried == 0) | (found.cause != 0) | (found.doubt > _MOST_DOUBT))
            return found, idle | flat, jnp.where(again, tried + 1, _MOST_FITS)

        first = bounding.blank(ridges, self.effort), jnp.zeros_like(one_sided), jnp.int32(0)
        found, idle, _ = lax.while_loop(lambda state: state[2] < _MOST_FITS, attempt, first)
        usable, slack = found.cause == 0, found.margin + jnp.where(idle.any(), found.idle_loss, 0)
        residuals = quadratic.residuals(found.fit.centre)
        rows = residuals, residuals + found.pulls, found.leverages
        sites = Sites(log_p, targets, tilted, *(jnp.where(usable, own, 0) for own in rows))
        ends = (
            jnp.where(usable, found.log_mass, jnp.inf),
            jnp.where(usable, found.log_floor, -jnp.inf),
        )
        return Fitted(sites, *ends, jnp.where(usable, slack, 0), (sites, found))

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: Roots, ends: Array, log_z: Array
    ) -> Cell:
        fit = functools.partial(self._fit, ridges, setting)
        return marginal.bound(ridges, setting, root, ends, fit, self.floor)

    def cause(self, kept: tuple[Sites, Bound]) -> Array:
        return jnp.where(NO_HULL.matches(kept[1].cause), kept[1].cause, 0).max()

    def blank(self, ridges: RidgeSum) -> tuple[Sites, Bound]:
        bound = bounding.blank(ridges, self.effort)
        rows = bound.leverages
        return Sites(rows, rows, rows == 0, rows, rows, rows), bound

    def capacity(self, ridges: RidgeSum) -> int:
        floats = sum(leaf.size for leaf in jax.tree.leaves(self.blank(ridges)))
        return max(32, min(_MOST_CELLS[len(ridges.structure.outer)] // 2, _MOST_FLOATS // floats))

    def cost(self, structure: Structure) -> Cost:
        count = structure.general_count
        setup = 1e5 * count * 4 ** (len(structure.outer) - 1)
        return Cost(cuts_together(structure), 60.0, setup, count)

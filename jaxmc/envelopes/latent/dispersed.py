"""The inside for general terms that depend on one outer coordinate, such as an unknown dispersion.

    log f = h(u) + Σ_i g_i(a_i · x + t_i, u) - ½ |Q x - y|² + b · x,

where h includes log |dθ / du|. In a cell, `lines` gives functions ĝ_i of t alone with

    g_i(t, u) ≤ ĝ_i(t) + s_i (u - anchor).

The ĝ_i make a ridge sum, whose transport envelope has some mass B and density q. So

    f(u, x) ≤ exp(h(u) + Σ s_i (u - anchor)) B q(x),

and the derived bounds put h under a line. Any s_i will do, and each term's own slope near the fit
is tightest. A cell that is negligible even by the cruder bound of `dual` is not fitted. Nothing is
bounded below, so a bracket on log Z has no lower end.

A factor in θ of a term overflows soon beyond 2⁵⁶. So the shell starts there, if not before, and a
cell that is wholly beyond 2⁶³ is over the edge: it makes no claim, and gets no proposals.

Where the user's log-gamma functions have cancelled, or that density overflows far from its mass,
the reading stands in for it: in the ratio of a proposal, and in `estimators/mending.py`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import bounds
from jaxmc.batching.stages import select
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.bids import Bid, Request, Risk
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes, dual, lines, pilot
from jaxmc.envelopes.latent.axes import Roots
from jaxmc.envelopes.latent.cells import Box, Cell, Cost, Inside, Setting, shell
from jaxmc.envelopes.latent.dual import Laplace, Tilts
from jaxmc.envelopes.latent.inner import NO_MODE, cuts_together
from jaxmc.envelopes.latent.pilot import Pilot, at_outer
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Claims
from jaxmc.envelopes.ridges import PATIENCE, collinear, feasible_start, term
from jaxmc.envelopes.transport import bound as bounding
from jaxmc.envelopes.transport import solve, terms
from jaxmc.envelopes.transport.bound import Bound, Effort
from jaxmc.envelopes.transport.envelope import CONVEX
from jaxmc.envelopes.transport.fit import Fit, arguments
from jaxmc.gaussian.factor import Quadratic, log_volume
from jaxmc.search.limits import MARGIN
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import barrier

# The logarithms of a factor at which the shell starts, and at which it ends.
_SHELL, _EDGE = axes.MOST_LOG_WEIGHT / 2, 63 * math.log(2)
_MOST_CELLS, _FEWEST_CELLS, _MOST_FLOATS = 512, 128, 1 << 26
# A cell is not fitted if its crude mass is this many nats under the pilot's estimate of log Z.
_NEGLIGIBLE = MARGIN + 6
# A proposal whose log ratio is this far below 0 is never accepted, so its density may overflow.
_NEVER = 50.0
# The anchor of a wide cell is this far inside its end nearer the mode.
_INSET = 0.25
# In nats. A larger loss leaves no estimate of the cell's mass, and at the mode no hope of a draw.
_LOST, _HOPELESS = 50.0, 10.0
# Up to this many coordinates boxes go first, if they can bound the terms. Beyond the second number
# they are not worth a second try.
_FEW, _BEYOND_BOXES = 3, 6
# A log-gamma function of t is bounded by chords, which need shorter segments than tangents do.
_FINE_TAILS = (*(0.7 * 1.6**k for k in range(14)), 1e3, 1e5)

TOO_STEEP = Cause(
    Status.OUT_OF_STEPS,
    "At the mode, {place} is steeper than it is in its tails, so it is not concave. Such terms "
    "together leave a transport envelope no useful acceptance rate. Use an MCMC method such as "
    "NUTS.",
    term,
)


class _Kept(NamedTuple):
    bound: Bound  # if it is not `fitted`, only the centre and the factor of its `Laplace`
    fitted: Array


class _Proposal(NamedTuple):
    """The `Conditional` of a cell. It is the same for each θ."""

    log_weights: Array
    system: solve.System
    fitted: Array

    @property
    def centre(self) -> Array:
        return self.system.centre

    def draw(self, normals: Array) -> tuple[Array, Array, Array]:
        system = self.system
        z, theta, log_det, solved = solve.newton(system, normals, normals)
        transported = system.point(z), log_det + system.log_density(theta), solved
        crude = *Laplace(system.centre, system.factor).draw(normals), jnp.bool(True)
        return select(self.fitted, transported, crude)

    def least_log_density(self, x: Array) -> Array:
        crude = Laplace(self.system.centre, self.system.factor).log_density(x)
        return jnp.where(self.fitted, self.system.least_log_density(x), crude)


class _Inner(NamedTuple):
    """A bound on all but h."""

    kept: _Kept
    log_mass: Array  # at the anchor
    slope: Array  # Σ s_i
    estimates: Array  # [3], of the log of the integral over x, at the ends and the middle


def _quadratic(ridges: RidgeSum) -> Quadratic:
    return ridges.quadratic(ridges.gaussians().targets)


def _means(span: lines.Span, root: Roots, places: Array, fit: Fit) -> Array:
    """`[3, n]`, about those of the dispersed leaves under the fit, at the first three `places`."""
    ridges, t = span.ridges, arguments(span.ridges, fit.centre)
    t = jnp.stack([t - fit.deviations, t + fit.deviations])

    def moving(u: Array) -> Array:
        outer = axes.outer_at(ridges.structure, list(u), root.signs)
        return jax.vmap(lambda t: ridges.dispersed_terms(outer, t, moving=True))(t).mean(0)

    low, high = span.constants.mean(0)
    return barrier(jax.vmap(moving)(places[:3]) + jnp.stack([low, low / 2 + high / 2, high]))


def _plane(span: lines.Span, box: Box, inner: _Inner) -> Plane:
    h, slope = span.rest, inner.slope[None]
    sloped = box.plane(h.slope + slope, h.above, inner.log_mass, 1)
    return sloped.or_lighter(box.plane(slope, h.upper, inner.log_mass, 1))


@dataclasses.dataclass(frozen=True)
class Dispersed(Inside):
    effort: Effort
    account = "transport"

    @staticmethod
    def of(structure: Structure, draws: float) -> "Dispersed":
        effort = Effort.of(len(structure.inner), draws)
        parts = structure.dispersed_parts
        if any(own.op in ("multiset", "remainder") and own.on_t for own in parts):
            effort = effort._replace(resolution=effort.resolution._replace(tail_ends=_FINE_TAILS))
        return Dispersed(effort)

    def setting(self, ridges: RidgeSum, problem: Problem, roots: Roots) -> Setting:
        structure, root, quadratic = ridges.structure, roots.first(), _quadratic(ridges)
        start = feasible_start(problem)[np.array(structure.inner)]
        mode = pilot.find(ridges, quadratic, root, start)
        shapes = terms.shapes(at_outer(ridges, root, mode.u))
        counts = ridges.over_dispersed(lambda _, __, weights: jnp.abs(weights))[0]
        tilts = dual.tilts(ridges, mode, shapes, counts > 0)
        # A tilt must be between the slopes of a term's tails. One held back by Δ costs Δ² / 2p.
        excess = mode.slopes - jnp.clip(mode.slopes, shapes.least_tilt, shapes.most_tilt)
        losses = jnp.where(shapes.kept & (excess != 0), excess**2 / (2 * mode.precisions), 0)
        cause = causes.first(
            CONVEX.where(~ridges.is_concave()),
            NO_MODE.where(mode.height == -jnp.inf, structure.outer[0]),
            collinear(ridges, quadratic.rows),
            TOO_STEEP.where(losses.sum() > _HOPELESS, jnp.argmax(losses)),
        )
        return Setting(mode.u, cause, None, (mode, tilts))

    def _transported(self, span: lines.Span, root: Roots, places: Array, start: Array) -> _Inner:
        """`places` has the cell's lower end, its middle, its upper end and its anchor."""
        ridges, quadratic = span.ridges, _quadratic(span.ridges)
        ends = jax.vmap(lambda u: terms.shapes(at_outer(ridges, root, u)))(places[:3:2])
        least, most = ends.least_tilt.max(0), ends.most_tilt.min(0)
        shapes = terms.Shapes(ends.low[0], ends.high[0], least, most)

        known: dict[str, Array] = {}

        def enclose(
            fit: Fit, start: Array, stop: Array, anchor: Array, shares: Array
        ) -> bounds.Enclosure:
            known["means"] = means = _means(span, root, places, fit)
            slopes = (means[2] - means[0]) / (places[2] - places[0])
            known["slopes"] = slopes = barrier(jnp.where(jnp.isfinite(slopes), slopes, 0))
            return span.enclose(slopes, start, stop, anchor, shares, cautious=False)

        fixed = at_outer(ridges, root, places[3])
        found = bounding.build(fixed, quadratic, shapes, start, self.effort, False, enclose)
        fit, squares = found.fit, (quadratic.residuals(found.fit.centre) ** 2).sum() / 2
        plain = ridges.terms(arguments(ridges, fit.centre)).sum()
        volume = log_volume(fit.factor)
        others = plain + volume + fit.leverages.sum() / 2 - squares + quadratic.along(fit.centre)
        log_mass = jnp.where(found.cause == 0, found.log_mass - squares, jnp.inf)
        kept = _Kept(found, jnp.bool(True))
        return _Inner(kept, log_mass, known["slopes"].sum(), known["means"].sum(1) + others)

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: Roots, ends: Array, log_z: Array
    ) -> Cell:
        mode: Pilot = setting.own[0]
        tilts: Tilts = setting.own[1]
        (low, high), blank = ends, self.blank(ridges)
        inset = jnp.minimum(high / 2 - low / 2, _INSET)
        anchor = jnp.clip(setting.origin, low + inset, high - inset)
        span = lines.span(ridges, root.signs, ends, anchor)
        box, (least, most) = Box(low, high, anchor, 0), span.log_factors()
        places = jnp.stack([low, low / 2 + high / 2, high, anchor])

        laplace, log_mass = dual.bound(span, _quadratic(ridges), mode, tilts)
        fit = blank.bound.fit._replace(centre=laplace.centre, factor=laplace.factor)
        kept, zero = blank._replace(bound=blank.bound._replace(fit=fit)), jnp.zeros_like(log_mass)
        crude = _Inner(kept, log_mass, zero, jnp.full(3, -jnp.inf, zero.dtype))
        plane = barrier(_plane(span, box, crude))
        matters = ~(plane.log_mass() < mode.height + mode.log_volume - _NEGLIGIBLE)

        def better() -> tuple[_Inner, Plane]:
            fitted = self._transported(span, root, places, mode.centre)
            own = _plane(span, box, fitted)
            wins = barrier(own.log_mass() < plane.log_mass())
            return select(wins, (fitted, own), (crude, plane))

        inner, plane = lax.cond(matters & (most < _EDGE + 4), better, lambda: (crude, plane))
        plane = plane._replace(top=jnp.where(span.positive, plane.top, jnp.inf))
        # Simpson's rule, as far as the plane has mass at its points.
        h, tops = span.rest, jax.vmap(plane.at)(places[:3])
        rest = h.below / 2 + h.above / 2 + h.slope * (places[:3, 0] - anchor)
        gaps = jnp.clip(tops - (rest + inner.estimates), 0, 2 * _LOST)
        weights = np.array([1, 4, 1], tops.dtype) * jnp.exp(jnp.maximum(tops - plane.top, -3))
        loss = (weights * gaps).sum() / weights.sum()
        beyond = least > _EDGE
        log_mass = jnp.where(plane.top < jnp.inf, plane.log_mass(), jnp.inf)
        log_mass = jnp.where(beyond, -jnp.inf, log_mass)
        in_shell, axis = shell(plane, log_mass, root)
        return Cell(
            plane._replace(top=jnp.where(beyond, jnp.nan, plane.top)),
            log_mass,
            jnp.where(loss < _LOST, loss, jnp.inf),
            axis,
            jnp.where(most < _SHELL, in_shell, log_mass),
            axis,
            jnp.full_like(log_mass, -jnp.inf),
            inner.kept,
        )

    def given(self, ridges: RidgeSum, kept: _Kept, outer: Outer) -> _Proposal:
        rows = ridges.gaussian_rows
        ones = jnp.ones_like(rows[:, 0])
        system = bounding.system(ridges, kept.bound, rows, ones, -kept.bound.pulls)
        # A cell that is not fitted has no equations, so it gets the easiest.
        eye = jnp.eye(rows.shape[1], dtype=rows.dtype)
        directions = jnp.where(kept.fitted, system.directions, 0)
        curvature = jnp.where(kept.fitted, system.curvature, eye)
        system = system._replace(directions=directions, curvature=curvature)
        return _Proposal(0 * ones, system, kept.fitted)

    def judged(
        self, ridges: RidgeSum, problem: Problem, at: tuple[Outer, Array], value: Array, top: Array
    ) -> Array:
        return ridges.unless_garbled(value, problem, *at, top - _NEVER)

    def audited(
        self, ridges: RidgeSum, outer: Outer, claims: Claims, in_cell: Array, in_base: Array
    ) -> Claims:
        """Where the draws follow the reading, it must not be too high either."""
        assert claims.reading is not None and claims.blind is not None
        blind = claims.blind | (in_cell & ridges.is_garbled(outer, singly=True))
        follows = in_base & ridges.is_garbled(outer)
        squeeze = jnp.where(follows, claims.reading - 2 * ridges.slack, -jnp.inf)
        return claims._replace(blind=blind, squeeze=squeeze)

    def blank(self, ridges: RidgeSum) -> _Kept:
        bound = bounding.blank(ridges, self.effort)
        maps = jax.tree.map(jnp.ones_like, bound.maps)
        return _Kept(bound._replace(maps=maps), jnp.bool(False))

    def capacity(self, ridges: RidgeSum) -> int:
        floats = sum(leaf.size for leaf in jax.tree.leaves(self.blank(ridges)))
        return max(_FEWEST_CELLS, min(_MOST_CELLS, _MOST_FLOATS // floats))

    def cost(self, structure: Structure) -> Cost:
        count = structure.general_count
        return Cost(cuts_together(structure), 30.0, 2e5 * count, count)


def bid(request: Request, method: Any, account: str) -> Bid:
    """In a few coordinates boxes go first, unless log-gammas of counts cancel at 0 or at infinity.

    They also do for an envelope that is kept, as only theirs has a lower end to its bracket.
    """
    structure, size = method.structure, request.size
    counts = any(own.op == "multiset" for own in structure.dispersed_parts)
    (i,) = structure.outer
    cancels = counts and (structure.ends.from_zero[i] or not structure.ends.closed[i])
    if (size <= _FEW and not cancels) or (size <= _FEW + 1 and request.count is None):
        return Bid(method, account, Risk.SLIGHT, setup=1e5, each=20)
    if size > _BEYOND_BOXES:
        return Bid(method, account, setup=1000, each=0.5, alone=True)
    # A curve of a curve of t is seldom concave.
    curves = [own for own in structure.dispersed_parts if own.is_curve_of_t]
    nested = any(x.is_curve_of_t for own in curves for x in own.within[1:])
    risk = Risk.SLIGHT if nested and not cancels else Risk.NONE
    return Bid(method, account, risk, setup=1000, each=0.5, patience=PATIENCE)

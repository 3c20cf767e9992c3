"""The plane over one box of θ, for Gaussian rows whose directions q_r depend on θ.

That is a curve with unknown amplitudes, such as a sum of sinusoids or of exponentials. Given θ the
amplitudes x are normal. `projection` bounds the integral over them, from the derived bounds on the
rows. Their other priors, the g_i and b · x, are replaced by their suprema.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc import bounds
from jaxmc.draws import Status
from jaxmc.envelopes import causes, planes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes, cells, projection
from jaxmc.envelopes.latent.cells import Cell
from jaxmc.envelopes.latent.inner import Conditional, Setting, Solved, ceiling_of_priors
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.ridges import inner_place
from jaxmc.envelopes.transport import gaussian
from jaxmc.envelopes.transport.fit import Quadratic
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum, inner_ends
from jaxmc.tracing.problem import Problem

# In the choice of an axis, a density this many nats below the mean that would give Z counts as 0.
_NEGLIGIBLE = 5.0
# Quantiles of a plane at which it is held against the marginal. Each axis takes them in a turn.
_QUANTILES = np.array([1, 5, 7, 3]) / 8
# A cell in which a row is NaN must be this many nats lighter than the outermost shell.
_BEYOND_SHELL = 6.0
# Stands for an infinite gap.
_HUGE = 1e30

RISING = Cause(
    Status.OUT_OF_STEPS,
    "The log density has a linear term that rises towards an infinite end of the amplitude "
    "{place}. Give that amplitude a finite end there, or write the term as part of a square.",
)


def _planes(ridges: RidgeSum, root: axes.Roots, box: cells.Box) -> tuple[Plane, Array]:
    """The plane above the marginal without the suprema, and the log mass of one below it."""
    structure, (low, high, anchor, _) = ridges.structure, box

    def parts(u: list[Array]) -> list[Array]:
        outer = axes.outer_at(structure, u, root.signs)
        rest = ridges.rest(outer) + axes.log_jacobian(structure, u)
        return [jnp.column_stack(ridges.design(outer)), *ridges.log_weights(outer), rest]

    ends = list(low), list(high), list(anchor)
    rows, log_weights, negative, rest = bounds.enclose_sloped(parts, *ends)
    reach = jnp.maximum(anchor - low, high - anchor)
    found = projection.integral(rows, log_weights, ridges.row_moves, reach)
    # With a negative weight there is no bound, unless the density is 0 there.
    above, upper = (jnp.where(negative.upper, jnp.inf, v) for v in (found.above, found.upper))
    found = found._replace(above=above, upper=upper)
    slope = rest.slope + jnp.where((reach > 0) & (found.above < jnp.inf), found.slope / reach, 0)
    rivals = jax.vmap(box.plane, (0, 0, 0, None))(
        jnp.stack([slope, rest.slope, jnp.zeros_like(slope)]),
        jnp.stack([rest.above, rest.above, rest.upper]),
        jnp.stack([found.above, found.upper, found.upper]),
        1,
    )
    # A line has no volume, so its other axes count as of length 1.
    unit = {"low": 0.0, "high": 1.0, "slope": 0.0}
    solid = {k: jnp.where((low < high)[None], getattr(rivals, k), v) for k, v in unit.items()}
    lightest = jnp.argmin(jax.vmap(Plane.log_mass)(rivals._replace(**solid)))
    floor = axes.floor_mass(box.plane(slope, rest.below, found.below, -1), root)
    floor = jnp.where(found.above < jnp.inf, floor, -jnp.inf)
    return jax.tree.map(lambda leaf: leaf[lightest], rivals), floor


@dataclasses.dataclass(frozen=True)
class Curves(Solved):
    """The directions of some rows depend on θ."""

    floor: bool
    #: What bounding a cell costs, in proposals, and how many cells a round cuts.
    cell_cost, together = 30.0, 64
    account = "a linear solve"

    def quadratic(self, ridges: RidgeSum, outer: Outer) -> Quadratic:
        roots, (rows, targets) = jnp.exp(ridges.log_weights(outer)[0] / 2), ridges.design(outer)
        return Quadratic(roots[:, None] * rows, roots * targets, None, roots > 0)

    def setting(self, ridges: RidgeSum, problem: Problem, roots: axes.Roots) -> Setting:
        origin = roots.start[jnp.argmax((roots.low < roots.high).all(1))]
        ceiling, cause = ceiling_of_priors(ridges)
        if ridges.linear is not None:
            b, (low, high) = ridges.linear, inner_ends(ridges.structure, problem)
            tops = jnp.where(b == 0, 0, b * jnp.where(b > 0, high, low))
            place = inner_place(ridges, jnp.argmax(tops))
            ceiling += tops.sum()
            cause = causes.first(cause, RISING.where(tops.max() == jnp.inf, place))
        return Setting(origin, origin[:0], cause, ceiling, None, origin[:0])

    def propose(self, ridges: RidgeSum, sites: None, outer: Outer, y: Array) -> Conditional:
        """Where a row overflows the density is 0, so the proposal is one to reject."""
        quadratic = self.quadratic(ridges, outer)
        (x, log_density), empty = gaussian.draw(quadratic, y), jnp.isinf(quadratic.rows).any()
        solved = jnp.isfinite(log_density) | empty
        return Conditional(jnp.where(empty, 1, x), jnp.where(empty, jnp.inf, log_density), solved)

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: axes.Roots, box: Array, log_z: Array
    ) -> Cell:
        """The cell on a `[2, D]` box. `log_z` is the estimate so far.

        The same bound on the line through the anchor along each axis shows which one to cut.
        """
        (low, high), structure, count = box, ridges.structure, box.shape[1]
        anchor = axes.middle(low, high, setting.origin)
        is_open = np.r_[np.ones((1, count), bool), np.eye(count, dtype=bool)[: count * (count > 1)]]
        lows, highs = (jnp.where(is_open, end[None], anchor[None]) for end in box)
        terms = len(ridges.gaussian_rows)
        found, floors = jax.vmap(
            lambda low, high: _planes(ridges, root, cells.Box(low, high, anchor, terms))
        )(lows, highs)
        found = found._replace(top=found.top + setting.ceiling)
        turns = jnp.asarray(np.stack([np.roll(_QUANTILES, k) for k in range(count)], 1), low.dtype)

        def compare(plane: Plane, uniforms: Array) -> tuple[Array, Array, Array, Array]:
            u = jnp.clip(planes.descend(uniforms, *planes.descent(plane)), plane.low, plane.high)
            outer = axes.outer_at(structure, list(u), root.signs)
            quadratic = self.quadratic(ridges, outer)
            undefined = jnp.isnan(quadratic.rows).any() & ~jnp.isinf(quadratic.rows).any()
            solved = gaussian.solve(quadratic)
            marginal = solved.log_mass + ridges.rest(outer)
            marginal += axes.log_jacobian(structure, list(u)) + setting.ceiling
            height = plane.top + (plane.slope * (u - plane.corner)).sum()
            marginal = jnp.where(marginal < jnp.inf, marginal, -jnp.inf)
            return jnp.clip(height, -_HUGE, _HUGE), marginal, undefined, solved.centre

        compared = jax.vmap(jax.vmap(compare, (None, 0)), (0, None))
        heights, marginals, undefined, centres = compared(found, turns)
        plane = jax.tree.map(lambda leaf: leaf[0], found)
        unbounded = plane.top == jnp.inf
        gaps = jnp.clip(heights[0] - marginals[0], 0, _HUGE)
        loss = np.log(len(turns)).astype(low.dtype) - logsumexp(-gaps)
        negligible = jnp.fmax(log_z - jnp.log(high - low).sum() - _NEGLIGIBLE, -_HUGE)
        scores = (heights - jnp.maximum(marginals, negligible))[-count:].max(1)
        # A box can be heavy though each line is negligible, since the rows' movements add up. An
        # axis that only changes weights has no part in that.
        scores = jnp.where(~structure.moves_rows & (scores < 0), -4 * _HUGE, scores)
        cuttable = (low < anchor) & (anchor < high)
        # Among lines without any bound, the widest is cut.
        scores = jnp.where(scores >= _HUGE, _HUGE * (2 + jnp.log1p(high - low)), scores)
        axis = jnp.argmax(jnp.where(cuttable, scores, -jnp.inf)).astype(np.int32)
        others = len(ridges.offsets) or ridges.linear is not None
        has_floor = ~unbounded & (self.floor and not others)
        log_mass = jnp.where(unbounded, jnp.inf, plane.log_mass())
        # A row may be ∞ / ∞ far out. One proposal there would void all draws.
        shell, shell_axis = cells.shell(plane, root)
        shell = jnp.where(undefined.any(), log_mass + _BEYOND_SHELL, shell)
        return Cell(
            plane,
            jnp.int32(0),
            log_mass,
            jnp.where(unbounded, jnp.inf, jnp.maximum(loss, 0)),
            axis,
            shell,
            shell_axis,
            jnp.where(has_floor, floors[0], -jnp.inf),
            centres[0, 0],
            None,
        )

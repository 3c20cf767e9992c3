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
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes, cells, projection
from jaxmc.envelopes.latent.cells import Cell, Cost, Inside, Setting
from jaxmc.envelopes.latent.inner import Normal, ceiling_of_priors
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.ridges import inner_place
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.search.limits import MARGIN
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum, inner_ends
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem

# A curve may have hundreds of modes, so it gets the cells that take about half a minute. With D
# outer coordinates, a cut costs (D + 1)² times the entries of its rows, and an overhead of more.
_MOST_CELLS, _WORK, _OVERHEAD = 1 << 17, 250_000_000, 130
# In the choice of an axis, a density this many nats below the mean that would give Z counts as 0.
_NEGLIGIBLE = 5.0
# In the outermost shell it is this many nats further down.
_SHELL_DEPTH = MARGIN + 6
# Quantiles of a plane at which it is held against the marginal. Each axis takes them in a turn.
_QUANTILES = np.array([1, 5, 7, 3]) / 8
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
        rest = axes.rest(ridges, outer, u)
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
class Curves(Inside):
    floor: bool
    account = "a linear solve"

    def given(self, ridges: RidgeSum, kept: None, outer: Outer) -> Normal:
        """Where a row overflows the density is 0, so the proposal is one to reject."""
        log_weights = ridges.log_weights(outer)[0]
        quadratic = Quadratic(*ridges.design(outer)).weighted(log_weights)
        quadratic = quadratic._replace(tilted=jnp.exp(log_weights / 2) > 0)
        return Normal(log_weights, quadratic, jnp.isinf(quadratic.rows).any())

    def setting(self, ridges: RidgeSum, problem: Problem, roots: axes.Roots) -> Setting:
        ceiling, cause = ceiling_of_priors(ridges)
        if ridges.linear is not None:
            b, (low, high) = ridges.linear, inner_ends(ridges.structure, problem)
            tops = jnp.where(b == 0, 0, b * jnp.where(b > 0, high, low))
            place = inner_place(ridges, jnp.argmax(tops))
            ceiling += tops.sum()
            cause = causes.first(cause, RISING.where(tops.max() == jnp.inf, place))
        return Setting(roots.first().start, cause, None, ceiling)

    def capacity(self, ridges: RidgeSum) -> int:
        (height, width), outer = ridges.gaussian_rows.shape, len(ridges.structure.outer)
        affordable = _WORK // ((outer + 1) ** 2 * (height * (width + 1) + _OVERHEAD))
        return max(256, min(_MOST_CELLS, affordable))

    def cost(self, structure: Structure) -> Cost:
        return Cost(together=64, proposals=30.0, setup=_WORK)

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: axes.Roots, ends: Array, log_z: Array
    ) -> Cell:
        """The same bound on the line through the anchor along each axis shows which one to cut."""
        (low, high), structure, count = ends, ridges.structure, ends.shape[1]
        anchor = axes.middle(low, high, setting.origin)
        is_open = np.r_[np.ones((1, count), bool), np.eye(count, dtype=bool)[: count * (count > 1)]]
        lows, highs = (jnp.where(is_open, end[None], anchor[None]) for end in ends)
        terms = len(ridges.gaussian_rows)
        found, floors = jax.vmap(
            lambda low, high: _planes(ridges, root, cells.Box(low, high, anchor, terms))
        )(lows, highs)
        found = found._replace(top=found.top + setting.own)
        turns = jnp.asarray(np.stack([np.roll(_QUANTILES, k) for k in range(count)], 1), low.dtype)

        def compare(plane: Plane, uniforms: Array) -> tuple[Array, Array, Array]:
            u = plane.quantile(uniforms)
            outer = axes.outer_at(structure, list(u), root.signs)
            quadratic = self.given(ridges, None, outer).quadratic
            marginal = gaussian.solve(quadratic).log_mass + axes.rest(ridges, outer, list(u))
            marginal = jnp.where(marginal < jnp.inf, marginal + setting.own, -jnp.inf)
            height = jnp.clip(plane.top + plane.fall(u), -_HUGE, _HUGE)
            return (
                height,
                marginal,
                jnp.isnan(quadratic.rows).any() & ~jnp.isinf(quadratic.rows).any(),
            )

        heights, marginals, undefined = jax.vmap(jax.vmap(compare, (None, 0)), (0, None))(
            found, turns
        )
        plane = jax.tree.map(lambda leaf: leaf[0], found)
        unbounded = plane.top == jnp.inf
        gaps = jnp.clip(heights[0] - marginals[0], 0, _HUGE)
        loss = np.log(len(turns)).astype(low.dtype) - logsumexp(-gaps)
        log_mass = jnp.where(unbounded, jnp.inf, plane.log_mass())
        shell = cells.shell(plane, log_mass, root)
        # A cell in the shell must become far lighter than the others.
        log_z = jnp.where(shell[0] > log_mass - 2, log_z - _SHELL_DEPTH, log_z)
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
        loss = jnp.where(unbounded, jnp.inf, jnp.maximum(loss, 0))
        floor = jnp.where(has_floor, floors[0], -jnp.inf)
        # A row may be ∞ / ∞ far out.
        return Cell(plane, log_mass, loss, axis, *shell, floor, undefined=undefined.any())

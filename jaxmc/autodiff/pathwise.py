"""Derivatives of one-dimensional draws, by implicit reparameterisation (Figurnov et al. 2018).

A draw x keeps its quantile F(x) as a parameter moves. With the density p = f / Z on (a, b), and the
score s = d log f,

    d log Z = ∫ p s  -  p(a) da  +  p(b) db
    dF(x)   = ∫ p (s - d log Z) over (a, x)  -  p(a) da
    dx      = -dF(x) / p(x).

Above the median, 1 - F is integrated from b instead, so that a far tail keeps its digits.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc import tuning
from jaxmc.autodiff import jumps, panel_sums, quadrature, scores
from jaxmc.autodiff.panels import nodes
from jaxmc.autodiff.rule import with_derivative
from jaxmc.draws import Draws
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul
from jaxmc.xla.vmap_rules import greatest

Inputs = tuple[Problem, Array, Array]

# A density that reaches zero from this many nats below its mode has underflowed, not jumped.
_FADED = 25.0


def applies(problem: Problem) -> bool:
    base = problem.base
    return (
        base.size == len(base.factors) == 1
        and not base.discrete
        and scores.has_density(*base.factors)
    )


def with_pathwise_derivative(draws: Draws, problem: Problem) -> Draws:
    """The draws, whose values move with the target and whose Gumbels move with log Z."""
    (value,), tree = jax.tree.flatten(draws.value)
    x = lax.stop_gradient(value.ravel())
    inputs = problem, x, draws.exact.ravel()
    x, gumbel = with_derivative(_Pathwise(), [x, draws.gumbel.ravel()], inputs)
    value = jax.tree.unflatten(tree, [x.reshape(value.shape)])
    return draws._replace(value=value, gumbel=gumbel.reshape(draws.gumbel.shape))


def _take(table: Array, places: Array) -> Array:
    """`table[places]`. On a GPU, the reverse mode of that would add up its terms in any order."""
    if tuning.current().shapes_loops:
        return table[places]
    side = math.isqrt(len(table)) + 1
    square = jnp.pad(table, (0, side**2 - len(table))).reshape(side, side)
    row, column = (jax.nn.one_hot(at, side, dtype=table.dtype) for at in divmod(places, side))
    return (matmul(row, square) * column).sum(1)


def _at_end(problem: Problem, side: int, log_z: Array) -> Array:
    """Zero, with the derivative -p(a) da on the side 0, and p(b) db on the side 1."""
    fixed, (end,) = lax.stop_gradient(problem), jax.tree.leaves(problem.base.support()[side])
    height = scores.log_joint(fixed, fixed.base.inside(fixed.base.root()[side]))
    height = jnp.where(jnp.isfinite(end).all() & ~jnp.isnan(height), height, -jnp.inf)
    return jnp.exp(height - log_z) * ((2 * side - 1) * scores.displacement(end).reshape(()))


def _brinks(heights: Array) -> Array:
    """`[panels, 2]`: the first and the last finite height in each, or -inf."""

    def last(columns: Array) -> Array:
        return functools.reduce(lambda a, b: jnp.where(b > -jnp.inf, b, a), columns)

    return jnp.stack([last(heights.T[::-1]), last(heights.T)], 1)


def _has_a_gap(heights: Array) -> Array:
    """Whether the density drops to zero on a whole panel and returns. A draw would leap across.

    A density that fades until it underflows has no gap, only a deep valley.
    """
    full = jnp.isfinite(heights).ravel()
    places = jnp.arange(full.size, dtype=jnp.int32)
    before = lax.cummax(jnp.where(full, places, -1))
    after = lax.cummin(jnp.where(full, places, full.size), reverse=True)
    finite = jnp.where(full, heights.ravel(), -jnp.inf)
    # Both -1 and the size index the entry that is appended.
    high = jnp.append(finite > finite.max() - _FADED, False)
    between = (high[before] & high[after]).reshape(heights.shape)
    return (between & (heights == -jnp.inf)).all(1).any()


@dataclasses.dataclass(frozen=True)
class _Pathwise:
    reverse: bool = False
    shares_work = True

    @property
    def in_reverse(self) -> "_Pathwise":
        return _Pathwise(reverse=True)

    def refusals(self, shapes: Inputs, moving: Inputs) -> list[str]:
        (found,) = jumps.moving_jumps(
            lambda x, problem: scores.log_joint(problem, x),
            shapes[0].base.example(),
            shapes[0],
            moving[0],
        )
        return 2 * [jumps.refusal("the log density", found)]

    def failed(self, inputs: Inputs) -> list[Array]:
        return 2 * [~inputs[2]]

    def surrogate(self, inputs: Inputs, moving: Inputs) -> list[Array]:
        problem, x, exact = inputs
        fixed = lax.stop_gradient(problem)
        panels, used, sound = quadrature.refined(fixed, moving[0], x, exact)
        edges, log_z = jnp.append(panels.low, panels.high[-1]), jax.nn.logsumexp(panels.log_mass)
        heaviest = panel_sums.heaviest_node(panels)
        # [panels]: ∫ p, and what has the derivative ∫ p s. From here on only the derivatives of
        # `changes` and of what is made of it have a meaning.
        masses = jnp.exp(panels.log_mass - log_z)
        masses /= masses.sum()
        changes = panel_sums.changes(problem, moving[0], panels, masses, used, self.reverse)
        sides = enumerate(scores.moving_ends(problem.base, moving[0].base))
        low, high = (
            _at_end(problem, side, log_z) if moves else jnp.zeros((), x.dtype)
            for side, (moves,) in sides
        )
        d_log_z = changes.sum() + low + high
        changes -= masses * d_log_z
        # At each of the [panels + 1] edges, dF and d(1 - F).
        below, above = quadrature.sums_from_both_ends(changes)
        below, above = low + jnp.pad(below, (1, 0)), high + jnp.pad(above, (0, 1))

        # From the nearer end to the draw's panel, and then on to the draw.
        x = jnp.where(exact, x, heaviest)
        panel = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(masses) - 1)
        upper = quadrature.sums_from_both_ends(masses)[0][panel] > 0.5
        edge = jnp.where(upper, edges[panel + 1], edges[panel])
        near, spans = nodes(jnp.minimum(x, edge), jnp.maximum(x, edge))
        local = panel_sums.heights(fixed, jnp.concatenate([near, x[:, None]], 1))
        shares = jnp.where(local[:, :-1] < jnp.inf, spans * jnp.exp(local[:, :-1] - log_z), 0.0)
        tail = _take(jnp.append(below, above), jnp.where(upper, len(below) + panel + 1, panel))
        tail += panel_sums.weighted(problem, near, shares, heaviest) - shares.sum(1) * d_log_z

        known = jnp.where(sound, 1.0, jnp.nan).astype(x.dtype)
        speed = jnp.where(upper, known, -known) * jnp.exp(log_z - local[:, -1])
        some = panels.low < panels.high
        gap = lax.cond(
            greatest((some & (panels.log_mass == -jnp.inf)).any()),
            lambda: _has_a_gap(jnp.where(some[:, None], _brinks(panels.heights), jnp.nan)),
            lambda: jnp.zeros_like(sound),
        )
        return [tail * jnp.where(gap, jnp.nan, speed), jnp.broadcast_to(d_log_z * known, x.shape)]

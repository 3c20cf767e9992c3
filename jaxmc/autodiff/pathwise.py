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

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc import tuning
from jaxmc.autodiff import jumps, quadrature, scores
from jaxmc.autodiff.rule import with_derivative
from jaxmc.draws import Draws
from jaxmc.tracing.problem import Problem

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


def _heights(problem: Problem, points: Array) -> Array:
    """The log density at an array of scalars."""

    def height(point: Array) -> Array:
        return scores.log_joint(problem, problem.base.inside(quadrature.as_point(problem, point)))

    tune = tuning.current()
    together = tune.fit(problem.elements, tune.max_proposals)
    return scores.map_in_chunks(height, points.ravel(), together).reshape(points.shape)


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
    shares_work = True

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
        panels, used, sound = quadrature.panels(fixed, moving[0], x, exact)
        edges, heights = jnp.append(panels.low, panels.high[-1]), panels.heights
        points, widths = quadrature.nodes(panels.low, panels.high)
        log_z = jax.nn.logsumexp(panels.log_mass)
        heaviest = points[panels.log_mass.argmax(), heights[panels.log_mass.argmax()].argmax()]

        def integrals(points: Array, weights: Array) -> Array:
            """Where there is no mass, the derivative may be NaN, so it is taken elsewhere."""
            heights = _heights(problem, jnp.where(weights > 0, points, heaviest))
            # The outer select also keeps clear of the fault that `xla.fusion.product` describes.
            return jnp.where(weights > 0, weights * heights, 0.0).sum(1)

        weights = jnp.exp(heights + jnp.log(widths) - log_z)
        weights /= weights.sum()
        # [panels]: ∫ p, and ∫ p log f with p held constant, whose derivative is ∫ p s. From here
        # on only the derivatives of `changes` and of what is made of it have a meaning.
        masses, changes = weights.sum(1), quadrature.map_in_use(integrals, used, points, weights)
        # The boundary terms, -p(a) da and p(b) db.
        low, high = (
            jnp.exp(end.log_joint - log_z) * end.outwards if end else jnp.zeros((), x.dtype)
            for end in scores.ends(problem, moving[0])
        )
        d_log_z = changes.sum() + low + high
        changes -= masses * d_log_z
        # At each of the [panels + 1] edges, dF and d(1 - F).
        below = jnp.cumsum(jnp.append(low, changes))
        above = lax.cumsum(jnp.append(changes, high), reverse=True)

        # From the nearer end to the draw's panel, and then on to the draw.
        x = jnp.where(exact, x, heaviest)
        panel = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(masses) - 1)
        upper = jnp.cumsum(masses)[panel] > 0.5
        edge = jnp.where(upper, edges[panel + 1], edges[panel])
        near, spans = quadrature.nodes(jnp.minimum(x, edge), jnp.maximum(x, edge))
        local = _heights(fixed, jnp.concatenate([near, x[:, None]], 1))
        shares = jnp.where(local[:, :-1] < jnp.inf, spans * jnp.exp(local[:, :-1] - log_z), 0.0)
        tail = jnp.where(upper, above[panel + 1], below[panel])
        tail += integrals(near, shares) - shares.sum(1) * d_log_z

        known = jnp.where(sound, 1.0, jnp.nan).astype(x.dtype)
        speed = jnp.where(upper, known, -known) * jnp.exp(log_z - local[:, -1])
        some = widths[:, :2] > 0
        gap = lax.cond(
            quadrature.greatest((some[:, 0] & (panels.log_mass == -jnp.inf)).any()),
            lambda: _has_a_gap(jnp.where(some, _brinks(heights), jnp.nan)),
            lambda: jnp.zeros_like(sound),
        )
        return [tail * jnp.where(gap, jnp.nan, speed), jnp.broadcast_to(d_log_z * known, x.shape)]

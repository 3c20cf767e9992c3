"""Panels for integrating a one-dimensional target, and its score, from either end up to its draws.

On each panel, Lobatto's rule with the roots r and the weights w on [-1, 1] gives

    ∫ g over (a, b) ≈ h Σ w g(a + h (r + 1)),    h = (b - a) / 2.

Its nodes include the ends, so no jump can lie outside them. The worst panels are cut until each
passes two tests, relative to the tail that it belongs to, or to that of the outermost draw:

- *Its nodes resolve it.* The two highest Legendre coefficients of the polynomial through them are
  small, for the density p and for p (s - E s), where s is the score.
- *Nothing hides between them.* The bound of the log density on the panel, less its slope, is close
  to the highest node. So a mode is found however narrow it is.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxmc import bounds, tuning
from jaxmc.autodiff import scores
from jaxmc.batching.rows import Rows, solve_one
from jaxmc.draws import PyTree
from jaxmc.measures.product import Region
from jaxmc.search import magnitudes
from jaxmc.search.regions import upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.kernels import in_few_kernels
from jaxmc.xla.vmap_rules import with_vmap_rule

NODES = 7
_LAST = legendre.Legendre.basis(NODES - 1)
_ROOTS = np.r_[-1, _LAST.deriv().roots(), 1]
_WEIGHTS = 2 / (NODES * (NODES - 1) * _LAST(_ROOTS) ** 2)
# From the terms of the rule's sum to the two coefficients, in the units of that sum.
_NULL_RULES = np.stack([legendre.Legendre.basis(NODES - n)(_ROOTS) for n in (1, 2)], 1)
_INSIDE = 1 - 2.0**-20  # A jump at the edge of a panel belongs to neither side.

# A round cuts this many panels into as many parts each.
_PARTS = 4
_FIRST, _GROWTH = _PARTS**2, _PARTS * (_PARTS - 1)
# Room for 53 rounds, in groups of chunks that are skipped if they are not in use.
_CHUNKS = 5, 8, _FIRST
CAPACITY = math.prod(_CHUNKS)
_FEW = 64  # Most formulas need no more, and sums over the empty ones would be most of their cost.
# Of a tail, the share that a panel's coefficients may be, and the share that may hide under its
# bound. Both overstate the error. If the panels run out, they may be this many times larger.
_UNRESOLVED, _HIDDEN, _AT_WORST = 2e-4, 1e-2, 25.0
# A score, for a change of 1 + |θ|, is not resolved below this, or below this share of its mean.
_FAINT = 1e-3
# A panel that has no finite bound after this many rounds holds a pole, and is judged by its nodes.
_POLE_DEPTH = 10
# With more parameters than this, a few random directions stand for them all. One alone would too
# often be nearly orthogonal to a jump in the score.
_FEW_PARAMETERS, _DIRECTIONS = 4, 2


class Panels(NamedTuple):
    """In order. Those beyond the ones in use are empty, at the upper end. C is for directions."""

    low: Array  # [panels]
    high: Array
    depth: Array  # the rounds that have cut it
    log_mass: Array
    log_hidden: Array  # the log of the mass that its bound leaves room for, beyond its nodes
    error: Array  # the coefficients of p, over its mass
    heights: Array  # [panels, NODES], the log density with the base's; -inf where it has no mass
    mean: Array  # [panels, C], of s
    deviation: Array  # [panels, C], the mean of |s - mean|
    score_error: Array  # [panels, C], the coefficients of p (s - mean), over its mass


def nodes(start: Array, end: Array) -> tuple[Array, Array]:
    """Lobatto's nodes and weights `[n, NODES]` for `n` intervals."""
    half = (end / 2 - start / 2)[:, None]
    roots, weights = (jnp.asarray(a[None], start.dtype) for a in (_ROOTS * _INSIDE + 1, _WEIGHTS))
    return start[:, None] + half * roots, half * weights


def as_point(problem: Problem, x: Array) -> PyTree:
    """A scalar as a point of the base."""
    (example,) = jax.tree.leaves(problem.base.example())
    return problem.base.unflatten([x.reshape(example.shape)])


def _quarters(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """`[4 n]` parts of `[n]` panels, cut as a search would cut them."""

    def middle(*ends: Array) -> Array:
        parts, _ = problem.base.split(Region(*(as_point(problem, end) for end in ends)))
        return jax.tree.leaves(parts.high)[0][0].reshape(())

    for _ in range(2):
        cut = jax.vmap(middle)(low, high)
        low, high = jnp.stack([low, cut], 1).ravel(), jnp.stack([cut, high], 1).ravel()
    return low, high


def _scorer(problem: Problem, moving: tuple[bool, ...]) -> Callable[[Array], Array]:
    """From `[n]` points to their `[n, C]` scores."""
    leaves, tree = jax.tree.flatten(problem)
    own = {at: leaf for at, leaf in enumerate(leaves) if moving[at]}
    count = sum(leaf.size for leaf in own.values())
    few = count <= _FEW_PARAMETERS
    steps = jnp.eye(count) if few else jax.random.normal(jax.random.key(0), (_DIRECTIONS, count))
    parts = jnp.split(steps, np.cumsum([leaf.size for leaf in own.values()]), 1)
    directions = {
        at: part.reshape(len(steps), *leaf.shape).astype(leaf.dtype)
        * (1 + jnp.nan_to_num(jnp.abs(leaf), posinf=0))[None]
        for (at, leaf), part in zip(own.items(), parts, strict=False)
    }

    def height(own: dict, x: Array) -> Array:
        moved = jax.tree.unflatten(tree, (dict(enumerate(leaves)) | own).values())
        return scores.log_joint(moved, problem.base.inside(as_point(problem, x)))

    def forward(direction: dict, x: Array) -> Array:
        return jax.jvp(lambda own: height(own, x), (own,), (direction,))[1]

    def reverse(direction: dict, x: Array) -> Array:
        slopes = jax.grad(height)(own, x)
        return jnp.stack([(slopes[at] * direction[at]).sum().astype(x.dtype) for at in own]).sum()

    def at_points(score: Callable, x: Array) -> Array:
        return jax.vmap(jax.vmap(score, (None, 0)), (0, None))(directions, x).T

    if not count:
        return lambda x: jnp.zeros((len(x), 1), x.dtype)
    try:
        jax.eval_shape(
            functools.partial(at_points, forward), jnp.zeros(1, problem.base.float_dtype)
        )
    except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward mode.
        return functools.partial(at_points, reverse)
    return functools.partial(at_points, forward)


def _hidden(problem: Problem, low: Array, high: Array, x: Array, densities: Array) -> Array:
    """`Panels.log_hidden` for one panel, from the log densities at its nodes `x`."""
    region = Region(as_point(problem, low), as_point(problem, high))
    if problem.given_bound is None:
        form = bounds.enclose_sloped(problem.log_density, *region)
        upper = form.upper
        excess = form.above - (densities - form.slope[0] * (x - x[NODES // 2])).max()
    else:
        upper, _ = upper_bound(problem, region)
        excess = upper - densities.max()
    share = jnp.where(excess < 1, jnp.maximum(excess, 0), 1)
    return jnp.where(
        upper == jnp.inf, upper, problem.base.log_mass(region) + upper + jnp.log(share)
    )


def _measure(problem: Problem, scorer: Callable, low: Array, high: Array, depth: Array) -> Panels:
    x, weights = nodes(low, high)

    def both(x: Array) -> tuple[Array, Array]:
        point = problem.base.inside(as_point(problem, x))
        return problem.log_density(point), scores.log_joint(problem, point)

    densities, heights = (
        jnp.where(a < jnp.inf, a, -jnp.inf).reshape(x.shape) for a in jax.vmap(both)(x.ravel())
    )
    hidden = jax.vmap(functools.partial(_hidden, problem))(low, high, x, densities)
    pole = (hidden == jnp.inf) & (depth >= _POLE_DEPTH)
    hidden = jnp.where(pole | jnp.isnan(hidden) | (low == high), -jnp.inf, hidden)
    # A node beside a pole would stand for far more than its share.
    heights = jnp.where(pole[:, None] & (np.abs(_ROOTS) == 1)[None], -jnp.inf, heights)
    terms = heights + jnp.log(weights)
    log_mass = jax.nn.logsumexp(terms, 1)
    shares = jnp.where(terms > -jnp.inf, jnp.exp(terms - log_mass[:, None]), 0)
    score = scorer(x.ravel()).reshape(*x.shape, -1)
    score = jnp.where((shares[..., None] > 0) & jnp.isfinite(score), score, 0)
    mean = (shares[..., None] * score).sum(1)
    apart = shares[..., None] * (score - mean[:, None])

    def coefficients(terms: Array) -> Array:
        columns = [terms[:, at] for at in range(NODES)]
        products = (map(jnp.multiply, rule, columns) for rule in _NULL_RULES.T.tolist())
        highest, second = (functools.reduce(jnp.add, each) for each in products)
        return jnp.abs(highest) + jnp.abs(second)

    errors = coefficients(shares), heights, mean, jnp.abs(apart).sum(1), coefficients(apart)
    return Panels(low, high, depth, log_mass, hidden, *errors)


def _faults(panels: Panels, span: Array) -> Array:
    """For each panel, the log of the factor by which it fails its tests."""
    log_z = jax.nn.logsumexp(panels.log_mass)
    log_z = jnp.where(log_z > -jnp.inf, log_z, 0)
    mass, error = jnp.exp(panels.log_mass - log_z)[:, None], panels.error[:, None]
    mean = jnp.where(mass > 0, mass * panels.mean, 0).sum(0, keepdims=True)
    apart = jnp.abs(panels.mean - mean)
    sizes = panels.deviation + apart + _FAINT * (1 + jnp.abs(mean))
    sizes, errors = (
        jnp.where(mass > 0, mass * jnp.concatenate(columns, 1), 0)
        for columns in ([jnp.ones_like(mass), sizes], [error, panels.score_error + apart * error])
    )

    def tail(reverse: bool, beyond: Array) -> Array:
        least = jnp.where(beyond[:, None], sizes, 0).sum(0, keepdims=True)
        return jnp.maximum(lax.cumsum(sizes, reverse=reverse), least)

    tails = jnp.minimum(tail(False, panels.high <= span[0]), tail(True, panels.low >= span[1]))
    tails += math.sqrt(jnp.finfo(np.float32).tiny)
    unresolved = jnp.log((errors / tails).max(1) / _UNRESOLVED)
    return jnp.fmax(unresolved, panels.log_hidden - log_z - jnp.log(_HIDDEN * tails[:, 0]))


def _insert(panels: Panels, chosen: Array, parts: Panels) -> Panels:
    """Put the parts in the places of the `chosen` panels, and shift the later ones along."""
    slots = jnp.arange(CAPACITY, dtype=np.int32)
    sources, fresh = slots, jnp.full_like(slots, -1)
    for at, place in enumerate(chosen):
        part = slots - (place + (_PARTS - 1) * (chosen < place).sum(dtype=np.int32))
        sources -= jnp.clip(part, 0, _PARTS - 1)
        fresh = jnp.where((part >= 0) & (part < _PARTS), CAPACITY + _PARTS * at + part, fresh)
    sources = jnp.where(fresh < 0, sources, fresh)
    return jax.tree.map(
        lambda *both: jnp.concatenate(both).at[sources].get(mode="promise_in_bounds"), panels, parts
    )


def greatest(count: Array) -> Array:
    """The greatest count under every `vmap`. A `cond` on a mapped one takes both branches."""
    return with_vmap_rule(lambda n: n, lambda _, __, n: (greatest(n.max(0)), False))(count)


def _refine(moving: tuple[bool, ...], inputs: tuple) -> tuple[Panels, Array, Array]:
    problem, span = inputs
    measure = functools.partial(_measure, problem, _scorer(problem, moving))
    problem = magnitudes.for_search(problem)
    start, end = (jax.tree.leaves(side)[0].reshape(1) for side in problem.base.root())
    # The first round cuts the root's quarters, so they start as the worst.
    low, high = (
        jnp.append(a, end.repeat(CAPACITY - _PARTS)) for a in _quarters(problem, start, end)
    )
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, low, high, low))
    nothing = jnp.full_like(low, -jnp.inf)
    empty = empty._replace(low=low, high=high, log_mass=nothing, log_hidden=nothing)

    def cut(state: tuple) -> tuple:
        panels, faults, used = state
        chosen = lax.top_k(faults, _PARTS)[1]
        ends = _quarters(problem, panels.low[chosen], panels.high[chosen])
        panels = _insert(panels, chosen, measure(*ends, panels.depth[chosen].repeat(_PARTS) + 1))
        used += _GROWTH

        def of_first(count: int) -> Array:
            faults = _faults(jax.tree.map(lambda leaf: leaf[:count], panels), span)
            return jnp.pad(jnp.nan_to_num(faults, nan=jnp.inf), (0, CAPACITY - count))

        faults = lax.cond(
            greatest(used) <= _FEW, lambda: of_first(_FEW), lambda: of_first(CAPACITY)
        )
        return panels, jnp.where(np.arange(CAPACITY, dtype=np.int32) < used, faults, -jnp.inf), used

    def goes_on(state: tuple) -> Array:
        panels, faults, used = state
        # An invalid target has neither draws nor mass, and must not hold up the other rows.
        wanted = (span[0] <= span[1]) | (panels.log_mass > -jnp.inf).any() | (used == _PARTS)
        return (faults.max() > 0) & (used < CAPACITY) & wanted

    first = empty, nothing.at[:_PARTS].set(jnp.inf), jnp.int32(_PARTS)
    panels, faults, used = lax.while_loop(goes_on, cut, first)
    return panels, used, faults.max() < math.log(_AT_WORST)


@dataclasses.dataclass(frozen=True)
class _Refinement:
    """Solves rows of `(problem, span)`."""

    moving: tuple[bool, ...]

    def __call__(self, rows: Rows) -> tuple[Panels, Array, Array]:
        tune, elements = tuning.current(), max(rows.first()[0].elements, CAPACITY // NODES)
        together = tune.fit(_FIRST * NODES * elements, tune.max_lanes)
        return in_few_kernels(rows.map, functools.partial(_refine, self.moving), together)


def _span(problem: Problem, span: Array) -> Array:
    """`span`, widened over each `vmap` that shares the target, so that it shares the panels too."""

    def rule(_: int, batched: list, problem: Problem, span: Array) -> tuple[Array, bool]:
        if batched[1] and not any(jax.tree.leaves(batched[0])):
            return _span(problem, jnp.stack([span[..., 0].min(0), span[..., 1].max(0)], -1)), False
        return _span(problem, span), batched[1]

    return with_vmap_rule(lambda _, span: span, rule)(problem, span)


def map_in_use(fn: Callable[..., Array], used: Array, *arrays: Array) -> Array:
    """`fn` from `[n, NODES]` arrays to `[n]`, on the `used` panels, and 0 beyond them.

    A loop that stopped early would have no reverse mode.
    """
    used = greatest(used)

    def chunk(parts: tuple[Array, ...]) -> Array:
        places, *own = parts

        def compute() -> Array:
            return fn(*own) if places.ndim == 1 else each(parts)

        return lax.cond(places.min() < used, compute, lambda: jnp.zeros_like(own[0][..., 0]))

    each = functools.partial(lax.map, jax.checkpoint(chunk, prevent_cse=False))
    places = jnp.arange(CAPACITY, dtype=np.int32).reshape(_CHUNKS)
    return each((places, *(array.reshape(*_CHUNKS, NODES) for array in arrays))).ravel()


def panels(
    problem: Problem, moving: Problem, x: Array, exact: Array
) -> tuple[Panels, Array, Array]:
    """The panels for the `exact` draws `x`, the number in use, and if they suffice."""
    ends = x.min(where=exact, initial=jnp.inf), x.max(where=exact, initial=-jnp.inf)
    span = _span(problem, jnp.stack(ends))
    return solve_one(_Refinement(tuple(jax.tree.leaves(moving))), (problem, span))

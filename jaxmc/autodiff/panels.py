"""What the nodes and the bounds of a panel tell of a density f and its score s.

On each panel, Lobatto's rule with the roots r and the weights w on [-1, 1] gives

    ∫ g over (a, b) ≈ h Σ w g(a + h (r + 1)),    h = (b - a) / 2.

Its nodes include the ends, so no jump can lie outside them. The two highest Legendre coefficients
of the polynomial through them stand for its error.

The nodes cannot see what lies between them. But derived bounds hold log f, and s, in a band about a
line. Let M be the greatest mass that the bound allows on the panel. If a band reaches a distance d
beyond all the nodes, on either side, then the nodes may have missed

    min(d, 1) M  of ∫ f,    or    d M  of ∫ f s.

The score is *blind* on a panel if it has no bound, or if its band is about as wide on a sliver of
the panel, so that no cut would narrow it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxmc import bounds
from jaxmc.autodiff.directional import Score, as_point
from jaxmc.measures.product import Region
from jaxmc.search.regions import upper_bound
from jaxmc.tracing.problem import Problem
from jaxmc.xla.vmap_rules import greatest

NODES = 7
_LAST = legendre.Legendre.basis(NODES - 1)
_ROOTS = np.r_[-1, _LAST.deriv().roots(), 1]
_WEIGHTS = 2 / (NODES * (NODES - 1) * _LAST(_ROOTS) ** 2)
# From the terms of the rule's sum to the two coefficients, in the units of that sum.
_NULL_RULES = np.stack([legendre.Legendre.basis(NODES - n)(_ROOTS) for n in (1, 2)], 1)
_INSIDE = 1 - 2.0**-20  # A jump at the edge of a panel belongs to neither side.

PARTS = 4  # of a panel that is cut
# A panel that has no finite bound after this many rounds holds a pole, and is judged by its nodes.
_POLE_DEPTH = 10
_SLIVER = 2.0**-10  # of a panel


class Panels(NamedTuple):
    """In order. Those beyond the ones in use are empty, at the upper end. C is for directions."""

    low: Array  # [panels]
    high: Array
    depth: Array  # the rounds that have cut it
    log_mass: Array
    # [panels, 1 + C], the log of what bounds leave room for beyond the nodes: of ∫ f, and of ∫ f s
    log_hidden: Array
    log_band: Array  # the same for the whole width of the bands, which holds for any nodes
    blind: Array  # [panels, C]
    error: Array  # the coefficients of p, over its mass
    heights: Array  # [panels, NODES], the log density with the base's; -inf where it has no mass
    mean: Array  # [panels, C], of s; NaN if s is not finite where the mass is
    deviation: Array  # [panels, C], the mean of |s - mean|
    score_error: Array  # [panels, C], the coefficients of p (s - mean), over its mass


def nodes(start: Array, end: Array) -> tuple[Array, Array]:
    """Lobatto's nodes and weights `[n, NODES]` for `n` intervals."""
    half = (end / 2 - start / 2)[:, None]
    roots, weights = (jnp.asarray(a[None], start.dtype) for a in (_ROOTS * _INSIDE + 1, _WEIGHTS))
    return start[:, None] + half * roots, half * weights


def quarters(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """`[4 n]` parts of `[n]` panels, cut as a search would cut them."""

    def middle(*ends: Array) -> Array:
        parts, _ = problem.base.split(Region(*(as_point(problem, end) for end in ends)))
        return jax.tree.leaves(parts.high)[0][0].reshape(())

    for _ in range(2):
        cut = jax.vmap(middle)(low, high)
        low, high = jnp.stack([low, cut], 1).ravel(), jnp.stack([cut, high], 1).ravel()
    return low, high


def _distances(band: bounds.Enclosure, x: Array, values: Array) -> Array:
    """`[2, C]`: how far a band reaches beyond the `[NODES, C]` values at `x`, and its width."""
    rest = values - band.slope.reshape(1, -1) * (x - x[NODES // 2])[:, None]
    # A node without mass is itself the sign of a wall, which the first test resolves.
    least = rest.min(0)
    under = jnp.where(least > -jnp.inf, least - band.below, 0)
    both = jnp.maximum(band.above - rest.max(0), under), (band.above - band.below).reshape(-1)
    return jnp.where(jnp.stack(both) < jnp.inf, jnp.maximum(jnp.stack(both), 0), jnp.inf)


def _of_density(problem: Problem, ends: tuple, x: Array, densities: Array) -> tuple[Array, Array]:
    """An upper bound of the log density on a panel, and its `_distances`."""
    region = Region(*(as_point(problem, end) for end in ends))
    if problem.given_bound is None:
        band = bounds.enclose_sloped(problem.log_density, *region)
        return band.upper, _distances(band, x, densities[:, None])
    upper, _ = upper_bound(problem, region)
    return upper, jnp.array([[jnp.maximum(upper - densities.max(), 0)], [jnp.inf]], x.dtype)


def _of_score(score: Score, x: Array, slopes: Array, probes: Array) -> tuple[Array, Array]:
    """The `_distances` of `[n]` panels, and `Panels.blind`. A sliver is tried if it `probes`."""
    found = jnp.zeros((2, len(x), 2, score.count), x.dtype)
    if (enclose := score.enclose) is None:
        return found[0] + jnp.inf, found[0, :, 0] == 0
    # Between the outer nodes, so as to leave out a jump or a pole on the very edge.
    whole = x[:, np.array([0, NODES - 1, NODES // 2])]
    sliver = x[:, 2:3] + _SLIVER * (whole - whole[:, 2:])

    def bound(turn: Array, found: Array) -> Array:
        bands = jax.vmap(enclose)(*jnp.where(turn == 0, whole, sliver).T)
        return lax.dynamic_update_index_in_dim(
            found, jax.vmap(_distances)(bands, x, slopes), turn, 0
        )

    found = lax.fori_loop(np.int32(0), 1 + greatest(probes).astype(np.int32), bound, found)
    return found[0], probes & (found[1, :, 1] >= found[0, :, 0] / PARTS)


def measured_parts(
    problem: Problem, score: Score, parents: Panels, wide: Array, probes: Array
) -> Panels:
    """The parts of some panels. Unless a panel's bands are `wide`, its parts inherit them."""
    low, high = quarters(problem, parents.low, parents.high)
    parents, wide = jax.tree.map(lambda leaf: leaf.repeat(PARTS, 0), (parents, wide))
    depth = parents.depth + 1
    x, weights = nodes(low, high)
    found = jax.tree.map(lambda a: a.reshape(x.shape + a.shape[1:]), jax.vmap(score.at)(x.ravel()))
    densities, heights = (jnp.where(a < jnp.inf, a, -jnp.inf) for a in found[:2])
    known = jnp.isfinite(found.score)
    slopes = jnp.where(known, found.score, 0)

    @jax.vmap
    def log_base(*ends: Array) -> Array:
        return problem.base.log_mass(Region(*(as_point(problem, end) for end in ends)))

    log_widths, deep = log_base(low, high), depth >= _POLE_DEPTH
    share = jnp.fmax(log_widths - log_base(parents.low, parents.high), -jnp.inf)
    band = parents.log_band + share[:, None]
    inherited = band, band, parents.blind, jnp.zeros_like(deep)

    def bounded() -> tuple:
        upper, shares = jax.vmap(functools.partial(_of_density, problem))((low, high), x, densities)
        distances, blind = _of_score(score, x, slopes, probes)
        # A score without a finite bound is still a float, unless it has a pole.
        most = jnp.where(deep[:, None, None] & ~blind[:, None], 0, jnp.finfo(x.dtype).max)
        distances = jnp.where(distances < jnp.inf, distances, most)
        factors = jnp.concatenate([jnp.where(shares < 1, shares, 1), distances], 2)
        room, pole = (log_widths + upper)[:, None, None], (upper == jnp.inf) & deep
        logs = jnp.where(room == jnp.inf, room, room + jnp.log(factors))
        logs = jnp.where((pole | (low == high))[:, None, None] | jnp.isnan(logs), -jnp.inf, logs)
        own = zip((logs[:, 0], logs[:, 1], blind), inherited, strict=False)
        return *(jnp.where((wide | deep)[:, None], new, old) for new, old in own), pole

    needed = greatest((wide | deep).any())
    hidden, band, blind, pole = lax.cond(needed, bounded, lambda: inherited)
    # A node beside a pole would stand for far more than its share.
    heights = jnp.where(pole[:, None] & (np.abs(_ROOTS) == 1)[None], -jnp.inf, heights)
    terms = heights + jnp.log(weights)
    log_mass = jax.nn.logsumexp(terms, 1)
    shares = jnp.where(terms > -jnp.inf, jnp.exp(terms - log_mass[:, None]), 0)[..., None]
    shares /= jnp.maximum(shares.sum(1, keepdims=True), 0.5)  # A large `log_mass` is rounded.
    mean = (shares * slopes).sum(1)
    apart = jnp.where(shares > 0, shares * (slopes - mean[:, None]), 0)
    spoilt = (~known & (shares > float(jnp.finfo(x.dtype).eps))).any(1)

    def coefficients(terms: Array) -> Array:
        columns = [terms[:, at] for at in range(NODES)]
        products = (map(jnp.multiply, rule, columns) for rule in _NULL_RULES.T.tolist())
        highest, second = (functools.reduce(jnp.add, each) for each in products)
        return jnp.abs(highest) + jnp.abs(second)

    error, mean = coefficients(shares[..., 0]), jnp.where(spoilt, jnp.nan, mean)
    of_score = mean, jnp.abs(apart).sum(1), coefficients(apart)
    return Panels(low, high, depth, log_mass, hidden, band, blind, error, heights, *of_score)

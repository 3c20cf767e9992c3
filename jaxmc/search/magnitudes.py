"""At what magnitude a target has its mass, along each long side of a `Box`.

A `Box` says nothing of units, so it is cut outwards in steps of about 1, and up to a fixed edge.
That fails for mass at 1e30. Here the density f is probed at distances t from the centre c that
cover the range of floats, one coordinate at a time. The log mass per e-fold of distance is

    h(t) = log f(c ± t) + log t.

The t where h peaks becomes the coordinate's unit. An infinite end gets an edge beyond the last t
where h is not negligible or f rises again. Neither changes the law of a certified draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc import tuning
from jaxmc.batching.rows import each_row
from jaxmc.measures.base import LONG_SIDE, SHELL, edge, farthest_edge
from jaxmc.measures.box import Box, SurveyedBox
from jaxmc.measures.product import Product, finest
from jaxmc.search.limits import MARGIN
from jaxmc.tracing.problem import Problem

# By the bytes of a float, how many distances lie before the usual outermost shell and beyond it.
_PROBES = {4: (28, 36), 8: (80, 176)}
# A second sweep finds a location whose scale was unknown in the first.
_SWEEPS = 2
# In nats: this far below its peak h is negligible, and a rise of f by this much is another mode.
_NEGLIGIBLE, _RISE = MARGIN + 7, 8.0
# A moved edge lies this many times beyond the last probe that mattered, if f is finite there.
_HEADROOM = 2.0**24
# Units this far apart defeat a search that cuts the widest side.
_DISPARATE = 2.0**30
# A unit within this factor of 1 is as good as 1.
_ORDINARY = 2.0**20


class _Survey(NamedTuple):
    """Of the `D` coordinates of all boxes."""

    x: Array  # [D], the best probe so far
    unit: Array  # [D]
    edges: Array  # [2, D], the finite support


def _distances(dtype: np.dtype) -> np.ndarray:
    inner, outer = _PROBES[dtype.itemsize]
    least, shell, most = np.log2([finest(dtype), edge(dtype) * SHELL, farthest_edge(dtype)])
    powers = np.r_[np.linspace(least, shell, inner + 1)[:-1], np.linspace(shell, most, outer)]
    return np.exp2(powers.round()).astype(dtype)


def _survey(keep_cuts: bool, problem: Problem) -> list[tuple[Array, Array, Array]]:
    """For each `Box`, its unit and the two ends of its finite support."""
    base, dtype = problem.base, problem.base.float_dtype
    boxes = {at: box for at, box in enumerate(base.factors) if type(box) is Box}
    point = jax.tree.leaves(base.ordinary_point())
    with jax.numpy_dtype_promotion("standard"):
        start, unravel = ravel_pytree([point[at] for at in boxes])

    def flat(method: str) -> Array:
        pairs = [jnp.stack(getattr(box, method)()).reshape(2, -1) for box in boxes.values()]
        return jnp.concatenate([pair.astype(start.dtype) for pair in pairs], axis=1)

    def log_density(vector: Array) -> Array:
        leaves = dict(enumerate(point)) | dict(zip(boxes, unravel(vector), strict=True))
        return problem.log_density(base.unflatten(leaves.values()))

    support, root, core = flat("support"), flat("finite_support"), flat("inside_shells")
    center, size, distances = flat("landmarks")[0], len(start), _distances(start.dtype)
    long, signs = support[1] - support[0] > LONG_SIDE, np.array([-1, 1], start.dtype)
    together = tuning.current().fit(problem.elements, 2 * len(distances))

    def probe(index: Array, found: _Survey) -> _Survey:
        axis = lax.rem(index, np.int32(size))
        here = (np.arange(size, dtype=np.int32) == axis) & long
        places = center[axis] + signs[:, None] * distances[None]  # [2, distances]
        points = jnp.where(here[None], places.reshape(-1, 1), found.x[None])
        values = lax.map(jax.vmap(log_density), points.reshape(-1, together, size))
        values = values.reshape(places.shape)
        known = jnp.isfinite(values) & (support[0, axis] < places) & (places < support[1, axis])
        values = jnp.where(known, values, -jnp.inf)
        heights = values + np.log(distances).astype(dtype)[None]
        peak = heights.max()
        best = known & (heights == peak)

        # Each side has its own shell. A short step from a large finite end rounds to that end.
        far = jnp.stack([places[0] <= core[0, axis], places[1] >= core[1, axis]])
        trough = lax.cummin(jnp.where(far, values, jnp.inf), axis=1)
        matters = known & far & ((heights > peak - _NEGLIGIBLE) | (values > trough + _RISE))
        # Beyond the last finite value, a density that overflows looks like one that has ended.
        wanted, finite = (jnp.where(mask, jnp.abs(places), 0).max(1) for mask in (matters, known))
        reach = jnp.minimum(jnp.minimum(wanted * _HEADROOM, finite), farthest_edge(start.dtype))
        edges = signs * jnp.maximum(reach, signs * root[:, axis])
        # A tail that matters at both the usual edge and the last probe is improper for either.
        near_peak = jnp.where(far, -jnp.inf, heights).max()
        first = far & ~jnp.roll(far, 1, 1) & (heights > near_peak - _NEGLIGIBLE)
        improper = (first.any(1) & (wanted == finite)).any()
        moves = here & known.any() & ~improper
        return _Survey(
            jnp.where(moves, jnp.where(best, places, -jnp.inf).max(), found.x),
            jnp.where(moves, jnp.where(best, distances[None], 0).max(), found.unit),
            jnp.where(moves[None] & jnp.isinf(support), edges[:, None], found.edges),
        )

    rounds = jnp.where(long.any(), np.int32(size * min(size, _SWEEPS)), np.int32(0))
    _, unit, edges = lax.fori_loop(
        np.int32(0), rounds, probe, _Survey(start, jnp.ones_like(start), root)
    )
    needed = (unit > _ORDINARY) | (unit < 1 / _ORDINARY)
    if keep_cuts:
        units = unit if size == base.size else jnp.append(unit, jnp.ones(1, unit.dtype))
        moved = (jnp.isinf(support) & (jnp.abs(edges) > edge(start.dtype))).any()
        needed &= moved | (units.max() / _DISPARATE > units.min())
    return list(zip(*map(unravel, (jnp.where(needed, unit, 1), *edges)), strict=True))


def _with_units(problem: Problem, found: list[tuple[Array, Array, Array]]) -> Problem:
    factors, results = problem.base.factors, iter(found)
    for at, box in enumerate(factors):
        if type(box) is Box:
            unit, low, high = next(results)
            factors[at] = SurveyedBox(box, unit, (low, high))
    return problem._replace(base=Product(problem.base.unflatten(factors)))


def _has_box(problem: Problem) -> bool:
    return any(type(factor) is Box for factor in problem.base.factors)


def for_envelope(problem: Problem) -> Problem:
    """The problem of one row, with units and edges that suit its mass."""
    return _with_units(problem, _survey(False, problem)) if _has_box(problem) else problem


def for_search(problem: Problem) -> Problem:
    """The same under any `vmap`. Cuts decide A*'s draws, so they change only where they must."""
    if not _has_box(problem):
        return problem
    elements = 2 * len(_distances(problem.base.float_dtype)) * problem.elements
    return _with_units(problem, each_row(_survey, (True,), (problem,), elements))

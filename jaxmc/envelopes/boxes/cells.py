"""One cell of an envelope: a box in z, with a plane above the log density and one below it.

Around an anchor a in the box, `bounds` encloses the log density f, with the base's, in an affine
form

    s · (z - a) + below  ≤  f(z)  ≤  s · (z - a) + above.

The right side is the log envelope and the left the squeeze, as in adaptive rejection sampling
(Gilks and Wild 1992), but f need not be concave. Of several such planes, a cell keeps the
*lightest*: the one with the least mass. The planes slope along the *tilted* coordinates alone, and
the rest are drawn from the base: see `parts`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree
from jaxmc.envelopes.boxes import anchors
from jaxmc.envelopes.boxes.proposals import point
from jaxmc.envelopes.boxes.whitening import Whitening, image, rounding
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.planes import Plane
from jaxmc.measures.normal import Normal
from jaxmc.measures.product import Region
from jaxmc.search.regions import enclose, upper_bound
from jaxmc.tracing.problem import Problem

# A plane this far above the density at its own anchor is held up by the far ends of its box.
_LOOSE = 0.25
# In a box that is this many e-folds nearer to a singular end than the centre is, the gradient
# changes too fast to guide the anchor.
_STEEP_FOLDS = 0.5
# Roundings, in ε, of a sum of products and of a quadratic.
_SUM_ULPS, _QUADRATIC_ULPS = 4, 8


class Cell(NamedTuple):
    plane: Plane
    rest: Region | None  # the coordinates that are not tilted
    anchor: Array  # [D], where the plane was taken
    gradient: Array  # [D], at the anchor; the plane may be flatter
    loose: Array  # [], whether the plane is well above the density at the anchor
    depth: Array  # []

    @property
    def corner_of_rest(self) -> list:
        return self.rest.low if self.rest else []


def root(parts: Parts, whitening: Whitening) -> Cell:
    unknown = jnp.full((), jnp.inf, parts.float_dtype)
    plane = Plane(whitening.low, whitening.high, jnp.zeros_like(whitening.low), unknown, unknown)
    rest = parts.rest.root() if parts.rest else None
    return Cell(plane, rest, whitening.center, plane.slope, jnp.bool(True), jnp.int32(0))


def _anchor(problem: Problem, parts: Parts, whitening: Whitening, cell: Cell) -> Array:
    """From the parent's anchor and gradient. In one or two dimensions they are guide enough."""
    box = cell.plane.low, cell.plane.high

    def log_density(z: Array) -> Array:
        x = point(parts, whitening, z, cell.corner_of_rest)
        return problem.log_density(x) + parts.log_density(x)

    if parts.size <= 2 or problem.given_bound is not None:
        anchor = anchors.step(cell.anchor, cell.gradient, whitening.scale, *box)
    else:
        anchor = anchors.search(log_density, cell.anchor, cell.gradient, whitening.scale, *box)
    if whitening.singular is None:
        return anchor
    logs = whitening.in_logarithms(*box)
    central = anchors.step(whitening.center, jnp.zeros_like(anchor), whitening.scale, *box)
    return jnp.where((logs.applies & (logs.folds > _STEEP_FOLDS)).any(), central, anchor)


def _base_anchor(parts: Parts, whitening: Whitening, cell: Cell) -> Array:
    def log_density(z: Array) -> Array:
        return parts.log_density(point(parts, whitening, z, cell.corner_of_rest))

    start = whitening.base_center, jnp.zeros_like(cell.anchor), whitening.base_scale
    return anchors.search(log_density, *start, cell.plane.low, cell.plane.high)


def _inputs(
    parts: Parts, whitening: Whitening, cell: Cell
) -> tuple[bounds.Enclosure, Array, Array]:
    """The enclosure of the tilted `x`, and whether the cell leaves or misses the support."""
    low, high = cell.plane.low, cell.plane.high
    center, leaves, misses = whitening.to_x(cell.anchor), jnp.bool(False), jnp.bool(False)
    slope, below, above = jnp.eye(parts.size, dtype=parts.float_dtype), center, center
    if whitening.shear is not None:
        start, end = whitening.support
        low, high = image(whitening.shear, low, high)
        leaves, misses = ((low < start) | (high > end)).any(), ((high < start) | (low > end)).any()
        low, high = jnp.clip(low, start, end), jnp.clip(high, start, end)
        slack = rounding(whitening.shear, jnp.abs(cell.anchor))
        slope, below, above = whitening.shear.T, center - slack, center + slack
    return bounds.Enclosure(low, high, slope, below, above, center), leaves, misses


def _quadratic(parts: Parts, x: bounds.Enclosure, roots: Array, rest: list) -> bounds.Enclosure:
    """A normal or flat base, in closed form: a fraction of the program that its bound would be."""

    def log_density(vector: Array) -> Array:
        return parts.log_density(parts.join(vector, rest))

    value, gradient = jax.value_and_grad(log_density)(x.center)
    slope = (x.slope * gradient[None]).sum(1)
    drop = ((roots * jnp.maximum(x.upper - x.center, x.center - x.lower)) ** 2).sum() / 2
    eps = _QUADRATIC_ULPS * float(jnp.finfo(value.dtype).eps)
    slack = eps * jnp.abs(value) + (jnp.abs(gradient) * (x.above - x.center)).sum()
    # Where the tangent overflows, the point nearest to the mode gives a flat bound.
    usable = jnp.isfinite(slack) & jnp.isfinite(slope).all()
    highest = log_density(jnp.clip(parts.landmarks()[0], x.lower, x.upper))
    above = jnp.where(usable, value + slack, highest * (1 + eps * jnp.sign(highest)))
    below = jnp.where(usable, value - slack - drop * (1 + eps), -jnp.inf)
    return bounds.Enclosure(-jnp.inf, jnp.inf, jnp.where(usable, slope, 0), below, above, value)


class _Tangents:
    """Bounds on a cell, as affine forms around its anchor."""

    def __init__(self, parts: Parts, whitening: Whitening, cell: Cell) -> None:
        self.parts, self.box = parts, (cell.plane.low, cell.plane.high)
        tilted, self.leaves, self.misses = _inputs(parts, whitening, cell)
        self.x = parts.join(tilted, list(map(bounds.Enclosure, *cell.rest)) if cell.rest else [])
        self.offsets = cell.plane.low - cell.anchor, cell.plane.high - cell.anchor
        roots = parts.precision_roots()
        if roots is None or not any(isinstance(factor, Normal) for factor in parts.base.factors):
            self.base = self.enclose(parts.log_density, [False] * len(parts.base.factors))
        else:
            self.base = _quadratic(parts, tilted, roots, cell.corner_of_rest)

    def enclose(self, fn: Callable[[PyTree], Array], tracked: list[bool]) -> bounds.Enclosure:
        result = enclose(fn, self.x, self.offsets, tracked)
        if result.slope is not None:
            return result
        return _flat(result.lower, result.upper, self.parts)._replace(undefined=result.undefined)

    def plane(self, density: bounds.Enclosure) -> Plane:
        """Above the sum of the base's log density and this one."""
        base, (down, up) = self.base, self.offsets
        slope, above = density.slope + base.slope, density.above + base.above
        rise = jnp.maximum(slope * down, slope * up).sum()
        limits = jnp.finfo(self.parts.float_dtype)
        # An offset below the least normal float is flushed to 0, which a huge slope makes felt.
        slack = _SUM_ULPS * (float(limits.eps) * rise + float(limits.tiny) * jnp.abs(slope).sum())
        top = jnp.where(self.misses | (density.upper == -jnp.inf), -jnp.inf, above + rise + slack)
        gap = (density.above - density.below) + (base.above - base.below) + 2 * slack
        return Plane(*self.box, slope, top, jnp.where(self.leaves | ~(gap >= 0), jnp.inf, gap))


def bounded(problem: Problem, whitening: Whitening, cell: Cell) -> tuple[Cell, Array]:
    """The cell with the lightest of several planes, and whether the density may be NaN in it."""
    parts, derived = Parts(problem.base), problem.given_bound is None
    cell = cell._replace(anchor=_anchor(problem, parts, whitening, cell))
    tangents = _Tangents(parts, whitening, cell)
    if derived:
        density = tangents.enclose(problem.log_density, problem.base.counts)
    else:
        is_end = lambda node: isinstance(node, bounds.Enclosure)  # noqa: E731
        ends = (jax.tree.map(lambda e, i=i: e[i], tangents.x, is_leaf=is_end) for i in (0, 1))
        density = _flat(-jnp.inf, upper_bound(problem, Region(*ends))[0], parts)

    sloped, interval = tangents.plane(density), _flat(density.lower, density.upper, parts)
    best = tangents.plane(interval).or_lighter(sloped)
    if derived and parts.size > 2:
        # Where the density has only an interval, the base wants a tangent at its own best point.
        on_base = _Tangents(
            parts, whitening, cell._replace(anchor=_base_anchor(parts, whitening, cell))
        )
        best = best.or_lighter(on_base.plane(interval))
    if derived:
        best = best.or_lighter(cell.plane)
    undefined = jnp.bool(False) if density.undefined is None else density.undefined
    undefined &= ~tangents.misses
    unknown = jnp.isnan(best.top) & derived
    best = best._replace(
        slope=jnp.where(jnp.isfinite(best.slope), best.slope, 0.0),
        top=jnp.where(unknown, jnp.inf, best.top),
        gap=jnp.where(undefined | unknown, jnp.inf, best.gap),
    )
    loose = ~(density.above - density.center < _LOOSE)
    return cell._replace(plane=best, gradient=jnp.nan_to_num(sloped.slope), loose=loose), undefined


def _flat(lower: object, upper: object, parts: Parts) -> bounds.Enclosure:
    lower, upper = (jnp.asarray(end, parts.float_dtype) for end in (lower, upper))
    return bounds.Enclosure(
        lower, upper, jnp.zeros(parts.size, parts.float_dtype), lower, upper, lower
    )

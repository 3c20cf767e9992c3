"""One cell of an envelope: a box in `z`, with a plane above the log density and one below it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree
from jaxmc.measures.base import cut_outwards
from jaxmc.measures.product import Region, can_cut
from jaxmc.samplers.envelopes import anchors
from jaxmc.samplers.envelopes.chart import Chart, image, rounding
from jaxmc.samplers.envelopes.parts import Parts
from jaxmc.samplers.problem import Problem

# A plane this far above the density at its own anchor is held up by the far ends of its box.
_LOOSE = 0.25


class Plane(NamedTuple):
    """The log envelope on a box. It is `top` at the box's uphill corner."""

    low: Array  # [D]
    high: Array  # [D]
    slope: Array  # [D]
    top: Array
    gap: Array  # the squeeze is this far below the envelope; inf if there is none

    @property
    def corner(self) -> Array:
        return jnp.where(self.slope > 0, self.high, self.low)

    def falls(self) -> tuple[Array, Array]:
        """Along each axis, the distance of one e-fold, and the share of it that the box holds."""
        half = self.high / 2 - self.low / 2
        # A flat axis is a slope too gentle to tell from none.
        folds = jnp.clip(2 * jnp.abs(self.slope) * half, float(jnp.finfo(half.dtype).eps) / 4, 50.0)
        length = jnp.where(folds < 50, 2 * half / folds, 1 / jnp.abs(self.slope))
        return length, -jnp.expm1(-folds)

    def log_mass(self) -> Array:
        length, share = self.falls()
        return jnp.where(self.top > -jnp.inf, self.top + jnp.log(length * share).sum(), -jnp.inf)


class Cell(NamedTuple):
    plane: Plane
    rest: Region | None  # the coordinates that are not tilted
    anchor: Array  # [D], where the plane was taken
    gradient: Array  # [D], at the anchor; the plane may be flatter
    loose: Array
    depth: Array


def root(parts: Parts, chart: Chart) -> Cell:
    unknown = jnp.full((), jnp.inf, parts.real)
    plane = Plane(chart.low, chart.high, jnp.zeros_like(chart.low), unknown, unknown)
    rest = parts.rest.root() if parts.rest else None
    return Cell(plane, rest, chart.center, plane.slope, jnp.bool(True), jnp.int32(0))


def halves(parts: Parts, chart: Chart, cell: Cell) -> tuple[Cell, Array]:
    """Both sides of a cut, stacked and not yet bounded, and whether the cell cannot be cut."""
    low, high, slope = cell.plane.low, cell.plane.high, cell.gradient
    width, position = cut_outwards(low, high, chart.center, chart.scale)
    position = jnp.where(can_cut(low, high, position), position, low / 2 + high / 2)
    near = jnp.maximum(jnp.maximum(low - chart.center, chart.center - high), 0.0) / chart.scale
    # A true tangent errs only where the envelope has its mass; a loose plane, on the whole box.
    spread = jax.lax.rsqrt(1 / jnp.minimum(width, 1e15) ** 2 + (slope * chart.scale) ** 2 / 8)
    uphill = jnp.where(slope > 0, high - cell.anchor, cell.anchor - low) / chart.scale
    extent = jnp.where(cell.loose, width, jnp.maximum(spread, uphill) + 1e-30)
    urgency = jnp.where(extent > 4 * (1 + near), 1e20 + 1e22 / (1 + near), extent)
    urgency = jnp.where(can_cut(low, high, position), urgency, -1.0)
    highest = urgency.max(initial=-1.0)
    axes = np.arange(parts.size, dtype=np.int32)
    chosen = (axes == jnp.where(urgency == highest, axes, parts.size).min(initial=parts.size)) & (
        highest >= 0
    )

    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cell._replace(depth=cell.depth + 1))
    atom = highest < 0
    if parts.rest and cell.rest:
        # Widths of integers and of reals do not compare, so the two kinds take turns.
        regions, fixed = parts.rest.split(cell.rest)
        turn = ~fixed & (atom | (cell.depth % 2 == 0))
        both = both._replace(
            rest=jax.tree.map(lambda a, b: jnp.where(turn, a, b), regions, both.rest)
        )
        chosen, atom = chosen & ~turn, atom & fixed
    lows = jnp.stack([low, jnp.where(chosen, position, low)])
    highs = jnp.stack([jnp.where(chosen, position, high), high])
    return both._replace(plane=both.plane._replace(low=lows, high=highs)), atom


def _anchor(problem: Problem, parts: Parts, chart: Chart, cell: Cell) -> Array:
    """From the parent's anchor and gradient. In one or two dimensions they are guide enough."""
    start = cell.anchor, cell.gradient, chart.scale, cell.plane.low, cell.plane.high
    if parts.size <= 2 or problem.given_bound is not None:
        return anchors.step(*start)

    def log_density(z: Array) -> Array:
        x = parts.base.inside(parts.join(chart.to_x(z), cell.rest.low if cell.rest else []))
        return problem.log_density(x) + parts.log_density(x)

    return anchors.search(log_density, *start)


def _inputs(parts: Parts, chart: Chart, cell: Cell) -> tuple[PyTree, Array, Array]:
    """The enclosure of `x` on the cell, and whether the cell leaves or misses the support."""
    low, high = cell.plane.low, cell.plane.high
    center, leaves, misses = chart.to_x(cell.anchor), jnp.bool(False), jnp.bool(False)
    slope, below, above = jnp.eye(parts.size, dtype=parts.real), center, center
    if chart.shear is not None:
        start, end = map(parts.flatten, parts.base.root())
        low, high = image(chart.shear, low, high)
        leaves, misses = ((low < start) | (high > end)).any(), ((high < start) | (low > end)).any()
        low, high = jnp.clip(low, start, end), jnp.clip(high, start, end)
        slack = rounding(chart.shear, jnp.abs(cell.anchor))
        slope, below, above = chart.shear.T, center - slack, center + slack
    rest = list(map(bounds.Enclosure, *cell.rest)) if cell.rest else []
    return (
        parts.join(bounds.Enclosure(low, high, slope, below, above, center), rest),
        leaves,
        misses,
    )


def bounded(problem: Problem, chart: Chart, cell: Cell) -> tuple[Cell, Array]:
    """The cell with a plane of its own, and whether the density may be NaN in it."""
    parts = Parts(problem.base)
    cell = cell._replace(anchor=_anchor(problem, parts, chart, cell))
    low, high = cell.plane.low, cell.plane.high
    x, leaves, misses = _inputs(parts, chart, cell)
    offsets = (low - cell.anchor, high - cell.anchor)

    def enclose(fn: object) -> bounds.Enclosure:
        result = bounds.propagate(fn, x, offsets if parts.size else None)  # type: ignore[arg-type]
        if result.slope is None:
            return _flat(result.lower, result.upper, parts)._replace(undefined=result.undefined)
        return result

    base = enclose(parts.log_density)
    if problem.given_bound is None:
        density = enclose(problem.log_density)
    else:
        is_end = lambda node: isinstance(node, bounds.Enclosure)  # noqa: E731
        ends = (jax.tree.map(lambda e, side=side: e[side], x, is_leaf=is_end) for side in (0, 1))
        density = _flat(-jnp.inf, problem.bound(Region(*ends))[0], parts)

    def plane(form: bounds.Enclosure) -> Plane:
        slope, above = form.slope + base.slope, form.above + base.above
        rise = jnp.maximum(slope * offsets[0], slope * offsets[1]).sum()
        slack = 4 * float(jnp.finfo(parts.real).eps) * rise
        top = jnp.where(misses | (density.upper == -jnp.inf), -jnp.inf, above + rise + slack)
        gap = (form.above - form.below) + (base.above - base.below) + 2 * slack
        return Plane(low, high, slope, top, jnp.where(leaves | ~(gap >= 0), jnp.inf, gap))

    sloped, flat = plane(density), plane(_flat(density.lower, density.upper, parts))
    better = (sloped.log_mass() < flat.log_mass()) | jnp.isnan(flat.top)
    best = jax.tree.map(lambda a, b: jnp.where(better, a, b), sloped, flat)
    undefined = jnp.bool(False) if density.undefined is None else density.undefined & ~misses
    unknown = jnp.isnan(best.top) & (problem.given_bound is None)
    best = best._replace(
        slope=jnp.where(jnp.isfinite(best.slope), best.slope, 0.0),
        top=jnp.where(unknown, jnp.inf, best.top),
        gap=jnp.where(undefined | unknown, jnp.inf, best.gap),
    )
    loose = ~(density.above - density.center < _LOOSE)
    return cell._replace(plane=best, gradient=jnp.nan_to_num(sloped.slope), loose=loose), undefined


def _flat(lower: object, upper: object, parts: Parts) -> bounds.Enclosure:
    lower, upper = (jnp.asarray(end, parts.real) for end in (lower, upper))
    return bounds.Enclosure(lower, upper, jnp.zeros(parts.size, parts.real), lower, upper, lower)

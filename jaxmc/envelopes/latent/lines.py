"""Lines in t that are above each term g_i(t, θ) for every θ of one cell.

The cell is an interval of the one outer coordinate u. For any slopes s_i, the lines are above

    g_i(t, u) - s_i (u - anchor),

and Σ s_i (u - anchor) is left for the cell's plane. A sheet (`bounds/sheets.py`) is linear in u, so
its two ends decide. Their maximum is convex in t, and so is under its chord.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import bounds
from jaxmc.bounds import sheets
from jaxmc.bounds.sheets import Between, Sheet
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.transport import hulls
from jaxmc.structure import formulas
from jaxmc.structure.expansion import Atom
from jaxmc.structure.formulas import Formula
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import barrier

# The roundings of a sum in stages, as shares of its addends.
_SUM_ULPS = 8


def _weighted(weights: Array, x: Between, side: int) -> Sheet:
    """`[2, size]`, with room for adding up the elements of a leaf that share their term."""
    found, shape = sheets.scale(weights, x).side(side), (2, weights.size)
    return found.map(lambda a: jnp.broadcast_to(sheets.rounded(a, side, _SUM_ULPS), shape))


class Span(NamedTuple):
    """What the derived bounds say of one cell, before any t is known."""

    ridges: RidgeSum
    offsets: Array  # [2, 1], from the anchor to the ends
    rest: bounds.Enclosure  # of h, with the Jacobian
    atoms: dict[Atom, Between]
    constants: Array  # [2, 2, n], below and above the parts that are free of t, at the two ends
    positive: Array  # whether each function of θ is whose logarithm is an atom

    def log_factors(self) -> tuple[Array, Array]:
        """Bounds on the logarithm of the largest factor in θ of any term."""
        ends = [self.offsets[:, 0] - math.inf]
        for atom, power in self.ridges.structure.log_factors:
            log = sheets.scale(float(power), self.atoms[atom])
            ends.append(jnp.stack([log.side(-1).level.min(), log.side(1).level.max()]))
        least, most = functools.reduce(jnp.maximum, ends)
        return least, most

    def _sheet(self, start: Array, stop: Array, anchor: Array, cautious: bool) -> Sheet:
        """`[2, n]`, above what depends on t in the dispersed leaves, on one segment of each."""

        def of_leaf(own: Formula, data: formulas.Data, w: Array, *segment: Array) -> Sheet:
            start, sign, width, anchor = segment
            t = sheets.exact(start, sign, anchor)

            def given(atom: Atom) -> Between:
                return t if atom.on_t else self.atoms[atom]

            found = formulas.enclosure(own.part(True), data, given, width, cautious)
            upper = _weighted(w, found, 1)
            return (
                upper._replace(slope=jnp.zeros_like(upper.level)) if upper.slope is None else upper
            )

        ridges = self.ridges
        assert ridges.dispersed is not None
        start, stop, anchor = (
            jnp.where(ridges.live, t, ridges.dispersed[1]) for t in (start, stop, anchor)
        )
        segment = start, jnp.sign(stop - start), sheets.rounded(jnp.abs(stop - start), 1), anchor
        return ridges.over_dispersed(of_leaf, *segment)

    def enclose(
        self, slopes: Array, start: Array, stop: Array, anchor: Array, shares: Array, cautious: bool
    ) -> bounds.Enclosure:
        """As `hulls.enclose`, for the `[n]` slopes s_i. There is no bound below."""
        sheet = jax.vmap(functools.partial(self._sheet, cautious=cautious))
        level, slope = barrier(sheet(start, stop, anchor))
        level += barrier(self.constants[1] - self.offsets * slopes[None])[None]
        width = jnp.abs(stop - start)
        first = sheets.rounded(level.max(1), 1)
        behind = jnp.where(width[:, None] > 0, (level - first[:, None]) / width[:, None], 0)
        rate = sheets.rounded((slope + behind).max(1), 1)
        above = first + sheets.rounded(rate * jnp.abs(anchor - start), 1, 2)
        upper, rate = first + jnp.maximum(rate, 0) * width, rate * jnp.sign(stop - start)
        if any(self.ridges.structure.general.values()):
            plain = hulls.enclose(self.ridges, start, stop, anchor, shares)
            upper, rate, above = upper + plain.upper, rate + plain.slope, above + plain.above
        none = jnp.full_like(above, -jnp.inf)
        return bounds.Enclosure(none, upper, rate, none, above)


def span(ridges: RidgeSum, signs: Array, ends: Array, anchor: Array) -> Span:
    """Of the cell with these `[2, 1]` ends."""
    structure = ridges.structure
    atoms = sorted(
        {own.atom for own in structure.dispersed_parts if own.atom and own.atom.on_outer}
    )

    def of_outer(u: list[Array]) -> tuple[Array, list[Array], list[Array]]:
        outer = axes.outer_at(structure, u, signs)
        at = ridges.at(outer)
        positive = [at.values(x.node) for x in atoms if x.kind == "log_outer" and x.node]
        return axes.rest(ridges, outer, u), list(map(at.of_atom, atoms)), positive

    rest, found, positive = barrier(bounds.enclose_sloped(of_outer, *map(list, (*ends, anchor))))
    offsets = ends - anchor[None]

    def between(x: bounds.Enclosure) -> Between:
        lines = {
            side: Sheet(
                sheets.rounded(level + sheets.rounded(x.slope[None] * offsets, side, 2), side)
            )
            for level, side in ((x.below, -1), (x.above, 1))
        }
        return Between(lines.__getitem__, x.center.reshape(1, 1))

    known = dict(zip(atoms, map(between, found), strict=True))

    def constants(own: Formula, data: formulas.Data, weights: Array) -> list[Array]:
        part = formulas.enclosure(own.part(False), data, known.__getitem__, 0 * weights, False)
        return [_weighted(weights, part, side).level for side in (-1, 1)]

    signed = jnp.array([(x.lower >= 0).all() for x in positive], bool).all()
    levels = barrier(jnp.stack(ridges.over_dispersed(constants)))
    return Span(ridges, offsets, rest, known, levels, signed)

"""A ridge sum in three parts: its rows, its Gaussian terms, and the few other terms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.envelopes.shells import reading
from jaxmc.envelopes.shells.chunks import over_rows
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.reading import Part, Reading, UnreadError
from jaxmc.envelopes.shells.rows import Rows
from jaxmc.gaussian.design import Design
from jaxmc.gaussian.factor import Quadratic
from jaxmc.structure.ridge_sum import RidgeSum, spans
from jaxmc.xla.fusion import matmul

#: The terms that are not rows are all evaluated at each proposal, so there must be few.
MOST_OTHERS = 4096


class Chunk(NamedTuple):
    """Some rows around a centre. Those that an earlier chunk has counted are not `new`."""

    rows: Rows
    new: Array
    directions: Array  # [chunk, d], the a_i
    whitened: Design  # [chunk, d], the Lᵀ a_i
    offsets: Array
    arguments: Array
    linear: Array

    def sum(self, values: Array) -> Array:
        return jnp.where(self.new, values, 0).sum()

    def gradient(self) -> Array:
        """`[d]`, in z."""
        slopes = self.linear - self.rows.total(lambda p: p.weight * p.gain * p.link.slope(p.shift))
        return self.whitened.transposed(jnp.where(self.new, slopes, 0))

    def grams(self, curvatures: Array) -> Array:
        """`[k, d, d]`, Σ w b bᵀ over the whitened rows b, for each of `[k, chunk]` curvatures w."""
        return self.whitened.grams(jnp.where(self.new[None], curvatures, 0))


class Regression(NamedTuple):
    ridges: RidgeSum
    reading: Reading  # of all general terms. Those that are others, or not live, have zeros.
    others: Others

    @staticmethod
    def of(ridges: RidgeSum) -> "Regression":
        """It raises `UnreadError` if there are no rows, or too many other terms."""
        structure, live = ridges.structure, ridges.live
        parts: list[Part] = []
        linear, concave = jnp.zeros_like(ridges.offsets), jnp.ones_like(live)
        unread, room, reason = [], MOST_OTHERS, "it has no terms on linear forms"
        for basis, span in spans(structure).items():
            if basis is structure.vector:
                unread.append(basis)
                continue
            try:
                own = reading.read(functools.partial(ridges.terms_on, basis), ridges.offsets[span])
            except UnreadError as error:
                if (room := room - basis.size) < 0:
                    raise
                unread, reason = [*unread, basis], str(error)
                continue

            def spread(values: Array, span: slice = span) -> Array:
                return jnp.where(live, jnp.pad(values, (span.start, len(live) - span.stop)), 0)

            parts += jax.tree.map(spread, own.parts)
            linear += spread(own.linear)
            concave &= spread((~own.concave).astype(linear.dtype)) == 0
        if not parts:
            raise UnreadError(reason)
        return Regression(ridges, Reading(parts, linear, concave), Others.of(ridges, tuple(unread)))

    @property
    def quadratic(self) -> Quadratic:
        return self.ridges.quadratic(self.ridges.gaussians().targets)

    def gaussian_part(self, centre: Array, factor: Array) -> tuple[Array, Array, Array]:
        """The Gaussian terms at the centre, their gradient in z, and their curvature."""
        quadratic = self.quadratic
        residuals, whitened = quadratic.residuals(centre), matmul(quadratic.rows, factor)
        value = quadratic.along(centre) - (residuals**2).sum() / 2
        gradient = quadratic.along(factor) - matmul(residuals, whitened)
        return value, gradient, matmul(whitened.T, whitened)

    def over_rows(self, centre: Array, factor: Array, visit: Callable[[Chunk], tuple]) -> tuple:
        """As `chunks.over_rows`, in the coordinates z of x = centre + factor z."""

        def own(chunk: PyTree, new: Array) -> tuple:
            directions, offsets, parts, linear = chunk
            whitened, t = matmul(directions, factor), matmul(directions, centre) + offsets
            rows = Rows.around(parts, t, jnp.sqrt((whitened**2).sum(1)))
            return visit(Chunk(rows, new, directions, Design(whitened), offsets, t, linear))

        arrays = self.ridges.rows, self.ridges.offsets, self.reading.parts, self.reading.linear
        return over_rows(own, arrays, 2 * len(centre))

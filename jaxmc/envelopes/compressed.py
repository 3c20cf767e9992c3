"""Judges the proposals of a model with very many normal rows by their compressed form.

The reading of such a model holds d + 1 rows, from one QR factorisation. The user's function reads
them all, and its float32 sum is too coarse for a ratio. So the envelope's own ratio is taken for a
constant density, that of the reading f at its typical point x₀, and

    log ratio(x) = that + (log f(x) - log f(x₀)) - lift,

with the difference from `tracing.differences`. The envelope's heights were rounded as f is, and the
lift raises them by a few such roundings. The ratios are now far more precise than that, so each
shows whether the lift was enough. With unknown scales, `latent.levelled` keeps that rounding small.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.bids import Bid, Bidder, Request
from jaxmc.envelopes.latent import levelled
from jaxmc.envelopes.protocol import Claims, Proposals, Report, Wrapper
from jaxmc.measures import Box
from jaxmc.measures.product import Product, flatten
from jaxmc.tracing.differences import difference
from jaxmc.tracing.problem import Problem
from jaxmc.tracing.rounding import DEVIATION
from jaxmc.xla.fusion import matmul

#: It serves from this many normal rows on, beside at most so many other terms and coordinates.
FEWEST_ROWS, _MOST_OTHERS = 1 << 14, 256
_LIFT_ULPS, _OFFSET_ULPS = 2, 8
# A log ratio may be above 0 by this many nats, and this many roundings of the difference.
_ROOM, _ROOM_ULPS = 0.01, 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rejudged:
    envelope: Any  # an `Envelope` with `ridges`, which reads the density by `ridges.log_joint`
    offset: Array  # what its ridge sum lacks of log f, if that is `Levelled`
    level: Array  # log f(x₀), less that
    lift: Array
    typical: PyTree
    report: Report
    touches = False

    @property
    def log_mass(self) -> Array:
        return self.offset + (self.envelope.log_mass + self.lift)

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        block, _ = self.envelope.pass_size(problem, draws)
        return block, block

    def _rise(self, problem: Problem, x: PyTree) -> Array:
        def reading(x: Array) -> Array:
            outer, inner, log_jacobian = self.envelope.ridges.coordinates(problem, x)
            return self.envelope.ridges.log_density(outer, inner) - log_jacobian

        return difference(reading, flatten(self.typical), flatten(x))

    def _flat(self, problem: Problem) -> Problem:
        """With the constant density, but for the places where f is 0 or NaN."""

        def density(x: PyTree) -> Array:
            rise = self._rise(problem, x)
            return jnp.where(jnp.isfinite(rise), self.level, rise)

        density.elements = problem.density.elements  # type: ignore[attr-defined]
        boxes = jax.tree.map(Box, *problem.base.support())
        return problem._replace(base=Product(boxes), density=density)  # type: ignore[arg-type]

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        """The envelope may take its ratio here already. Its squeeze would lack the rise."""
        return self.envelope.propose(self._flat(problem), seed, numbers)._replace(squeeze=None)

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, PyTree | None]:
        ratio, status, new = self.envelope.log_ratio(self._flat(problem), state)
        x = self.envelope.points(problem, state if new is None else new)
        rise = jax.vmap(lambda x: self._rise(problem, x))(x)
        ratio = jnp.where(ratio > -jnp.inf, ratio + rise - self.lift, ratio)
        too_high = ratio > _ROOM + _ROOM_ULPS * jnp.finfo(rise.dtype).eps * jnp.abs(rise)
        return ratio, jnp.where(too_high & (status == 0), np.int32(Status.IMPRECISE), status), new

    def points(self, problem: Problem, state: PyTree) -> PyTree:
        return self.envelope.points(problem, state)

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        """The draws follow the reading, so inside the base it must not be too high either."""
        found, x = self.envelope.claims(problem, points), jax.vmap(flatten)(points)
        low, high = (flatten(end)[None] for end in problem.base.support())
        inside = ((low < x) & (x < high)).all(1)
        reading, height = self.offset + found.reading, self.offset + (found.height + self.lift)
        squeeze = jnp.where(inside, reading - 2 * found.slack, -jnp.inf)
        return found._replace(height=height, squeeze=squeeze, reading=reading)


@dataclasses.dataclass(frozen=True)
class Compressed(Wrapper):
    """Judges the envelope of a method for ridge sums in this way."""

    def offset(self, ridges: Any) -> Array:
        """What the envelope's ridge sum lacks of log f."""
        return jnp.zeros_like(ridges.constant)

    def finish(self, problem: Problem, state: Any) -> Rejudged:
        built: Any = self.method.finish(problem, state)
        ridges, offset = built.ridges, self.offset(built.ridges)
        outer, inner, log_jacobian = ridges.coordinates(problem, flatten(built.typical))
        level = ridges.log_density(outer, inner) - log_jacobian - ridges.slack
        log_weights, targets = ridges.gaussians(outer)
        quadratic, eps = ridges.quadratic(targets).weighted(log_weights), jnp.finfo(level.dtype).eps
        size = jnp.abs(ridges.rest(outer)) + (quadratic.residuals(inner) ** 2).sum() / 2
        lift = jnp.where(size < jnp.inf, _LIFT_ULPS * eps * size, 0)
        # The factorisation is exact for columns that are off by a rounding. And within a deviation
        # of a scale, the terms of n rows change by about √n.
        moves = matmul(jnp.sqrt((quadratic.rows**2).sum(0)), jnp.abs(inner))
        moves += jnp.sqrt((quadratic.targets**2).sum()) + 2 * ridges.written_rows**0.5
        known, (lower, upper) = built.report, built.report.log_bounds
        room = lift + _OFFSET_ULPS * eps * jnp.abs(offset)
        known = known._replace(
            log_acceptance=known.log_acceptance - lift,
            log_bounds=(offset + (lower - room), offset + (upper + room)),
            rounding=DEVIATION * eps * moves,
        )
        return Rejudged(built, offset, level, lift, built.typical, known)


@dataclasses.dataclass(frozen=True)
class CompressedScales(Compressed):
    """The same for boxes in some scales, whose cells bound a `Levelled` sum."""

    def start(self, problem: Problem) -> Any:
        state = self.method.start(problem)
        return state._replace(ridges=levelled.of(state.ridges, state.setting.origin, state.roots))

    def offset(self, ridges: levelled.Levelled) -> Array:
        """One that is not finite has found no mode."""
        return jnp.where(jnp.isfinite(ridges.level), ridges.level, 0)


def where_tall(bid: Bidder, judged: type[Compressed]) -> Bidder:
    """The bid of a method for ridge sums, `judged` in this way if there are many normal rows."""

    def own(request: Request) -> Bid:
        found = bid(request)
        structure = request.finding.structure if found.method else None
        if structure is None or structure.logged:
            return found
        rows = sum(leaf.node.size for leaf in structure.terms.leaves("square"))
        few = max(structure.general_count, request.size) <= _MOST_OTHERS
        serves = rows >= FEWEST_ROWS and few and not (structure.bent or structure.dispersed)
        return found._replace(method=judged(found.method)) if serves else found

    return own

"""Boxes in the variances of a linear mixed model: the bid, and the envelope.

The marginal of θ gives a proposal's ratio before its effects are drawn. So only the proposals that
it would accept get effects, and are judged by the user's own function.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import noise, tuning
from jaxmc.envelopes.bids import MOST_DENSE, REACH_OF_BOXES, Bid, Request, Risk
from jaxmc.envelopes.latent import refine
from jaxmc.envelopes.latent.cells import Inside
from jaxmc.envelopes.latent.effects.elimination import Layout
from jaxmc.envelopes.latent.effects.inside import DENSE_LIMIT, Grouped
from jaxmc.envelopes.latent.envelope import Scaled, State
from jaxmc.envelopes.protocol import Pace, Proposals, block_for, variates
from jaxmc.structure.mixed import design, grouping
from jaxmc.structure.mixed.grouping import Grouping
from jaxmc.tracing.problem import Problem
from jaxmc.xla.kernels import in_few_kernels

#: A 2 × 2 covariance and the noise, or as many variances.
MOST_OUTER = 4
#: A thousand draws of this many take a gigabyte.
MOST_COORDINATES = 1 << 18
#: The operations of one factorisation, at the most.
MOST_WORK = 30_000_000
# Below this many, nesting is not worth a look at the data.
_LITTLE_WORK = 300_000
# The entries of the design of the dense block, which is formed once.
_MOST_ENTRIES = 1 << 27
# By the number of outer coordinates: up to this many inner ones, a dense solve answers sooner.
_FEW = (0, 256, 200, 48)
# The marginal may be below the user's function by this many nats, and roundings of its size.
_SCREEN_NATS, _SCREEN_ULPS = 0.05, 32
# The screen is not checked below this log ratio, where it may overflow and no uniform comes.
_RARE = -20.0


class _State(NamedTuple):
    cell: Array  # [block]
    uniforms: Array  # [D, block]
    origin: Array  # [3, block], the seed and the number from which the normals come
    point: Array  # [D + d, block]
    counts: Array  # [block]
    marginal: Array  # [block], the log ratio by the marginal of θ
    room: Array  # [block], by which the screen is above that
    garbled: Array  # [block]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Screened(Scaled):
    inside: Grouped = dataclasses.field(metadata={"static": True})
    ridges: Any

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        tune, work = tuning.current(), self.inside.layout.work
        block = tune.fit(
            max(work // 64, problem.base.size // 4), min(block_for(draws), tune.max_proposals)
        )
        return block, tune.fit(
            max(work // 64, problem.elements // 4), min(block, tune.max_lanes // 8)
        )

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        dtype = self.signs.dtype
        bits, u, wait, uniforms, _ = variates(seed, numbers, self.signs.shape[1], 0, dtype)
        cell = self.lookup.pick(bits)

        def judge(picked: Array, uniforms: Array) -> tuple[Array, Array, Array]:
            outer, _, top, rest = self.place(picked, uniforms)
            ratio = (self.ridges.given(outer).log_marginal - top) + rest
            ratio += jnp.log(self.lookup.kept[picked])
            room = _SCREEN_NATS + _SCREEN_ULPS * jnp.finfo(dtype).eps * jnp.abs(top)
            return ratio, room, self.ridges.is_singular(outer)

        ratio, room, garbled = jax.vmap(judge, (0, 1))(cell, uniforms)
        counts, point = u < self.lookup.kept[cell], jnp.zeros((problem.base.size, len(u)), dtype)
        origin = jnp.stack(jnp.broadcast_arrays(*seed, numbers))
        most = jnp.where(counts, jnp.where(jnp.isnan(ratio), jnp.inf, jnp.exp(ratio + room)), 0)
        state = _State(cell, uniforms, origin, point, counts, ratio, room, garbled)
        return Proposals(state, u, wait, (jnp.zeros_like(u), most))

    def log_ratio(self, problem: Problem, state: Any) -> tuple[Array, Array, Any]:
        """Where the user's own Cholesky factor is lost in rounding, the marginal decides.

        That is the true ratio only if all terms are Gaussian.
        """
        outer, (first, second, numbers) = len(state.uniforms), state.origin
        sizes = outer, problem.base.size - outer, self.signs.dtype
        y = variates((first[0], second[0]), numbers, *sizes).normals
        own = State(state.cell, state.uniforms, y, state.point, state.counts)
        ratio, status, own = super().log_ratio(problem, own)
        # Above the screen a proposal is accepted anyway. `thinning` holds it to its rounding.
        excess = ratio - (state.marginal + state.room)
        is_above = (excess > 0) & (ratio > _RARE)
        ratio = jnp.where(is_above, jnp.maximum(ratio, excess), ratio)
        if self.inside.grouping.expansion.others:
            return ratio, status, state._replace(point=own.point)
        garbled = state.garbled & jnp.isfinite(own.point).all(0) & (ratio != -jnp.inf)
        ratio, status = jnp.where(garbled, state.marginal, ratio), jnp.where(garbled, 0, status)
        return ratio, status, state._replace(point=own.point)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Variances(refine.Scales):
    grouped: Grouped

    @functools.cached_property
    def inside(self) -> Inside:
        return self.grouped

    def pace(self, problem: Problem) -> Pace:
        work = self.grouped.layout.work
        setup = 1e3 * 4.0 ** len(self.structure.outer) * (work + 1e4)
        return Pace(1, setup, 4 * work + 10 * problem.elements + 1e5)

    def refine(self, problem: Problem, state: Any) -> Any:
        return in_few_kernels(super().refine, problem, state)

    def finish(self, problem: Problem, state: Any) -> Screened:
        return Screened(**vars(super().finish(problem, state)))


def _layout(found: Grouping, problem: Problem) -> Layout | None:
    """Dense unless that is costly, as it needs no nesting. None if nothing is affordable."""
    shapes = tuple((factor.width, factor.levels) for factor in found.factors)
    dense = Layout(shapes, len(found.fixed), nested=False)
    layouts = [dense]
    if len(shapes) > 1 and dense.work > _LITTLE_WORK:
        nested = dense._replace(nested=True)
        options = {True: [nested], False: [dense], None: [dense, nested]}
        layouts = options[design.looks_nested(found, problem)]
    rows = sum(square.size for square in found.expansion.squares)
    fits = (own for own in layouts if own.work <= MOST_WORK and own.dense * rows <= _MOST_ENTRIES)
    return next(fits, None)


def bid(request: Request) -> Bid:
    """Where `latent`'s other insides apply too, it goes first only if it is the faster.

    A traced call stays with those, as this reading may fail on the data, and so does an envelope
    that is kept, as they have a floor for its bracket.
    """

    def declined(reason: str, matters: bool = False) -> Bid:
        obstacle = f"It is not read as a mixed model: {reason}." * matters
        if request.size > MOST_DENSE:
            obstacle = f"Only a linear mixed model may have more, but {reason}."
        return Bid(None, reason, obstacle=obstacle)

    if request.size > MOST_COORDINATES:
        return declined(f"it has more than {MOST_COORDINATES:,} coordinates")
    structure = request.finding.structure
    if structure is None or not structure.outer or structure.logged or not structure.only_priors:
        return declined("it is no sum of squares, given a few variances")
    if structure.dispersed:
        return declined("it has a dispersion")
    outer, inner = len(structure.outer), len(structure.inner)
    shared = not refine.limit(structure)
    if shared and not structure.bent and inner <= _FEW[outer]:
        return declined("it has few effects")
    if request.selects_boxes:
        return declined("max_regions selects boxes")
    alone = not shared and inner > REACH_OF_BOXES
    if outer > MOST_OUTER:
        return declined(
            f"it has {outer} variances, correlations or other outer coordinates, and the limit is "
            f"{MOST_OUTER}, as for a 2 × 2 covariance and the noise",
            alone,
        )
    found = grouping.find(structure)
    if isinstance(found, str):
        return declined(found, alone)
    if (layout := _layout(found, request.problem)) is None:
        return declined(f"its design is too large: {DENSE_LIMIT}", alone)
    settings = structure, request.draws, request.max_steps, False, request.max_regions
    method = Variances(*settings, grouped=Grouped(found, layout))
    account = f"boxes in {request.problem.names(structure.outer)}, and {method.inside.account}"
    if shared and request.count is None:
        return Bid(method, account, Risk.SLIGHT, setup=1000.0, each=1.3)
    risk = Risk.SLIGHT if shared else Risk.NONE
    return Bid(method, account, risk, setup=1000.0, each=1.0, alone=alone)

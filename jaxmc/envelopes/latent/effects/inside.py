"""The `Inside` for a linear mixed model. All but its planes and its causes only guides the cuts."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc import tuning
from jaxmc.draws import Status
from jaxmc.envelopes import causes
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import axes, cells
from jaxmc.envelopes.latent.axes import Roots
from jaxmc.envelopes.latent.cells import Cell, Cost, Inside, Setting
from jaxmc.envelopes.latent.effects import model, plane
from jaxmc.envelopes.latent.effects.elimination import Layout
from jaxmc.envelopes.latent.effects.model import Given, MixedModel
from jaxmc.envelopes.latent.inner import NO_MODE
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.ridges import COLLINEAR
from jaxmc.gaussian.factor import diagonal
from jaxmc.gaussian.mode import compass_search
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.mixed.grouping import Grouping
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import take

# By the number of outer coordinates, and by the operations that they take in all.
_MOST_CELLS, _MOST_WORK = (0, 256, 2048, 16384, 65536, 131072), 1e12
# Quantiles of a plane at which it is held against the marginal. Each axis takes them in a turn.
_QUANTILES = np.array([1, 5, 7, 3]) / 8
_ENDS = 0.05, 0.95
# The anchor is as near the mode as it can be, at two deviations or this far inside its box.
_MOST_INSET = 0.4
# This share of the loss is added to the score of the widest axis, and less to the others.
_BLAME_ON_WIDTH = 0.1
_HUGE, _LOST = 1e30, 1e3
_COLLINEAR_ULPS = 16

DENSE_LIMIT = (
    "the fixed effects and the levels of crossed factors but the largest form one dense block, and "
    "the limit is about 10 million for its size squared times the number of all effects, and 130 "
    "million for its size times the rows"
)
_ELSE = "Use an MCMC method such as NUTS."
SEVERAL_LEVELS = Cause(
    Status.OUT_OF_STEPS,
    "It is read as a linear mixed model, but a row depends on two levels of one factor. " + _ELSE,
)
UNSHARED = Cause(
    Status.OUT_OF_STEPS,
    "It is read as a linear mixed model, but with these data the levels of a factor do not share "
    "one covariance, or the rows one noise scale. " + _ELSE,
)
CROSSED = Cause(
    Status.OUT_OF_STEPS,
    f"It is read as a linear mixed model, but its factors are crossed: {DENSE_LIMIT}. {_ELSE}",
)
NO_CEILING = Cause(
    Status.OUT_OF_STEPS,
    "In a linear mixed model a term that is not Gaussian counts by its peak, and one has no finite "
    "bound. Give the coefficients normal priors.",
)


def _marginal(ridges: MixedModel, signs: Array, u: Array) -> tuple[Array, Array]:
    """In u, with a column of the dense block that depends on those before it, or -1."""
    given = ridges.given(axes.outer_at(ridges.structure, list(u), signs))
    height = given.log_marginal + axes.log_jacobian(ridges.structure, list(u))
    triangle = given.solved.triangle
    least = _COLLINEAR_ULPS * jnp.finfo(u.dtype).eps * jnp.sqrt((triangle**2).sum(0))
    weak = (jnp.abs(diagonal(triangle)) <= least).at[-1].set(False)
    weakest = jnp.where(weak.any(), jnp.argmax(weak).astype(np.int32), -1)
    return jnp.where(height < jnp.inf, height, -jnp.inf), weakest


@dataclasses.dataclass(frozen=True)
class Grouped(Inside):
    grouping: Grouping
    layout: Layout
    account = "a linear solve for each level"

    def read(self, structure: Structure, problem: Problem) -> MixedModel:
        return model.of(self.grouping, self.layout, problem)

    def given(self, ridges: Any, kept: None, outer: Outer) -> Given:
        return ridges.given(outer)

    def setting(self, ridges: Any, problem: Problem, roots: Roots) -> Setting:
        root, structure = roots.first(), ridges.structure
        marginal = functools.partial(_marginal, ridges, root.signs)
        box = jnp.stack([root.low, root.high])
        mode, deviations, heights, columns = compass_search(marginal, root.start, box, box + np.inf)
        crossed = [factor.columns.ravel() for factor in self.grouping.factors[self.layout.staged :]]
        dense = jnp.asarray(np.concatenate([*crossed, self.grouping.fixed, [0]]), np.int32)
        own = SEVERAL_LEVELS, UNSHARED, CROSSED, NO_CEILING
        cause = causes.first(
            *(cause.where(~holds) for cause, holds in zip(own, ridges.soundness, strict=True)),
            COLLINEAR.where(columns[-1] >= 0, take(dense, jnp.maximum(columns[-1], 0))),
            NO_MODE.where(heights[-1] == -jnp.inf, structure.outer[0]),
        )
        log_noise = ridges.variances(axes.outer_at(structure, list(mode), root.signs))[0]
        return Setting(mode, cause, None, (jnp.minimum(deviations, 1), log_noise))

    def bound(self, ridges: Any, setting: Setting, root: Roots, ends: Array, log_z: Array) -> Cell:
        """The same bound on the line through the anchor along each axis shows which one to cut."""
        (low, high), mode, (deviations, log_noise) = ends, setting.origin, setting.own
        inset = jnp.minimum(high / 2 - low / 2, jnp.minimum(2 * deviations, _MOST_INSET))
        anchor = jnp.clip(jnp.clip(mode, low + inset, high - inset), low, high)
        count, along = len(low), np.eye(len(low), dtype=bool)
        is_open = np.r_[np.ones((1, count), bool), along][:, None]
        boxes = jnp.where(is_open, ends[None], anchor[None, None])
        planes = jax.vmap(lambda box: plane.over(ridges, root.signs, box, anchor, log_noise))(boxes)
        found = jax.tree.map(lambda leaf: leaf[0], planes)

        # The marginal at the anchor, near both ends of each line, and across the box.
        turns = np.stack([np.roll(_QUANTILES, k) for k in range(count)], 1)
        shares = np.r_[np.outer(_ENDS, np.ones(count)), turns].astype(low.dtype)
        likely = jax.vmap(found.quantile)(shares)
        lines = jnp.where(along[None], likely[:2, None], anchor[None, None]).reshape(-1, count)
        points = jnp.concatenate([anchor[None], lines, likely[2:]])
        heights = jax.vmap(_marginal, (None, None, 0))(ridges, root.signs, points)[0]
        gaps = jnp.clip(jnp.nan_to_num(jax.vmap(found.at)(points) - heights), 0, _HUGE)
        loss = np.log(len(turns)).astype(low.dtype) - logsumexp(-gaps[-len(turns) :])

        log_mass, cut = found.log_mass(), axes.middle(low, high, mode)
        slack = jnp.nan_to_num(jax.vmap(Plane.at, (0, None))(planes, anchor)[1:] - heights[0])
        bends = jnp.maximum(gaps[1 : 1 + 2 * count].reshape(2, count).mean(0) - gaps[0], 0)
        widths = jnp.log1p((high - low) / deviations)
        blame = _BLAME_ON_WIDTH * jnp.clip(loss, 0.01, 1e3) * widths / widths.max()
        is_known = (log_mass < jnp.inf) & (heights[0] > -jnp.inf)
        scores = jnp.where(is_known, slack + bends / 2 + blame, widths)
        axis = jnp.argmax(jnp.where((low < cut) & (cut < high), scores, -jnp.inf)).astype(np.int32)
        shell, none = cells.shell(found, log_mass, root), jnp.full_like(loss, -jnp.inf)
        return Cell(found, log_mass, jnp.maximum(loss, 0), axis, *shell, none)

    def inherit(self, half: Cell, whole: Plane, root: Roots) -> Cell:
        """Its proposals of x are the same in every cell, so any plane will do."""
        found = half.plane.or_lighter(whole.on(half.plane.low, half.plane.high))
        log_mass = found.log_mass()
        loss = half.loss - jnp.where(log_mass < half.log_mass, half.log_mass - log_mass, 0)
        # A difference of huge numbers says nothing of the mass.
        loss = jnp.where(half.loss < _LOST, jnp.maximum(loss, 0), half.loss)
        shell, axis = cells.shell(found, log_mass, root)
        return half._replace(
            plane=found, log_mass=log_mass, loss=loss, shell=shell, shell_axis=axis
        )

    def capacity(self, ridges: Any) -> int:
        affordable = _MOST_WORK / (self.cost(ridges.structure).proposals * self.layout.work)
        return min(_MOST_CELLS[len(ridges.structure.outer)], max(256, int(affordable)))

    def cost(self, structure: Structure) -> Cost:
        count, tune = len(structure.outer), tuning.current()
        together = tune.fit(self.layout.work // 8, min(4**count, tune.max_lanes // 4))
        return Cost(together, 3.0 * (count + 1) + 2 * count + 1 + len(_QUANTILES))

"""The plane over one box of θ, for Gaussian rows -½ w_r(θ) (q_r · x - y_r(θ))² of fixed directions.

The target is log f = h(θ) + Σ_i g_i(a_i · x) + those rows, and h here includes log |dθ / du|. The
*anchor* is one point of the box, and B(θ) is an upper bound on ∫ f dx.

The cell fixes a precision p_r for each row, and fits a centre m and a factor L as in
`transport/fit.py`. Row r has the leverage c = p |Lᵀ q|². At some θ, let δ = log(w / p), and let
a = √p (q · m - y(θ)) be its residual. At v deviations from m the row is -exp(δ) (a + √c v)² / 2.
Its tilt is -e √c v, where e is the residual at the anchor plus the row's pull. Less that tilt and
over c, the row is the log of M times a normal density in v, where

    c log M = c log √2π - c δ / 2 + e² exp(-δ) / 2 - e a.

The transport bound on the integral over x (`transport/bound.py`) is det L · Π M^c, so

    log B(θ) = constant + h(θ) + Σ_r (-c_r δ_r / 2 + e_r² exp(-δ_r) / 2 - e_r a_r).

The constant is log det L + Σ_r c_r log √2π and the general terms' share. The tilts must cancel, as
in (2) of `transport/fit.py`. A row without a tilt counts there with e = 0, and so has only the
first term. A row with q = 0 has its exact value, -exp(δ) a² / 2.

The bound is tight where δ = 0 and a = e, and the derived bounds put it under a plane in u. Jensen's
inequality under N(m, L Lᵀ) gives a floor, with the terms c_r / 2 - exp(δ_r) (a_r² + c_r) / 2.

Any p gives a valid bound. Each p stays within a window around a reference, so that no cell's matrix
is much worse conditioned than the posterior's own. A row whose weight may fall below that window
gets no tilt, since a tilt λ costs λ² / (2 w). `estimate` and `_waste` only guide the cuts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.batching.stages import select
from jaxmc.draws import PyTree
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.cells import Box, Cell, Setting, shell
from jaxmc.envelopes.planes import Plane
from jaxmc.structure.ridge_sum import RidgeSum

# log p is at most this far above the least log weight. A row adds e² (exp(-δ) / 2 - 1), which
# would be positive for δ < -log 2.
_MOST_SHORTFALL = 0.5
# The estimate of the waste takes δ to be within this, so that nothing overflows.
_WIDEST_LOG_RATIO = 30.0
# In deviations. The square of a larger target would leave no digits for the other rows.
_FARTHEST_TARGET = 1e9
# Slack in the sites beyond this many nats is waste that a cut may remove.
_LITTLE_SLACK = 1.0
# A cell that is this many roundings wide is too narrow to cut.
_ATOM_ULPS = 2
# This share of the loss is added to the score of the widest axis, and less to the others.
_BLAME_ON_WIDTH = 0.5


class Sites(NamedTuple):
    """A cell's Gaussian rows, `[R]` each."""

    log_precisions: Array  # log p
    targets: Array  # the y_r at the cell's anchor
    tilted: Array
    residuals: Array  # a at the anchor
    tilts: Array  # e
    leverages: Array  # c

    def moved(self, targets: Array) -> Array:
        """a, for the y_r at some θ."""
        return self.residuals - jnp.exp(self.log_precisions / 2) * (targets - self.targets)


class Fitted(NamedTuple):
    """What an inside makes of a choice of p."""

    sites: Sites
    log_mass: Array  # the constant in log B(θ); inf if there is no bound
    log_floor: Array  # the same part of a lower bound
    slack: Array  # in `log_mass`: room for rounding, and for terms that this cell has left out
    kept: PyTree = None  # for the proposals


class _Marginal(NamedTuple):
    """Functions of u, which is a list of scalars."""

    ridges: RidgeSum
    sites: Sites
    signs: Array

    def parts(self, u: list[Array]) -> tuple[Array, Array, Array]:
        """h with the Jacobian, δ and a."""
        ridges, sites = self.ridges, self.sites
        outer = axes.outer_at(ridges.structure, u, self.signs)
        rows = ridges.gaussians(outer)
        moved = sites.moved(rows.targets) if ridges.targets_vary else sites.residuals
        return axes.rest(ridges, outer, u), rows.log_weights - sites.log_precisions, moved

    @property
    def is_exact(self) -> Array:
        """A row of zeros, such as the residual of least squares, is a function of θ alone."""
        return (self.ridges.gaussian_rows == 0).all(1)

    def ceiling(self, rest: Array, delta: Array, moved: Array) -> Array:
        e, exact = self.sites.tilts, self.is_exact
        tilted = self.sites.tilted & ~exact & (e != 0)
        tilts = jnp.where(tilted, e**2 / 2 * jnp.exp(-delta) - e * moved, 0)
        squares = jnp.where(exact & (e != 0), moved**2 * jnp.exp(delta), 0)
        return rest + (tilts - squares / 2 - self.sites.leverages / 2 * delta).sum()

    def floor(self, rest: Array, delta: Array, moved: Array) -> Array:
        c = self.sites.leverages
        return rest + (c - jnp.exp(delta) * (moved**2 + c)).sum() / 2

    def estimate(self, rest: Array, delta: Array, moved: Array) -> Array:
        """The marginal if the rows were independent under the sites, each of variance c."""
        c = jnp.minimum(self.sites.leverages, 1)
        e = jnp.where(self.sites.tilted, self.sites.residuals, 0)
        near = jnp.clip(delta, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        ratio = jnp.exp(near)
        spread = 1 - c + c * ratio
        squares = (e**2 * c - ratio * moved * (moved * (1 - c) + 2 * e * c)) / spread
        return rest + (squares - jnp.log(spread) - jnp.maximum(delta - near, 0)).sum() / 2


def _waste(
    marginal: _Marginal, plane: Plane, level: Array, anchor: Array
) -> tuple[Array, Array, Array]:
    """The plane's loss, the axis along which that changes most, and the highest estimate seen.

    `level` is the plane's top without the sites' constant, which the estimates lack too.
    """
    likely = jax.vmap(plane.quantile)(jnp.array([[0.5], [0.1], [0.9]], anchor.dtype))
    places = jnp.concatenate([likely, jnp.stack([plane.low, anchor, plane.high])])

    def compare(u: Array) -> tuple[Array, Array]:
        estimate = marginal.estimate(*marginal.parts(list(u)))
        return level + plane.fall(u) - estimate, estimate

    # [axis, place, D]: the median, with one coordinate moved.
    points = jnp.where(np.eye(len(anchor), dtype=bool)[:, None], places[None], likely[:1, None])
    gaps, estimates = jax.vmap(compare)(points.reshape(-1, len(anchor)))
    gaps = jnp.where(gaps < 1e30, gaps, 1e30).reshape(points.shape[:2])
    widths = jnp.log1p(plane.high - plane.low)
    scores = gaps[:, :3].max(1) - gaps.min(1)
    # A gap that no axis explains comes from the bounds, which any wide axis loosens.
    loss = jnp.maximum(gaps[0, 0] + 0.5 * (gaps[:, 1:3].mean(1) - gaps[0, 0]).sum(), 0)
    scores += _BLAME_ON_WIDTH * loss * widths / widths.max()
    # Where a prior overflows, the gap leaps between two neighbouring floats, and no cut is left.
    divisible = (plane.low < anchor) & (anchor < plane.high)
    axis = jnp.argmax(jnp.where(divisible, scores, -jnp.inf)).astype(np.int32)
    return loss, axis, jnp.where(estimates < jnp.inf, estimates, -jnp.inf).max()


def _within_floats(log_p: Array, targets: Array, tilted: Array) -> tuple[Array, Array]:
    """Far out, targets that depend on θ overflow. The bound holds for any p, and any y to anchor.

    So a row with a tilt keeps the sign of a huge target at a lower precision, which still proves
    that the density is negligible, and a row with none forgets it.
    """
    largest = float(jnp.finfo(targets.dtype).max) / _FARTHEST_TARGET
    targets = jnp.clip(jnp.nan_to_num(targets), -largest, largest)
    most = 2 * jnp.log(_FARTHEST_TARGET / jnp.abs(targets))
    lowered = jnp.where(tilted, jnp.minimum(log_p, most), log_p)
    return lowered, jnp.where(tilted | (log_p < most), targets, 0)


def bound(
    ridges: RidgeSum,
    setting: Setting,
    root: axes.Roots,
    ends: Array,
    fit: Callable[[Array, Array, Array], Fitted],
    floor: bool,
) -> Cell:
    """The cell on a `[2, D]` box in one root. `fit` takes log p, the y_r and which are tilted."""
    structure, (low, high) = ridges.structure, ends
    anchor = axes.middle(low, high, setting.origin)
    at_anchor = ridges.gaussians(axes.outer_at(structure, list(anchor), root.signs))

    def log_weights(u: list[Array]) -> tuple[Array, Array]:
        return ridges.log_weights(axes.outer_at(structure, u, root.signs))

    (least, _), (_, negative) = bounds.enclose(log_weights, list(low), list(high))
    log_p = jnp.fmin(at_anchor.log_weights, least + _MOST_SHORTFALL)
    assert setting.window is not None
    tilted, log_p = log_p >= setting.window[0], jnp.clip(log_p, *setting.window)
    targets = at_anchor.targets
    if ridges.targets_vary:
        log_p, targets = _within_floats(log_p, targets, tilted)
    fitted = fit(log_p, targets, tilted)
    marginal = _Marginal(ridges, fitted.sites, root.signs)

    def both(u: list[Array]) -> list[Array]:
        parts = marginal.parts(u)
        return [marginal.ceiling(*parts), *[marginal.floor(*parts)] * floor]

    ceiling, *floors = bounds.enclose_sloped(both, list(low), list(high), list(anchor))
    box = Box(low, high, anchor, len(log_p))
    sloped, flat = (
        (box.plane(slope, level, fitted.log_mass, 1), level + box.rises(slope).sum())
        for slope, level in ((ceiling.slope, ceiling.above), (jnp.zeros_like(low), ceiling.upper))
    )
    masses = sloped[0].log_mass(), flat[0].log_mass()
    plane, level = select(masses[1] < masses[0], flat, sloped)
    # Where a weight may be negative there is no bound, unless the density is 0 there.
    unbounded = (plane.top == jnp.inf) | (negative & (plane.top > -jnp.inf))
    loss, axis, highest = _waste(marginal, plane, level, anchor)
    loss += jnp.maximum(fitted.slack - _LITTLE_SLACK, 0)
    log_floor = jnp.full_like(level, -jnp.inf)
    for own in floors:
        log_floor = axes.floor_mass(box.plane(own.slope, own.below, fitted.log_floor, -1), root)
    # A weight may be infinite at a wall. As for any pole (search/limits.py), the last few floats
    # around it get no proposals, and what they seem to hold must be as negligible as a shell.
    is_atom = (high - low <= _ATOM_ULPS * jnp.finfo(low.dtype).eps * jnp.abs(anchor)).all()
    pole = is_atom & (plane.top == jnp.inf) & ~negative & (fitted.log_mass < jnp.inf)
    log_mass = jnp.where(unbounded, jnp.inf, jnp.minimum(*masses))
    in_shell, shell_axis = shell(plane, log_mass, root)
    return Cell(
        plane._replace(top=jnp.where(pole, jnp.nan, plane.top)),
        jnp.where(pole, -jnp.inf, log_mass),
        jnp.where(unbounded | jnp.isnan(loss), jnp.inf, loss),
        jnp.where(unbounded, jnp.argmax(high - low).astype(np.int32), axis),
        jnp.where(pole, highest + fitted.log_mass + jnp.log(high - low).sum(), in_shell),
        shell_axis,
        jnp.where(unbounded, -jnp.inf, log_floor),
        fitted.kept,
    )

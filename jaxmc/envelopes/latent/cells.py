"""The plane over one box of the outer coordinates, and where to cut that box next.

With δ_r = log(w_r(θ) / p_r) and a_r = e_r - √p_r (y_r(θ) - y_r at the anchor), the transport bound
on the integral over x is, in the symbols of `inner`,

    log B(θ) = constant + h(θ) + Σ_r (-c_r δ_r / 2 + e_r² exp(-δ_r) / 2 - e_r a_r).

A row without a tilt has only the first term. It is tight where δ = 0 and a = e, and the derived
bounds put it under a plane in u. Jensen's inequality gives a floor, with the terms
c_r / 2 - exp(δ_r) (a_r² + c_r) / 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.inner import Conjugate, Mixed, Setting, Sites
from jaxmc.envelopes.planes import Plane
from jaxmc.structure.ridge_sum import RidgeSum

# log p is at most this far above the least log weight. A row adds e² (exp(-δ) / 2 - 1), which
# would be positive for δ < -log 2.
_MOST_SHORTFALL = 0.5
# The sums behind a plane are rounded in proportion to their size, by this many roundings.
_PLANE_ULPS = 16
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


class Cell(NamedTuple):
    plane: Plane
    root: Array  # its number, which the refinement fills in
    log_mass: Array
    loss: Array  # about how many nats the plane is above the marginal, where its mass is
    axis: Array  # to cut next
    shell: Array  # the log mass in the shell
    shell_axis: Array
    log_floor: Array
    centre: Array  # [d], of x, somewhere in the cell
    sites: Sites | None  # if the proposals need them


class Box(NamedTuple):
    low: Array  # [D]
    high: Array
    anchor: Array
    terms: int  # in the sums behind its planes

    def rises(self, slope: Array) -> Array:
        """`[D]`, from the anchor to the highest corner."""
        return slope * (jnp.where(slope > 0, self.high, self.low) - self.anchor)

    def plane(self, slope: Array, level: Array, constant: Array, side: int) -> Plane:
        """Of height `level + constant` at the anchor, and rounded up or, for `side` -1, down."""
        rises, eps = self.rises(slope), float(jnp.finfo(level.dtype).eps)
        size = jnp.abs(level) + jnp.abs(rises).sum() + jnp.abs(constant) + self.terms
        top = level + rises.sum() + constant + side * _PLANE_ULPS * eps * size
        top = jnp.where((level == -jnp.inf) | (constant == -jnp.inf), -jnp.inf, top)
        top = jnp.where(jnp.isnan(top), side * jnp.inf, top)
        return Plane(self.low, self.high, slope, top, jnp.full_like(top, jnp.inf))


class _Marginal(NamedTuple):
    """Functions of u, which is a list of scalars."""

    ridges: RidgeSum
    sites: Sites
    signs: Array

    def parts(self, u: list[Array]) -> tuple[Array, Array, Array]:
        """h with the Jacobian, δ and a."""
        ridges, sites = self.ridges, self.sites
        outer = axes.outer_at(ridges.structure, u, self.signs)
        rows, moved = ridges.gaussians(outer), sites.residuals
        if ridges.targets_vary:
            moved -= jnp.exp(sites.log_precisions / 2) * (rows.targets - sites.targets)
        rest = ridges.rest(outer) + axes.log_jacobian(ridges.structure, u)
        return rest, rows.log_weights - sites.log_precisions, moved

    @property
    def is_exact(self) -> Array:
        """A row of zeros, such as the residual of least squares, is a function of θ alone."""
        return (self.ridges.gaussian_rows == 0).all(1)

    def ceiling(self, rest: Array, delta: Array, moved: Array) -> Array:
        e, exact = self.sites.residuals, self.is_exact
        tilted = self.sites.tilted & ~exact & (e != 0)
        tilts = jnp.where(tilted, e**2 / 2 * jnp.exp(-delta) - e * moved, 0)
        squares = jnp.where(exact & (e != 0), moved**2 * jnp.exp(delta), 0)
        return rest + (tilts - squares / 2 - self.sites.leverages / 2 * delta).sum()

    def floor(self, rest: Array, delta: Array, moved: Array) -> Array:
        c = self.sites.leverages
        return rest + (c - jnp.exp(delta) * (moved**2 + c)).sum() / 2

    def estimate(self, rest: Array, delta: Array, moved: Array) -> Array:
        """The marginal if the rows were independent under the sites, each of variance c."""
        c, e = (
            jnp.minimum(self.sites.leverages, 1),
            jnp.where(self.sites.tilted, self.sites.residuals, 0),
        )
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
    length, share = plane.falls()
    inwards = jnp.where(plane.slope > 0, length, -length)
    quantiles = np.array([[0.5], [0.1], [0.9]], length.dtype)
    likely = plane.corner[None] + inwards[None] * jnp.log1p(-quantiles * share[None])
    places = jnp.concatenate([likely, jnp.stack([plane.low, anchor, plane.high])])

    def compare(u: Array) -> tuple[Array, Array]:
        estimate = marginal.estimate(*marginal.parts(list(u)))
        return level + (plane.slope * (u - plane.corner)).sum() - estimate, estimate

    # [axis, place, D]: the median, with one coordinate moved.
    points = jnp.where(np.eye(len(anchor), dtype=bool)[:, None], places[None], likely[:1, None])
    gaps, estimates = jax.vmap(compare)(points.reshape(-1, len(anchor)))
    gaps = jnp.where(gaps < 1e30, gaps, 1e30).reshape(points.shape[:2])
    widths = jnp.log1p(plane.high - plane.low)
    scores = gaps[:, :3].max(1) - gaps.min(1)
    # A gap that no axis explains comes from the bounds, which any wide axis loosens.
    loss = jnp.maximum(gaps[0, 0] + 0.5 * (gaps[:, 1:3].mean(1) - gaps[0, 0]).sum(), 0)
    axis = jnp.argmax(scores + _BLAME_ON_WIDTH * loss * widths / widths.max()).astype(np.int32)
    return loss, axis, jnp.where(estimates < jnp.inf, estimates, -jnp.inf).max()


def shell(plane: Plane, root: axes.Roots) -> tuple[Array, Array]:
    """The most mass that the plane has in the shell along one axis, and that axis."""

    def beyond(low: Array, high: Array) -> Array:
        return jnp.where((low < high).all(), plane.on(low, high).log_mass(), -jnp.inf)

    own, low, high = np.eye(len(plane.low), dtype=bool), plane.low[None], plane.high[None]
    lows = jnp.where(own, jnp.maximum(low, root.shell_high[None]), low)
    highs = jnp.where(own, jnp.minimum(high, root.shell_low[None]), high)
    low, high = (jnp.broadcast_to(end, own.shape) for end in (low, high))
    ends = jnp.concatenate([lows, low]), jnp.concatenate([high, highs])
    masses = jax.vmap(beyond)(*ends)
    return masses.max(), (jnp.argmax(masses) % len(own)).astype(np.int32)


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
    inner: Conjugate | Mixed, ridges: RidgeSum, setting: Setting, root: axes.Roots, ends: Array
) -> Cell:
    """The cell on a `[2, D]` box in one root."""
    structure, (low, high) = ridges.structure, ends
    anchor = axes.middle(low, high, setting.origin)
    at_anchor = ridges.gaussians(axes.outer_at(structure, list(anchor), root.signs))

    def log_weights(u: list[Array]) -> tuple[Array, Array]:
        return ridges.log_weights(axes.outer_at(structure, u, root.signs))

    (least, _), (_, negative) = bounds.enclose(log_weights, list(low), list(high))
    log_p = jnp.fmin(at_anchor.log_weights, least + _MOST_SHORTFALL)
    tilted, log_p = log_p >= setting.window[0], jnp.clip(log_p, *setting.window)
    targets = at_anchor.targets
    if ridges.targets_vary:
        log_p, targets = _within_floats(log_p, targets, tilted)
    sites = inner.sites(ridges, setting, log_p, targets, tilted)
    marginal = _Marginal(ridges, sites, root.signs)

    def both(u: list[Array]) -> list[Array]:
        parts = marginal.parts(u)
        return [marginal.ceiling(*parts), *[marginal.floor(*parts)] * inner.floor]

    ceiling, *floors = bounds.enclose_sloped(both, list(low), list(high), list(anchor))
    box = Box(low, high, anchor, len(log_p))
    sloped, flat = (
        (box.plane(slope, level, sites.log_mass, 1), level + box.rises(slope).sum())
        for slope, level in ((ceiling.slope, ceiling.above), (jnp.zeros_like(low), ceiling.upper))
    )
    masses = sloped[0].log_mass(), flat[0].log_mass()
    plane, level = jax.tree.map(lambda a, b: jnp.where(masses[1] < masses[0], b, a), sloped, flat)
    # Where a weight may be negative there is no bound, unless the density is 0 there.
    unbounded = (plane.top == jnp.inf) | (negative & (plane.top > -jnp.inf))
    loss, axis, highest = _waste(marginal, plane, level, anchor)
    loss += jnp.maximum(sites.slack - _LITTLE_SLACK, 0)
    log_floor = jnp.full_like(level, -jnp.inf)
    for floor in floors:
        log_floor = axes.floor_mass(box.plane(floor.slope, floor.below, sites.log_floor, -1), root)
    # A weight may be infinite at a wall. As for any pole (search/limits.py), the last few floats
    # around it get no proposals, and what they seem to hold must be as negligible as a shell.
    is_atom = (high - low <= _ATOM_ULPS * jnp.finfo(low.dtype).eps * jnp.abs(anchor)).all()
    pole = is_atom & (plane.top == jnp.inf) & ~negative & (sites.log_mass < jnp.inf)
    in_shell, shell_axis = shell(plane, root)
    return Cell(
        plane._replace(top=jnp.where(pole, jnp.nan, plane.top)),
        jnp.int32(0),
        jnp.where(pole, -jnp.inf, jnp.where(unbounded, jnp.inf, jnp.minimum(*masses))),
        jnp.where(unbounded | jnp.isnan(loss), jnp.inf, loss),
        jnp.where(unbounded, jnp.argmax(high - low).astype(np.int32), axis),
        jnp.where(pole, highest + sites.log_mass + jnp.log(high - low).sum(), in_shell),
        shell_axis,
        jnp.where(unbounded, -jnp.inf, log_floor),
        sites.centre,
        sites if sites.transport is not None else None,
    )

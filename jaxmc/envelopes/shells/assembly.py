"""From a fit and the rows' quadratic bounds to a `Radial`, for a regression or a softmax alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc

from jaxmc import tuning
from jaxmc.envelopes.protocol import Pace, Round
from jaxmc.envelopes.shells import radial
from jaxmc.envelopes.shells.fit import Fit
from jaxmc.envelopes.shells.others import Others
from jaxmc.envelopes.shells.radial import Bound, Radial
from jaxmc.gaussian.factor import LOG_ROOT_TAU, eigenvalues, log_det
from jaxmc.gaussian.mode import Search
from jaxmc.xla.fusion import matmul

# About how many passes over the rows the set-up takes.
_PASSES = 20


def pace(count: int, size: int, each: float) -> Pace:
    """For `count` linear forms in `size` coordinates, and the work of `each` proposal."""
    together = tuning.current().fit(count * size, tuning.current().envelopes)
    return Pace(together, _PASSES * count * (size**2 + 100), each)


def progress(search: Search, setup: float) -> Round:
    """Its regions are passes over the rows, and it knows no acceptance rate until the last."""
    spent = search.rounds.astype(np.float32) * (setup / _PASSES)
    return Round(search.known.unfinished, spent, search.rounds, jnp.float32(np.nan))


def _log_mass_inside(precision: Array, radius: float) -> Array:
    """At most log ∫ exp(ρ · z - zᵀ P z / 2) over a ball, for any ρ, since cosh ≥ 1."""
    size, values = len(precision), eigenvalues(precision)
    share = gammainc(jnp.asarray(size / 2, values.dtype), values[0] * radius**2 / 2)
    # Rounding the eigenvalues of -P down rounds those of P up.
    found = size * LOG_ROOT_TAU - jnp.log(-eigenvalues(-precision)).sum() / 2 + jnp.log(share)
    return jnp.where(found < jnp.inf, found, -jnp.inf)


class Assembled(NamedTuple):
    radial: Radial
    log_volume: Array  # log det L
    log_floor: Array | None  # at most log ∫ exp(F), with that volume, if it was asked for
    loss: Array  # about how many nats the envelope is above the target
    finite: Array  # whether the other terms have a value at the centre, and a bound
    undetermined: Array  # whether the density fails to fall off along some direction


def assemble(
    others: Others,
    fit: Fit,
    radii: np.ndarray,
    gradient: Array,
    precisions: Array,
    floor: bool,
    drift: Array | None = None,
) -> Assembled:
    """`gradient`, `[d]`, and `precisions`, `[K, d, d]`, are in z, of all but the `others`.

    With `floor`, one more precision is that of the highest curvatures. `drift`, `[K]`, is the room
    in each shell for the rounding of the gradient.
    """
    (centre, factor, tilts, *_), shells = fit, len(radii)
    lifts = others.lifts(centre, factor, tilts, radii)
    tilted = jnp.stack([tilts] * shells + [lifts.tail_tilts])
    gradients = matmul(tilted, matmul(others.directions, factor)) + gradient[None]
    above, below = lifts.above, lifts.below[radial.WHITENED]
    if drift is not None:
        above, below = above + jnp.append(drift, drift[-1]), below - drift[radial.WHITENED]
    envelope = Radial.of(Bound(jnp.asarray(radii), precisions[:shells], gradients, above))

    log_volume, log_floor = log_det(factor), None
    if floor:
        log_floor = log_volume + _log_mass_inside(precisions[-1], radii[radial.WHITENED]) + below
    loss = envelope.log_mass + log_volume - fit.log_volume - len(centre) * LOG_ROOT_TAU
    finite = jnp.isfinite(others.values(others.arguments(centre)).sum() + lifts.above.sum())
    # A tail that holds nearly all the mass has closed by rounding alone.
    in_tail = jax.tree.map(lambda leaf: leaf[-1], envelope.planes).log_mass()
    undetermined = ~envelope.closed | (in_tail > envelope.lookup.log_mass - 0.01)
    return Assembled(envelope, log_volume, log_floor, jnp.maximum(loss, 0), finite, undetermined)


def widest(norms: Array, factor: Array) -> Array:
    """The coordinate whose deviation moves the rows most. A column of zeros comes first."""
    return jnp.argmax(jnp.where(norms > 0, norms * jnp.sqrt((factor**2).sum(1)), jnp.inf))

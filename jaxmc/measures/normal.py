"""Independent truncated normals.

Differences of the normal CDF lose every digit on narrow intervals and in the tails. Here an
interval is reflected so that it starts at its end nearest the mean, `z = start`, and everything is
written with the hazard `h = pdf / sf` and its integral, `decay = log sf(start) - log sf(end)`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxmc.draws import Status
from jaxmc.measures.base import (
    SHELL,
    Base,
    Requirement,
    as_parameter,
    broadcast_floats,
    cut_outwards,
    farthest_edge,
)

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Beyond this many scales an end is as good as infinite, and its square still fits a float32.
_FAR = 1e18


class _Regimes(NamedTuple):
    tail: float  # from here on, the asymptotic series of the hazard is accurate
    narrow: float  # below this width, a two-point rule integrates the hazard accurately
    newton_steps: int


def _regimes(array: Array) -> _Regimes:
    return _Regimes(25.0, 0.005, 3) if array.dtype == np.float64 else _Regimes(6.0, 0.1, 1)


@jax.jit
def _hazard(z: Array) -> Array:
    """`pdf / sf` of the standard normal, for `z > -2`."""
    tail = _regimes(z).tail
    body, far = jnp.minimum(z, tail), jnp.maximum(z, tail)
    direct = math.sqrt(2 / math.pi) * jnp.exp(-0.5 * body * body) / lax.erfc(body / math.sqrt(2))
    series, inverse_square = jnp.ones_like(z), 1 / far / far
    for order in (13, 11, 9, 7, 5, 3, 1):
        series = 1 - order * inverse_square * series
    return jnp.where(z < tail, direct, far / series)


def _hazard_slope(z: Array, hazard: Array) -> Array:
    return jnp.where(z < 100, hazard * (hazard - z), 1.0)


@jax.jit
def _decay(start: Array, width: Array, first: Array, last: Array) -> Array:
    """The integral of the hazard over an interval, from its values at both ends."""
    short = jnp.minimum(width, _regimes(start).narrow)
    bend = _hazard_slope(start + short, last) - _hazard_slope(start, first)
    trapezoid = short * (0.5 * (first + last) - short * bend / 12)
    return jnp.where(width == short, trapezoid, width * (start + width / 2) + jnp.log(last / first))


class _Interval(NamedTuple):
    """An interval in standard units, reflected so that `|start| <= end`."""

    sign: Array
    origin: Array  # the point that `start` stands for
    start: Array  # -1 at the least; see `central`
    width: Array
    hazard: Array
    decay: Array
    central: Array  # it covers a scale on both sides of the mean, so the plain CDF is accurate
    mass_below: Array
    mass_above: Array


def _standardise(low: Array, high: Array, loc: Array, scale: Array) -> _Interval:
    # Clipping before the division keeps infinite ends out of the derivative.
    reach = lax.stop_gradient(jnp.minimum(_FAR * scale, 1e37))
    low, high = jnp.maximum(low, loc - reach), jnp.minimum(high, loc + reach)
    reflect = high - loc < loc - low
    sign, origin = jnp.where(reflect, -1.0, 1.0).astype(low.dtype), jnp.where(reflect, high, low)
    start = sign * (origin - loc) / scale
    end = sign * (jnp.where(reflect, low, high) - loc) / scale
    below, above = (0.5 * lax.erfc(jnp.clip(z, 0.0, 40.0) / math.sqrt(2)) for z in (-start, end))
    central, start = start < -1, jnp.maximum(start, -1.0)
    width = jnp.clip(high - low, 0.0, 100 * scale) / scale
    hazard = _hazard(start)
    decay = _decay(start, width, hazard, _hazard(start + width))
    return _Interval(sign, origin, start, width, hazard, decay, central, below, above)


class Normal(Base):
    """Independent normals, truncated to `[low, high]` and renormalised to mass 1.

    `x` has the broadcast shape of the four parameters. Masses and draws keep their accuracy on
    narrow intervals and any number of scales into a tail. An end that is left out is infinite.

    >>> tail = jaxmc.Normal(0.0, 1.0, low=30.0)
    >>> _, points = jaxmc.exponential_race(jax.random.key(0), tail, 100)
    >>> bool(((30 < points) & (points < 31)).all())
    True
    """

    # With no end given these stand in. They are then no leaves, so `jit` knows that they are open.
    low, high = -math.inf, math.inf

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        self.loc = as_parameter(loc, "Normal")
        self.scale = as_parameter(scale, "Normal")
        if low is not None or high is not None:
            self.low = as_parameter(-math.inf if low is None else low, "Normal")
            self.high = as_parameter(math.inf if high is None else high, "Normal")

    @property
    def truncated(self) -> bool:
        """Whether an end was given. This is static, so it is known under a trace."""
        return "low" in vars(self) or "high" in vars(self)

    def _parameters(self) -> list[Array]:
        return broadcast_floats(self.loc, self.scale, self.low, self.high)

    def support(self) -> tuple[Array, Array]:
        _, _, low, high = self._parameters()
        return low, high

    def _mode(self) -> Array:
        loc, _, low, high = self._parameters()
        return jnp.clip(loc, low, high) if self.truncated else loc

    def _log_ratio_to_mode(self, x: Array) -> Array:
        """Measured from the mode of the truncated law, the huge terms of a far tail cancel."""
        loc, scale, _, _ = self._parameters()
        mode = lax.stop_gradient(self._mode())
        offset = (x - mode) / scale
        return -0.5 * offset**2 - offset * ((mode - loc) / scale)

    def _log_width(self, low: Array, high: Array) -> Array:
        """The log mass of an interval over the standard normal's density at the mode."""
        loc, scale, _, _ = self._parameters()
        part = _standardise(low, high, loc, scale)
        mode = lax.stop_gradient(self._mode())
        height = self._log_ratio_to_mode(jnp.where(part.central, mode, part.origin))
        mass = jnp.where(
            part.central,
            (1 - part.mass_below - part.mass_above) * math.exp(_LOG_SQRT_2PI),
            -jnp.expm1(-part.decay) / part.hazard,
        )
        # Zero in value, since a central interval holds the mean, but not in its derivatives.
        drift = jnp.where(part.central, 0.5 * ((mode - loc) / scale) ** 2, 0.0)
        return height + drift + jnp.log(mass)

    def log_mass(self, low: Array, high: Array) -> Array:
        whole = self._log_width(*self.support()) if self.truncated else _LOG_SQRT_2PI
        return self._log_width(low, high) - whole

    def log_total(self) -> Array:
        return jnp.zeros_like(self._mode())

    def log_density(self, x: Array) -> Array:
        loc, scale, _, _ = self._parameters()
        if not self.truncated:
            return -0.5 * ((x - loc) / scale) ** 2 - (_LOG_SQRT_2PI + jnp.log(scale))
        return self._log_ratio_to_mode(x) - (self._log_width(*self.support()) + jnp.log(scale))

    def quantile(self, u: Array, low: Array, high: Array) -> Array:
        loc, scale, _, _ = self._parameters()
        part = _standardise(low, high, loc, scale)
        regimes = _regimes(low)
        before = jnp.where(part.sign > 0, u, 1 - u)
        after = jnp.where(part.sign > 0, 1 - u, u)
        share = -jnp.expm1(-part.decay)
        survival = jnp.exp(-part.decay) + after * share
        goal = -jnp.where(survival > 0.5, jnp.log1p(-before * share), jnp.log(survival))

        # One inverse CDF serves both cases, always taken in the nearer tail.
        inside = 1 - part.mass_below - part.mass_above
        lower, upper = part.mass_below + before * inside, part.mass_above + after * inside
        start_sf = jnp.exp(-0.5 * part.start**2 - _LOG_SQRT_2PI) / part.hazard
        z = -ndtri(jnp.where(part.central, jnp.minimum(lower, upper), start_sf * survival))

        # Near the start, or far in a tail, the decay is almost a parabola.
        slope = _hazard_slope(part.start, part.hazard) / part.hazard
        step = goal / part.hazard
        parabolic = 2 * step / (1 + jnp.sqrt(1 + 2 * slope * step))
        offset = jnp.where((parabolic < 0.1) | (part.start > 6), parabolic, z - part.start)
        for _ in range(regimes.newton_steps):
            hazard = _hazard(part.start + offset)
            offset -= (_decay(part.start, offset, part.hazard, hazard) - goal) / hazard
        central = loc + part.sign * scale * jnp.where(lower < upper, -z, z)
        return jnp.where(part.central, central, part.origin + part.sign * scale * offset)

    def landmarks(self) -> tuple[Array, Array]:
        return self._mode(), self._parameters()[1]

    def split(self, low: Array, high: Array) -> tuple[Array, Array]:
        mode, scale = self.landmarks()
        width, position = cut_outwards(low, high, mode, scale)
        # A tail has its mass at the near end, so it counts as a short interval, and a far tail as
        # a shorter one: otherwise one axis would be cut for ever while the others stay infinite.
        near = jnp.maximum(jnp.maximum(low - mode, mode - high), 0.0) / scale
        return jnp.minimum(width, 1.1 + 1 / (1 + near)), position

    def requirements(self) -> list[Requirement]:
        loc, scale, low, high = self._parameters()
        near = self.extent() < farthest_edge(loc.dtype) * SHELL
        in_reach = near | (jnp.isfinite(low) & jnp.isfinite(high))
        positive = (scale > 0) & jnp.isfinite(scale)
        overflows = f"This Normal is too large: its tail overflows {loc.dtype}, so rescale x."
        return [
            Requirement(positive, Status.INVALID_DENSITY, "Normal needs a positive, finite scale."),
            Requirement(jnp.isfinite(loc), Status.INVALID_DENSITY, "Normal needs a finite loc."),
            *super().requirements(),
            Requirement(in_reach, Status.UNBOUNDED, overflows),
        ]

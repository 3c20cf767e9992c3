"""An envelope of a density that has a quadratic bound in each of some nested shells.

Let F(z) be the log density less its value at 0, r = |z|, and 0 < r_1 < ... < r_K. A `Bound` says

    F(z) ≤ c_k + ρ_k · z - zᵀ P_k z / 2              in shell k, where r_(k-1) < r ≤ r_k,
    F(z) ≤ c + ρ · z - (r_K / r) zᵀ P_K z / 2        in the tail, where r > r_K.

A concave F with F(0) = 0 gets the second from the first, since F(z) / r falls along each ray.

With γ_k the least eigenvalue of P_k, the right sides are at most c_k + |ρ_k| r - γ_k r² / 2 and
c + |ρ| r - γ_K r_K r / 2. Under these the direction of z is uniform, and its radius has the log
density (d - 1) log r more, which is concave. Tangents to that on short pieces are the envelope, so
its radius is a mixture of truncated exponentials. It is tight where P_k is near a multiple of I.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.envelopes.lookup import Lookup
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import variates
from jaxmc.gaussian.factor import eigenvalues
from jaxmc.xla.compaction import take
from jaxmc.xla.fusion import matmul

_PIECES_IN_A_SHELL = 32
# The radii, in steps from the one at which to whiten.
_STEPS = np.array([-1, 0, 0.6, 1.4, 2.5, 4, 7, 16])
#: The shell whose P_k should be near I.
WHITENED = 1


def radii(size: int) -> np.ndarray:
    """Radii that suit `size` coordinates.

    Along a rare category F is nearly linear, so beyond the whitened radius R it may fall only as
    -R r / 2. From R = 1.22 √d on, even that outweighs the growth of the spheres.
    """
    root = math.sqrt(size)
    return 1.3 * root + 0.5 + (root / 6 + 0.5) * _STEPS


class Bound(NamedTuple):
    """The tail is shell number K."""

    radii: Array  # [K]
    precisions: Array  # [K, d, d], P_k
    gradients: Array  # [K + 1, d], ρ_k
    lifts: Array  # [K + 1], c_k

    def shell(self, radius: Array) -> Array:
        return (radius[None] > self.radii[:, None]).sum(0, dtype=np.int32)

    def at(self, z: Array, shell: Array) -> Array:
        """The bound at `[d, points]` points that lie in these shells."""
        squares = (matmul(self.precisions, z) * z[None]).sum(1)
        in_tail = squares[-1] * (self.radii[-1] / jnp.sqrt((z * z).sum(0)))
        each = matmul(self.gradients, z) - jnp.concatenate([squares, in_tail[None]]) / 2
        return of_shell(each + self.lifts[:, None], shell)


def of_shell(values: Array, shell: Array) -> Array:
    """`[points]`, each point's own entry of `[shells, points]` values, or 0 beyond them."""
    numbers = np.arange(len(values), dtype=np.int32)[:, None]
    return jnp.where(numbers == shell[None], values, 0).sum(0)


class Proposed(NamedTuple):
    z: Array  # [d, block]
    shell: Array  # [block]
    bound: Array  # [block], the `Bound` at z
    #: `[block]`. The log ratio of a proposal is this, less the gap between `bound` and F(z).
    ceiling: Array


class Radial(NamedTuple):
    """The envelope of exp F."""

    bound: Bound
    planes: Plane  # [pieces, 1], above the log density of the radius
    lookup: Lookup
    least: Array  # [K], γ_k
    closed: Array  # whether the tail has a finite mass. If not, the envelope is of no use.

    @staticmethod
    def of(bound: Bound) -> "Radial":
        outer, dtype, size = bound.radii, bound.radii.dtype, bound.gradients.shape[1]
        least, inner = eigenvalues(bound.precisions)[:, 0], jnp.pad(outer[:-1], (1, 0))
        cuts = np.linspace(0, 1, _PIECES_IN_A_SHELL + 1, dtype=dtype)[None]
        edges = inner[:, None] * (1 - cuts) + outer[:, None] * cuts
        low, high = jnp.append(edges[:, :-1], outer[-1]), jnp.append(edges[:, 1:], np.inf)

        # On each piece F ≤ lift + rise · r - bend · r² / 2, with bend ≥ 0.
        rise = jnp.sqrt((bound.gradients**2).sum(1))
        rise = rise.at[-1].add(-least[-1] * outer[-1] / 2)
        lift = bound.lifts + jnp.pad(jnp.maximum(-least, 0) * outer**2 / 2, (0, 1))
        bend = jnp.pad(jnp.maximum(least, 0), (0, 1))
        shell = np.arange(len(low)) // _PIECES_IN_A_SHELL
        lift, rise, bend = lift[shell], rise[shell], bend[shell]

        # In the tail the tangent touches where it falls, and makes about the least mass.
        touch = jnp.where(high < np.inf, low / 2 + high / 2, jnp.maximum(low, -size / rise))
        slope = rise - bend * touch + (size - 1) / touch
        value = lift + (rise - bend * touch / 2) * touch + (size - 1) * jnp.log(touch)
        top = value + slope * (jnp.where(slope > 0, high, low) - touch)
        planes = Plane(low[:, None], high[:, None], slope[:, None], top, jnp.zeros_like(top))
        closed = (rise[-1] < 0) & (top < np.inf).all()
        return Radial(bound, planes, Lookup.of(jax.vmap(Plane.log_mass)(planes)), least, closed)

    @property
    def log_mass(self) -> Array:
        half = self.bound.gradients.shape[1] / 2
        sphere = math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        return jnp.where(self.closed, self.lookup.log_mass + sphere, np.inf)

    def _plane(self, piece: Array) -> Plane:
        return jax.tree.map(lambda leaf: leaf[piece], self.planes)

    def _height(self, piece: Array, radius: Array) -> Array:
        size = self.bound.gradients.shape[1]
        above = jax.vmap(Plane.at)(self._plane(piece), radius[:, None])
        return above - (size - 1) * jnp.log(radius)

    def height(self, z: Array) -> Array:
        """At `[d, points]` points, the lower of the bound and the envelope's log density."""
        radius = jnp.sqrt((z * z).sum(0))
        piece = (radius[None] > self.planes.high).sum(0, dtype=np.int32)
        bound = self.bound.at(z, self.bound.shell(radius))
        return jnp.minimum(bound, self._height(piece, radius))

    def propose(self, seed: noise.Words, numbers: Array) -> tuple[Proposed, Array, Array]:
        """Proposals, with the `u` and the `wait` of `Proposals`."""
        size, dtype = self.bound.gradients.shape[1], self.least.dtype
        bits, u, wait, uniforms, normals = variates(seed, numbers, 1, size, dtype)
        picked = self.lookup.pick(bits)
        piece = jnp.minimum(picked, len(self.planes.top) - 1)
        radius = jax.vmap(Plane.quantile)(self._plane(piece), uniforms.T)[:, 0]
        radius = jnp.maximum(radius, jnp.finfo(dtype).eps)
        z = normals * (radius / jnp.sqrt((normals**2).sum(0)))[None]
        shell = piece // _PIECES_IN_A_SHELL
        bound = self.bound.at(z, shell)
        ceiling = bound - self._height(piece, radius) + jnp.log(take(self.lookup.kept, picked))
        return Proposed(z, shell, bound, ceiling), u, wait

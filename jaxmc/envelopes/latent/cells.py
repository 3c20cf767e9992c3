"""A cell of the outer coordinates, and the protocol for what is inside it.

A cell is a box in the coordinates u of `axes`, within one *root*, which fixes the signs of θ. Its
plane bounds log ∫ f(θ, x) |dθ / du| dx. The *shell* is where u is beyond `Roots.shell_low` or
`Roots.shell_high`, so far out that draws would overflow: `refinement` shows that its mass is
negligible.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.envelopes.latent.axes import Roots
from jaxmc.envelopes.planes import Plane
from jaxmc.envelopes.protocol import Claims
from jaxmc.structure import ridge_sum
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.structure.split import Structure
from jaxmc.tracing.problem import Problem

# The sums behind a plane are rounded in proportion to their size, by this many roundings.
_PLANE_ULPS = 16


class Cell(NamedTuple):
    plane: Plane
    log_mass: Array
    loss: Array  # about how many nats the plane is above the marginal, where its mass is
    axis: Array  # to cut next
    shell: Array  # at most this log mass is in the shell
    shell_axis: Array
    log_floor: Array  # the cell surely holds this much of the target's mass
    kept: PyTree = None  # what the inside needs for its proposals
    undefined: Any = False  # whether a proposal in it may be NaN, which would void all draws


class Setting(NamedTuple):
    """What all cells share."""

    origin: Array  # [D], a point in u near which the mass is expected
    cause: Array
    window: Array | None  # [2, R], for `marginal`: the least and the most log p
    own: PyTree  # the inside's


class Conditional(Protocol):
    """The proposal q(x | θ) of one cell at one θ."""

    @property
    def log_weights(self) -> Array:
        """`[R]`, of the Gaussian rows at that θ."""

    @property
    def centre(self) -> Array: ...

    def draw(self, normals: Array) -> tuple[Array, Array, Array]:
        """x from `[d]` standard normals, log q there, and whether floats could find them."""

    def least_log_density(self, x: Array) -> Array:
        """A lower bound on log q with which the plane still covers f. NaN if floats give out."""


class Cost(NamedTuple):
    """What an inside's cells cost. It sets the pace, and changes no law."""

    together: int  # how many a round cuts
    proposals: float  # that take as long as bounding one
    #: A cell's time goes into factorisations, which no compiler option slows, and into hulls or
    #: enclosures. These count only the latter: the operations in all, and the hulls in a cell.
    setup: float = 0.0
    hulls: int = 0


class Inside(Protocol):
    """Bounds the integral over x in a cell, and proposes x. It is static, so it is hashable."""

    @property
    def account(self) -> str:
        """How it samples x, for `explain`."""

    def read(self, structure: Structure, problem: Problem) -> Any:
        """The model's arrays, which the other members get as `ridges`.

        In place of a `RidgeSum`, they need those of its members that `Scales` and `Scaled` use.
        """
        return ridge_sum.of(structure, problem)

    def setting(self, ridges: RidgeSum, problem: Problem, roots: Roots) -> Setting: ...

    def bound(
        self, ridges: RidgeSum, setting: Setting, root: Roots, ends: Array, log_z: Array
    ) -> Cell:
        """The cell on a `[2, D]` box in one root. `log_z` is the estimate so far."""

    def inherit(self, half: Cell, whole: Plane, root: Roots) -> Cell:
        """A new cell, given the plane of the one that it was cut from."""
        return half

    def given(self, ridges: RidgeSum, kept: PyTree, outer: Outer) -> Conditional: ...

    def judged(
        self, ridges: RidgeSum, problem: Problem, at: tuple[Outer, Array], value: Array, top: Array
    ) -> Array:
        """The log f that judges a proposal (θ, x), given the user's `value` and the envelope's."""
        return value

    def audited(
        self, ridges: RidgeSum, outer: Outer, claims: Claims, in_cell: Array, in_base: Array
    ) -> Claims:
        """The claims at a point, with those that `judged` adds."""
        return claims

    def cause(self, kept: PyTree) -> Array:
        """Why no cell at all has a bound, from what they have kept, or 0."""
        return jnp.int32(0)

    def blank(self, ridges: RidgeSum) -> PyTree:
        """Arrays of the shapes of `Cell.kept`."""
        return None

    def capacity(self, ridges: RidgeSum) -> int:
        """The most cells, by default."""

    def cost(self, structure: Structure) -> Cost: ...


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


def shell(plane: Plane, log_mass: Array, root: Roots) -> tuple[Array, Array]:
    """At most this much of the plane's mass is in the shell along one axis, and that axis."""
    shares = plane.shell_shares(root.shell_low, root.shell_high)
    most = jnp.where(shares.max() == -jnp.inf, -jnp.inf, log_mass + shares.max())
    return jnp.where(jnp.isnan(most), log_mass, most), jnp.argmax(shares).astype(np.int32)

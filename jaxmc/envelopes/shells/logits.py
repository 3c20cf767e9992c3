"""The rows of a softmax, and quadratic bounds on them around a centre m, for x = m + L z.

A row adds -w logsumexp(t) to the log density, with w ≥ 0 and logits t_k = a_k · x + o_k. Let p be
its chances at m, c_k = Lᵀ (a_k - Σ_l p_l a_l), X_k = c_k · z and s_k = |c_k|. Since Σ p_k X_k = 0,
logsumexp less its tangent at m is the convex *remainder*

    D(z) = log Σ p_k exp X_k = log(1 + Σ p_k ψ(-X_k) X_k² / 2),

where ψ(H) = 2 (exp(-H) - 1 + H) / H² is positive and falls. For |z| ≤ r, |X_k| ≤ s_k r, and so

    log(1 + u)  ≤  D(z)  ≤  Σ p_k ψ(-s_k r) X_k² / 2,        u = Σ p_k ψ(s_k r) X_k² / 2.

The logarithm is concave, so log(1 + u) ≥ u log(1 + U) / U, where U is u with s_k r for each X_k.
Far out that grows too slowly. But D(z) ≥ κ D(z / κ) for any κ ≥ 1, so the lower bound of the radius
r / κ, divided by κ, serves too. Each class has its own ψ, so a rare one spoils only its own share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.envelopes.shells.chunks import over_rows
from jaxmc.envelopes.shells.links import mean_decay
from jaxmc.gaussian.design import Design
from jaxmc.xla.fusion import matmul

# About the U at which the bound is highest for its radius. It only sets the speed.
_BEST_U = 1.5


class Around(NamedTuple):
    """Some rows around a centre."""

    weights: Array  # [n], w
    chances: Array  # [n, K], p
    centred: Array  # [n, K, d], the c_k

    def _reach(self, radius: Array) -> Array:
        return jnp.sqrt((self.centred**2).sum(2)) * radius

    def least_curvatures(self, radius: Array) -> Array:
        """`[n, K]`, the q_k for which w D ≥ Σ q_k X_k² / 2 within this radius."""

        def bound(reach: Array) -> tuple[Array, Array]:
            shares = self.chances * mean_decay(reach)
            return shares, (shares * reach**2).sum(1, keepdims=True) / 2

        reach = self._reach(radius)
        shrink = jnp.maximum(bound(reach)[1] / _BEST_U, 1)
        shares, most = bound(reach / shrink)
        secant = jnp.where(most > 0, jnp.log1p(most) / most, 1)
        return shares * (self.weights[:, None] * secant / shrink)

    def most_curvatures(self, radius: Array) -> Array:
        """The same for w D ≤ Σ q_k X_k² / 2."""
        return self.weights[:, None] * self.chances * mean_decay(-self._reach(radius))

    def grams(self, curvatures: Array) -> Array:
        """`[j, d, d]`, Σ q c cᵀ over rows and classes, for each of `[j, n, K]` curvatures q."""
        rows = Design(self.centred.reshape(-1, self.centred.shape[2]))
        return rows.grams(curvatures.reshape(len(curvatures), -1))


class Expansion(NamedTuple):
    """Of -Σ w logsumexp(t) at a centre."""

    value: Array
    magnitude: Array  # of what cancels in the value
    gradient: Array  # [d], in z
    precisions: Array  # [j, d, d]


class Logits(NamedTuple):
    """Rows with the same number of classes. A class that is ruled out has the offset -inf."""

    weights: Array  # [n], w
    offsets: Array  # [n, K], the o_k
    directions: Array  # [n, K, d], the a_k

    @staticmethod
    def of(weights: Array, offsets: Array, directions: Array) -> "Logits":
        """From rows of any shape. One of the weight 0 may hold anything."""
        weights, (classes, size) = weights.ravel(), directions.shape[-2:]
        offsets = jnp.where(weights[:, None] == 0, 0, offsets.reshape(-1, classes))
        unused = (weights[:, None] == 0) | (offsets == -jnp.inf)
        directions = jnp.where(unused[..., None], 0, directions.reshape(-1, classes, size))
        return Logits(weights, offsets, directions)

    def at(self, x: Array) -> Array:
        return matmul(self.directions, x) + self.offsets

    def around(self, centre: Array, factor: Array) -> tuple[Around, Array]:
        """Also `[n, d]`, the gradients in z of the rows' logsumexps."""
        chances, whitened = jax.nn.softmax(self.at(centre)), matmul(self.directions, factor)
        means = (chances[..., None] * whitened).sum(1)
        return Around(self.weights, chances, whitened - means[:, None]), means

    def expansion(
        self, centre: Array, factor: Array, radii: Array, upper: Array | None = None
    ) -> Expansion:
        """With the lower bound's precision for each radius, and last the `upper` bound's."""

        def visit(chunk: Logits, new: Array) -> tuple[Expansion, None]:
            chunk = chunk._replace(weights=jnp.where(new, chunk.weights, 0))
            rows, means = chunk.around(centre, factor)
            curvatures = jax.vmap(rows.least_curvatures)(radii)
            if upper is not None:
                curvatures = jnp.concatenate([curvatures, rows.most_curvatures(upper)[None]])
            values = chunk.weights * jax.nn.logsumexp(chunk.at(centre), 1)
            gradient, grams = -Design(means).transposed(chunk.weights), rows.grams(curvatures)
            return Expansion(-values.sum(), abs(values).sum(), gradient, grams), None

        return over_rows(visit, self, 2 * self.directions[0].size)[0]

    def remainder(self, centre: Array, steps: Array) -> Array:
        """Σ w D at the centre plus each of `[points, d]` steps."""
        logs = jax.nn.log_softmax(self.at(centre))

        def one(step: Array) -> Array:
            moves = matmul(self.directions, step)
            moves -= (jnp.exp(logs) * moves).sum(1, keepdims=True)
            each = jax.nn.logsumexp(logs + moves, 1) - jax.nn.logsumexp(logs, 1)
            return (self.weights * each).sum()

        return jax.lax.map(one, steps)

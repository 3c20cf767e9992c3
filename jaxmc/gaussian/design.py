"""A design matrix A as an operator, so that an index array need not become a matrix.

Its columns are k for each of J levels. Row i has the k entries v_i in the columns of its own level,
and zeros in all others. A *dense* design has no levels, and a *diagonal* one a level for each row.

    (A x)_i = v_i · x_level(i),      (Aᵀ y)_j = Σ y_i v_i,      (Aᵀ W A)_jj = Σ w_i v_i v_iᵀ,

where the sums are over the rows of level j. The Gram matrix has no other blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.xla import sums
from jaxmc.xla.fusion import matmul


class Design(NamedTuple):
    """With levels, the x of `times` and the other results have one more axis, of J, at the end."""

    values: Array  # [n, k], the v_i
    levels: Array | None = None  # [n]. A row of zeros may have -1.
    size: int = 1  # J

    def times(self, x: Array) -> Array:
        """`[n]`, A x, for `[k]` coordinates."""
        if self.levels is None:
            return matmul(self.values, x)
        return (self.values.T * x[:, jnp.maximum(self.levels, 0)]).sum(0)

    def transposed(self, y: Array) -> Array:
        """`[k]`, Aᵀ y. It may be √n times smaller than its terms, so it keeps their digits."""
        terms = y[:, None] * self.values
        if self.levels is None:
            return sums.total(terms)
        return lax.map(lambda column: sums.by_group(column, self.levels, self.size), terms.T)

    def grams(self, weights: Array) -> Array:
        """`[m, k, k]`, Aᵀ W A for each of `[m, n]` weights."""
        count, k = self.values.shape
        scaled = (weights.T[:, :, None] * self.values[:, None]).reshape(count, -1)
        if self.levels is None:
            return matmul(scaled.T, self.values).reshape(-1, k, k)
        columns = jax.vmap(self.transposed, 1)(scaled)
        return columns.reshape(-1, k, k, self.size)

    def dense(self) -> Array:
        """`[n, k J]`, A itself. It is for a method that mixes all its columns."""
        if self.levels is None:
            return self.values
        chosen = jax.nn.one_hot(self.levels, self.size, dtype=self.values.dtype)
        return (self.values[:, :, None] * chosen[:, None]).reshape(len(chosen), -1)

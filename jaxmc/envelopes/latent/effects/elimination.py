"""Integrates the effects out of a sum of squares, level by level (Bates et al. 2015, section 3).

With standard normal z, the effects of level j are σ λ z_j, and the sum is

    S(z, β) = Σ_i (Σ_factors Z_i λ z_level(i) + (X_i β + c_i) / σ)² + |z|² + |P β + p|².

Only rotations of its rows are used, so nothing cancels where a variance is large. One pass over
the data leaves k rows for each level of the first factor, as many for a second factor in which the
first is nested, and a triangle. Any other factor joins β in one dense block. The triangle's last
row is a constant, √W: the residual that no effect can explain.

For one σ and λ, `solve` gives E, the log determinant of half the Hessian of S, and
Q = min S - W / σ². Then ∫ exp(-S / 2) = (2π)^(d / 2) exp(-(E + Q + W / σ²) / 2).

Arrays of rows are `[columns, rows]`, with the long axis last.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.design import Design
from jaxmc.structure.mixed.design import Table
from jaxmc.xla import sums
from jaxmc.xla.fusion import matmul


class Layout(NamedTuple):
    shapes: tuple[tuple[int, int], ...]  # (k, J) for each factor
    fixed: int
    nested: bool  # whether the second factor is eliminated by level too

    @property
    def staged(self) -> int:
        return 1 + self.nested

    @property
    def dense(self) -> int:
        """The columns of the dense block."""
        return self.fixed + sum(k * levels for k, levels in self.shapes[self.staged :])

    @property
    def work(self) -> int:
        """About how many operations `solve` takes."""
        rows = self.dense + sum(k * levels for k, levels in self.shapes[: self.staged])
        return 2 * (rows + 10) * (self.dense + 1) * (self.dense + 25 * self.staged)


class Summary(NamedTuple):
    """Rows with the same sum of squares as the data. Each part starts at its own columns."""

    blocks: list[Array]  # [k, columns, J] for each factor that is eliminated by level
    parents: Array  # [J], of the first factor's levels in the second
    triangle: Array
    within: Array  # W
    prior: Array  # the rows of P β + p


def _sum_by(level: Array, values: Array, count: int) -> Array:
    """For each proposal, so it is one plain scatter. Its rows are levels, and not data."""
    return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., level].add(values)


def _project(rows: Array, level: Array, width: int, count: int) -> tuple[Array, Array]:
    """Gram-Schmidt within each level: k rows for each, and the residuals of the other columns."""
    tops = []
    for column in range(width):
        norms = jnp.sqrt(sums.by_group(rows[0] ** 2, level, count))
        unit, rows = rows[0] / jnp.where(norms > 0, norms, 1)[level], rows[1:]
        top = jnp.zeros((len(rows), count), rows.dtype)
        for _ in range(2):  # The second pass removes the rounding of the first one's sums.
            part = Design(rows.T, level, count).transposed(unit)
            top, rows = top + part, rows - unit[None] * part[:, level]
        tops.append(jnp.pad(jnp.concatenate([norms[None], top]), ((column, 0), (0, 0))))
    return jnp.stack(tops), rows


def summarise(layout: Layout, table: Table, prior: Array) -> tuple[Summary, Array]:
    """With whether the first factor is nested in the second, if the layout needs that."""
    (_, count), levels = layout.shapes[0], table.levels
    *parts, fixed = jnp.split(table.values.T, np.cumsum([k for k, _ in layout.shapes]))
    for f in range(layout.staged, len(parts)):
        parts[f] = Design(parts[f].T, levels[f], layout.shapes[f][1]).dense().T
    parents, nested = jnp.zeros(count, np.int32), jnp.bool(True)
    groups = [jnp.maximum(levels[0], 0)]
    if layout.nested:
        # A row that reads no level of the first factor has zeros there, so no rotation moves it.
        parents = parents.at[groups[0]].max(jnp.where(levels[0] < 0, 0, levels[1]))
        groups.append(jnp.where(levels[0] < 0, jnp.maximum(levels[1], 0), parents[groups[0]]))
        nested = ((levels[1] == groups[1]) | (levels[1] < 0)).all()
    rows, blocks = jnp.concatenate([*parts, fixed]), []
    for level, shape in zip(groups, layout.shapes, strict=False):
        block, rows = _project(rows, level, *shape)
        blocks.append(block)
    triangle, prior = gaussian.triangle(rows.T).T, prior.T
    prior = gaussian.triangle(prior.T).T if prior.shape[1] > len(prior) else prior
    return Summary(blocks, parents, triangle[:, :-1], triangle[-1, -1] ** 2, prior), nested


def _scaled(layout: Layout, rows: Array, first: int, noise: Array, roots: list[Array]) -> Array:
    """Rows in z, with unit noise. Their columns start with those of the factor `first`."""
    parts = []
    for f, (k, levels) in list(enumerate(layout.shapes))[first:]:
        size = 1 if f < layout.staged else levels
        own = [rows[a * size : (a + 1) * size] for a in range(k)]
        parts += [sum(own[a] * roots[f][a, b] for a in range(k)) for b in range(k)]
        rows = rows[k * size :]
    return jnp.concatenate([*parts, rows / noise])


def _rotate(rows: list[Array]) -> tuple[list[Array], Array]:
    """Givens rotations of each level's k rows into those of its prior, and what is left."""
    tops = []
    for _ in rows:
        pivot, top = jnp.ones_like(rows[0][0]), jnp.zeros_like(rows[0][1:])
        for r, row in enumerate(rows):
            norm = jnp.sqrt(pivot**2 + row[0] ** 2)
            cos, sin = (pivot / norm)[None], (row[0] / norm)[None]
            pivot, top, rows[r] = norm, cos * top + sin * row[1:], cos * row[1:] - sin * top
        tops.append(jnp.concatenate([pivot[None], top]))
    return tops, jnp.concatenate(rows, 1)


def _project_with_prior(rows: Array, level: Array, width: int, count: int) -> tuple[list, Array]:
    """Gram-Schmidt within each level, with one more row for each of its z."""
    tops = []
    for _ in range(width):
        own, rows = rows[:1], rows[1:]
        squares = 1 + _sum_by(level, own**2, count)
        slopes = jnp.zeros((len(rows), count), rows.dtype)
        for _ in range(2):  # As in `_project`.
            part = (_sum_by(level, own * rows, count) - slopes) / squares
            slopes, rows = slopes + part, rows - own * part[:, level]
        tops.append(jnp.sqrt(squares) * jnp.concatenate([jnp.ones_like(squares), slopes]))
        rows = jnp.concatenate([rows, -slopes], 1)
        level = jnp.concatenate([level, np.arange(count, dtype=np.int32)])
    return tops, rows


def _dense_rows(
    layout: Layout, summary: Summary, noise: Array, roots: list[Array]
) -> tuple[tuple[Array, Array], list[list[Array]]]:
    """The staged factors' share of E, the rows of the dense block, and the factors' own rows."""
    tops, rows = _rotate([_scaled(layout, own, 0, noise, roots) for own in summary.blocks[0]])
    stages = [tops]
    if layout.nested:
        (width, _), (k, count) = layout.shapes[:2]
        own = [_scaled(layout, own, 1, noise, roots) for own in summary.blocks[1]]
        level = jnp.concatenate(
            [*[summary.parents] * width, *[np.arange(count, dtype=np.int32)] * k]
        )
        tops, rows = _project_with_prior(jnp.concatenate([rows, *own], 1), level, k, count)
        stages.append(tops)
    crossed = layout.dense - layout.fixed
    priors = (
        jnp.eye(len(rows), crossed, dtype=rows.dtype),
        jnp.pad(summary.prior, ((crossed, 0), (0, 0))),
    )
    last = _scaled(layout, summary.triangle, layout.staged, noise, roots)
    share = 2 * jnp.stack([jnp.log(top[0]).sum() for top in itertools.chain(*stages)]).sum()
    return (share, jnp.concatenate([rows, last, *priors], 1)), stages


class Solved(NamedTuple):
    """S as a triangular system."""

    stages: list[list[Array]]  # for each staged factor and z, its row in each level from z on
    triangle: Array
    log_det: Array  # E

    @property
    def quadratic(self) -> Array:
        """Q."""
        return self.triangle[-1, -1] ** 2

    def draw(self, layout: Layout, parents: Array, normals: Array) -> tuple[list[Array], Array]:
        """`[k, J]` of z for each factor, and β, at which S is its least plus |normals|²."""
        sizes = np.cumsum([k * levels for k, levels in layout.shapes])
        *own, dense = jnp.split(normals, sizes[: layout.staged])
        if layout.dense:
            dense = gaussian.over(self.triangle[:-1, :-1], dense - self.triangle[:-1, -1])
        known, found = jnp.append(dense, jnp.ones(1, dense.dtype)), list[Array]()
        for f in reversed(range(layout.staged)):
            later = [z[parents] for z in found[0]] if found else []
            for top, normal in zip(
                self.stages[f][::-1], own[f].reshape(layout.shapes[f]), strict=True
            ):
                rest = sum(top[1 + i] * z for i, z in enumerate(later))
                later.insert(0, (normal - rest - matmul(known, top[1 + len(later) :])) / top[0])
            found.insert(0, jnp.stack(later[: layout.shapes[f][0]]))
        *crossed, fixed = jnp.split(dense, sizes[layout.staged :] - sizes[layout.staged - 1])
        return found + list(map(jnp.reshape, crossed, layout.shapes[layout.staged :])), fixed


def _solved(share: Array, rows: Array, stages: list) -> Solved:
    triangle = gaussian.triangle(rows.T)
    return Solved(stages, triangle, share + 2 * gaussian.log_det(triangle[:-1, :-1]))


def solve(layout: Layout, summary: Summary, noise: Array, roots: list[Array]) -> Solved:
    """For σ and each factor's λ."""
    parts, stages = _dense_rows(layout, summary, noise, roots)
    return _solved(*parts, stages)


def with_slopes(
    layout: Layout, summary: Summary, noise: Array, roots: list[Array]
) -> tuple[Solved, Array, list[Array]]:
    """With the derivatives of E by σ and by each λ. That of log det MᵀM by M is 2 M (MᵀM)⁻¹."""
    parts: Any = functools.partial(_dense_rows, layout, summary)
    (share, rows), pull, stages = jax.vjp(parts, noise, roots, has_aux=True)
    solved, slopes = _solved(share, rows, stages), rows[:-1]
    if layout.dense:
        inverse = gaussian.inverse(solved.triangle[:-1, :-1])
        slopes = matmul(inverse, matmul(inverse.T, slopes))
    by_noise, by_roots = pull((jnp.ones_like(share), jnp.pad(2 * slopes, ((0, 1), (0, 0)))))
    return solved, by_noise, by_roots


def squares(layout: Layout, summary: Summary, effects: list[Array], fixed: Array) -> Array:
    """Σ_i (Σ Z_i u_level(i) + X_i β + c_i)², for `[k, J]` effects u of each factor."""
    crossed = [own.ravel() for own in effects[layout.staged :]]
    known = jnp.concatenate([*crossed, fixed, jnp.ones(1, fixed.dtype)])
    total = summary.within + (matmul(known, summary.triangle) ** 2).sum()
    for f, block in enumerate(summary.blocks):
        parents = [own[:, summary.parents] for own in effects[f + 1 : layout.staged]]
        own = jnp.concatenate([effects[f], *parents])
        residuals = (block[:, : len(own)] * own[None]).sum(1) + matmul(known, block[:, len(own) :])
        total += (residuals**2).sum()
    return total

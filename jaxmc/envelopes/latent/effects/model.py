"""A linear mixed model as the boxes see it, in the symbols of `structure/mixed/` and `elimination`.

The marginal of θ is log ∫ f dx ≤ H(θ) - (E + Q + W / σ²) / 2, with equality if all terms in x are
Gaussian and x has no ends. H is Σ κ_m φ_m(θ), less J log |det R| for each factor, and a constant.

H and the *variances* are linear in a few monomials of θ, the *features*. So the log determinant in
a centred prior cancels that of R exactly, before anything is bounded. The variances are log σ² and,
for each factor, the log of each variance of its effects, and if it has two, ρ and log(1 - ρ²).

Each covariate of an effect has a *unit* in which Σ_factors Z (I ⊗ M) Zᵀ ⪯ I, for each factor's
correlation matrix M. So σ² M of the noise can be counted as part of each level's covariance.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.envelopes.latent.effects import elimination
from jaxmc.envelopes.latent.effects.elimination import Layout, Solved, Summary
from jaxmc.gaussian.design import Design
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.mixed import design, grouping
from jaxmc.structure.mixed.design import Table
from jaxmc.structure.mixed.formulas import Point
from jaxmc.structure.mixed.grouping import Grouping, Matrix
from jaxmc.structure.ridge_sum import Conditions
from jaxmc.structure.split import Structure, unflatten
from jaxmc.symbolic.polynomials import Polynomial
from jaxmc.symbolic.powers import ONE, times
from jaxmc.tracing.problem import Problem
from jaxmc.xla import sums
from jaxmc.xla.fusion import matmul

# M stays this far from singular, and this far below what its rounded eigenvalues would allow.
_MOST_CORRELATION, _ROOM = 0.999, 1.02


class Symbols(NamedTuple):
    """The formulas of a grouping."""

    roots: list[Matrix]  # Λ
    inverses: list[Matrix]  # R⁻¹
    log_jacobian: Polynomial  # of e by z
    variances: list[Polynomial]


@functools.lru_cache(maxsize=64)
def symbols(found: Grouping) -> Symbols:
    algebra = found.expansion.formulas
    roots = [grouping.root(algebra, factor, found.noise) for factor in found.factors]
    variances = [algebra.log(Polynomial.of(found.noise, -2))]
    for root in roots:
        diagonal = [algebra.dot(row, row) for row in root]
        variances += map(algebra.log, diagonal)
        if len(root) == 2:
            log_det = algebra.log(grouping.determinant(algebra, root)) * 2
            rest = log_det - (variances[-2] + variances[-1])
            divisors = (algebra.power(variance, -0.5) for variance in diagonal)
            variances += [functools.reduce(algebra.mul, divisors, algebra.dot(*root)), rest]
    logs = [
        algebra.log(grouping.determinant(algebra, factor.whitening)) * -factor.levels
        for factor in found.factors
    ]
    inverses = [grouping.inverse(algebra, factor.whitening) for factor in found.factors]
    return Symbols(roots, inverses, sum(logs, Polynomial()), variances)


def weighted(weights: Array, values: Array) -> Array:
    """Σ weights · values along the last axis. A value that does not count may be infinite."""
    return sums.times(weights, jnp.broadcast_to(values, weights.shape)).sum(-1)


class Soundness(NamedTuple):
    single: Array
    shared: Array
    nested: Array
    ceiling: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MixedModel:
    grouping: Grouping = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    features: tuple = dataclasses.field(metadata={"static": True})
    needs: tuple = dataclasses.field(metadata={"static": True})  # the nodes of `data`
    data: list[Array]
    kappa: Array  # [features]
    constant: Array  # in log f
    log_volume: Array  # (d / 2) log 2π, and the log Jacobian of x by e
    summary: Summary
    units: list[Array]  # [k] for each factor
    correlations: list[Array]  # of M
    innovations: list[list[Table]]
    soundness: Soundness
    conditions: Conditions
    blur = slack = 0.0

    @property
    def structure(self) -> Structure:
        return self.grouping.expansion.structure

    def coefficients(self, *formulas: Polynomial) -> np.ndarray:
        """`[formulas, features]`. The first feature is 1."""
        rows = [[dict(formula.terms).get(m, 0) for m in self.features] for formula in formulas]
        return np.array(rows, self.kappa.dtype)

    @property
    def in_marginal(self) -> Array:
        """`[features]`, the coefficients of H without its constant."""
        return self.kappa + self.coefficients(symbols(self.grouping).log_jacobian)[0]

    def at(self, outer: Outer) -> Point:
        data = dict(zip(self.needs, self.data, strict=True))
        return Point(self.grouping.expansion.formulas, data, outer)

    def features_at(self, outer: Outer) -> list[Array]:
        return list(map(self.at(outer).monomial, self.features))

    def variances(self, outer: Outer) -> Array:
        return jnp.stack(list(map(self.at(outer), symbols(self.grouping).variances)))

    def log_weights(self, outer: Outer) -> tuple[Array, Array]:
        return -self.variances(outer), jnp.bool(False)

    def is_singular(self, outer: Outer) -> Array:
        """Whether a correlation is so near ±1 that a program cannot factorise the covariance."""
        logs, limit = self.variances(outer), math.log(32 * jnp.finfo(self.kappa.dtype).eps)
        ends = np.cumsum([k * k for k, _ in self.layout.shapes])
        return (logs[ends[[k == 2 for k, _ in self.layout.shapes]]] < limit).any()

    def given(self, outer: Outer) -> "Given":
        at = self.at(outer)
        noise, pairs = (
            at.monomial(times(ONE, self.grouping.noise, -1)),
            symbols(self.grouping).roots,
        )
        roots = [
            at.matrix(root) / (unit[:, None] * noise)
            for root, unit in zip(pairs, self.units, strict=True)
        ]
        solved = elimination.solve(self.layout, self.summary, noise, roots)
        height = weighted(self.in_marginal, jnp.stack(self.features_at(outer)))
        misfit = solved.log_det + solved.quadratic + self.summary.within / noise**2
        return Given(self, outer, solved, (height + self.constant + self.log_volume) - misfit / 2)

    def _others(self, e: Table, first: int, effects: list[Array], fixed: Array) -> Array:
        """`[J]`, the part of e in β and in these effects, which are of the last factors."""
        total = matmul(e.values[:, design.starts(self.grouping)[-1] : -1], fixed) + e.values[:, -1]
        for f, own in enumerate(effects, first):
            total += design.of_factor(self.grouping, e, f).times(own)
        return total

    def coordinates(self, outer: Outer, normals: list[Array], fixed: Array) -> Array:
        """The inner coordinates for each factor's z and for β."""
        at, starts, effects = self.at(outer), design.starts(self.grouping), list[Array]()
        for f, inverse in reversed(list(enumerate(symbols(self.grouping).inverses))):
            columns = [
                (
                    sum(at(entry) * z for entry, z in zip(row, normals[f], strict=True) if entry)
                    - self._others(e, f + 1, effects, fixed)
                )
                / e.values[:, starts[f] + b]
                for b, (row, e) in enumerate(zip(inverse, self.innovations[f], strict=True))
            ]
            effects.insert(0, jnp.stack(columns))
        places = [
            *(factor.columns.ravel() for factor in self.grouping.factors),
            self.grouping.fixed,
        ]
        return jnp.concatenate([*map(jnp.ravel, effects), fixed])[
            np.argsort(np.concatenate(places))
        ]

    def log_density(self, outer: Outer, inner: Array) -> Array:
        """log f as it was read, with the ceiling for the terms that are not Gaussian."""
        at, found, own = self.at(outer), self.grouping, np.array(self.structure.inner)
        effects = [inner[np.searchsorted(own, factor.columns)] for factor in found.factors]
        fixed, noise = inner[np.searchsorted(own, found.fixed)], at.monomial(found.noise)
        squares = (
            matmul(jnp.append(fixed, jnp.ones(1, fixed.dtype)), self.summary.prior) ** 2
        ).sum()
        mixed = []
        for f, factor in enumerate(found.factors):
            e = jnp.stack([self._others(e, f, effects[f:], fixed) for e in self.innovations[f]])
            squares += (matmul(at.matrix(factor.whitening), e) ** 2).sum()
            mixed.append(matmul(at.matrix(factor.mixing) / (noise * self.units[f][:, None]), e))
        squares += elimination.squares(self.layout, self.summary, mixed, fixed) * noise**2
        return (
            weighted(self.kappa, jnp.stack(self.features_at(outer))) + self.constant - squares / 2
        )

    def point(self, problem: Problem, outer: Outer, inner: Array) -> tuple[PyTree, Array]:
        x = self.structure.joined(inner, outer.values)
        return unflatten(problem, x), jnp.zeros((), x.dtype)

    def inner_of(self, problem: Problem, outer: Outer, x: Array) -> tuple[Array, Array]:
        return x[np.array(self.structure.inner)], jnp.zeros((), x.dtype)


class Given(NamedTuple):
    """The `Conditional` of x: its own law given θ, if all terms are Gaussian."""

    model: MixedModel
    outer: Outer
    solved: Solved
    log_marginal: Array

    @property
    def log_weights(self) -> Array:
        return self.model.log_weights(self.outer)[0]

    @property
    def centre(self) -> Array:
        return self.draw(jnp.zeros(len(self.model.structure.inner), self.log_marginal.dtype))[0]

    def draw(self, normals: Array) -> tuple[Array, Array, Array]:
        model, solved = self.model, self.solved
        x = model.coordinates(
            self.outer, *solved.draw(model.layout, model.summary.parents, normals)
        )
        log_volume = model.log_volume + model.at(self.outer)(symbols(model.grouping).log_jacobian)
        log_density = (solved.log_det - (normals**2).sum()) / 2 - log_volume
        return x, log_density, jnp.isfinite(log_density)

    def least_log_density(self, x: Array) -> Array:
        found = self.model.log_density(self.outer, x) - self.log_marginal
        return jnp.where(jnp.isfinite(self.log_marginal), found, jnp.nan)


def _share(covariates: Design, factors: int) -> tuple[Array, Array]:
    """The units of a factor's covariates, and the correlation in M.

    M is a multiple of the inverse of the mean Z_jᵀ Z_j, so little is lost if the levels are alike.
    """
    norms = jnp.sqrt((covariates.values**2).sum(0))
    norms = jnp.where(norms > 0, norms, 1)
    z = covariates.values / norms[None]
    (grams,) = covariates._replace(values=z).grams(jnp.ones((1, len(z)), z.dtype))
    correlation, largest = jnp.zeros((), z.dtype), grams[0, 0]
    if z.shape[1] == 2:
        a, b, c = grams[0, 0], grams[0, 1], grams[1, 1]
        correlation = -jnp.clip(b.sum(), -_MOST_CORRELATION, _MOST_CORRELATION)
        half, det = (a + c) / 2 + correlation * b, (1 - correlation**2) * (a * c - b * b)
        largest = half + jnp.sqrt(jnp.maximum(half**2 - det, 0))
    most = jnp.where(largest.max() > 0, largest.max(), 1)
    return 1 / (norms * jnp.sqrt(_ROOM * factors * most)), correlation


def of(found: Grouping, layout: Layout, problem: Problem) -> MixedModel:
    structure, own = found.expansion.structure, symbols(found)
    data, dtype, count = structure.values(problem), structure.vector.dtype, len(layout.shapes)
    read, starts = design.of(found, problem, data), design.starts(found)
    values, levels = read.rows
    shares = [_share(design.of_factor(found, read.rows, f), count) for f in range(count)]
    units, correlations = map(list, zip(*shares, strict=True))
    values = values * jnp.concatenate([*units, jnp.ones(layout.fixed + 1, dtype)])[None]
    summary, nested = elimination.summarise(layout, Table(values, levels), read.prior)
    monomials = (m for formula in (own.log_jacobian, *own.variances) for m, _ in formula.terms)
    features = tuple(sorted({ONE, *read.constants, *monomials}))
    kappa = jnp.stack([jnp.asarray(read.constants.get(m, 0), dtype) for m in features])
    multiples = (
        e.values[:, starts[f] + b]
        for f, each in enumerate(read.innovations)
        for b, e in enumerate(each)
    )
    stretch = sum(jnp.log(jnp.abs(multiple)).sum() for multiple in multiples)
    log_volume = len(structure.inner) * math.log(math.tau) / 2 - stretch
    needs = tuple(found.expansion.formulas.data())
    return MixedModel(
        found,
        layout,
        features,
        needs,
        list(map(data, needs)),
        kappa.at[0].set(0),
        # Data that are NaN make the constant so, as they do the density.
        kappa[0] + jnp.where(read.ceiling < jnp.inf, read.ceiling, 0) + 0 * values.sum(),
        jnp.asarray(log_volume, dtype),
        summary,
        units,
        correlations,
        read.innovations,
        Soundness(read.single, read.shared, nested, read.ceiling < jnp.inf),
        Conditions.of(structure, data),
    )

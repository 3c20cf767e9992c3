"""The arrays of a `Grouping`, with a check of each of its claims on the data.

Each B_m x + c_m is affine. If a row reads at most one level of each factor, it is known from its
values along a few directions: ones throughout each column of effects, and each coordinate of β.
Those values make a *table*, whose last column is c_m.

Which level a row reads comes from |B| x, where nothing can cancel. For each bit of a level's
number, x is 1 on the levels that have that bit, and then on those that lack it. A row that reads
two levels meets both for some bit.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.gaussian.design import Design
from jaxmc.measures.product import flatten
from jaxmc.structure.mixed.expansion import Formula
from jaxmc.structure.mixed.grouping import Grouping, Matrix
from jaxmc.symbolic.node import ancestry
from jaxmc.symbolic.polynomials import Polynomial
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values
from jaxmc.tracing import on_host
from jaxmc.tracing.closure import abstract
from jaxmc.tracing.problem import Problem
from jaxmc.xla import compat, sums

# Two entries of a table that the program reaches by different products agree within this.
_ULPS = 8


class Table(NamedTuple):
    """Affine forms. The columns are those of each factor in turn, those of β, and a constant."""

    values: Array  # [rows, columns]
    levels: Array  # [factors, rows], or -1 for none


class Reading(NamedTuple):
    """log f ≤ Σ κ_m φ_m(θ) + ceiling - ½ (|rows|² / σ² + Σ |R e_j|² + |prior|²)."""

    constants: Formula  # the κ_m
    ceiling: Array  # of the terms in β that are not Gaussian
    rows: Table  # of the data, in K e and β
    prior: Array  # [rows, columns of β and the constant]
    innovations: list[list[Table]]  # by factor and column, the e_j in the user's coordinates
    single: Array  # whether each row reads one level of a factor at the most
    shared: Array  # whether the rows have the covariances that were guessed


def starts(grouping: Grouping) -> list[int]:
    """The first column of each factor in a table, and then that of β."""
    return [0, *itertools.accumulate(factor.width for factor in grouping.factors)]


def of_factor(grouping: Grouping, table: Table, f: int) -> Design:
    """The part of some forms in one factor's effects."""
    first, factor = starts(grouping)[f], grouping.factors[f]
    return Design(table.values[:, first : first + factor.width], table.levels[f], factor.levels)


def _tables(grouping: Grouping, data: Values, families: list) -> list[dict[Monomial, Array]]:
    vector = grouping.expansion.structure.vector
    columns = [*itertools.chain(*(f.columns for f in grouping.factors)), *grouping.fixed]
    which = np.full(vector.size, -1, np.int32)
    for number, column in enumerate(columns):
        which[column] = number
    directions = jax.nn.one_hot(which, len(columns), dtype=vector.dtype, axis=0)
    rows = functools.partial(grouping.expansion.rows, data, families)
    slopes = jax.vmap(functools.partial(rows, part="linear"), out_axes=1)(directions)
    return [
        {
            m: jnp.column_stack([own.get(m, jnp.zeros((len(c), len(columns)), c.dtype)), c])
            for m, c in offsets.items()
        }
        for own, offsets in zip(slopes, rows(jnp.zeros_like(directions[0]), "affine"), strict=True)
    ]


def _levels(grouping: Grouping, data: Values, families: list) -> tuple[list[Array], Array]:
    """`[factors, rows]` for each family, and whether no row reads two levels of a factor."""
    vector, directions, worth = grouping.expansion.structure.vector, [], []
    for f, factor in enumerate(grouping.factors):
        level = np.full(vector.size, -1, np.int32)
        level[factor.columns] = np.arange(factor.levels)
        bits = 1 << np.arange((factor.levels - 1).bit_length(), dtype=np.int32)
        has = (jnp.asarray(level)[None] & bits[:, None]) > 0
        directions.append(jnp.stack([has, ~has], 1) & (level >= 0)[None, None])
        worth += [(f, bit) for bit in bits]
    owners, bits = np.array(worth, np.int32).T
    owned = (np.arange(len(grouping.factors))[:, None] == owners[None])[..., None]

    def reads(x: Array) -> list[Array]:
        found = grouping.expansion.rows(data, families, x.astype(vector.dtype), "magnitudes")
        nothing = (jnp.zeros(len(weights), bool) for *_, weights in families)
        return [
            functools.reduce(jnp.logical_or, (c != 0 for c in own.values()), none)
            for own, none in zip(found, nothing, strict=True)
        ]

    def levels(met: Array) -> Array:
        number = jnp.where(owned & met[None, :, 0], bits[None, :, None], 0).sum(1, dtype=np.int32)
        return jnp.where((owned & met.any(1)[None]).any(1), number, -1)

    met = jax.vmap(jax.vmap(reads))(jnp.concatenate(directions))  # [bits, 2, rows]
    return list(map(levels, met)), ~jnp.stack([own.all(1).any() for own in met]).any()


def looks_nested(grouping: Grouping, problem: Problem) -> bool | None:
    """Whether each level of the first factor meets only one of the second, or None if traced.

    It compiles nothing, and only guides the choice of a factorisation, which checks for itself.
    """

    def levels(*leaves: Array) -> Array:
        data = grouping.expansion.structure.values(leaves)
        families = grouping.expansion.weights(data)[1]
        return jnp.concatenate(_levels(grouping, data, families)[0], 1)[:2]

    leaves = jax.tree.leaves(problem)
    with compat.varying_unchecked(), jax.numpy_rank_promotion("allow"):
        found = on_host.run(levels, [abstract(jax.typeof(leaf)) for leaf in leaves], leaves)
    if found is None:
        return None
    children = np.unique(found[:, (found >= 0).all(0)], axis=1)[0]
    return len(children) == len(np.unique(children))


def _ceiling(grouping: Grouping, problem: Problem, data: Values, others: list) -> Array:
    vector = grouping.expansion.structure.vector
    if not others:
        return jnp.zeros((), vector.dtype)
    read = [x for node in ancestry([x for x, _ in others], lambda x: x.varies) for x in node.inputs]
    known = {x: data(x) for x in read if not x.varies and x.literal is None}

    def total(x: Array) -> Array:
        values = Values(known | {vector: x})
        terms = [sums.times(w, values(node)).sum() for node, w in others]
        return functools.reduce(jnp.add, terms)

    return bounds.enclose(total, *map(flatten, problem.base.support()))[1]


class _Checks:
    def __init__(self) -> None:
        self.single: list[Array] = []
        self.shared: list[Array] = []

    def equal(self, found: Array, expected: Array | float) -> None:
        room = _ULPS * jnp.finfo(found.dtype).eps * jnp.abs(found)
        self.shared.append((jnp.abs(found - expected) <= room).all())

    def merged(self, a: Array, b: Array) -> Array:
        """The levels of a sum of rows."""
        self.single.append(((a == b) | (a < 0) | (b < 0)).all())
        return jnp.maximum(a, b)


def _combined(row: list[Polynomial], monomial: Monomial, parts: list[Array]) -> Array:
    """That monomial's share in Σ row · parts."""
    pairs = zip(row, parts, strict=True)
    shares = (float(c) * part for own, part in pairs for m, c in own.terms if m == monomial)
    return sum(shares, 0 * parts[0])


def _monomials(matrix: Matrix) -> set[Monomial]:
    return {monomial for row in matrix for entry in row for monomial, _ in entry.terms}


def _innovations(
    grouping: Grouping, f: int, tables: list[dict], levels: list[Array], check: _Checks
) -> list[Table]:
    """Each e_j must be a multiple of its own coordinate, plus later factors and β."""
    factor, first = grouping.factors[f], starts(grouping)[f]
    rows = [{m: c[at] for m, c in tables[family].items()} for family, at in factor.prior]
    found = [rows[a][monomial] for a, monomial in factor.innovations]
    for own, claimed in zip(rows, factor.whitening, strict=True):
        for monomial, values in own.items():
            check.equal(values, _combined(claimed, monomial, found))
    for b, values in enumerate(found):
        check.equal(values[:, np.delete(np.arange(first + factor.width), first + b)], 0)
        check.shared.append((values[:, first + b] != 0).all())
    read = functools.reduce(check.merged, (levels[family][:, at] for family, at in factor.prior))
    check.shared.append((read[f] == np.arange(factor.levels, dtype=np.int32)).all())
    return [Table(values, read) for values in found]


def _in_innovations(
    rows: dict[Monomial, Array], levels: Array, f: int, column: int, e: Table, check: _Checks
) -> tuple[dict[Monomial, Array], Array]:
    """With x = (e - the rest of e) / its multiple, for one column."""
    at = jnp.maximum(levels[f], 0)
    own, is_own = e.values[at], np.arange(e.values.shape[1])[None] == column

    def substituted(values: Array) -> Array:
        multiple = values[:, column, None] / own[:, column, None]
        return jnp.where(is_own, multiple, values - multiple * own)

    parents = jnp.where(levels[f][None] < 0, -1, e.levels[:, at])
    return jax.tree.map(substituted, rows), check.merged(levels, parents)


def of(grouping: Grouping, problem: Problem, data: Values) -> Reading:
    constants, families, others = grouping.expansion.weights(data)
    tables, (levels, single) = _tables(grouping, data, families), _levels(grouping, data, families)
    check, factors, noise, first = _Checks(), grouping.factors, grouping.noise, starts(grouping)
    check.shared += [(weights >= 0).all() for *_, weights in families]
    innovations = [_innovations(grouping, f, tables, levels, check) for f in range(len(factors))]

    # What is left are the data, and the prior of β.
    observed, read = [], []
    prior = [jnp.zeros((0, len(grouping.fixed) + 1), problem.base.float_dtype)]
    for family, own in enumerate(tables):
        taken = [rows.at for factor in factors for rows in factor.prior if rows.family == family]
        left: slice | np.ndarray = slice(None)
        if taken:
            left = np.delete(np.arange(levels[family].shape[1]), np.concatenate(taken))
        own = {monomial: values[left] for monomial, values in own.items()}
        if noise in own:
            observed.append(own)
            read.append(levels[family][:, left])
            continue
        for monomial, values in own.items():
            check.equal(values[:, : first[-1]] if monomial == ONE else values, 0)
        prior += [own[ONE][:, first[-1] :]] if ONE in own else []

    monomials = sorted(set().union(*observed, *(_monomials(f.mixing) for f in factors)))
    rows = {
        m: jnp.concatenate([own.get(m, jnp.zeros_like(own[noise])) for own in observed])
        for m in monomials
    }
    level, columns = jnp.concatenate(read, 1), []
    for f, factor in enumerate(factors):
        for b, e in enumerate(innovations[f]):
            rows, level = _in_innovations(rows, level, f, first[f] + b, e, check)
        covariates = [rows[monomial][:, first[f] + b] for b, monomial in factor.covariates]
        for (b, claimed), m in itertools.product(enumerate(zip(*factor.mixing, strict=True)), rows):
            check.equal(rows[m][:, first[f] + b], _combined(list(claimed), m, covariates))
        columns += covariates
    for monomial in sorted(rows.keys() - {noise}):
        check.equal(rows[monomial][:, first[-1] :], 0)
    return Reading(
        constants,
        _ceiling(grouping, problem, data, others),
        Table(jnp.column_stack([*columns, rows[noise][:, first[-1] :]]), level),
        jnp.concatenate(prior),
        innovations,
        jnp.stack([single, *check.single]).all(),
        jnp.stack(check.shared).all(),
    )

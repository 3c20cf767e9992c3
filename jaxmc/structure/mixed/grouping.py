"""Guesses which coordinates of an `Expansion` are grouped effects, and which rows are their prior.

A *factor* has J levels, and k = 1 or 2 *columns* of J coordinates each. The guess is that

    the prior's rows are R(θ) e_j for each level j, where e_j is affine in x and free of θ;
    the data's rows are (Σ_factors z_iᵀ K(θ) e_level(i) + X_i β + c_i) / σ(θ);
    and any other row is free of θ and of the effects.

Centred effects have K = I, and non-centred ones R = I. Either way K e_j has the covariance Λ Λᵀ for
Λ = K R⁻¹. The guess is made on made-up data, so it depends on shapes alone. Nothing rests on it:
`design` checks each claim on the real data.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.structure.mixed.expansion import Expansion, Unreadable
from jaxmc.structure.mixed.formulas import Formulas
from jaxmc.structure.split import Structure
from jaxmc.symbolic.node import ancestry
from jaxmc.symbolic.polynomials import Polynomial
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values
from jaxmc.tracing import on_host
from jaxmc.xla import compat

# More coordinates than this with a known variance are still worth treating as a factor.
_MANY_LEVELS = 32
_ALIKE = 1e-5

Matrix = list[list[Polynomial]]


class Rows(NamedTuple):
    """One row of a family for each level."""

    family: int
    at: np.ndarray


class Factor(NamedTuple):
    columns: np.ndarray  # [k, J], of coordinates
    prior: list[Rows]  # [k]
    whitening: Matrix  # R
    innovations: list[tuple[int, Monomial]]  # [k]: e is this monomial's part of this row of R e
    mixing: Matrix  # K / σ
    covariates: list[tuple[int, Monomial]]  # [k]: z is this monomial's part on this column

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def levels(self) -> int:
        return self.columns.shape[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    expansion: Expansion
    factors: list[Factor]  # the one with the most levels first
    noise: Monomial  # 1 / σ
    fixed: np.ndarray  # the coordinates of β


def _columns(expansion: Expansion) -> list[np.ndarray]:
    """The sets of coordinates that the program never takes apart, with narrow matrices split."""
    dependence, size = expansion.dependence, expansion.structure.vector.size
    reach, nodes = dependence.reach, ancestry([expansion.output], dependence.on_inner)
    arrays = [reach.positions[x].squeeze() for x in nodes if x in reach.selections]
    arrays += [
        column
        for array in arrays
        if array.ndim == 2 and min(array.shape) <= 3
        for column in (array.T if array.shape[1] <= array.shape[0] else array)
    ]
    labels = np.zeros(size, int)
    for array in [*arrays, np.array(expansion.structure.outer)]:
        labels = np.unique(2 * labels + np.isin(np.arange(size), array), return_inverse=True)[1]
    inner = np.array(expansion.structure.inner)
    pieces = [inner[labels[inner] == label] for label in np.unique(labels[inner])]
    return sorted((own for own in pieces if len(own) > 1), key=lambda own: (-len(own), own[0]))


class _Trial(NamedTuple):
    """One family's B_m x + c_m on made-up data, by monomial."""

    offsets: dict[Monomial, Any]  # [rows], c
    slopes: dict[Monomial, Any]  # [columns, rows], B at ones throughout a column
    firsts: dict[Monomial, Any]  # [columns, rows], and at its first level alone


def _trials(expansion: Expansion, columns: list[np.ndarray]) -> list[_Trial]:
    structure, rng = expansion.structure, np.random.default_rng(0)
    arguments = [x for x in ancestry([expansion.output]) if x in structure.arguments]
    directions = np.zeros((2, len(columns), structure.vector.size), structure.vector.dtype)
    for i, column in enumerate(columns):
        directions[0, i, column] = directions[1, i, column[0]] = 1

    def trials(*leaves: jax.Array) -> list[_Trial]:
        data = Values(dict(zip(arguments, leaves, strict=True)))
        families = [(*own, abs(weights)) for *own, weights in expansion.weights(data)[1]]
        rows = functools.partial(expansion.rows, data, families)
        along = jax.vmap(functools.partial(rows, part="linear"))
        offsets = rows(jnp.zeros_like(directions[0, 0]), "affine")
        return list(map(_Trial, offsets, along(directions[0]), along(directions[1])))

    made_up = [
        rng.uniform(0.5, 1.5, x.shape) if x.is_float else rng.integers(x.dtype == bool, 2, x.shape)
        for x in arguments
    ]
    found = on_host.run(trials, [x.type for x in arguments], made_up)
    if len(jax.tree.leaves(found)) < len(jax.tree.leaves(found, lambda x: x is None)):
        raise Unreadable("its data come from a `while_loop`")
    return found


def _ratio(a: np.ndarray, b: np.ndarray) -> float | None:
    """The number c for which a = c b, if there is one."""
    at = np.argmax(abs(b))
    c = float(a[at] / b[at])
    c = round(c) if abs(c - round(c)) < _ALIKE * abs(c) else c
    return c if np.allclose(a, c * b, _ALIKE, 0) else None


def _prior_rows(trial: _Trial, family: int, sizes: np.ndarray) -> list[tuple[Rows, list[int]]]:
    """Sets of like rows that are as many as the levels of the longest columns that they read."""
    if not trial.slopes:
        return []
    reads = np.stack(list(trial.slopes.values())) != 0
    longest = (reads.any(0) * sizes[:, None]).max(0)
    reads &= (sizes[:, None] == longest[None])[None]
    kinds, which = np.unique(reads.reshape(-1, reads.shape[-1]), return_inverse=True, axis=1)
    found = []
    for kind in range(kinds.shape[1]):
        at = np.flatnonzero(which.ravel() == kind)
        if len(at) == longest[at[0]]:
            found.append((Rows(family, at), np.flatnonzero(reads[..., at[0]].any(0)).tolist()))
    return found


def _whitening(trials: list[_Trial], prior: list[Rows], own: list[int]) -> tuple[Matrix, list]:
    matrix: Matrix = [[Polynomial() for _ in own] for _ in own]
    sources: dict[int, tuple[int, Monomial, np.ndarray]] = {}
    for a, (family, at) in enumerate(prior):
        for monomial, slopes in trials[family].slopes.items():
            for b, column in enumerate(own):
                if (part := slopes[column, at]).any():
                    c = _ratio(part, sources.setdefault(b, (a, monomial, part))[2])
                    if c is None:
                        raise Unreadable("the covariance of the effects differs between levels")
                    matrix[a][b] += Polynomial.of(monomial) * c
    return matrix, [sources[b][:2] for b in range(len(own))]


def _mixing(data: _Trial, noise: Monomial, own: list[int]) -> tuple[Matrix, list]:
    matrix: Matrix = [[Polynomial() for _ in own] for _ in own]
    sources: list[tuple[int, Monomial, np.ndarray | None]] = []
    for b, column in enumerate(own):
        parts = [(m, slopes[column]) for m, slopes in data.slopes.items() if slopes[column].any()]
        # The data reach a centred parent only through its children.
        for monomial, part in parts or [(noise, None)]:
            ratios = [None if part is None or z is None else _ratio(part, z) for *_, z in sources]
            a = next((a for a, c in enumerate(ratios) if c is not None), len(sources))
            if a == len(own):
                raise Unreadable("the scale of the effects differs between rows")
            sources += [(b, monomial, part)] * (a == len(sources))
            matrix[a][b] += Polynomial.of(monomial) * [*ratios, 1.0][a]
    if len(sources) < len(own):
        raise Unreadable("two effects of one level have the same covariate")
    return matrix, [source[:2] for source in sources]


def _guess(
    expansion: Expansion, columns: list[np.ndarray], trials: list[_Trial], family: int
) -> Grouping:
    """Given the family that holds the data."""
    data, sizes = trials[family], np.array(list(map(len, columns)))
    monomials = [m for m, offsets in data.offsets.items() if offsets.any()]
    if len(monomials) != 1 or not data.slopes:
        raise Unreadable("its rows do not share one unknown noise scale")
    (noise,) = monomials
    priors = [
        rows for i, own in enumerate(trials) if i != family for rows in _prior_rows(own, i, sizes)
    ]
    effects = {c for c, size in enumerate(sizes) if size > _MANY_LEVELS}
    for (i, at), own in priors:
        varying = [s for m, s in trials[i].slopes.items() if m not in (ONE, noise)]
        effects.update(c for c in own if any(s[c, at].any() for s in varying))
    effects.update(*(np.flatnonzero(s.any(1)) for m, s in data.slopes.items() if m != noise))
    effects &= {c for _, own in priors for c in own}
    whole, first = (np.abs([*part.values()]).sum(0) for part in (data.slopes, data.firsts))
    effects -= {c for c in effects if not ((first[c] == 0) | np.isclose(first[c], whole[c])).all()}

    def same_levels(a: int, b: int) -> bool:
        both = (whole[a] != 0) & (whole[b] != 0)
        return sizes[a] == sizes[b] and ((first[a] == 0) == (first[b] == 0))[both].all()

    factors, pending = [], sorted(effects)
    while pending:
        own = [pending.pop(0)]
        own += [b for b in pending if same_levels(own[0], b)][:1]
        pending = [c for c in pending if c not in own]
        prior = [rows for rows, read in priors if set(read) & set(own)]
        if len(prior) != len(own) or any(set(read) > set(own) for _, read in priors):
            raise Unreadable("some effects do not have one normal prior for each level")
        parts = *_whitening(trials, prior, own), *_mixing(data, noise, own)
        factors.append(Factor(np.stack([columns[c] for c in own]), prior, *parts))
    others = [c for c in range(len(columns)) if c not in effects]
    for i, trial in enumerate(trials):
        taken = [at for f in factors for own, at in f.prior if own == i]
        for monomial in trial.slopes.keys() - {ONE, noise}:
            left = np.delete(trial.slopes[monomial], np.concatenate([[], *taken]).astype(int), 1)
            if (left[others] if noise in trial.offsets else left).any():
                raise Unreadable("a scale multiplies coefficients that no index array selects")
    if not factors:
        raise Unreadable("it has no grouped effects")
    grouped = np.concatenate([factor.columns.ravel() for factor in factors])
    return Grouping(expansion, factors, noise, np.setdiff1d(expansion.structure.inner, grouped))


def _find(structure: Structure) -> Grouping:
    """The longest family that can hold the data does."""
    expansion, obstacles = Expansion(structure), []
    columns = _columns(expansion)
    trials = _trials(expansion, columns) if columns else []
    lengths = [max(map(len, trial.offsets.values()), default=0) for trial in trials]
    for family in np.argsort(np.negative(lengths), kind="stable"):
        try:
            return _guess(expansion, columns, trials, int(family))
        except Unreadable as obstacle:
            obstacles.append(obstacle)
    raise obstacles[0] if obstacles else Unreadable("it has no grouped effects")


@functools.lru_cache(maxsize=64)
def find(structure: Structure) -> Grouping | str:
    """The guess, or what stands in its way. It compiles nothing."""
    with compat.varying_unchecked(), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        try:
            return _find(structure)
        except Unreadable as obstacle:
            return str(obstacle)
        except Exception as error:  # Another method may serve the target all the same.
            return f"reading its effects raised {error!r}, which is a fault in jaxmc"


def determinant(algebra: Formulas, matrix: Matrix) -> Polynomial:
    if len(matrix) == 1:
        return matrix[0][0]
    (a, b), (c, d) = matrix
    return algebra.dot([a, b], [d, -c])


def inverse(algebra: Formulas, matrix: Matrix) -> Matrix:
    adjugate: Matrix = [[Polynomial.of(1)]]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        adjugate = [[d, -b], [-c, a]]
    factor = algebra.power(determinant(algebra, matrix), -1)
    return [[algebra.mul(entry, factor) for entry in row] for row in adjugate]


def root(algebra: Formulas, factor: Factor, noise: Monomial) -> Matrix:
    """Λ."""
    columns = list(zip(*inverse(algebra, factor.whitening), strict=True))
    sigma = Polynomial.of(noise, -1)
    return [[algebra.mul(algebra.dot(row, own), sigma) for own in columns] for row in factor.mixing]

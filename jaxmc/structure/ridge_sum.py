"""A target's terms as arrays and functions:

    log f = h(θ) + Σ_i g_i(a_i · x + t_i) - ½ Σ_r w_r(θ) (q_r · x - y_r(θ))² + b · x.

There are n general terms g_i, and R Gaussian rows. Rows that share their weight come in *families*.
In a *dispersed* structure the g_i depend on θ too, and the Gaussian rows do not.
In a *bent* structure some q_r depend on θ too, and only `design` and `residuals` know them. It
also has rows in place of the base's ends, which make the right side an upper bound.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import PyTree
from jaxmc.gaussian.factor import Quadratic
from jaxmc.measures.product import flatten
from jaxmc.structure import formulas
from jaxmc.structure.evaluation import Evaluation, Outer
from jaxmc.structure.expansion import Atom
from jaxmc.structure.families import (
    Family,
    common_sign,
    compressed,
    diagonalised,
    in_place_of_walls,
)
from jaxmc.structure.split import Structure, unflatten
from jaxmc.structure.terms import Place
from jaxmc.symbolic import monomials, operations
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.powers import ONE, Monomial
from jaxmc.symbolic.values import Values
from jaxmc.tracing.problem import Problem
from jaxmc.xla import sums
from jaxmc.xla.fusion import matmul

# Terms with log-gamma functions of a dispersion k are off by k roundings each, and tied rows add
# up. They are garbled once all rows together are off by the first number, or one by the second.
_GARBLED_SUM, _GARBLED_ROW = 0.05, 5e-4


class Gaussians(NamedTuple):
    """At one θ."""

    log_weights: Array  # [R]
    targets: Array  # [R], y


class Conditions(NamedTuple):
    """What the reading needs of the data. If one is false, the sum is not the target's."""

    nonnegative: Array  # the data whose logarithms it takes
    finite: Array  # the linear forms that the program tests for NaN or infinity
    curved: Array  # a linear term that θ multiplies has no part along which its quadratic is flat
    ends: Array  # what cumulative chances are padded with is 0 or 1
    shifts: Array  # what is subtracted from the logits of a softmax is added back

    @staticmethod
    def of(structure: Structure, data: Values) -> "Conditions":
        """Those that the graph has tests for. Any other is true."""

        def holds(kind: str) -> Array:
            tests = dict.fromkeys(structure.dependence.graph.conditions.get(kind, ()))
            return jnp.array([data(test).all() for test in tests], bool).all()

        return Conditions(*map(holds, Conditions._fields))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RidgeSum:
    structure: Structure = dataclasses.field(metadata={"static": True})
    #: For each family its monomial, and its leaf if its y depends on θ, or its weights differ.
    kinds: tuple[tuple[Monomial, Place | None], ...] = dataclasses.field(metadata={"static": True})
    data: list[Array]
    weights: list[Array]  # of the general leaves
    rows: Array  # [n, d], the a_i
    offsets: Array  # [n], the t_i
    low: Array  # [n], the base's ends, for the terms that are coordinates
    high: Array
    families: list[Family]
    linear: Array | None  # [d], b
    live: Array  # [n], false for a term that x cannot move, such as that of a row of zeros
    constant: Array  # the part of h that such terms, and Gaussian rows of infinite data, make
    blur: Array  # how far the rounding of eigenvalues may move log Z
    slack: Array  # by which h is raised, for constants that are rounded otherwise in each program
    conditions: Conditions
    #: Of a dispersed structure: the weights of those leaves, and the offsets, live or not.
    dispersed: tuple[list[Array], Array] | None
    #: If it is given, `terms` has the dispersed leaves at this θ, up to constants.
    fixed: Outer | None

    def at(self, outer: Outer | None = None, inner: Array | None = None) -> Evaluation:
        return Evaluation(self.structure, self.data, outer, inner)

    @property
    def gaussian_rows(self) -> Array:
        """`[R, d]`, the q_r."""
        return jnp.concatenate([self.rows[:0], *(family.rows for family in self.families)])

    @property
    def absent(self) -> Array:
        """`[n]`, the terms that stand only for ends that were traced, and turn out infinite."""
        structure = self.structure
        leaves = structure.general.get(structure.vector, []) + [
            x for x in structure.dispersed if structure.dependence(x.node).basis is structure.vector
        ]
        priors = set[int]().union(*(structure.dependence.reach(leaf.node) for leaf in leaves))
        bare = np.zeros(len(self.offsets), bool)
        bare[: len(structure.own_terms)] = [i not in priors for i in structure.own_terms]
        return (self.low == -jnp.inf) & (self.high == jnp.inf) & bare

    @property
    def written_rows(self) -> int:
        """How many squares the program adds up, before any are merged."""
        return sum(leaf.node.size for leaf in self.structure.terms.leaves("square"))

    @property
    def weight_varies(self) -> np.ndarray:
        """`[R]`, whether w depends on θ."""
        sizes = [len(family.values) for family in self.families]
        return np.repeat(np.array([monomial != ONE for monomial, _ in self.kinds], bool), sizes)

    @property
    def targets_vary(self) -> bool:
        """Whether some y may depend on θ."""
        return any(leaf is not None for _, leaf in self.kinds)

    @property
    def row_moves(self) -> np.ndarray:
        """`[R]`, whether q depends on θ."""
        moves = [leaf is not None and self.structure.turns(leaf) for _, leaf in self.kinds]
        return np.repeat(np.array(moves, bool), [len(family.values) for family in self.families])

    def log_weights(self, outer: Outer) -> tuple[Array, Array]:
        """`[R]`, log |w|, and whether any weight is negative."""
        at = self.at(outer)
        return self._log_weights(at), (self._signs(at) < 0).any()

    def _by_row(self, of_family: Callable[[Monomial, Family], Any], masked: float) -> Array:
        """Where data have gaps, a row that a mask leaves out may have a weight that is NaN."""
        parts = [self.offsets[:0]]
        for (monomial, leaf), family in zip(self.kinds, self.families, strict=True):
            shape = family.values.shape if leaf is None else leaf.node.shape
            value = jnp.asarray(of_family(monomial, family), parts[0].dtype)
            parts.append(jnp.broadcast_to(value, shape).ravel())
            if leaf is not None and self.structure.dependence.graph.gappy:
                parts[-1] = jnp.where(family.values > 0, parts[-1], masked)
        return jnp.concatenate(parts)

    def _log_weights(self, at: Evaluation) -> Array:
        return self._by_row(lambda monomial, _: at.logs.of_monomial(monomial), 0)

    def _signs(self, at: Evaluation) -> Array:
        """`[R]`, of the weights. It is -1 throughout a family whose rows differ in it."""

        def sign(monomial: Monomial, family: Family) -> Array:
            return jnp.where(
                family.sign == 0, -1, monomials.sign(monomial, at.values) * family.sign
            )

        return self._by_row(sign, 1)

    def _residuals(self, at: Evaluation) -> Array:
        parts = [self.offsets[:0]]
        for (_, leaf), (rows, values, *_) in zip(self.kinds, self.families, strict=True):
            if leaf is not None:
                parts.append(jnp.where(values > 0, values * _form(at, leaf), 0))
            else:
                parts.append(-values if at.inner is None else matmul(rows, at.inner) - values)
        return jnp.concatenate(parts)

    def residuals(self, outer: Outer, inner: Array) -> Array:
        """`[R]`, q · x - y."""
        return self._residuals(self.at(outer, inner))

    def design(self, outer: Outer) -> tuple[Array, Array]:
        """`[R, d]` and `[R]`, the q_r and the y_r."""
        zero = jnp.zeros(self.rows.shape[1], self.rows.dtype)
        start, along = jax.linearize(functools.partial(self.residuals, outer), zero)
        return jax.vmap(along, out_axes=1)(np.eye(len(zero), dtype=zero.dtype)), -start

    def gaussians(self, outer: Outer | None = None) -> Gaussians:
        at = self.at(outer)
        return Gaussians(self._log_weights(at), -self._residuals(at))

    def quadratic(self, targets: Array) -> Quadratic:
        """The Gaussian rows with these targets and the weights 1, and b · x."""
        return Quadratic(self.gaussian_rows, targets, self.linear)

    def is_concave(self) -> Array:
        """With no θ, whether all weights are positive."""
        return (self._signs(self.at()) > 0).all()

    def rest(self, outer: Outer | None = None) -> Array:
        """h(θ)."""
        at = self.at(outer)
        total = at.rest() + (self.constant + self.slack)
        walls = self.families[-1] if self.structure.bent else None
        if walls is not None:
            total += walls.constant
        for (monomial, leaf), family in zip(self.kinds, self.families, strict=True):
            if leaf is None and monomial in _dense(self.structure) and family is not walls:
                total += family.constant * monomials.value(monomial, at.values)
        return total

    def _on_basis(self, basis: Node, own: Array) -> Evaluation:
        """The values with these arguments for the terms on a basis."""
        structure = self.structure
        if basis is not structure.vector:
            whole = own.reshape(basis.shape).astype(basis.dtype)
        else:
            whole = own if len(own) == basis.size else own[np.maximum(_rows(structure, basis), 0)]
        return Evaluation(structure, self.data, given={basis: whole})

    def terms_on(self, basis: Node, t: Array) -> Array:
        """The g_i of one basis, live or not, at their own arguments."""
        at, general = self._on_basis(basis, t), self.structure.general
        weights = dict(zip(itertools.chain(*general.values()), self.weights, strict=True))
        each = ((x.node, sums.times(weights[x], at.values(x.node))) for x in general[basis])
        parts = [_gather_up(g.astype(t.dtype), at, node, basis, len(t)) for node, g in each]
        return functools.reduce(jnp.add, parts) if parts else jnp.zeros_like(t)

    def terms(self, t: Array) -> Array:
        """`[n]`, each g_i at its own argument. The base's ends are not in it."""
        parts = [t[:0], *(self.terms_on(x, t[span]) for x, span in spans(self.structure).items())]
        g = jnp.where(self.live, jnp.concatenate(parts) if len(parts) != 2 else parts[1], 0)
        return g if self.fixed is None else g + self.dispersed_terms(self.fixed, t, moving=True)

    def over_dispersed(self, fn: Callable[..., PyTree], *arrays: Array) -> PyTree:
        """Adds up `fn(formula, data, weights, *arrays)` over the dispersed leaves, term by term.

        It gets `[1, size]` of each `[n]` array, and gives `[rows, size]`, which become `[rows, n]`.
        """
        assert self.dispersed is not None
        structure, at, count, parts = self.structure, self.at(), len(self.offsets), []
        for ((node, _), own), w in zip(structure.dispersed.items(), self.dispersed[0], strict=True):
            basis = structure.dependence(node).basis
            assert basis is not None
            span, places = spans(structure)[basis], _places(at, node, basis)
            in_order = isinstance(places, np.ndarray) and (places == np.arange(node.size)).all()
            picked = (a[span][: node.size] if in_order else a[span][places] for a in arrays)
            found = fn(
                own, formulas.Data(at.values, node), *(a.reshape(1, -1) for a in (w, *picked))
            )
            size, margins = span.stop - span.start, ((0, 0), (span.start, count - span.stop))
            gather = functools.partial(_gather_up, at=at, node=node, basis=basis, count=size)
            found = jax.tree.map(jax.vmap(sums.in_blocks(gather)), found)
            parts.append(jax.tree.map(functools.partial(jnp.pad, pad_width=margins), found))
        return jax.tree.map(lambda *own: functools.reduce(jnp.add, own), *parts)

    def dispersed_terms(self, outer: Outer, t: Array, moving: bool = False) -> Array:
        """`[n]`, the part of each g_i that depends on θ. If `moving`, only up to a constant."""
        assert self.dispersed is not None
        at = self.at(outer)

        def of_leaf(own: formulas.Formula, data: formulas.Data, w: Array, t: Array) -> Array:
            def given(atom: Atom) -> Array:
                return t if atom.on_t else at.of_atom(atom).reshape(1, 1)

            return sums.times(w, formulas.value(own.part(True) if moving else own, data, given))

        return self.over_dispersed(of_leaf, jnp.where(self.live, t, self.dispersed[1]))[0]

    def is_garbled(self, outer: Outer, singly: bool = False) -> Array:
        """Whether a dispersion is so large that the terms, as spelled, lose their sum's digits.

        If `singly`, whether each of them loses its own.
        """
        at, factors = self.at(outer), self.structure.log_shapes
        rows = 1 if singly else max(1, sum(leaf.node.size for leaf in self.structure.dispersed))
        most = math.log(min(_GARBLED_ROW, _GARBLED_SUM / rows) / float(jnp.finfo(at.dtype).eps))
        return jnp.array([power * at.of_atom(atom) > most for atom, power in factors], bool).any()

    def unless_garbled(
        self, value: Array, problem: Problem, outer: Outer, inner: Array, negligible: Array
    ) -> Array:
        """The user's log joint density, or where that is garbled the same function, read anew.

        The reading also stands in for a value that overflows where it is below `negligible`.
        """
        (i,), (theta,) = self.structure.outer, outer.values
        low, high = (flatten(end)[i] for end in problem.base.support())
        reading = self.log_density(outer, inner) - self.slack
        garbled = self.is_garbled(outer) | (~(value < jnp.inf) & (reading < negligible))
        return jnp.where(garbled & (low < theta) & (theta < high), reading, value)

    def landmarks(self) -> Array:
        """`[n]`, the mean of the arguments at which a term compares or bends, or else 0.

        Between two constraints on one form, such as `(a < t) & (t < b)`, that is a feasible point.
        """
        parts = [self.offsets[:0]]
        for basis, span in spans(self.structure).items():
            total = count = own = jnp.zeros_like(self.offsets[span])
            at, beside = self._on_basis(basis, own), self._on_basis(basis, own + 1)
            for node in switches(self.structure, basis):
                start, end = (
                    functools.reduce(jnp.subtract, map(e.values, node.inputs)) for e in (at, beside)
                )
                root = (start / (start - end)).astype(own.dtype)
                known = jnp.isfinite(root)
                total += _gather_up(jnp.where(known, root, 0), at, node, basis, len(own))
                count += _gather_up(known.astype(own.dtype), at, node, basis, len(own))
            parts.append(total / jnp.maximum(count, 1))
        return jnp.concatenate(parts)

    def log_density(self, outer: Outer | None, inner: Array) -> Array:
        """The whole sum, with the ends that its terms have, but no rows in place of ends."""
        at = self.at(outer, inner)
        squares = (jnp.exp(self._log_weights(at) / 2) * self._residuals(at)) ** 2
        t = matmul(self.rows, inner) + self.offsets
        terms = jnp.where((t < self.low) | (t > self.high), -jnp.inf, self.terms(t))
        total = self.rest(outer) + terms.sum()
        if self.dispersed is not None and outer is not None:
            total += self.dispersed_terms(outer, t).sum()
        if self.structure.bent:
            squares, total = squares[: -len(inner)], total - self.families[-1].constant
        total += 0 if self.linear is None else matmul(self.linear, inner)
        return total - (self._signs(at)[: len(squares)] * squares).sum() / 2

    def coordinates(self, problem: Problem, x: Array) -> tuple[Outer, Array, Array]:
        """θ, the inner coordinates and their log Jacobian, at a flattened point."""
        theta = [x[i] for i in self.structure.outer]
        outer = Outer(theta, [jnp.log(jnp.abs(value)) for value in theta])
        return outer, *self.inner_of(problem, outer, x)

    def inner_of(self, problem: Problem, outer: Outer, x: Array) -> tuple[Array, Array]:
        """The inverse of `point`, for the user's flattened coordinates. `point` only rescales."""
        own = np.array(self.structure.inner)
        units, log_jacobian = self.point(problem, outer, jnp.ones(len(own), x.dtype))
        return x[own] / flatten(units)[own], log_jacobian

    def point(self, problem: Problem, outer: Outer, inner: Array) -> tuple[PyTree, Array]:
        """The user's point for these coordinates, and the log Jacobian of that change."""
        model, values = self.structure.model, self.at(outer, inner).values
        log_jacobian = sum(map(values, model.log_jacobians), jnp.zeros((), inner.dtype))
        return unflatten(problem, values(model.point)), log_jacobian


def spans(structure: Structure) -> dict[Node, slice]:
    """Where the terms on each basis are, among all general terms."""
    sizes = [
        len(structure.own_terms) if x is structure.vector else x.size for x in structure.general
    ]
    ends = np.cumsum([0, *sizes]).tolist()
    return dict(zip(structure.general, map(slice, ends, ends[1:]), strict=True))


def switches(structure: Structure, basis: Node) -> list[Node]:
    """The comparisons and logarithms of affine nodes in the terms on a basis."""
    dependence = structure.dependence
    leaves = [leaf.node for leaf in structure.general[basis]]
    return [
        node
        for node in ancestry(leaves, lambda x: x is not basis and dependence.on_inner(x))
        if node.op in operations.COMPARISONS | {"abs", "log", "log1p", "sqrt"}
        and all(dependence(x).degree <= 1 and x.is_float for x in node.inputs)
        and (dependence(node).basis is basis)
    ]


def _rows(structure: Structure, basis: Node) -> np.ndarray:
    """For each element of a basis, its place among the terms on that basis, or -1."""
    if basis is not structure.vector:
        return np.arange(basis.size, dtype=np.int32)
    rows = np.full(basis.size, -1, np.int32)
    rows[list(structure.own_terms)] = np.arange(len(structure.own_terms))
    return rows


def _places(at: Evaluation, node: Node, basis: Node) -> Any:
    """For each element of a ridge, the place of its argument among the terms on its basis."""
    positions = at.positions(node).ravel()
    # An element that depends on no coordinate is a constant, which any term can hold.
    table = np.append(_rows(at.structure, basis), np.int32(0))
    return (table if isinstance(positions, np.ndarray) else jnp.asarray(table))[positions]


def _gather_up(values: Array, at: Evaluation, node: Node, basis: Node, count: int) -> Array:
    """`[count]`, the sums of the elements of a ridge that share their argument."""
    values, rows = values.ravel(), _places(at, node, basis)
    if isinstance(rows, np.ndarray) and rows.size and rows.min() >= 0:
        if rows.min() == rows.max():
            values, rows = values.sum(keepdims=True), rows[:1]
        if (np.diff(rows) == 1).all():
            margins = int(rows[0]), count - 1 - int(rows[-1])
            return jnp.pad(values, margins) if any(margins) else values
    return (
        jnp.zeros(count, values.dtype)
        .at[rows]
        .add(values, mode="drop", wrap_negative_indices=False)
    )


def _form(at: Evaluation, leaf: Place) -> Array:
    """The affine node under a square, flat, and without any gain that its weight has taken."""
    (node,) = leaf.node.inputs
    return at.without_gain(node).ravel().astype(at.dtype)


def _dense(structure: Structure) -> list[Monomial]:
    """The factors of the quadratic forms that are not spelled as sums of squares."""
    leaves = structure.terms.leaves("product", "linear")
    return list(dict.fromkeys(f for x, f in leaves if f or x is not structure.vector))


def inner_ends(structure: Structure, problem: Problem) -> tuple[Array, Array]:
    """`[d]` each. A coordinate that is sampled times its scale has none."""
    inner = np.array(structure.inner)
    free = np.isin(inner, list(structure.model.rescaled))
    low, high = (flatten(end)[inner] for end in problem.base.support())
    return jnp.where(free, -jnp.inf, low), jnp.where(free, jnp.inf, high)


def _slack(structure: Structure, arguments: Values) -> Array:
    """How far two compiled copies of a normaliser may differ, up to a nat.

    A binomial's is a difference of log-gamma functions, and each copy of log 20,000! has its own
    error of 0.02. The check of each proposal stands, should this be too little.
    """
    dtype = structure.vector.dtype
    logs = [arguments(x) for x in ancestry(structure.data) if x.op == "lgamma"]
    squares = (jnp.where(jnp.isfinite(v), v * v, 0).sum().astype(dtype) for v in logs)
    return jnp.minimum(2 * jnp.finfo(dtype).eps * jnp.sqrt(sum(squares, jnp.zeros((), dtype))), 1)


def of(structure: Structure, problem: Problem) -> RidgeSum:
    """The arrays of a structure, for the values of a problem."""
    arguments = structure.values(problem)
    data = [arguments(node) for node in structure.data]
    origin, terms = Evaluation(structure, data), structure.terms
    weights, dtype = origin.leaf_weights(), origin.dtype
    own, zero = np.array(structure.own_terms, int), jnp.zeros(len(structure.inner), dtype)
    squares = terms.leaves("square")

    def forms(x: Array) -> tuple[Array, list[Array]]:
        at = Evaluation(structure, data, inner=x)
        general = [at.values(basis).ravel().astype(dtype) for basis in structure.general]
        if structure.own_terms:
            general[0] = general[0][own]
        return jnp.concatenate([zero[:0], *general]), [_form(at, leaf) for leaf in squares]

    (offsets, starts), along = jax.linearize(forms, zero)
    rows, slopes = jax.vmap(along, out_axes=1)(jnp.eye(len(zero), dtype=dtype))
    live = jnp.isfinite(rows).all(1) & jnp.isfinite(offsets) & (rows != 0).any(1)
    constant, blur, curved = jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.bool(True)

    kinds: list[tuple[Monomial, Place | None]] = []
    families: list[Family] = []
    fixed: dict[Monomial, list[tuple[Array, Array, Array]]] = {m: [] for m in _dense(structure)}
    for leaf, slope, start in zip(squares, slopes, starts, strict=True):
        monomial, weight = structure.weight(leaf), -2 * weights[leaf].ravel().astype(dtype)
        moves = structure.turns(leaf) or origin.has_moving_offset(leaf.node.inputs[0])
        if moves or not monomials.is_scalar(monomial):
            roots = jnp.sqrt(jnp.abs(weight))
            scaled = jnp.where(roots[:, None] > 0, roots[:, None] * slope, 0)
            kinds.append((monomial, leaf))
            families.append(Family(scaled, roots, common_sign(weight), zero[:0].sum()))
        else:
            usable = jnp.isfinite(start) & (weight != 0)
            constant -= jnp.where(usable | (weight == 0), 0, weight * start**2).sum()
            part = jnp.where(usable[:, None], slope, 0), jnp.where(usable, -start, 0), weight
            fixed.setdefault(monomial, []).append(part)

    plain = Place(structure.vector, ONE)
    linear = weights[plain][np.array(structure.inner)] if plain in terms.leaves("linear") else None
    for monomial, parts in fixed.items():
        kinds.append((monomial, None))
        if monomial not in _dense(structure):
            families.append(compressed(*map(jnp.concatenate, zip(*parts, strict=True))))
            continue

        def quadratic(x: Array, monomial: Monomial = monomial, parts: list = parts) -> Array:
            at = Evaluation(structure, data, inner=x)
            total: Any = sum(-(w * (matmul(a, x) - y) ** 2).sum() / 2 for a, y, w in parts)
            for leaf in terms.leaves("product", "linear"):
                if leaf.factor == monomial and leaf != plain:
                    start = origin.values(leaf.node) if leaf.node is structure.vector else 0
                    total += (weights[leaf] * (at.values(leaf.node) - start)).sum().astype(dtype)
            return total

        family, left, own_blur = diagonalised(quadratic, zero)
        blur += own_blur
        if monomial == ONE:
            linear = left if linear is None else linear + left
        else:
            curved &= (left == 0).all()
        families.append(family)

    if structure.bent:
        kinds.append((ONE, None))
        families.append(in_place_of_walls(*inner_ends(structure, problem)))

    ends = (end[np.searchsorted(structure.inner, own)] for end in inner_ends(structure, problem))
    low, high = (
        jnp.concatenate([end, jnp.full(len(offsets) - len(own), side * np.inf, dtype)])
        for end, side in zip(ends, (-1, 1), strict=True)
    )

    found = RidgeSum(
        structure,
        tuple(kinds),
        data,
        [weights[leaf] for leaves in structure.general.values() for leaf in leaves],
        jnp.where(live[:, None], rows, 0),
        jnp.where(live, offsets, 0),
        low,
        high,
        families,
        linear,
        ~live,
        constant,
        blur,
        _slack(structure, arguments),
        Conditions.of(structure, arguments)._replace(curved=curved),
        ([weights[leaf] for leaf in structure.dispersed], offsets) if structure.dispersed else None,
        None,
    )
    return dataclasses.replace(found, live=live, constant=constant + found.terms(offsets).sum())

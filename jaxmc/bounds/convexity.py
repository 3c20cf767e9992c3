"""Proves that a function is smooth and concave, by disciplined convex programming.

The rules are those of Grant, Boyd and Ye (2006), for whole arrays. With c for data:

    u + v, copies, sums and choices by data    convex if all operands are
    c u, u / c, c @ u                          convex if c ≥ 0 and u is, or c ≤ 0 and u is concave
    g(u), for a convex g                       convex if u is affine, if g rises and u is convex,
                                               or if g falls and u is concave
    where(test, u, -inf)                       concave if u is, and the test holds on a polytope

The rules for concave nodes mirror these. Where they fail, the terms of degree two are added up and
judged by the eigenvalues of their constant Hessian. Every g is smooth, so `abs` has no rule.

A `Fact` is a Python boolean if the program decides it, and an array if the data do.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.graph import BoundGraph
from jaxmc.draws import PyTree
from jaxmc.gaussian.factor import diagonal, spectrum
from jaxmc.symbolic import operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.values import Values
from jaxmc.xla.fusion import matmul

Fact = bool | Array

#: For each g, the signs of its curvature and of its slope. The slope's is 0 if it has both.
_SHAPES = {
    **dict.fromkeys(("exp", "exp2", "expm1", "softplus", "logaddexp", "logsumexp"), (1, 1)),
    **dict.fromkeys(("log", "log1p", "sqrt", "log_ndtr"), (-1, 1)),
    **dict.fromkeys(("square", "cosh"), (1, 0)),
    "log_complement": (-1, -1),  # log(1 - F), for the logistic or the normal CDF
    "log_softmax": (-1, 0),
}
_PRODUCTS = ("mul", "dot_general", "square", "quadratic_form")
# These are their first operand, with a note for the bounds.
_NOTES = ("round_outward", "assume")
# A Hessian with a unit diagonal is semidefinite if no eigenvalue is more roundings below 0.
_NULL_ULPS = 16


class UnprovedError(Exception):
    """No data could make the rules apply. The message names the operation at which they stop."""


class _Curvature(NamedTuple):
    convex: Fact
    concave: Fact

    def times(self, sign: int) -> "_Curvature":
        return self if sign > 0 else _Curvature(self.concave, self.convex)


_AFFINE, _UNKNOWN = _Curvature(True, True), _Curvature(False, False)


def _all(*facts: Fact) -> Fact:
    if any(fact is False for fact in facts):
        return False
    return functools.reduce(operator.and_, facts)


def _either(a: Fact, b: Fact) -> Fact:
    return True if a is True or b is True else a | b


def _sum(*parts: _Curvature) -> _Curvature:
    return _Curvature(*map(_all, _AFFINE, *parts))


class _Proof:
    """Goes through a graph, inputs first. `values` has the data, and 1 in every coordinate."""

    def __init__(self, root: Node, values: Values) -> None:
        self.values = values
        self.degree: dict[Node, float] = {}  # as a polynomial
        self.whole: dict[Node, _Curvature] = {}
        self.rest: dict[Node, _Curvature] = {}  # less the terms of degree two
        self.atoms: set[Node] = set()  # the terms that are no polynomials
        for node in ancestry([root], lambda x: x.varies):
            self._visit(node)

    def _is_affine(self, node: Node) -> bool:
        return self.degree.get(node, 0) <= 1

    def _visit(self, node: Node) -> None:
        degrees = [self.degree[x] for x in node.inputs if x.varies]
        if node.op in _NOTES or operations.is_linear(node):
            self.degree[node] = max(degrees)
            self.whole[node], self.rest[node] = (
                self._linear(node, self.whole),
                self._linear(node, self.rest),
            )
            return
        is_product = node.op in _PRODUCTS and max(degrees) == 1
        self.degree[node] = 1 if node.op == "argument" else 2 if is_product else math.inf
        self.whole[node] = _AFFINE if node.op == "argument" else self._composed(node)
        self.rest[node] = _AFFINE if is_product else self.whole[node]
        if self.degree[node] > 2:
            self.atoms.add(node)

    def _linear(self, node: Node, known: dict[Node, _Curvature]) -> _Curvature:
        parts = [known.get(x, _AFFINE) for x in node.inputs]
        if self._is_affine(node):
            return _AFFINE
        if node.op in ("sub", "neg"):
            parts[-1] = parts[-1].times(-1)
        if node.op in ("triangular_solve", "custom_linear_solve"):
            return _AFFINE if all(fact is True for fact in _sum(*parts)) else _UNKNOWN
        if node.op in operations.PRODUCTS:
            return self._scaled(_sum(*parts), next(x for x in node.inputs if not x.varies))
        joined = self._halves_of_softplus(node)
        return _sum(*parts) if joined is False else _Curvature(joined, False)

    def _scaled(self, part: _Curvature, factor: Node) -> _Curvature:
        if all(fact is True for fact in part):
            return _AFFINE
        if factor.nonnegative or factor.literal is not None:
            return part.times(1 if factor.nonnegative else -1)
        # A NaN has either sign: unless a mask leaves it out, there is no draw to differentiate.
        up, down = ~(self.values(factor) < 0).any(), ~(self.values(factor) > 0).any()
        return _Curvature(*(_either(_all(up, a), _all(down, b)) for a, b in (part, part[::-1])))

    def _halves_of_softplus(self, node: Node) -> Fact:
        """c max(t, 0) + k softplus(-|t|) is c softplus(t) if c = k, as in numpyro's binomial."""
        tail = ("mul", "k", ("softplus", ("neg", ("abs", "t"))))
        tails = tail, ("select_n", ("ne", "k", 0), 0, tail)
        found = match(node, *(("add", ("mul", "c", ("max", 0, "t")), own) for own in tails))
        if not found or found["c"].varies or found["k"].varies or not self._is_affine(found["t"]):
            return False
        c, k = self.values(found["c"]), self.values(found["k"])
        return ((c == k) & (c >= 0)).all()

    def _composed(self, node: Node) -> _Curvature:
        first, op = node.inputs[0], node.op
        inner = _sum(*(self.whole.get(x, _AFFINE) for x in node.inputs))
        if op == "select_n":
            return self._selection(node)
        if op == "less_softplus":  # its first operand less its second
            return _sum(self.whole[first], self.whole[node.inputs[1]].times(-1))
        if (found := match(node, ("div", "c", ("exp", "u")))) and not first.varies:
            return self._scaled(_Curvature(self.whole[found["u"]].concave, False), first)
        found = match(node, ("log", ("cosh", "u")), ("sqrt", ("add", "c", ("square", "u"))))
        if (
            found
            and self._is_affine(found["u"])
            and ("c" not in found or (found["c"].literal or 0) > 0)
        ):
            return _Curvature(True, False)
        if op == "integer_pow" and node.params["y"] > 0 and node.params["y"] % 2 == 0:
            op = "square"
        if op not in _SHAPES or not operations.is_precise(node):
            return _UNKNOWN
        bend, slope = _SHAPES[op]
        slope = slope or (bend > 0 and first.nonnegative)
        holds = inner.times(bend * slope).convex if slope else self._is_affine(first)
        return _Curvature(holds, False).times(bend)

    def _selection(self, node: Node) -> _Curvature:
        test, *cases = node.inputs
        # Tests for NaN or infinity are idle where an affine t is finite, which the data decide.
        idle: list[tuple] = [("is_finite", "t"), ("is_nan", "t")]
        idle += [("or", "c", ("is_nan", (link, "t"))) for link in ("exp", "logistic", "ndtr")]
        found = match(test, *idle)
        if found and self._is_affine(found["t"]) and not ("c" in found and found["c"].varies):
            finite = jnp.isfinite(self.values(found["t"])).all()
            kept = cases if "c" in found else [cases[test.op == "is_finite"]]
            return _sum(_Curvature(finite, finite), *(self.whole.get(x, _AFFINE) for x in kept))
        for truth in (False, True) if test.dtype == bool else ():
            if cases[not truth].literal == -math.inf and self._is_polytope(test, truth):
                return _Curvature(False, self.whole.get(cases[truth], _AFFINE).concave)
        return _UNKNOWN

    def _is_polytope(self, test: Node, truth: bool) -> bool:
        """Whether the points at which an element of `test` is `truth` form one."""
        parts = [x for x in test.inputs if x.varies]
        if test.op in operations.COMPARISONS:
            return all(map(self._is_affine, parts))
        meets = ("and", "reduce_and") if truth else ("or", "reduce_or")
        passes = ("and", "or", "not", "broadcast_in_dim", "reshape", "squeeze")
        fits = test.op in meets or (test.op in passes and len(parts) == 1)
        return fits and all(self._is_polytope(x, truth != (test.op == "not")) for x in parts)

    def obstacle(self, node: Node) -> str:
        """Below a node that is not proved concave, where the rules stop."""
        while below := [x for x in node.inputs if x.is_float and self._is_unknown(x)]:
            node = below[0]
        if not self._is_unknown(node) or node.op in ("add", "sub"):
            return "it has a convex term"
        if node.op in ("abs", "max", "min", "clamp", "reduce_max", "reduce_min"):
            return f"`{node.op}` has a kink"
        name = {"select_n": "where", "pick": node.inputs[0].op}.get(node.op, node.op)
        return f"no rule gives the curvature of its `{name}`"

    def _is_unknown(self, node: Node) -> bool:
        return all(fact is False for fact in self.rest.get(node, _AFFINE))


def _values(given: dict[Node, Any]) -> Values:
    def without_primitive(node: Node) -> Array | None:
        if node.op == "quadratic_form":
            x, matrix = map(values, node.inputs)
            return (matmul(x, matrix) * x).sum(-1)
        if node.op == "select_n":
            return jax.lax.select_n(*map(values, node.inputs))
        return values(node.inputs[0]) if node.op in _NOTES else None

    values = Values(given, without_primitive)
    return values


def _curves_down(quadratic: Callable[[Array], Array], at: Array) -> Array:
    curvature = -jax.hessian(quadratic)(at)
    # Beside a zero on the diagonal any entry makes a saddle, and no scale can call it small.
    is_saddle = ((diagonal(curvature) == 0)[:, None] & (curvature != 0)).any()
    _, values, _ = spectrum(curvature)
    return ~is_saddle & (values.min() >= -_NULL_ULPS * jnp.finfo(at.dtype).eps * values.max())


def is_concave(fn: Callable[[Array, PyTree], Array], like: Array, data: PyTree) -> Array:
    """Whether the scalar `fn(x, data)` is proved smooth and concave in a vector x that is `like`.

    Raises `UnprovedError` if it is not for any values of `data`.
    """
    jaxpr, graph = jax.make_jaxpr(fn)(like, data), BoundGraph()
    x, *others = (graph.argument(aval, at == 0) for at, aval in enumerate(jaxpr.in_avals))
    try:
        (root,) = graph.inline(jaxpr, [x, *others])
    except NoRuleError as error:
        raise UnprovedError("it has a side effect") from error
    given = dict(zip(others, map(jnp.asarray, jax.tree.leaves(data)), strict=True))
    ones = jnp.ones(like.shape, like.dtype)
    proof = _Proof(root, _values(given | {x: ones}))
    if (holds := proof.whole.get(root, _AFFINE).concave) is not False:
        return jnp.asarray(holds)
    if (holds := proof.rest[root].concave) is False:
        raise UnprovedError(proof.obstacle(root))
    given |= {atom: jnp.zeros(atom.shape, atom.dtype) for atom in proof.atoms if atom.is_float}
    return holds & _curves_down(lambda point: _values(given | {x: point})(root), ones)

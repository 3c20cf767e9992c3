"""Reads the terms on one array of linear forms as

    g_i(t) = a constant + l_i t - Σ_j c_ij h_j(α_ij t + β_ij),

for functions h_j of `links`. It works on the graph of the bounds, whose rewrites know a softplus or
the log of a CDF by what it computes, in any spelling. Every other step must be linear, with data
for its coefficients. So no derivative is taken of the user's program, in which autodiff would miss
a kink or a jump. A term is smooth and concave if each c is at least 0, and that of each kink is 0.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.bounds import NoRuleError
from jaxmc.bounds.graph import BoundGraph
from jaxmc.envelopes.shells.links import LINKS, Link
from jaxmc.symbolic import operations
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.values import Values

#: An operation is `sign · h(mirror · u)`, for its operand u. The last two are log(1 - that CDF).
_CURVES = {
    "softplus": ("softplus", 1, 1),
    "exp": ("exp", 1, 1),
    "square": ("square", 1, 1),
    "log_ndtr": ("probit", -1, 1),
    "log_gumbel_cdf": ("log_log", -1, 1),
    ("log_complement", "logistic"): ("softplus", -1, 1),
    ("log_complement", "ndtr"): ("probit", -1, -1),
}

#: The coefficients of 1, of t and of each node that is a link or a kink.
_Form = dict[str | Node, Array]


class UnreadError(Exception):
    """No data could give the terms that form. The message says why."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    """-c h(α t + β) for each row. Where c is 0, so are α and β."""

    name: str = dataclasses.field(metadata={"static": True})
    weight: Array  # c
    gain: Array  # α
    shift: Array  # β

    @property
    def link(self) -> Link:
        return LINKS[self.name]


class Reading(NamedTuple):
    parts: list[Part]
    linear: Array  # l
    concave: Array  # whether the row is proved smooth and concave


def _sum(first: _Form, second: _Form, sign: int) -> _Form:
    def add(key: str | Node) -> Array:
        if key not in first or key not in second:
            return first[key] if key in first else sign * second[key]
        return lax.add(first[key], sign * second[key])

    return {key: add(key) for key in first | second}


class _Reader:
    def __init__(self, argument: Node) -> None:
        self.argument, self.values = argument, Values({})
        self.curves: dict[
            Node, tuple[str, _Form]
        ] = {}  # a link's name, or "kink", and its argument
        self.form = functools.cache(self._form)

    def _curve(self, node: Node, name: str, u: _Form, sign: int = 1, mirror: int = 1) -> _Form:
        if not u.keys() <= {"1", "t"}:
            raise UnreadError(f"its rows apply `{node.op}` to what is not a linear form")
        self.curves[node] = name, _sum({}, u, mirror)
        return {node: jnp.full(node.shape, sign, node.dtype)}

    def _form(self, node: Node) -> _Form:
        if not node.varies:
            return {"1": self.values(node)}
        if node is self.argument:
            return {"t": jnp.ones(node.shape, node.dtype)}
        if node.size != self.argument.size:
            raise UnreadError("several of its observations share one linear form")
        if not operations.is_precise(node):
            raise UnreadError(f"its rows use `{node.op}` with a result of type {node.dtype}")
        if node.op == "round_outward":  # its operand, with a note for the bounds
            return self.form(node.inputs[0])
        op = (node.op, node.params["link"]) if node.op == "log_complement" else node.op
        if op in _CURVES:
            name, sign, mirror = _CURVES[op]
            return self._curve(node, name, self.form(node.inputs[0]), sign, mirror)
        if node.op == "less_softplus":
            return _sum(self.form(node.inputs[0]), self.form(node.inputs[1]), -1)
        if node.op in ("logaddexp", "max"):  # b + h(a - b), for a softplus or a ramp
            a, b = map(self.form, node.inputs)
            name = "kink" if node.op == "max" else "softplus"
            return _sum(b, self._curve(node, name, _sum(a, b, -1)), 1)
        return self._linear(node)

    def _linear(self, node: Node) -> _Form:
        linear = operations.linear_operands(node, lambda x: x.varies)
        if linear is None or not (operations.is_elementwise(node) or operations.keeps_order(node)):
            name = "where" if node.op == "select_n" else node.op
            raise UnreadError(f"no rule bounds the change in curvature of the `{name}` in its rows")
        forms = {i: self.form(node.inputs[i]) for i in linear}
        apply = lax.select_n if node.op == "select_n" else node.bind

        def coefficient(key: str | Node) -> Array:
            def operand(i: int, x: Node) -> Any:
                if i not in forms:
                    return self.values(x)
                return jnp.broadcast_to(jnp.asarray(forms[i].get(key, 0), x.dtype), x.shape)

            return apply(*(operand(i, x) for i, x in enumerate(node.inputs)))

        return {key: coefficient(key) for form in forms.values() for key in form}


def read(terms: Callable[[Array], Array], like: Array) -> Reading:
    """Of `terms`, which takes `[rows]` arguments `like` these. It may raise `UnreadError`."""
    jaxpr, graph = jax.make_jaxpr(terms)(like), BoundGraph()
    reader = _Reader(graph.argument(jaxpr.in_avals[0]))
    try:
        form = reader.form(*graph.inline(jaxpr, [reader.argument]))
    except NoRuleError as error:
        raise UnreadError("its rows have a side effect") from error

    def by_row(form: _Form, key: str | Node, node: Node) -> Array:
        return jnp.broadcast_to(jnp.asarray(form.get(key, 0), like.dtype), node.shape).ravel()

    parts, concave = [], jnp.ones(like.shape, bool)
    for node, (name, u) in reader.curves.items():
        weight = -by_row(form, node, reader.argument)
        concave &= weight == 0 if name == "kink" else ~(weight < 0)
        if name != "kink":
            line = (jnp.where(weight == 0, 0, by_row(u, key, node)) for key in "t1")
            parts.append(Part(name, weight, *line))
    if not parts:
        raise UnreadError("its rows have no curvature but at kinks")
    return Reading(parts, by_row(form, "t", reader.argument), concave)

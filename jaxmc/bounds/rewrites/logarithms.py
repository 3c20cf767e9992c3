"""Logarithms of exponentials: softplus, logaddexp and the rest in their many spellings."""

import itertools

from jax import lax

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import powers
from jaxmc.symbolic.linear import add_up, signed_terms
from jaxmc.symbolic.logarithms import is_exponential, of_operands
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node


def logaddexp(graph: BoundGraph, a: Node, b: Node) -> Node:
    for x, other in ((a, b), (b, a)):
        if other.literal == 0 and other.shape in ((), x.shape):
            return graph.make("softplus", x)
    return graph.make("logaddexp", a, b, like=graph.trace(lax.max, a, b))


@rewrite("add", "sub")
def _stable_logaddexp(graph: BoundGraph, node: Node) -> Node | None:
    """`max(a, b) + softplus(-|a - b|)`, among any other terms."""
    terms = signed_terms(node)
    for (i, (sign, peak)), (j, (same, tail)) in itertools.permutations(enumerate(terms), 2):
        found = match(tail, ("softplus", ("neg", "distance")))
        if not found or peak.op not in ("max", "min") or (sign == same) != (peak.op == "max"):
            continue
        a, b = peak.inputs
        distances = (graph.trace(lambda a, b: abs(a - b), *pair) for pair in ((a, b), (b, a)))
        if found["distance"] not in distances:
            continue
        if peak.op == "min":  # min(a, b) - softplus(-|a - b|) = -logaddexp(-a, -b)
            a, b = graph.trace(lax.neg, a), graph.trace(lax.neg, b)
        rest = [term for k, term in enumerate(terms) if k not in (i, j)]
        return add_up(graph, [(same, logaddexp(graph, a, b)), *rest])
    return None


@rewrite("select_n")
def _logaddexp_guard(graph: BoundGraph, node: Node) -> Node | None:
    """`jnp.logaddexp` falls back on `a + b` where `a - b` is NaN, as the rule does."""
    general = (
        "select_n",
        ("is_nan", ("sub", "a", "b")),
        ("logaddexp", "a", "b"),
        ("add", "a", "b"),
    )
    if match(node, general):
        return node.inputs[1]
    against_zero = (("select_n", ("is_nan", "a"), ("softplus", a), a) for a in ("a", ("neg", "a")))
    return node.inputs[1] if match(node, *against_zero) else None


def _multiple(graph: BoundGraph, term: Node, of: Node) -> Node | None:
    """The constant by which `term` is a multiple of the node `of`."""
    if term is of:
        return graph.number(1, of)
    found = match(term, ("mul", "x", "c"), x=of)
    return found["c"] if found and not found["c"].varies else None


@rewrite("add", "sub", last=True)
def _line_less_softplus(graph: BoundGraph, node: Node) -> Node | None:
    """In `a * t - c * softplus(t)` the terms cancel far out, which intervals do not see."""
    terms = signed_terms(node, depth=2)
    for (i, (sign, line)), (j, (other, curve)) in itertools.permutations(enumerate(terms), 2):
        softplus = next((x for x in (curve, *curve.inputs) if x.op == "softplus"), None)
        if sign == other or softplus is None or line.shape != curve.shape:
            continue
        (t,) = softplus.inputs
        a, c = _multiple(graph, line, t), _multiple(graph, curve, softplus)
        if a is not None and c is not None:
            pair = graph.make("less_softplus", line, curve, t, a, c)
            rest = [term for k, term in enumerate(terms) if k not in (i, j)]
            return add_up(graph, [(sign, pair), *rest])
    return None


@rewrite("select_n")
def _xlogy_guard(graph: BoundGraph, node: Node) -> Node | None:
    """`xlogy` tests `y` only to pass its NaNs on. Without that test, data decide the branch."""
    found = match(node, ("select_n", ("or", ("ne", "x", 0), ("is_nan", "y")), 0, "product"))
    if not found or not found["x"].shape == found["y"].shape == node.shape:
        return None
    x, y, product = found["x"], found["y"], found["product"]
    for log in (lax.log, lax.log1p, lambda y: lax.log1p(-y)):
        if graph.trace(lambda x, y, log=log: x * log(y), x, y) is product:
            if product.op == "xlogx":
                return product
            return graph.trace(lambda x, zero, v: lax.select(x != 0, v, zero), x, *node.inputs[1:])
    return None


@rewrite("mul")
def _xlogx(graph: BoundGraph, node: Node) -> Node | None:
    if found := match(node, ("mul", "x", ("log", "x"))):
        return graph.make("xlogx", found["x"])
    found = match(node, ("mul", ("neg", "x"), ("log", "x")))
    return graph.trace(lax.neg, graph.make("xlogx", found["x"])) if found else None


def _scaled_square(graph: BoundGraph, node: Node) -> Node | None:
    """`log1p(node)`, if `node` is a constant times a square."""
    found = match(
        node, ("square", "x"), ("mul", ("square", "x"), "c"), ("div", ("square", "x"), "c")
    )
    factor = found and found.get("c", graph.number(1, node))
    if not found or not factor or factor.varies:
        return None
    if node.op == "div":
        factor = graph.trace(lambda c: 1 / c, factor)
    return graph.make("log1p_square", found["x"], factor, like=node)


@rewrite("log1p")
def _log1p(graph: BoundGraph, node: Node) -> Node | None:
    (x,) = node.inputs
    if x.op == "exp":
        return graph.make("softplus", *x.inputs)
    if x.op == "neg" and x.inputs[0].op in ("logistic", "ndtr"):
        return graph.make("log_complement", *x.inputs[0].inputs, link=x.inputs[0].op)
    return _scaled_square(graph, x)


@rewrite("log")
def _log(graph: BoundGraph, node: Node) -> Node | None:
    (x,) = node.inputs
    if found := match(x, ("sub", 1, "p")):
        link = found["p"]
        if link.op in ("logistic", "ndtr") and link.shape == node.shape:
            return graph.make("log_complement", *link.inputs, link=link.op)
    if (found := match(x, ("add", 1, "y"))) and (kernel := _scaled_square(graph, found["y"])):
        return graph.make("round_outward", kernel)
    if x.op == "pow" and x.inputs[1].varies and x.inputs[1].is_float:
        # A negative base makes both sides NaN, but at whole exponents, which have no volume.
        return graph.make("round_outward", graph.trace(lambda t, p: p * lax.log(t), *x.inputs))
    if x.op in ("mul", "div") and not x.nonnegative and any(map(is_exponential, x.inputs)):
        # A negative factor makes both sides NaN.
        return of_operands(graph, x, *(graph.trace(lax.log, operand) for operand in x.inputs))
    if not is_exponential(x):
        return None
    if x.op == "exp":
        return graph.make("round_outward", *x.inputs)
    if x.op == "logistic":
        softplus = graph.make("softplus", graph.trace(lax.neg, *x.inputs))
        return graph.make("round_outward", graph.trace(lax.neg, softplus))
    if x.op == "ndtr":
        return graph.make("log_ndtr", *x.inputs)
    logs = [graph.trace(lax.log, operand) for operand in x.inputs]
    # One outward rounding at the end stands for the others, and leaves the patterns in sight.
    logs = [log.inputs[0] if log.op == "round_outward" else log for log in logs]
    if x.op == "reduce_sum":
        return graph.make("logsumexp", *logs, like=x, axes=tuple(x.params["axes"]))
    if x.op == "add":
        return graph.make("round_outward", logaddexp(graph, *logs))
    if powers.exponents(x):
        return graph.make("round_outward", of_operands(graph, x, *logs))
    return graph.remake(x, logs)

"""Complex arithmetic, written out in real and imaginary parts where its result turns real."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds.errors import Blame, missing_rule
from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import powers
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import LINEAR

Parts = tuple[Node, Node]


def _product(a: Any, b: Any, c: Any, d: Any, times: Any = jnp.multiply) -> tuple[Any, Any]:
    return times(a, c) - times(b, d), times(a, d) + times(b, c)


def _power(a: Any, b: Any, n: int) -> tuple[Any, Any]:
    """By squaring, for n ≥ 0."""
    if n < 2:
        return (a, b) if n else (jnp.ones_like(a), jnp.zeros_like(b))
    half = _power(a * a - b * b, 2 * a * b, n // 2)
    return _product(*half, a, b) if n % 2 else half


def _root(a: Any, b: Any, size: Any) -> tuple[Any, Any]:
    """The principal root. Its smaller part comes from a quotient, as `size - |a|` would cancel."""
    large = jnp.sqrt((size + jnp.abs(a)) / 2)
    small = jnp.minimum(jnp.abs(b) / (2 * large), large)
    imaginary = jnp.where(a >= 0, small, large)
    return jnp.where(a >= 0, large, small), jnp.where(b < 0, -imaginary, imaginary)


_FORMULAS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "conj": lambda a, b: (a, -b),
    "mul": _product,
    "square": lambda a, b: _power(a, b, 2),
    "exp": lambda a, b: (jnp.exp(a) * jnp.cos(b), jnp.exp(a) * jnp.sin(b)),
    "sin": lambda a, b: (jnp.sin(a) * jnp.cosh(b), jnp.cos(a) * jnp.sinh(b)),
    "cos": lambda a, b: (jnp.cos(a) * jnp.cosh(b), -jnp.sin(a) * jnp.sinh(b)),
    "sinh": lambda a, b: (jnp.sinh(a) * jnp.cos(b), jnp.cosh(a) * jnp.sin(b)),
    "cosh": lambda a, b: (jnp.cosh(a) * jnp.cos(b), jnp.sinh(a) * jnp.sin(b)),
}


def _traced(graph: BoundGraph, formula: Callable[..., Any], *inputs: Node) -> Parts:
    real, imaginary = graph.trace_all(formula, inputs)
    return real, imaginary


def _hypot(graph: BoundGraph, parts: Parts) -> Node:
    return graph.make("hypot", *parts)


def _reciprocal(graph: BoundGraph, parts: Parts) -> Parts:
    """Divided twice by the modulus, whose square may overflow."""
    return _traced(graph, lambda a, b, r: (a / r / r, -b / r / r), *parts, _hypot(graph, parts))


def _part_by_part(graph: BoundGraph, node: Node) -> Parts:
    """A linear operation treats the two parts alike."""
    places = range(len(node.inputs))[LINEAR[node.op]]
    halves = []
    for half in (0, 1):
        inputs = [_parts(graph, x)[half] if i in places else x for i, x in enumerate(node.inputs)]
        changes = {}
        if node.params.get("fill_value") is not None:
            fill = complex(node.params["fill_value"])
            changes["fill_value"] = (fill.real, fill.imag)[half]

        def apply(*operands: Any, changes: Any = changes) -> Any:
            if node.op == "scatter-add":  # its combiner is typed
                numbers, mode = node.params["dimension_numbers"], node.params["mode"]
                x, at, updates = operands
                return lax.scatter_add(x, at, updates, numbers, mode=mode)
            return node.bind(*operands, **changes)

        halves.append(graph.trace(apply, *inputs))
    return halves[0], halves[1]


def _split(graph: BoundGraph, node: Node) -> Parts:
    """The parts of `node`, from those of its operands."""
    real = jnp.finfo(node.dtype).dtype
    if node.op == "complex":
        return _traced(graph, jnp.broadcast_arrays, *node.inputs)
    if node.op in LINEAR:
        return _part_by_part(graph, node)
    operands = [part for x in node.inputs if x.results is None for part in _parts(graph, x)]
    if node.op in ("convert_element_type", "dot_general", "pow"):
        operands = [graph.trace(lambda v: v.astype(real), part) for part in operands]
    if node.op == "convert_element_type":
        return operands[0], operands[1]
    if node.op in _FORMULAS:
        return _traced(graph, _FORMULAS[node.op], *operands)
    if node.op == "div":
        return _traced(graph, _product, *operands[:2], *_reciprocal(graph, (*operands[2:],)))  # type: ignore[arg-type]
    if node.op == "dot_general":
        numbers = node.params["dimension_numbers"]

        def dot(a: Any, b: Any) -> Any:
            return lax.dot_general(a, b, numbers)

        return _traced(graph, lambda *parts: _product(*parts, times=dot), *operands)  # type: ignore[misc]
    if node.op == "integer_pow":
        n, base = node.params["y"], (operands[0], operands[1])
        base = _reciprocal(graph, base) if n < 0 else base
        return _traced(graph, lambda a, b: _power(a, b, abs(n)), *base)
    if node.op in ("sqrt", "log", "pow"):
        base = operands[0], operands[1]
        size = _hypot(graph, base)
        if node.op == "sqrt":
            return _traced(graph, _root, *base, size)
        log = _traced(graph, lambda a, b, r: (jnp.log(r), lax.atan2(b, a)), *base, size)
        if node.op == "log":
            return log
        return _traced(graph, _FORMULAS["exp"], *_traced(graph, _product, *log, *operands[2:]))
    raise missing_rule(node.inputs[0] if node.op == "pick" else node)


def _parts(graph: BoundGraph, z: Node) -> Parts:
    if not z.is_complex:
        return z, graph.trace(lambda: jnp.zeros(z.shape, z.dtype))
    if not z.varies:
        return _traced(graph, lambda v: (v.real, v.imag), z)
    known = graph.notes["parts"]
    for node in ancestry([z], lambda x: x.varies and x.is_complex and x not in known):
        with Blame(graph.origins.get(node, ())):
            known[node] = _split(graph, node)
    return known[z]


def _factored_hypot(graph: BoundGraph, real: Node, imaginary: Node) -> Node:
    """Newer JAX multiplies a complex number by a real one part by part, which hides its phase."""
    if (real.op, imaginary.op) == ("cos", "sin") and real.inputs[0] is imaginary.inputs[0]:
        return graph.trace(jnp.ones_like, real)
    for factor, rest in (real.inputs, real.inputs[::-1]) if real.op == "mul" else ():
        found = match(imaginary, ("mul", "factor", "rest"), factor=factor)
        if found and rest.shape == found["rest"].shape == real.shape:
            inner = _factored_hypot(graph, rest, found["rest"])
            return graph.trace(lambda c, r: jnp.abs(c) * r, factor, inner)
    return _hypot(graph, (real, imaginary))


def _modulus(graph: BoundGraph, z: Node) -> Node:
    """Taken factor by factor, so that no phase has to cancel in intervals."""
    if not (z.varies and z.is_complex):
        return graph.trace(lax.abs, z)
    if powers.exponents(z):
        return graph.trace(z.bind, *(_modulus(graph, x) for x in z.inputs))
    if z.op in ("neg", "conj"):
        return _modulus(graph, z.inputs[0])
    if z.op == "exp":
        return graph.trace(lax.exp, _parts(graph, z.inputs[0])[0])
    return _factored_hypot(graph, *_parts(graph, z))


@rewrite("complex operand")
def _turn_real(graph: BoundGraph, node: Node) -> Node | None:
    z = node.inputs[0]
    if node.op == "abs":
        return _modulus(graph, z)
    if node.op == "real" and z.op == "mul":
        for w, other in (z.inputs, z.inputs[::-1]):
            if other.op == "conj" and other.inputs[0] is w:
                return graph.trace(lax.square, _modulus(graph, w))
    if node.op in ("real", "imag"):
        return _parts(graph, z)[node.op == "imag"]
    if node.op == "convert_element_type" and node.is_float:
        return graph.trace(lambda v: v.astype(node.dtype), _parts(graph, z)[0])
    return None


@rewrite("square")
def _squared_modulus(graph: BoundGraph, node: Node) -> Node | None:
    (x,) = node.inputs
    return graph.trace(lambda a, b: a * a + b * b, *x.inputs) if x.op == "hypot" else None

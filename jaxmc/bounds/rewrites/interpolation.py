"""Linear interpolation in a table, recognised by multiplying it out.

With knots g, the cell i = clip(searchsorted(g, x) - 1, 0, len(g) - 2) and the weight
w = (x - g[i]) / (g[i + 1] - g[i]), interpolation in a table f is

    (1 - w) f[i] + w f[i + 1],

and in several dimensions the product of such sums. Step by step, a box across a knot gets no useful
bound, as each use of i varies apart from the others. So an expression is expanded as a polynomial
in x - g[i], 1 / (g[i + 1] - g[i]) and entries of tables. If that is the polynomial above, however
it was spelled, it becomes one operation.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.polynomials import Atom, Polynomial


class _Index(NamedTuple):
    """Integers or booleans that follow from the result of one `searchsorted`."""

    search: Node | None  # None for a constant
    values: tuple[int, ...]  # for each result, from 0 to the number of knots; or the constant


#: The expansion of each node, and each atom by its fields.
Found = dict[Any, Any]

_ON_INDICES = operations.COMPARISONS | {"eq", "ne", "add", "sub", "max", "min", "clamp", "select_n"}
_MOST_TERMS = 256  # four dimensions take 81


def _is_view(node: Node) -> bool:
    """Whether it has the elements of its operand in their order, or repeats a constant one."""
    return operations.keeps_order(node) and (node.inputs[0].size == node.size or not node.varies)


def _viewed(node: Node) -> Node:
    return _viewed(node.inputs[0]) if node.varies and _is_view(node) else node


def _in_step(node: Node) -> bool:
    """Whether each element of an elementwise operation meets the same one of every operand."""
    return all(x.size == node.size for x in node.inputs if x.varies)


def _index(node: Node, found: Found) -> _Index | None:
    if node.literal is not None:
        return _Index(None, (int(node.literal),))
    if node.op == "searchsorted":
        knots, x, *sorter = node.inputs
        plain = not sorter and len(knots.shape) == 1 and x.shape == node.shape
        return _Index(node, tuple(range(knots.size + 1))) if plain else None
    parts: list[Any] = [found.get(x) for x in node.inputs]
    if not parts or not all(isinstance(part, _Index) for part in parts):
        return None
    if _is_view(node):
        return parts[0]
    searches = {part.search for part in parts} - {None}
    copies = node.op in ("convert_element_type", "assume")
    if not (copies or node.op in _ON_INDICES) or len(searches) > 1 or not _in_step(node):
        return None
    arrays = [np.array(part.values) for part in parts]
    exact = arrays[0] if copies else RULES[node.op](*arrays)
    values = exact.astype(node.dtype).astype(np.int64)
    return _Index(next(iter(searches), None), tuple(values.tolist()))


def _symbol(found: Found, kind: str, node: Node, *at: Any) -> Polynomial:
    """An "entry" of a table at some indices, or the "offset" or "inverse" of a search."""
    return Polynomial.of(found.setdefault((kind, node, at), Atom(kind, (), node=node, at=at)))


def _entry(node: Node, found: Found) -> Polynomial | None:
    """The entry that a `dynamic_slice` or a `gather` reads, if it reads one for each element."""
    table, *columns = node.inputs
    rank = len(table.shape)
    if node.op == "gather":
        numbers = node.params["dimension_numbers"]
        if tuple(numbers.start_index_map) != tuple(range(rank)):
            return None
        (indices,) = columns
        if indices.op == "concatenate" and indices.params["dimension"] == len(indices.shape) - 1:
            columns = list(indices.inputs)
    at: list[Any] = [found.get(column) for column in columns]
    if len(at) != rank or set(node.params["slice_sizes"]) != {1}:
        return None
    for index, size in zip(at, table.shape, strict=True):
        if not isinstance(index, _Index) or not 0 <= min(index.values) <= max(index.values) < size:
            return None
    return _symbol(found, "entry", table, *at) if any(index.search for index in at) else None


def _cell(search: Node, shift: int = 0) -> _Index:
    count = search.inputs[0].size
    return _Index(search, tuple((np.clip(np.arange(-1, count), 0, count - 2) + shift).tolist()))


def _knot(found: Found, search: Node, shift: int = 0) -> Polynomial:
    return _symbol(found, "entry", search.inputs[0], _cell(search, shift))


def _product(a: Polynomial, b: Polynomial) -> Polynomial | None:
    """None if a symbol would be squared, which interpolation never does."""
    fits = set(a.atoms).isdisjoint(b.atoms) and len(a.terms) * len(b.terms) <= _MOST_TERMS
    return a * b if fits else None


def _entries(polynomial: Polynomial | None) -> list[Any]:
    return [atom for atom in polynomial.atoms if atom.kind == "entry"] if polynomial else []


def _searches(polynomial: Polynomial | None) -> set[Node]:
    return {index.search for entry in _entries(polynomial) for index in entry.at if index.search}


def _polynomial(node: Node, found: Found) -> Polynomial | None:
    if node.literal is not None:
        return Polynomial.of(node.literal) if math.isfinite(node.literal) else None
    if node.op in ("dynamic_slice", "gather"):
        return _entry(node, found)
    parts: list[Any] = [found.get(x) for x in node.inputs]
    if _is_view(node):
        return parts[0]
    if not node.varies or not _in_step(node) or not any(parts):
        return None
    if node.op == "select_n" and parts[0] and len(set(parts[0].values)) == 1:
        return parts[1 + parts[0].values[0]] if node.inputs[0].dtype == jnp.bool_ else None
    if node.op in ("sub", "div"):
        for search in _searches(parts[1]):
            at_query = _viewed(node.inputs[0]) is _viewed(search.inputs[1])
            knot = _knot(found, search)
            if node.op == "sub" and at_query and parts[1] == knot:
                return _symbol(found, "offset", search)
            if node.op == "div" and parts[0] and parts[1] == _knot(found, search, 1) - knot:
                return _product(parts[0], _symbol(found, "inverse", search))
    if node.op not in ("add", "sub", "mul") or None in parts:
        return None
    a, b = parts
    return (_product(a, b) if node.op == "mul" else a + b if node.op == "add" else a - b) or None


def _expanded(graph: BoundGraph, root: Node) -> Any:
    """An `_Index` for integers, a `Polynomial` for floats, or None for anything else."""
    found = graph.notes["expansions"]
    for node in ancestry([root], lambda x: x not in found):
        if node.is_float:
            found[node] = _polynomial(node, found)
        else:
            whole = isinstance(node.dtype, np.dtype) and node.dtype.kind in "iub"
            found[node] = _index(node, found) if whole else None
    return found[root]


def _interpolant(found: Found, table: Node, searches: list[Node]) -> Polynomial:
    total = Polynomial()
    for corner in itertools.product((0, 1), repeat=len(searches)):
        term = _symbol(found, "entry", table, *map(_cell, searches, corner))
        for search, far in zip(searches, corner, strict=True):
            weight = _symbol(found, "offset", search) * _symbol(found, "inverse", search)
            term *= weight if far else -weight + 1
        total += term
    return total


@rewrite("add", "sub")
def _interpolation(graph: BoundGraph, node: Node) -> Node | None:
    polynomial = _expanded(graph, node) if node.is_float else None
    if not polynomial or not (entries := _entries(polynomial)):
        return None
    table, at = entries[0].node, entries[0].at
    searches = [index.search for index in at if index.search]
    if len(set(searches)) != len(at):
        return None
    knots, queries = zip(*(search.inputs for search in searches), strict=True)
    plain = all(x.dtype == node.dtype for x in (*knots, *queries))
    plain &= tuple(x.size for x in knots) == table.shape and not any(x.varies for x in knots)
    plain &= len(polynomial.terms) == 3 ** len(at)
    if plain and polynomial == _interpolant(graph.notes["expansions"], table, searches):
        queries = tuple(graph.trace(lambda x: x.reshape(node.shape), x) for x in queries)
        return graph.make("interpolate", table, *knots, *queries, like=node, least_step=0.0)
    return _tabulated_difference(graph, node, polynomial) if len(at) == 1 else None


def _tabulated_difference(graph: BoundGraph, node: Node, polynomial: Polynomial) -> Node | None:
    """`f[i + 1] - f[i]` as one entry of a table of differences, which keeps its sign."""
    if len(entries := _entries(polynomial)) != 2:
        return None
    plus, minus = entries if polynomial.terms[0][1] > 0 else entries[::-1]
    (i, *more), (j, *others) = plus.at, minus.at
    if more or others or i.search is not j.search or polynomial != Polynomial.of(plus) - minus:
        return None

    def look_up(first: Any, second: Any, position: Any) -> Any:
        differences = first[np.array(i.values)] - second[np.array(j.values)]
        return jnp.take(differences, position, mode="clip").reshape(node.shape)

    result = graph.trace(look_up, plus.node, minus.node, i.search)
    _expanded(graph, result)
    graph.notes["expansions"][result] = polynomial
    return result


@rewrite("select_n")
def _narrow_cells(graph: BoundGraph, node: Node) -> Node | None:
    """`jnp.interp` takes a cell that is too narrow to divide by as a step."""
    line = ("add", "start", ("mul", ("div", "offset", "divisor"), "rise"))
    found = match(node, ("select_n", ("le", ("abs", "width"), "least"), line, "start"))
    if not found or found["least"].literal is None or found["divisor"].op != "select_n":
        return None
    test, width, _ = found["divisor"].inputs
    while width.op == "assume":
        width = width.inputs[0]
    if test is not node.inputs[0] or width is not found["width"]:
        return None
    parts = (found[name] for name in ("start", "offset", "width", "rise"))
    whole = graph.trace(lambda start, offset, width, rise: start + offset / width * rise, *parts)
    if whole.op != "interpolate":
        return None
    return graph.make(whole.op, *whole.inputs, like=node, least_step=found["least"].literal)

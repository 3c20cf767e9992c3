"""Linear interpolation in a table, recognised by multiplying it out.

With knots g, the cell i = clip(searchsorted(g, x) - 1, 0, len(g) - 2) and the weight
w = (x - g[i]) / (g[i + 1] - g[i]), interpolation in a table f is

    (1 - w) f[i] + w f[i + 1],

and in several dimensions the product of such sums. Step by step, a box across a knot gets no useful
bound, as each use of i varies apart from the others. So an expression is expanded as a polynomial
in x - g[i], 1 / (g[i + 1] - g[i]) and entries of tables. If that is the polynomial above, however
it was spelled, it becomes one operation.
"""

import collections
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.bounds.graph import BoundGraph
from jaxmc.bounds.tables import rewrite
from jaxmc.symbolic import operations
from jaxmc.symbolic.matching import match
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.numpy_rules import RULES


class _Index(NamedTuple):
    """Integers or booleans that follow from the result of one `searchsorted`."""

    search: Node | None  # None for a constant
    values: tuple[int, ...]  # for each result, from 0 to the number of knots; or the constant


class _Entry(NamedTuple):
    table: Node
    at: tuple[_Index, ...]


# Coefficients by their sets of symbols: an `_Entry`, ("offset", search) or ("inverse", search).
Polynomial = dict[frozenset[Any], float]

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


def _index(node: Node, found: dict[Node, Any]) -> _Index | None:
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


def _entry(node: Node, found: dict[Node, Any]) -> _Entry | None:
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
    at = tuple(found.get(column) for column in columns)
    if len(at) != rank or set(node.params["slice_sizes"]) != {1}:
        return None
    for index, size in zip(at, table.shape, strict=True):
        if not isinstance(index, _Index) or not 0 <= min(index.values) <= max(index.values) < size:
            return None
    return _Entry(table, at) if any(index.search for index in at) else None  # type: ignore[arg-type, union-attr]


def _cell(search: Node, shift: int = 0) -> _Index:
    count = search.inputs[0].size
    return _Index(search, tuple((np.clip(np.arange(-1, count), 0, count - 2) + shift).tolist()))


def _symbol(*symbols: Any) -> Polynomial:
    return {frozenset(symbols): 1.0}


def _knot(search: Node, shift: int = 0) -> Polynomial:
    return _symbol(_Entry(search.inputs[0], (_cell(search, shift),)))


def _sum(a: Polynomial, b: Polynomial, sign: int = 1) -> Polynomial:
    total = {term: a.get(term, 0) + sign * b.get(term, 0) for term in a.keys() | b.keys()}
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    """Empty if a symbol would be squared, which interpolation never does."""
    total: Polynomial = collections.defaultdict(float)
    for (s, p), (t, q) in itertools.product(a.items(), b.items()):
        if s & t or len(total) > _MOST_TERMS:
            return {}
        total[s | t] += p * q
    return _sum(total, {})


def _entries(polynomial: Polynomial | None) -> list[_Entry]:
    return [s for term in polynomial or () for s in term if isinstance(s, _Entry)]


def _searches(polynomial: Polynomial | None) -> set[Node]:
    return {index.search for entry in _entries(polynomial) for index in entry.at if index.search}


def _polynomial(node: Node, found: dict[Node, Any]) -> Polynomial | None:
    if node.literal is not None:
        return {frozenset(): node.literal}
    if node.op in ("dynamic_slice", "gather"):
        entry = _entry(node, found)
        return entry and _symbol(entry)
    parts = [found.get(x) for x in node.inputs]
    if _is_view(node):
        return parts[0]
    if not node.varies or not _in_step(node) or not any(parts):
        return None
    if node.op == "select_n" and parts[0] and len(set(parts[0].values)) == 1:
        return parts[1 + parts[0].values[0]] if node.inputs[0].dtype == jnp.bool_ else None
    if node.op in ("sub", "div"):
        for search in _searches(parts[1]):
            at_query = _viewed(node.inputs[0]) is _viewed(search.inputs[1])
            if node.op == "sub" and at_query and parts[1] == _knot(search):
                return _symbol(("offset", search))
            width = _sum(_knot(search, 1), _knot(search), -1)
            if node.op == "div" and parts[0] and parts[1] == width:
                return _product(parts[0], _symbol(("inverse", search))) or None
    if node.op not in ("add", "sub", "mul") or not (parts[0] and parts[1]):
        return None
    if node.op == "mul":
        return _product(parts[0], parts[1]) or None
    return _sum(parts[0], parts[1], 1 if node.op == "add" else -1) or None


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


def _interpolant(table: Node, searches: list[Node]) -> Polynomial:
    total: Polynomial = {}
    for corner in itertools.product((0, 1), repeat=len(searches)):
        term = _symbol(_Entry(table, tuple(map(_cell, searches, corner))))
        for search, far in zip(searches, corner, strict=True):
            weight = _symbol(("offset", search), ("inverse", search))
            term = _product(term, weight if far else _sum(_symbol(), weight, -1))
        total = _sum(total, term)
    return total


@rewrite("add", "sub")
def _interpolation(graph: BoundGraph, node: Node) -> Node | None:
    polynomial = _expanded(graph, node) if node.is_float else None
    if not polynomial or not (entries := _entries(polynomial)):
        return None
    table, at = entries[0]
    searches = [index.search for index in at if index.search]
    if len(set(searches)) != len(at):
        return None
    knots, queries = zip(*(search.inputs for search in searches), strict=True)
    plain = all(x.dtype == node.dtype for x in (*knots, *queries))
    plain &= tuple(x.size for x in knots) == table.shape and not any(x.varies for x in knots)
    if plain and polynomial == _interpolant(table, searches):
        queries = tuple(graph.trace(lambda x: x.reshape(node.shape), x) for x in queries)
        return graph.make("interpolate", table, *knots, *queries, like=node, least_step=0.0)
    return _tabulated_difference(graph, node, polynomial) if len(at) == 1 else None


def _tabulated_difference(graph: BoundGraph, node: Node, polynomial: Polynomial) -> Node | None:
    """`f[i + 1] - f[i]` as one entry of a table of differences, which keeps its sign."""
    signs = {sign: next(iter(term)) for term, sign in polynomial.items() if len(term) == 1}
    entries = [signs.get(sign) for sign in (1, -1)]
    if len(polynomial) != 2 or not all(isinstance(entry, _Entry) for entry in entries):
        return None
    (first, (i, *more)), (second, (j, *others)) = entries  # type: ignore[misc]
    if more or others or i.search is not j.search:
        return None

    def look_up(first: Any, second: Any, position: Any) -> Any:
        differences = first[np.array(i.values)] - second[np.array(j.values)]
        return jnp.take(differences, position, mode="clip").reshape(node.shape)

    result = graph.trace(look_up, first, second, i.search)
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

"""Primitives by what they do to the elements of their operands."""

from collections.abc import Callable, Sequence

from jaxmc.symbolic.node import Node

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
ELEMENTWISE = COMPARISONS | frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor igamma
    igammac integer_pow is_finite lgamma log log1p log2 logistic max min mul ne neg not or pow
    regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
    one_minus_square fma polynomial""".split()  # noqa: SIM905
)
#: These give the elements of their operand another shape, and may repeat them.
VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze"})
#: These copy elements of their first operand, at positions that any other operands give.
READS = VIEWS | {"expand_dims", "transpose", "rev", "slice", "tile", "gather", "dynamic_slice"}
#: These copy elements of all their operands.
JOINS = frozenset({"concatenate", "stack", "pad"})
#: Those of both kinds that have no indices.
REARRANGEMENTS = READS - {"gather", "dynamic_slice"} | JOINS
REDUCTIONS = frozenset({f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or")})
PRODUCTS = frozenset({"mul", "div", "dot_general", "conv_general_dilated", "triangular_solve"})
#: These copy or add up elements of the given operands. Any others are indices or conditions.
LINEAR = {
    **dict.fromkeys(JOINS | {"add", "add_any", "sub", "neg"}, slice(None)),
    **dict.fromkeys(READS | {"reduce_sum", "cumsum"}, slice(1)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(None, None, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}


def is_elementwise(node: Node) -> bool:
    if node.op == "bitcast_convert_type":
        return node.shape == node.inputs[0].shape
    return node.op in ELEMENTWISE or bool(node.params.get("elementwise"))


def is_precise(node: Node) -> bool:
    """Whether a node may be read as real numbers. In half precision its steps are visible."""
    return node.is_float and node.dtype.itemsize >= 4


def value_operands(node: Node, varies: Callable[[Node], bool]) -> Sequence[int] | None:
    """The positions of the operands in which `node` is jointly linear, if no others vary."""
    if node.op in ("mul", "dot_general", "conv_general_dilated"):
        part = slice(1) if varies(node.inputs[0]) else slice(1, 2)
    elif node.op in ("div", "convert_element_type", "triangular_solve"):
        part = slice(1, 2) if node.op == "triangular_solve" else slice(1)
    elif node.op in LINEAR and not (node.op == "scatter" and node.params["update_jaxpr"]):
        part = LINEAR[node.op]
    else:
        return None
    positions = range(len(node.inputs))[part]
    others = (x for i, x in enumerate(node.inputs) if i not in positions)
    return None if any(map(varies, others)) else positions


def linear_operands(node: Node, varies: Callable[[Node], bool]) -> Sequence[int] | None:
    """The same, for a node that may be read as real numbers."""
    positions = value_operands(node, varies) if is_precise(node) else None
    return positions if positions and all(node.inputs[i].is_float for i in positions) else None


def copied_operands(node: Node) -> Sequence[int] | None:
    """If each element of a real node is a copy that data choose: the positions of its sources."""
    copies = node.op in READS | JOINS | {"select_n", "scatter", "dynamic_update_slice"}
    return linear_operands(node, lambda x: x.varies) if copies else None


def sources(node: Node) -> list[Node]:
    """Those sources themselves. A node that is no copy has none."""
    return [node.inputs[i] for i in copied_operands(node) or ()]


def is_linear(node: Node) -> bool:
    """In all that varies. Unlike `linear_operands`, this sees operations with several results."""
    whole = node.inputs[0] if node.op == "pick" else node
    if whole.op == "custom_linear_solve":
        return not any(x.varies for x in whole.inputs[: sum(whole.params["const_lengths"])])
    return whole.op in ("split", "unstack") or linear_operands(node, lambda x: x.varies) is not None


def keeps_order(node: Node) -> bool:
    """Whether it is a view that has the elements of its operand in their order."""
    order = node.params.get("dimensions" if node.op == "reshape" else "broadcast_dimensions") or ()
    return node.op in VIEWS and list(order) == sorted(order)


def long_axes(node: Node) -> list[int]:
    return [axis for axis, size in enumerate(node.shape) if size != 1]


def placement(node: Node) -> dict[int, int] | None:
    """If it is a view that keeps each long axis of its operand whole: where each ends up."""
    if node.op not in VIEWS or (node.op == "reshape" and node.params["dimensions"]):
        return None
    before, after = long_axes(node.inputs[0]), long_axes(node)
    if node.op == "broadcast_in_dim":
        after = [node.params["broadcast_dimensions"][axis] for axis in before]
    whole = [node.inputs[0].shape[axis] for axis in before] == [node.shape[axis] for axis in after]
    return dict(zip(before, after, strict=True)) if whole else None


def index_columns(indices: Node) -> list[Node]:
    """For each column of a gather's indices, the node that it comes from."""
    joined = indices.op == "concatenate" and indices.params["dimension"] == len(indices.shape) - 1
    return [x for x in (indices.inputs if joined else [indices]) for _ in range(x.shape[-1])]

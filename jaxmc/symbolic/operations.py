"""Primitives by what they do to the elements of their operands, and graphs as JAX functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.symbolic.node import Node, ancestry

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
ELEMENTWISE = COMPARISONS | frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor igamma
    igammac integer_pow is_finite lgamma log log1p log2 logistic max min mul ne neg not or pow
    regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
    one_minus_square fma polynomial""".split()  # noqa: SIM905
)
#: These copy elements of their first operand, at positions that any other operands give.
READS = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"}
    | {"gather", "dynamic_slice"}
)
#: These copy elements of all their operands.
JOINS = frozenset({"concatenate", "stack", "pad"})
REDUCTIONS = frozenset({f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or")})
PRODUCTS = frozenset({"mul", "div", "dot_general", "conv_general_dilated", "triangular_solve"})


def is_elementwise(node: Node) -> bool:
    if node.op == "bitcast_convert_type":
        return node.shape == node.inputs[0].shape
    return node.op in ELEMENTWISE or bool(node.params.get("elementwise"))


def is_precise(node: Node) -> bool:
    """Whether a node may be read as real numbers. In half precision its steps are visible."""
    return node.is_float and node.dtype.itemsize >= 4


def linear_operands(node: Node, varies: Callable[[Node], bool]) -> Sequence[int] | None:
    """The positions of the operands in which `node` is jointly linear, if no others vary."""
    every = range(len(node.inputs))
    positions: Sequence[int]
    if not is_precise(node):
        return None
    if node.op in JOINS or node.op in ("add", "add_any", "sub", "neg"):
        positions = every
    elif node.op in READS or node.op in ("reduce_sum", "cumsum", "div", "convert_element_type"):
        positions = (0,)
    elif node.op in ("mul", "dot_general", "conv_general_dilated"):
        positions = (0,) if varies(node.inputs[0]) else (1,)
    elif node.op in ("select_n", "triangular_solve"):
        positions = every[1:]
    elif node.op == "dynamic_update_slice":
        positions = (0, 1)
    elif node.op == "scatter-add" or (node.op == "scatter" and not node.params["update_jaxpr"]):
        positions = (0, 2)
    else:
        return None
    floats = all(node.inputs[i].is_float for i in positions)
    others = [node.inputs[i] for i in every if i not in positions]
    return positions if floats and not any(map(varies, others)) else None


def move_statically(node: Node, arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """A read or a join in NumPy, or None if it needs values that are not known yet."""
    first, params = arrays[0], node.params
    if node.op in ("squeeze", "reshape"):
        order = params.get("dimensions") if node.op == "reshape" else None
        return (first.transpose(order) if order else first).reshape(node.shape)
    if node.op == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        placed = first.reshape([sizes.get(axis, 1) for axis in range(len(node.shape))])
        return np.broadcast_to(placed, node.shape)
    if node.op == "slice":
        strides = params["strides"] or (1,) * first.ndim
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if node.op == "dynamic_slice" and all(x.literal is not None for x in node.inputs[1:]):
        last = np.subtract(first.shape, node.shape)
        starts = np.clip([x.literal for x in node.inputs[1:]], 0, last)
        return first[tuple(map(slice, starts, starts + node.shape))]
    known: dict[str, Callable[[], np.ndarray]] = {
        "transpose": lambda: first.transpose(params["permutation"]),
        "rev": lambda: np.flip(first, params["dimensions"]),
        "concatenate": lambda: np.concatenate(arrays, params["dimension"]),
        "stack": lambda: np.stack(arrays, params["axis"]),
    }
    return known[node.op]() if node.op in known else None


def apply(node: Node, operands: Sequence[Any]) -> Any:
    """The value of a node, from those of its inputs."""
    if node.op == "constant":
        return jnp.asarray(node.params["value"], node.dtype)
    if node.op == "whole":
        return node.params["call"].inputs[0].bind(*operands)[0]
    if node.op == "pick":
        return operands[0][node.params["index"]]
    return node.bind(*operands)


class Values:
    """Evaluates nodes on demand. `given` has the values of the arguments, and of any others."""

    def __init__(
        self, given: dict[Node, Any], source: Callable[[Node], Any] = lambda _: None
    ) -> None:
        """`source` may supply the value of a node, which is then not computed from its inputs."""
        self.known, self.source = dict(given), source

    def _is_open(self, node: Node) -> bool:
        if node not in self.known and (value := self.source(node)) is not None:
            self.known[node] = value
        return node not in self.known

    def __call__(self, root: Node) -> Any:
        for node in ancestry([root], self._is_open):
            self.known[node] = apply(node, [self.known[x] for x in node.inputs])
        return self.known[root]

"""One element of an array, as a scalar formula in elements of other arrays.

An index has an entry for each axis: a number, or a name that stands for any place on an axis. So in
`r[:, None] * r[None]`, the element `(i, j)` is made of two different elements of `r`.
"""

import dataclasses
import itertools

import jax.numpy as jnp

from jaxmc.autodiff.continuity.formulas import FORMULAS
from jaxmc.autodiff.continuity.polynomials import UnprovenError
from jaxmc.autodiff.flow import is_a
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import placement

Index = tuple[int | str, ...]

_MAX_DEPTH = 60  # operations between the element and those that are left as variables
_MAX_CONDITIONS = 16  # of `jnp.select` and `jnp.piecewise`, which pick one with `argmax`


@dataclasses.dataclass(eq=False)
class Element:
    """`node.op` of its operands. One that has none is a variable or a constant."""

    node: Node
    inputs: tuple["Element", ...] = ()

    @property
    def is_argument(self) -> bool:
        return self.node.op == "argument"


def _placed(index: Index, node: Node) -> Index:
    """The index into an operand, which may be a scalar or have axes of length 1."""
    return tuple(0 if size == 1 else i for size, i in zip(node.shape, index, strict=False))


def _source(node: Node, index: Index) -> tuple[Node, Index] | None:
    """For a node that only rearranges elements, where this one comes from."""
    if not node.inputs:
        return None
    first, params = node.inputs[0], node.params
    if (to := placement(node)) is not None:
        return first, tuple(index[to[a]] if a in to else 0 for a in range(len(first.shape)))
    if node.op == "transpose":
        return first, tuple(index[params["permutation"].index(a)] for a in range(len(index)))
    if node.op == "slice" and not params["strides"]:
        axes = list(zip(index, params["start_indices"], node.shape, first.shape, strict=True))
        if all(isinstance(i, int) or kept == whole for i, _, kept, whole in axes):
            return first, tuple(i + start if isinstance(i, int) else i for i, start, _, _ in axes)
    if node.op in ("stack", "concatenate"):
        axis = params["axis" if node.op == "stack" else "dimension"]
        before, place, after = index[:axis], index[axis], index[axis + 1 :]
        if isinstance(place, int) and node.op == "stack":
            return node.inputs[place], before + after
        if isinstance(place, int):
            pairs = ((part, i) for part in node.inputs for i in range(part.shape[axis]))
            part, place = next(itertools.islice(pairs, place, None))
            return part, (*before, place, *after)
    return None


def _operands(node: Node, index: Index) -> list[tuple[Node, Index]]:
    if node.op not in FORMULAS or is_a(node, jnp.complexfloating):
        return []
    first, params = node.inputs[0], node.params
    if node.op == "argmax":
        (axis,) = params["axes"]
        count = first.shape[axis] * (first.shape[axis] <= _MAX_CONDITIONS)
        return [(first, (*index[:axis], i, *index[axis:])) for i in range(count)]
    if node.op == "cumsum":
        axis, place = params["axis"], index[params["axis"]]
        known = isinstance(place, int) and place < _MAX_CONDITIONS and not params["reverse"]
        places = range(int(place) + 1 if known else 0)
        return [(first, (*index[:axis], i, *index[axis + 1 :])) for i in places]
    bitwise = node.op in ("and", "or", "xor", "not") and not is_a(node, jnp.bool_)
    return [] if bitwise else [(x, _placed(index, x)) for x in node.inputs]


def any_element(root: Node, jumping: set[Node]) -> Element:
    """The formula of an arbitrary element of `root`. No node in `jumping` is left as a variable."""
    made: dict[tuple[Node, Index], Element] = {}

    def make(node: Node, index: Index, depth: int) -> Element:
        while source := _source(node, index):
            node, index = source
        if (node, index) not in made:
            operands = _operands(node, index) if depth < _MAX_DEPTH else []
            if not operands and node in jumping:
                raise UnprovenError
            made[node, index] = Element(node, tuple(make(*pair, depth + 1) for pair in operands))
        return made[node, index]

    return make(root, _placed(tuple(map(str, range(len(root.shape)))), root), 0)

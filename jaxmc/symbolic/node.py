"""One operation of a traced function, and what is known of it before any box is."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.xla import compat

_NEVER_NEGATIVE = {"abs", "exp", "exp2", "square", "sqrt", "rsqrt", "logistic", "softplus", "cosh"}
_NEVER_NEGATIVE |= {"ndtr", "erfc", "bessel_i0e", "hypot"}
_KEEP_SIGN = {"add", "mul", "div", "min", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze"}


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array in a graph. One with several results has no shape, and "pick" nodes follow it."""

    op: str
    inputs: tuple["Node", ...]
    params: dict[str, Any]
    shape: tuple[int, ...]
    dtype: Any
    primitive: Any = None
    results: tuple[Any, ...] | None = None  # the types of several results
    varies: bool = False  # whether it depends on the point
    literal: Any = None  # the Python number that fills it, if one is known to
    nonnegative: bool = False
    masked: bool = False  # whether an infinite literal flows into it
    number: int = dataclasses.field(
        default_factory=itertools.count().__next__
    )  # in order of making

    def __post_init__(self) -> None:
        self.varies |= any(x.varies for x in self.inputs)
        self.masked = self.literal in (math.inf, -math.inf) or any(x.masked for x in self.inputs)
        signs = [x.nonnegative for x in self.inputs]
        if self.literal is not None:
            self.nonnegative = self.literal >= 0
        elif self.is_float:
            self.nonnegative = (
                self.op in _NEVER_NEGATIVE
                or (self.op in _KEEP_SIGN and all(signs))
                or (self.op == "max" and any(signs))
                or (self.op in ("assume", "pow", "slice") and signs[0])
                or (self.op == "assume" and self.params["above"] and self.inputs[1].literal == 0)
                or (self.op == "integer_pow" and self.params["y"] % 2 == 0)
            )

    def __lt__(self, other: "Node") -> bool:
        return self.number < other.number

    @property
    def is_float(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def is_complex(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.complexfloating)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def bind(self, *operands: Any, **changes: Any) -> Any:
        """Apply this node's primitive to arrays."""
        if self.primitive.name not in ("scan", "while", "cond"):
            operands = compat.vary_like(operands, operands)
        return compat.bind(self.primitive, operands, {**self.params, **changes})


def ancestry(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The roots and the nodes they need, inputs first, through the nodes that `enter` allows."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in roots]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen and enter(node):
            seen.add(node)
            stack.append((node, True))
            stack.extend((x, False) for x in node.inputs)
    return order

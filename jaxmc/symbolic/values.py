"""Graphs as JAX functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxmc.symbolic.node import Node, ancestry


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

"""A NaN counts as no mass, so a rewrite may turn it into a number, unless the program does too."""

import math
from collections.abc import Callable

from jaxmc.symbolic import operations
from jaxmc.symbolic.node import Node, ancestry

# These give no NaN for finite operands, but at isolated points.
_TOTAL = {"argument", "add", "sub", "mul", "div", "neg", "abs", "square", "integer_pow", "exp"}
_TOTAL |= {"max", "min", "logistic", "tanh", "convert_element_type", "select_n", "ne", "reduce_sum"}
_TOTAL |= operations.READS | operations.JOINS
_OF_POSITIVES = {"sqrt", "rsqrt", "pow", "log", "log1p"}
# These are not negative if their first operand is not, or if none is.
_OF_FIRST, _OF_ALL = {"pow", "integer_pow", *operations.READS}, {"add", "mul", "div"}
# These may leave an operand's elements out of their result.
_PARTIAL = {"select_n", "pow", "dynamic_update_slice", "scatter", "scatter-add", *operations.JOINS}


def is_total(root: Node, positive: Callable[[Node], bool]) -> bool:
    """Whether it has no domain error. `positive` knows of coordinates that are not negative."""

    def in_domain(x: Node) -> bool:
        if x.nonnegative or positive(x):
            return True
        operands = x.inputs[:1] if x.op in _OF_FIRST else x.inputs
        return x.op in _OF_FIRST | _OF_ALL and all(map(in_domain, operands))

    def is_defined(node: Node) -> bool:
        if node.op == "whole":
            return is_total(node.params["steps"], positive)
        return node.op in _TOTAL or (node.op in _OF_POSITIVES and in_domain(node.inputs[0]))

    return all(map(is_defined, ancestry([root], lambda x: x.varies)))


def is_hidden(source: Node, output: Node) -> bool:
    """Whether `output` may be finite although a comparison or a cast has met a NaN of `source`."""
    reached, spoilt = {source}, {source}  # the nodes that depend on it, and that are NaN with it
    infinite: set[Node] = set()  # those that may be infinite instead, which exp would make finite
    for node in ancestry([output], lambda x: x.varies):
        operands = [x for x in node.inputs if x in reached]
        passes = node.op not in _PARTIAL and not spoilt.isdisjoint(operands)
        if node.op == "select_n":
            test, *branches = node.inputs
            if test.op == "ne" and test.inputs[0] is test.inputs[1] and test.inputs[0] in spoilt:
                branches = branches[-1:]  # `isnan` takes the last.
            passes = all(x in spoilt or x.literal in (math.inf, -math.inf) for x in branches)
            infinite.update([node] * (passes and not spoilt.issuperset(branches)))
        if not infinite.isdisjoint(operands):
            if operations.value_operands(node, infinite.__contains__) is None:
                return True
            infinite.add(node)
        decided = node.is_float and not all(x.is_float for x in operands)
        if decided and not (node.op == "select_n" and passes):
            return True
        reached.update([node] * bool(operands))
        spoilt.update([node] * (passes and node.is_float))
    return False

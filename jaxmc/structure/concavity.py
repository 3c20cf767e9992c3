"""Whether the general terms look concave, from their operations alone.

The transport envelope is exact for any terms, but it needs light tails to exist. This reading only
chooses between methods before any value is known. A factor that is data is taken to have the sign
that makes its term concave, as the counts and weights of a likelihood do. It is a guess, and no
bound rests on it.
"""

import math

from jaxmc.structure.split import Structure
from jaxmc.symbolic import operations
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.xla import compat

#: The signs of the curvatures of a sum's parts, with 0 for one that data decide. None if unknown.
Signs = frozenset[int] | None

_OF_AFFINE = {
    **dict.fromkeys(("exp", "exp2", "expm1", "abs", "max", "square", "cosh"), 1),
    **dict.fromkeys(("softplus", "logaddexp", "relu"), 1),
    **dict.fromkeys(("log", "log1p", "sqrt", "min", "log_sigmoid", "log_ndtr"), -1),
    "log_gumbel_cdf": -1,
}
_CDFS = {"logistic", "sigmoid", "expit", "ndtr", "erfc"}
_LOGARITHMS = {"log", "log1p", "xlogy", "xlog1py"}


def _name(node: Node) -> str:
    if node.op != "whole":
        return node.op
    return (compat.callee(node.params["call"].inputs[0].params)[1] or "").lstrip("_")


def _scaled(signs: Signs, factor: float | None) -> Signs:
    sign = 0 if factor is None else (factor > 0) - (factor < 0)
    return None if signs is None else frozenset(own * sign for own in signs)


def _of_logarithm(structure: Structure, argument: Node) -> Signs:
    """The log of a CDF or its complement is concave, and that of a sum of exponentials convex."""
    dependence = structure.dependence
    curved = ancestry([argument], lambda x: dependence(x).degree > 1)
    nonlinear = [x for x in curved if operations.linear_operands(x, dependence.on_inner) is None]
    names = {_name(x) for x in nonlinear}
    if not names or names <= {"exp", "abs"}:
        subtracts = any(
            x.op in ("sub", "neg")
            for x in ancestry([argument], lambda x: x in curved and x not in nonlinear)
        )
        return frozenset({1 if names and not subtracts else -1})
    sums = [x for x in curved if x.op in ("add", "sub")]
    plain = all(x.op == "sub" and x.inputs[0].literal == 1 for x in sums)
    return frozenset({-1}) if len(nonlinear) == 1 and names <= _CDFS | {"expm1"} and plain else None


def _signs(structure: Structure, root: Node) -> Signs:
    dependence, found = structure.dependence, dict[Node, Signs]()
    for node in ancestry([root], lambda x: dependence(x).degree > 1):
        name, operands = _name(node), list(filter(dependence.on_inner, node.inputs))
        parts = [found.get(x, frozenset()) for x in node.inputs]
        signs: Signs = None
        if name == "select_n" and operands[0] is node.inputs[0]:
            # A wall or a guard leaves one branch. Huber's two meet smoothly, but others need not.
            branches = [x for x in node.inputs[1:] if x.literal is None or math.isfinite(x.literal)]
            if len(branches) == 1:
                signs = found.get(branches[0], frozenset())
        elif operations.linear_operands(node, dependence.on_inner) is not None:
            if name in ("sub", "neg"):
                parts[-1] = _scaled(parts[-1], -1)
            signs = None if None in parts else frozenset().union(*parts)  # type: ignore[arg-type]
            if name in operations.PRODUCTS:
                (factor,) = (x for x in node.inputs if x not in operands)
                signs = _scaled(signs, 1 if factor.nonnegative else factor.literal)
        elif name in _LOGARITHMS and operands == [node.inputs[-1]]:
            signs = _of_logarithm(structure, *operands)
            signs = _scaled(signs, None) if name.startswith("x") else signs
        elif dependence(node).degree == 2:
            signs = frozenset({int(name == "square")})
        elif name in _OF_AFFINE and all(dependence(x).degree == 1 for x in operands):
            signs = frozenset({_OF_AFFINE[name]})
        found[node] = signs
    return found.get(root, frozenset())


def _readings(structure: Structure) -> list[tuple[bool, bool]]:
    """For each curved general leaf: whether it is a prior, and whether it looks concave."""
    terms = structure.terms
    # The sign with which each place counts in the result, from the result down.
    signs: dict = {terms.root: {1}}
    for place, step in reversed(terms.steps.items()):
        for i, child in step.children:
            node, own = place.node, 1
            if step.kind == "sum" and node.op in ("sub", "neg") and i == len(node.inputs) - 1:
                own = -1
            elif step.kind == "sum" and node.op in operations.PRODUCTS:
                factor = node.inputs[1 - i]
                own = 1 if factor.nonnegative else -1 if factor.literal is not None else 0
            signs.setdefault(child, set()).update(own * s for s in signs[place])
    found = []
    for leaf in terms.leaves("general"):
        own_signs = _signs(structure, leaf.node)
        if own_signs != frozenset():
            concave = own_signs is not None and all(
                a * b <= 0 for a in own_signs for b in signs[leaf]
            )
            found.append((structure.dependence(leaf.node).basis is structure.vector, concave))
    return found


def is_concave(structure: Structure, priors: bool = True) -> bool:
    """Whether all general terms look concave. Without `priors`, those on one coordinate may not."""
    return all(concave or (prior and not priors) for prior, concave in _readings(structure))


def has_concave_term(structure: Structure) -> bool:
    return any(concave for _, concave in _readings(structure))

"""The tables of rules and rewrites, by the name of the operation."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
NanFlow = Literal["elementwise", "along axes", "anywhere", "own"]


class BoundRule(NamedTuple):
    """`apply(node, *intervals)` bounds an operation; `nans` says where its operands' NaNs go.

    They stay in place, spread along the node's `axes` or to all elements, or follow the rule's own.
    A `sided` rule also takes `side`, the sign of the end of its result that matters, or None.
    """

    apply: Callable[..., Any]
    nans: NanFlow
    sided: bool


# A matrix that depends on the point is written out entry by entry, up to this many rows.
LARGEST_MATRIX = 8

RULES: dict[str, BoundRule] = {}
REWRITES: dict[str, list[Callable[..., Any]]] = {}
# Functions that are bounded as wholes, once a call of that name proves to be the real one. The name
# of the operation is that of the call, less any leading underscore.
COMPOSITES: dict[str, Callable[..., Any]] = {}
# Users' rules by primitive or function name, each with the function to verify, if one was given.
CUSTOM: dict[str, list[tuple[Callable[..., Any] | None, Callable[..., Any]]]] = {}


def rule(
    *names: str, nans: NanFlow = "elementwise", sided: bool = False
) -> Callable[[Function], Function]:
    """Enter the decorated `apply(node, *intervals)` as the rule for these operations."""

    def enter(apply: Function) -> Function:
        RULES.update(dict.fromkeys(names, BoundRule(apply, nans, sided)))
        return apply

    return enter


def rewrite(*names: str, last: bool = False) -> Callable[[Function], Function]:
    """Enter `attempt(graph, node)`, which returns an equivalent of `node` or None.

    One that would hide patterns from the others asks to come `last`.
    """

    def enter(attempt: Function) -> Function:
        for name in names:
            attempts = REWRITES.setdefault(name, [])
            attempts.insert(len(attempts) if last else 0, attempt)
        return attempt

    return enter


def rules_version() -> int:
    """A number that grows at each `register`, for caches of compiled bounds.

    >>> jaxmc.bounds.rules_version() >= 0
    True
    """
    return sum(map(len, CUSTOM.values()))

"""The error for a function that cannot be bounded, which points at the user's own call."""

import linecache
from typing import Any

from jaxmc.bounds.tables import LARGEST_MATRIX
from jaxmc.symbolic.node import Node
from jaxmc.xla import compat

# The jaxpr equations that an operation came from: calls and loops first, then what is inside them.
Origin = tuple[Any, ...]

_LONGEST_QUOTE = 80  # characters


class NoRuleError(NotImplementedError):
    """An operation that depends on the point cannot be bounded.

    `reason` says why. `what` is another name for it, as an argument and as an attribute.
    """

    def __init__(
        self, reason: str | None = None, origin: Origin = (), *, what: str | None = None
    ) -> None:
        if (reason is None) == (what is None):
            raise TypeError("NoRuleError takes one of `reason` and `what`.")
        self.reason, self.origin = reason or what or "", origin
        super().__init__(self.reason)

    @property
    def what(self) -> str:
        return self.reason

    def __reduce__(self) -> tuple[Any, ...]:
        return NoRuleError, (self.reason,)  # equations do not pickle

    def __str__(self) -> str:
        return (
            f"jaxmc cannot bound {_users_call(self.origin)}: {self.reason}. "
            "Pass your own `bound=` to the Target, give the operation a rule with "
            "`jaxmc.bounds.register`, or rewrite the function without it."
        )


class UsersRuleError(TypeError):
    """A registered rule failed, or returned something other than bounds."""


def missing_rule(node: Node) -> NoRuleError:
    """The error for an operation that no rule covers, with the limit or the remedy that applies."""
    if any(x.is_complex for x in (node, *node.inputs)):
        return NoRuleError(f"there is no rule for `{node.op}` on complex numbers that depend on x")
    if node.op in ("cholesky", "triangular_solve"):
        return NoRuleError(
            f"`{node.op}` takes a matrix that depends on x up to {LARGEST_MATRIX} rows, "
            f"and this one has {node.inputs[0].shape[-1]}"
        )
    reason = f"it needs `{node.op}` of a value that depends on x, for which there is no rule"
    if node.op in ("lu", "qr", "eig", "eigh", "svd"):
        reason += f" (`cholesky` and `solve_triangular` have one, up to {LARGEST_MATRIX} rows)"
    return NoRuleError(reason)


def _quote(place: compat.Place) -> str:
    """The text of a call, or its name in JAX if there is no source file to read."""
    line = linecache.getline(place.file, place.line).encode()
    text = line[place.start : place.stop].decode(errors="replace").strip()
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return text or place.callee


def _users_call(origin: Origin) -> str:
    found = None
    for equation in origin:
        if place := compat.users_place(equation):
            named = place._replace(callee=equation.params.get("name") or place.callee)
            found = f"`{_quote(named)}` ({place.file}, line {place.line})"
        # JAX traces each of its own functions once, so the lines inside are its first caller's.
        if found and compat.calls_jax(equation):
            break
    return found or "this function"


class Blame:
    """A context that turns any failure into a `NoRuleError` about the operation at `origin`."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, NoRuleError):
            error.origin = self.origin + error.origin
        elif isinstance(error, Exception) and not isinstance(error, UsersRuleError):
            reason = f"deriving its bound failed with {kind.__name__}, a fault of jaxmc"
            raise NoRuleError(reason, self.origin) from error

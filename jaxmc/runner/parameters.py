"""Checks the parameters in a config against the signature of the function that receives them."""

import inspect
from collections.abc import Callable, Container
from typing import Any

from jaxmc.runner.config import combinations
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.reading import Table, match
from jaxmc.runner.values import convert, takes_list

Parameter = inspect.Parameter


def signature(fn: Callable) -> inspect.Signature:
    try:
        return inspect.signature(fn, eval_str=True)
    except (NameError, AttributeError, SyntaxError, TypeError):
        # An annotation may name what is imported for type checkers alone.
        return inspect.signature(fn)


def _kind(parameter: Parameter) -> Any:
    """The annotation, or else what the default suggests. `scale=1` does not rule out 0.5."""
    if parameter.annotation is not Parameter.empty and not isinstance(parameter.annotation, str):
        return parameter.annotation
    kinds = {bool: bool, int: int | float, float: float, str: str, list: list, tuple: tuple}
    return kinds.get(type(parameter.default), Any)


class Keywords:
    """The keywords of `fn` that a config may set. `supplied` says who sets the others."""

    def __init__(self, fn: Callable, supplied: dict[str, str], kinds: dict | None = None) -> None:
        parameters = signature(fn).parameters.values()
        named = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
        own = [p for p in parameters if p.kind in named and p.name not in supplied]
        self.kinds = {p.name: _kind(p) for p in own} | (kinds or {})
        self.defaults = {p.name: p.default for p in own if p.default is not Parameter.empty}
        self.open_ended = any(p.kind is Parameter.VAR_KEYWORD for p in parameters)
        self.supplied = supplied

    def _given(self, content: dict, place: str) -> list[tuple[str, Any, Any, str]]:
        """Name, value, type and place, in the order of the signature and not of the file."""
        kinds = dict(self.kinds)
        if self.open_ended:
            kinds |= {k: Any for k in sorted(content) if not match(k, [*kinds, *self.supplied])}
        table = Table(content, place, kinds, self.supplied)
        return [(k, table.values[k], kinds[k], table.at(k)) for k in kinds if k in table.values]

    def require(self, given: Container[str], place: str) -> None:
        for name in self.kinds:
            if name not in self.defaults and name not in given:
                raise RunnerError(f"{place}.{name}: this key is required.")

    def check(self, content: dict, place: str) -> dict:
        """One value for each name."""
        return {name: convert(*rest) for name, *rest in self._given(content, place)}

    def lists(self, content: dict, place: str) -> dict[str, list]:
        """A list of values for each name."""
        given = self._given(content, place)
        return {name: convert(value, list[kind], at) for name, value, kind, at in given}  # type: ignore[valid-type]

    def sweep(self, content: dict, place: str) -> list[dict]:
        """Every combination. A list is swept, unless it is one value of a list parameter."""
        axes = {}
        for name, value, kind, at in self._given(content, place):
            swept = isinstance(value, list)
            if swept and takes_list(kind):
                try:
                    convert(value, kind, at)
                    untyped = not getattr(kind, "__args__", ())
                    swept = untyped and bool(value) and all(isinstance(v, list) for v in value)
                except RunnerError:
                    swept = all(isinstance(item, list) for item in value)
            axes[name] = [convert(item, kind, at) for item in (value if swept else [value])]
        self.require(axes, place)
        return combinations(axes, place)

"""Checks a value from a config against a type: a Python annotation, a `range` or a `Choice`."""

import json
import math
import re
import types
import typing
import unicodedata
from collections import abc
from typing import Any, Literal, NamedTuple

from jaxmc.runner.errors import RunnerError, suggest

_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    dict: "a table",
}


class Choice(NamedTuple):
    """One of some names, in any letter case, or an alias of one."""

    names: tuple[str, ...]
    aliases: tuple[tuple[str, str], ...] = ()


def fold(name: str) -> str:
    """What all the spellings of a name have in common."""
    return re.sub(r"[\s_-]", "", name).casefold()


def show(value: Any, limit: int | None = 60) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if limit is None or len(text) <= limit else text[:limit] + "..."


def _alternatives(kind: Any) -> tuple:
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        return tuple(option for option in typing.get_args(kind) if option is not type(None))
    return (kind,)


def takes_list(kind: Any) -> bool:
    """Whether every value of this type is a list."""
    origins = (typing.get_origin(option) or option for option in _alternatives(kind))
    return all(origin in (list, tuple, abc.Sequence) for origin in origins)


def _choose(value: Any, choice: Choice, place: str) -> str:
    spellings = {fold(name): name for name in choice.names}
    spellings |= {fold(alias): name for alias, name in choice.aliases}
    if not isinstance(value, str) or fold(value) not in spellings:
        raise RunnerError(f"{place}: {show(value)} is unknown. {suggest(str(value), choice.names)}")
    return value if value in choice.names else spellings[fold(value)]


def _convert_list(value: Any, kind: Any, place: str) -> list | tuple:
    if not isinstance(value, list):
        raise RunnerError(f"{place}: expected a list in brackets, not {show(value)}.")
    item_kinds = set(typing.get_args(kind)) - {...}
    item_kind = item_kinds.pop() if len(item_kinds) == 1 else Any
    items = [convert(item, item_kind, f"{place}[{i}]") for i, item in enumerate(value, 1)]
    return tuple(items) if (typing.get_origin(kind) or kind) is tuple else items


def convert(value: Any, kind: Any, place: str) -> Any:
    """`value` as that type, where it says the same: 1e4 is a whole number, and 2 is a float."""
    *others, kind = _alternatives(kind)
    if others:
        if type(value) in (*others, kind):
            return convert(value, type(value), place)
        for other in others:
            try:
                return convert(value, other, place)
            except RunnerError:
                continue
    if isinstance(kind, Choice):
        return _choose(value, kind, place)
    if typing.get_origin(kind) is Literal:
        options = typing.get_args(kind)
        return (
            value if value in options else _choose(value, Choice(tuple(map(str, options))), place)
        )
    if isinstance(kind, range):
        number = convert(value, int, place)
        if number not in kind:
            raise RunnerError(f"{place}: must be from {kind[0]:,} to {kind[-1]:,}, not {value}.")
        return number
    if takes_list(kind):
        return _convert_list(value, kind, place)
    if type(value) is int and abs(value) >= 2**64:
        raise RunnerError(f"{place}: {show(value)} is too large.")
    if isinstance(value, float) and math.isnan(value):
        raise RunnerError(f"{place}: nan is not a usable value.")
    if kind is int and isinstance(value, float) and value.is_integer():
        return convert(int(value), int, place)
    if kind is float and type(value) is int:
        return float(value)
    if kind in _NAMES and type(value) is not kind:
        raise RunnerError(f"{place}: expected {_NAMES[kind]}, not {show(value)}.")
    if not isinstance(value, (*_NAMES, list)):
        raise RunnerError(f"{place}: {value} is a date or a time. Put it in quotes.")
    return value


def printable(text: str) -> str:
    """`text` on one line, with plain spaces, and escapes for what a terminal would act on."""
    spaced = (" " if unicodedata.category(c) == "Zs" else c for c in text)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in spaced)

"""TOML as people save it, and tables whose errors name their place."""

import codecs
import pathlib
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from jaxmc.runner.errors import RunnerError, suggest
from jaxmc.runner.values import convert, fold, show

_LARGEST_FILE = 1 << 22
_DEEPEST = 50
_TOO_DEEP = f"lists and tables are nested more than {_DEEPEST} deep."
# The mark of UTF-32 LE starts with that of UTF-16 LE, so it comes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_ODD_SPACES = ("\u00a0", "\u202f", "\u3000", "\u200b")
_UNDECODED = re.compile("[\udc80-\udcff]")


def _decode(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding)
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    return data.decode("utf-8", "surrogateescape")


def read_text(path: pathlib.Path) -> str:
    """The text with plain line ends. Bytes of an unknown code page become lone surrogates."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise RunnerError("the file is too large to be a config.")
        text = _decode(data)
    except OSError as error:
        raise RunnerError(f"cannot read the file: {error.strerror}.") from error
    except UnicodeError as error:
        raise RunnerError("the file is not valid text. Save it as UTF-8.") from error
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _unknown_encoding(number: int) -> RunnerError:
    return RunnerError(f"line {number} is not in UTF-8 or UTF-16. Save the file as UTF-8.")


def _parse(lines: list[str]) -> dict:
    """No-break spaces, as copied from a web page, count as spaces where TOML stumbles on them."""
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise RunnerError(_TOO_DEEP) from None
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+), column (\d+)", str(error))
            if place is None:
                raise RunnerError(f"not valid TOML: {error}.") from None
            row, column = int(place[1]) - 1, int(place[2]) - 1
            line = lines[row]
            if line[column : column + 1] in _ODD_SPACES:
                lines[row] = f"{line[:column]} {line[column + 1 :]}"
            elif _UNDECODED.search(line[:column]):
                raise _unknown_encoding(row + 1) from None
            else:
                raise RunnerError(f"not valid TOML: {error}: {line.strip()[:80]!r}") from None


def _require_shallow(value: Any, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise RunnerError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_shallow(item, depth + 1)


def read_toml(path: pathlib.Path) -> dict:
    lines = read_text(path).split("\n")
    content = _parse(lines)
    _require_shallow(content)
    # An unknown code page does no harm in comments.
    if _UNDECODED.search(show(content, limit=None)):
        suspects = [number for number, line in enumerate(lines, 1) if _UNDECODED.search(line)]
        outside = (n for n in suspects if _UNDECODED.search(lines[n - 1].partition("#")[0]))
        raise _unknown_encoding(next(outside, suspects[0]))
    return content


def match(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` spells, whatever its letter case."""
    known = list(known)
    return name if name in known else next((k for k in known if fold(k) == fold(name)), None)


class Table:
    """A TOML table with a fixed set of keys."""

    def __init__(
        self, content: Any, place: str, keys: Iterable[str], hints: dict | None = None
    ) -> None:
        self.place = place
        self.values: dict[str, Any] = {}
        keys, hints = list(keys), hints or {}
        for written, value in convert(content, dict, place).items():
            key = match(written, keys)
            if key is None:
                hint = hints.get(match(written, hints)) or suggest(written, keys)
                raise RunnerError(f"{self.at(written)}: unknown key. {hint}")
            if key in self.values:
                raise RunnerError(f"{self.at(written)}: given twice, in two spellings.")
            self.values[key] = value

    def at(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        return convert(self.values[key], kind, self.at(key)) if key in self.values else default

    def require(self, key: str, kind: Any) -> Any:
        if key not in self.values:
            raise RunnerError(f"{self.at(key)}: this key is required.")
        return self.get(key, kind)

    def entries(self, key: str) -> list[tuple[Any, str]]:
        """The items of a list with their places, counted from 1. A lone item needs no brackets."""
        items = self.values.get(key, [])
        items = items if isinstance(items, list) else [items]
        return [(item, f"{self.at(key)}[{number}]") for number, item in enumerate(items, 1)]

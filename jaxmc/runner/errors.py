"""Failures that the command reports in one line."""

import difflib
import pathlib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_EXTRAS = {
    "plot": ("matplotlib",),
    "data": ("sklearn", "statsmodels"),
    "peers": ("numpyro", "blackjax", "arviz"),
    "language": ("huggingface_hub", "safetensors", "tokenizers"),
}
_PACKAGES = {"sklearn": "scikit-learn"}


class RunnerError(Exception):
    """Something that the user can put right."""


def missing_module(name: str) -> str:
    """How to get a module that could not be imported."""
    name = name.partition(".")[0]
    for extra, modules in _EXTRAS.items():
        if name in modules:
            package = _PACKAGES.get(name, name)
            return (
                f'{package} is not installed. Run `pip install ".[{extra}]"` in a clone of jaxmc, '
                f"or `pip install {package}`."
            )
    return f"the module {name} is not installed."


def suggest(name: str, known: Iterable[str]) -> str:
    """The nearest right spelling, or else all of them."""
    spellings = {word.casefold(): word for word in known}
    nearest = difflib.get_close_matches(name.casefold(), spellings, n=1)
    if nearest:
        return f"Did you mean {spellings[nearest[0]]!r}?"
    return f"Choose from: {', '.join(spellings.values())}." if spellings else ""


def describe(error: BaseException, files: Iterable[pathlib.Path] = ()) -> str:
    """An exception in a line, with the last place that it passed through in `files`."""
    if isinstance(error, RunnerError):
        return str(error)
    if isinstance(error, ModuleNotFoundError) and error.name:
        return missing_module(error.name)
    own = set(map(str, files))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in own]
    line = f"{pathlib.Path(frames[-1].filename).name}, line {frames[-1].lineno}: " if frames else ""
    message = str(error).strip().partition("\n\n")[0]
    return f"{line}{type(error).__name__}: {message}"


@contextmanager
def blame(place: object, files: Iterable[pathlib.Path] = ()) -> Iterator[None]:
    """Report whatever goes wrong inside as a fault at `place`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise RunnerError(f"{place}: {describe(error, files)}") from error

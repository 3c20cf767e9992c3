"""The choices that the paper's problems share."""

from collections.abc import Callable


def _is_first(value: str, name: str, first: str, second: str) -> bool:
    if value not in (first, second):
        raise ValueError(f'{name} must be "{first}" or "{second}", not {value!r}.')
    return value == first


def reproduces_table(data: str) -> bool:
    return _is_first(data, "data", "table", "appendix")


def bound_and_split(bounds: str, bound: Callable, split: Callable) -> dict:
    """The keywords of `Target`: the paper's pair, or none so that they are derived."""
    return {"bound": bound, "split": split} if _is_first(bounds, "bounds", "paper", "auto") else {}

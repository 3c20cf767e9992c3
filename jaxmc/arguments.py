"""Checks on the static arguments that many functions share."""

import operator
from typing import Any

import numpy as np

from jaxmc.noise import as_key

__all__ = ["as_count", "as_key", "as_shape"]

_LARGEST = 2**31 - 1


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A Python integer that can size an array."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit), not {type(value).__name__}."
        ) from None
    if not least <= count <= _LARGEST:
        raise ValueError(f"{name} must be between {least} and {_LARGEST}, not {count}.")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A tuple of sizes, from a sequence or from one integer."""
    sizes = shape if np.iterable(shape) else (shape,)
    return tuple(as_count(size, "Each entry of shape", least=0) for size in sizes)

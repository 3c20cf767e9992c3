"""Checks on the arguments that many functions share."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.noise import as_key

__all__ = [
    "DataError",
    "as_array",
    "as_count",
    "as_key",
    "as_shape",
    "require_intact",
    "require_unmasked",
    "wraps",
]

_LARGEST = 2**31 - 1


def as_count(value: Any, name: str, least: int = 1, most: int = _LARGEST) -> int:
    """A Python integer that can size an array."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit), not {type(value).__name__}."
        ) from None
    if not least <= count <= most:
        raise ValueError(f"{name} must be between {least} and {most}, not {count}.")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A tuple of sizes, from a sequence or from one integer."""
    sizes = shape if np.iterable(shape) else (shape,)
    return tuple(as_count(size, "Each entry of shape", least=0) for size in sizes)


class DataError(ValueError):
    """The data are at fault, so no other way of tracing the user's function can help."""


def wraps(value: Any) -> bool:
    """Whether JAX would wrap these host integers around, as it does in silence without x64."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind not in ("i", "u") or isinstance(value, jax.Array):
        return False
    values = np.asarray(value)
    narrow = jax.dtypes.canonicalize_dtype(values.dtype)
    return narrow != values.dtype and bool((values != values.astype(narrow)).any())


def require_unmasked(value: Any, name: str) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        at = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise DataError(
            f"{name} has a masked entry at {at}, and JAX would use the number under the mask. "
            "Leave such entries out, or pass `.filled(...)` and the mask as two arrays."
        )


def require_intact(value: Any, name: str) -> None:
    """Refuses a host array that would not be the same data in JAX."""
    require_unmasked(value, name)
    if wraps(value):
        largest = max(int(np.min(value)), int(np.max(value)), key=abs)
        raise DataError(
            f"{name} has the integer {largest}, which JAX would wrap around to 32 bits. "
            "Convert it to a float, or enable jax_enable_x64."
        )


def as_array(value: Any, name: str) -> jax.Array:
    """`jnp.asarray`, if that keeps the data."""
    for leaf in value if isinstance(value, list | tuple) else (value,):
        require_intact(leaf, name)
    return jnp.asarray(value)

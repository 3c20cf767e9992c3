"""The temperature and the filters of a draw: their shapes, ranges and dtypes."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc.arguments import as_array, wraps
from jaxmc.discrete.logits import NAN_LOGIT
from jaxmc.draws import concrete

Shape = tuple[int, ...]

# The least and the largest value of each setting, and its range in words.
_RANGES = {
    "temperature": (0, math.inf, "0 or more"),
    "top_k": (-1, math.inf, "1 or more, or 0 or -1 to keep every class"),
    "top_p": (0, 1, "between 0 and 1, where 1 keeps every class"),
    "min_p": (0, 1, "between 0 and 1, where 0 keeps every class"),
}


class Settings(NamedTuple):
    """Arrays that broadcast to the batch of logits. A filter that was not asked for is None."""

    temperature: Array
    top_k: Array | None = None
    top_p: Array | None = None
    min_p: Array | None = None

    def given(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def by_row(self, batch: Shape, classes: int, dtype: DTypeLike) -> "Settings":
        """Each as `[rows, 1]`: `top_k` in int32 and at most `classes`, the rest in `dtype`."""

        def convert(name: str, value: Array) -> Array:
            if name != "top_k":
                return value.astype(dtype)
            limited = jnp.minimum(value, min(classes, jnp.iinfo(value.dtype).max))
            return jnp.where(_in_range(name, value), limited.astype(jnp.int32), -2)

        converted = Settings(**{name: convert(name, x) for name, x in self.given().items()})
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, batch).reshape(math.prod(batch), 1), converted
        )

    def valid(self) -> Array:
        """Where every setting is in its range."""
        checks = (_in_range(name, value) for name, value in self.given().items())
        return functools.reduce(jnp.logical_and, checks)

    def cause_of_invalid_rows(self) -> str:
        """What to tell the caller: the first setting that is out of range, or else a NaN logit."""
        for name, setting in self.given().items():
            values = concrete(setting)
            if values is not None and (bad := values[~_in_range(name, values)]).size:
                cause = f"{name} must be {_RANGES[name][2]}, not {float(bad[0]):g}."
                return f"{cause} A row also fails if a logit is NaN."
        return NAN_LOGIT


def _in_range(name: str, value: Any) -> Any:
    least, most, _ = _RANGES[name]
    # An unsigned integer cannot be compared with -1.
    enough = value >= (0 if value.dtype.kind == "u" else least)
    return enough if most == math.inf else enough & (value <= most)


def broadcasts(source: Shape, target: Shape) -> bool:
    pairs = zip(reversed(source), reversed(target), strict=False)
    return len(source) <= len(target) and all(have in (1, want) for have, want in pairs)


def as_settings(
    shape: Shape, axis: int, temperature: ArrayLike, **filters: ArrayLike | None
) -> Settings:
    """The settings for logits of `shape` whose classes lie along `axis`, or an error."""
    batch = shape[:axis] + shape[axis + 1 :]

    def checked(name: str, value: ArrayLike) -> Array:
        host: Any = np.asarray(value) if isinstance(value, int) else value
        if name == "top_k" and wraps(host):  # Any k beyond the classes keeps them all.
            value = np.minimum(host, np.iinfo(np.int32).max)
        value = as_array(value, name)
        if name == "top_k" and not jnp.issubdtype(value.dtype, jnp.integer):
            raise TypeError(f"top_k counts classes, so it must be an integer, not {value.dtype}.")
        if value.ndim == len(shape) and value.shape[axis] == 1:
            value = value.squeeze(axis)
        if not broadcasts(value.shape, batch):
            raise ValueError(
                f"A {name} of shape {value.shape} does not broadcast to the batch of logits, "
                f"{batch}. Pass one {name}, or one for each row."
            )
        return value

    given = {name: checked(name, value) for name, value in filters.items() if value is not None}
    return Settings(checked("temperature", temperature), **given)

"""What counts as a valid row of logits, and how a row is brought to a safe range."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.arguments import as_array
from jaxmc.draws import SamplingError, Status, is_concrete

NO_MASS = "Every logit is -inf, so there is nothing to draw. Leave at least one class unmasked."
NAN_LOGIT = "A logit is NaN. Look for 0 * inf or inf - inf upstream, and mask with jnp.where."


def as_logits(logits: ArrayLike) -> Array:
    """A real array with a last axis of classes, or an error."""
    tree: Any = jax.tree.structure(logits, is_leaf=lambda node: hasattr(node, "__jax_array__"))
    if isinstance(logits, list | tuple):  # Rows of one shape stack.
        is_array = len({np.shape(leaf) for leaf in jax.tree.leaves(logits)} - {()}) < 2
    else:
        is_array = jax.tree_util.treedef_is_leaf(tree)
    if not is_array:
        raise TypeError(
            f"Logits must be one array, not a {type(logits).__name__} of {tree.num_leaves}. For a "
            "pytree of logits, use jax.tree.map, with a key of its own for each leaf."
        )
    logits = as_array(logits, "logits")
    if not (jnp.issubdtype(logits.dtype, jnp.floating) or logits.dtype.kind in "iub"):
        raise TypeError(f"Logits must be real numbers, not {logits.dtype}.")
    if logits.ndim == 0:
        raise ValueError("Logits need an axis of classes, but this is a scalar.")
    return logits


def require_classes(logits: Array) -> None:
    if logits.shape[-1] == 0:
        raise ValueError("The axis of classes is empty: there must be at least one logit.")


def working_dtype(logits: Array) -> np.dtype:
    """float64 for float64, and float32 for the rest: half precision is too coarse for noise."""
    return np.dtype(np.float64 if logits.dtype == np.float64 else np.float32)


def floating(logits: Array) -> tuple[Array, Array]:
    """`(floats, offset)` that sum to `logits`. Large integers keep their exact differences."""
    if jnp.issubdtype(logits.dtype, jnp.floating):
        return logits, jnp.zeros((*logits.shape[:-1], 1), working_dtype(logits))
    if logits.dtype.itemsize < 4:
        logits = logits.astype(jnp.int32)
    top = logits.max(-1, keepdims=True)
    distance = lax.bitcast_convert_type(top - logits, np.dtype(f"uint{8 * logits.dtype.itemsize}"))
    return -distance.astype(jnp.float32), top.astype(jnp.float32)


def capped(logits: Array) -> Array:
    """Logits in the working dtype, with +inf as the largest finite number."""
    dtype = working_dtype(logits)
    logits = logits.astype(dtype)
    return jnp.where(logits == jnp.inf, jnp.finfo(dtype).max, logits)


def finite(shift: Array) -> Array:
    """A maximum that is safe to subtract, even if it was infinite."""
    limits = jnp.finfo(working_dtype(shift))
    return jnp.clip(shift.astype(limits.dtype), limits.min, limits.max)


def centered(logits: Array) -> Array:
    """Logits less their row's maximum, in the working dtype. The gradient is the identity."""
    return capped(logits) - finite(lax.stop_gradient(logits).max(-1, keepdims=True))


def status_of(invalid: Array, empty: Array) -> Array:
    return jnp.where(
        invalid,
        jnp.int32(Status.INVALID_DENSITY.value),
        jnp.where(empty, jnp.int32(Status.ZERO_MASS.value), jnp.int32(Status.EXACT.value)),
    )


def raise_on_bad_rows(
    status: Array, result: Any, invalid: str | Callable[[], str] = NAN_LOGIT, empty: str = NO_MASS
) -> None:
    """Raise `SamplingError` if `status` is concrete and some row has failed."""
    if not is_concrete(status):
        return
    codes = np.asarray(status)
    for failure, cause in ((Status.INVALID_DENSITY, invalid), (Status.ZERO_MASS, empty)):
        failed = codes == failure
        if failed.any():
            first = np.argwhere(failed)[0].tolist()
            where = f" in {failed.sum()} of {codes.size} rows, first at {first}" if first else ""
            cause = cause() if callable(cause) else cause
            raise SamplingError(f"{failure.name}{where}. {cause}", failure, result)

"""The clutter problem (Minka 2001): the mean of a normal, when half of the data are outliers."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.arguments import as_count
from jaxmc.measures import Normal
from jaxmc.measures.base import broadcast_floats
from jaxmc.problems.options import bound_and_split, reproduces_table
from jaxmc.target import Target

_PRIOR_SCALE = 2.0
_CLUTTER_SCALE = 100.0


def _log_likelihood(means: Array, points: Array) -> Array:
    """`means` is `[1, dim]`, or `[N, dim]` to give each point a mean of its own."""
    dim = points.shape[1]
    signal = -0.5 * ((means - points) ** 2).sum(1)
    outlier = -0.5 * (points**2).sum(1) / _CLUTTER_SCALE**2 - dim * math.log(_CLUTTER_SCALE)
    constant = math.log(0.5) - dim * math.log(2 * math.pi) / 2
    return (jnp.logaddexp(signal, outlier) + constant).sum()


def clutter_log_likelihood(theta: Array, points: Array) -> Array:
    """The log likelihood of a mean `[dim]` for points `[N, dim]`, with all its constants.

    >>> round(float(jaxmc.problems.clutter_log_likelihood(jnp.zeros(1), jnp.zeros((1, 1)))), 3)
    -1.602
    """
    return _log_likelihood(theta[None], points)


def clutter_bound(low: Array, high: Array, points: Array) -> Array:
    """The paper's bound on a box with ends `[dim]`: each term at the mean nearest to its point.

    >>> round(float(jaxmc.problems.clutter_bound(-jnp.ones(1), jnp.ones(1), jnp.zeros((1, 1)))), 3)
    -1.602
    """
    return _log_likelihood(jnp.clip(points, low[None], high[None]), points)


def _split_widest_side(low: Array, high: Array, theta: Array, points: Array) -> tuple[Array, Array]:
    axis = jnp.argmax(high - low)
    return axis, theta[axis]


def clutter_points(dim: int = 1, *, data: str = "table") -> Array:
    """The paper's six points on the diagonal, `[6, dim]`.

    >>> jaxmc.problems.clutter_points(data="appendix").ravel().tolist()
    [-5.0, -4.0, -3.0, 3.0, 4.0, 5.0]
    """
    right = (2.0, 3.0, 4.0) if reproduces_table(data) else (3.0, 4.0, 5.0)
    return jnp.asarray(np.outer((-5.0, -4.0, -3.0, *right), np.ones(as_count(dim, "dim"))))


def clutter_target(points: ArrayLike, *, bounds: str = "paper") -> Target:
    """The posterior of the mean `[dim]` given `points` `[N, dim]`, under the prior N(0, 2²).

    >>> jaxmc.problems.clutter_target(jnp.ones((20, 3))).base.loc.shape
    (3,)
    """
    (points,) = broadcast_floats(points)
    if points.ndim != 2 or points.shape[1] == 0:
        raise ValueError(f"points must have shape [N, dim], not {points.shape}.")
    prior = Normal(jnp.zeros(points.shape[1], points.dtype), _PRIOR_SCALE)
    options = bound_and_split(bounds, clutter_bound, _split_widest_side)
    return Target(clutter_log_likelihood, prior, (points,), **options)


def clutter(dim: int = 1, *, data: str = "table", bounds: str = "paper") -> Target:
    """The paper's clutter posterior, on `x` of shape `[dim]`.

    Args:
        dim: the dimension.
        data: "table" for the points that reproduce Table 1, or "appendix" for the printed ones.
        bounds: "paper" for its bound and split, or "auto".

    >>> jaxmc.problems.clutter(2).args[0].shape
    (6, 2)
    """
    return clutter_target(clutter_points(dim, data=data), bounds=bounds)

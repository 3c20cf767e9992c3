"""Robust Bayesian regression: one slope, with Cauchy noise."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.arguments import as_count, as_key
from jaxmc.measures import Normal
from jaxmc.measures.base import broadcast_floats
from jaxmc.problems.options import bound_and_split, reproduces_table
from jaxmc.target import Target

_PRIOR_SCALE = 2.0
_SLOPE = 2.0
_NOISE = 0.1


def regression_log_likelihood(w: Array, x: Array, y: Array) -> Array:
    """The log likelihood of the scalar slope `w` for `x` and `y` of shape `[N]`, less `N log π`.

    >>> round(float(jaxmc.problems.regression_log_likelihood(1.0, jnp.ones(1), jnp.zeros(1))), 3)
    -0.693
    """
    return -jnp.log1p((w * x - y) ** 2).sum()


def regression_bound(low: Array, high: Array, x: Array, y: Array) -> Array:
    """The paper's bound on an interval, corrected: each term at the slope nearest to `y / x`.

    >>> round(float(jaxmc.problems.regression_bound(1.0, 5.0, jnp.ones(1), jnp.zeros(1))), 3)
    -0.693
    """
    best = y / jnp.where(x == 0, 1.0, x)
    return regression_log_likelihood(jnp.clip(best, low, high), x, y)


def _split_at_the_point(low: Array, high: Array, w: Array, x: Array, y: Array) -> tuple[int, Array]:
    return 0, w


def regression_data(key: Array, n: int = 10, *, data: str = "table") -> tuple[Array, Array]:
    """A data set `(x, y)`, each `[n]`, whose second half repeats the `x` of the first.

    With "table" the slopes of the halves are -2 and 0. With "appendix" they are 2 and -2.

    >>> x, y = jaxmc.problems.regression_data(jax.random.key(0), 4)
    >>> y[2:].tolist()
    [0.0, 0.0]
    """
    key, n = as_key(key, "robust_regression(key, n)"), as_count(n, "n")
    x, noise = jax.random.normal(key, (2, (n + 1) // 2))
    y = _SLOPE * x + _NOISE * noise
    halves = [-y, jnp.zeros_like(y)] if reproduces_table(data) else [y, -y]
    return jnp.tile(x, 2)[:n], jnp.concatenate(halves)[:n]


def regression_target(x: ArrayLike, y: ArrayLike, *, bounds: str = "paper") -> Target:
    """The posterior of the scalar slope given `x` and `y`, each `[N]`, under the prior N(0, 2²).

    >>> jaxmc.problems.regression_target([1.0, 2.0], [2.0, 4.0], bounds="auto").bound is None
    True
    """
    x, y = jnp.asarray(x), jnp.asarray(y)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"x and y must both have shape [N], not {x.shape} and {y.shape}.")
    x, y = broadcast_floats(x, y)
    prior = Normal(jnp.zeros((), x.dtype), _PRIOR_SCALE)
    options = bound_and_split(bounds, regression_bound, _split_at_the_point)
    return Target(regression_log_likelihood, prior, (x, y), **options)


def robust_regression(
    key: Array, n: int = 10, *, data: str = "table", bounds: str = "paper"
) -> Target:
    """The paper's regression posterior for a random data set, on a scalar `x`.

    Args:
        key: draws the data.
        n: the number of data points.
        data: "table" for the data that reproduce Table 1, or "appendix" for the printed recipe.
        bounds: "paper" for its bound and split, or "auto".

    >>> jaxmc.problems.robust_regression(jax.random.key(0), 100).args[0].shape
    (100,)
    """
    return regression_target(*regression_data(key, n, data=data), bounds=bounds)

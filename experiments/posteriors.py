"""Posteriors on real data, for the demo and the benchmarks.

The breast-cancer data are Wolberg, Street and Mangasarian's, through scikit-learn.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxmc


def breast_cancer() -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Standardised features `[569, 30]`, labels `[569]`, and the features' names."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    features = (data.data - data.data.mean(0)) / data.data.std(0)
    return features.astype(np.float32), data.target.astype(np.float32), list(data.feature_names)


def logistic_log_likelihood(w: Array, x: Array, y: Array) -> Array:
    logits = jnp.dot(x, w)
    return (y * logits - jnp.logaddexp(0.0, logits)).sum()


def logistic_posterior(x: ArrayLike, y: ArrayLike) -> jaxmc.Target:
    """With a N(0, 2²) prior on the weight of each column of `x`, or on one weight for a vector."""
    prior = jaxmc.Normal(jnp.zeros(np.shape(x)[1:]), 2.0)
    return jaxmc.Target(logistic_log_likelihood, prior, args=(x, y))


def with_intercept(features: list[int]) -> jaxmc.Target:
    x, y, _ = breast_cancer()
    return logistic_posterior(np.column_stack([np.ones_like(y), x[:, features]]), y)

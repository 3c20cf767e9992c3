"""An estimate with its gradient, beside the estimate alone, on a logistic-regression posterior.

The data are scikit-learn's 569 breast-cancer cases, with an intercept and three features. A
gradient for the prior's scale never touches them. One for the power of the likelihood sums over
all of them at every draw, which the squeeze spares the value.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

TASKS = [("log_normalizer", 1000), ("log_normalizer", 10_000), ("log_normalizer", 100_000)]
TASKS += [("expectation", 10_000)]


def log_likelihood(w: Array, power: Array, x: Array, y: Array) -> Array:
    logits = x @ w
    return power * (y * logits - jnp.logaddexp(0.0, logits)).sum()


def estimate(name: str, draws: int, scale: Array, power: Array, key: Array, data: tuple) -> Array:
    prior = jaxmc.Normal(jnp.zeros(data[0].shape[1]), scale)
    target = jaxmc.Target(log_likelihood, prior, (power, *data))
    if name == "expectation":
        return jaxmc.expectation(key, target, lambda w: w @ w, draws).value
    return jaxmc.log_normalizer(key, target, draws).value


def least_times(functions: list[Callable], arguments: tuple, rounds: int) -> list[float]:
    """In milliseconds. The functions take turns, and the first round compiles them."""
    times = np.zeros((rounds + 1, len(functions)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        results = jax.block_until_ready(functions[index](*arguments))
        times[turn, index] = 1e3 * (time.perf_counter() - start)
        if not np.isfinite(jax.tree.leaves(results)).all():
            raise RuntimeError("A draw failed, so there is nothing to time.")
    return times[1:].min(0).tolist()


def measure(quick: bool = False) -> list[dict]:
    """A row for each estimator, number of draws and set of parameters."""
    from sklearn.datasets import load_breast_cancer

    x, y = load_breast_cancer(return_X_y=True)
    x = np.column_stack([np.ones(len(x)), ((x - x.mean(0)) / x.std(0))[:, [0, 1, 4]]])
    data = jnp.asarray(x, float), jnp.asarray(y, float)
    arguments = jnp.array(2.0), jnp.array(1.0), jax.random.key(0), data
    parameters = {"prior and likelihood": (0, 1)} | ({} if quick else {"prior": (0,)})
    rows = []
    for name, draws in TASKS[:1] if quick else TASKS:
        value = functools.partial(estimate, name, draws)
        functions: list[Callable] = [value]
        functions += [jax.value_and_grad(value, at) for at in parameters.values()]
        alone, *both = least_times([jax.jit(f) for f in functions], arguments, 1 if quick else 7)
        for which, cost in zip(parameters, both, strict=True):
            times = {"value_ms": alone, "value_and_gradient_ms": cost, "ratio": cost / alone}
            rows.append({"estimator": name, "draws": draws, "parameters": which} | times)
    return rows


if __name__ == "__main__":
    print(f"{'estimator':16}{'draws':>8}  {'parameters':22}{'value ms':>10}{'both ms':>10}  ratio")
    for row in measure():
        labels = f"{row['estimator']:16}{row['draws']:8}  {row['parameters']:22}"
        print(
            f"{labels}{row['value_ms']:10.1f}{row['value_and_gradient_ms']:10.1f}{row['ratio']:7.2f}"
        )

"""Top-1 routing among four linear experts, on four clusters that each have a linear law.

The router and the experts learn together. A run that leaves an expert without work ends at ten or
twenty times the loss of one that does not. The exact gradient of the mean loss, by enumeration,
shows whether an estimator or the objective is to blame.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxmc
from jaxmc import gradients, solvers

EXPERTS, FEATURES, OUTPUTS, BATCH, BATCHES = 4, 8, 4, 64, 16
ESTIMATORS = {
    "StraightThrough(1)": gradients.StraightThrough(1.0),
    "ReinMax(1)": gradients.ReinMax(),
    "exact": None,
}


def clusters(key: Array) -> tuple[Array, Array]:
    """Inputs and outputs, `[BATCHES, BATCH, ...]`. Noise leaves a squared error of 0.01."""
    keys, shape = jax.random.split(key, 5), (BATCHES, BATCH)
    centres = 2 * jax.random.normal(keys[0], (EXPERTS, FEATURES))
    laws = jax.random.normal(keys[1], (EXPERTS, FEATURES, OUTPUTS)) / FEATURES**0.5
    cluster = jax.random.randint(keys[2], shape, 0, EXPERTS)
    x = centres[cluster] + 0.7 * jax.random.normal(keys[3], (*shape, FEATURES))
    noise = 0.1 * jax.random.normal(keys[4], (*shape, OUTPUTS))
    return x, jnp.einsum("...f,...fo->...o", x, laws[cluster]) + noise


def train(
    gradient: gradients.Gradient | None, steps: int, key: Array, balance: Array
) -> tuple[Array, Array]:
    """The final squared error, and how many experts get 2% of the rows or more."""
    keys, adam = jax.random.split(key, 4), optax.adam(0.02)
    inputs, outputs = clusters(keys[0])

    def loss(weights: tuple, step: Array) -> Array:
        x, y = inputs[step % BATCHES], outputs[step % BATCHES]
        logits, answers = x @ weights[0], jnp.einsum("nf,efo->neo", x, weights[1])
        probs = jax.nn.softmax(logits)
        crowding = balance * EXPERTS * (probs.mean(0) ** 2).sum()
        if gradient is None:
            return (probs * ((answers - y[:, None]) ** 2).mean(-1)).sum(-1).mean() + crowding
        route = jaxmc.perturb(solvers.argmax, gradient=gradient)
        gates = route(jax.random.fold_in(keys[1], step), logits)
        return (((gates[..., None] * answers).sum(1) - y) ** 2).mean() + crowding

    def update(carry: tuple, step: Array) -> tuple[tuple, None]:
        change, moments = adam.update(jax.grad(loss)(carry[0], step), carry[1])
        return (optax.apply_updates(carry[0], change), moments), None

    start = (
        0.1 * jax.random.normal(keys[2], (FEATURES, EXPERTS)),
        0.1 * jax.random.normal(keys[3], (EXPERTS, FEATURES, OUTPUTS)),
    )
    router, experts = jax.lax.scan(update, (start, adam.init(start)), jnp.arange(steps))[0][0]
    chosen = (inputs @ router).argmax(-1)
    error = ((jnp.einsum("...f,...fo->...o", inputs, experts[chosen]) - outputs) ** 2).mean()
    return error, (jnp.bincount(chosen.ravel(), length=EXPERTS) >= 0.02 * chosen.size).sum()


def measure(runs: int = 16, steps: int = 600) -> list[dict]:
    """A row for each estimator, without and with a loss on an uneven load."""
    keys, rows = jax.random.split(jax.random.key(0), runs), []
    for name, gradient in ESTIMATORS.items():
        each = jax.jit(jax.vmap(functools.partial(train, gradient, steps), (0, None)))
        for balance in 0.0, 0.3:
            errors, busy = each(keys, balance)
            found = {"idle": int((busy < EXPERTS).sum()), "error": float(np.median(errors))}
            rows.append({"estimator": name, "balance": balance} | found)
    return rows


if __name__ == "__main__":
    print(f"{'estimator':20}{'balance':>8}{'runs with an idle expert':>26}{'median error':>14}")
    for row in measure():
        print(f"{row['estimator']:20}{row['balance']:8}{row['idle']:26}{row['error']:14.3f}")

"""A prior that is learned through exact posterior draws, across many small regressions.

Each task is a logistic regression with as many rows as coefficients. Tasks resemble each other:
half of their coefficients barely differ. The loss is that of one posterior draw on further rows of
the same task. Its gradient in the prior's mean and scale comes through the draws, or from the score
function, with the same tasks, the same number of draws and the same optimiser.
"""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

METHODS = "through the draws", "score function"
HELD_OUT = 50


def log_likelihood(w: Array, signed_rows: Array) -> Array:
    return jax.nn.log_sigmoid(signed_rows @ w).sum()


def simulate(key: Array, size: int) -> tuple[Array, Array]:
    """One task's rows, each times the sign of its outcome: those to fit, and those to predict."""
    keys = jax.random.split(key, 3)
    spread = jnp.where(jnp.arange(size) % 2 == 0, 0.2, 2.0)
    w = jnp.linspace(-3, 3, size) + spread * jax.random.normal(keys[0], (size,))
    rows = jax.random.normal(keys[1], (size + HELD_OUT, size)) / size**0.5
    signs = jnp.where(jax.random.bernoulli(keys[2], jax.nn.sigmoid(rows @ w)), 1.0, -1.0)
    return tuple(jnp.split(signs[:, None] * rows, [size]))


def task_loss(prior: dict, key: Array, pathwise: Array, draws: int) -> tuple[Array, Array]:
    """A surrogate with the chosen gradient, and the loss."""
    data_key, draw_key = jax.random.split(key)
    seen, unseen = simulate(data_key, len(prior["mean"]))
    base = jaxmc.Normal(prior["mean"], jnp.exp(prior["log_scale"]))
    w = jaxmc.sample(draw_key, jaxmc.Target(log_likelihood, base, (seen,)), (draws,)).value
    losses = -jax.vmap(log_likelihood, (0, None))(w, unseen) / HELD_OUT

    w, centred = jax.lax.stop_gradient((w, losses - losses.mean()))
    covariance = centred @ jax.vmap(base.log_density)(w).sum(1) / (draws - 1)
    return jnp.where(pathwise, losses.mean(), covariance), losses.mean()


def fit(key: Array, size: int, tasks: int, draws: int, steps: int) -> np.ndarray:
    """The loss at each step, `[methods, steps]`. Each step has new tasks."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def loss(prior: dict, key: Array, pathwise: Array) -> tuple[Array, Array]:
        both = jax.vmap(lambda key: task_loss(prior, key, pathwise, draws))
        return jax.tree.map(jnp.mean, both(jax.random.split(key, tasks)))

    @jax.jit
    def train(pathwise: Array) -> Array:
        def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
            gradient, value = jax.grad(loss, has_aux=True)(carry[0], key, pathwise)
            updates, state = optimiser.update(gradient, carry[1])
            return (optax.apply_updates(carry[0], updates), state), value

        prior = {"mean": jnp.zeros(size), "log_scale": jnp.zeros(size)}
        return jax.lax.scan(step, (prior, optimiser.init(prior)), jax.random.split(key, steps))[1]

    return np.stack([train(jnp.array(pathwise)) for pathwise in (True, False)])


def plot(losses: np.ndarray, window: int, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 3.3), layout="constrained")
    axes = figure.subplots()
    for method, own in zip(METHODS, losses, strict=True):
        means = np.convolve(own, np.full(window, 1 / window), "valid")
        axes.plot(np.arange(window, len(own) + 1), means, label=method)
    axes.set(xlabel="step", ylabel=f"held-out loss (nats), mean of {window} steps")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    coefficients: int = 12,
    tasks: int = 8,
    draws: int = 2,
    steps: int = 150,
) -> dict:
    """Train with `tasks` regressions a step, and `draws` from each posterior."""
    if min(coefficients, tasks) < 1 or draws < 2 or steps < 10:
        raise ValueError("This needs a coefficient, a task, two draws and ten steps, or more.")
    losses, window = fit(jax.random.key(seed), coefficients, tasks, draws, steps), steps // 10
    if not np.isfinite(losses).all():
        raise RuntimeError("A draw or its derivative failed. Try fewer coefficients.")
    result = {"start": float(losses[0, 0])}
    result |= dict(zip(METHODS, losses[:, -window:].mean(1).tolist(), strict=True))
    for name, value in result.items():
        print(f"{name:20}{value:8.3f}")
    out.mkdir(parents=True, exist_ok=True)
    plot(losses, window, out / "learned_prior.png")
    return result


if __name__ == "__main__":
    run(pathlib.Path("results/learned_prior"))

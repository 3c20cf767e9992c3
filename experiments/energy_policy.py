"""A policy over two-dimensional actions, as an energy network trained by maximum likelihood.

Given a state s, an action a has the density exp(f(s, a)) / Z(s) on [-1, 1]². The gradient of log Z
is the mean of ∇f over the policy's own actions. One run draws them exactly. The other takes them by
sampling-importance-resampling (SIR) from uniform proposals, as implicit behavioural cloning does.
"""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from jax import Array
from matplotlib.figure import Figure

import jaxmc

SPREAD = 0.05  # of each mode of the demonstrations


class Energy(linen.Module):
    hidden: Sequence[int] = (64, 64)
    activation: Callable[[Array], Array] = linen.relu

    @linen.compact
    def __call__(self, action: Array, state: Array) -> Array:
        x = jnp.concatenate([state, 3 * action])
        for width in self.hidden:
            x = self.activation(linen.Dense(width)(x))
        return linen.Dense(1, use_bias=False)(x)[0]


def modes(state: Array, dim: int) -> Array:
    """`[2, dim]`: the demonstrator passes an obstacle on one side or on the other."""
    side = 0.45 + 0.25 * jnp.cos(2 * state[:dim] - state[-1])
    return jnp.stack([side, -side])


def demonstration(key: Array, dim: int = 2) -> tuple[Array, Array]:
    """An action `[dim]`, and its state `[4]`."""
    keys = jax.random.split(key, 3)
    state = jax.random.uniform(keys[0], (4,), minval=-1)
    mode = jax.random.choice(keys[1], modes(state, dim))
    return jnp.clip(mode + SPREAD * jax.random.normal(keys[2], (dim,)), -1, 1), state


def policy(model: Energy, weights: dict, state: Array, dim: int = 2) -> jaxmc.Target:
    def log_density(action: Array, weights: dict, state: Array) -> Array:
        return model.apply(weights, action, state)

    return jaxmc.Target(log_density, jaxmc.Box(-jnp.ones(dim), 1.0), (weights, state))


def resample(key: Array, target: jaxmc.Target, dim: int = 2, proposals: int = 1024) -> Array:
    """One action by SIR."""
    one, two = jax.random.split(key)
    actions = jax.random.uniform(one, (proposals, dim), minval=-1)
    return actions[jax.random.categorical(two, jax.vmap(target.evaluate)(actions))]


def exact_log_z(key: Array, target: jaxmc.Target) -> Array:
    return jaxmc.log_normalizer(key, target, 1).value


def resampled_log_z(key: Array, target: jaxmc.Target) -> Array:
    """Only its gradient has a meaning."""
    return target.evaluate(jax.lax.stop_gradient(resample(key, target)))


def train(model: Energy, log_z: Callable, steps: int, batch: int, seed: int) -> tuple[dict, dict]:
    """The weights, and the seconds that compiling and training took."""
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    first, rest = jax.random.split(jax.random.key(seed))
    weights = jax.jit(model.init)(first, jnp.zeros(2), jnp.zeros(4))

    def loss(weights: dict, key: Array) -> Array:
        one, two = jax.random.split(key)
        action, state = demonstration(one)
        target = policy(model, weights, state)
        return log_z(two, target) - target.evaluate(action)

    def step(weights: dict, moments: tuple, number: Array) -> tuple:
        keys = jax.random.split(jax.random.fold_in(rest, number), batch)
        gradient = jax.grad(lambda w: jax.vmap(loss, (None, 0))(w, keys).mean())(weights)
        change, moments = adam.update(gradient, moments)
        return optax.apply_updates(weights, change), moments

    moments, start = adam.init(weights), time.perf_counter()
    compiled = jax.jit(step).lower(weights, moments, 0).compile()
    ready = time.perf_counter()
    for number in range(steps):
        weights, moments = jax.block_until_ready(compiled(weights, moments, number))
    return weights, {"compile_seconds": ready - start, "seconds": time.perf_counter() - ready}


@functools.partial(jax.jit, static_argnums=0)
def on_a_grid(model: Energy, weights: dict, action: Array, state: Array) -> tuple[Array, Array]:
    """The normalised log density at `action`, and on a 96 × 96 grid."""
    axis = jnp.linspace(-1, 1, 2 * 96 + 1)[1::2]
    grid = jnp.stack(jnp.meshgrid(axis, axis), -1)
    heights = jnp.vectorize(lambda a: model.apply(weights, a, state), signature="(d)->()")(grid)
    log_z = jax.nn.logsumexp(heights) + jnp.log(4 / heights.size)
    return model.apply(weights, action, state) - log_z, heights - log_z


def plot(panels: dict[str, np.ndarray], truth: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for axis, (title, heights) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(heights, origin="lower", extent=(-1, 1, -1, 1), vmin=-12, vmax=4)
        axis.plot(*truth.T, "r+", label="the demonstrator's modes")
        axis.set(title=title, xlabel="first action")
    axes[0].set(ylabel="second action")
    axes[0].legend(loc="upper left")
    figure.colorbar(image, ax=axes, label="log density for one state")
    figure.savefig(path, dpi=110)


def run(
    out: Path,
    steps: int = 600,
    batch: int = 64,
    hidden: Sequence[int] = (64, 64),
    held_out: int = 500,
    seed: int = 0,
) -> dict:
    """Train both ways from one start on the same data, and score both by a grid on new data."""
    model, keys = Energy(tuple(hidden)), jax.random.split(jax.random.key(seed + 1), held_out)
    actions, states = map(np.asarray, jax.jit(jax.vmap(demonstration))(keys))
    result: dict = {"best_possible": float(np.log(4 * np.pi * np.e * SPREAD**2))}
    panels, losses = {}, []
    for name, log_z in (("exact", exact_log_z), ("SIR", resampled_log_z)):
        weights, times = train(model, log_z, steps, batch, seed)
        scored = [on_a_grid(model, weights, *pair) for pair in zip(actions, states, strict=True)]
        losses.append(-np.array([score for score, _ in scored]))
        result[name] = {"loss": float(losses[-1].mean())} | times
        panels[f"{name}: held-out loss {losses[-1].mean():.2f}"] = np.asarray(scored[0][1])
    result["stderr_of_difference"] = float(np.subtract(*losses).std() / held_out**0.5)
    out.mkdir(parents=True, exist_ok=True)
    plot(panels, np.asarray(modes(states[0], 2)), out / "energy_policy.png")
    return result

"""Maximum-likelihood training of a neural energy-based model, with exact negative samples.

The data are the petal lengths and widths of Anderson's 150 irises. The gradient of log Z is the
usual negative phase, but its samples are exact: there is no chain to run or to keep.
"""

import itertools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

Layers = list[tuple[Array, Array]]

BASE = jaxmc.Normal(np.zeros(2, np.float32), 1.0)
RESOLUTION = 0.1  # centimetres


def network(x: Array, layers: Layers) -> Array:
    for weights, biases in layers[:-1]:
        x = jnp.tanh(x @ weights + biases)
    return (x @ layers[-1][0])[0]


def initial_layers(key: Array, hidden: list[int]) -> Layers:
    shapes = list(itertools.pairwise([2, *hidden, 1]))
    keys = jax.random.split(key, (len(shapes), 2))
    return [
        (jax.random.normal(a, shape) / shape[0] ** 0.5, 0.5 * jax.random.normal(b, shape[1:]))
        for (a, b), shape in zip(keys, shapes, strict=True)
    ]


def model(layers: Layers) -> jaxmc.Target:
    return jaxmc.Target(network, BASE, (layers,))


@jax.jit
def unnormalised(layers: Layers, points: Array) -> Array:
    return jax.vmap(lambda x: network(x, layers) + BASE.log_density(x).sum())(points)


def train(key: Array, layers: Layers, data: Array, jitter: Array, steps: int, draws: int) -> tuple:
    """The fitted layers, and the loss at each step."""
    import optax

    optimiser = optax.adamw(optax.cosine_decay_schedule(0.03, steps), weight_decay=0.1)

    def loss(layers: Layers, key: Array) -> Array:
        first, second = jax.random.split(key)
        # Spreading each measurement over its rounding interval keeps the likelihood bounded.
        points = data + jitter[None] * jax.random.uniform(first, data.shape, minval=-1)
        log_z = jaxmc.log_normalizer(second, model(layers), draws).value
        return log_z - unnormalised(layers, points).mean()

    def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
        layers, state = carry
        value, gradient = jax.value_and_grad(loss)(layers, key)
        updates, state = optimiser.update(gradient, state, layers)
        return (optax.apply_updates(layers, updates), state), value

    start = layers, optimiser.init(layers)
    (layers, _), losses = jax.lax.scan(step, start, jax.random.split(key, steps))
    return layers, losses


def plot(
    losses: np.ndarray, gaussian: float, grid: np.ndarray, density: np.ndarray,
    data: np.ndarray, draws: np.ndarray, path: pathlib.Path,
) -> None:  # fmt: skip
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 3.3), layout="constrained")
    curve, fit, fresh = figure.subplots(1, 3)
    curve.plot(losses, linewidth=0.6, label="energy-based model")
    curve.axhline(gaussian, color="0.3", linestyle="--", label="best normal")
    curve.set(xlabel="step", ylabel="negative log likelihood (nats)", title="Training")
    curve.set_ylim(losses.min() - 0.1, gaussian + 1)
    curve.legend(frameon=False)
    levels = [0.01, 0.03, 0.1, 0.3, 1, 3, 10]
    shades = fit.contourf(*np.moveaxis(grid, -1, 0), density, levels, norm="log", cmap="Blues")
    figure.colorbar(shades, ax=fit, label="density (cm⁻²)", format="{x:g}")
    fit.scatter(*data.T, s=4, color="C3")
    fresh.scatter(*draws.T, s=2, alpha=0.5, linewidths=0)
    for panel, title in (fit, "Data and fitted density"), (fresh, "Exact draws"):
        panel.set(xlabel="petal length (cm)", ylabel="petal width (cm)", title=title)
        panel.set(xlim=(0, 8), ylim=(-0.3, 3.2))
    for panel in curve, fit, fresh:
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    steps: int = 300,
    draws: int = 256,
    hidden: list[int] = [16, 16],  # noqa: B006
) -> dict:
    """Fit on four fifths of the flowers, with `draws` negative samples a step."""
    from scipy import stats
    from sklearn.datasets import load_iris

    if steps < 1 or not hidden or min(hidden) < 1:
        raise ValueError(f"steps and the hidden sizes must be positive, not {steps} and {hidden}.")
    petals = np.random.default_rng(seed).permutation(load_iris().data[:, 2:])
    parts = {"training": petals[30:], "held-out": petals[:30]}
    center, scale = parts["training"].mean(0), parts["training"].std(0)
    log_area = float(np.log(scale).sum())

    def standard(points: np.ndarray) -> Array:
        return jnp.asarray((points - center) / scale, float)

    keys = jax.random.split(jax.random.key(seed), 3)
    data, jitter = standard(parts["training"]), jnp.asarray(RESOLUTION / 2 / scale, float)
    layers, losses = train(keys[1], initial_layers(keys[0], hidden), data, jitter, steps, draws)
    fresh = jaxmc.sample(keys[2], model(layers), (4000,))

    # In two dimensions a grid can check the result.
    axis, spacing = np.linspace(-6, 6, 801, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    heights = unnormalised(layers, jnp.asarray(grid.reshape(-1, 2), float))
    log_z = float(jax.nn.logsumexp(heights)) + 2 * float(np.log(spacing))
    normal = stats.multivariate_normal(center, np.cov(parts["training"].T, ddof=0))
    table = {
        name: {
            "model": log_z + log_area - float(unnormalised(layers, standard(points)).mean()),
            "normal": -float(normal.logpdf(points).mean()),
        }
        for name, points in parts.items()
    }
    from_draws = float(fresh.gumbel.mean()) - np.euler_gamma
    print(f"{'negative log likelihood':26}{'model':>8}{'normal':>8}")
    for name, row in table.items():
        print(f"{name:26}{row['model']:8.3f}{row['normal']:8.3f}")
    stderr = float(fresh.gumbel.std()) / len(fresh.gumbel) ** 0.5
    print(f"log Z is {log_z:.3f} on a grid, and {from_draws:.3f} ± {stderr:.3f} from the draws.")

    out.mkdir(parents=True, exist_ok=True)
    density = np.exp(np.asarray(heights) - log_z - log_area).reshape(grid.shape[:2])
    curve = np.asarray(losses) + log_area, table["training"]["normal"]
    points = petals, center + scale * np.asarray(fresh.value)
    plot(*curve, center + scale * grid, density, *points, out / "energy_model.png")
    return {"negative_log_likelihood": table, "log_z": {"grid": log_z, "draws": from_draws}}


if __name__ == "__main__":
    run(pathlib.Path("results/energy_model"))

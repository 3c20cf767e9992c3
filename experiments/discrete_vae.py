"""Train a VAE with categorical latents on scikit-learn's digits, once with each estimator.

Whatever an estimator feeds the decoder in training, all are scored on the true discrete model.
"""

import functools
import itertools
import pathlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxmc
from jaxmc import gradients, solvers

Layers = list[tuple[Array, Array]]
Params = dict[str, Layers]
# The mean over the code of a loss: expect(key, logits[latents, classes], loss_of_one_hots).
Expect = Callable[[Array, Array, Callable[[Array], Array]], Array]

LATENTS, CLASSES, HIDDEN, PIXELS = 6, 8, 64, 64
HELD_OUT = 297


def through_sample(gradient: gradients.Gradient) -> Expect:
    draw = jaxmc.perturb(solvers.argmax, gradient=gradient)
    return lambda key, logits, loss: loss(draw(key, logits))


def smoothed_loss(key: Array, logits: Array, loss: Callable[[Array], Array]) -> Array:
    """With the loss inside the solver, `Smoothed` is unbiased for the discrete objective."""
    mean_loss = jaxmc.perturb(lambda s: loss(solvers.argmax(s)), gradient=gradients.Smoothed(8))
    return mean_loss(key, logits)


ESTIMATORS: dict[str, Expect] = {
    "Relaxed(0.5)": through_sample(gradients.Relaxed(0.5)),
    "StraightThrough(1)": through_sample(gradients.StraightThrough(1.0)),
    "GumbelRao(0.5, 10)": through_sample(gradients.GumbelRao(0.5, 10)),
    "ReinMax(1)": through_sample(gradients.ReinMax()),
    "IMLE(1)": through_sample(gradients.IMLE(1.0)),
    "Smoothed(8)": through_sample(gradients.Smoothed(8)),
    "Smoothed(8) of the loss": smoothed_loss,
}


def initial_params(rng: np.random.Generator, runs: int) -> Params:
    def layers(*widths: int) -> Layers:
        shapes = itertools.pairwise(widths)
        return [
            (jnp.asarray(rng.normal(0, m**-0.5, (runs, m, n)), float), jnp.zeros((runs, n)))
            for m, n in shapes
        ]

    code = LATENTS * CLASSES
    return {"encoder": layers(PIXELS, HIDDEN, code), "decoder": layers(code, HIDDEN, PIXELS)}


def network(layers: Layers, x: Array) -> Array:
    (first, first_bias), (second, second_bias) = layers
    return jax.nn.relu(x @ first + first_bias) @ second + second_bias


def negative_elbo(expect: Expect, params: Params, key: Array, images: Array) -> Array:
    """`[images]`, in nats, with a uniform prior on the code."""

    def one(key: Array, image: Array) -> Array:
        def reconstruction(code: Array) -> Array:
            pixels = network(params["decoder"], code.ravel())
            return optax.sigmoid_binary_cross_entropy(pixels, image).sum()

        logits = network(params["encoder"], image).reshape(LATENTS, CLASSES)
        log_probs = jax.nn.log_softmax(logits)
        divergence = (jnp.exp(log_probs) * (log_probs + float(np.log(CLASSES)))).sum()
        return expect(key, logits, reconstruction) + divergence

    return jax.vmap(one)(jax.random.split(key, len(images)), images)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def score(params: Params, key: Array, images: Array) -> Array:
    def exact_draw(key: Array, logits: Array, loss: Callable[[Array], Array]) -> Array:
        return loss(jax.nn.one_hot(jaxmc.categorical(key, logits), CLASSES))

    return negative_elbo(exact_draw, params, key, images).mean()


def train(
    expect: Expect, params: Params, key: Array, data: dict[str, Array], steps: int, every: int
) -> dict[str, np.ndarray]:
    """The loss on each part of `data` after every `every` steps, as `[runs, checks]`."""
    optimizer = optax.adam(2e-3)
    runs = len(jax.tree.leaves(params)[0])

    def update(carry: tuple, key: Array) -> tuple[tuple, None]:
        params, state = carry
        batch_key, noise_key = jax.random.split(key)
        batch = jax.random.choice(batch_key, data["training"], (50,))
        # A sum and not a mean, because IMLE's step is in units of one image's loss.
        slope = jax.grad(lambda p: negative_elbo(expect, p, noise_key, batch).sum())(params)
        change, state = optimizer.update(slope, state)
        return (optax.apply_updates(params, change), state), None

    @jax.jit
    @jax.vmap
    def advance(carry: tuple, key: Array) -> tuple:
        return jax.lax.scan(update, carry, jax.random.split(key, every))[0]

    carry = params, jax.vmap(optimizer.init)(params)
    curves: dict[str, list[Array]] = {part: [] for part in data}
    for train_keys, score_keys in jax.random.split(key, (steps // every, 2, runs)):
        carry = advance(carry, train_keys)
        for part, images in data.items():
            curves[part].append(score(carry[0], score_keys, images))
    return {part: np.array(curve).T for part, curve in curves.items()}


def plot(curves: dict[str, dict[str, np.ndarray]], every: int, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, part in zip(panels, ("training", "held-out"), strict=True):
        for name, parts in curves.items():
            losses = parts[part]
            steps = every * np.arange(1, losses.shape[1] + 1)
            panel.plot(steps, losses.mean(0), label=name, linewidth=1.3)
            panel.fill_between(steps, losses.min(0), losses.max(0), alpha=0.15, linewidth=0)
        panel.locator_params("x", nbins=4)
        panel.set(xlabel="step", title=f"{part.capitalize()} digits")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("negative ELBO of the discrete model (nats)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    steps: int = 3000,
    runs: int = 3,
    estimators: list[str] = list(ESTIMATORS),  # noqa: B006
) -> dict:
    """Train `runs` models with each estimator, from the same starts and on the same batches."""
    from sklearn.datasets import load_digits

    if not estimators or set(estimators) - set(ESTIMATORS):
        raise ValueError(f"Choose estimators from {list(ESTIMATORS)}, not {estimators}.")
    if min(steps, runs) < 1:
        raise ValueError(f"steps and runs must be at least 1, not {steps} and {runs}.")
    rng = np.random.default_rng(seed)
    images = jnp.asarray(rng.permutation(load_digits().data >= 8), float)
    data = {"training": images[HELD_OUT:], "held-out": images[:HELD_OUT]}
    params, every = initial_params(rng, runs), max(steps // 30, 1)

    curves, table = {}, {}
    print(f"{'negative ELBO':26}{'training':>16}{'held-out':>16}")
    for name in estimators:
        curves[name] = train(ESTIMATORS[name], params, jax.random.key(seed), data, steps, every)
        last = {part: losses[:, -1] for part, losses in curves[name].items()}
        table[name] = {part: losses.tolist() for part, losses in last.items()}
        print(f"{name:26}" + "".join(f"{x.mean():9.2f} ± {x.std():4.2f}" for x in last.values()))
    out.mkdir(parents=True, exist_ok=True)
    plot(curves, every, out / "discrete_vae.png")
    return {"steps": steps // every * every, "negative_elbo": table}


if __name__ == "__main__":
    run(pathlib.Path("results/discrete_vae"))

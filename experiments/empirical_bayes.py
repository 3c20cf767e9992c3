"""Empirical Bayes: a prior's scale, fitted by the gradient of log Z for all groups at once.

Each simulated group has binomial counts whose log odds come from one normal prior. The marginal
likelihood has no closed form, so Gauss-Hermite quadrature checks the fit.
"""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc


def log_likelihood(log_odds: Array, successes: Array, trials: Array) -> Array:
    return successes * log_odds - trials * jax.nn.softplus(log_odds)


def log_evidence(log_scale: Array, key: Array, data: tuple[Array, Array], draws: int) -> Array:
    """An unbiased estimate of the log marginal likelihood per group."""

    def one(key: Array, *counts: Array) -> Array:
        posterior = jaxmc.Target(log_likelihood, jaxmc.Normal(0.0, jnp.exp(log_scale)), counts)
        return jaxmc.log_normalizer(key, posterior, draws).value

    return jax.vmap(one)(jax.random.split(key, len(data[0])), *data).mean()


def fit(
    key: Array, data: tuple[Array, Array], starts: list[float], steps: int, draws: int
) -> Array:
    """The scale after each step from each start, `[starts, steps + 1]`."""
    import optax

    optimiser = optax.sgd(optax.cosine_decay_schedule(0.5, steps))

    def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
        log_scale, state = carry
        update, state = optimiser.update(
            -jax.grad(log_evidence)(log_scale, key, data, draws), state
        )
        return (log_scale + update, state), log_scale + update

    def path(key: Array, start: Array) -> Array:
        _, later = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, steps))
        return jnp.exp(jnp.append(start, later))

    return jax.vmap(path)(jax.random.split(key, len(starts)), jnp.log(jnp.array(starts, float)))


def by_quadrature(scale: float, successes: np.ndarray, trials: np.ndarray) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(200)
    log_odds = scale * nodes[:, None]
    likelihoods = np.exp(successes * log_odds - trials * np.logaddexp(0, log_odds))
    return float(np.log(weights @ likelihoods / weights.sum()).mean())


def plot(paths: np.ndarray, best: float, curve: tuple, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.6, 3.3), layout="constrained")
    steps, evidence = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    steps.plot(paths.T, linewidth=1.2)
    steps.set(xlabel="step", ylabel="scale of the prior", yscale="log", title="Gradient ascent")
    evidence.plot(curve[1], curve[0], color="0.2")
    evidence.set(xlabel="log evidence per group (nats)", title="Quadrature")
    steps.set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
    steps.minorticks_off()
    for panel in steps, evidence:
        panel.axhline(best, color="0.4", linestyle="--", linewidth=0.8, label="maximum")
        panel.spines[["top", "right"]].set_visible(False)
    steps.legend(frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    groups: int = 500,
    scale: float = 1.2,
    starts: list[float] = [0.25, 4.0],  # noqa: B006
    steps: int = 60,
    draws: int = 4,
) -> dict:
    """Simulate `groups` with the true `scale`, and fit it from each of `starts`."""
    from scipy import optimize, special

    if min(groups, steps, scale, min(starts, default=0)) <= 0:
        raise ValueError("groups, steps, scale and at least one start must be positive.")
    rng = np.random.default_rng(seed)
    trials = rng.integers(1, 21, groups)
    successes = rng.binomial(trials, special.expit(rng.normal(0, scale, groups)))
    data = jnp.asarray(successes, float), jnp.asarray(trials, float)
    paths = np.asarray(fit(jax.random.key(seed), data, starts, steps, draws))

    span = min(*starts, scale / 2), max(*starts, scale * 2)
    best = optimize.minimize_scalar(lambda s: -by_quadrature(s, successes, trials), bounds=span).x
    print(f"{'true scale':24}{scale:8.3f}\n{'maximum by quadrature':24}{best:8.3f}")
    for start, end in zip(starts, paths[:, -1], strict=True):
        print(f"{f'fitted from {start:g}':24}{end:8.3f}")
    out.mkdir(parents=True, exist_ok=True)
    scales = np.geomspace(*span, 80)
    curve = scales, [by_quadrature(s, successes, trials) for s in scales]
    plot(paths, best, curve, out / "empirical_bayes.png")
    return {"true": scale, "quadrature": float(best), "fitted": paths[:, -1].tolist()}


if __name__ == "__main__":
    run(pathlib.Path("results/empirical_bayes"))

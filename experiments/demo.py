"""Exact draws from real posteriors, with no bound written by hand, beside quadrature."""

from pathlib import Path

import jax
import numpy as np
from jax import Array
from scipy import special, stats

import jaxmc
from experiments import posteriors


def one_feature_quadrature(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The posterior mean for each column of `x`, on a grid in float64."""
    grid = np.linspace(-10, 4, 1401)
    logs = [special.log_expit(np.outer(grid, (2 * y - 1) * column)).sum(1) for column in x.T]
    return special.softmax(np.array(logs) + stats.norm.logpdf(grid, 0, 2), axis=1) @ grid


def stack_loss_quadrature(air_flow: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid `[2, n, n]` of intercepts and slopes, and the posterior's weight at each point."""
    a, b = grid = np.array(np.meshgrid(np.linspace(13, 21.5, 201), np.linspace(0.4, 1.6, 201)))
    location = a[..., None] + b[..., None] * (air_flow - 60)
    prior = stats.norm.logpdf(a, 0, 20) + stats.norm.logpdf(b, 0, 2)
    return grid, special.softmax(stats.t.logpdf(loss, 3, location, 2).sum(-1) + prior)


def compare(names: list[str], values: np.ndarray, exact: np.ndarray) -> list[dict]:
    """Print the mean of each row of `values` beside the right one."""
    means, errors = values.mean(1, dtype=float), stats.sem(values, axis=1)
    print(f"  {'':26}{'jaxmc':>18}{'quadrature':>12}")
    rows = []
    for name, mean, error, right in zip(names, means, errors, exact, strict=True):
        print(f"  {name:26}{mean:9.4f} ± {error:.4f}{right:12.4f}")
        rows.append({"name": name, "mean": mean, "stderr": float(error), "quadrature": right})
    return rows


def plot(
    path: Path,
    names: list[str],
    weights: np.ndarray,
    exact: np.ndarray,
    lines: np.ndarray,
    truth: tuple,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    left, right = figure.subplots(1, 2)
    order, rows = np.argsort(exact), np.arange(len(names))
    left.violinplot(
        list(weights[order]), rows, orientation="horizontal", widths=0.9, showextrema=False
    )
    left.plot(exact[order], rows, "k|", label="mean by quadrature")
    left.set_yticks(rows, [names[i] for i in order], fontsize=8)
    left.set(xlabel="weight", title="Breast cancer: 30 posteriors in one vmap")
    left.legend(loc="lower right", frameon=False)

    grid, density = truth
    heights = np.sort(density.ravel())
    levels = heights[np.searchsorted(heights.cumsum(), [0.01, 0.1, 0.5])]
    right.plot(*lines[:4000].T, ".", markersize=2, alpha=0.5, label="exact draws")
    right.contour(*grid, density, levels, colors="k", linewidths=0.8)
    right.plot([], [], "k", linewidth=0.8, label="50%, 90% and 99% by quadrature")
    right.set(xlabel="loss at an air flow of 60", ylabel="slope", xlim=(14.5, 20), ylim=(0.65, 1.4))
    right.set_title("Stack loss: robust regression")
    right.legend(loc="upper right", frameon=False, markerscale=4)
    figure.savefig(path, dpi=130)


def run(out: Path, *, seed: int = 0, draws: int = 10_000) -> dict:
    first_key, second_key = jax.random.split(jax.random.key(seed))
    x, y, names = posteriors.breast_cancer()

    def sample_weight(key: Array, feature: Array) -> jaxmc.Draws:
        return jaxmc.sample(key, posteriors.logistic_posterior(feature, y), (draws,))

    print(f"Breast cancer: logistic regression on each feature, {draws:,} draws each", flush=True)
    weights = jax.jit(jax.vmap(sample_weight))(jax.random.split(first_key, len(names)), x.T)
    if not weights.exact.all():
        raise jaxmc.SamplingError(jaxmc.Status(int(weights.status.max())).remedy)
    exact = one_feature_quadrature(x, y)
    cancer = compare(names, np.asarray(weights.value), exact)

    print(f"\nStack loss: Student-t regression, {draws:,} draws", flush=True)
    target = posteriors.stack_loss_posterior()
    lines = np.asarray(jaxmc.sample(second_key, target, (draws,)).value)
    grid, density = truth = stack_loss_quadrature(*target.args)
    stack_loss = compare(["intercept", "slope"], lines.T, (grid * density).sum((1, 2)))

    out.mkdir(parents=True, exist_ok=True)
    plot(out / "demo.png", names, np.asarray(weights.value), exact, lines, truth)
    print("\nEvery draw is certified exact.")
    return {"breast_cancer": cancer, "stack_loss": stack_loss}


if __name__ == "__main__":
    run(Path("results/demo"))
    print("The plot is in results/demo/demo.png.")

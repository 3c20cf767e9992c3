"""The variance of two unbiased gradients against the number of draws.

The target is a tilted double well, and the gradient is that of a mean with respect to the tilt.
The pathwise form differentiates `sample`; the score-function form is `expectation`.
"""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

FUNCTIONS = {"x": lambda x: x, "x³": lambda x: x**3, "sin 10x": lambda x: jnp.sin(10 * x)}
TILT = 0.3


def log_density(x: Array, tilt: Array) -> Array:
    return tilt * x - 0.5 * (x**2 - 1) ** 2


def target(tilt: Array) -> jaxmc.Target:
    return jaxmc.Target(log_density, jaxmc.Box(-jnp.inf, jnp.inf), (tilt,))


def functions(x: Array) -> Array:
    return jnp.stack([fn(x) for fn in FUNCTIONS.values()], -1)


def pathwise(key: Array, repeats: int, count: int) -> Array:
    """The gradient from each single draw, `[repeats, count, functions]`."""
    return jax.jacfwd(lambda t: functions(jaxmc.sample(key, target(t), (repeats, count)).value))(
        TILT
    )


def score_function(key: Array, repeats: int, count: int) -> Array:
    """`[repeats, functions]`, each from `count` draws."""
    one = jax.jacfwd(lambda t, key: jaxmc.expectation(key, target(t), functions, count).value)
    return jax.vmap(one, (None, 0))(TILT, jax.random.split(key, repeats))


def by_quadrature() -> Array:
    grid = jnp.linspace(-4, 4, 4001)
    return jax.jacfwd(lambda t: jax.nn.softmax(log_density(grid, t)) @ functions(grid))(TILT)


def plot(rows: list[dict], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 3.2), layout="constrained")
    for panel, name in zip(figure.subplots(1, len(FUNCTIONS), sharey=True), FUNCTIONS, strict=True):
        for method, marker in ("pathwise", "o"), ("score function", "s"):
            mine = [row for row in rows if (row["fn"], row["method"]) == (name, method)]
            counts = [row["draws"] for row in mine]
            panel.loglog(counts, [row["variance"] for row in mine], marker=marker, label=method)
        panel.set(title=f"mean of {name}", xlabel="draws")
        panel.set_xticks(counts, map(str, counts))
        panel.minorticks_off()
        panel.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("variance of the gradient")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    repeats: int = 2000,
    draws: list[int] = [2, 8, 32, 128],  # noqa: B006
) -> dict:
    """Estimate each gradient `repeats` times for each number of `draws`."""
    if repeats < 2 or min(draws, default=0) < 2:
        raise ValueError(f"repeats and each of draws must be 2 or more, not {repeats} and {draws}.")
    first, *keys = jax.random.split(jax.random.key(seed), len(draws) + 1)
    singles, exact = np.asarray(pathwise(first, repeats, max(draws))), by_quadrature()
    rows = []
    for key, count in zip(keys, draws, strict=True):
        methods = {
            "pathwise": singles[:, :count].mean(1),
            "score function": np.asarray(score_function(key, repeats, count)),
        }
        for method, estimates in methods.items():
            for name, right, found in zip(FUNCTIONS, exact, estimates.T, strict=True):
                figures = {"exact": right, "mean": found.mean(), "variance": found.var(ddof=1)}
                row = {"fn": name, "method": method, "draws": count}
                rows.append(row | {field: float(x) for field, x in figures.items()})
    print(f"{'fn':9}{'method':16}{'draws':>6}{'exact':>9}{'mean':>9}{'variance':>10}")
    for row in sorted(rows, key=lambda row: (row["fn"], row["method"])):
        labels = f"{row['fn']:9}{row['method']:16}{row['draws']:6}"
        print(f"{labels}{row['exact']:9.3f}{row['mean']:9.3f}{row['variance']:10.4f}")
    out.mkdir(parents=True, exist_ok=True)
    plot(rows, out / "gradient_variance.png")
    return {"rows": rows}


if __name__ == "__main__":
    run(pathlib.Path("results/gradient_variance"))

"""The bias and noise of each gradient estimator, against the exact gradient by enumeration.

A problem is a row of standard normal logits and a small random network that scores the structure.
"""

import functools
import itertools
import pathlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from jaxmc import gradients

Solver = jaxmc.solvers.Solver
Network = tuple[Array, Array, Array]

# Each solver, with its number of classes and the length of the orders that decide its solution.
SOLVERS = {
    "argmax": (jaxmc.solvers.argmax, 8, 1),
    "top_k(3)": (jaxmc.solvers.top_k(3), 7, 3),
    "ranking": (jaxmc.solvers.ranking, 4, 4),
}
TEMPERATURES = [0.1, 0.3, 0.5, 1.0, 2.0]
SAMPLES = 10
OF_THE_LOSS = f"Smoothed({SAMPLES}) of the loss"
# Each estimator as a function of one setting, and the values tried.
ESTIMATORS: dict[str, tuple[Callable[[Array], gradients.Gradient], list[float]]] = {
    "Relaxed": (gradients.Relaxed, TEMPERATURES),
    "StraightThrough": (gradients.StraightThrough, TEMPERATURES),
    f"GumbelRao({SAMPLES})": (lambda t: gradients.GumbelRao(t, SAMPLES), TEMPERATURES),
    "ReinMax": (gradients.ReinMax, [1.0, 1.5, 2.0]),
    "IMLE": (gradients.IMLE, [0.3, 1.0, 3.0, 10.0]),
    f"Smoothed({SAMPLES})": (lambda _: gradients.Smoothed(SAMPLES), [0.0]),
    OF_THE_LOSS: (lambda _: gradients.Smoothed(SAMPLES), [0.0]),
}


def loss(network: Network, solution: Array) -> Array:
    weights, biases, readout = network
    return jnp.tanh(solution.ravel() @ weights + biases) @ readout


def exact_gradient(solver: Solver, length: int, logits: Array, network: Network) -> Array:
    """The gradient of the mean loss, as a sum over every order of `length` classes."""
    orders = np.array(list(itertools.permutations(range(len(logits)), length)))
    picks = np.eye(len(logits))[orders]
    left = picks.cumsum(1) - picks == 0
    scores = jnp.asarray((picks * np.arange(length, 0, -1)[:, None]).sum(1), float)
    losses = jax.vmap(lambda row: loss(network, solver(row)))(scores)

    def mean_loss(logits: Array) -> Array:
        rest = jax.nn.logsumexp(jnp.where(left, logits[None, None], -jnp.inf), -1)
        return jnp.exp((logits[orders] - rest).sum(-1)) @ losses

    return jax.grad(mean_loss)(logits)


@functools.partial(jax.jit, static_argnames=("solver", "name", "draws"))
def moments(
    key: Array, solver: Solver, name: str, setting: Array, problems: tuple, draws: int
) -> tuple[Array, Array]:
    """The mean and variance of the estimate, `[problems, classes]`."""
    gradient = ESTIMATORS[name][0](setting)

    def sampled_loss(logits: Array, network: Network, key: Array) -> Array:
        if name == OF_THE_LOSS:
            return jaxmc.perturb(lambda s: loss(network, solver(s)), gradient=gradient)(key, logits)
        return loss(network, jaxmc.perturb(solver, gradient=gradient)(key, logits))

    def one(problem: tuple) -> tuple[Array, Array]:
        key, (logits, network) = problem
        each = jax.vmap(jax.grad(sampled_loss), (None, None, 0))
        estimates = each(logits, network, jax.random.split(key, draws))
        return estimates.mean(0), estimates.var(0, ddof=1)

    return jax.lax.map(one, (jax.random.split(key, len(problems[0])), problems))


def compare(solver_name: str, names: list[str], seed: int, count: int, draws: int) -> list[dict]:
    """A row for each estimator and setting. Sizes are relative to the exact gradient's norm."""
    solver, classes, length = SOLVERS[solver_name]
    rng = np.random.default_rng(seed)
    size = jax.eval_shape(solver, jnp.zeros(classes)).size
    shapes = [(classes,), (size, 16), (16,), (16,)]
    scales = [1, length**-0.5, 0.5, 0.25]
    logits, *network = (
        jnp.asarray(rng.normal(0, scale, (count, *shape)), float)
        for scale, shape in zip(scales, shapes, strict=True)
    )
    exact_of = jax.jit(jax.vmap(functools.partial(exact_gradient, solver, length)))
    exact = np.asarray(exact_of(logits, tuple(network)))
    norm = (exact**2).sum()

    rows = []
    for name in names:
        make, settings = ESTIMATORS[name]
        for setting in settings if make(jnp.ones(())).accepts(solver) else []:
            found = moments(jax.random.key(seed), solver, name, setting, (logits, network), draws)
            mean, variance = map(np.asarray, found)
            # Part of the squared distance is the noise of this very measurement.
            squared_bias = max(((mean - exact) ** 2).sum() - variance.sum() / draws, 0)
            row = {"solver": solver_name, "estimator": name, "setting": setting or None}
            sizes = {"bias": squared_bias, "noise": variance.sum()}
            rows.append(row | {field: float(np.sqrt(x / norm)) for field, x in sizes.items()})
    return rows


def plot(rows: list[dict], solvers: list[str], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.4 * len(solvers) + 0.4, 4.2), layout="constrained")
    panels = figure.subplots(1, len(solvers), sharex=True, sharey=True, squeeze=False)[0]
    lines = {}
    for panel, solver in zip(panels, solvers, strict=True):
        for index, name in enumerate(ESTIMATORS):
            mine = [row for row in rows if (row["solver"], row["estimator"]) == (solver, name)]
            if not mine:
                continue
            points = [(row["noise"], row["bias"]) for row in mine]
            style = {"color": f"C{index}", "marker": "osD^vP*"[index], "markersize": 5}
            (lines[name],) = panel.plot(*zip(*points, strict=True), linewidth=1, **style)
            for end in (0, -1) if len(mine) > 3 else ():
                place = {"xytext": (2, -10 if name.startswith("GumbelRao") else 4), "fontsize": 8}
                place |= {"textcoords": "offset points", "color": f"C{index}"}
                panel.annotate(f"{mine[end]['setting']:g}", points[end], **place)
        panel.set(title=solver, xscale="log", xlabel="standard deviation / |gradient|")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set_xticks([0.2, 0.5, 1, 2, 5])
        panel.minorticks_off()
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("|bias| / |gradient|")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=150)


def run(
    out: pathlib.Path,
    *,
    seed: int = 0,
    problems: int = 16,
    draws: int = 10_000,
    solvers: list[str] = list(SOLVERS),  # noqa: B006
    estimators: list[str] = list(ESTIMATORS),  # noqa: B006
) -> dict:
    """Measure each pair of solver and estimator with `draws` estimates on each problem."""
    for chosen, known in (solvers, SOLVERS), (estimators, ESTIMATORS):
        if not chosen or set(chosen) - set(known):
            raise ValueError(f"Choose from {list(known)}, not {chosen}.")
    if problems < 1 or draws < 2:
        raise ValueError(f"At least 1 problem and 2 draws are needed, not {problems} and {draws}.")
    rows = [row for name in solvers for row in compare(name, estimators, seed, problems, draws)]
    print(f"{'solver':10}{'estimator':26}{'setting':>8}{'bias':>8}{'noise':>8}")
    for row in rows:
        labels = f"{row['solver']:10}{row['estimator']:26}{row['setting'] or '':>8}"
        print(f"{labels}{row['bias']:8.2f}{row['noise']:8.2f}")
    out.mkdir(parents=True, exist_ok=True)
    plot(rows, solvers, out / "gradient_bias.png")
    return {"rows": rows}


if __name__ == "__main__":
    run(pathlib.Path("results/gradient_bias"))

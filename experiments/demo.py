"""Two numpyro models, sampled exactly and by NUTS: a hierarchy, and a regression in 31 dimensions.

The eight schools are from Rubin (1981), "Estimation in parallel randomized experiments".
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, stats

import jaxmc
from experiments import posteriors

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
CHAINS, WARM_UP = 4, 1000
LEVELS = 0.01, 0.1, 0.5, 0.9  # of the quantiles of tau


def eight_schools(effects: Array, errors: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("schools", len(effects)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def logistic_regression(features: Array, labels: Array) -> None:
    weights = numpyro.sample("weights", dist.Normal(0.0, 2.0).expand([features.shape[1]]))
    numpyro.sample("labels", dist.Bernoulli(logits=features @ weights), obs=labels)


class Result(NamedTuple):
    sites: dict[str, np.ndarray]  # [draws, ...] each
    seconds: float  # from the model to the draws, compilation included
    effective: float  # the least effective sample size of any coordinate
    divergences: int


def exactly(key: Array, model: Callable, data: tuple, draws: int) -> Result:
    start = time.perf_counter()
    sites = jax.device_get(jaxmc.sample(key, jaxmc.from_numpyro(model, *data), (draws,)).value)
    return Result(sites, time.perf_counter() - start, draws, 0)


def by_nuts(key: Array, model: Callable, data: tuple, draws: int) -> Result:
    start = time.perf_counter()
    sizes = {"num_warmup": WARM_UP, "num_samples": draws // CHAINS, "num_chains": CHAINS}
    chains = MCMC(NUTS(model), chain_method="vectorized", progress_bar=False, **sizes)
    chains.run(key, *data)
    sites, seconds = jax.device_get(chains.get_samples()), time.perf_counter() - start
    by_chain = jax.device_get(chains.get_samples(group_by_chain=True)).values()
    effective = min(float(effective_sample_size(values).min()) for values in by_chain)
    return Result(sites, seconds, effective, int(chains.get_extra_fields()["diverging"].sum()))


def log_tau_by_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """A grid of log τ, and its posterior density there. Given τ, the effects are normal."""
    grid = np.linspace(-16.0, 7.0, 2301)

    def log_joint(tau: float) -> float:
        covariance = 5.0**2 + np.diag(ERRORS**2 + tau**2)
        prior = stats.halfcauchy.logpdf(tau, scale=5.0) + np.log(tau)
        return prior + stats.multivariate_normal.logpdf(EFFECTS, cov=covariance)

    density = np.exp([log_joint(tau) for tau in np.exp(grid)])
    return grid, density / integrate.trapezoid(density, grid)


def tau_quantiles(grid: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(LEVELS, integrate.cumulative_trapezoid(density, grid, initial=0), grid))


def heading(columns: list[str]) -> None:
    cost = f"{'seconds':>9}{'effective':>11}{'divergent':>11}"
    print(f"\n{'':20}{cost}" + "".join(f"{column:>10}" for column in columns), flush=True)


def row(name: str, result: Result | None, figures: np.ndarray) -> dict:
    """Print a line of a table, and return it."""
    cost = (
        f"{result.seconds:9.1f}{result.effective:11,.0f}{result.divergences:11}" if result else ""
    )
    print(f"{name:20}{cost:31}" + "".join(f"{figure:10.3f}" for figure in figures), flush=True)
    record = {field: getattr(result, field) for field in Result._fields[1:]} if result else {}
    return record | {"figures": np.asarray(figures, float).tolist()}


def plot(path: Path, exact: Result, nuts: Result, grid: np.ndarray, density: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    *funnels, marginal = figure.subplots(1, 3, sharey=True, width_ratios=[1, 1, 0.8])
    titles = "jaxmc: independent, exact draws", f"NUTS: {nuts.divergences} divergences"
    for axes, result, title, colour in zip(
        funnels, (exact, nuts), titles, ("C0", "C1"), strict=True
    ):
        log_tau = np.log(result.sites["tau"])
        offset = result.sites["theta"][:, 0] - result.sites["mu"]
        axes.plot(offset, log_tau, ".", color=colour, markersize=2, alpha=0.4)
        axes.set(xlabel="θ₁ − μ", xlim=(-25, 35), title=title)
        style = {"histtype": "step", "orientation": "horizontal", "color": colour, "linewidth": 1.3}
        marginal.hist(
            log_tau, np.arange(-12, 6, 0.25), density=True, label=title.split(":")[0], **style
        )
    funnels[0].set(ylabel="log τ", ylim=(-6, 3.8))
    marginal.plot(density, grid, "k", linewidth=0.9, label="quadrature")
    marginal.set(xlabel="density", title="The scale of the eight schools")
    marginal.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)


def hierarchy(key: Array, draws: int, path: Path) -> dict:
    data, (grid, density) = (EFFECTS, ERRORS), log_tau_by_quadrature()
    print(
        "Eight schools\n", jaxmc.explain(jaxmc.from_numpyro(eight_schools, *data), draws), sep="\n"
    )
    heading([f"tau {level:.0%}" for level in LEVELS])
    table, results = {"quadrature": row("quadrature", None, tau_quantiles(grid, density))}, {}
    non_centred = numpyro.handlers.reparam(eight_schools, {"theta": LocScaleReparam(0.0)})
    for name, method, model in (
        ("jaxmc", exactly, eight_schools),
        ("NUTS", by_nuts, eight_schools),
        ("NUTS, non-centred", by_nuts, non_centred),
    ):
        results[name] = result = method(key, model, data, draws)
        table[name] = row(name, result, np.quantile(result.sites["tau"], LEVELS))
    plot(path, results["jaxmc"], results["NUTS"], grid, density)
    return table


def regression(key: Array, draws: int) -> dict:
    features, labels, _ = posteriors.breast_cancer()
    data = np.column_stack([np.ones_like(labels), features]), labels
    print("\n\nBreast cancer: logistic regression on 30 features\n")
    print(jaxmc.explain(jaxmc.from_numpyro(logistic_regression, *data), draws))
    heading([f"mean w[{i}]" for i in range(4)])
    table, results = {}, []
    for name, method in (("jaxmc", exactly), ("NUTS", by_nuts)):
        results.append(result := method(key, logistic_regression, data, draws))
        table[name] = row(name, result, result.sites["weights"][:, :4].mean(0))
    first, second = (result.sites["weights"].mean(0) for result in results)
    variance = sum(result.sites["weights"].var(0) / result.effective for result in results)
    gap = float(np.max(np.abs(first - second) / np.sqrt(variance)))
    print(f"\nThe 31 means differ by at most {gap:.1f} standard errors.")
    return table | {"largest_gap": gap}


def run(out: Path, *, seed: int = 0, draws: int = 10_000) -> dict:
    first_key, second_key = jax.random.split(jax.random.key(seed))
    out.mkdir(parents=True, exist_ok=True)
    results = {
        "eight_schools": hierarchy(first_key, draws, out / "eight_schools.png"),
        "breast_cancer": regression(second_key, draws),
    }
    print("Times include compilation and warm-up. Every draw of jaxmc's is certified exact.")
    return results


if __name__ == "__main__":
    run(Path("results/demo"))
    print("The plot is in results/demo/eight_schools.png.")

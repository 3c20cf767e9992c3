"""The benchmarks' page of the manual, from their results."""

import os
import platform
import re
import string
from collections.abc import Callable
from pathlib import Path

import jax
from matplotlib.figure import Figure


def number(value: float | None) -> str:
    """Two significant digits, with k and M for large rates."""
    if value is None:
        return ""
    unit, suffix = (1e6, " M") if value >= 1e6 else (1e3, " k") if value >= 1e4 else (1, "")
    return f"{float(f'{value / unit:.2g}'):,g}{suffix}"


def table(rows: list[dict], columns: dict[str, str | Callable[[dict], str]]) -> str:
    def cell(row: dict, column: str | Callable[[dict], str]) -> str:
        value = column(row) if callable(column) else row.get(column)
        if isinstance(value, int):
            return f"{value:,}"
        return value if isinstance(value, str) else number(value)

    lines = [list(columns), ["---"] * len(columns)]
    lines += [[cell(row, column) for column in columns.values()] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def hardware() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = f"{os.cpu_count()} cores of {found.group(1) if found else platform.machine()}"
    where = (
        f"{host}, with no GPU" if device.platform == "cpu" else f"{device.device_kind} and {host}"
    )
    return f"{where}, JAX {jax.__version__}"


def machines(by_section: dict[str, str]) -> str:
    """The hardware of the page. If there are several machines, each lists its sections."""
    sections: dict[str, list[str]] = {}
    for name, machine in by_section.items():
        sections.setdefault(machine, []).append(f"`{name}`")
    if len(sections) == 1:
        return next(iter(sections))
    return " and ".join(f"{machine} ({', '.join(names)})" for machine, names in sections.items())


def plot(results: dict[str, list[dict]], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.1))
    fewest = min(row["draws"] for row in results["regression"])
    rows = [row for row in results["regression"] if row["draws"] == fewest]
    dims = [row["dim"] for row in rows]
    for name, label in (("jaxmc", "jaxmc, exact draws"), ("nuts", "NUTS, effective draws")):
        left.loglog(dims, [row[name] for row in rows], "o-", label=label)
    for row in rows:
        place = row["dim"], row["jaxmc"]
        label, shift = f"{number(row['ratio'])}×", (16, 6) if row["ratio"] >= 1 else (-14, -14)
        left.annotate(label, place, shift, textcoords="offset points", ha="center")
    left.margins(0.12)
    left.set(xlabel="dimension", ylabel="per second", xticks=dims, title="Logistic regression")
    left.xaxis.set_major_formatter("{x:g}")
    left.minorticks_off()
    left.legend(frameon=False)

    ratios = {
        f"{row['model'].split(',')[0]} / NUTS": row["ratio"] for row in results["first_answer"]
    }
    ratios |= {
        f"many regressions, d = {row['dim']} / NUTS": row["ratio"]
        for row in results["many_regressions"]
        if "ratio" in row
    }
    ratios |= {
        f"many targets, d = {row['dim']} / C++": row["ratio"] for row in results["many_targets"]
    }
    ratios |= {
        f"{row['target']} / {row['peer'].split(' (')[0]}": row["ratio"]
        for row in results["many_draws"]
        # NUTS does not mix between these modes, and its ratios would dwarf the rest.
        if "peer_weight" not in row
    }
    colors = ["C0" if ratio >= 1 else "C3" for ratio in ratios.values()]
    bars = right.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colors)
    right.bar_label(bars, [f"{number(ratio)}×" for ratio in ratios.values()], padding=3)
    right.axvline(1, color="k", linewidth=0.8)
    right.invert_yaxis()
    right.tick_params(axis="y", labelsize=8)
    right.set(xscale="log", xlabel="jaxmc's rate over the peer's", title="Other comparisons")
    right.set_xlim(min(1, *ratios.values()) / 3, max(1, *ratios.values()) * 3)
    right.xaxis.set_major_formatter("{x:g}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def plot_rows(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    lines = [
        (left, "jaxmc_seconds", "C0o-", "jaxmc, 4,000 draws with compilation"),
        (left, "nuts_seconds", "C1o-", "NUTS, the same"),
        (left, "setup_seconds", "C0s--", "jaxmc, the set-up once compiled"),
        (right, "jaxmc", "C0o-", None),
    ]
    for axes, name, style, label in lines:
        points = [(row["rows"], row[name]) for row in rows if name in row]
        axes.semilogx(*zip(*points, strict=True), style, label=label)
    left.set(xlabel="rows", ylabel="seconds", yscale="log", title="The first answer")
    left.legend(frameon=False)
    right.set(xlabel="rows", ylabel="draws per second", title="Once the envelope is built")
    right.set_ylim(0, 1.15 * max(row["jaxmc"] for row in rows))
    right.yaxis.set_major_formatter(lambda value, _: number(value))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _many_rows(rows: list[dict] | None, docs: Path) -> str:
    """That section's table and plot."""
    if rows is None:
        return "No figures are stored: `make benchmarks ONLY=rows` measures them."
    plot_rows(rows, docs / "figures" / "rows.png")
    columns: dict = {
        "Rows": "rows",
        "jaxmc, first call, s": "jaxmc_seconds",
        "NUTS, first call, s": "nuts_seconds",
        "Ratio of times": "time_ratio",
        "NUTS, effective draws": "nuts_effective",
        "Peak memory, GB": "peak_gb",
        "Set-up, s": "setup_seconds",
        "Draws/s": "jaxmc",
        "Acceptance": "acceptance",
    }
    picture = "![Time and the rate of draws against the number of rows](figures/rows.png)"
    return f"{table(rows, columns)}\n\n{picture}"


def _on_a_gpu(rows: list[dict] | None, card: str) -> str:
    """That section's tables."""
    if rows is None:
        return "No figures are stored: on a GPU, `make benchmarks ONLY=gpu` measures them."
    compiled: dict = {
        "Task": "task",
        "jaxmc, ms": "jaxmc_ms",
        "Peer": "peer",
        "Peer, ms": "peer_ms",
        "Speed-up": "speedup",
        "Compile, s": "compile_seconds",
    }
    first: dict = {
        "Model": "model",
        "jaxmc, first call, s": "jaxmc_seconds",
        "NUTS, first call, s": "nuts_seconds",
    }
    parts = (
        f"Measured on {card}.",
        table([row for row in rows if "task" in row], compiled),
        "The first answers, measured as above but while those programs compile on other cores:",
        table([row for row in rows if "model" in row], first),
    )
    return "\n\n".join(parts)


def write(results: dict[str, list[dict]], measured_on: str, docs: Path, card: str = "") -> str:
    """Write the page and its figure into `docs`, and return the page."""
    layouts: dict[str, dict] = {
        "first_answer": {
            "Model": "model",
            "d": "dim",
            "jaxmc, first call, s": "jaxmc_seconds",
            "NUTS, first call, s": "nuts_seconds",
            "Ratio of times": "time_ratio",
            "jaxmc, draws/s": "jaxmc",
            "NUTS, effective/s": "nuts",
            "Ratio of rates": "ratio",
        },
        "audit": {
            "Model": "model",
            "First answer, s": "first_seconds",
            "Over that with no audit": "first_ratio",
            "10,000 draws, s": "later_seconds",
            "Over that with no audit ": "later_ratio",
        },
        "nonlinear": {
            "Model": "model",
            "d": "dim",
            "jaxmc, s": "jaxmc_seconds",
            "Status": lambda row: f"`{row['status']}`",
            "NUTS, s": "nuts_seconds",
            "NUTS, effective draws": "nuts_effective",
        },
        "evidence": {
            "Problem": "problem",
            "d": "dim",
            "log Z": lambda row: f"{row['log_z']:.3f}",
            "jaxmc": lambda row: f"{row['jaxmc']:.3f} ± {row['jaxmc_error']:.3f}",
            "First call, s": "jaxmc_seconds",
            "Again, s": "again_seconds",
            "Sure bracket": lambda row: f"[{row['lower']:.3f}, {row['upper']:.3f}]",
            "Its time, s": "bracket_seconds",
            "dynesty": lambda row: f"{row['dynesty']:.2f} ± {row['dynesty_error']:.2f}",
            "dynesty, s": "dynesty_seconds",
        },
        "many_regressions": {
            "Targets": "targets",
            "Rows": "rows",
            "d": "dim",
            "jaxmc, targets/s": "jaxmc",
            "NUTS, targets/s": "nuts",
            "Ratio": "ratio",
            "Acceptance": "acceptance",
            "Compile, s": "compile_seconds",
        },
        "many_targets": {
            "d": "dim",
            "jaxmc, draws/s": "jaxmc",
            "C++, draws/s": "cpp",
            "Ratio": "ratio",
            "Steps": "steps",
            "First call compiles, s": "compile_seconds",
        },
        "scaling": {"Targets": "targets", "Seconds": "seconds", "Peak memory, GB": "peak_gb"},
        "many_draws": {
            "Target": "target",
            "jaxmc, draws/s": "jaxmc",
            "Peer": "peer",
            "Peer, per s": "peer_rate",
            "Ratio": "ratio",
        },
        "regression": {
            "d": "dim",
            "Draws": "draws",
            "jaxmc, draws/s": "jaxmc",
            "Faster NUTS, effective/s": "nuts",
            "blackjax": "blackjax",
            "nutpie": "nutpie",
            "Ratio": "ratio",
            "Acceptance": "acceptance",
            "Compile, s": "compile_seconds",
            "Largest gap of means, in sd": "mean_gap_in_sd",
        },
        "categorical": {
            "Task": "task",
            "Logits": lambda row: " × ".join(f"{n:,}" for n in row["shape"]),
            "dtype": "dtype",
            "jaxmc, ms": "jaxmc_ms",
            "Peer, ms": "jax_ms",
            "Speed-up": "speedup",
            "Time in `max` passes": "max_passes",
        },
        "tokens": {
            "Task": "task",
            "Peer": "peer",
            "jaxmc, ms": "jaxmc_ms",
            "Peer, ms": "peer_ms",
            "Speed-up": "speedup",
            "In CPU time": "cpu_speedup",
            "Time in `max` passes": "max_passes",
        },
        "networks": {
            "Target": "target",
            "d": "dim",
            "Steps": "steps",
            "`sample`, ms": "sample_ms",
            "SIR, ms": "sir_ms",
            "Over SIR's": "ratio",
            "Over `astar`'s": "over_astar",
            "Compiling, over SIR's": "compile_ratio",
            "With gradient, over without": "gradient_ratio",
        },
        "round_trips": {"Workload": "workload", "Round trips": "round_trips"},
        "gradient_cost": {
            "Estimator": "estimator",
            "Draws": "draws",
            "Parameters of the": "parameters",
            "Value, ms": "value_ms",
            "With gradient, ms": "value_and_gradient_ms",
            "Ratio": "ratio",
        },
        "gradient_noise": {
            "Coefficients": "dimension",
            "Loss": "loss",
            "Score function, ms": "score_ms",
            "`expectation`: variance": "expectation_gain",
            "and times cost": "expectation_net_gain",
            "Through draws: variance": "draws_gain",
            "and times its cost": "draws_net_gain",
        },
    }
    fields = {name: table(results[name], columns) for name, columns in layouts.items()}
    fields["rows"] = _many_rows(results.get("rows"), docs)
    fields["gpu"] = _on_a_gpu(results.get("gpu"), card)
    weighed = [row for row in results["many_draws"] if "peer_weight" in row]
    fields["weights"] = table(
        weighed,
        {
            "Target": "target",
            "Quadrature": "right_weight",
            "jaxmc": "jaxmc_weight",
            "NUTS": "peer_weight",
        },
    )
    template = string.Template(Path(__file__).with_name("page.md.in").read_text("utf-8"))
    page = template.substitute(fields, hardware=measured_on)
    plot(results, docs / "figures" / "benchmarks.png")
    (docs / "benchmarks.md").write_text(page, "utf-8")
    return page

"""The kinds of plot. Each takes the jobs with their rows, and reads draws only if it needs them."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc.runner import catalogue, report
from jaxmc.runner.config import Plot
from jaxmc.runner.folder import Folder
from jaxmc.runner.methods import Arrays
from jaxmc.runner.plan import Job, Plan, file_name, method_name, settings

# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv"
_MOST_PANELS = 24
_AXIS_LABELS = {"steps": "mean steps per draw", "distance": "Kolmogorov distance from exact draws"}
_MARK_LABELS = {"steps": " printed in the paper", "distance": " the limit of chance (95%)"}
_STYLE = {
    "text.parse_math": False,  # A name from a config is plain text.
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "grid.color": "0.92",
    "axes.axisbelow": True,
    "savefig.dpi": 200,
    "figure.constrained_layout.use": True,
}


class Result(NamedTuple):
    job: Job
    row: dict
    folder: Folder

    def arrays(self) -> Arrays:
        arrays = self.folder.load(self.row["file"])
        assert arrays is not None
        return arrays

    @property
    def fixed_depth(self) -> bool:
        return self.job.method.name == catalogue.FIXED_DEPTH

    @property
    def method(self) -> str:
        return self.job.method_label + (" (not all exact)" if report.failures(self.row) else "")


def _grouped(results: Iterable[Result], key: Callable[[Result], Any]) -> dict[Any, list[Result]]:
    groups: dict[Any, list[Result]] = {}
    for result in results:
        groups.setdefault(key(result), []).append(result)
    return groups


def _look(index: int) -> dict[str, Any]:
    return {"color": _COLORS[index % len(_COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def _legend(axes: Axes, **options: Any) -> None:
    # Matplotlib hides a label that starts with an underscore, so every label starts with a space.
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, **options)


def _log_scale(axes: Axes, which: str) -> None:
    """Call it after drawing. Its labels are plain numbers, as mathematical text is off."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    subs = (1,) if high > 300 * low else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=12))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _panels(figure: Figure, results: list[Result]) -> list[tuple[Axes, list[Result]]]:
    """One panel for each case."""
    cases = list(_grouped(results, lambda result: result.job.case).values())
    if len(cases) > _MOST_PANELS:
        figure.supxlabel(f"The first {_MOST_PANELS} of {len(cases)} problems")
        cases = cases[:_MOST_PANELS]
    columns = min(len(cases), 2 if len(cases) == 4 else 3)
    rows = math.ceil(len(cases) / columns)
    figure.set_size_inches(max(4.8, 3.3 * columns), 0.5 + 2.7 * rows)
    return [
        (figure.add_subplot(rows, columns, number, title=own[0].job.case.label), own)
        for number, own in enumerate(cases, 1)
    ]


def _means(results: list[Result], field: str) -> tuple[list[float], list[float]]:
    measures = [result.row[field] for result in results]
    return [m["mean"] for m in measures], [m["stderr"] or 0.0 for m in measures]


def _mark(result: Result, field: str) -> float | None:
    """What its mean is to be held against."""
    return result.row["printed_steps"] if field == "steps" else result.row[field]["chance"]


def _by_case(figure: Figure, results: list[Result], plot: Plot) -> None:
    cases = list(_grouped(results, lambda result: result.job.case))
    methods = _grouped(results, lambda result: result.method)
    figure.set_size_inches(6.4, min(1.2 + 0.35 * len(cases), 40))
    axes, marks = figure.add_subplot(), []
    for index, (label, own) in enumerate(methods.items()):
        shift = 0.6 * ((index + 0.5) / len(methods) - 0.5)
        places = [cases.index(result.job.case) + shift for result in own]
        means, errors = _means(own, plot.kind)
        axes.errorbar(means, places, xerr=errors, ls="", label=f" {label}", **_look(index))
        marks += [(_mark(result, plot.kind), y) for result, y in zip(own, places, strict=True)]
    if marks := [point for point in marks if point[0]]:
        axes.plot(*zip(*marks, strict=True), "k|", markersize=8, label=_MARK_LABELS[plot.kind])
    axes.set_yticks(range(len(cases)), [case.label for case in cases])
    axes.set(ylim=(len(cases) - 0.5, -0.5), xlabel=plot.x_label or _AXIS_LABELS[plot.kind])
    axes.grid(axis="x")
    if any(_means(results, plot.kind)[0]):
        _log_scale(axes, "x")
    figure.legend(loc="outside upper right", ncols=min(4, len(methods) + 1), fontsize=8)


def _measure(figure: Figure, results: list[Result], plot: Plot) -> None:
    """Mean steps or distances, with standard errors: for each case, or against a setting."""
    if plot.x is None:
        return _by_case(figure, results, plot)

    def chosen(result: Result) -> dict:
        return result.job.case.chosen | result.job.method.options

    def curve(result: Result) -> str:
        """Its name: all but `x` that tells this result from the others."""
        own = {k: v for k, v in chosen(result).items() if k in varying and k != plot.x}
        problem = [result.job.case.problem.label] if len(problems) > 1 else []
        method = method_name(result.job.method, (other.job.method for other in results))
        return ", ".join([*problem, method, *settings(own)])

    results = [result for result in results if plot.x in chosen(result)]
    problems = {result.job.case.problem.label for result in results}
    varying = {
        key
        for own in _grouped(results, lambda result: result.job.method.name).values()
        for key in itertools.chain(*map(chosen, own))
        if len({repr(chosen(result).get(key)) for result in own}) > 1
    }
    values = [chosen(result)[plot.x] for result in results]
    numeric = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    figure.set_size_inches(4.8, 3.4)
    axes = figure.add_subplot(xlabel=plot.x_label or plot.x, ylabel=_AXIS_LABELS[plot.kind])
    for index, (label, own) in enumerate(_grouped(results, curve).items()):
        if numeric:
            own.sort(key=lambda result: chosen(result)[plot.x])
        x = [chosen(result)[plot.x] if numeric else str(chosen(result)[plot.x]) for result in own]
        note = " (not all exact)" if any(report.failures(result.row) for result in own) else ""
        axes.errorbar(x, *_means(own, plot.kind), label=f" {label}{note}", **_look(index))
    if plot.kind == "distance" and results:
        chance = max(result.row["distance"]["chance"] for result in results)
        axes.axhline(chance, color="0.3", linewidth=0.8, ls="--", label=_MARK_LABELS[plot.kind])
    if numeric and values and 0 < 30 * min(values) <= max(values):
        _log_scale(axes, "x")
    elif all(type(value) is int for value in values):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if any(_means(results, plot.kind)[0]):
        _log_scale(axes, "y")
    axes.grid()
    _legend(axes)


def _draws(figure: Figure, results: list[Result], plot: Plot) -> None:
    """The histogram of the first coordinate, in the first instance."""
    for axes, own in _panels(figure, results):
        samples, name = [], "value"
        for result in own:
            arrays = result.arrays()
            name, leaf = next(iter(report.values(arrays).items()))
            first = leaf[0].reshape(leaf.shape[1], -1)[:, 0]
            kept = arrays.get("status", [0])[0] <= int(result.fixed_depth)
            samples.append(first[kept & np.isfinite(first)])
            name += "[0]" * (leaf.ndim - 2)
        axes.set(xlabel=plot.x_label or "x" + name.removeprefix("value"), ylabel="share of draws")
        pooled = np.concatenate(samples)
        if not len(pooled):
            axes.text(0.5, 0.5, "no certified draws", ha="center", transform=axes.transAxes)
            continue
        # Heavy tails would squeeze the bulk into one bin.
        low, high = np.quantile(pooled.astype(float), (0.001, 0.999), method="nearest")
        if pooled.dtype.kind in "iu" and high - low < 100:
            edges = np.arange(low - 0.5, high + 1)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        else:
            edges = np.histogram_bin_edges(
                [low, high], min(80, 5 + math.isqrt(len(samples[0]) // 9))
            )
        for index, (result, sample) in enumerate(zip(own, samples, strict=True)):
            shares = np.histogram(sample, edges)[0] / result.row["draws"]
            far = f": distance {far['mean']:.2g}" if (far := result.row.get("distance")) else ""
            axes.stairs(shares, edges, color=_look(index)["color"], label=f" {result.method}{far}")
        _legend(axes)


def _survival(figure: Figure, results: list[Result], plot: Plot) -> None:
    """P(steps > k). A geometric law is a straight line."""
    for axes, own in _panels(figure, results):
        geometric = []
        for index, result in enumerate(own):
            steps = np.sort(result.arrays()["steps"].ravel())
            # The last few draws say little. Methods take turns, so that their marks stay apart.
            reach = steps[-min(20, math.isqrt(len(steps)))]
            k = np.unique((reach * (np.arange(16) + index / len(own)) / 16).astype(int))
            above = 1 - np.searchsorted(steps, k, "right") / len(steps)
            axes.plot(k, above, ls="", fillstyle="none", label=f" {result.method}", **_look(index))
            if result.job.method.name in ("rejection", "perturbation") and len(steps) > 1:
                lawful = result.row["instances"] == 1 and not report.failures(result.row)
                geometric += [(result.row["steps"]["mean"], reach)] if lawful else []
        if geometric:
            rho, k = 1 / np.mean(geometric, 0)[0], np.arange(np.max(geometric, 0)[1] + 1)
            label = f" geometric fit, ρ = {rho:.2g}"
            axes.plot(k, (1 - rho) ** k, color="0.3", linewidth=0.8, zorder=1, label=label)
        axes.set(xlabel=plot.x_label or "k", ylabel="P(steps > k)")
        _log_scale(axes, "y")
        axes.grid()
        _legend(axes, loc="lower left", handlelength=1.0, handletextpad=0.2)


def _differs(guess: Arrays, exact: Arrays) -> np.ndarray:
    """Two programs may round one point differently."""
    pairs = ((leaf, exact[name]) for name, leaf in report.values(guess).items())
    far = (~np.isclose(a, b, rtol=1e-5 * (a.dtype.kind == "f"), atol=1e-7) for a, b in pairs)
    return np.any([each.reshape(*each.shape[:2], -1).any(2) for each in far], 0)


def _error(figure: Figure, results: list[Result], plot: Plot) -> None:
    """Two upper bounds on the total variation between fixed-depth A* and the target."""
    for axes, own in _panels(figure, results):
        exact = [r for r in own if r.job.method.name == "astar" and not report.failures(r.row)]
        measures: dict[str, Callable] = {"not certified": lambda arrays: arrays["status"] != 0}
        if exact:
            measures["not the exact draw"] = functools.partial(_differs, exact=exact[0].arrays())
        fixed = sorted((r for r in own if r.fixed_depth), key=lambda r: r.row["options"]["depth"])
        widths = _grouped(fixed, lambda result: result.row["options"].get("width", 1))
        curves, drawn = itertools.product(widths.items(), measures.items()), False
        for index, ((width, series), (label, measure)) in enumerate(curves):
            shares = [report.mean_and_error(measure(result.arrays())) for result in series]
            means = [share["mean"] or math.nan for share in shares]
            errors = [share["stderr"] or 0.0 for share in shares]
            depths = [result.row["options"]["depth"] for result in series]
            label += f", width={width}" * (len(widths) > 1)
            axes.errorbar(depths, means, errors, label=f" {label}", **_look(index))
            drawn |= any(share["mean"] for share in shares)
        axes.set(xlabel=plot.x_label or "depth", ylabel="share of draws")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        if drawn:
            _log_scale(axes, "y")
        axes.grid()
        _legend(axes)


#: Each kind, and the field that a result needs to appear in it. Bare values have no steps.
_KINDS = {
    "steps": (_measure, "steps"),
    "distance": (_measure, "distance"),
    "draws": (_draws, "draws"),
    "survival": (_survival, "steps"),
    "error": (_error, "steps"),
}


def draw_all(plan: Plan, folder: Folder) -> list[str]:
    """Save the plots of a finished run, and return their names."""
    pairs = zip(plan.jobs, folder.summary["results"], strict=True)
    results, names = [Result(job, row, folder) for job, row in pairs], []
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for number, plot in enumerate(plan.plots, 1):
            figure, (draw, field) = Figure(), _KINDS[plot.kind]
            if not (shown := [result for result in results if result.row.get(field)]):
                continue
            draw(figure, shown, plot)
            if plot.title:
                figure.suptitle(plot.title)
            names.append(f"plots/{file_name(number, plot.title or plot.kind)}.png")
            with folder.writing(names[-1]) as file:
                figure.savefig(file, format="png")
    return names

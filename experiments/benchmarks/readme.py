"""The README's tables of speed, from the benchmarks' results."""

import re

from experiments.benchmarks.report import number, table

_TABLES = re.compile(r"(?<=<!-- speed: written by make benchmarks -->\n).*?(?=<!-- end -->)", re.S)


def _span(values: list[float]) -> str:
    low, high = number(min(values)), number(max(values))
    return low if low == high else f"{low} to {high}"


def _verdict(speedups: list[float]) -> str:
    """A loss is in bold. The benchmarks cannot tell a tenth either way from a tie."""
    if all(1 / 1.1 < speedup < 1.1 for speedup in speedups):
        return "about as fast"
    if min(speedups) >= 1:
        return f"{_span(speedups)}× faster"
    if max(speedups) <= 1:
        return f"**{_span([1 / speedup for speedup in speedups])}× slower**"
    return f"{number(max(speedups))}× faster to **{number(1 / min(speedups))}× slower**"


def _first_answers(results: dict[str, list[dict]]) -> str:
    groups = {row["model"]: [row] for row in results["first_answer"]}
    for row in [row for row in results.get("rows", []) if "nuts_seconds" in row][-1:]:
        groups[f"Logistic regression, {row['rows']:,} rows"] = [row]
    small = results["nonlinear"]
    groups[f"{len(small)} small nonlinear models: curves, mixtures, time series"] = small
    rows = [
        {
            "Model": name,
            "Unknowns": _span([row["dim"] for row in group]),
            "jaxmc": _span([row["jaxmc_seconds"] for row in group]) + " s",
            "NUTS": _span([row["nuts_seconds"] for row in group]) + " s",
            "jaxmc is": _verdict([row["nuts_seconds"] / row["jaxmc_seconds"] for row in group]),
        }
        for name, group in groups.items()
    ]
    return table(rows, {name: name for name in rows[0]})


def _rates(results: dict[str, list[dict]]) -> str:
    nuts, fewest = "NUTS's effective draws", min(row["draws"] for row in results["regression"])
    first = results["first_answer"]
    tasks = [(f"The first {len(first)} models above", nuts, first)]
    tasks += [
        (f"{fewest:,} draws from a logistic regression, {row['dim']} unknowns", nuts, [row])
        for row in results["regression"]
        if row["draws"] == fewest
    ]
    many = [row for row in results["many_regressions"] if "ratio" in row]
    tasks += [
        (
            f"A draw from each of {_span([row['targets'] for row in many])} small regressions",
            "a warm-up of NUTS for each",
            many,
        )
    ]
    rows = [(task, peer, [row["ratio"] for row in group]) for task, peer, group in tasks]
    top_p = next(row for row in results["tokens"] if row["task"].startswith("`top_p"))
    rows += [("Top-p draws of tokens", "a sort and `jax.random.categorical`", [top_p["speedup"]])]
    lines = [{"Task": a, "Compared with": b, "jaxmc is": _verdict(c)} for a, b, c in rows]
    return table(lines, {name: name for name in lines[0]})


def updated(readme: str, stored: dict[str, dict]) -> str:
    """The text of the README, with tables from the contents of benchmarks.json."""
    results = {name: section["rows"] for name, section in stored.items()}
    used = "first_answer", "nonlinear", "regression", "many_regressions", "tokens"
    machines = "; ".join(dict.fromkeys(stored[name]["hardware"] for name in used))
    parts = (
        "The time from a numpyro model to 4,000 draws, compilation included:",
        _first_answers(results),
        "Once both sides are compiled:",
        _rates(results),
        f"Measured on {machines}.",
    )
    return _TABLES.sub(lambda _: "\n" + "\n\n".join(parts) + "\n\n", readme)

"""The problems and methods that a config can name."""

from typing import Any, NamedTuple

from jaxmc import problems
from jaxmc.runner.values import Choice


class Sampler(NamedTuple):
    """A sampler of `jaxmc`: its name in tables and plots, and the options that a config may set."""

    label: str
    options: dict[str, range]


_BUDGET = {"max_steps": range(1, 10**9 + 1)}
_WIDTH = {"width": range(1, 2**20 + 1)}

FIXED_DEPTH = "astar_fixed_depth"
SAMPLERS = {
    "sample": Sampler("sample", _BUDGET | {"max_regions": range(1, 2**24 + 1)}),
    "astar": Sampler("A*", _WIDTH | _BUDGET),
    FIXED_DEPTH: Sampler("fixed-depth A*", {"depth": range(1, 2**20 + 1)} | _WIDTH),
    "os_star": Sampler("OS*", _BUDGET),
    "rejection": Sampler("REJ", _BUDGET),
    "perturbation": Sampler("PER", _BUDGET),
}
OPTIONS = sorted({option for sampler in SAMPLERS.values() for option in sampler.options})
METHODS = Choice(tuple(SAMPLERS), tuple((s.label, name) for name, s in SAMPLERS.items()))

_DATA = {"data": Choice(("table", "appendix"))}
_BOUNDS = {"bounds": Choice(("paper", "auto"))}

#: The functions of `jaxmc.problems`, with the values that their parameters may take.
PROBLEMS: dict[str, dict[str, Any]] = {
    "clutter": {"dim": range(1, 1001)} | _DATA | _BOUNDS,
    "robust_regression": {"n": range(2, 10**7 + 1)} | _DATA | _BOUNDS,
    "ising": {"n": range(1, 1001)} | _BOUNDS,
}


def printed_steps(problem: str, arguments: dict, method: str, options: dict) -> float | None:
    """The mean in the paper's Table 1, if this is one of its settings."""
    if problem not in PROBLEMS or arguments["bounds"] != "paper":
        return None
    if arguments.get("data") == "appendix":
        return None
    if method != "os_star" and (method, options.get("width")) != ("astar", 1):
        return None
    size = arguments["dim" if problem == "clutter" else "n"]
    return problems.TABLE_1.get((problem, size), {}).get(method)

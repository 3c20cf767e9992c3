"""The config format. Reading a config checks its form, and runs none of the user's code."""

import dataclasses
import itertools
import pathlib
from collections.abc import Iterable
from typing import Any

from jaxmc.runner import catalogue
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.reading import Table, match, read_toml
from jaxmc.runner.sources import Function
from jaxmc.runner.values import Choice, convert, printable

FORMAT_VERSION = 1
MOST_JOBS = 10_000

_COUNT = range(1, 2**31)
_PRECISIONS = Choice(("float32", "float64"), (("single", "float32"), ("double", "float64")))
_DEVICES = Choice(("auto", "cpu", "gpu", "tpu"), (("cuda", "gpu"), ("rocm", "gpu")))
_PLOTS = Choice(("steps", "draws", "survival", "error", "distance"))

_COMMON_KEYS = ("format_version", "seed", "precision", "device")
_SWEEP_KEYS = ("draws", "block", "problems", "methods", "plots")
_TOP_KEYS = (*_COMMON_KEYS, *_SWEEP_KEYS, "script")
_MISPLACED = dict.fromkeys(_TOP_KEYS, "It belongs at the top, above the first [table].")
_SCRIPTS_ONLY = {"sweep": "It belongs under [script]. A problem's lists of parameters are swept."}


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    label: str
    parameters: dict
    instances: int
    draws: int  # from each instance
    function: Function | None  # None for a problem of the paper


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    options: dict
    function: Function | None = None  # None for a sampler of jaxmc


@dataclasses.dataclass(frozen=True)
class Plot:
    kind: str
    x: str | None = None
    x_label: str | None = None
    title: str | None = None


@dataclasses.dataclass(frozen=True)
class Script:
    function: Function
    parameters: dict
    sweep: dict


@dataclasses.dataclass(frozen=True)
class Config:
    """Either a `script`, or every method on every problem."""

    path: pathlib.Path
    seeds: tuple[int, ...]
    precision: str
    device: str
    script: Script | None = None
    block: int | None = None
    problems: tuple[Problem, ...] = ()
    methods: tuple[Method, ...] = ()
    plots: tuple[Plot, ...] = ()

    @property
    def functions(self) -> list[Function]:
        """The user's code that it names."""
        owners: list = [self.script] if self.script else [*self.problems, *self.methods]
        return [owner.function for owner in owners if owner.function]

    def record(self, **parts: Any) -> dict:
        """The settings for the summary, followed by those of its kind of config."""
        seed = self.seeds if len(self.seeds) > 1 else self.seeds[0]
        common = {"seed": seed, "precision": self.precision, "device": self.device}
        return {"format_version": FORMAT_VERSION, **common, **parts}


def _entry(item: Any, place: str, keys: tuple[str, ...], hints: dict | None = None) -> Table:
    """A table, for which its name alone may stand."""
    content = {keys[0]: item} if isinstance(item, str) else item
    return Table(content, place, keys, _MISPLACED | _SCRIPTS_ONLY | (hints or {}))


def _text(table: Table, key: str) -> str | None:
    text = table.get(key, str)
    return printable(text) if text else None


def _names_a_file(name: Any) -> bool:
    return isinstance(name, str) and (":" in name or ".py" in name.casefold())


def _problem(item: Any, place: str, draws: int, folder: pathlib.Path) -> Problem:
    hints = {
        name: f"Write parameters = {{ {name} = ... }}."
        for name in itertools.chain(*catalogue.PROBLEMS.values())
    }
    table = _entry(item, place, ("name", "label", "parameters", "instances", "draws"), hints)
    name, function = table.require("name", str), None
    if _names_a_file(name):
        function = Function.find(name, folder, table.at("name"))
        name, label = function.reference, function.name
    else:
        name = label = table.get("name", Choice(tuple(catalogue.PROBLEMS)))
    instances, draws = table.get("instances", _COUNT, 1), table.get("draws", _COUNT, draws)
    if instances * draws not in _COUNT:
        raise RunnerError(f"{place}: instances * draws must be at most {_COUNT[-1]:,}.")
    label = _text(table, "label") or label
    return Problem(name, label, table.get("parameters", dict, {}), instances, draws, function)


def combinations(axes: dict[str, list], place: str) -> list[dict]:
    """Every choice of one value for each name. The last name varies fastest."""
    count = 1
    for name, values in axes.items():
        count, at = count * len(values), f"{place}.{name}".lstrip(".")
        if not values:
            raise RunnerError(f"{at}: the list to sweep is empty.")
        if count > MOST_JOBS:
            raise RunnerError(f"{at}: the sweep has more than {MOST_JOBS:,} combinations.")
        if len(set(map(repr, values))) < len(values):
            raise RunnerError(f"{at}: a value is listed twice.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _methods(item: Any, place: str, folder: pathlib.Path) -> list[Method]:
    """The options of a user's own method are swept later, when its signature is known."""
    given = dict(item) if isinstance(item, dict) else {"name": item}
    if _names_a_file(name := given.pop(match("name", given), None)):
        function = Function.find(name, folder, place)
        return [Method(function.reference, given, function)]
    table = _entry(item, place, ("name", *catalogue.OPTIONS))
    name = table.require("name", catalogue.METHODS)
    options = catalogue.SAMPLERS[name].options
    for key in sorted(table.values.keys() - {"name", *options}):
        raise RunnerError(f"{table.at(key)}: {name} takes only {' and '.join(options)}.")
    if name == catalogue.FIXED_DEPTH:
        table.require("depth", Any)
    axes = {
        key: [convert(value, kind, table.at(key)) for value, _ in table.entries(key)]
        for key, kind in options.items()
        if key in table.values
    }
    return [Method(name, chosen) for chosen in combinations(axes, place)]


def compares(methods: Iterable[Method]) -> bool:
    """Whether there are methods of the user's, and samplers of jaxmc to hold them against."""
    return len({method.function is None for method in methods}) == 2


def _plot(item: Any, place: str) -> Plot:
    table = _entry(item, place, ("kind", "x", "x_label", "title"))
    kind = table.require("kind", _PLOTS)
    if kind not in ("steps", "distance") and "x" in table.values:
        raise RunnerError(f'{table.at("x")}: only plots of "steps" and of "distance" take x.')
    return Plot(kind, table.get("x", str), _text(table, "x_label"), _text(table, "title"))


def _script(top: Table, folder: pathlib.Path) -> Script:
    for key in sorted(top.values.keys() & set(_SWEEP_KEYS)):
        raise RunnerError(f"{key}: a config with a [script] has no such key.")
    table = _entry(top.values["script"], "script", ("run", "parameters", "sweep"))
    function = Function.find(table.require("run", str), folder, table.at("run"))
    return Script(function, table.get("parameters", dict, {}), table.get("sweep", dict, {}))


def _seeds(top: Table) -> tuple[int, ...]:
    given = top.values.get("seed", 0)
    entries = top.entries("seed") if isinstance(given, list) else [(given, "seed")]
    seeds = [convert(seed, range(2**32), place) for seed, place in entries]
    return tuple(chosen["seed"] for chosen in combinations({"seed": seeds}, ""))


def load(path: pathlib.Path) -> Config:
    content = read_toml(path)
    # The version comes first, because a later format may have keys that this one lacks.
    written = match("format_version", content)
    version = convert(content[written], int, written) if written else 1
    if version != FORMAT_VERSION:
        raise RunnerError(f"{written}: this jaxmc reads version {FORMAT_VERSION}, not {version}.")
    top, folder = Table(content, "", _TOP_KEYS, _SCRIPTS_ONLY), path.absolute().parent
    config = Config(
        path,
        _seeds(top),
        top.get("precision", _PRECISIONS, "float32"),
        top.get("device", _DEVICES, "auto"),
    )
    if "script" in top.values:
        return dataclasses.replace(config, script=_script(top, folder))
    if not top.entries("problems"):
        raise RunnerError("there is nothing to run. Add [[problems]], or a [script].")
    top.values.setdefault("methods", "sample")
    methods = tuple(each for entry in top.entries("methods") for each in _methods(*entry, folder))
    if not methods:
        raise RunnerError("methods: the list is empty.")
    top.values.setdefault("plots", ["steps", "draws"] + ["distance"] * compares(methods))
    draws = top.get("draws", _COUNT, 1000)
    return dataclasses.replace(
        config,
        block=top.get("block", range(1, 2**24 + 1)),
        problems=tuple(_problem(*entry, draws, folder) for entry in top.entries("problems")),
        methods=methods,
        plots=tuple(_plot(*entry) for entry in top.entries("plots")),
    )

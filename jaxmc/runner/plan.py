"""From a config to its jobs: one method on one problem, with one choice of parameters."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc import problems
from jaxmc.runner import catalogue, digests
from jaxmc.runner.config import MOST_JOBS, Config, Method, Plot, Problem
from jaxmc.runner.errors import RunnerError, blame
from jaxmc.runner.parameters import Keywords, signature
from jaxmc.runner.sources import require_distinct_modules
from jaxmc.runner.values import Choice, convert, printable, show
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem as Traced

_INSTANCE_KEYS, _DRAW_KEYS = 0, 1


def settings(values: dict) -> list[str]:
    """`name=value`, as plain text."""
    return [printable(f"{k}={v if isinstance(v, str) else show(v)}") for k, v in values.items()]


def file_name(number: int, text: str) -> str:
    """A name that is safe on every file system. The number keeps it distinct."""
    words = re.findall("[a-z0-9]+", text.casefold())
    return "-".join([f"{number:03}", *words])[:80].rstrip("-")


def _key(seed: int, *path: Any) -> Array:
    root = jax.random.key(np.uint32(seed), impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, path, root)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem with one choice of parameters."""

    number: int
    seed: int
    problem: Problem
    parameters: dict
    defaults: dict
    make: Callable
    place: str

    @property
    def label(self) -> str:
        return ", ".join([self.problem.label, *settings(self.parameters)])

    @property
    def keyed(self) -> bool:
        return "key" in signature(self.make).parameters

    def blamed(self) -> AbstractContextManager:
        files = self.problem.function.files if self.problem.function else ()
        return blame(f"{self.place} ({self.label})", files)

    def made(self, instance: Any) -> Target:
        """An instance has one key in all cases: a sweep over bounds sees the same data sets."""
        key = {"key": _key(self.seed, _INSTANCE_KEYS, instance)} if self.keyed else {}
        target = self.make(**key, **self.parameters)
        if not isinstance(target, Target):
            raise RunnerError(f"expected it to return a jaxmc.Target, not {type(target).__name__}.")
        return target

    def target(self, instance: Any) -> Target:
        """The target as a pytree that holds all its data, so that new data need no new program."""
        target = self.made(instance)
        traced = Traced.of(target, "")
        given = traced.given_bound, traced.given_split
        return Target(traced.density, target.base, (), *given, readout=traced.readout)

    def draw_key(self, instance: Any, piece: Any) -> Array:
        """All methods share it, so fixed-depth A* can be held against A*, draw by draw."""
        return _key(self.seed, _DRAW_KEYS, self.number, instance, piece)

    @functools.cached_property
    def traceable(self) -> bool:
        """Whether instances can be made on the devices, many at a time."""
        if not self.keyed:
            return False
        try:
            jax.eval_shape(jax.vmap(self.target), np.zeros(1, np.int32))
        except Exception:  # A true fault shows again when the instance is made eagerly.
            return False
        return True

    @property
    def on_device(self) -> bool:
        return self.problem.instances > 1 and self.traceable

    def digest(self) -> str | None:
        """A hash of the targets of all instances, or of the one program that makes them."""

        def ingredients(instance: Any) -> Any:
            return digests.ingredients(self.target(instance))

        if self.on_device:
            return digests.of_programs([Closure.trace(ingredients, (np.int32(0),), ())[0]])
        return digests.of_programs(map(ingredients, range(self.problem.instances)))


class Job(NamedTuple):
    name: str
    case: Case
    method: Method
    method_label: str


class Plan(NamedTuple):
    jobs: list[Job]
    plots: list[Plot]
    #: What makes two runs the same: the settings, the user's code, and the data that it loads.
    identity: dict
    #: The cases that have digests there.
    own_cases: list[Case]


def _cases(config: Config, stack: ExitStack) -> list[Case]:
    cases: list[Case] = []
    require_distinct_modules(config.functions)
    for number, problem in enumerate(config.problems, 1):
        place = f"problems[{number}]"
        if problem.function:
            make = stack.enter_context(problem.function.loaded())
        else:
            make = getattr(problems, problem.name)
        if jax.config.jax_enable_x64 != (config.precision == "float64"):  # type: ignore[attr-defined]
            raise RunnerError(f"{place}: the file sets jax_enable_x64. Set precision to match.")
        supplied = {"key": "The runner makes it from the seed."}
        keywords = Keywords(make, supplied, catalogue.PROBLEMS.get(problem.name))
        for chosen in keywords.sweep(problem.parameters, f"{place}.parameters"):
            cases.append(
                Case(len(cases), config.seed, problem, chosen, keywords.defaults, make, place)
            )
        if problem.instances > 1 and not cases[-1].keyed:
            raise RunnerError(
                f"{place}.instances: {problem.name} takes no key, so it has only one."
            )
        if len(cases) * len(config.methods) > MOST_JOBS:
            raise RunnerError(f"{place}: the config has more than {MOST_JOBS:,} results.")
    return cases


def _checked_data(case: Case) -> tuple[str | None, str | None]:
    """Its two digests. The paper's problems read no data, and need none.

    The numbers of a numpyro model's program are partly jaxmc's, and change between releases.
    """
    with case.blamed():
        target = case.target(0)
        if not case.problem.function:
            return "", None
        pair = [(digests.of_numbers(t), digests.of_programs([t])) for t in (target, case.target(0))]
        if pair[0] != pair[1]:
            raise RunnerError("two calls gave different data. Take randomness from `key` alone.")
        return None if isinstance(case.made(0).log_density, Closure) else pair[0][0], case.digest()


def _method_label(method: Method, methods: tuple[Method, ...]) -> str:
    """Its name, with the options that tell it from the others of that name."""
    peers = [other.options for other in methods if other.name == method.name]
    telling = {
        key: value
        for key, value in method.options.items()
        if key == "depth" or any(options.get(key) != value for options in peers)
    }
    return ", ".join([catalogue.SAMPLERS[method.name].label, *settings(telling)])


def _checked_plot(plot: Plot, place: str, cases: list[Case], methods: tuple[Method, ...]) -> Plot:
    if plot.kind == "error" and all(method.name != catalogue.FIXED_DEPTH for method in methods):
        raise RunnerError(f"{place}: this plot needs the method {catalogue.FIXED_DEPTH}.")
    if plot.x is None:
        return plot
    given = [*(case.parameters for case in cases), *(method.options for method in methods)]
    x = convert(plot.x, Choice(tuple(dict.fromkeys(k for g in given for k in g))), f"{place}.x")
    return dataclasses.replace(plot, x=x)


def _record(problem: Problem, cases: list[Case]) -> dict:
    return {
        "name": problem.name,
        "label": problem.label,
        "parameters": [case.parameters for case in cases if case.problem is problem],
        "instances": problem.instances,
        "draws": problem.draws,
    }


@contextmanager
def planned(config: Config) -> Iterator[Plan]:
    """Load the user's code, and build every target once, so that faults show before any work."""
    with ExitStack() as stack:
        cases, jobs = _cases(config, stack), list[Job]()
        plots = [
            _checked_plot(plot, f"plots[{number}]", cases, config.methods)
            for number, plot in enumerate(config.plots, 1)
        ]
        labels = [_method_label(method, config.methods) for method in config.methods]
        if len(set(labels)) < len(labels):
            raise RunnerError(f"methods: {max(labels, key=labels.count)} is listed twice.")
        for case in cases:
            for method, label in zip(config.methods, labels, strict=True):
                words = " ".join([case.label, method.name, *settings(method.options)])
                jobs.append(Job(file_name(len(jobs) + 1, words), case, method, label))
        data = {case: _checked_data(case) for case in cases}
        own = [case for case in cases if case.problem.function]
        identity = {
            "config": config.record(
                block=config.block,
                problems=[_record(problem, cases) for problem in config.problems],
                methods=[{"name": method.name, **method.options} for method in config.methods],
                plots=[dataclasses.asdict(plot) for plot in plots],
            ),
            "sources": {k: v for f in config.functions for k, v in f.digests().items()},
            "data": [data[case][0] for case in own],
            "targets": {"software": digests.software(), "digests": [data[case][1] for case in own]},
        }
        yield Plan(jobs, plots, identity, own)

"""From a config to its jobs: one method on one problem, with one choice of parameters and seed."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import problems
from jaxmc.runner import catalogue, digests
from jaxmc.runner.config import MOST_JOBS, Config, Method, Plot, Problem, compares
from jaxmc.runner.errors import RunnerError, blame
from jaxmc.runner.parameters import Keywords, signature
from jaxmc.runner.sources import Function, require_distinct_modules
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


def _key(seed: Any, *path: Any) -> Array:
    root = jax.random.key(jnp.uint32(seed), impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, path, root)


def draw_key(seed: Any, number: Any, instance: Any, piece: Any) -> Array:
    """All methods of a case share it, so fixed-depth A* can be held against A*, draw by draw."""
    return _key(seed, _DRAW_KEYS, number, instance, piece)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem with one choice of parameters, and one seed."""

    number: int  # the same for all seeds, so that each gives what it would give alone
    seed: int
    problem: Problem
    parameters: dict
    defaults: dict
    make: Callable
    place: str
    one_of_several_seeds: bool = False

    @property
    def chosen(self) -> dict:
        return self.parameters | ({"seed": self.seed} if self.one_of_several_seeds else {})

    @property
    def label(self) -> str:
        return ", ".join([self.problem.label, *settings(self.chosen)])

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

    @functools.cached_property
    def maker(self) -> Closure | None:
        """`target` as a program, if there are instances and the devices can make many at a time.

        Its numbers are data, so cases that differ only in the data of their targets share it.
        """
        if self.problem.instances == 1:
            return None
        try:
            maker, _ = Closure.trace(self.target, (np.int32(0),), ())
            jax.eval_shape(jax.vmap(maker), np.zeros(1, np.int32))
        except Exception:  # A true fault shows again when the instance is made eagerly.
            return None
        return maker.with_literals_as_data()

    def digest(self) -> str | None:
        """A hash of the targets of all instances, or of the one program that makes them."""

        def ingredients(instance: Any) -> Any:
            return digests.ingredients(self.target(instance))

        if self.maker:
            return digests.of_programs([Closure.trace(ingredients, (np.int32(0),), ())[0]])
        return digests.of_programs(map(ingredients, range(self.problem.instances)))


class Job(NamedTuple):
    name: str
    case: Case
    method: Method
    method_label: str
    function: Callable | None  # the user's own method

    def blamed(self) -> AbstractContextManager:
        if own := self.method.function:
            return blame(f"{own.place} ({self.method_label}, on {self.case.label})", own.files)
        return self.case.blamed()


class Plan(NamedTuple):
    jobs: list[Job]
    plots: list[Plot]
    #: What makes two runs the same: the settings, the user's code, and the data that it loads.
    identity: dict
    #: The cases that have digests there.
    own_cases: list[Case]


def _loaded(function: Function, config: Config, stack: ExitStack) -> Callable:
    fn = stack.enter_context(function.loaded())
    if jax.config.jax_enable_x64 != (config.precision == "float64"):  # type: ignore[attr-defined]
        raise RunnerError(
            f"{function.place}: the file sets jax_enable_x64. Set precision to match."
        )
    return fn


def _methods(config: Config, stack: ExitStack) -> Iterator[tuple[Method, Callable | None]]:
    """Each with one choice of options, and with its function if it is the user's."""
    for method in config.methods:
        if not (own := method.function):
            yield method, None
            continue
        fn = _loaded(own, config, stack)
        try:
            taken = signature(fn).bind_partial("key", "target", "shape").arguments
        except TypeError:
            raise RunnerError(f"{own.place}: {own.name} must take (key, target, shape).") from None
        keywords = Keywords(fn, dict.fromkeys(taken, "The runner supplies it."))
        for options in keywords.sweep(method.options, own.place):
            yield dataclasses.replace(method, options=options), fn


def _cases(config: Config, methods: int, stack: ExitStack) -> list[Case]:
    cases, seeds = list[Case](), config.seeds
    for number, problem in enumerate(config.problems, 1):
        place, own = f"problems[{number}]", problem.function
        make = _loaded(own, config, stack) if own else getattr(problems, problem.name)
        supplied = {"key": "The runner makes it from the seed."}
        keywords = Keywords(make, supplied, catalogue.PROBLEMS.get(problem.name))
        for chosen in keywords.sweep(problem.parameters, f"{place}.parameters"):
            rest = problem, chosen, keywords.defaults, make, place, len(seeds) > 1
            cases += [Case(len(cases) // len(seeds), seed, *rest) for seed in seeds]
            if len(cases) * methods > MOST_JOBS:
                raise RunnerError(f"{place}: the config has more than {MOST_JOBS:,} results.")
        if problem.instances > 1 and not cases[-1].keyed:
            raise RunnerError(
                f"{place}.instances: {problem.name} takes no key, so it has only one."
            )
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


def method_name(method: Method, methods: Iterable[Method]) -> str:
    """The name of a user's function stands without its file, unless another has it too."""

    def short(each: Method) -> str:
        return each.function.name if each.function else catalogue.SAMPLERS[each.name].label

    shared = any(short(other) == short(method) and other.name != method.name for other in methods)
    return printable(method.name) if shared and method.function else short(method)


def _method_label(method: Method, methods: tuple[Method, ...]) -> str:
    """Its name, with the options that tell it from the others of that name."""
    peers = [other.options for other in methods if other.name == method.name]
    telling = {
        key: value
        for key, value in method.options.items()
        if key == "depth" or any(options.get(key) != value for options in peers)
    }
    return ", ".join([method_name(method, methods), *settings(telling)])


def _checked_plot(plot: Plot, place: str, cases: list[Case], methods: tuple[Method, ...]) -> Plot:
    if plot.kind == "error" and all(method.name != catalogue.FIXED_DEPTH for method in methods):
        raise RunnerError(f"{place}: this plot needs the method {catalogue.FIXED_DEPTH}.")
    if plot.kind == "distance" and not compares(methods):
        raise RunnerError(f"{place}: this plot needs a method of your own, and one of jaxmc's.")
    if plot.x is None:
        return plot
    given = [*(case.chosen for case in cases), *(method.options for method in methods)]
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
        require_distinct_modules(config.functions)
        methods, functions = zip(*_methods(config, stack), strict=True)
        cases, jobs = _cases(config, len(methods), stack), list[Job]()
        plots = [
            _checked_plot(plot, f"plots[{number}]", cases, methods)
            for number, plot in enumerate(config.plots, 1)
        ]
        labels = [_method_label(method, methods) for method in methods]
        if len(set(labels)) < len(labels):
            raise RunnerError(f"methods: {max(labels, key=labels.count)} is listed twice.")
        for case in cases:
            for method, label, fn in zip(methods, labels, functions, strict=True):
                words = " ".join(
                    [case.label, method.name.rpartition(":")[2], *settings(method.options)]
                )
                jobs.append(Job(file_name(len(jobs) + 1, words), case, method, label, fn))
        data = {case: _checked_data(case) for case in cases}
        own = [case for case in cases if case.problem.function]
        identity = {
            "config": config.record(
                block=config.block,
                problems=[
                    _record(problem, cases[:: len(config.seeds)]) for problem in config.problems
                ],
                methods=[{"name": method.name, **method.options} for method in methods],
                plots=[dataclasses.asdict(plot) for plot in plots],
            ),
            "sources": {k: v for f in config.functions for k, v in f.digests().items()},
            "data": [data[case][0] for case in own],
            "targets": {"software": digests.software(), "digests": [data[case][1] for case in own]},
        }
        yield Plan(jobs, plots, identity, own)

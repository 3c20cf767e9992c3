"""Runs a `[script]` config: a call of `run(out, *, seed, **parameters)` for each combination."""

import contextlib
import copy
import functools
import importlib.util
import io
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TextIO

import jax
from jax.sharding import Mesh

from jaxmc.runner import cluster
from jaxmc.runner.config import Config, combinations
from jaxmc.runner.errors import RunnerError, blame, missing_module
from jaxmc.runner.folder import SUMMARY, UNFINISHED, Folder, jsonable
from jaxmc.runner.parameters import Keywords, signature
from jaxmc.runner.plan import file_name, settings

_OUTPUT = "output"


class _Tee:
    """A stream that keeps a copy of what is printed."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.copy = stream, io.StringIO()

    def write(self, text: str) -> int:
        self.copy.write(text)
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class _Call(NamedTuple):
    run: Callable  # It waits for its folder.
    seed: int
    parameters: dict
    label: str  # what tells it from the others; empty if nothing is swept
    output: str


@contextlib.contextmanager
def _prepared(config: Config) -> Iterator[tuple[list[_Call], dict]]:
    """The calls, and the identity of the run."""
    assert config.script
    function = config.script.function
    if jax.process_count() > 1:
        raise RunnerError("script: a script runs in one process. Leave out the cluster options.")
    with function.loaded() as fn:
        names = list(signature(fn).parameters)
        if not names:
            raise RunnerError(
                f"script.run: {function.name} must take a folder as its first argument."
            )
        supplied = {names[0]: "Set it with --out.", "seed": "It belongs at the top of the file."}
        keywords = Keywords(fn, supplied)
        fixed = keywords.check(config.script.parameters, "script.parameters")
        axes = keywords.lists(config.script.sweep, "script.sweep")
        keywords.require(fixed | axes, "script.parameters")
        for name in sorted(fixed.keys() & axes):
            raise RunnerError(f"script.sweep.{name}: it is in script.parameters too. Keep one.")
        record = {"run": function.reference, "parameters": fixed} | (
            {"sweep": axes} if axes else {}
        )
        seeded = "seed" in names or keywords.open_ended
        if len(config.seeds) > 1:
            if not seeded:
                raise RunnerError(f"seed: {function.name} takes no seed, so it has only one.")
            axes = axes | {"seed": list(config.seeds)}
        calls = []
        for number, chosen in enumerate(combinations(axes, "script.sweep"), 1):
            label, seed = ", ".join(settings(chosen)), chosen.pop("seed", config.seeds[0])
            # A script may change a list that it is given, and the next call must not see that.
            given = copy.deepcopy(fixed | chosen) | ({"seed": seed} if seeded else {})
            output = f"{_OUTPUT}/{file_name(number, label)}" if label else _OUTPUT
            calls.append(_Call(functools.partial(fn, **given), seed, fixed | chosen, label, output))
        yield calls, {"config": config.record(script=record), "sources": function.digests()}


def _require_matplotlib(config: Config) -> None:
    """Scripts plot last, so finding out then would lose their work."""
    if config.functions[0].needs("matplotlib") and importlib.util.find_spec("matplotlib") is None:
        raise RunnerError(missing_module("matplotlib"))


def check(config: Config, mesh: Mesh, folder: Folder) -> str:
    with _prepared(config) as (calls, identity):
        folder.stored_summary(identity)
    _require_matplotlib(config)
    count = f"{len(calls)} calls" if len(calls) > 1 else "one call"
    return f"{count} of {config.functions[0].reference}"


def _execute(config: Config, call: _Call, folder: Folder) -> dict:
    """The script writes into a folder that takes its place only when the script has returned."""
    _require_matplotlib(config)
    staging, output = folder.path / UNFINISHED / _OUTPUT, folder.path / call.output
    with folder.changing():
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
    start, tee, function = time.monotonic(), _Tee(sys.stdout), config.functions[0]
    place = f"{function.place} ({call.label})" if call.label else function.place
    with blame(place, function.files), contextlib.redirect_stdout(tee):  # type: ignore[type-var]
        result = call.run(staging)
    seconds = round(time.monotonic() - start, 2)
    with folder.changing():
        shutil.rmtree(output, ignore_errors=True)
        output.parent.mkdir(exist_ok=True)
        staging.rename(output)
    files = (path.relative_to(folder.path) for path in output.rglob("*") if path.is_file())
    names = sorted(path.as_posix() for path in files)
    return {"result": result, "stdout": tee.copy.getvalue(), "files": names, "seconds": seconds}


def run(config: Config, mesh: Mesh, folder: Folder) -> None:
    environment = cluster.environment(mesh)
    with _prepared(config) as (calls, identity), folder.claimed(identity, environment):
        # The fields of a lone call stand in the summary itself.
        rows = list(folder.summary.get("results", [folder.summary] * folder.summary["complete"]))
        for at, call in enumerate(calls):
            if call.label:
                print(f"== {call.label}", flush=True)
            if at < len(rows) and all((folder.path / name).exists() for name in rows[at]["files"]):
                print(rows[at]["stdout"], end="")
                continue
            row = _execute(config, call, folder)
            rows[at : at + 1] = [jsonable({"parameters": call.parameters, "seed": call.seed} | row)]
            fields = {"results": rows} if call.label else row
            folder.update(complete=len(rows) == len(calls), **environment, **fields)
    print(f"Results: {folder.path / SUMMARY}", file=sys.stderr)

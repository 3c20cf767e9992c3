"""Runs a `[script]` config: one call of `run(out, *, seed, **parameters)`."""

import contextlib
import functools
import importlib.util
import io
import pathlib
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO

import jax
from jax.sharding import Mesh

from jaxmc.runner import cluster, interrupts
from jaxmc.runner.config import Config
from jaxmc.runner.errors import RunnerError, blame, missing_module
from jaxmc.runner.folder import SUMMARY, UNFINISHED, Folder
from jaxmc.runner.parameters import Keywords, signature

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


@contextlib.contextmanager
def _prepared(config: Config) -> Iterator[tuple[Callable[[pathlib.Path], Any], dict]]:
    """The call, waiting for its folder, and the identity of the run."""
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
        parameters = keywords.check(config.script.parameters, "script.parameters")
        seed = {"seed": config.seed} if "seed" in names or keywords.open_ended else {}
        record = config.record(script={"run": function.reference, "parameters": parameters})
        identity = {"config": record, "sources": function.digests()}
        yield functools.partial(fn, **seed, **parameters), identity


def _require_matplotlib(config: Config) -> None:
    """Scripts plot last, so finding out then would lose their work."""
    if config.functions[0].needs("matplotlib") and importlib.util.find_spec("matplotlib") is None:
        raise RunnerError(missing_module("matplotlib"))


def check(config: Config, mesh: Mesh, folder: Folder) -> str:
    with _prepared(config) as (_, identity):
        folder.stored_summary(identity)
    _require_matplotlib(config)
    return f"one call of {config.functions[0].reference}"


def _execute(config: Config, call: Callable, folder: Folder, environment: dict) -> None:
    """The script writes into a folder that takes its place only when the script has returned."""
    _require_matplotlib(config)
    staging, function = folder.path / UNFINISHED / _OUTPUT, config.functions[0]
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    start, tee = time.monotonic(), _Tee(sys.stdout)
    with blame(function.place, function.files), contextlib.redirect_stdout(tee):  # type: ignore[type-var]
        result = call(staging)
    seconds = round(time.monotonic() - start, 2)
    files = [path.relative_to(staging.parent) for path in staging.rglob("*") if path.is_file()]
    with interrupts.writing:
        shutil.rmtree(folder.path / _OUTPUT, ignore_errors=True)
        staging.rename(folder.path / _OUTPUT)
        folder.update(
            complete=True,
            **environment,
            result=result,
            stdout=tee.copy.getvalue(),
            files=sorted(path.as_posix() for path in files),
            seconds=seconds,
        )


def run(config: Config, mesh: Mesh, folder: Folder) -> None:
    environment = cluster.environment(mesh)
    with _prepared(config) as (call, identity), folder.claimed(identity, environment):
        summary = folder.summary
        if summary["complete"] and all((folder.path / name).exists() for name in summary["files"]):
            print(summary["stdout"], end="")
        else:
            _execute(config, call, folder, environment)
    print(f"Results: {folder.path / SUMMARY}", file=sys.stderr)

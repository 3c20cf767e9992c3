import json
import os
import pathlib
import subprocess
import sys
import textwrap
from typing import NamedTuple

import numpy as np
import pytest

from jaxmc.runner.cli import main

ROOT = pathlib.Path(__file__).parents[2]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def assert_refused(self, *parts):
        """One line on stderr that has all the parts, and nothing else."""
        assert (self.code, self.out, self.err.count("\n")) == (1, "", 1), self
        assert all(part in self.err for part in parts), self.err


class Project:
    """A user's folder."""

    def __init__(self, path):
        self.path = path
        self.processes = []

    def write(self, name, text):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def summary(self, out="out"):
        return json.loads((self.path / out / "summary.json").read_text())

    def draws(self, out="out"):
        paths = sorted((self.path / out / "draws").iterdir())
        return [dict(np.load(path)) for path in paths]

    def files(self, out="out"):
        paths = sorted((self.path / out).rglob("*"))
        return {str(p.relative_to(self.path)): p.read_bytes() for p in paths if p.is_file()}

    def start(self, *arguments, root=ROOT, **variables):
        """`python -m jaxmc`, in a process of its own."""
        inherited = {
            name: value
            for name, value in os.environ.items()
            if (not name.startswith("JAX_") or "OPTIMIZATIONS" in name)
            and "proxy" not in name.lower()
        }
        env = inherited | {"PYTHONPATH": str(root), "JAX_PLATFORMS": "cpu"} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "jaxmc", *arguments]
        self.processes.append(subprocess.Popen(command, cwd=self.path, env=env, **pipes))
        return self.processes[-1]

    @staticmethod
    def finish(process):
        out, err = process.communicate(timeout=600)
        return Outcome(process.returncode, out, err)

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                process.kill()
                process.communicate()


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project = Project(tmp_path)
    yield project
    project.close()


@pytest.fixture(scope="module")
def shared_project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("project"))
    yield project
    project.close()


@pytest.fixture
def command(capsys):
    """Runs `jaxmc` in this process."""

    def run(*arguments):
        capsys.readouterr()
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run

"""Real processes, with CPU devices, on the loopback address."""

import signal
import socket

import jax
import numpy as np
import pytest

from jaxmc.runner import cluster
from jaxmc.runner.cli import main
from tests import laws

MODEL = """
import glob, os, signal
import jax
import jaxmc

def make_target(key=None):
    if os.environ.get("DIE_AFTER") and glob.glob(os.environ["DIE_AFTER"]):
        os.kill(os.getpid(), signal.SIGKILL)
    centre = 1.0 if key is None else jax.random.normal(key)
    return jaxmc.Target(lambda x, c: -((x - c) ** 2) / 2, jaxmc.Normal(0.0, 1.0), (centre,))

def make_one():
    return make_target()
"""
# Neither the blocks nor the rounds come out even.
CONFIG = """
block = 100
plots = []
methods = [{ name = "astar", width = 1, max_steps = 24 }]
problems = [
    { name = "model.py:make_target", instances = 13, draws = 30 },
    { name = "model.py:make_one", draws = 651 },
]
"""


@pytest.fixture(scope="module")
def one_device(shared_project):
    shared_project.write("model.py", MODEL)
    path = shared_project.write("a.toml", CONFIG)
    assert main(["run", str(path), "--out", str(shared_project.path / "out")]) == 0
    return shared_project


def start_two(project, out, configs=("a.toml", "a.toml"), **second):
    """Process 1 is given a folder of its own, to show that it writes nothing."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = "--coordinator", address, "--num-processes", "2", "--process-id"
    return [
        project.start("run", configs[0], "--out", out, *options, "0"),
        project.start("run", configs[1], "--out", "unused", *options, "1", **second),
    ]


def test_instances_and_blocks_have_keys_of_their_own(one_device):
    many, one = one_device.draws()
    assert (many["value"].shape, one["value"].shape) == ((13, 30), (1, 651))
    assert len(np.unique(many["value"])) == 390
    assert len(np.unique(one["value"])) == 651
    assert many["value"].mean(1).std() > 0.25  # It would be 0.13 if they were all one target.
    laws.assert_mean(one["value"][0], 0.5)


def test_four_devices_give_the_same_draws(one_device):
    project = one_device
    outcome = project.finish(project.start("run", "a.toml", "--out", "4", JAX_NUM_CPU_DEVICES="4"))
    assert outcome.code == 0, outcome.err
    assert project.summary("4")["device"]["count"] == 4
    np.testing.assert_equal(project.draws("4"), project.draws())


def test_a_dead_process_ends_the_other_and_two_go_on_to_the_same_draws(one_device):
    project = one_device
    writer, other = map(project.finish, start_two(project, "2", DIE_AFTER="2/draws/*.npz"))
    assert other.code == -signal.SIGKILL
    assert writer.code == 1
    assert "lost contact with another process" in writer.err
    assert (project.summary("2")["complete"], len(project.draws("2"))) == (False, 1)

    writer, other = map(project.finish, start_two(project, "2"))
    assert (writer.code, other.code) == (0, 0), writer.err + other.err
    assert "1 of 2 results to go" in writer.err
    assert "mean steps" in writer.out
    assert "mean steps" not in other.out
    assert not (project.path / "unused").exists()
    assert project.summary("2")["device"]["processes"] == 2
    np.testing.assert_equal(project.draws("2"), project.draws())


def test_processes_with_different_configs_both_say_so(project):
    project.write("model.py", MODEL)
    project.write("a.toml", 'problems = "model.py:make_one"')
    project.write("b.toml", 'problems = "model.py:make_one"\nseed = 1')
    for outcome in map(project.finish, start_two(project, "out", ("a.toml", "b.toml"))):
        assert outcome.code == 1
        assert "different configs: seed" in outcome.err
    assert not (project.path / "out").exists()


def test_a_loopback_coordinator_listens_nowhere_else(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    cluster.connect("127.0.0.1:1234", 2, 0, "cpu")
    cluster.connect(None, None, None, "cpu")
    assert calls[0][1]["coordinator_bind_address"] == "127.0.0.1:1234"
    assert calls[1] == ((None, None, None), {})

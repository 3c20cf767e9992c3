import signal
import sys

import pytest

SCRIPT = """
import pathlib, time
import jax.numpy as jnp
from experiments import helper

def run(out, *, seed: int = 0, steps: int = 1, rates: list[float] = [0.5]):
    (out / "half.txt").write_text("half")
    if pathlib.Path("fail").exists():
        raise ValueError("It went wrong.")
    if pathlib.Path("wait").exists():
        print("waiting", flush=True)
        time.sleep(600)
    with open("calls", "a") as calls:
        calls.write("x")
    print("a table")
    return {"sum": helper.TEN + seed + steps, "rates": rates, "array": jnp.array([1 / 3, jnp.nan])}
"""
CONFIG = """
seed = 2
precision = "float64"
[script]
run = '..\\Experiments\\example.py:run'
[script.parameters]
steps = 5
rates = [1, 2]
"""
RUN = "run", "configs/a.toml", "--out", "out"


@pytest.fixture(autouse=True)
def _files(project):
    project.write("experiments/example.py", SCRIPT)
    project.write("experiments/helper.py", "TEN = 10\n")
    project.write("configs/a.toml", CONFIG)


def test_a_script_runs_once_and_its_result_is_kept(project, command):
    assert command(*RUN)[:2] == (0, "a table\n")
    summary, files = project.summary(), project.files()
    assert summary["result"] == {"sum": 17, "rates": [1.0, 2.0], "array": [1 / 3, None]}
    assert (summary["complete"], summary["files"]) == (True, ["output/half.txt"])

    (project.path / "experiments/helper.py").write_bytes(b"\xef\xbb\xbfTEN = 10\r\n")
    assert command(*RUN)[:2] == (0, "a table\n")
    assert project.files() == files
    assert (project.path / "calls").read_text() == "x"


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("configs/a.toml", CONFIG.replace("5", "6"), "steps is 5 there and 6 here"),
        ("experiments/helper.py", "TEN = 11\n", "helper.py differs"),
    ],
    ids=["config", "helper"],
)
def test_other_results_are_never_overwritten(project, command, name, text, reason):
    command(*RUN)
    files = project.files()
    project.write(name, text)
    command(*RUN).assert_refused("different config", reason)
    command(*RUN, "--check").assert_refused("different config", reason)
    assert project.files() == files


def test_a_sweep_keeps_each_call_and_goes_on_after_a_failure(project, command):
    stop = 'pathlib.Path("fail").exists()'
    project.write("experiments/example.py", SCRIPT.replace(stop, f"{stop} and steps == 20"))
    config = CONFIG.replace("steps = 5\n", "").replace("seed = 2", "seed = [1, 2]")
    project.write("configs/a.toml", config + "[script.sweep]\nSteps = [10, 20]")
    assert "4 calls" in command(*RUN, "--check").out
    project.write("fail", "")
    assert "script.run (steps=20, seed=1): example.py" in command(*RUN).err
    assert (project.summary()["complete"], len(project.summary()["results"])) == (False, 2)

    (project.path / "fail").unlink()
    outcome = command(*RUN)
    assert outcome.out.startswith("== steps=10, seed=1\na table\n== steps=10, seed=2\n")
    rows = project.summary()["results"]
    assert [row["result"]["sum"] for row in rows] == [21, 22, 31, 32]
    assert (rows[3]["parameters"], rows[3]["seed"]) == ({"rates": [1, 2], "steps": 20}, 2)
    assert rows[3]["files"] == ["output/004-steps-20-seed-2/half.txt"]
    assert project.summary()["complete"] and (project.path / "calls").read_text() == "xxxx"

    project.write("configs/a.toml", CONFIG + "[script.sweep]\nsteps = [10]")
    command(*RUN).assert_refused("script.sweep.steps", "in script.parameters too")
    project.write("experiments/example.py", "def run(out, rates: list): pass")
    project.write("configs/a.toml", config)
    command(*RUN).assert_refused("run takes no seed")


def test_foreign_files_are_never_overwritten(project, command):
    project.write("out/summary.json", "mine")
    command(*RUN).assert_refused("no readable summary")
    assert project.files() == {"out/summary.json": b"mine"}
    command(*RUN[:3], "out/summary.json").assert_refused("is a file")


@pytest.mark.parametrize(
    ("line", "parts"),
    [
        ("stepz = 5", ["script.parameters.stepz", "'steps'"]),
        ("steps = [1, 2]", ["script.parameters.steps", "whole number"]),
        ("seed = 5", ["script.parameters.seed", "at the top"]),
        ("[script.sweep]\nsteps = 5", ["script.sweep.steps", "expected a list"]),
        ("[script.sweep]\nstepz = [5]", ["script.sweep.stepz", "'steps'"]),
        ("[script.sweep]", ["script.sweep.rates[1]", "expected a list"]),
        ("[script.sweep]\nseed = [5]", ["script.sweep.seed", "at the top"]),
    ],
)
def test_parameters_are_held_against_the_signature(project, command, line, parts):
    project.write("configs/a.toml", CONFIG.replace("steps = 5", line))
    command(*RUN).assert_refused(*parts)


def test_a_failure_leaves_no_output_and_the_mended_config_can_take_the_folder(project, command):
    project.write("fail", "")
    command(*RUN).assert_refused("example.py, line 9: ValueError: It went wrong.")
    assert not (project.path / "out/output").exists()
    (project.path / "fail").unlink()
    project.write("configs/a.toml", CONFIG.replace("5", "6"))
    assert command(*RUN).code == 0
    assert project.summary()["result"]["sum"] == 18


@pytest.mark.parametrize(("module", "extra"), [("matplotlib", "plot"), ("sklearn", "data")])
def test_a_missing_extra_gets_a_hint(project, command, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    project.write("experiments/example.py", f"def run(out, **options):\n    import {module}")
    command(*RUN).assert_refused(f'pip install ".[{extra}]"')


def test_a_second_run_is_turned_away_and_ctrl_c_ends_the_first(project, command):
    project.write("wait", "")
    first = project.start(*RUN)
    assert first.stdout.readline() == "waiting\n"
    command(*RUN).assert_refused("another run is writing")

    first.send_signal(signal.SIGINT)
    outcome = project.finish(first)
    assert outcome.code == 130
    assert outcome.err.strip() == "jaxmc: interrupted. Run the same command to go on."
    assert not project.summary()["complete"]
    (project.path / "wait").unlink()
    assert command(*RUN).code == 0
    assert list(project.files()) == ["out/.lock", "out/output/half.txt", "out/summary.json"]


def test_a_script_can_end_its_own_workers(project):
    script = """
    import os, signal
    def run(out, **options):
        if (child := os.fork()) == 0:
            os.kill(os.getpid(), signal.SIGTERM)
            os._exit(0)
        return {"status": os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])}
    """
    project.write("experiments/example.py", script)
    assert project.finish(project.start(*RUN)).code == 0
    assert project.summary()["result"] == {"status": -signal.SIGTERM}

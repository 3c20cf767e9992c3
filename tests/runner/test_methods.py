"""Seeds, a user's own methods, their distances from exact draws, and shared programs."""

import json
import math
import signal

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.runner import report
from jaxmc.runner.cli import main
from tests import laws

# The posterior is N(centre / 2, 1 / 2).
CODE = """
import functools, glob, os, signal
import jax, numpy as np
import jaxmc

def _target(centre):
    base = jaxmc.Normal(0.0, 1.0)
    return jaxmc.Target(lambda x, c: -((x - c) ** 2) / 2, base, (centre,), lambda *_: 0.0)

def fixed(centre: float = 1.0):
    return _target(centre)

def keyed(key, centre: float = 1.0):
    return _target(centre + 1e-3 * jax.random.normal(key))

def shifted(key, target, shape, shift: float = 0.0):
    if os.environ.get("DIE_AFTER") and glob.glob(os.environ["DIE_AFTER"]):
        os.kill(os.getpid(), signal.SIGKILL)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return rng.normal(target.args[0] / 2 + shift, 0.5**0.5, shape)

@functools.partial(jax.jit, static_argnums=2)
def certified(key, target, shape):
    return jaxmc.rejection(key, target, shape)

def short(key, target, shape):
    return np.zeros(3)

def failing(key, target, shape):
    return 1 / 0

def keyless(target, shape):
    pass
"""
CONFIG = """
seed = [4, 5]
draws = 2000
problems = "own.py:fixed"
methods = [{ name = "own.py:shifted", shift = [0, 0.5] }, "rejection"]
plots = ["steps", "draws", "survival", "distance", { kind = "distance", x = "shift" }]
"""
RUN = "run", "a.toml", "--out", "out"


@pytest.fixture(scope="module")
def compared(shared_project):
    shared_project.write("own.py", CODE)
    path = shared_project.write("a.toml", CONFIG)
    assert main(["run", str(path), "--out", str(shared_project.path / "out")]) == 0
    return shared_project


def test_bare_values_are_uncertified_and_held_against_the_exact_draws(compared, command):
    rows, draws = compared.summary()["results"], compared.draws()
    assert [row["seed"] for row in rows] == [4, 4, 4, 5, 5, 5]
    for at in 0, 3:
        right, wrong, exact = rows[at : at + 3]
        assert (right["status"], right["steps"]) == ({"UNCERTIFIED": 2000}, None)
        assert list(draws[at]) == ["value"] and "distance" not in exact
        assert wrong["distance"]["to"] == exact["file"]
        expected = stats.ks_2samp(draws[at + 1]["value"][0], draws[at + 2]["value"][0]).statistic
        assert wrong["distance"]["mean"] == pytest.approx(expected)
        assert right["distance"]["mean"] < 2 * right["distance"]["chance"] < expected
    assert len(compared.summary()["plots"]) == 5
    outcome = command("run", compared.path / "a.toml", "--out", compared.path / "out")
    line = outcome.out.splitlines()[2]
    assert "fixed, seed=4" in line and "shifted, shift=0.5" in line
    assert f"{rows[1]['distance']['mean']:.2g}" in line


def test_each_seed_gives_what_it_gives_alone(compared, project, command):
    project.write("own.py", CODE)
    project.write("a.toml", CONFIG.replace("[4, 5]", "5").partition("plots")[0] + "plots = []")
    assert command(*RUN).code == 0
    np.testing.assert_equal(project.draws(), compared.draws()[3:])
    assert not np.array_equal(project.draws()[2]["value"], compared.draws()[2]["value"])


def test_a_killed_run_goes_on_to_the_same_results(compared, project, command):
    project.write("own.py", CODE)
    project.write("a.toml", CONFIG.partition("plots")[0] + "plots = []")
    killed = project.finish(
        project.start(*RUN, DIE_AFTER="out/draws/004*", JAX_NUM_CPU_DEVICES="4")
    )
    assert killed.code == -signal.SIGKILL
    assert "2 of 6 results to go" in command(*RUN).err
    np.testing.assert_equal(project.draws(), compared.draws())
    ours, theirs = (each.summary()["results"] for each in (project, compared))
    assert [row.get("distance") for row in ours] == [row.get("distance") for row in theirs]
    project.write("own.py", CODE + "edited = True")
    command(*RUN).assert_refused("own.py differs")


@pytest.mark.portable
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        ('name = "own.py:fixed"', "rejection"),
        ('name = "own.py:keyed"\ninstances = 3', "rejection"),
        ('name = "own.py:keyed"\ninstances = 2', "own.py:certified"),
    ],
    ids=["one", "instances", "own"],
)
def test_seeds_and_data_compile_nothing_more(project, command, compiles, problem, method):
    def run(out, seeds, centres):
        text = f"seed = {seeds}\nplots = []\nmethods = '{method}'\n[[problems]]\n{problem}\n"
        project.write("a.toml", text + f"parameters.centre = {centres}")
        compiles.clear()
        assert command(*RUN[:3], out).code == 0
        return len(compiles)

    project.write("own.py", CODE)
    run("warm", 0, 0.5)
    # The user's file is loaded anew for each run, and so is its own `jit`.
    assert run("out", [1, 2], [-1.0, 2.0]) == (method != "rejection")
    for draws, centre in zip(project.draws(), [-1.0, -1.0, 2.0, 2.0], strict=True):
        laws.assert_mean(draws["value"].ravel(), centre / 2, atol=3e-3)


@pytest.mark.parametrize(
    ("method", "parts"),
    [
        ('"own.py:short"', ["methods[1] (short, on fixed)", "(1000,)", "(3,)"]),
        ('"own.py:failing"', ["methods[1]", "own.py, line", "ZeroDivisionError"]),
        ('"own.py:keyless"', ["must take (key, target, shape)"]),
        ('"own.py:shiftd"', ["'shifted'"]),
        ('{ name = "own.py:shifted", shifts = 1 }', ["methods[1].shifts", "'shift'"]),
        ('{ name = "own.py:shifted", shape = 1 }', ["methods[1].shape", "runner supplies"]),
        ('["own.py:shifted", "OWN.py:shifted"]', ["shifted is listed twice"]),
        ('"own.py:shifted"\nplots = "distance"', ["plots[1]", "one of jaxmc's"]),
    ],
)
def test_a_fault_of_a_method_is_named(project, command, method, parts):
    project.write("own.py", CODE)
    project.write("a.toml", f'problems = "own.py:fixed"\nmethods = {method}')
    outcome = command(*RUN)
    assert outcome.code == 1
    assert all(part in outcome.err.splitlines()[-1] for part in parts), outcome.err


def test_values_are_those_of_the_readout_and_need_no_exact_peer(project, command):
    code = """
    import jaxmc, numpy as np
    def make():
        readout = lambda x, name: {name: jaxmc.Box(0.0, 1.0).high * x[:2]}
        return jaxmc.Target(lambda x, _: x.sum(), jaxmc.Box(np.zeros(3), 1.0), ("a",), readout=readout)
    def raw(key, target, shape):
        return np.ones((*shape, 3))
    def read(key, target, shape):
        return {"a": np.array([target.readout(x, *target.args)["a"] for x in raw(key, target, shape)])}
    """  # noqa: E501
    project.write("own.py", code)
    project.write("a.toml", 'draws = 4\nproblems = "own.py:make"\nmethods = "own.py:raw"')
    assert "Apply target.readout" in command(*RUN).err
    project.write("a.toml", 'draws = 4\nproblems = "own.py:make"\nmethods = "own.py:read"')
    assert command(*RUN).code == 0
    assert project.draws()[0]["value.a"].shape == (1, 4, 2)
    assert project.summary()["plots"] == ["plots/002-draws.png"]


def test_the_distance_is_of_the_worst_coordinate_and_chance_has_its_level():
    rng = np.random.default_rng(0)
    exact = {"value.a": rng.normal(size=(2, 500, 2)), "value.b": rng.integers(3, size=(2, 500))}
    other = exact | {"value.b": np.zeros((2, 500), int)}
    exact["status"] = np.zeros((2, 500), int)
    far = report.distance(other, exact)
    assert far["mean"] == pytest.approx((exact["value.b"] > 0).mean())
    k = math.ceil(500 * far["chance"])
    assert 0.02 < 6 * math.comb(1000, 500 - k) / math.comb(1000, 500) <= 0.05
    assert report.kolmogorov(np.array([np.nan, np.nan, 1, 2]), np.arange(1.0, 5)) == 0.5


def test_a_no_break_space_stays_a_space_and_older_folders_with_one_go_on(project, command):
    project.write("own.py", CODE)
    text = 'plots = []\nmethods = "rejection"\n[problems]\nname = "own.py:fixed"\nlabel = "a\xa0b"'
    project.write("a.toml", text)
    assert "a b " in command(*RUN).out
    older = json.dumps(project.summary()).replace("a b", "a\\\\xa0b").replace("a-b", "a-xa0b")
    project.write("out/summary.json", older)
    draws = project.path / "out/draws"
    (draws / "001-a-b-rejection.npz").rename(draws / "001-a-xa0b-rejection.npz")
    outcome = command(*RUN)
    assert "0 of 1 results to go" in outcome.err and "a b " in outcome.out


def test_the_shipped_methods_find_a_normal_posterior(lenient):
    from experiments import own_methods

    target = jaxmc.Target(lambda x: -((x - 1) ** 2).sum() / 2, jaxmc.Normal(np.zeros(2), 1.0))
    for method in own_methods.sir, own_methods.nuts:
        values = method(jax.random.key(0), target, (4000,))
        laws.assert_cdf(values[::20], stats.norm(0.5, 0.5**0.5).cdf)

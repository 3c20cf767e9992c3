import json
import pathlib
import shutil
import sys

import numpy as np
import pytest
from scipy import stats

from jaxmc import tuning
from jaxmc.runner import cluster, config, plots, report, sweep
from jaxmc.runner.cli import main
from jaxmc.runner.drawing import Drawing, join
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.folder import Folder
from jaxmc.runner.plan import planned
from tests import laws

STORED = pathlib.Path(__file__).parent / "version_1"

# It reads a file and branches on its key, so it cannot be traced.
MODEL = """
import pathlib
import jax, numpy as np
import jaxmc
from shapes import parabola

def make_target(key):
    centre = float(np.loadtxt(pathlib.Path(__file__).with_name("centre.txt")))
    shift = float(jax.random.uniform(key))

    def log_density(x, shift):
        return parabola(x["z"] - centre - shift)

    return jaxmc.Target(log_density, {"z": jaxmc.Normal(0.0, 1.0)}, (shift,), lambda *_: 0.0)
"""
LABEL = "_$\\frac{ ../../x"
CONFIG = f"""
seed = 5
draws = 2500
block = 1000
methods = ["rejection"]
plots = ["steps", "draws", {{ kind = "survival", title = '{LABEL}' }}]
[[problems]]
name = "model.py:make_target"
label = '{LABEL}'
instances = 2
"""
RUN = "run", "a.toml", "--out", "out"


@pytest.fixture(scope="module")
def reference(shared_project):
    shared_project.write("model.py", MODEL)
    shared_project.write("shapes.py", "def parabola(x): return -x * x / 2")
    shared_project.write("centre.txt", "1.0")
    path = shared_project.write("a.toml", CONFIG)
    assert main(["run", str(path), "--out", str(shared_project.path / "out")]) == 0
    return shared_project


@pytest.fixture
def finished(reference, project):
    shutil.copytree(reference.path, project.path, dirs_exist_ok=True)
    return project


@pytest.mark.portable
def test_the_draws_have_the_law_of_each_instance(reference):
    (draws,), (row,) = reference.draws(), reference.summary()["results"]
    assert sorted(draws) == ["gumbel", "status", "steps", "value.z"]
    assert draws["value.z"].shape == (2, 2500)
    assert len(np.unique(draws["value.z"])) > 4990
    with planned(config.load(reference.path / "a.toml")) as plan:
        shifts = [plan.jobs[0].case.target(i).log_density.args[0] for i in range(2)]
    assert shifts[0] != shifts[1]
    for values, steps, shift in zip(draws["value.z"], draws["steps"], shifts, strict=True):
        laws.assert_cdf(values, stats.norm((1 + shift) / 2, 0.5**0.5).cdf)
        laws.assert_mean(steps, 2**0.5 * np.exp((1 + shift) ** 2 / 4))
    assert row["status"] == {"EXACT": 5000}
    assert row["steps"]["mean"] == pytest.approx(draws["steps"].mean())
    assert row["steps"]["stderr"] == pytest.approx(stats.sem(draws["steps"].mean(1)))


def test_the_summary_says_what_ran_where_and_names_stay_plain(reference):
    summary = reference.summary()
    assert (summary["format_version"], summary["complete"]) == (1, True)
    assert summary["config"]["seed"] == 5
    assert summary["versions"]["numpy"] == np.__version__
    assert summary["device"]["processes"] == 1
    assert sorted(summary["sources"]) == ["model.py", "shapes.py"]
    assert list(reference.files()) == [
        "out/.lock",
        "out/draws/001-frac-x-rejection.npz",
        "out/plots/001-steps.png",
        "out/plots/002-draws.png",
        "out/plots/003-frac-x.png",
        "out/summary.json",
    ]


def test_a_finished_run_is_shown_again_and_a_lost_row_is_rebuilt(finished, command):
    summary = finished.summary()
    finished.write("out/summary.json", json.dumps(summary | {"complete": False, "results": []}))
    outcome = command(*RUN)
    assert outcome.code == 0
    assert "0 of 1 results to go" in outcome.err
    assert LABEL in outcome.out
    summary["results"][0]["seconds"] = None
    assert finished.summary() == summary


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("a.toml", CONFIG.replace("seed = 5", "seed = 6"), "seed is 5 there and 6 here"),
        ("model.py", MODEL + "unused = 1", "model.py differs"),
        ("shapes.py", "def parabola(x): return -x * x", "shapes.py differs"),
        ("centre.txt", "1.5", "the data of a target differ"),
    ],
    ids=["config", "model", "import", "data"],
)
def test_any_change_makes_another_config(finished, command, name, text, reason):
    files = finished.files()
    finished.write(name, text)
    command(*RUN).assert_refused("different config", reason)
    assert finished.files() == files


def test_a_job_goes_on_from_its_checkpoint(finished, reference, command, monkeypatch):
    shutil.rmtree("out")
    starts, rounds = [], Drawing.rounds

    def failing(drawing, first):
        starts.append(first)
        for number, arrays in enumerate(rounds(drawing, first)):
            yield arrays
            if first == 0 and number == 1:
                raise OSError("No space left.")

    monkeypatch.setattr(Drawing, "rounds", failing)
    monkeypatch.setattr(sweep, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert command(*RUN).code == 1
    outcome = command(*RUN)
    assert (outcome.code, starts[0]) == (0, 0) and starts[1] >= 2
    np.testing.assert_equal(finished.draws(), reference.draws())
    assert 'no plots: matplotlib is not installed. Run `pip install ".[plot]"`' in outcome.err


def test_a_failed_write_leaves_the_old_file(tmp_path):
    folder = Folder(tmp_path)
    folder.save("a.npz", {"x": np.arange(3)})
    with pytest.raises(RunnerError) as failure, folder.writing("a.npz") as file:
        file.write(b"half")
        raise OSError("full")
    assert str(failure.value) == f"cannot write to {tmp_path}: full."
    assert folder.load("a.npz")["x"].tolist() == [0, 1, 2]
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["a.npz"]


def test_uncertified_draws_are_counted_and_fail_the_run(project, command):
    project.write(
        "model.py",
        "import jaxmc\ndef bump(): return jaxmc.Target(lambda x: -x * x, jaxmc.Box(-3.0, 3.0))",
    )
    project.write(
        "a.toml",
        """
        draws = 300
        precision = "float64"
        problems = "model.py:bump"
        methods = { name = "rejection", max_steps = 3 }
        plots = ["draws", "survival", { kind = "steps", x = "max_steps" }]
        """,
    )
    outcome = command(*RUN)
    (draws,), (row,) = project.draws(), project.summary()["results"]
    failed = np.isnan(draws["value"]).sum()
    assert (draws["value"].dtype, 0 < failed < 300) == (np.float64, True)
    assert row["status"] == {"EXACT": 300 - failed, "OUT_OF_STEPS": failed}
    assert row["moments"] is None
    assert f"{failed} OUT_OF_STEPS" in outcome.out
    assert f"{failed} draws are not certified" in outcome.err
    assert outcome.code == command(*RUN).code == 3


def test_fixed_depth_may_run_out_of_steps_but_not_break_a_bound():
    row = {"method": "astar_fixed_depth", "status": {"OUT_OF_STEPS": 5, "BOUND_VIOLATED": 2}}
    assert report.failures(row) == {"BOUND_VIOLATED": 2}


def test_a_guess_differs_if_any_coordinate_does():
    exact = {"value.a": np.ones((1, 3, 2)), "value.b": np.full((1, 3), 10**6)}
    guess = {name: array.copy() for name, array in exact.items()}
    guess["value.a"][0, 0] += 1e-7
    guess["value.a"][0, 1, 1] += 1e-3
    guess["value.b"][0, 2] += 1
    assert plots._differs(guess, exact).tolist() == [[False, True, True]]


def test_the_printed_means_stand_beside_the_settings_of_the_paper_alone(project):
    path = project.write(
        "a.toml",
        """
        draws = 2
        methods = ["os_star", "astar", { name = "astar", width = 1 }]
        problems = { name = "clutter", parameters = { dim = 2, data = ["table", "appendix"] } }
        """,
    )
    arrays = {"steps": np.array([[30, 32]]), "status": np.zeros((1, 2), int)}
    with planned(config.load(path)) as plan:
        rows = [report.row(job, arrays) for job in plan.jobs]
    assert [row["printed_steps"] for row in rows] == [38.3, None, 33.0, None, None, None]
    line = report.table(plan.jobs, rows).splitlines()[3]
    assert " ".join(line.split()).endswith("A*, width=1 2 31.0 +- 1.0 33.0 all exact")


def test_a_small_job_is_cut_into_blocks_for_many_devices(project):
    path = project.write("a.toml", 'methods = "astar"\ndraws = 10000\nproblems = "clutter"')
    with planned(config.load(path)) as plan, cluster.devices("auto", "float32") as mesh:
        drawing = Drawing(plan.jobs[0], None, mesh)
    assert (drawing.blocks, drawing.piece, drawing.draws_in(32)) == (32, 313, 10000)


def test_an_accelerator_takes_many_blocks_at_once_and_draws_the_same(project):
    project.write(
        "model.py",
        """
        import jax, jaxmc

        def make(key):
            centre = jax.random.uniform(key)
            return jaxmc.Target(lambda x: -((x - centre) ** 2), jaxmc.Normal(0.0, 1.0))
        """,
    )
    problems = '{ name = "model.py:make", instances = 11, draws = 300 }'
    path = project.write("a.toml", f"problems = {problems}")
    with planned(config.load(path)) as plan, cluster.devices("auto", "float32") as mesh:
        plain = Drawing(plan.jobs[0], None, mesh)
        with tuning.use(tuning.ACCELERATOR):
            filled, given = (Drawing(plan.jobs[0], block, mesh) for block in (None, 300))
        assert (plain.together, given.together) == (1, 1)
        # It goes on from a checkpoint that the other has left.
        first, rest = list(plain.rounds(0)), list(filled.rounds(mesh.size))
    assert len(first) > 2 and len(rest) == 1
    same, right = join(first[:1] + rest), join(first)
    np.testing.assert_allclose(same["value"], right["value"], atol=1e-5)
    np.testing.assert_array_equal(same["status"], 0)


def test_a_stored_config_and_result_of_version_1_still_open(project, command):
    shutil.copytree(STORED, project.path, dirs_exist_ok=True)
    stored = project.summary()["results"], project.draws()
    outcome = command("run", "config.toml", "--out", "out")
    assert outcome.code == 0, outcome.err
    assert "0 of 3 results to go" in outcome.err
    assert "warning" not in outcome.err and project.summary()["targets"]["digests"]
    assert f"{stored[0][2]['steps']['mean']:.2f}" in outcome.out
    np.testing.assert_equal((project.summary()["results"], project.draws()), stored)
    assert all((project.path / "out" / name).stat().st_size for name in project.summary()["plots"])

    project.write("out/summary.json", json.dumps(project.summary() | {"format_version": 2}))
    command("run", "config.toml", "--out", "out").assert_refused("format version 2")

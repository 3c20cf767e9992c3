import codecs
import dataclasses

import jax
import pytest

from jaxmc.runner import config
from jaxmc.runner.parameters import Keywords
from jaxmc.runner.plan import planned

PLAIN = """format_version = 1
seed = 3
draws = 1000
methods = ["os_star", { name = "astar", width = 1 }]
[[problems]]
name = "clutter"
label = "bruit é"
parameters = { dim = [1, 2], bounds = ["paper", "auto"] }
"""
RESPELLED = """# The same, in other words.
Methods = ["OS*", { Width = 1, Name = "AStar" }]
DRAWS = 1e3
Seed = [3]
Precision = "Float32"
[Problems]
Label = "bruit é"
Parameters = { Bounds = ["Paper", "AUTO"], Dim = [1.0, 2] }
Name = "Clutter"
"""
MODEL = """
import jaxmc
def make_target(scale: float, size=1):
    return jaxmc.Target(lambda x: -scale * x**2, jaxmc.Box(0.0, 1.0))
def no_target():
    return 3
def broken():
    return {}["missing"]
def vector():
    return jaxmc.Target(lambda x: x[None], jaxmc.Box(0.0, 1.0))
def unseeded():
    import numpy as np
    return jaxmc.Target(lambda x: x, jaxmc.Box(0.0, 1 + np.random.default_rng().random()))
"""


def identity(path):
    with planned(config.load(path)) as plan:
        return plan.identity, [job.name for job in plan.jobs]


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        PLAIN.replace("\n", "\r").encode(),
        "# café\n".encode("cp1252") + PLAIN.encode(),
        PLAIN.replace(" = ", "\u00a0=\u00a0").encode(),
    ],
    ids=["bom", "crlf-16", "bom-16-be", "16-le", "16-be", "32", "cr", "cp1252", "no-break"],
)
def test_any_encoding_gives_the_same_config(project, data):
    path = project.write("a.toml", PLAIN)
    expected = config.load(path)
    path.write_bytes(data)
    assert config.load(path) == expected
    assert (expected.seeds, expected.problems[0].label) == ((3,), "bruit é")


def test_spelling_order_and_comments_leave_a_run_the_same(project):
    plain = identity(project.write("a.toml", PLAIN))
    assert identity(project.write("b.toml", RESPELLED)) == plain
    assert plain[1][:3] == [
        "001-bruit-dim-1-bounds-paper-os-star",
        "002-bruit-dim-1-bounds-paper-astar-width-1",
        "003-bruit-dim-1-bounds-auto-os-star",
    ]


@pytest.mark.parametrize(("letter", "code_page"), [("é", "cp1252"), ("表", "cp932")])
def test_a_code_page_is_not_guessed(project, command, letter, code_page):
    (project.path / "a.toml").write_bytes(PLAIN.replace("é", letter + " ").encode(code_page))
    command("run", "a.toml").assert_refused("a.toml: line 7", "UTF-8")


def test_defaults(project):
    loaded = config.load(project.write("a.toml", 'problems = "clutter"'))
    assert (loaded.seeds, loaded.precision, loaded.device) == ((0,), "float32", "auto")
    assert dataclasses.astuple(loaded.problems[0]) == ("clutter", "clutter", {}, 1, 1000, None)
    assert loaded.methods == (config.Method("sample", {}),)


def own(function, rest=""):
    return f'[[problems]]\nname = "model.py:{function}"\n{rest}'


CLUTTER = '[[problems]]\nname = "clutter"\n'
FAULTS = [
    ("", "nothing to run"),
    ("seed = \n", "not valid TOML", "line 1"),
    ("format_version = 2\nnovelty = 1", "reads version 1, not 2"),
    ("drows = 5\n" + CLUTTER, "drows: unknown key", "'draws'"),
    ("seed = 1\nSeed = 2\n" + CLUTTER, "Seed: given twice"),
    ('draws = "many"\n' + CLUTTER, 'draws: expected a whole number, not "many"'),
    ("draws = true\n" + CLUTTER, "draws: expected a whole number, not true"),
    ("draws = 2.5\n" + CLUTTER, "draws: expected a whole number"),
    ("draws = 0\n" + CLUTTER, "draws: must be from 1"),
    ("draws = 1e15\n" + CLUTTER, "draws: must be from 1"),
    ("seed = -1\n" + CLUTTER, "seed: must be from 0"),
    ("seed = [0, -1]\n" + CLUTTER, "seed[2]: must be from 0"),
    ("seed = [1, 1.0]\n" + CLUTTER, "a.toml: seed: a value is listed twice"),
    ("seed = []\n" + CLUTTER, "seed: the list to sweep is empty"),
    ("sweep.dim = [1]\n" + CLUTTER, "sweep: unknown key", "under [script]"),
    ("seed = " + "[" * 5000 + "]" * 5000, "nested more than 50 deep"),
    ("a" + ".a" * 200 + " = 1", "and tables are nested"),
    ('precision = "float46"\n' + CLUTTER, "precision:", "'float64'"),
    ('methods = ["astra"]\n' + CLUTTER, "methods[1].name", "'astar'"),
    ("methods = []\n" + CLUTTER, "methods: the list is empty"),
    ('methods = ["astar", "A*"]\n' + CLUTTER, "A* is listed twice"),
    ('methods = ["astar_fixed_depth"]\n' + CLUTTER, "methods[1].depth", "required"),
    ('methods = [{name = "os_star", width = 2}]\n' + CLUTTER, "methods[1].width", "max_steps"),
    ('plots = ["error"]\n' + CLUTTER, "plots[1]", "astar_fixed_depth"),
    ('plots = [{kind = "steps", x = "dims"}]\n' + CLUTTER + "parameters.dim = 1", "x:", "'dim'"),
    ('problems = ["cluter"]', "problems[1].name", "'clutter'"),
    ("problems = [3]", "problems[1]: expected a table"),
    (CLUTTER + "seed = 1", "problems[1].seed", "at the top"),
    (CLUTTER + "dim = 1", "problems[1].dim", "parameters = { dim"),
    (CLUTTER + "instances = 2", "problems[1].instances", "takes no key"),
    (CLUTTER + "instances = 1e6\ndraws = 1e6", "instances * draws"),
    (CLUTTER + "parameters.dimm = 1", "problems[1].parameters.dimm", "'dim'"),
    (CLUTTER + "parameters.dim = []", "parameters.dim", "empty"),
    (CLUTTER + "parameters.dim = [1, 1]", "parameters.dim", "twice"),
    (CLUTTER + "parameters.dim = 1e12", "parameters.dim: must be from 1"),
    (CLUTTER + 'parameters.bounds = "papre"', "parameters.bounds", "'paper'"),
    ('problems = ["modle.py:make_target"]', "problems[1].name", "'model.py'"),
    ('problems = ["model.py"]', '"file.py:function"'),
    (own("make_targt"), "problems[1].name", "'make_target'"),
    (own("make_target"), "parameters.scale", "required"),
    (own("make_target", 'parameters.scale = "1"'), "parameters.scale: expected a number"),
    (own("make_target", "parameters.scale = nan"), "parameters.scale: nan"),
    (own("no_target"), "problems[1]", "jaxmc.Target, not int"),
    (own("broken"), "model.py, line 8: KeyError: 'missing'"),
    (own("vector"), "must return a scalar"),
    (own("unseeded"), "two calls gave different data"),
]


@pytest.mark.parametrize("fault", FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_gets_one_line_and_writes_nothing(project, command, fault):
    project.write("model.py", MODEL)
    project.write("a.toml", fault[0])
    command("run", "a.toml", "--out", "out").assert_refused("a.toml: ", *fault[1:])
    assert sorted(path.name for path in project.path.iterdir()) == ["a.toml", "model.py"]


def test_a_missing_config(project, command):
    project.write("mine.toml", "")
    command("run", "mien.toml").assert_refused("no such config", "'mine.toml'")
    command("run", "table1.toml").assert_refused("no such config", "jaxmc run table1")
    command("run", "tabel1").assert_refused("'table1'")


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_is_an_error(project, command):
    project.write("a.toml", 'device = "GPU"\n' + CLUTTER)
    command("run", "a.toml").assert_refused("device: JAX finds no GPU")


def test_check_sees_draws_that_cannot_fit_in_memory(project, command):
    project.write("a.toml", 'methods = "astar"\n' + CLUTTER + "draws = 2e9\nparameters.dim = 900")
    command("run", "a.toml", "--check").assert_refused("dim=900", "GB of memory")


def test_two_helpers_of_one_name_are_not_confused(project, command):
    for folder in "a", "b":
        project.write(f"{folder}/helper.py", "")
        project.write(f"{folder}/model.py", "import helper")
    project.write("a.toml", 'problems = ["a/model.py:f", "b/model.py:f"]')
    command("run", "a.toml").assert_refused("problems[2].name", "under one name")


def test_a_list_is_swept_unless_the_parameter_is_a_list():
    def make(scale, weights: list[float] = (), shape=(1,), **others):
        pass

    def sweep(**parameters):
        return Keywords(make, {}).sweep(parameters, "")

    assert sweep(weights=[1, 2], scale=[3, 4]) == [
        {"scale": 3, "weights": [1.0, 2.0]},
        {"scale": 4, "weights": [1.0, 2.0]},
    ]
    assert [each["weights"] for each in sweep(scale=1, weights=[[1], [2]])] == [[1.0], [2.0]]
    assert sweep(scale=[[1, 2]], shape=[2, 3], z=1) == [{"scale": [1, 2], "shape": (2, 3), "z": 1}]

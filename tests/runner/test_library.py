import shutil

import pytest

from jaxmc.runner import config, library
from jaxmc.runner.cli import main
from jaxmc.runner.plan import planned


def test_list_describes_every_config(command):
    lines = command("list").out.splitlines()
    assert [line.split()[0] for line in lines] == list(library.configs())
    assert "table1" in library.configs()
    assert all(len(line.split()) > 3 for line in lines)


@pytest.mark.parametrize("name", library.configs())
def test_a_copy_of_each_shipped_config_is_valid(project, command, name):
    assert command("copy", name, "mine").code == 0
    path = project.path / "mine/configs" / f"{name}.toml"
    loaded = config.load(path)
    if loaded.script:
        outcome = command("run", path, "--check")
        assert outcome.code == 0 or "is not installed. Run `pip install" in outcome.err, outcome.err
    else:
        with planned(loaded) as plan:
            assert plan.jobs


def test_copy_brings_imports_along_and_never_overwrites(project, command):
    command("copy", "Language-Beams")
    assert list(project.files(".")) == [
        "configs/language_beams.toml",
        "experiments/gpt2.py",
        "experiments/language_beams.py",
    ]
    assert command("copy", "language_beams").code == 0
    project.write("experiments/gpt2.py", "mine")
    (project.path / "configs/language_beams.toml").unlink()
    files = project.files(".")
    command("copy", "language_beams").assert_refused("gpt2.py exists and differs")
    assert project.files(".") == files
    command("copy", "tabel1").assert_refused("'table1'")


def test_the_layout_of_a_wheel_needs_no_checkout(project):
    site = project.path / "site"
    shutil.copytree(library.root() / "jaxmc", site / "jaxmc")
    shipped = "site/jaxmc/runner/shipped"
    project.write(f"{shipped}/configs/tiny.toml", 'script = "../experiments/tiny.py:run"')
    project.write(f"{shipped}/experiments/other.py", "ANSWER = 42")
    project.write(
        f"{shipped}/experiments/tiny.py",
        "from experiments import other\ndef run(out): return {'answer': other.ANSWER}",
    )
    outcome = project.finish(project.start("run", "tiny", root=site))
    assert outcome.code == 0, outcome.err
    assert project.summary("results/tiny")["result"] == {"answer": 42}


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.startswith("jaxmc ")

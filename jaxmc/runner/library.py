"""The configs that come with jaxmc, and the scripts that they run."""

import os
import pathlib

from jaxmc.runner import config
from jaxmc.runner.errors import RunnerError, suggest
from jaxmc.runner.reading import match, read_text

Path = pathlib.Path


def root() -> Path:
    """The folder with `configs` and `experiments`: in the wheel, or else the checkout."""
    here = Path(__file__).resolve().parent
    return here / "shipped" if (here / "shipped").is_dir() else here.parents[1]


def configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted((root() / "configs").glob("*.toml"))}


def listing() -> str:
    """Each name, with the first line of its file."""
    width = max(map(len, configs()), default=0)
    firsts = {name: read_text(path).partition("\n")[0] for name, path in configs().items()}
    about = {name: line[1:] if line.startswith("#") else "" for name, line in firsts.items()}
    return "\n".join(f"{name:{width}}  {text.strip()}".rstrip() for name, text in about.items())


def _shipped(name: str) -> Path | None:
    return configs().get(match(name.casefold().removesuffix(".toml"), configs()) or "")


def find(name: str) -> Path:
    """A file, or else the shipped config with this bare name."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    # A path that is mistyped must not run a shipped config in place of the user's own.
    if not path.suffix and (own := Path(f"{name}.toml")).is_file():
        return own
    if not path.suffix and (shipped := _shipped(name)):
        return shipped
    if _shipped(path.name):
        hint = f"For the shipped config, run `jaxmc run {path.stem}`."
    else:
        nearby = sorted(map(str, path.parent.glob("*.toml")))
        hint = suggest(name, nearby if path.suffix and nearby else [*nearby, *configs()])
    raise RunnerError(f"{name}: there is no such config. {hint}")


def _needed(path: Path) -> list[Path]:
    """A config, its scripts, and the files beside the scripts that they mention by name."""
    scripts = [file for function in config.load(path).functions for file in function.files]
    mentioned = [
        other
        for script in scripts
        for other in sorted(script.parent.iterdir())
        if other.is_file() and other.suffix != ".py" and other.name in read_text(script)
    ]
    return list(dict.fromkeys([path, *scripts, *mentioned]))


def copy(name: str, folder: Path) -> list[Path]:
    """Copy a config and what it needs, laid out as in a checkout. The config comes first."""
    path = _shipped(name)
    if path is None:
        raise RunnerError(f"{name}: there is no such shipped config. {suggest(name, configs())}")
    copies = {folder / file.relative_to(root()): file.read_bytes() for file in _needed(path)}
    for target, content in copies.items():
        if os.path.lexists(target) and not (target.is_file() and target.read_bytes() == content):
            raise RunnerError(f"{target} exists and differs, so nothing was copied.")
    for target, content in copies.items():
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                file.write(content)
    return list(copies)

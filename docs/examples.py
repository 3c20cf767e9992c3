"""Runs the examples of a page. `python -m docs.examples PAGE...` also writes back what they give.

| Fence | Meaning |
| --- | --- |
| `python` | Runs, in one namespace for the page. |
| `text`, straight after it | What it printed. |
| any, with `title="name"` | A file, which is saved under that name. |
| `console` | `$ jaxmc ...` commands, and what they printed. |

A picture that the examples save is the page's figure of the same name.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from jaxmc.runner.cli import main

FENCE = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.M | re.S)


def _printed(function: Callable[..., object], *args: object) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        function(*args)
    return "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())


def _command(line: str) -> None:
    print(line)
    _, program, *arguments = shlex.split(line)
    if program != "jaxmc" or main(arguments):
        raise RuntimeError(f"This command failed: {line}")


def run(page: Path) -> str:
    """Run the examples in the working directory, and return the page with their output."""
    namespace, printed = {"__name__": "manual"}, ""

    def visit(fence: re.Match) -> str:
        nonlocal printed
        language, title, body = fence.groups()
        before, printed = printed, ""
        if title:
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            printed = _printed(exec, compile(body, page.name, "exec"), namespace)
        elif language == "text" and before:
            return f"```text\n{before}```"
        elif language == "console":
            lines = [line for line in body.splitlines() if line.startswith("$ ")]
            return f"```console\n{''.join(_printed(_command, line) for line in lines)}```"
        return fence[0]

    return FENCE.sub(visit, page.read_text("utf-8"))


def figures(page: Path) -> dict[Path, Path | None]:
    """Each figure of the page, and the picture of its name below the working directory."""
    paths = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
    return {page.parent / path: next(Path().rglob(Path(path).name), None) for path in paths}


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(run(page), "utf-8")
        for figure, picture in figures(page).items():
            if picture:
                shutil.copy(picture, figure)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())

"""The Python files that a config names: finding them, following their imports, loading them."""

import ast
import dataclasses
import functools
import hashlib
import importlib.util
import os
import pathlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType

from jaxmc.runner.errors import RunnerError, blame, suggest
from jaxmc.runner.reading import match

Path = pathlib.Path


def _locate(written: str, folder: Path, place: str) -> Path:
    """A file by its name from any system: with either slash, and in any letter case."""
    path = folder
    for part in Path(written.replace("\\", "/")).expanduser().parts:
        if not (path / part).exists():
            names = sorted(os.listdir(path)) if path.is_dir() else []
            alike = [name for name in names if name.casefold() == part.casefold()]
            if len(alike) != 1:
                names = [name for name in names if Path(name).suffix == Path(part).suffix]
                hint = suggest(part, names[:50])
                raise RunnerError(f"{place}: there is no {part!r} in {path.resolve()}. {hint}")
            part = alike[0]
        path /= part
    if not path.is_file() or path.suffix.casefold() != ".py":
        raise RunnerError(f"{place}: {written!r} is not a Python file.")
    return path.resolve()


def _parse(path: Path) -> ast.Module:
    return ast.parse(path.read_bytes(), path.name)


def _imports(node: ast.AST, guarded: bool = True) -> Iterator[tuple[int, str]]:
    """The level and the dotted name of each import, with those in a `try` if `guarded`."""
    if isinstance(node, ast.Import):
        yield from ((0, alias.name) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((node.level, f"{node.module or ''}.{alias.name}") for alias in node.names)
    elif guarded or not isinstance(node, ast.Try):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, guarded)


def _module_files(root: Path, name: str) -> Iterator[Path]:
    for part in filter(None, name.split(".")):
        yield from filter(Path.is_file, (root / f"{part}.py", root / part / "__init__.py"))
        root /= part


@dataclasses.dataclass(frozen=True)
class Function:
    """`file.py:name`, relative to the folder of a config."""

    path: Path
    name: str
    folder: Path
    place: str

    @staticmethod
    def find(reference: str, folder: Path, place: str) -> "Function":
        file, _, name = (part.strip() for part in reference.rpartition(":"))
        if not file or not name.isidentifier():
            raise RunnerError(f'{place}: expected "file.py:function", not {reference!r}.')
        return Function(_locate(file, folder, place), name, folder.resolve(), place)

    def relative(self, path: Path) -> str:
        return Path(os.path.relpath(path, self.folder)).as_posix()

    @property
    def reference(self) -> str:
        return f"{self.relative(self.path)}:{self.name}"

    @property
    def roots(self) -> list[Path]:
        """Where its imports are found: beside it, and in the `experiments` folder that holds it."""
        packages = [folder for folder in self.path.parents[:2] if folder.name == "experiments"]
        return [*(package.parent for package in packages[:1]), self.path.parent]

    @functools.cached_property
    def files(self) -> list[Path]:
        """Its file, and the files nearby that it imports, directly or not."""
        files = [self.path]
        with blame(self.place):
            for path in files:
                for level, name in _imports(_parse(path)):
                    # In a checkout the library lies next to the experiments.
                    if not level and name.partition(".")[0] == "jaxmc":
                        continue
                    for root in path.parents[level - 1 : level] if level else self.roots:
                        files += [file for file in _module_files(root, name) if file not in files]
        return files

    def digests(self) -> dict[str, str]:
        """A hash of each of its files, whatever their encoding and line ends."""
        texts = {path: importlib.util.decode_source(path.read_bytes()) for path in self.files}
        return {self.relative(p): hashlib.sha256(t.encode()).hexdigest() for p, t in texts.items()}

    def needs(self, package: str) -> bool:
        """Whether its files import this package, with no `try` around the import."""
        names = (name for path in self.files for _, name in _imports(_parse(path), guarded=False))
        return any(name.partition(".")[0] == package for name in names)

    @contextmanager
    def loaded(self) -> Iterator[Callable]:
        """The function. Its neighbours can be imported inside, and are forgotten afterwards."""
        own = set(map(str, self.files))
        saved, before = (sys.path[:], sys.dont_write_bytecode), set(sys.modules)
        # Bytecode would go stale if a file were edited twice in one second.
        sys.path[:0], sys.dont_write_bytecode = map(str, self.roots), True
        importlib.invalidate_caches()
        try:
            with blame(self.place, self.files):
                module = self._execute()
            yield self._pick(module)
        finally:
            sys.path[:], sys.dont_write_bytecode = saved
            for name in set(sys.modules) - before:
                file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
                if file in own or name.partition(".")[0] == "experiments":
                    del sys.modules[name]

    def _execute(self) -> ModuleType:
        name = self.path.stem
        while name in sys.modules or name in sys.stdlib_module_names:
            name += "_"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(self.path)
        exec(compile(self.path.read_bytes(), self.path, "exec"), vars(module))
        return module

    def _pick(self, module: ModuleType) -> Callable:
        names = [name for name, value in vars(module).items() if callable(value)]
        name = match(self.name, names)
        if name is None:
            hint = suggest(self.name, names)
            raise RunnerError(f"{self.place}: {self.path.name} has no {self.name!r}. {hint}")
        return getattr(module, name)


def require_distinct_modules(functions: list[Function]) -> None:
    """Python keeps one module of each name, so a model would silently get another's helper."""
    seen: dict[str, Path] = {}
    for function in functions:
        for path in function.files[1:]:
            name = os.path.relpath(path, function.path.parent)
            if seen.setdefault(name, path) != path:
                raise RunnerError(
                    f"{function.place}: {path} and {seen[name]} would be imported under one name. "
                    "Rename one of them."
                )

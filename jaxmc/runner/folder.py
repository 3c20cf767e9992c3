"""A folder of results. It belongs to one config, has one writer, and holds only whole files."""

import contextlib
import errno
import json
import math
import os
import pathlib
import re
import shutil
import sys
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxmc.runner import interrupts
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.values import show

FORMAT_VERSION = 1
SUMMARY = "summary.json"
UNFINISHED = ".unfinished"

_OWN_NAMES = (SUMMARY, "draws", "plots", "output")
_ELSEWHERE = "Choose another --out, or remove the folder."
# Older folders hold the no-break spaces of labels and titles as escapes.
_ESCAPED_SPACE = re.compile(r"\\(xa0|u1680|u200[0-9a]|u202f|u205f|u3000)")


def jsonable(value: Any) -> Any:
    """Strict JSON: arrays become lists, NaN becomes null, and infinities become text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def difference(old: Any, new: Any, place: str = "") -> str | None:
    """The first place where two identities differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        parts = [(old.get(k), new.get(k), f"{place}.{k}".lstrip(".")) for k in new | old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        parts = [(a, b, f"{place}[{i + 1}]") for i, (a, b) in enumerate(zip(old, new, strict=True))]
    elif old == new or (isinstance(old, str) and _ESCAPED_SPACE.sub(" ", old) == new):
        return None
    elif place.startswith("sources."):
        return f"{place.removeprefix('sources.')} differs"
    elif place.startswith(("data", "targets.digests")):
        return "the data of a target differ"
    else:
        return f"{place.removeprefix('config.')} is {show(old)} there and {show(new)} here"
    return next(filter(None, (difference(*part) for part in parts)), None)


def same_software(summary: dict, identity: dict) -> bool:
    return summary.get("targets", {}).get("software") == identity["targets"]["software"]


def _lock(file: IO) -> None:
    """The system lets go of this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Folder:
    def __init__(self, path: pathlib.Path) -> None:
        self.path = path.absolute()
        self.summary: dict = {}

    def stored_summary(self, identity: dict) -> dict | None:
        """The summary of an earlier run of this config. Any other results here are an error."""
        if self.path.exists() and not self.path.is_dir():
            raise RunnerError(f"{self.path} is a file. Give --out a folder.")
        taken = [name for name in _OWN_NAMES if (self.path / name).exists()]
        if not taken:
            return None
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
            version = summary["format_version"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise RunnerError(
                f"{self.path} holds {taken[0]!r} but no readable summary of a run. {_ELSEWHERE}"
            ) from None
        if version != FORMAT_VERSION:
            raise RunnerError(
                f"{self.path} holds results of format version {version}, and this jaxmc reads "
                f"version {FORMAT_VERSION}. Upgrade jaxmc, or choose another --out."
            )
        # Digests from other software may differ for the same targets. Then the draws are checked.
        compared = [k for k in identity if k != "targets" or same_software(summary, identity)]
        old: dict = {k: summary.get(k) for k in compared}
        new = {k: identity[k] for k in compared}
        if isinstance(old.get("data"), list) and len(old["data"]) == len(new["data"]):
            old["data"] = [
                today and then for then, today in zip(old["data"], new["data"], strict=True)
            ]
        if change := difference(old, jsonable(new)):
            # A run that failed before its first result leaves nothing to protect.
            if taken == [SUMMARY] and summary.get("complete") is False and not self._checkpoints():
                return None
            raise self.refusal(change)
        return summary

    def refusal(self, change: str) -> RunnerError:
        return RunnerError(
            f"{self.path} holds the results of a different config: {change}. {_ELSEWHERE}"
        )

    def _checkpoints(self) -> list[pathlib.Path]:
        return list((self.path / UNFINISHED).glob("*.npz"))

    @contextlib.contextmanager
    def claimed(self, identity: dict, environment: dict) -> Iterator[None]:
        """Become the only writer, and start a summary or take up the one that is there."""
        self.stored_summary(identity)
        with self.changing():
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / ".lock").open("ab")
        with lock:
            try:
                _lock(lock)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise RunnerError(f"another run is writing to {self.path}.") from None
                raise RunnerError(
                    f"cannot lock {self.path}: {error.strerror}. Choose an --out on a file system "
                    "that has locks."
                ) from error
            # Another run may have come and gone since the first look.
            self.summary = self.stored_summary(identity) or {}
            if not self.summary:
                self.update(
                    format_version=FORMAT_VERSION, complete=False, **identity, **environment
                )
            yield
            shutil.rmtree(self.path / UNFINISHED, ignore_errors=True)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """A change that no signal interrupts, and whose failure names the folder."""
        try:
            with interrupts.writing:
                yield
        except OSError as error:
            raise RunnerError(f"cannot write to {self.path}: {error.strerror or error}.") from error

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file that appears under its name only when it is whole and on the disk."""
        path, temporary = self.path / name, self.path / UNFINISHED / "next.tmp"
        with self.changing():
            for folder in path.parent, temporary.parent:
                folder.mkdir(exist_ok=True)
            try:
                with temporary.open("wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)

    def update(self, **fields: Any) -> None:
        """Set fields of the summary, and save it if that changes it."""
        summary = self.summary | jsonable(fields)
        if summary != self.summary:
            with self.writing(SUMMARY) as file:
                file.write(json.dumps(summary, indent=1, allow_nan=False).encode() + b"\n")
            self.summary = summary

    def save(self, name: str, arrays: dict) -> None:
        with self.writing(name) as file:
            np.savez(file, **arrays)

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """The arrays in a file, or None if it is missing or damaged."""
        try:
            with (self.path / name).open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            return None

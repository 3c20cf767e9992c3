"""Devices and processes. All processes run the same code, and the first one alone has the files."""

import contextlib
import importlib.metadata
import json
import platform
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxmc.draws import PyTree
from jaxmc.runner import gpus
from jaxmc.runner.errors import RunnerError, describe

AXIS = "devices"

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def connect(coordinator: str | None, count: int | None, index: int | None, kind: str) -> None:
    """Join the other processes. JAX takes what is not given from Slurm, Open MPI and the like."""
    options: dict[str, Any] = {}
    if coordinator:
        host, _, port = coordinator.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise RunnerError(f"--coordinator: expected HOST:PORT, not {coordinator!r}.")
        # JAX would listen on every interface, even for a run that never leaves this machine.
        if host in _LOOPBACK:
            options["coordinator_bind_address"] = coordinator
    if None not in (coordinator, count, index):
        options["cluster_detection_method"] = "deactivate"
    try:
        jax.distributed.initialize(coordinator, count, index, **options)
    except (ValueError, RuntimeError) as error:
        raise RunnerError(
            f"cannot join the other processes: {error} "
            "Check --coordinator, --num-processes and --process-id."
        ) from error
    with _exchange():
        gpus.share(kind)


def is_writer() -> bool:
    return jax.process_index() == 0


@contextlib.contextmanager
def devices(kind: str, precision: str) -> Iterator[Mesh]:
    """All devices of this kind. Inside, JAX uses them, and this precision, by default."""
    backend = None if kind == "auto" else kind
    try:
        found = jax.devices(backend)
    except RuntimeError as error:
        if backend is None:
            raise
        raise RunnerError(
            f"device: JAX finds no {kind.upper()}. Install a build of JAX for it and check "
            'JAX_PLATFORMS, or set device = "auto".'
        ) from error
    # A context manager would silently overrule a script that sets this itself.
    before = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    jax.config.update("jax_enable_x64", precision == "float64")
    try:
        with jax.default_device(jax.local_devices(backend=backend)[0] if backend else None):
            yield Mesh(np.array(found), (AXIS,))
    finally:
        jax.config.update("jax_enable_x64", before)


def version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def environment(mesh: Mesh) -> dict:
    """What the summary records of the software and the hardware."""
    versions = {name: version(name) for name in ("jaxmc", "jax", "jaxlib", "numpy")}
    first = mesh.devices.flat[0]
    device = {"platform": first.platform, "kind": first.device_kind, "count": mesh.size}
    return {
        "versions": versions | {"python": platform.python_version()},
        "device": device | {"processes": jax.process_count()},
    }


@contextlib.contextmanager
def _exchange() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise RunnerError(
            "lost contact with another process. Run the same commands again to go on from the "
            f"finished results. ({str(error)[:200]})"
        ) from error


def gather(tree: PyTree) -> PyTree:
    """Sharded arrays, whole and on the host."""
    # The devices of a process must enter a collective together, however long each one searched.
    jax.block_until_ready(tree)
    if jax.process_count() == 1:
        return jax.device_get(tree)
    with _exchange():
        return multihost_utils.process_allgather(tree, tiled=True)


def _exchange_json(value: Any) -> list:
    """The value of each process."""
    data = np.frombuffer(json.dumps(value).encode(), np.uint8)
    with _exchange():
        size = multihost_utils.process_allgather(np.int32(len(data))).max()
        padded = np.pad(data, (0, size - len(data)), constant_values=ord(" "))
        return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]


def each(action: Callable[[], Any]) -> list:
    """The JSON results of `action` on all processes. If it fails on one, all learn why."""
    if jax.process_count() == 1:
        return [action()]
    try:
        value = action()
    except Exception as error:
        _exchange_json({"error": describe(error)})
        raise
    outcomes = _exchange_json({"value": value})
    for index, outcome in enumerate(outcomes):
        if "error" in outcome:
            raise RunnerError(f"process {index} failed: {outcome['error']}")
    return [outcome["value"] for outcome in outcomes]


def on_writer(action: Callable[[], Any]) -> Any:
    """Run `action` on the writer, and give its JSON result to all processes."""
    return each(lambda: action() if is_writer() else None)[0]

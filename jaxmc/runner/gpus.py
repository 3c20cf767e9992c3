"""Shares the NVIDIA GPUs of a node among its processes.

Left alone, JAX gives a task of Slurm or Open MPI one GPU however many it has, and gives every GPU
to each process that was started by hand. Here those that see the same GPUs take equal parts.
"""

import ctypes
import importlib.util
import os

import jax

from jaxmc.runner.errors import RunnerError
from jaxmc.xla import compat


def _visible() -> list[str]:
    """The UUIDs of this process's GPUs, in CUDA's order. To ask JAX would be to claim them."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count, device, uuid = ctypes.c_int(), ctypes.c_int(), ctypes.create_string_buffer(16)
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.pointer(count)):  # 0 is success.
        return []
    found = []
    for ordinal in range(count.value):
        driver.cuDeviceGet(ctypes.pointer(device), ordinal)
        driver.cuDeviceGetUuid_v2(uuid, device)
        found.append(uuid.raw.hex())
    return found


def _part(seen: list[str], index: int) -> range:
    """The ordinals for one process, given the UUIDs that each sees. JAX needs equal numbers."""
    size, gpus = min((len(gpus.split()) // seen.count(gpus), gpus) for gpus in seen)
    if size == 0:
        raise RunnerError(
            f"{seen.count(gpus)} processes share {len(gpus.split())} GPU(s), and each needs its "
            'own. Start fewer on that node, or set device = "cpu".'
        )
    start = seen[:index].count(seen[index]) * size
    return range(start, start + size)


def share(kind: str) -> None:
    """Call it in every process, after connecting and before JAX starts its devices."""
    usable = importlib.util.find_spec("jax_plugins") and jax.config.jax_platforms != "cpu"  # type: ignore[attr-defined]
    ours = usable and kind in ("auto", "gpu") and not os.environ.get("JAX_LOCAL_DEVICE_IDS")
    index, seen = compat.exchange("jaxmc/gpus", " ".join(_visible() if ours else []))
    if seen and all(seen):
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, _part(seen, index))))

"""Which GPUs each process takes, with a mock of the driver and of the other processes."""

import ctypes
import importlib.util
import types

import jax
import pytest

from jaxmc.runner import gpus
from jaxmc.runner.errors import RunnerError
from jaxmc.xla import compat


def driver(names):
    """`libcuda` with one GPU for each letter."""

    def put(pointer, value):
        pointer.contents.value = value
        return 0

    def uuid(buffer, device):
        buffer.raw = names[device.value].encode() * 16

    return types.SimpleNamespace(
        cuInit=lambda flags: 0 if names else 100,
        cuDeviceGetCount=lambda count: put(count, len(names)),
        cuDeviceGet=put,
        cuDeviceGetUuid_v2=uuid,
    )


@pytest.fixture
def taken(monkeypatch):
    """Each process's `jax_cuda_visible_devices`, or None where JAX's choice stands."""

    def run(processes, kind="auto"):
        board, chosen = {}, {}
        for last_pass in False, True:  # In the first, they only tell what they see.
            for index, names in enumerate(processes):

                def exchange(name, text, index=index, last_pass=last_pass):
                    board[index] = text
                    return index, list(board.values()) * last_pass

                def update(name, value, index=index):
                    chosen[index, name] = value

                config = types.SimpleNamespace(jax_platforms=None, update=update)
                with monkeypatch.context() as patch:
                    patch.setattr(ctypes, "CDLL", lambda _, names=names: driver(names))
                    patch.setattr(importlib.util, "find_spec", lambda _: True)
                    patch.setattr(compat, "exchange", exchange)
                    patch.setattr(gpus, "jax", types.SimpleNamespace(config=config))
                    gpus.share(kind)
        return [chosen.get((index, "jax_cuda_visible_devices")) for index in board]

    monkeypatch.delenv("JAX_LOCAL_DEVICE_IDS", raising=False)
    return run


@pytest.mark.parametrize(
    ("processes", "expected"),
    [
        (["abcd", "efgh"], ["0,1,2,3", "0,1,2,3"]),
        (["abcd", "abcd"], ["0,1", "2,3"]),
        (["ab", "cd", "ab", "cd"], ["0", "0", "1", "1"]),
        (["a", "b"], ["0", "0"]),
        (["abc", "abc", "defg"], ["0", "1", "0"]),
        (["", ""], [None, None]),
    ],
    ids=["one-a-node", "two-on-a-node", "cyclic", "gpus-per-task", "uneven", "none"],
)
def test_processes_that_see_the_same_gpus_share_them(taken, processes, expected):
    assert taken(processes) == expected


def test_too_many_processes_are_refused_unless_they_want_no_gpu(taken):
    with pytest.raises(RunnerError, match="3 processes share 2 GPU"):
        taken(["ab"] * 3)
    assert taken(["ab"] * 3, "cpu") == [None] * 3


def test_the_users_own_choice_stands(taken, monkeypatch):
    monkeypatch.setenv("JAX_LOCAL_DEVICE_IDS", "1")
    assert taken(["ab", "ab"]) == [None, None]


@pytest.mark.portable
def test_this_jax_has_the_setting_and_the_state():
    jax.config.update("jax_cuda_visible_devices", jax.config.read("jax_cuda_visible_devices"))
    state = compat._private("distributed", "global_state")
    assert (state.client, state.process_id, state.num_processes) == (None, 0, 1)

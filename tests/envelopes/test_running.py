import _thread
import contextlib
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Target
from jaxmc.batching import pacing
from jaxmc.envelopes import running
from jaxmc.xla import programs

KEY = jax.random.key(0)


def parabola(x, centre):
    return -((x - centre) ** 2)


def target(centre=0.0):
    return Target(parabola, Box(-jnp.inf, jnp.inf), (centre,))


def test_progress_and_the_length_of_slices_change_no_draw(capsys, monkeypatch):
    quiet = jaxmc.sample(KEY, target(), (200_000,))
    assert not capsys.readouterr().err
    monkeypatch.setattr(pacing, "_SLICE_SECONDS", 0.0)
    chex.assert_trees_all_equal(quiet, jaxmc.sample(KEY, target(), (200_000,), progress=True))
    shown = capsys.readouterr().err
    assert shown.index("boxes") < shown.index("200000/200000") and "acceptance" in shown


def test_under_a_trace_progress_adds_no_callback():
    def draw(key):
        return jaxmc.sample(key, target(), (200_000,), progress=True)

    assert "callback" not in str(jax.make_jaxpr(draw)(KEY))


@pytest.fixture
def interruptible():
    """A shell's background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_is_heard_between_slices(monkeypatch, interruptible):
    slices = []

    def interrupt(self, *facts):
        slices.append(facts)
        thread = threading.Thread(target=_thread.interrupt_main)
        thread.start()
        thread.join()

    monkeypatch.setattr(running.Progress, "drawn", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.sample(KEY, target(), (200_000,))
    ((_, done, _),) = slices
    assert done < 200_000


def test_an_envelope_owns_its_data():
    host, device = np.zeros((), np.float32), jnp.zeros(())
    envelopes = [jaxmc.envelope(target(centre)) for centre in (host, device)]
    host[...] = 5
    device.delete()
    for envelope in envelopes:
        assert abs(envelope.sample(KEY, (200_000,)).value.mean()) < 0.01


@pytest.mark.portable
def test_each_program_of_a_first_call_compiles_once_and_on_another_thread(monkeypatch):
    threads = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "configured" in fun_name:
            threads.append(threading.current_thread())

    def compiled_by(draws, settings):
        threads.clear()
        with settings:
            jaxmc.sample(KEY, target(), (draws,))
        return [thread is threading.current_thread() for thread in threads]

    jax.clear_caches()
    monkeypatch.setattr(programs, "_kept", {})
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert compiled_by(5000, contextlib.nullcontext()) == [False] * 6
        # Another thread would file its programs under other settings, where no call finds them.
        assert compiled_by(6000, jax.numpy_rank_promotion("allow")) == [True] * 6
    finally:
        jax.monitoring.clear_event_listeners()

"""Ends the command at once on Ctrl-C or SIGTERM, but never in the middle of a file.

Python handles a signal only when XLA returns, which may take minutes, and it drops a
`KeyboardInterrupt` that lands in a garbage-collection callback. So a thread does the job.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

#: Held while a file is written.
writing = threading.RLock()

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def exit_now(code: int) -> NoReturn:
    """Exit without waiting for running computations, or for processes that may be gone."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(code)


def _watch(receiver: socket.socket) -> None:
    with receiver:
        while received := receiver.recv(1):
            if received[0] in _SIGNALS:
                writing.acquire()
                with contextlib.suppress(OSError):
                    print("\njaxmc: interrupted. Run the same command to go on.", file=sys.stderr)
                exit_now(128 + received[0])


def _unwatch_child() -> None:
    """A worker that a script forks must die of its own signals, not pass them to the watcher."""
    if signal.getsignal(signal.SIGTERM) is _leave_to_watcher:
        signal.set_wakeup_fd(-1)
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)


def _leave_to_watcher(*_: object) -> None:
    """Python writes a signal to the wake-up socket only if it has a handler."""


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unwatch_child)


@contextlib.contextmanager
def watched() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()
    wakeup = signal.set_wakeup_fd(sender.fileno())
    handlers = {number: signal.signal(number, _leave_to_watcher) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup)
        sender.close()

"""Keeps LAPACK on one thread while an eager call runs.

On CPU, XLA factorises matrices with SciPy's BLAS, whose threads meet at every column. At a few
hundred rows that halves the speed, and on a busy machine it has cost a factor of a hundred.
"""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The limit belongs to the process, so only one of its threads may set and restore it.
_owner = threading.Lock()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """JAX loads SciPy's BLAS when it first needs it. Until then there is nothing to limit."""
    if "scipy.linalg" not in sys.modules or not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _owner.release()

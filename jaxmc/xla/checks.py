"""Assertions on shapes and dtypes at internal boundaries. They run when a function is traced.

They are chex's, imported on first use so that `import jaxmc` stays light.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if not name.startswith("assert_"):
        raise AttributeError(name)
    import chex

    return getattr(chex, name)

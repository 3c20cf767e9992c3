"""Calls a user's own method, `function(key, target, shape, **options)`, and checks its result.

It is called as it is written, and never traced: it may use NumPy, or a long Python loop.
"""

from typing import Any

import jax
import numpy as np

from jaxmc.draws import Draws
from jaxmc.measures.product import Product
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.plan import Job, draw_key
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure

#: The leaves of `Draws` by name, on the host. Bare values have only those of `value`.
Arrays = dict[str, np.ndarray]

# How many points each function of a target takes before its `args`.
_POINTS = {"log_density": 1, "bound": 2, "split": 3, "readout": 1, "log_jacobian": 1}


def by_name(draws: Draws) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(draws)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _with_programs(target: Target) -> Target:
    """Programs compare by content and lambdas do not, so a method's own `jit` compiles once."""
    x = Product(target.base).example()
    try:
        programs = {
            name: Closure.trace(fn, (*[x] * points, *target.args), ())[0]
            for name, points in _POINTS.items()
            if (fn := getattr(target, name)) is not None
        }
    except (TypeError, IndexError):  # Some of its `args` are settings, such as a size or a name.
        return target
    return Target(base=target.base, args=target.args, **programs)


def _expected(target: Target, draws: int) -> dict[str, tuple]:
    """The shapes of the leaves of `value`."""
    x = Product(target.base).example()
    if target.readout is not None:
        _, x = Closure.trace(target.readout, (x,), target.args)
    return {name: (draws, *leaf.shape) for name, leaf in _named(x).items()}


def _named(values: Any) -> dict[str, Any]:
    return by_name(Draws(values, None, None, None))  # type: ignore[arg-type]


def call(job: Job, instance: int) -> Arrays:
    """All the draws of one instance, `[draws, ...]`."""
    assert job.function
    target, draws = _with_programs(job.case.made(instance)), job.case.problem.draws
    key = draw_key(job.case.seed, job.case.number, instance, 0)
    result = job.function(key, target, (draws,), **job.method.options)
    expected = _expected(target, draws)
    if isinstance(result, Draws):
        expected |= dict.fromkeys(Draws._fields[1:], (draws,))
    leaves = by_name(result) if isinstance(result, Draws) else _named(result)
    found = {name: np.shape(leaf) for name, leaf in leaves.items()}
    if found != expected:
        hint = " Apply target.readout to points of the base." * (target.readout is not None)
        raise RunnerError(
            f"expected it to return Draws or their value, with the shapes {expected}, "
            f"not {str(found)[:200] if found else repr(result)}.{hint}"
        )
    return {name: np.asarray(leaves[name]) for name in expected}

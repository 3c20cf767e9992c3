"""Hashes of a target, by which a changed data file is noticed."""

import functools
import hashlib
import pathlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

from jaxmc.draws import PyTree
from jaxmc.measures import Base, Normal
from jaxmc.measures.product import Product
from jaxmc.runner import cluster
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure

_CALLBACKS = ("pure_callback", "io_callback")


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def of_numbers(target: Target) -> str:
    """The summary's `data`: the set of numbers outside any inner call, in no order.

    All that older folders have, so it must never change.
    """
    equations = target.log_density.program.jaxpr.eqns  # type: ignore[attr-defined]
    literals = [v.val for eqn in equations for v in eqn.invars if isinstance(v, Literal)]
    # Stored digests include the infinite ends of a Normal, which are not among its leaves.
    normals = [base for base in Product.of(target.base).factors if isinstance(base, Normal)]
    ends = [end for base in normals for end in (base.low, base.high)]
    arrays = [np.asarray(v) for v in [*jax.tree.leaves(target), *literals, *ends] if not _is_key(v)]
    stored = (array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) for array in arrays)
    digests = {hashlib.sha256(array.tobytes()).digest() for array in stored}
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _base_program(base: Base) -> Closure:
    """The methods of a user's base may read data that are not among its attributes."""
    x = Product(base).example()
    words = (jax.ShapeDtypeStruct(x.shape, np.uint32),) * 2

    def law(words: tuple, low: Any, high: Any) -> tuple:
        return base.support(), base.log_mass(low, high), base.draw(words, low, high)

    return Closure.trace(law, (words, x, x), ())[0]


def ingredients(target: Target) -> PyTree:
    """All that decides the draws of a target whose functions are `Closure`s."""
    factors = Product.of(target.base).factors
    own = [base for base in factors if not type(base).__module__.startswith("jaxmc.")]
    return target, list(map(_base_program, own))


class _Hidden(Exception):
    """A part of a program may hold data that cannot be read."""


def _words(value: Any) -> Iterator[bytes]:
    """The content of a value, in the same words in every process."""
    if type(value) is object or (isinstance(value, Primitive) and value.name in _CALLBACKS):
        raise _Hidden
    if isinstance(value, tuple | list):
        yield b"%d parts" % len(value)
        for part in value:
            yield from _words(part)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _words((value.node_data(), value.children()))
    elif isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
        yield from _words((array.dtype.name, array.shape, array.tobytes()))
    elif isinstance(value, frozenset):
        yield from _words(sorted(map(repr, value)))
    elif hasattr(value, "content"):  # a program, with the literals and constants of inner calls
        yield from _words(value.content)
    elif isinstance(value, type):  # The name of a user's module depends on what else is loaded.
        yield value.__name__.encode()
    elif isinstance(value, bytes):
        yield value
    else:
        yield re.sub(" at 0x[0-9a-fA-F]+", "", repr(value)).encode()


def of_programs(trees: Iterable[PyTree]) -> str | None:
    """A hash of the operations and the data in these, in order. None if some data are hidden."""
    digest = hashlib.sha256()
    try:
        for tree in trees:
            for word in _words(jax.tree.flatten(tree)):
                digest.update(b"%d:%b" % (len(word), word))
    except _Hidden:
        return None
    return digest.hexdigest()


@functools.cache
def software() -> str:
    """What turns a user's function into a program. Another version may make another of it."""
    files = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    own = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    return f"jaxmc {own}, jax {jax.__version__}, numpyro {cluster.version('numpyro')}"

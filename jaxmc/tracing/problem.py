"""A target as the samplers see it: the paper's four ingredients."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds import NoRuleError, cost
from jaxmc.draws import PyTree
from jaxmc.measures.product import Product
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure, snapshot
from jaxmc.xla.compat import varying_unchecked

# Kept for as long as a compiled sampler holds the program, so that an eager call traces nothing.
_FACTS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
# More entries of one leaf than this are counted, not listed.
_MOST_LISTED = 4


def require_scalar(shapes: PyTree, name: str, remedy: str) -> None:
    if getattr(shapes, "shape", None) != ():
        found = f"shape {shapes.shape}" if hasattr(shapes, "shape") else type(shapes).__name__
        raise TypeError(f"{name} must return a scalar, not {found}. {remedy}")
    if not any(jnp.issubdtype(shapes.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must return a real number, not {shapes.dtype}.")


def leaf_names(tree: PyTree) -> list[str]:
    """A name for each leaf of a point: its key in a dict, and otherwise a path from `x`."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        keyed = bool(path) and isinstance(path[0], jax.tree_util.DictKey)
        names.append((str(path[0].key) if keyed else "x") + jax.tree_util.keystr(path[keyed:]))
    return names


class Problem(NamedTuple):
    """The base, the log density, and the user's bound, split and readout if there are any."""

    base: Product
    density: Closure
    given_bound: Closure | None
    given_split: Closure | None
    readout: Closure | None = None

    @staticmethod
    def of(target: Any, usage: str) -> "Problem":
        """Trace the target's functions, and check what they return."""
        if not isinstance(target, Target):
            raise TypeError(
                f"Expected a jaxmc.Target, not {type(target).__name__}. Call {usage}, "
                "with target = jaxmc.Target(log_density, base)."
            )
        target = target.without_empty_leaves()
        base = Product(snapshot(target.base))
        x, bound, split = base.example(), None, None
        density, shapes = Closure.trace(target.log_density, (x,), target.args)
        require_scalar(shapes, "log_density", "Add its terms up with .sum().")
        if target.bound is not None:
            bound, shapes = Closure.trace(target.bound, (x, x), target.args)
            require_scalar(shapes, "bound", "Return one upper bound for the whole box.")
        if target.split is not None:
            split, shapes = Closure.trace(target.split, (x, x, x), target.args)
            sizes = [leaf.size for leaf in jax.tree.leaves(shapes)]
            if not isinstance(shapes, tuple | list) or sizes != [1, 1]:
                raise TypeError("split must return two scalars, (axis, position).")
        readout = None
        if target.readout is not None:
            readout, _ = Closure.trace(target.readout, (x,), target.args)
        return Problem(base, density, bound, split, readout)

    @property
    def sloped(self) -> bool:
        """Whether flat bounds come from sloped forms, which are tighter but cost more."""
        return self.given_bound is None and not self.base.discrete and self._is(cost.slopes_pay)

    @property
    def is_network(self) -> bool:
        """Whether its bounds come from passes over a neural network."""
        if not self.density.calls("dot_general"):
            return False
        try:
            return self.sloped and self._is(cost.has_network)
        except NoRuleError:  # Structure may serve where there is no bound of the whole.
            return False

    def _is(self, fact: Callable[[Closure, PyTree], bool]) -> bool:
        known = _FACTS.setdefault(self.density.program, {})
        if fact not in known:
            with varying_unchecked():
                known[fact] = fact(self.density, self.base.example())
        return known[fact]

    @property
    def elements(self) -> int:
        """The size of the largest array that one evaluation makes."""
        closures = [self.density, self.given_bound, self.given_split]
        return max(self.base.size, *(closure.elements for closure in closures if closure))

    @property
    def costly(self) -> bool:
        """Whether bounding a region outweighs the bookkeeping of a search."""
        return self.sloped or self.elements > 64

    def coordinate_names(self) -> list[str]:
        """A name for each flattened coordinate of `x`, such as `w[2]`."""
        x = self.base.example()
        return [
            stem + (str(list(at)) if at else "")
            for stem, leaf in zip(leaf_names(x), jax.tree.leaves(x), strict=True)
            for at in np.ndindex(leaf.shape)
        ]

    def names(self, coordinates: Iterable[int]) -> str:
        """These flattened coordinates, by leaf: `tau, effects (8), w[0]`."""
        x, each, chosen = self.base.example(), self.coordinate_names(), sorted(coordinates)
        names, start = [], 0
        for name, leaf in zip(leaf_names(x), jax.tree.leaves(x), strict=True):
            own = [i for i in chosen if start <= i < start + leaf.size]
            start += leaf.size
            if own and len(own) == leaf.size:
                names.append(f"{name} ({leaf.size})" if leaf.shape else name)
            elif len(own) > _MOST_LISTED:
                names.append(f"{name} ({len(own)} of {leaf.size})")
            else:
                names += [each[i] for i in own]
        return ", ".join(names)

    def log_density(self, x: PyTree) -> Array:
        return jnp.asarray(self.density(x)).astype(self.base.float_dtype)

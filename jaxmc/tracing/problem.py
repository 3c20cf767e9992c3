"""A target as the samplers see it: the paper's four ingredients, and the checks on them."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.draws import PyTree, Status
from jaxmc.measures.base import is_discrete
from jaxmc.measures.product import Product, Region
from jaxmc.target import Target, promotion_for
from jaxmc.tracing.closure import Closure
from jaxmc.xla.compat import varying_unchecked

#: A region where the density may be NaN is never pruned before it has been cut this often.
PROBE_DEPTH = 8
#: Times its depth, the priority of such a region or of one with no finite bound. The deepest comes
#: first, so a pole is reached quickly.
URGENT = 1e34


# Kept for as long as a compiled sampler holds the program, so that an eager call traces nothing.
_SLOPES_PAY: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def has_no_bound(priority: Array) -> Array:
    """Whether a region is so deep in the tree without a finite bound that it will not get one."""
    return (priority >= 40 * URGENT) & (priority < jnp.inf)


def _require_scalar(shapes: PyTree, name: str, remedy: str) -> None:
    if getattr(shapes, "shape", None) != ():
        found = f"shape {shapes.shape}" if hasattr(shapes, "shape") else type(shapes).__name__
        raise TypeError(f"{name} must return a scalar, not {found}. {remedy}")
    if not any(jnp.issubdtype(shapes.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must return a real number, not {shapes.dtype}.")


class Problem(NamedTuple):
    """The base, the log density, and the user's bound and split if there are any."""

    base: Product
    density: Closure
    given_bound: Closure | None
    given_split: Closure | None

    @staticmethod
    def of(target: Any, usage: str) -> "Problem":
        """Trace the target's functions, and check what they return."""
        if not isinstance(target, Target):
            raise TypeError(
                f"Expected a jaxmc.Target, not {type(target).__name__}. Call {usage}, "
                "with target = jaxmc.Target(log_density, base)."
            )
        base = Product(target.base)
        x, bound, split = base.example(), None, None
        with varying_unchecked(), promotion_for(x):
            density, shapes = Closure.trace(target.log_density, (x,), target.args)
            _require_scalar(shapes, "log_density", "Add its terms up with .sum().")
            if target.bound is not None:
                bound, shapes = Closure.trace(target.bound, (x, x), target.args)
                _require_scalar(shapes, "bound", "Return one upper bound for the whole box.")
            if target.split is not None:
                split, shapes = Closure.trace(target.split, (x, x, x), target.args)
                sizes = [leaf.size for leaf in jax.tree.leaves(shapes)]
                if not isinstance(shapes, tuple | list) or sizes != [1, 1]:
                    raise TypeError("split must return two scalars, (axis, position).")
        return Problem(base, density, bound, split)

    @property
    def sloped(self) -> bool:
        """Whether flat bounds come from sloped forms, which are tighter but cost more."""
        if self.given_bound is not None or self.base.discrete:
            return False
        program = self.density.program
        if program not in _SLOPES_PAY:
            with varying_unchecked():
                _SLOPES_PAY[program] = bounds.slopes_pay(self.density, self.base.example())
        return _SLOPES_PAY[program]

    @property
    def elements(self) -> int:
        """The size of the largest array that one evaluation makes."""
        closures = [self.density, self.given_bound, self.given_split]
        return max(self.base.size, *(closure.elements for closure in closures if closure))

    @property
    def costly(self) -> bool:
        """Whether bounding a region outweighs the bookkeeping of a search."""
        return self.sloped or self.elements > 64

    def log_density(self, x: PyTree) -> Array:
        return jnp.asarray(self.density(x)).astype(self.base.float_dtype)

    def bound(self, region: Region) -> tuple[Array, Array]:
        """An upper bound of the log density on the region, and whether it may be NaN there."""
        undefined = jnp.zeros((), bool)
        if self.given_bound is not None:
            # A NaN must fail the check against the density, not pass as a harmless bound.
            upper = jnp.asarray(self.given_bound(*region)).astype(self.base.float_dtype)
            return upper, undefined
        if self.sloped:
            result = bounds.enclose_sloped(self.density, *region, self._anchor(region))
        else:
            result = bounds.propagate(self.density, jax.tree.map(bounds.Enclosure, *region))
        upper = jnp.asarray(result.upper).astype(self.base.float_dtype)
        if result.undefined is not None:
            undefined = jnp.asarray(result.undefined)
        return jnp.where(jnp.isnan(upper), jnp.inf, upper), undefined

    @staticmethod
    def _anchor(region: Region) -> PyTree:
        """The centre, or close to the origin if the box is so wide that the centre is remote."""

        def anchor(low: Array, high: Array) -> Array:
            if is_discrete(low):
                return low
            nearest = jnp.clip(0.0, low, high)
            reach = 2 * (1 + jnp.abs(nearest))
            return jnp.clip(low / 2 + high / 2, nearest - reach, nearest + reach)

        return jax.tree.map(anchor, *region)

    def split(self, region: Region, x: PyTree) -> tuple[Region, Array]:
        """The two parts of a region, stacked, and whether it is an atom."""
        if self.given_split is None:
            return self.base.split(region)
        wish = self.given_split(*self.base.with_infinite_ends(region), x)
        axis, position = (jnp.asarray(part).reshape(()) for part in wish)
        return self.base.split(region, (axis, position))

    def verdict(self, value: Array, bound: Array, cancelled: Array | float = 0.0) -> Array:
        """The status that a value gives against its bound, in which `cancelled` was a term."""
        types = self.density.program.jaxpr.outvars[0].aval, *jax.tree.leaves(self.base.example())
        double = value.dtype == np.float64 and all(aval.dtype != np.float32 for aval in types)
        room = (1e-10 if double else 2e-5) * (1 + jnp.abs(value) + jnp.abs(cancelled))
        within = (value == -jnp.inf) | (value - room <= bound)
        status = jnp.where(within & ~jnp.isnan(bound), 0, Status.BOUND_VIOLATED.value)
        return jnp.where(value < jnp.inf, status, Status.INVALID_DENSITY.value).astype(np.int32)

    def verdict_of_split(
        self, x: PyTree, value: Array, parts: Region, uppers: Array, masses: Array
    ) -> tuple[Array, Array]:
        """The verdict on a point and the two parts of its region, and the bound of its own part.

        That bound is no higher than the whole region's, so it is the stricter check.
        """
        below = jax.tree.map(lambda leaf, end: (leaf <= end[0]).all(), x, parts.high)
        own = jnp.where(jnp.stack(jax.tree.leaves(below)).all(), uppers[0], uppers[1])
        value = jnp.where(jnp.isnan(masses).any(), jnp.nan, value)
        return self.verdict(value, jnp.where(jnp.isnan(uppers).any(), jnp.nan, own)), own

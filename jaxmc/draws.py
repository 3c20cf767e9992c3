"""What a sampler returns, and how it reports a failure."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


class Status(enum.IntEnum):
    """Whether a draw is certified and, if it is not, why.

    >>> jaxmc.Status(1).name
    'OUT_OF_STEPS'
    """

    EXACT = 0
    OUT_OF_STEPS = 1
    BOUND_VIOLATED = 2
    INVALID_DENSITY = 3
    ZERO_MASS = 4
    UNBOUNDED = 5
    IMPRECISE = 6

    @property
    def remedy(self) -> str:
        """The cause of this status and what to do about it."""
        return _REMEDIES[self]


_REMEDIES = {
    Status.EXACT: "The draw is certified.",
    Status.OUT_OF_STEPS: (
        "The budget ran out before the draw was certified. Call again with the same key and a "
        "larger max_steps (dropping or redrawing unfinished draws biases the rest), or make the "
        "target easier: fewer dimensions, a narrower base or a tighter bound."
    ),
    Status.BOUND_VIOLATED: (
        "The log density at a point was above the bound of its box, so the bound is too low. "
        "Correct `bound` (or a rule you registered), or leave it out to have one derived."
    ),
    Status.INVALID_DENSITY: (
        "The log density was NaN or +inf, or the base has an invalid parameter. Check the data "
        "for NaN, keep scales positive and finite, and narrow the base to where the density is "
        "defined or return -inf elsewhere with jnp.where."
    ),
    Status.ZERO_MASS: (
        "The target has no mass: the log density is -inf on the whole base, or the base is empty "
        "or reversed. Check that low < high and that the base overlaps the density's support."
    ),
    Status.UNBOUNDED: (
        "The density has no finite bound or no finite mass: it has a pole, or it is improper. "
        "Use a proper prior or a finite Box; remove a pole by a change of variable, such as "
        "sampling log(x); or pass a finite `bound`. If the density only overflows far from its "
        "mass, truncate the base there."
    ),
    Status.IMPRECISE: (
        "Rounding in the log density is large enough to change the law. Use float64, with "
        'jax.config.update("jax_enable_x64", True), or rescale: centre x and the data, drop large '
        "constants, and rewrite differences of large terms so that they do not cancel."
    ),
}


class SamplingError(RuntimeError):
    """A draw could not be certified. `status` says why; `result` holds all that was computed.

    >>> nowhere = jaxmc.Target(lambda x: x - jnp.inf, jaxmc.Box(0.0, 1.0))
    >>> try:
    ...     jaxmc.astar(jax.random.key(0), nowhere)
    ... except jaxmc.SamplingError as error:
    ...     print(error.status.name)
    ZERO_MASS
    """

    def __init__(self, message: str, status: Status | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.result = result


class Draws(NamedTuple):
    """Independent draws, each with its certificate.

    Attributes:
        value: `[*shape, *x.shape]`, structured like `x`. NaN where the draw is not certified;
            an integer holds the least value of its dtype instead.
        gumbel: `[*shape]`, Gumbel(log Z) and independent of `value`. The arrival time in the
            target's race is `exp(-gumbel)`.
        status: `[*shape]`, the codes of `Status`.
        steps: `[*shape]`, evaluations of the density. From an envelope they are proposals, most
            of which its squeeze settles without one.

    >>> draws = jaxmc.astar(jax.random.key(0), jaxmc.Target(jnp.sin, jaxmc.Box(0.0, 3.0)), (4,))
    >>> draws.value.shape, bool(draws.exact.all())
    ((4,), True)
    """

    value: PyTree
    gumbel: Array
    status: Array
    steps: Array

    @property
    def exact(self) -> Array:
        """`[*shape]`, true where the draw is certified."""
        return self.status == Status.EXACT.value


def blank_unless(keep: Array, tree: PyTree) -> PyTree:
    """Put NaN, or the integer sentinel, in the rows of `tree` where `keep` is false."""

    def blank(leaf: Array) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.inexact)
        mask = jnp.expand_dims(keep, tuple(range(keep.ndim, leaf.ndim)))
        if leaf.dtype == bool:
            return mask & leaf
        return jnp.where(mask, leaf, jnp.nan if floating else jnp.iinfo(leaf.dtype).min)

    return jax.tree.map(blank, tree)


def blank_failures(draws: Draws) -> Draws:
    """Make sure that a draw without a certificate cannot pass as a good one."""
    value, gumbel = blank_unless(draws.exact, (draws.value, draws.gumbel))
    return draws._replace(value=value, gumbel=gumbel)


def is_concrete(tree: PyTree) -> bool:
    """Whether the values of `tree` can be read now, outside any trace."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> Any:
    """A NumPy array, or None under a trace. An eager `jax.grad` wraps values that are known."""
    value = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if value is None else np.asarray(value)


def raise_on_failure(
    status: Any,
    result: Any = None,
    detail: str = "",
    describe: Callable[[Status], str] = lambda status: status.remedy,
) -> None:
    """Raise `SamplingError` if `status` is concrete and not `EXACT` everywhere."""
    codes = concrete(status)
    if codes is None or not codes.any():
        return
    # A fault in the target explains a spent budget, so the highest code is reported.
    worst = Status(int(codes.max()))
    count = np.count_nonzero(codes == worst)
    parts = (f"{worst.name} in {count} of {codes.size} draws.", detail, describe(worst))
    raise SamplingError(" ".join(filter(None, parts)), worst, result)

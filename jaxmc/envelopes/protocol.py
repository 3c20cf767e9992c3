"""What an envelope is, and what builds one.

An envelope of a density f is a measure of known mass B that can be sampled, and whose density is
nowhere below f. Its race has rate B. Keeping each proposal x with probability

    ratio(x) = f(x) / (the envelope's density at x)

leaves the race of f (Lemma 8 of the paper), whose points are independent draws.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.draws import PyTree
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import barrier


class Witness(NamedTuple):
    x: PyTree
    miss: Array  # the log density at x, less what the envelope claims of it


class Report(NamedTuple):
    """What is known of an envelope apart from its draws. Its arrays are scalars."""

    status: Array
    log_acceptance: Array  # an estimate
    regions: Array
    log_bounds: tuple[Array, Array]  # these surely hold log Z
    cause: Array  # a code of `causes`, where the status leaves that open
    witness: Witness | None = None  # once it has been audited


class Claims(NamedTuple):
    """What an envelope says of log f at some points, `[points]` each.

    Here f includes the base's density in its continuous coordinates, where it has one.
    """

    #: The log of the envelope's density, or a lower bound on that which is proved to be above f.
    #: It is -inf where nothing is proposed, and NaN where floats cannot tell.
    height: Array
    squeeze: Array | None = None  # what proposals are accepted under, without a look at f
    reading: Array | None = None  # log f itself, as the structure that the bounds rest on has it
    blind: Array | None = None  # where these overflow, and so say nothing


class Proposals(NamedTuple):
    """A block of proposals. Proposal `i` depends on the seed and on `i` alone."""

    state: PyTree  # the envelope's own; leaves are [..., block]
    u: Array  # [block], uniform: the proposal is accepted if this is below its ratio
    wait: Array  # [block], the time since the proposal before, in a race of rate 1
    #: `[block]` each, cheap bounds below and above the ratio. Only `u` between them needs more.
    squeeze: tuple[Array, Array] | None = None


class Envelope(Protocol):
    """A dataclass, and a pytree of fixed shapes. States have the proposals on their last axis."""

    @property
    def log_mass(self) -> Array:
        """log B."""

    @property
    def report(self) -> Report: ...

    @property
    def touches(self) -> bool:
        """Whether ratios come within rounding of 1.

        If so, `log_ratio` does not check the bound. `thinning` keeps the highest ratio instead, and
        at the end holds its excess over 1 against the density's rounding error at that point.
        """

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        """How many proposals make a block, and how many ratios to evaluate at once: powers of 2."""

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals: ...

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, PyTree | None]:
        """The log ratios, the status of each, and a new state or None.

        An envelope that finds its points only here returns the state that `points` will need.
        """

    def points(self, problem: Problem, state: PyTree) -> PyTree:
        """The proposals as `[block, *x.shape]`."""

    def typical_point(self, problem: Problem) -> PyTree:
        """Where the envelope has much of its mass. It stands in for draws if there are none."""

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        """At any `[points, *x.shape]` of the base, for the audit."""


class Method(Protocol):
    """Builds an envelope in rounds, so that an eager call can report on them and be interrupted.

    It is a static argument of the compiled programs, so it must be hashable.
    """

    def side_by_side(self, problem: Problem) -> int:
        """How many targets of a batch to work on at once."""

    def work(self, problem: Problem) -> tuple[float, float]:
        """About how many arithmetic operations the set-up takes, and each draw."""

    def start(self, problem: Problem) -> Any:
        """The state before the first round, or None for a method that needs no rounds."""

    def unfinished(self, problem: Problem, state: Any) -> Array:
        return jnp.bool(False)

    def refine(self, problem: Problem, state: Any) -> Any:
        return state

    def spent(self, problem: Problem, state: Any) -> Array:
        """About how many arithmetic operations the rounds so far have taken."""
        return jnp.zeros(())

    def progress(self, state: Any) -> tuple[Array, Array]:
        """The regions in use, and the log of the estimated acceptance rate."""
        return jnp.int32(1), jnp.zeros(())

    def finish(self, problem: Problem, state: Any) -> Envelope: ...


class Variates(NamedTuple):
    """The random numbers of a block of proposals."""

    bits: Array  # [block], a word of 32 random bits, to pick a cell with
    u: Array  # [block]
    wait: Array  # [block]
    uniforms: Array  # [count, block]
    normals: Array  # [normals, block]


def variates(
    seed: noise.Words, numbers: Array, count: int, normals: int, dtype: np.dtype
) -> Variates:
    """The kinds of number that `random_numbers` gives, and normals (Box and Muller 1958).

    All come from one call of the hash, so that it is compiled once.
    """
    pairs = -(-normals // 2)
    rows = 3 + count + 2 * pairs
    words = barrier(noise.threefry(seed, numbers[None], np.arange(rows, dtype=np.uint32)[:, None]))
    uniforms = barrier(noise.uniform(words, dtype))
    radial, angular = uniforms[3 + count : 3 + count + pairs], uniforms[3 + count + pairs :]
    radius, angle = jnp.sqrt(-2 * jnp.log(radial)), math.tau * angular
    both = jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])
    wait = -jnp.log1p(-uniforms[2])
    return Variates(words[0][0], uniforms[1], wait, uniforms[3 : 3 + count], both[:normals])


def random_numbers(
    seed: noise.Words, numbers: Array, count: int, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    """For each proposal: 32 spare bits, `u`, `wait` and `count` more uniforms, `[count, block]`.

    They use the streams of `seed` up to `2 + count`.
    """
    per_uniform = dtype.itemsize // 4
    streams = -(-(1 + per_uniform * (2 + count)) // 2)
    hashed = barrier(
        noise.threefry(seed, numbers[None], np.arange(streams, dtype=np.uint32)[:, None])
    )
    words = [word[stream] for stream in range(streams) for word in hashed]
    # One word fills a float32; a float64 takes two.
    lows = words[2::2] if per_uniform == 2 else [jnp.uint32(2**31)] * len(words)
    pairs = zip(words[1::per_uniform], lows, strict=False)
    u, waiting, *rest = (noise.uniform(pair, dtype) for pair in pairs)
    more = barrier(jnp.stack(rest[:count])) if count else jnp.zeros((0, len(u)), dtype)
    return words[0], u, -jnp.log1p(-waiting), more

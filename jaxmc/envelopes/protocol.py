"""What an envelope is, and what builds one.

An envelope of a density f is a measure of known mass B that can be sampled, and whose density is
nowhere below f. Its race has rate B. Keeping each proposal x with probability

    ratio(x) = f(x) / (the envelope's density at x)

leaves the race of f (Lemma 8 of the paper), whose points are independent draws.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise, tuning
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
    #: In nats, if proposals are judged without the user's function: the error of what is computed.
    rounding: Array | None = None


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
    slack: Array | float = 0.0  # by which the reading was raised to be above log f


class Proposals(NamedTuple):
    """A block of proposals. Proposal `i` depends on the seed and on `i` alone."""

    state: PyTree  # the envelope's own; leaves are [..., block]
    u: Array  # [block], uniform: the proposal is accepted if this is below its ratio
    wait: Array  # [block], the time since the proposal before, in a race of rate 1
    #: `[block]` each, cheap bounds below and above the ratio. Only `u` between them needs more.
    squeeze: tuple[Array, Array] | None = None


class Envelope(Protocol):
    """The law. A dataclass, and a pytree of fixed shapes. States have the proposals last."""

    @property
    def log_mass(self) -> Array:
        """log B."""

    @property
    def report(self) -> Report: ...

    @property
    def typical(self) -> PyTree:
        """Where the envelope has much of its mass. It stands in for draws if there are none."""

    @property
    def touches(self) -> bool:
        """Whether ratios come within rounding of 1.

        If so, `log_ratio` does not check the bound. `thinning` keeps the highest ratio instead, and
        at the end holds its excess over 1 against the density's rounding error at that point.
        """

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals: ...

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, PyTree | None]:
        """The log ratios, the status of each, and a new state or None.

        An envelope that finds its points only here returns the state that `points` will need.
        """

    def points(self, problem: Problem, state: PyTree) -> PyTree:
        """The proposals as `[block, *x.shape]`."""

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        """At any `[points, *x.shape]` of the base, for the audit."""

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        """How many proposals make a block, and how many ratios to evaluate at once: powers of 2.

        It is the one member that sets the pace, and it changes no draw.
        """


class Pace(NamedTuple):
    """What a method's shapes say of its speed. It changes no law."""

    together: int  # how many targets of a batch to work on at once
    setup: float  # about how many arithmetic operations the set-up takes
    each: float  # and each draw


class Round(NamedTuple):
    """Where a refinement stands."""

    unfinished: Array
    spent: Array  # about how many arithmetic operations it has taken
    regions: Array
    log_acceptance: Array  # an estimate


class Method(Protocol):
    """Builds an envelope in rounds, so that an eager call can report on them and be interrupted.

    It is a static argument of the compiled programs, so it must be hashable.
    """

    def start(self, problem: Problem) -> Any:
        """The state before the first round, or None for a method that needs no rounds."""
        return None

    def refine(self, problem: Problem, state: Any) -> Any:
        return state

    def finish(self, problem: Problem, state: Any) -> Envelope: ...

    def pace(self, problem: Problem) -> Pace: ...

    def progress(self, problem: Problem, state: Any) -> Round:
        return Round(jnp.bool(False), jnp.zeros(()), jnp.int32(1), jnp.zeros(()))


@dataclasses.dataclass(frozen=True)
class Wrapper:
    """A `Method` whose rounds are those of another, and which has its own `finish`."""

    method: Method

    def inner(self, problem: Problem) -> Problem:
        """The problem that the other method sees."""
        return problem

    def start(self, problem: Problem) -> Any:
        return self.method.start(self.inner(problem))

    def refine(self, problem: Problem, state: Any) -> Any:
        return self.method.refine(self.inner(problem), state)

    def pace(self, problem: Problem) -> Pace:
        return self.method.pace(self.inner(problem))

    def progress(self, problem: Problem, state: Any) -> Round:
        return self.method.progress(self.inner(problem), state)


def block_for(draws: int) -> int:
    """The longest block that suits costly proposals: on a CPU, about an eighth of the draws."""
    if tuning.current().waits_for_host:  # One block should do at an acceptance rate of a half.
        return 2 << draws.bit_length()
    return 1 << max(1, min(draws.bit_length(), max(4, draws.bit_length() - 3)))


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
    """They come from one call of the hash, so that it is compiled once.

    Without normals (Box and Muller 1958), they use the streams of `seed` up to `2 + count`.
    """
    # One word fills a float32; a float64 takes two, and so does a normal, for the sake of its tail.
    per_uniform, pairs = dtype.itemsize // 4, -(-normals // 2)
    plain = -(-(1 + per_uniform * (2 + count)) // 2)
    streams = np.arange(plain + 2 * pairs, dtype=np.uint32)[:, None]
    hashed = barrier(noise.threefry(seed, numbers[None], streams))
    words = [word[stream] for stream in range(plain) for word in hashed]
    lows = words[2::2] if per_uniform == 2 else [jnp.uint32(2**31)] * len(words)
    u, waiting, *rest = (
        noise.uniform(pair, dtype) for pair in zip(words[1::per_uniform], lows, strict=False)
    )
    both = jnp.zeros((0, len(u)), dtype)
    more = barrier(jnp.stack(rest[:count])) if count else both
    if normals:
        fine = barrier(noise.uniform((hashed[0][plain:], hashed[1][plain:]), dtype))
        radius, angle = jnp.sqrt(-2 * jnp.log(fine[:pairs])), math.tau * fine[pairs:]
        both = jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:normals]
    return Variates(words[0], u, -jnp.log1p(-waiting), more, both)

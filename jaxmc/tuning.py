"""Every choice that depends on the platform. None of them changes the law of a draw."""

import contextvars
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    """How much work goes into one vectorised pass, and how the device rounds.

    Attributes:
        max_lanes: searches that advance side by side.
        max_proposals: proposals that an envelope makes at once.
        pass_elements: array elements of the density that one pass may touch.
        queue_slots: queue entries over all lanes, which bounds the memory of a search.
        envelopes: envelopes of a batch that are refined side by side.
        shapes_loops: whether to steer XLA's layouts and fusion, which its CPU backend needs.
        network_lanes: `max_lanes` for a neural network, whose bound holds dozens of arrays.
        waits_for_host: whether each round of a loop does, so that idle lanes cost less than rounds.
        runner_draws: draws that a device makes in one call of a config, if a block has fewer.
        division_ulps: the error of a float32 quotient or root, or 0 if they are correctly rounded.
        keeps_subnormals: whether numbers below the least normal float may stay, and not become 0.
        cuts: boxes of an envelope's scales that one round cuts, each with a factorisation.
    """

    max_lanes: int
    max_proposals: int
    pass_elements: int
    queue_slots: int
    envelopes: int
    shapes_loops: bool
    network_lanes: int = 1 << 16
    waits_for_host: bool = False
    runner_draws: int = 1
    division_ulps: int = 0
    keeps_subnormals: bool = False
    cuts: int = 1

    def fit(self, elements_each: int, limit: int) -> int:
        """How many items of this size go into a pass: a power of two, at most `limit`."""
        count = max(1, self.pass_elements // max(1, elements_each))
        return min(limit, 1 << (count.bit_length() - 1))

    def lanes(self, elements: int, width: int, capacity: int) -> int:
        """How many searches, of this cost per step, width and queue size, advance side by side."""
        by_work = self.fit(2 * elements * width, self.max_lanes // width)
        return max(1, min(by_work, self.queue_slots // capacity))


# A CPU is fastest when a pass fits its cache. The accelerator's figures aim to fill the device;
# they have not been timed.
CPU = Tuning(
    max_lanes=256,
    max_proposals=16384,
    pass_elements=1 << 17,
    queue_slots=1 << 20,
    envelopes=1,
    shapes_loops=True,
    network_lanes=64,
)
ACCELERATOR = Tuning(
    max_lanes=1 << 16,
    max_proposals=1 << 20,
    pass_elements=1 << 25,
    queue_slots=1 << 25,
    envelopes=32,
    shapes_loops=False,
    waits_for_host=True,
    runner_draws=1 << 18,
    division_ulps=2,  # that of `div.full.f32`, which XLA uses on NVIDIA's GPUs
    keeps_subnormals=True,
    cuts=64,
)

# Sizes for rows of logits. They were tuned on CPU, and hold on every platform so that a key draws
# the same classes on each.
SHORT_ROW = 16  # rows of up to this many classes are drawn from directly, at a cost of its square
MIN_BLOCK = 32  # a block holds a power of two of neighbouring logits, between these limits
MAX_BLOCK = 256
LANES = 16  # a block is folded into this many running results, about one vector register's worth
MAX_OPENED_SHARE = 0.25  # blocks pay when those that are opened hold at most this share of a row
SHORTLISTS = (64, 256)  # top-k opens this many blocks if they suffice, and otherwise bisects
OPENED_AT_ONCE = 32  # blocks that the search under coupled noise opens in a step
SEARCHED_SHARE = 0.5  # those two read all of a row, rather than open more than this share of it
EXCHANGED_SHARE = 0.125  # the same for a row that may be sharded
IN_TURN_SHARE = 0.4  # a CPU tests rows in turn if that is at most this share of a pass over all
TURN_COST = 1 << 14  # the overhead of one turn, in logits read

_override: contextvars.ContextVar[Tuning | None] = contextvars.ContextVar("tuning", default=None)


def current() -> Tuning:
    """The tuning for the default device, unless `use` has set another in this thread."""
    if chosen := _override.get():
        return chosen
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return CPU if platform == "cpu" else ACCELERATOR


@contextmanager
def use(tuning: Tuning) -> Iterator[None]:
    """Trace with another tuning, for instance to export for a GPU from a machine without one.

    >>> with jaxmc.tuning.use(jaxmc.tuning.ACCELERATOR):
    ...     jaxmc.tuning.current().max_lanes
    65536
    """
    token = _override.set(tuning)
    try:
        yield
    finally:
        _override.reset(token)

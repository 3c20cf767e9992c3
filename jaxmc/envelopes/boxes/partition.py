"""A refined envelope, in the form that draws are made from."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.draws import Status
from jaxmc.envelopes.boxes import chart, refine
from jaxmc.envelopes.boxes.cells import Cell, root
from jaxmc.envelopes.boxes.parts import Parts
from jaxmc.tracing.problem import Problem
from jaxmc.xla import packing
from jaxmc.xla.compaction import running_count

_TICKETS_PER_CELL = 32


class Partition(NamedTuple):
    """A proposal picks a ticket uniformly, which names a cell.

    A cell holds a whole number of tickets, a little more than its share of the envelope's mass. The
    proposals in excess are rejected, so rounding the shares biases nothing, however rare a cell is.
    """

    chart: chart.Chart
    cells: Array  # [capacity, words], packed
    descents: Array  # [capacity, 3 D], from `proposals.descent`
    # The spare tickets name an extra cell, which rejects everything.
    kept: Array  # [capacity + 1], the share of a cell's proposals that is not in excess
    sure: Array  # [capacity + 1], the share that falls under the squeeze
    tickets: Array  # [a power of two]
    log_rate: Array  # of proposals in the race: the log mass that all tickets stand for
    log_bounds: tuple[Array, Array]
    log_acceptance: Array  # an estimate
    regions: Array
    status: Array

    def cells_at(self, parts: Parts, indices: Array) -> Cell:
        packed = self.cells.at[indices].get(mode="clip", wrap_negative_indices=False)
        return packing.unpack(packed, root(parts, self.chart))


def default_capacity(problem: Problem, draws: float) -> int:
    """Enough cells for the dimension, within a bound on the work that a hopeless target takes."""
    size, many = problem.base.size, draws > 1e5
    wanted = {1: 4096 if many else 1024, 2: 16384 if many else 8192, 3: 32768 if many else 16384}
    capacity = wanted.get(size, 1 << 18 if 10 < size < 15 else 1 << 16)
    affordable = max(512, 2**32 // (problem.elements * (size + 10) + 10 * size**2))
    return min(capacity, 1 << (affordable.bit_length() - 1))


def build(problem: Problem, capacity: int, draws: float, max_steps: int) -> Partition:
    parts, coordinates = Parts(problem.base), chart.choose(problem)
    state = refine.refine(problem, coordinates, capacity, draws, max_steps)
    status, total = refine.status(state), state.total

    size = 1 << (_TICKETS_PER_CELL * capacity - 1).bit_length()
    masses = refine.Masses(*state.masses)
    upper = masses.upper
    live = (upper > -jnp.inf) & (status == 0)
    # Rounding up adds at most one ticket to each cell.
    per_mass = (size - live.sum(dtype=np.int32)).astype(parts.float_dtype) * 0.9999
    weights = jnp.where(live, jnp.exp(upper - upper.max()), 0.0)
    per_mass /= weights.sum()
    shares = jnp.where(live, weights * per_mass, 0.0)
    counts = jnp.ceil(shares)
    ends = jnp.cumsum(counts.astype(np.int32), dtype=np.int32)
    # Ticket `i` belongs to the first cell that ends after it.
    boundaries = jnp.zeros(size, np.int32).at[ends].add(1, mode="drop")
    kept = shares / jnp.maximum(counts, 1)
    log_rate = upper.max() + (math.log(size) - jnp.log(per_mass))
    return Partition(
        coordinates,
        state.cells,
        state.descents,
        jnp.append(kept, 0.0),
        jnp.append(jnp.where(live, kept * jnp.exp(masses.lower - upper), 0.0), 0.0),
        running_count(boundaries),
        log_rate,
        _bracket(total, status),
        jnp.minimum(
            jnp.nan_to_num(total.estimate - total.upper, nan=-jnp.inf, neginf=-jnp.inf), 0.0
        ),
        state.used,
        status,
    )


def _bracket(total: refine.Masses, status: Array) -> tuple[Array, Array]:
    def room(value: Array) -> Array:
        eps = float(jnp.finfo(value.dtype).eps)
        return jnp.where(jnp.isfinite(value), eps * (64 + 4 * jnp.abs(value)), 0.0)

    # Mass beyond the outermost shell is taken to be no more than the mass in it.
    upper = jnp.logaddexp(jnp.maximum(total.upper, total.pole), total.shell)
    upper = jnp.where(status == Status.UNBOUNDED.value, jnp.inf, upper + room(upper))
    upper = jnp.where(status == Status.ZERO_MASS.value, -jnp.inf, upper)
    broken = (status == Status.BOUND_VIOLATED.value) | (status == Status.INVALID_DENSITY.value)
    return jnp.where(broken, jnp.nan, total.lower - room(total.lower)), jnp.where(
        broken, jnp.nan, upper
    )

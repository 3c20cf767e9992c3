"""Rows of logits at a temperature, the order of their classes, and sums over the first of them.

Classes rank by logit, largest first, and equal logits rank by index, lowest first. Every filter
keeps the classes that rank before some place in that order, so two numbers a row describe it.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import tuning
from jaxmc.discrete import blocks, sharding
from jaxmc.discrete.logits import capped, finite, status_of
from jaxmc.discrete.settings import Settings
from jaxmc.draws import Status
from jaxmc.xla.fusion import barrier

LAST_INDEX = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cutoff:
    """Keeps the logits above `value`, and those equal to it at classes below `index`."""

    value: Array  # [rows, 1]
    index: Array  # [rows, 1], int32

    @classmethod
    def through(cls, value: Array) -> "Cutoff":
        """Keeps every logit of at least `value`."""
        return cls(value, jnp.full_like(value, LAST_INDEX, jnp.int32))

    def cuts(self, logits: Array, classes: Array) -> Array:
        """Whether each of `logits[rows, ...]`, which are capped, is cut. A NaN never is."""
        value, index = (against(x, logits) for x in (self.value, self.index))
        return (logits < value) | ((logits == value) & (classes >= index))

    def mask(self, logits: Array, classes: Array) -> Array:
        """The logits, capped, with -inf where they are cut."""
        logits = capped(logits)
        return jnp.where(self.cuts(logits, classes), -jnp.inf, logits)

    def where(self, condition: Array, other: "Cutoff") -> "Cutoff":
        """This cutoff in the rows where `condition` holds, and `other` in the rest."""
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), self, other)

    def __and__(self, other: "Cutoff") -> "Cutoff":
        """Keeps what both keep."""
        return self.where(self.cuts(other.value, other.index), other)


def against(per_row: Array, values: Array) -> Array:
    """`per_row[rows, 1]` with as many axes as `values[rows, ...]`."""
    return per_row.reshape(len(per_row), *(1,) * (values.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Rows:
    """A batch of logits, with what one pass over it finds."""

    stored: Array  # [rows, classes or more], for `blocks.read`; any that were added are -inf
    classes: int
    devices: int  # over which the logits may be sharded
    dtype: np.dtype  # of the logits
    maxima: Array | None  # [rows, blocks], the largest logit of each block of `MIN_BLOCK`
    top: Array  # [rows, 1], the largest logit, made finite
    inverse_temperature: Array  # [rows, 1], finite and above 0
    greedy: Array  # [rows, 1], true at temperature 0
    status: Array  # [rows, 1]; it covers NaN logits once `checked`

    @classmethod
    def read(cls, logits: Array, settings: Settings, *, keep_maxima: bool) -> "Rows":
        classes = logits.shape[1]
        size = blocks.block_size(classes, 1)
        devices = sharding.devices_of(logits)
        if size:
            logits = sharding.in_whole_blocks(logits, size, devices)
        maxima = blocks.block_maxima(logits, tuning.MIN_BLOCK) if size and keep_maxima else None
        top = blocks.row_maxima(logits, size) if maxima is None else maxima.max(-1, keepdims=True)
        status = status_of(jnp.isnan(top) | ~settings.valid(), top == -jnp.inf)
        inverse, greedy = inverse_of(settings.temperature), settings.temperature == 0
        stored = logits
        if size and logits.dtype == jnp.bfloat16:
            # The bits are a copy on CPU, and all passes should share one.
            stored = barrier(blocks.as_stored(logits))
        return cls(
            stored, classes, devices, logits.dtype, maxima, finite(top), inverse, greedy, status
        )

    @property
    def logits(self) -> Array:
        return blocks.read(self.stored)

    @property
    def good(self) -> Array:
        return self.status == 0

    @property
    def arrays(self) -> tuple[Array, Array]:
        """What a loop over these rows reads. The status depends on every setting."""
        return self.stored, self.status

    def worth_opening(self, count: int) -> bool:
        """Whether to search through `count` blocks. Devices must exchange those that are opened."""
        share = tuning.SEARCHED_SHARE if self.devices == 1 else tuning.EXCHANGED_SHARE
        return count * tuning.MIN_BLOCK <= share * self.classes

    def only(self, row: Array) -> "Rows":
        """One of the rows, as a batch."""
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, Array)}
        return dataclasses.replace(self, **jax.tree.map(lambda x: x[row][None], arrays))

    def uncut(self) -> Cutoff:
        return Cutoff.through(jnp.full_like(self.top, -jnp.inf))

    def weights(self, logits: Array, classes: Array, cutoff: Cutoff | None = None) -> Array:
        """The probabilities of `logits[rows, ...]` over the largest in their row; 0 if cut."""
        top, inverse = (against(x, logits) for x in (self.top, self.inverse_temperature))
        weights = blocks.weights(logits, top, inverse)
        if cutoff is None:
            return weights
        return jnp.where(cutoff.cuts(capped(logits), classes), 0, weights)

    def block_masses(self, size: int | None, cutoff: Cutoff | None) -> Array:
        """`[rows, blocks]`: sums of the weights that are kept. Without a size, the weights."""
        return blocks.fold(self.stored, size, lambda x, i: self.weights(x, i, cutoff), jnp.add)

    def _sum(self, term: Callable[[Array, Array], Array]) -> Array:
        """`[rows, 1]`: the sum of `term(logits, classes)`, in one pass and a fixed order."""
        sums = blocks.fold(self.stored, blocks.block_size(self.classes, 1), term, jnp.add)
        return sums.sum(-1, keepdims=True)

    def mass(self, cutoff: Cutoff | None) -> Array:
        """`[rows, 1]`: the weight that is kept."""
        return self._sum(lambda x, i: self.weights(x, i, cutoff))

    def count(self, cutoff: Cutoff) -> Array:
        """`[rows, 1]`: the number of classes that are kept."""
        kept = self._sum(lambda x, i: (~cutoff.cuts(capped(x), i)).astype(jnp.int32))
        return kept.astype(jnp.int32)

    def checked(self, sums: Array | None = None) -> "Rows":
        """With the status of rows that hold a NaN, which XLA's maximum may skip in a long row.

        `sums[rows, n]` of weights show them, and otherwise it takes a pass.
        """
        if self.classes <= tuning.SHORT_ROW:
            return self
        sums = self._sum(lambda x, _: jnp.abs(capped(x))) if sums is None else sums
        nan = jnp.isnan(sums.sum(-1, keepdims=True))
        status = jnp.where(nan, Status.INVALID_DENSITY.value, self.status)
        return dataclasses.replace(self, status=status)

    def at(self, classes: Array) -> Array:
        """The capped logits of `classes[rows, n]`."""
        return capped(blocks.read(jnp.take_along_axis(self.stored, classes, axis=1, mode="clip")))


def inverse_of(temperature: Array) -> Array:
    """1 / temperature, within limits that keep 0 * inf out of the weights."""
    limits = jnp.finfo(temperature.dtype)
    return jnp.clip(1 / jnp.abs(temperature), limits.tiny * 2**24, limits.max / 2)

"""Makes the draws of one job on all devices.

A job is cut into blocks whose size and keys depend on the config alone. In each round every device
runs the same program on one block, so the number of devices changes only the number of rounds.
"""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxmc import samplers
from jaxmc.draws import Draws
from jaxmc.runner import catalogue, cluster
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.plan import Job
from jaxmc.target import Target

#: The leaves of `Draws` by name, on the host.
Arrays = dict[str, np.ndarray]

# These are part of the result format: other values would give other draws for the same seed.
_BLOCKS = 32
_SMALLEST_BLOCK, _LARGEST_BLOCK = 256, 1 << 16
_ENVELOPE_BLOCK = 1 << 18


def _ceil(count: int, size: int) -> int:
    return -(-count // size)


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts, of `most` at the most, that cover `count`."""
    return _ceil(count, _ceil(count, most))


def _by_name(draws: Draws) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(draws)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


class Drawing:
    """A job in blocks. A block is one piece of the draws, for each instance of one group."""

    def __init__(self, job: Job, block: int | None, mesh: Mesh) -> None:
        self.job, self.mesh = job, mesh
        self.instances, self.draws = job.case.problem.instances, job.case.problem.draws
        share = min(
            max(_ceil(self.instances * self.draws, _BLOCKS), _SMALLEST_BLOCK), _LARGEST_BLOCK
        )
        # `sample` refines an envelope for each piece, which only a large piece repays.
        longest = block or (_ENVELOPE_BLOCK if job.method.name == "sample" else share)
        self.piece = _evenly(self.draws, longest)
        self.pieces = _ceil(self.draws, self.piece)
        self.on_device = job.case.on_device
        together = max(1, (block or share) // self.draws) if self.on_device else 1
        self.group = _evenly(self.instances, together)
        self.blocks = _ceil(self.instances, self.group) * self.pieces
        shared, each = PartitionSpec(), PartitionSpec(cluster.AXIS)
        self.program = jax.jit(
            jax.shard_map(self._block, mesh=mesh, in_specs=shared, out_specs=each, check_vma=False)
        )

    def _block(self, first: Array, last: Array, target: Target | None) -> dict[str, Array]:
        """`[1, group, piece, ...]`. Devices and instances beyond the end repeat the last one."""
        case, method = self.job.case, self.job.method
        block = jax.lax.min(first + jax.lax.axis_index(cluster.AXIS), last)
        options = method.options | (
            {} if method.name == catalogue.FIXED_DEPTH else {"throw": False}
        )
        sampler = functools.partial(getattr(samplers, method.name), shape=(self.piece,), **options)

        def draw(instance: Array) -> Draws:
            own = case.target(instance) if target is None else target
            return sampler(case.draw_key(instance, block % self.pieces), own)

        start = block // self.pieces * self.group
        if self.group == 1:
            return {name: leaf[None, None] for name, leaf in _by_name(draw(start)).items()}
        instances = (start + np.arange(self.group, dtype=np.int32)).clip(max=self.instances - 1)
        return {name: leaf[None] for name, leaf in _by_name(jax.vmap(draw)(instances)).items()}

    def _target(self, instance: int) -> Target | None:
        return None if self.on_device else self.job.case.target(instance)

    def check(self) -> None:
        """Trace the program without running it, and see that its draws will fit in memory."""
        shapes = self.program.eval_shape(np.int32(0), np.int32(0), self._target(0))
        each = sum(math.prod(s.shape[3:]) * s.dtype.itemsize for s in shapes.values())
        # Joining the blocks and taking their statistics need room for copies.
        needed = 4 * each * self.instances * self.draws
        if needed > _memory():
            raise RunnerError(f"the draws need {needed / 1e9:,.0f} GB of memory. Ask for fewer.")

    def draws_in(self, blocks: int) -> int:
        """How many draws the first blocks hold."""
        groups, pieces = divmod(blocks, self.pieces)
        total = groups * self.group * self.draws + pieces * self.piece
        return min(total, self.instances * self.draws)

    def rounds(self, first: int) -> Iterator[Arrays]:
        """The blocks from `first` on, as arrays `[blocks in this round, group, piece, ...]`."""
        while first < self.blocks:
            # A target from the host serves the pieces of its own instance only.
            instance = first // self.pieces
            end = self.blocks if self.on_device else (instance + 1) * self.pieces
            target = self._target(instance)
            for start in range(first, end, self.mesh.size):
                arrays = cluster.gather(self.program(np.int32(start), np.int32(end - 1), target))
                yield {name: array[: end - start] for name, array in arrays.items()}
            first = end

    def assemble(self, blocks: Arrays) -> Arrays:
        """All the blocks as arrays `[instances, draws, ...]`."""

        def assemble(array: np.ndarray) -> np.ndarray:
            event = array.shape[3:]
            array = array.reshape(-1, self.pieces, *array.shape[1:]).swapaxes(1, 2)
            array = array.reshape(-1, self.pieces * self.piece, *event)
            return array[: self.instances, : self.draws]

        return {name: assemble(array) for name, array in blocks.items()}


def join(rounds: list[Arrays]) -> Arrays:
    if len({tuple((k, v.shape[1:]) for k, v in sorted(part.items())) for part in rounds}) > 1:
        raise RunnerError("x must have one structure and shape in all instances.")
    return {name: np.concatenate([part[name] for part in rounds]) for name in rounds[0]}

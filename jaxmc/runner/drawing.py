"""Makes the draws of one job on all devices.

A job is cut into blocks whose size and keys depend on the config alone. In each round every device
runs the same program on one block, or on enough to fill an accelerator. So the devices change only
the number of rounds.
The seed and the target's data are inputs of that program, so jobs that differ in them share it.
"""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxmc import samplers, tuning
from jaxmc.runner import catalogue, cluster, methods
from jaxmc.runner.errors import RunnerError
from jaxmc.runner.methods import Arrays
from jaxmc.runner.plan import Job, draw_key
from jaxmc.xla.programs import bounded_jit

# These are part of the result format: other values would give other draws for the same seed.
_BLOCKS = 32
_SMALLEST_BLOCK, _LARGEST_BLOCK = 256, 1 << 16
_ENVELOPE_BLOCK = 1 << 18


def _ceil(count: int, size: int) -> int:
    return -(-count // size)


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts, of `most` at the most, that cover `count`."""
    return _ceil(count, _ceil(count, most))


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


class _Layout(NamedTuple):
    """All that a program depends on, but for the program of its target."""

    sampler: str
    options: tuple[tuple[str, Any], ...]
    instances: int
    group: int
    pieces: int
    piece: int
    together: int
    mesh: Mesh


@functools.partial(bounded_jit, static_argnums=(0,))
def _round(layout: _Layout, *inputs: Any) -> dict[str, Array]:
    """`[blocks, group, piece, ...]`. Blocks and instances beyond the end repeat the last one."""
    sampler = functools.partial(getattr(samplers, layout.sampler), **dict(layout.options))

    def one_block(block: Array, seed: Array, case: Array, source: Any) -> dict[str, Array]:
        def draw(instance: Array) -> dict[str, Array]:
            target = source(instance) if callable(source) else source
            key = draw_key(seed, case, instance, block % layout.pieces)
            return methods.by_name(sampler(key, target, (layout.piece,)))

        start = block // layout.pieces * layout.group
        if layout.group == 1:
            return {name: leaf[None] for name, leaf in draw(start).items()}
        instances = (start + np.arange(layout.group, dtype=np.int32)).clip(max=layout.instances - 1)
        return jax.vmap(draw)(instances)

    def one_device(first: Array, last: Array, *rest: Any) -> dict[str, Array]:
        first += layout.together * jax.lax.axis_index(cluster.AXIS)
        blocks = jnp.minimum(first + np.arange(layout.together, dtype=np.int32), last)
        if layout.together == 1:
            return {name: leaf[None] for name, leaf in one_block(blocks[0], *rest).items()}
        return jax.vmap(lambda block: one_block(block, *rest))(blocks)

    specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(cluster.AXIS)}
    return jax.shard_map(one_device, mesh=layout.mesh, check_vma=False, **specs)(*inputs)  # type: ignore[call-overload]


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
        # A user's method may be a Markov chain, which pieces would start again and again.
        self.piece = self.draws if job.function else _evenly(self.draws, longest)
        self.pieces = _ceil(self.draws, self.piece)
        self.maker = None if job.function else job.case.maker
        fitting = max(1, (block or share) // self.draws) if self.maker else 1
        self.group = _evenly(self.instances, fitting)
        self.blocks = _ceil(self.instances, self.group) * self.pieces
        self.together = 1 if block or job.function else self._filling()

    def _filling(self) -> int:
        """How many blocks a device takes at once. Their keys and their draws stay the same."""
        tune, sharing = tuning.current(), self.blocks if self.maker else self.pieces
        each_device = _ceil(sharing, self.mesh.size)
        most = min(tune.runner_draws // (self.group * self.piece), each_device)
        if self.maker and most > 1:  # Each instance has data of its own.
            data = sum(
                leaf.size for leaf in jax.tree.leaves(jax.eval_shape(self.maker, np.int32(0)))
            )
            most = tune.fit(self.group * data, most)
        return _evenly(each_device, max(most, 1))

    def _program(self, first: int, last: int, source: Any) -> dict[str, Array]:
        """`source` is a target, or the `maker` of the targets."""
        case, method = self.job.case, self.job.method
        quiet = {} if method.name == catalogue.FIXED_DEPTH else {"throw": False}
        sizes = self.instances, self.group, self.pieces, self.piece, self.together
        layout = _Layout(method.name, tuple((method.options | quiet).items()), *sizes, self.mesh)
        numbers = np.int32(first), np.int32(last), np.uint32(case.seed), np.uint32(case.number)
        return _round(layout, *numbers, source)

    def check(self) -> None:
        """Trace a sampler of jaxmc without running it, and see that its draws fit in memory."""
        if self.job.function:
            return
        source = self.maker or self.job.case.target(0)
        shapes = jax.eval_shape(functools.partial(self._program, 0, 0), source)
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
        if self.job.function:
            for instance in range(first, self.blocks):
                yield {k: v[None, None] for k, v in methods.call(self.job, instance).items()}
            return
        while first < self.blocks:
            # A target from the host serves the pieces of its own instance only.
            instance = first // self.pieces
            end = self.blocks if self.maker else (instance + 1) * self.pieces
            source = self.maker or self.job.case.target(instance)
            for start in range(first, end, self.mesh.size * self.together):
                arrays = cluster.gather(self._program(start, end - 1, source))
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

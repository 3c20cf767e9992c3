"""Gives each device its own rows when a batch arrives sharded.

Left to itself, the compiler would make every device run the whole batch-aware loop, or exchange
data in each round of it. Under `shard_map` each runs the loop on its rows and talks to no other.
"""

import contextlib
import math
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import AxisType, PartitionSpec


class Placement(NamedTuple):
    mesh: Any
    free_axes: tuple[str, ...]  # those that no `shard_map` of the user's has taken
    row_axes: tuple[str, ...]  # those over which the rows are spread

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.row_axes)

    def spec(self, has_rows: bool) -> PartitionSpec:
        return PartitionSpec(self.row_axes) if has_rows and self.row_axes else PartitionSpec()

    def conform(self, leaf: Array, has_rows: bool) -> Array:
        """On explicit axes, `shard_map` takes only arrays that are already placed as it asks."""
        if AxisType.Explicit not in self.mesh.axis_types:
            return leaf
        return jax.sharding.reshard(leaf, jax.NamedSharding(self.mesh, self.spec(has_rows)))


def _mesh_of(leaves: list[Array]) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def beside(leaves: list[Array]) -> contextlib.AbstractContextManager:
    """Makes new arrays on the mesh of these, as operations on explicit axes require."""
    mesh = _mesh_of(leaves)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def placement(leaves: list[Array], has_rows: list[bool], rows: int) -> Placement | None:
    """How to spread `rows`, the leading axis of some leaves; None if they are on one device."""
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    mesh = _mesh_of(leaves)
    if mesh is None:
        return None
    types = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    free = tuple(axis for axis, kind in types.items() if kind != AxisType.Manual)
    if not free:
        return None
    if AxisType.Explicit in types.values():
        # An axis that an enclosing `vmap` maps over is in no type, and is not ours to take.
        named = jax.tree.leaves([tuple(sharding.spec) for sharding in shardings])
        free = tuple(axis for axis in free if axis in named)
        if not free:
            return None
        stated = (s.spec[0] for s, has in zip(shardings, has_rows, strict=True) if has and s.spec)
        axes = next((axes for axes in stated if axes), ())
        return Placement(mesh, free, axes if isinstance(axes, tuple) else (axes,))
    # Types do not say how automatic axes are used, so the rows take all that divide them.
    chosen = Placement(mesh, free, ())
    for axis in free:
        if rows % (chosen.shards * mesh.shape[axis]) == 0:
            chosen = chosen._replace(row_axes=(*chosen.row_axes, axis))
    return chosen

"""The derivative of a surrogate as one linear primitive.

With J the Jacobian of the surrogate, it maps tangents v to J v, or cotangents w to w J.

Nothing in it is traced until a tangent or a gradient is really computed, so `stop_gradient` costs
nothing and cannot fail. Each direction is computed whole, so no residuals are kept between the
forward and the backward pass, and a replayed program never meets the types of `shard_map`.
"""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from jaxmc import tuning
from jaxmc.autodiff.no_gradient import refused
from jaxmc.autodiff.quotients import steadied
from jaxmc.batching.rows import configured_jit
from jaxmc.draws import PyTree, is_concrete
from jaxmc.xla.compat import varying_unchecked

_SECOND_ORDER = (
    "jaxmc's draws and estimates have first derivatives only: a second derivative would be biased. "
    "Write it as a covariance with jaxmc.expectation, take finite differences of the gradient, or "
    "apply jax.lax.stop_gradient to the parameters before the first derivative is taken."
)
# Up to this many parameters, the whole Jacobian costs about as much as one gradient.
FEW_PARAMETERS = 8


@dataclasses.dataclass(frozen=True)
class Derivative:
    """The linear map from the tangents of some of a rule's inputs to those of some results."""

    rule: Any
    tree: Any
    tune: tuning.Tuning
    inputs: tuple[int, ...]
    results: tuple[int, ...]
    transposed: bool = False
    #: For each `vmap`, innermost first, the axes of the leaves.
    batches: tuple[tuple[int | None, ...], ...] = ()

    def split(self, operands: Sequence) -> list[list]:
        """The leaves, arrays typed like the outputs and like the vector, and the vector."""
        first = self.tree.num_leaves
        size = len(self.results if self.transposed else self.inputs)
        cuts = 0, first, len(operands) - 2 * size, len(operands) - size, len(operands)
        return [list(operands[a:b]) for a, b in itertools.pairwise(cuts)]

    def __call__(self, leaves: list[Array], vector: list[Array]) -> list[Array]:
        """A result that failed has the derivative NaN. A loss that leaves it out is unharmed."""
        flags = self.rule.failed(self.tree.unflatten(leaves))
        failed, found = [flags[index] for index in self.results], self._product(leaves, vector)
        if not self.transposed:
            return [jnp.where(bad, jnp.nan, part) for bad, part in zip(failed, found, strict=True)]
        used = jnp.array([(part != 0).any() for part in vector]).any()
        spoilt = jnp.array(
            [(b & (part != 0)).any() for b, part in zip(failed, vector, strict=True)]
        )
        return [jnp.where(spoilt.any(), jnp.nan, jnp.where(used, part, 0)) for part in found]

    def _product(self, leaves: list[Array], vector: list[Array]) -> list[Array]:
        moving = self.tree.unflatten([index in self.inputs for index in range(len(leaves))])
        if self.transposed and hasattr(self.rule, "pull_back"):
            return self.rule.pull_back(self.tree.unflatten(leaves), moving, *vector)
        point, inputs_at = moving_leaves(self.tree.unflatten(leaves), moving)
        rule = getattr(self.rule, "in_reverse", self.rule) if self.transposed else self.rule

        @steadied
        def surrogate(chosen: list[Array]) -> list[Array]:
            results = rule.surrogate(inputs_at(chosen), moving)
            return [results[index] for index in self.results]

        if self.rule.shares_work and sum(leaf.size for leaf in point) <= FEW_PARAMETERS:
            # Under `vmap` the vectors differ, but much of the Jacobian does not. A `custom_vjp`
            # has no forward mode, and takes the general way.
            with contextlib.suppress(TypeError, NotImplementedError):
                return _through_jacobian(surrogate, point, vector, self.transposed)
        if self.transposed:
            return jax.vjp(surrogate, point)[1](vector)[0]
        return _forward(surrogate, point, vector)


def moving_leaves(inputs: PyTree, moving: PyTree) -> tuple[list[Array], Callable[[list], Any]]:
    """The leaves that move, and a function that gives `inputs` with others in their place."""
    leaves, tree = jax.tree.flatten(inputs)
    at = [index for index, moves in enumerate(jax.tree.leaves(moving)) if moves]

    def inputs_at(chosen: list[Array]) -> PyTree:
        every = dict(enumerate(leaves)) | dict(zip(at, chosen, strict=True))
        return jax.tree.unflatten(tree, every.values())

    return [leaves[index] for index in at], inputs_at


def _units(theta: Array) -> Array:
    """Tangents on the scale of a huge θ. With the tangent 1, that of 1 / θ underflows to 0."""
    return jnp.maximum(jnp.nan_to_num(jnp.abs(theta), posinf=0) / 256, 1)


def _forward(fn: Callable, point: list, vector: list) -> list[Array]:
    """`J @ vector`, which is enlarged on the way as far as the `_units` of its entries allow."""
    scale = jnp.float32(2.0**120)
    for theta, change in zip(point, vector, strict=True):
        room = (_units(theta) / jnp.maximum(jnp.abs(change), 1)).astype(np.float32)
        scale = jnp.minimum(scale, room.min(where=change != 0, initial=jnp.inf))
    scale = jnp.maximum(scale, 1)
    enlarged = [jnp.where(part != 0, part * scale.astype(part.dtype), 0) for part in vector]
    return [part / scale.astype(part.dtype) for part in jax.jvp(fn, (point,), (enlarged,))[1]]


def _through_jacobian(fn: Callable, point: list, vector: list, transposed: bool) -> list[Array]:
    """`J @ vector` or `vector @ J`, where `J` is the Jacobian of `fn` at `point`.

    Neither is written as `(J * vector).sum()`, which jaxlib 0.10.2 miscompiles on CPU under a
    batch of vectors: see `xla.fusion.product`.
    """
    with jax.numpy_dtype_promotion("standard"):
        flat, unravel = ravel_pytree(point)
        tangent = None if transposed else ravel_pytree(vector)[0]
    columns_of = jax.vmap(lambda axis: _forward(lambda p: fn(unravel(*p)), [flat], [axis]), 0, -1)
    jacobians = columns_of(jnp.eye(flat.size, dtype=flat.dtype))  # each [*result.shape, inputs]
    if tangent is not None:
        columns = [
            [j[..., i] * v.astype(j.dtype) for i, v in enumerate(tangent)] for j in jacobians
        ]
        return [functools.reduce(jnp.add, terms) for terms in columns]
    # A zero cotangent passes on no NaN: that of a failed draw which the loss leaves out, say.
    products = (
        jnp.where(cotangent[..., None] == 0, 0.0, jacobian * cotangent[..., None])
        for jacobian, cotangent in zip(jacobians, vector, strict=True)
    )
    sums = (p.reshape(-1, flat.size).sum(0).astype(flat.dtype) for p in products)
    return unravel(functools.reduce(jnp.add, sums))


_linear = Primitive("jaxmc_derivative")
_linear.multiple_results = True
_linear.def_abstract_eval(lambda *avals, derivative: derivative.split(avals)[1])


def apply(
    derivative: Derivative, leaves: list, outputs: list, inputs: list, vector: list
) -> list[Array]:
    """The map at `leaves`, applied to `vector`. `outputs` and `inputs` give only their types."""
    if not outputs:
        return []
    types = jax.lax.stop_gradient([*outputs, *inputs])
    return _linear.bind(*leaves, *types, *vector, derivative=derivative)


@configured_jit
def _compute(derivative: Derivative, leaves: list[Array], vector: list[Array]) -> list[Array]:
    fn: Callable = derivative
    for axes in derivative.batches:
        fn = jax.vmap(fn, (list(axes), 0))
    with varying_unchecked():
        # Any operation in here drops the types of `shard_map`, which autodiff would compare.
        return fn(*jax.tree.map(lambda a: jax.lax.broadcast(a, (1,))[0], (leaves, vector)))


def _evaluate(*operands: Array, derivative: Derivative) -> list[Array]:
    leaves, _, _, vector = derivative.split(operands)
    with tuning.use(derivative.tune):
        return _compute(derivative, leaves, vector)


def _all_finite(arrays: list[Array]) -> bool:
    return not is_concrete(arrays) or all(np.isfinite(array).all() for array in arrays)


@_linear.def_impl
def _evaluate_eagerly(*operands: Array, derivative: Derivative) -> list[Array]:
    try:
        found = _evaluate(*operands, derivative=derivative)
        if hasattr(derivative.rule, "explain") and not derivative.batches:
            inputs = derivative.tree.unflatten(derivative.split(operands)[0])
            is_new = _all_finite(derivative.split(operands)[3]) and not _all_finite(found)
            if is_new and not np.any(derivative.rule.failed(inputs)):
                raise ValueError(derivative.rule.explain(inputs))
        return found
    except (TypeError, ValueError, NotImplementedError) as error:
        if derivative.transposed:
            raise
        # Eager forward mode comes here before it is known whether the tangent will be used.
        warnings.warn(f"This tangent is NaN. {error}", RuntimeWarning, stacklevel=2)
        return [jnp.full_like(output, jnp.nan) for output in derivative.split(operands)[1]]


def _transpose(cotangents: list, *operands: Any, derivative: Derivative) -> list:
    leaves, outputs, inputs, vector = derivative.split(operands)
    used = [index for index, c in enumerate(cotangents) if not isinstance(c, ad.Zero)]
    if not used:
        return [None] * len(operands)
    # An unused result must not be differentiated: zero times its derivative may be NaN.
    field = "inputs" if derivative.transposed else "results"
    kept = {field: tuple(getattr(derivative, field)[index] for index in used)}
    back = dataclasses.replace(derivative, transposed=not derivative.transposed, **kept)  # type: ignore[arg-type]
    found = apply(back, leaves, inputs, [outputs[i] for i in used], [cotangents[i] for i in used])
    asked = [f if ad.is_undefined_primal(v) else None for f, v in zip(found, vector, strict=True)]
    return [None] * (len(operands) - len(vector)) + asked


def _jvp(primals: Sequence, tangents: Sequence, *, derivative: Derivative) -> tuple[list, list]:
    leaves, outputs, inputs, _ = derivative.split(primals)
    changes, _, _, vector = derivative.split(tangents)
    results = _linear.bind(*primals, derivative=derivative)
    moving = [t for t in changes if not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0]
    if not moving:
        vector = [ad.instantiate_zeros(part) for part in vector]
        return results, apply(derivative, leaves, outputs, inputs, vector)
    if derivative.transposed:
        raise TypeError(_SECOND_ORDER)
    return results, [refused(output, moving, _SECOND_ORDER) for output in outputs]


def _batch(operands: Sequence, axes: Sequence, *, derivative: Derivative) -> tuple[list, list]:
    first = derivative.tree.num_leaves
    batch = tuple(None if axis is None else 0 for axis in axes[:first])
    # Shared leaves stay shared. All else gets the batch axis, sharded as the batch is.
    fronts = batch + (0,) * (len(operands) - first)
    operands = jax.vmap(lambda *arrays: arrays, tuple(axes), fronts)(*operands)
    batched = dataclasses.replace(derivative, batches=(*derivative.batches, batch))
    results = _linear.bind(*operands, derivative=batched)
    return results, [0] * len(results)


mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _jvp
batching.primitive_batchers[_linear] = _batch

"""How much floating point disturbs a log density at a point.

This is running error analysis by reverse-mode differentiation (Linnainmaa 1976). Each operation
whose result v depends on x is rounded, as if it gave v + δ·m, where m is |v|, or the size of the
terms that a sum cancels. The δ are independent, with a deviation of about ε/5 for the precision ε.
To first order the log density f then has an error of variance

    Σ (ε/5)² (∂f/∂δ)²,

and one backward pass gives every ∂f/∂δ. What does not depend on x changes no law, so it counts
only towards the error of log Z. A compiler may order the operations otherwise than they were
written, so the error is also measured, between x and a neighbouring float.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxmc import tuning
from jaxmc.draws import PyTree, Status
from jaxmc.measures.product import finest
from jaxmc.tracing.problem import Problem
from jaxmc.xla import compat, jaxprs, sums

#: A deviation above this, in nats, makes errors of 0.1 common.
TOLERATED = 0.025
#: How many draws of a call stand for the target's mass.
PROBES = 64

# A point is held to its bound within this many deviations, and the rounding of the bound itself.
_SIGMAS, _BOUND_ULPS = 6.0, 170.0
# Terms have cancelled if the error is this many times the rounding of the result.
_CANCELLED = 100.0
#: A rounding is uniform within half a spacing, which is between ε/2 and ε times the value.
DEVIATION = 0.2
# Near their zeros, `lgamma` and `digamma` are differences of terms of about this size.
_GAMMA_TERMS = 10.0
# Long sums are cut into blocks of this many terms, which leaves a row's own linear form whole.
_BLOCK = 128
# Operations that round, and by how many times the rounding of a sum.
_ROUNDINGS = {
    **dict.fromkeys(("add", "add_any", "sub", "mul", "div", "square", "integer_pow", "sqrt"), 1),
    **dict.fromkeys(("reduce_sum", "reduce_prod", "cumsum", "dot_general", "scatter-add"), 1),
    **dict.fromkeys(("exp", "log", "log1p", "sin", "cos", "tan", "logistic", "rsqrt", "pow"), 1),
    **dict.fromkeys(("conv_general_dilated", "triangular_solve", "cholesky", "cumprod"), 1),
    **dict.fromkeys(("custom_jvp_call", "convert_element_type", "atan2", "atan", "cbrt"), 1),
    **dict.fromkeys(("expm1", "exp2", "tanh", "sinh", "cosh", "erf", "erfc", "erf_inv"), 2),
    **dict.fromkeys(("asin", "acos", "asinh", "acosh", "atanh", "lgamma", "digamma"), 2),
    **dict.fromkeys(("bessel_i0e", "bessel_i1e"), 2),
}

_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
# A value, and whether it depends on x.
_Marked = tuple[Any, bool]


class Rounding(NamedTuple):
    """In nats, at one point."""

    value: Array  # the log density itself
    error: Array  # the deviation of its computed value, or of a sum over the floats near x
    shift: Array  # how much it changes if x itself is rounded

    @property
    def allowance(self) -> Array:
        """How far the computed value may be above a bound that the true one touches."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        return _BOUND_ULPS * eps * (1 + jnp.abs(self.value)) + _SIGMAS * (self.error + self.shift)


class _Perturbed:
    """Evaluates a jaxpr with a δ in each operation that rounds.

    Without `deltas` it only records their types in `made`, a list that nests as the loops do.
    """

    def __init__(self, deltas: list | None, constants: bool, wary: bool) -> None:
        self.deltas, self.made = None if deltas is None else iter(deltas), list[Any]()
        self.constants = constants  # whether what does not depend on x is rounded too
        self.wary = wary  # whether to look for operations that have no derivative, and cut there

    def run(self, closed: Any, inputs: Iterable[_Marked]) -> list[_Marked]:
        jaxpr, consts = compat.open_jaxpr(closed)
        inputs = *((value, False) for value in consts), *inputs
        return jaxprs.interpret(jaxpr, inputs, self._equation, lambda value, _: (value, False))

    def _equation(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        operands, varies = [value for value, _ in inputs], [flag for _, flag in inputs]
        op, params, counts = eqn.primitive.name, eqn.params, self.constants or any(varies)
        if counts and op in compat.CALLS:
            callee = compat.callee(params)[0]
            source = compat.open_jaxpr(callee)[0].debug_info.func_src_info
            # JAX's own functions with a derivative rule, such as `logaddexp`, are stable.
            if op != "custom_jvp_call" or not compat.is_in_jax(source):
                return self.run(callee, inputs)
        if op == "stop_gradient":
            results = operands
        elif counts and op == "scan":
            results = self._scan(params, operands, varies)
        elif counts and op == "cond":
            cases = zip(*(self.run(b, inputs[1:]) for b in params["branches"]), strict=True)
            results = [lax.select_n(operands[0], *(value for value, _ in own)) for own in cases]
        else:
            if self.wary and not _has_derivative(eqn, operands):
                operands = lax.stop_gradient(operands)
            results = jaxprs.apply(eqn, operands)
            if counts and _rounds(eqn):
                results = [self._round(eqn, operands, result) for result in results]
        return [(result, counts) for result in results]

    def _round(self, eqn: Any, operands: list, result: Array) -> Array:
        if self.deltas is None:
            self.made.append(jax.ShapeDtypeStruct(result.shape, result.dtype))
            return result
        op, size = eqn.primitive.name, result
        if op in ("reduce_sum", "dot_general"):
            (squares,) = jaxprs.apply(eqn, [a * a for a in operands])
            size = jnp.sqrt(squares + result * result)
        if op in ("lgamma", "digamma"):
            size = jnp.abs(result) + _GAMMA_TERMS
        size = size * (_ROUNDINGS[op] * DEVIATION * float(jnp.finfo(result.dtype).eps))
        return _plus_nothing(result, next(self.deltas), size)

    def _scan(self, params: dict, operands: list, varies: list[bool]) -> list:
        first, carried = compat.scan_layout(params)
        stop, length = first + carried, params["length"]
        varies = [*varies[:first], *[True] * carried, *varies[stop:]]
        inner = _Perturbed(None, self.constants, self.wary)

        def step(carry: list, sliced: tuple) -> tuple[list, list]:
            own = inner if self.deltas is None else _Perturbed(sliced[1], self.constants, self.wary)
            own.made.clear()
            inputs = zip([*operands[:first], *carry, *sliced[0]], varies, strict=True)
            results = [value for value, _ in own.run(params["jaxpr"], inputs)]
            return results[:carried], results[carried:]

        sliced = operands[stop:], None if self.deltas is None else next(self.deltas)
        carry, stacked = lax.scan(step, operands[first:stop], sliced, length, params["reverse"])
        self.made.append(
            jax.tree.map(lambda t: jax.ShapeDtypeStruct((length, *t.shape), t.dtype), inner.made)
        )
        return [*carry, *stacked]


@jax.custom_jvp
def _plus_nothing(value: Array, delta: Array, size: Array) -> Array:
    """`value + delta * size` at `delta = 0`, also where `size` is infinite."""
    return value


_plus_nothing.defjvp(lambda at, tangents: (at[0], tangents[0] + tangents[1] * at[2]))


def _has_derivative(eqn: Any, operands: list) -> bool:
    def pull_back(*values: Any) -> Any:
        results, pull = jax.vjp(lambda *own: jaxprs.apply(eqn, own), *values)
        return pull(jax.tree.map(_cotangent, results))

    try:
        jax.eval_shape(pull_back, *operands)
    except _NO_DERIVATIVE:
        return False
    return True


def _cotangent(result: Array) -> Any:
    is_real = jnp.issubdtype(result.dtype, jnp.inexact)
    return result if is_real else np.zeros(result.shape, jax.dtypes.float0)


def _rounds(eqn: Any) -> bool:
    op, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype if eqn.outvars else np.dtype(bool)
    if op not in _ROUNDINGS or not jnp.issubdtype(dtype, jnp.floating):
        return False
    if op == "convert_element_type":
        source = eqn.invars[0].aval.dtype
        return jnp.issubdtype(source, jnp.floating) and source.itemsize > dtype.itemsize
    scaling = {"mul": eqn.invars, "div": eqn.invars[1:]}.get(op, ())
    factors = [a.val for a in scaling if isinstance(a, Literal)]
    return not any(np.ndim(c) == 0 and abs(math.frexp(float(c))[0]) == 0.5 for c in factors)


def _norm(arrays: list[Array], dtype: Any) -> Array:
    """Terms that are not finite come from branches that were not taken."""
    by_shape: dict[tuple, list[Array]] = {}
    for array in arrays:
        finite = jnp.where(jnp.isfinite(array), array, 0).astype(dtype)
        by_shape.setdefault(array.shape, []).append(finite * finite)
    totals = [functools.reduce(jnp.add, squares).sum() for squares in by_shape.values()]
    return jnp.sqrt(sum(totals, jnp.zeros((), dtype)))


def _effects(
    density: Callable, leaves: list[Array], dtype: Any, constants: bool, wary: bool = False
) -> tuple[list[Array], dict[int, Array]]:
    """Each ∂f/∂δ, and the gradient by the number of the leaf."""
    reals = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    closed = jax.make_jaxpr(lambda leaves: jnp.asarray(density(leaves), dtype))(leaves)
    recorder = _Perturbed(None, constants, wary)

    def perturbed(run: _Perturbed, reals: dict[int, Array]) -> Array:
        point = (dict(enumerate(leaves)) | reals).values()
        return run.run(closed, [(leaf, True) for leaf in point])[0][0]

    try:
        jax.eval_shape(functools.partial(perturbed, recorder), reals)
        effects, slopes = jax.grad(
            lambda deltas, reals: perturbed(_Perturbed(deltas, constants, wary), reals), (0, 1)
        )(jax.tree.map(jnp.zeros_like, recorder.made), reals)
    except _NO_DERIVATIVE:
        if wary:  # Only the result's own rounding is known.
            value = jnp.asarray(density(leaves), dtype)
            return [DEVIATION * float(jnp.finfo(dtype).eps) * value], {}
        return _effects(density, leaves, dtype, constants, wary=True)
    return jax.tree.leaves(effects), slopes


def _at_point(density: Callable, x: PyTree, dtype: Any) -> Rounding:
    """The rounding of `density` at `x`."""
    # A neighbouring float shows what a gradient cannot: a peak that is narrower than the spacing.
    # The signs alternate, since a difference of two coordinates may be what is narrow.
    leaves, start = jax.tree.leaves(x), 0
    neighbour = list(leaves)
    for i, leaf in enumerate(leaves):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            signs = 1 - 2 * ((start + np.arange(leaf.size)) % 2).reshape(leaf.shape)
            spacing = jnp.abs(leaf) * (jnp.finfo(leaf.dtype).eps * 0.75)
            neighbour[i], start = leaf + spacing * signs.astype(leaf.dtype), start + leaf.size
    pair = list(map(jnp.stack, zip(leaves, neighbour, strict=True)))
    value, beside = jnp.asarray(jax.vmap(density)(pair), dtype)
    step = jnp.where(jnp.isfinite(beside - value), beside - value, 0)
    effects, slopes = _effects(density, leaves, dtype, constants=False)
    changes = [(g * (neighbour[i] - leaves[i])).astype(dtype) for i, g in slopes.items()]
    noise = jnp.abs(step - sum(change.sum() for change in changes)) / math.sqrt(2)
    error = jnp.maximum(_norm(effects, dtype), jnp.where(jnp.isfinite(noise), noise, 0))
    # Among the least floats a density is cut off, not rounded: mass there may be that of a pole.
    for leaf in (leaves[i] for i in slopes):
        at_floor = (leaf != 0) & (jnp.abs(leaf) < finest(leaf.dtype))
        error = jnp.maximum(error, at_floor.any().astype(dtype))
    shift = _norm(changes, dtype)
    # The midpoint rule misses the integral of exp(step · t) over a spacing by step² / 24.
    return Rounding(value, jnp.maximum(error, step**2 / 24), jnp.maximum(shift, jnp.abs(step)))


def _all_effects(problem: Problem, x: PyTree) -> Array:
    """Each |∂f/∂δ| in one vector, constant terms and all."""
    dtype = problem.base.float_dtype
    effects, _ = _effects(problem.density, jax.tree.leaves(x), dtype, constants=True)
    sizes = jnp.concatenate([jnp.zeros(1, dtype), *(a.ravel().astype(dtype) for a in effects)])
    return jnp.where(jnp.isfinite(sizes), jnp.abs(sizes), 0)


def of_log_z(problem: Problem, typical: PyTree) -> Array:
    """The deviation that rounding adds to log Z.

    Tied rows are rounded alike, so k equal effects e have the variance (k e)² = Σ_j<k (2 j + 1) e².
    """
    sizes = jnp.sort(_all_effects(problem, typical), stable=False)
    places = jnp.arange(len(sizes), dtype=np.int32)
    ranks = places - lax.cummax(jnp.where(sizes != jnp.roll(sizes, 1), places, 0))
    return jnp.sqrt(((2 * ranks + 1).astype(sizes.dtype) * sizes**2).sum())


def at_most(problem: Problem, points: PyTree) -> Array:
    """The most that rounding moves the log density at these points: all by ε, the same way."""
    return lax.map(lambda x: _all_effects(problem, x).sum(), points).max() / DEVIATION


def at_points(problem: Problem, points: PyTree, as_written: bool = True) -> Rounding:
    """The rounding of the log density at points with a leading axis.

    If not `as_written`, its long sums are added up with more care than a call of it takes.
    """
    count = len(jax.tree.leaves(points)[0])
    density = problem.density if as_written else sums.in_blocks(problem.density, _BLOCK)
    at_point = functools.partial(_at_point, density, dtype=problem.base.float_dtype)
    if count == 1:
        return jax.tree.map(lambda a: a[None], at_point(jax.tree.map(lambda a: a[0], points)))
    if count * problem.elements <= 16 * tuning.current().pass_elements:
        return jax.vmap(at_point)(points)
    return lax.map(at_point, points)


def judge(found: Rounding, drawn: Array, known: Array) -> tuple[Array, Array]:
    """Whether rounding changes the law, and its size, from the points that are `known`.

    One that was not `drawn` may be far from the mass, where any log density is huge and so is its
    rounding. There only cancellation counts. A point counts for a nat at the most, so that a rare
    one in a funnel's neck does not decide.
    """
    eps = float(jnp.finfo(found.value.dtype).eps)
    cancels = found.error > _CANCELLED * eps * (1 + jnp.abs(found.value))
    errors = jnp.where(known & (drawn | cancels) & jnp.isfinite(found.value), found.error, 0.0)
    count = jnp.maximum(known.sum(), 1).astype(errors.dtype)
    imprecise = jnp.minimum(errors, 1.0).sum() > TOLERATED * count
    return imprecise, jnp.where(imprecise, errors.sum() / count, 0.0)


def may_explain(status: Array) -> Array:
    """Whether `IMPRECISE` should take the place of this status."""
    return status <= Status.BOUND_VIOLATED.value

"""A forward and a backward pass over a network's relaxations.

Sources: Fast-Lin (Weng et al. 2018) and CROWN (Zhang et al. 2018).

Write the offsets as δ = mid + half · t, with t in [-1, 1]^D. The forward pass gives each array

    v ∈ c + S · t + [-r, r],

and so a range, on which the next activation is relaxed. About the centres c, every step then reads

    v - c = Σ Lᵢ (uᵢ - cᵢ) + e,      |e| ≤ η,                                          (1)

with linear maps Lᵢ. For an affine step they are its own, and η is its rounding. For a nonlinear one
they multiply by the weights of its relaxation, c is the middle of the gap, and η half its width.
Forward, S = Σ Lᵢ Sᵢ and r = Σ |Lᵢ| rᵢ + η. That takes absolute values at every layer, so it forgets
that errors cancel. The backward pass starts from λ = 1 at the output y, and hands Lᵢᵀ λ to each
input. Substituting (1) step by step,

    y - c = Σ over entries λ · (u - c) + Σ over steps λ · e,      |λ · e| ≤ |λ| · η.

Rounding. Let m = |c| + Σ|S| + r, which bounds |v| and |v - c|. A step whose sums have n terms adds

    (4 + √n) ε (Σ |Lᵢ| mᵢ + |constant terms|)

to η. That pays for the network's own arithmetic, for that of c, S and r, and for that of Lᵀ λ,
whose error multiplies uᵢ - cᵢ. The √n is the growth of rounding errors of mixed signs (Higham and
Mary 2019). A floor in η covers what underflows.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.bounds import forms, intervals
from jaxmc.bounds.intervals import DenseForm, Interval, Pair
from jaxmc.bounds.networks import normalisation, relaxations
from jaxmc.bounds.networks.finding import Network, is_linear
from jaxmc.bounds.networks.relaxations import Relaxation
from jaxmc.bounds.rules import arithmetic
from jaxmc.bounds.rules.linear import dot
from jaxmc.symbolic.node import Node
from jaxmc.symbolic.operations import REARRANGEMENTS
from jaxmc.xla.fusion import barrier

#: The interpreter's rule for a node, on the intervals of its inputs.
Rule = Callable[[Node, list[Interval]], Interval]

_STEP_ULPS = 4
_FEW_COORDINATES = 8  # up to which a sum over them is spelled out, so that it fuses


class Zonotope(NamedTuple):
    """v ∈ centre + slope · t + [-radius, radius]."""

    centre: Any  # [*S]
    slope: Any  # [D, *S]
    radius: Any  # [*S]

    @property
    def reach(self) -> Any:
        sizes = jnp.abs(self.slope)
        few = len(sizes) <= _FEW_COORDINATES
        return sum(sizes, self.radius) if few else self.radius + sizes.sum(0)

    @property
    def size(self) -> Any:
        return jnp.abs(self.centre) + self.reach


class Step(NamedTuple):
    """Equation (1)."""

    pull: Callable[[Any], Any]  # from λ to Lᵢᵀ λ, for each varying input
    error: Any  # η


def _ulps(terms: int, like: Any) -> float:
    return (_STEP_ULPS + math.sqrt(terms)) * intervals.epsilon(like)


def _sizes(constants: dict[int, Any]) -> dict[int, Any]:
    return {i: c if c.dtype == bool else jnp.abs(c) for i, c in constants.items()}


def _affine(node: Node, constants: dict[int, Any], zs: list[Zonotope]) -> tuple[Zonotope, Step]:
    scales = node.op in ("mul", "div", "dot_general")

    def apply(fixed: dict[int, Any], *varying: Any, signed: bool = True) -> Any:
        given = iter(varying)
        operands = [fixed[i] if i in fixed else next(given) for i in range(len(node.inputs))]
        if not signed and node.op in ("sub", "neg"):
            return functools.reduce(jnp.add, operands)
        if node.op == "dot_general":
            (matrix,), (v,) = fixed.values(), varying
            return dot(node, matrix, v, swaps=0 in fixed)
        return node.bind(*operands)

    terms = {i: c for i, c in constants.items() if node.inputs[i].is_float}
    factors = constants if scales else constants | jax.tree.map(jnp.zeros_like, terms)
    linear = functools.partial(apply, factors)
    centres = [z.centre for z in zs]
    centre, slope = apply(constants, *centres), jax.vmap(linear)(*(z.slope for z in zs))
    radius = apply(_sizes(factors), *(z.radius for z in zs), signed=False)
    error = None
    if node.op not in REARRANGEMENTS or sum(x.size for x in node.inputs) < node.size:
        sizes = apply(_sizes(constants), *(z.size for z in zs), signed=False)
        error = _ulps(_terms(node), centre) * sizes + intervals.faint(centre)
        radius += error
    return Zonotope(centre, slope, radius), Step(lambda w: jax.vjp(linear, *centres)[1](w), error)


def _terms(node: Node) -> int:
    """The length of a step's sums, forward or backward."""
    sizes = [x.size for x in node.inputs if x.varies]
    if node.op != "dot_general":
        return max(max(sizes) // node.size, node.size // min(sizes), 1)
    (axes, _), _ = node.params["dimension_numbers"]
    length = math.prod(node.inputs[0].shape[axis] for axis in axes)
    return max(length, length * node.size // sizes[0])


def _relaxed(relaxation: Relaxation, zs: list[Zonotope]) -> tuple[Zonotope, Step]:
    weights, low, high = relaxation
    shape, pairs = low.shape, list(zip(weights, zs, strict=True))
    # A zero weight hides an input that has overflowed.
    sizes = sum(
        (intervals.times(jnp.abs(k), z.size) for k, z in pairs), jnp.abs(low) + jnp.abs(high)
    )
    terms = low.size // min(z.centre.size for z in zs)
    error = (high - low) / 2 + _ulps(terms, low) * sizes + intervals.faint(low)
    weights, centre, error = barrier((weights, low / 2 + high / 2, error), in_place=True)
    pairs = list(zip(weights, zs, strict=True))
    slopes = (intervals.times(k[None], forms.align(z.slope, shape)) for k, z in pairs)
    radius = sum((intervals.times(jnp.abs(k), z.radius) for k, z in pairs), error)

    def pull(weight: Any) -> list[Any]:
        spread = functools.partial(jnp.broadcast_to, shape=shape)
        return [jax.vjp(spread, z.centre)[1](k * weight)[0] for k, z in pairs]

    return Zonotope(centre, functools.reduce(jnp.add, slopes), radius), Step(pull, error)


def _nonlinear(
    node: Node, operands: list[Interval], zs: list[Zonotope], rule: Rule
) -> tuple[Relaxation, Interval]:
    """The relaxation of a step, and its plain interval."""
    varying, centre = [x for x in operands if not x.exact], zs[-1].centre
    ends = varying[-1].ends

    def with_last(u: Interval) -> list[Interval]:
        return [u.but(nonnegative=x.nonnegative) if x is varying[-1] else x for x in operands]

    if node.op in ("max", "min"):
        (knee,) = (jnp.broadcast_to(x.lower, node.shape) for x in operands if x.exact)
        ramp = relaxations.of_ramp(ends, centre, knee, 1 if node.op == "max" else -1)
        return ramp, rule(node, operands)
    if len(varying) == 1:
        # In `data / u`, one u may serve many elements, each with its own tangent.
        low, high, centre = (jnp.broadcast_to(v, node.shape) for v in (*ends, centre))
        ends = low, high
        relaxation, result = relaxations.by_rule(lambda u: rule(node, with_last(u)), ends, centre)
        return relaxations.or_flat(relaxation, result.ends), result.but(form=None)
    second = Relaxation((jnp.ones_like(centre),), centre, centre)
    if node.op == "div":
        second, inverse = relaxations.by_rule(
            lambda u: arithmetic.reciprocal(with_last(u)[1]), ends, centre
        )
        second, ends = relaxations.or_flat(second, inverse.ends), inverse.ends
    point, result = second.low / 2 + second.high / 2, rule(node, operands)
    product = relaxations.of_product(varying[0].ends, zs[0].centre, ends, point, second)
    return relaxations.or_flat(product, result.ends), result


def _capped(rule: Rule, values: Mapping[Node, Interval], node: Node, operands: list) -> Interval:
    """The rule's result, within the bound of a normalised vector if `node` is one."""
    result, gains = rule(node, operands), normalisation.gains(node)
    if gains is None:
        return result
    root = math.sqrt(node.size) * (1 + _ulps(node.size, result.lower))
    cap = root * math.prod(jnp.abs(values[gain].lower) for gain in gains)
    return result.with_ends(*intervals.meet(result.ends, (-cap, cap)))


def _enter(x: Interval, offsets: Pair) -> tuple[Zonotope, DenseForm]:
    dense = forms.to_dense(x, offsets)
    mid, half = (
        v.reshape(len(v), *[1] * len(x.shape))
        for v in (offsets[0] / 2 + offsets[1] / 2, offsets[1] / 2 - offsets[0] / 2)
    )
    moved, slope = dense.slope * mid, dense.slope * half
    sizes = (jnp.abs(moved) + jnp.abs(slope)).sum(0) + jnp.abs(dense.below) + jnp.abs(dense.above)
    error = _ulps(len(slope), sizes) * sizes + intervals.faint(sizes)
    centre = dense.below / 2 + dense.above / 2 + moved.sum(0)
    return Zonotope(centre, slope, (dense.above - dense.below) / 2 + error), dense


def _within(z: Zonotope, known: Interval | None, node: Node) -> Interval:
    """The range of an array. Its radius has room for the rounding of these ends."""
    ends = z.centre - z.reach, z.centre + z.reach
    ends = intervals.known(*(ends if known is None else intervals.meet(ends, known.ends)))
    return Interval(*ends, nonnegative=node.nonnegative)


def bound(network: Network, values: Mapping[Node, Interval], rule: Rule) -> Interval:
    """The network's output with a form, from the `values` of its entries and constants."""
    entries, nothing = [values[x] for x in network.entries], jnp.zeros(0, network.members[-1].dtype)
    offsets = forms.offsets_of(*entries) if forms.sloped(*entries) else (nothing, nothing)
    entered = {x: _enter(values[x], offsets) for x in network.entries}
    zonotopes = {x: z for x, (z, _) in entered.items()}
    # Between two matrices plain intervals come along, since they know that a square is positive.
    plain = {x: Interval(*values[x].ends) for x in network.entries}
    flags, steps = [x.undefined for x in entries], {}
    for node in network.members:
        varying = [x for x in node.inputs if x.varies]
        zs, result = [zonotopes[x] for x in varying], None

        if is_linear(node):
            constants = {i: values[x].lower for i, x in enumerate(node.inputs) if not x.varies}
            zonotopes[node], steps[node] = _affine(node, constants, zs)
            if node.op != "dot_general" and all(x in plain for x in varying):
                result = rule(node, [plain[x] if x.varies else values[x] for x in node.inputs])
        else:
            operands = [
                _within(zonotopes[x], plain.get(x), x) if x.varies else values[x]
                for x in node.inputs
            ]
            relaxation, result = _nonlinear(
                node, operands, zs, functools.partial(_capped, rule, values)
            )
            zonotopes[node], steps[node] = _relaxed(relaxation, zs)
        if result is not None:
            plain[node] = Interval(*result.ends)
            flags.append(result.undefined)
    output = network.members[-1]
    result = _backward(network, steps, entered, zonotopes[output].centre, offsets)
    ends = intervals.meet(result.ends, plain[output].ends) if output in plain else result.ends
    undefined = intervals.either(*(flag.any() for flag in flags if flag is not None))
    return Interval(*ends, result.form if forms.sloped(*entries) else None, undefined)


def _backward(
    network: Network,
    steps: dict[Node, Step],
    entered: dict[Node, tuple[Zonotope, DenseForm]],
    centre: Any,
    offsets: Pair,
) -> Interval:
    weights, errors = {network.members[-1]: jnp.ones_like(centre)}, []
    for node in reversed(network.members):
        pull, error = steps[node]
        if error is not None:
            errors.append(intervals.times(jnp.abs(weights[node]), error))
        for x, own in zip((x for x in node.inputs if x.varies), pull(weights[node]), strict=True):
            weights[x] = weights[x] + own if x in weights else own
    # At an entry, u - c is slope · (δ - mid) to within its radius.
    slope = jnp.zeros(len(offsets[0]), centre.dtype)
    for x, (z, dense) in entered.items():
        slope += (dense.slope * weights[x][None]).reshape(len(slope), x.size).sum(1)
        error = z.radius + _ulps(x.size, centre) * z.size
        errors.append(intervals.times(jnp.abs(weights[x]), error))
    by_shape: dict[tuple, Any] = {}
    for error in errors:
        by_shape[error.shape] = by_shape.get(error.shape, 0) + error
    radius = sum(error.sum() for error in by_shape.values())
    low, high = offsets
    moved = slope * (low / 2 + high / 2)
    sizes = radius + jnp.abs(centre) + jnp.abs(moved).sum()
    radius += _ulps(sum(error.size for error in errors), centre) * sizes
    # A slope or a λ that underflows is lost, though the offset that it multiplies may be huge.
    radius += (intervals.faint(centre) * jnp.maximum(-low, high)).sum()
    at_anchor = centre - moved.sum()
    below, above = intervals.known(at_anchor - radius, at_anchor + radius)
    slope = slope.reshape(len(slope), *centre.shape)
    dense = DenseForm(slope, below, above, at_anchor, offsets)
    anything = jnp.full_like(centre, -jnp.inf), jnp.full_like(centre, jnp.inf)
    return forms.tighten(forms.from_dense(anything, dense))

"""What a moving wall adds to the derivative of an integral.

A *wall* is a plane r(x, θ) = 0 at which the integrand jumps: an end of the base, or a comparison of
affine functions of x. By Reynolds's theorem, each side adds the integral of p h over the wall,
times the speed dr / |∇r| at which that side grows.

Take the half line from the wall through a draw, along the normal, with the distance t on it. Then

    q = f(0) / ∫ f(t) dt

is the density on the wall given that line, and the mean of q h(0) over the draws is that integral.

The quadrature for q adds no bias. Its K nodes are evenly spaced in v = s / (s + t), and shifted so
that the draw is one of them. The draw picks each such lattice in proportion to its sum, so the
mean of 1 / sum is exactly 1 / ∫ f, provided that every lattice meets some mass. For that, the scale
s is where f has fallen two nats below f(0). It depends on the line alone.

Walls that coincide show only the sum of their jumps. That suffices if they move together, and
otherwise the term is NaN.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.autodiff import frame, jumps, scores
from jaxmc.autodiff.directional import units
from jaxmc.autodiff.flow import Flow
from jaxmc.autodiff.linear import moving_leaves
from jaxmc.draws import PyTree
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.operations import COMPARISONS
from jaxmc.symbolic.values import Values
from jaxmc.tracing.problem import Problem
from jaxmc.xla.fusion import matmul
from jaxmc.xla.programs import bounded_jit

NODES = 16  # K
# Each wall costs about 30 evaluations of the density for each draw.
_MOST_WALLS = 1024
# Walls move together if a change of about this share of 1 + |θ| takes them equally far.
_TRIAL, _EQUAL = 2.0**-6, 1e-4


class _WholeData(Flow):
    """Computes what does not depend on x as it was written, with its own derivative rules."""

    def _equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        on_data = equation.outvars and not any(x.varies for x in inputs)
        whole = on_data and equation.primitive.name not in ("jit", "pjit")
        return (self._opaque if whole else super()._equation)(equation, inputs)


def _is_plane(flow: Flow, node: Node) -> bool:
    """Nodes that stand for a loop or a branch have no primitive, and cannot be evaluated."""
    known = all(x.primitive or x.op in ("argument", "constant", "pick") for x in ancestry([node]))
    flat = node.op in COMPARISONS and all(map(flow.is_affine, node.inputs))
    return flat and known and node.size <= _MOST_WALLS


def _operands(flow: Flow, planes: Iterable[Node], parameters: tuple, x: PyTree) -> list:
    given = map(jnp.asarray, jax.tree.leaves((x, parameters)))
    values = Values(dict(zip(flow.inputs, given, strict=True)))
    return [jnp.broadcast_arrays(*map(values, node.inputs)) for node in planes]


def _in_density(planes: dict[Node, bool]) -> np.ndarray:
    return np.repeat(list(planes.values()), [node.size for node in planes]).astype(bool)


def _tried(parameters: tuple, moving: tuple) -> tuple:
    """The parameters, with each number that moves changed by another amount."""
    theta, parameters_at = moving_leaves(parameters, moving)
    rng = np.random.default_rng(0)
    steps = (jnp.asarray(_TRIAL * rng.uniform(0.5, 2, a.shape), a.dtype) for a in theta)
    return parameters_at([a + b * units(a) for a, b in zip(theta, steps, strict=True)])


class Walls:
    """The moving walls of `functions(x, (problem, ...))`, whose first leaf is the log density."""

    def __init__(self, functions: Callable, parameters: tuple, moving: tuple) -> None:
        base, self.functions, self.moving = parameters[0].base, functions, moving
        self.ends = scores.moving_ends(base, moving[0].base)
        self.planes: dict[Node, bool] = {}  # and whether the density jumps there
        #: For each leaf, the operation that may make a moving jump which is no wall, or "".
        self.jumps = jumps.moving_jumps(functions, base.example(), parameters, moving)
        if any(self.jumps) and all(map(scores.has_density, base.factors)):
            self.flow = _WholeData.of(functions, base.example(), parameters, moving)
            found = dict(jumps.switches(self.flow))
            self.planes = {x: hits[0] for x, hits in found.items() if _is_plane(self.flow, x)}
            self.jumps = jumps.names(
                self.flow, (f for f in found.items() if f[0] not in self.planes)
            )

    @property
    def exist(self) -> bool:
        return bool(self.planes) or self.move_mass

    @property
    def move_mass(self) -> bool:
        return any(self.planes.values()) or any(map(any, self.ends))

    def _sides(self, parameters: tuple, x: PyTree) -> tuple[Array, Array]:
        """`[walls]` each: r is the first less the second. The ends come first."""
        base, leaves = parameters[0].base, jax.tree.leaves(x)
        low, high = map(jax.tree.leaves, base.support())
        pairs = [(a, b) for a, b, moves in zip(leaves, low, self.ends[0], strict=True) if moves]
        pairs += [(a, b) for a, b, moves in zip(high, leaves, self.ends[1], strict=True) if moves]
        if self.planes:
            pairs += _operands(self.flow, self.planes, parameters, x)
        first, second = (frame.flatten(base, side) for side in zip(*pairs, strict=True))
        return first, second

    def _parting(self, fixed: tuple, x: PyTree) -> Callable[[Array, Array, Array], Array]:
        """A test of whether planes lie between two close points, and do not move together.

        Planes that stay count too. Those of the density are compared, or else those of `fn` alone:
        where one of each kind part, the integral has a kink.
        """
        base, planes = fixed[0].base, {}
        if self.planes:
            flow = _WholeData.of(self.functions, base.example(), fixed)
            planes = {node: hits[0] for node, hits in jumps.switches(flow) if _is_plane(flow, node)}
        if len(kinds := _in_density(planes)) < 2:
            return lambda *_: jnp.bool(False)

        def gaps(point: Array, parameters: tuple) -> Array:
            pairs = _operands(flow, planes, parameters, frame.unflatten(point, x))
            return frame.flatten(base, [first - second for first, second in pairs])

        tried, origin = _tried(fixed, self.moving), jnp.zeros_like(frame.flatten(base, x))
        normals, turned = (jax.jacfwd(gaps)(origin, own) for own in (fixed, tried))

        def part(foot: Array, nudge: Array, in_density: Array) -> Array:
            inwards = nudge / jnp.abs(nudge).max()
            inwards /= jnp.linalg.norm(inwards)
            slopes = matmul(normals, inwards)
            aside = jnp.abs(normals - slopes[:, None] * inwards[None]).max(1)
            here = (gaps(foot + nudge, fixed) < 0) != (gaps(foot - nudge, fixed) < 0)
            here &= (aside <= _EQUAL * jnp.abs(slopes)) & (in_density == kinds)
            shifts = gaps(foot, tried) / matmul(turned, inwards)
            least = shifts.min(where=here, initial=jnp.inf)
            allowed = _EQUAL * jnp.abs(least) + 8 * matmul(nudge, inwards)
            return (here.sum() > 1) & (here & ~(shifts - least <= allowed)).any()

        return part

    def terms(self, parameters: tuple, x: PyTree, gains: Callable[[PyTree], list]) -> list[Array]:
        """Arrays whose derivatives are a draw's terms for the integrals of p times `gains`."""
        fixed = lax.stop_gradient(parameters)
        start = frame.flatten(fixed[0].base, x)

        def sides(point: Array, parameters: tuple = fixed) -> tuple[Array, Array]:
            return self._sides(parameters, frame.unflatten(point, x))

        def gaps(point: Array, parameters: tuple = fixed) -> Array:
            return jnp.subtract(*sides(point, parameters))

        normals = jax.jacfwd(gaps)(jnp.zeros_like(start))
        planes, part = _in_density(self.planes), self._parting(fixed, x)
        ends = len(normals) - len(planes)
        in_density = jnp.asarray(np.append(np.ones(ends, bool), planes))

        def of_wall(at: Array) -> list[Array]:
            length, gap = jnp.linalg.norm(normals[at]), gaps(start)[at]
            real = jnp.isfinite(gap) & (length > 0)
            side = jnp.where(gap < 0, -1, 1).astype(gap.dtype)
            inwards = jnp.where(real, side * normals[at] / length, 0)
            foot = start
            for _ in range(2):  # The second projection removes the rounding of the first.
                foot -= jnp.where(real, side * gaps(foot)[at] / length, 0) * inwards
            size = jnp.maximum(*(jnp.abs(own[at]) for own in sides(foot))) / length
            # That is exact at an end. At a plane, XLA may round each copy of the first another way.
            size += jnp.where(at < ends, 0, jnp.abs(gap) / length)
            nudge = jnp.where(real, _rounding(inwards, foot, size), 0) * inwards
            near, far = foot + nudge, foot - nudge
            # Walls that coincide share one term. If the density jumps, only its own walls do.
            crossed = (gaps(near) < 0) != (gaps(far) < 0)
            shares = crossed & (in_density | ~(crossed & in_density).any())
            density = _on_wall(fixed[0], x, near, inwards, jnp.abs(gap) / length)
            weight = jnp.where(shares[at], density / shares.sum(dtype=gap.dtype), 0)
            known = crossed[at] & ~((at >= ends) & shares[at] & part(foot, nudge, in_density[at]))
            weight = jnp.where(known, weight, jnp.nan)
            counts = real & (density != 0)
            speed = gaps(foot, parameters)[at] * jnp.where(counts, side * weight / length, 0)

            def term(own: Array, other: Array) -> Array:
                # Where the density is continuous, each side sees it and bears half of the jump.
                gain = jnp.where((crossed & in_density).any(), own, (own - other) / 2)
                return jnp.where(counts, gain, 0) * speed.astype(gain.dtype)

            return list(map(term, *(gains(frame.unflatten(point, x)) for point in (near, far))))

        return [own.sum(0) for own in lax.map(of_wall, np.arange(len(normals), dtype=np.int32))]


def _rounding(direction: Array, point: Array, size: Array) -> Array:
    """A distance from a wall at which its comparison, of numbers of this size, is decided."""
    info, count = jnp.finfo(point.dtype), (direction != 0).sum(dtype=point.dtype)
    spread = matmul(jnp.abs(direction), jnp.abs(point)) + size
    # The roundings of a sum add up as independent errors do. Too little makes the term NaN.
    return (3 * jnp.sqrt(count) - 2) * float(info.eps) * spread + float(info.tiny / info.eps)


@bounded_jit
def _on_wall(problem: Problem, x: PyTree, foot: Array, direction: Array, distance: Array) -> Array:
    """q, on the half line `foot + t direction`, where the draw `x` is at t = `distance`."""
    low, high = map(functools.partial(frame.flatten, problem.base), problem.base.support())

    def height(t: Array) -> Array:
        point = foot + t * direction
        value = scores.log_joint(problem, frame.unflatten(point, x))
        inside = ((low <= point) & (point <= high)).all() & (value < jnp.inf)
        return jnp.where(inside, value, -jnp.inf)

    on_wall = height(jnp.zeros_like(distance))
    scale = frame.reach(height, on_wall)
    v = (NODES * scale / (scale + distance) % 1 + jnp.arange(NODES, dtype=foot.dtype)) / NODES
    # Each node weighs |dt / dv| / K.
    log_terms = jnp.where(
        v > 0, jax.vmap(height)(scale * (1 - v) / v) - on_wall - 2 * jnp.log(v), -jnp.inf
    )
    log_sum = jax.nn.logsumexp(log_terms) - math.log(NODES)
    return jnp.where(on_wall > -jnp.inf, jnp.exp(-log_sum) / scale, 0)

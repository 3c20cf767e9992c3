"""Derivatives of draws of many coordinates, as the ends of Hamiltonian chains in equilibrium.

Hamiltonian Monte Carlo leaves the target in place and is reversible, so an exact draw has a past
that can be simulated from it. Hold the momenta of that past fixed, and the draw is a function of
the parameters θ and of a start that it forgets. Its derivative then solves the transport equation
of Jankowiak and Obermeyer (2018). Assaraf et al. (2018) carry such a tangent along a diffusion.

In a `frame`, with the force F = ∇ log f(z, θ), go back from the draw in flights of length π/2:

    z' = p,    p' = F,    δz' = δp,    δp' = (∇F) δz.

Each flight starts with a new normal p and with δz = 0. If δp = a at the draw, then

    a · dz = ∫ δz · (∂F/∂θ) dθ dt  +  δp · dz_start,

since the flow is symplectic. So δp is what is not yet forgotten, and the walk ends when that is
small. For a normal it is zero after one flight. Reverse mode walks once, with the cotangent for a,
and forward mode once for each coordinate.

With several modes a chain forgets within one, and never shows the mass that moves between them. So
the log density must be proved concave.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import noise, tuning
from jaxmc.autodiff import frame, jumps
from jaxmc.autodiff.linear import moving_leaves
from jaxmc.autodiff.quotients import steadied
from jaxmc.autodiff.rule import with_derivative
from jaxmc.batching.rows import passes
from jaxmc.bounds import convexity
from jaxmc.draws import Draws, PyTree
from jaxmc.tracing.problem import Problem

_FLIGHT = math.pi / 2
# For |a| = 1: the largest |δp| at the end of a walk, and the largest estimated error of a step.
_FORGOTTEN, _STEP_ERROR = 3e-3, 3e-3
# An error in z matters in proportion to what is not yet forgotten, but never by less than this.
_LEAST_WEIGHT = 0.05
_MAX_STEPS, _SHORTEST_STEP = 2000, 1e-5
_STREAM = 0x7A3C_59E1  # folded into the sampler's key, far beyond any count of draws

# The Runge-Kutta pair of Cash and Karp (1990), of the orders five and four. The last row gives
# the result of a step.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
        [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
    ]
)
_FIFTH = _STAGES[-1]
_FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])

_INSTEAD = "Use jaxmc.expectation, whose gradient is unbiased for any target, or stop_gradient."
_NEEDS = "A draw of several coordinates has a derivative if the log density is smooth and concave"


class Inputs(NamedTuple):
    problem: Problem
    x: Array  # [count, d]
    exact: Array  # [count]
    seed: noise.Words


def with_derivative_of_chain(draws: Draws, key: Array, problem: Problem) -> PyTree:
    """`draws.value`, moving with the target. `key` is the one that they were drawn with."""
    shape, example = draws.status.shape, problem.base.example()
    rows = jax.tree.map(
        lambda x, like: x.reshape(math.prod(shape), *like.shape), draws.value, example
    )
    x = lax.stop_gradient(jax.vmap(lambda x: frame.flatten(problem.base, x))(rows))
    seed = noise.seed_words(jax.random.fold_in(key, _STREAM))
    (x,) = with_derivative(_Hamiltonian(), [x], Inputs(problem, x, draws.exact.ravel(), seed))
    rows = jax.vmap(lambda x: frame.unflatten(x, example))(x)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), rows)


class _Walks(NamedTuple):
    """The lanes are last, where XLA vectorises."""

    state: Array  # [4, d, lanes]: z, p, δz and δp
    left: Array  # [lanes], the time until the flight ends; 0 between flights
    step: Array  # [lanes], the length of the next one
    flights: Array  # [lanes], how many have begun

    @property
    def arrived(self) -> Array:
        return (self.left == 0) & (_length(self.state[3:]) <= _FORGOTTEN)

    @property
    def active(self) -> Array:
        return ~self.arrived & (self.step >= _SHORTEST_STEP)


def _length(parts: Array) -> Array:
    return jnp.sqrt((parts**2).sum((0, 1)))


def _combine(weights: np.ndarray | Array, rates: Array) -> Array:
    weights = jnp.asarray(weights, rates.dtype)
    return functools.reduce(jnp.add, (weights[at] * rates[at] for at in range(len(weights))))


def _momenta(seed: noise.Words, draws: Array, flights: Array, like: Array) -> Array:
    """Standard normal, by Box and Muller. They are the same in each mode, and for each `a`."""
    counters = draws[None].astype(np.uint32) * len(like) + noise.counters((len(like), 1))
    words = noise.threefry(seed, counters, flights[None])
    angle = 2 * math.pi * noise.uniform((words[1], words[0]), like.dtype)
    return jnp.sqrt(2 * noise.exponential(words, like.dtype)) * jnp.cos(angle)


def _advance(height: Callable, walks: _Walks, momenta: Array) -> tuple[_Walks, Array, Array]:
    """Tries one step. Also returns `[4, d, lanes]` nodes z and weights dt δz for its integral."""
    z, _, dz, dp = walks.state
    begins = walks.active & (walks.left == 0)
    state = jnp.where(begins, jnp.stack([z, momenta, jnp.zeros_like(dz), dp]), walks.state)
    left = jnp.where(begins, _FLIGHT, walks.left)
    h = left / jnp.ceil(left / walks.step)

    def forces(z: Array, dz: Array) -> tuple[Array, Array]:
        (value, force), (_, bend) = jax.jvp(jax.value_and_grad(height), (z,), (dz,))
        # Beyond a wall the force may be finite, but the path is not the chain's.
        return jnp.where(jnp.isfinite(value), force, jnp.nan), bend

    def stage(rates: Array, row: tuple) -> tuple[Array, tuple]:
        z, p, dz, dp = state + h * _combine(row[1], rates)
        force, bend = jax.vmap(forces, 1, 1)(z, dz)
        change_of_energy = (p * dp - force * dz).sum(0)
        return rates.at[row[0]].set(jnp.stack([p, force, dp, bend])), (z, dz, change_of_energy)

    rows = np.arange(len(_STAGES)), _STAGES.astype(z.dtype)
    blank = jnp.zeros((len(_STAGES), *state.shape), z.dtype)
    rates, (nodes, slopes, conserved) = lax.scan(stage, blank, rows)
    errors = h * _combine(_FIFTH - _FOURTH, rates)
    weight = jnp.maximum(_length(state[2:]), _LEAST_WEIGHT)
    error = _length(errors[2:]) + weight * _length(errors[:2]) / math.sqrt(len(z))
    # No stage may land on a bend that is almost a kink. But to miss it breaks the conservation.
    error += jnp.abs(conserved[-1] - conserved[0])
    error = jnp.where(jnp.isnan(error), jnp.inf, error / _STEP_ERROR)
    taken = walks.active & (error <= 1)
    after = _Walks(
        jnp.where(taken, state + h * _combine(_FIFTH, rates), state),
        jnp.where(taken, left - h, left),
        jnp.where(walks.active, h * jnp.clip(0.9 * error**-0.2, 0.2, 3.0), walks.step),
        walks.flights + begins.astype(np.int32),
    )
    used = np.flatnonzero(_FIFTH)
    weights = h * _FIFTH[used, None, None].astype(z.dtype) * slopes[used]
    return after, jnp.where(taken, nodes[used], 0), jnp.where(taken, weights, 0)


class _Chains:
    """The pasts of some draws. Nothing here depends on the parameters, but `work`."""

    def __init__(self, inputs: Inputs) -> None:
        self.problem, x, exact, self.seed = lax.stop_gradient(inputs)
        self.frame = frame.fit(self.problem)
        self.concave = convexity.is_concave(frame.log_density, x[0], self.problem)
        self.exact = exact & self.concave
        self.z = jnp.where(self.exact[:, None], self.frame.coordinates(self.problem.base, x), 0)

    def points(self, problem: Problem, z: Array) -> Array:
        return jax.vmap(lambda z: self.frame.point(problem.base, z))(z)

    def work(self, problem: Problem, nodes: Array, weights: Array) -> Array:
        """`[lanes]`, Σ weights · F(nodes, θ)."""

        def each(z: Array, weight: Array) -> Array:
            return jax.jvp(lambda z: self.frame.log_density(problem, z), (z,), (weight,))[1]

        return jax.vmap(jax.vmap(each, 1))(nodes, weights).sum(0)

    def chunks(self, walks: int) -> Array:
        """`[chunks, lanes]`, the numbers of the walks. The last chunk may run past the end."""
        tune = tuning.current()
        return passes(walks, tune.fit(len(_STAGES) * self.problem.elements, tune.max_lanes))

    def walk(self, draws: Array, a: Array, add: Callable, total: PyTree) -> tuple[PyTree, Array]:
        """Adds up `add(nodes, weights)` for `[lanes]` draws, and says which walks arrived."""
        z, a = self.z[draws].T, jnp.where(self.exact[draws, None], a, 0).T
        zero = jnp.zeros(len(draws), z.dtype)
        start = _Walks(jnp.stack([z, z, a, a]), zero, zero + _FLIGHT / 2, zero.astype(np.int32))

        def step(carry: tuple) -> tuple:
            walks, total, steps = carry
            momenta = _momenta(self.seed, draws, walks.flights, z)
            with jax.numpy_rank_promotion("allow"):
                walks, *nodes = _advance(
                    functools.partial(self.frame.log_density, self.problem), walks, momenta
                )
            return walks, jax.tree.map(jnp.add, total, add(*nodes)), steps + 1

        def unfinished(carry: tuple) -> Array:
            return carry[0].active.any() & (carry[2] < _MAX_STEPS)

        walks, total, _ = lax.while_loop(unfinished, step, (start, total, 0))
        return total, walks.arrived & self.concave


@dataclasses.dataclass(frozen=True)
class _Hamiltonian:
    """The rule for `Inputs.x`."""

    shares_work = False

    def failed(self, inputs: Inputs) -> list[Array]:
        return [~inputs.exact[:, None]]

    def refusals(self, shapes: Inputs, moving: Inputs) -> list[str]:
        x = jax.ShapeDtypeStruct(shapes.x.shape[1:], shapes.x.dtype)
        (jump,) = jumps.moving_jumps(frame.log_density, x, shapes.problem, moving.problem)
        try:
            jax.eval_shape(
                lambda *own: convexity.is_concave(frame.log_density, *own), x, shapes.problem
            )
        except convexity.UnprovedError as error:
            return [f"{_NEEDS}. That is not proved here: {error}. {_INSTEAD}"]
        if jump:
            return [
                f"{_NEEDS}, but a parameter moves a wall that is no end of the base. {_INSTEAD}"
            ]
        if jumps.detaches(frame.log_density, x, shapes.problem):
            return [f"{_NEEDS}, but stop_gradient or custom_vjp hides its slope in x. {_INSTEAD}"]
        return [""]

    def explain(self, inputs: Inputs) -> str:
        """Why the derivative of concrete draws that are all certified is NaN."""
        if not convexity.is_concave(frame.log_density, inputs.x[0], inputs.problem):
            return f"{_NEEDS}. With these data a term may be convex: see their signs. {_INSTEAD}"
        return (
            f"The derivative of a draw did not reach its tolerance in {_MAX_STEPS} steps: its "
            f"chain met a wall inside the base, or a slope that is too steep or NaN. {_INSTEAD}"
        )

    def surrogate(self, inputs: Inputs, moving: Inputs) -> list[Array]:
        chains, (count, size) = _Chains(inputs), inputs.x.shape

        def along_axes(walks: Array) -> Array:
            a = jax.nn.one_hot(walks % size, size, dtype=inputs.x.dtype)
            draws, zero = jnp.minimum(walks // size, count - 1), a[:, 0] * 0
            work, arrived = chains.walk(
                draws, a, lambda *rule: chains.work(inputs.problem, *rule), zero
            )
            return work * jnp.where(arrived, 1, jnp.nan).astype(work.dtype)

        work = lax.map(along_axes, chains.chunks(count * size)).ravel()[: count * size]
        dz = (work - lax.stop_gradient(work)).reshape(count, size)
        return [chains.points(inputs.problem, chains.z + dz)]

    def pull_back(self, inputs: Inputs, moving: Inputs, cotangent: Array) -> list[Array]:
        chains, count = _Chains(inputs), len(inputs.x)
        theta, problem_at = moving_leaves(inputs.problem, moving.problem)
        pull = jax.vjp(lambda theta, z: chains.points(problem_at(theta), z), theta, chains.z)[1]
        direct, a = pull(cotangent)
        # By the largest entry first, so that the squares in a norm cannot underflow.
        sizes = jnp.abs(a).max(1, keepdims=True)
        sizes *= jnp.linalg.norm(a / jnp.where(sizes > 0, sizes, 1), axis=1, keepdims=True)
        a /= jnp.where(sizes > 0, sizes, 1)

        def add_chunk(total: list[Array], walks: Array) -> tuple[list[Array], Array]:
            draws = jnp.minimum(walks, count - 1)

            def add(nodes: Array, weights: Array) -> list[Array]:
                weights *= sizes[draws].T[None]
                work = steadied(lambda theta: chains.work(problem_at(theta), nodes, weights).sum())
                return jax.grad(work)(theta)

            return chains.walk(draws, jnp.where(walks[:, None] < count, a[draws], 0), add, total)

        total, arrived = lax.scan(add_chunk, direct, chains.chunks(count))
        return [jnp.where(arrived.all(), part, jnp.nan) for part in total]

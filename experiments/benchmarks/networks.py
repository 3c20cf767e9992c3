"""One action for each of 256 states of a trained energy network, beside SIR with 1,024 proposals.

Times are those of the whole process's CPUs, which a busy machine disturbs less than the clock.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from jax import Array

import jaxmc
from experiments.benchmarks.timing import show
from experiments.energy_policy import Energy, demonstration, modes, policy, resample

STATES = 256
# The dimension, the hidden layers, the activation, and whether to time `astar` too.
NETWORKS = [(dim, (64, 64), "relu", True) for dim in (1, 2, 3)]
NETWORKS += [(2, hidden, "relu", False) for hidden in [(64,), (64, 64, 64), (256, 256)]]
NETWORKS += [(2, (64, 64), "silu", False)]


class Timing(NamedTuple):
    seconds: float  # the least of the runs
    compile_seconds: float
    result: Any


def timed(functions: dict[str, Callable], *arguments: Any) -> dict[str, Timing]:
    """The functions take turns, so that they meet the same load."""
    compiled, timings = {}, {}
    for name, function in functions.items():
        start = time.process_time()
        compiled[name] = jax.jit(function).lower(*arguments).compile()
        timings[name] = Timing(np.inf, time.process_time() - start, None)
    # Several runs in a row, since the first pays for the memory that the last function gave back.
    for name in 2 * [name for name in functions for _ in range(3)]:
        start = time.process_time()
        result = jax.block_until_ready(compiled[name](*arguments))
        seconds = min(timings[name].seconds, time.process_time() - start)
        timings[name] = timings[name]._replace(seconds=seconds, result=result)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            raise RuntimeError("A draw failed, so there is nothing to time.")
    return timings


def trained(model: Energy, dim: int, steps: int) -> dict:
    """By telling each demonstration from 16 decoys, half of them uniform and half near a mode."""
    adam, blur = optax.adam(5e-3), 0.2

    def loss(weights: dict, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        action, state = demonstration(keys[0], dim)
        centres = modes(state, dim)
        near = centres.repeat(4, 0) + blur * jax.random.normal(keys[1], (8, dim))
        far = jax.random.uniform(keys[2], (8, dim), minval=-1)
        actions = jnp.concatenate([action[None], near, far])
        bumps = jax.scipy.stats.norm.pdf(actions[:, None], centres[None], blur).prod(-1).mean(-1)
        scores = jax.vmap(lambda a: model.apply(weights, a, state))(actions)
        return -jax.nn.log_softmax(scores - jnp.log(bumps + 0.5**dim))[0]

    def step(carry: tuple, key: Array) -> tuple[tuple, None]:
        keys = jax.random.split(key, 64)
        gradient = jax.grad(lambda w: jax.vmap(loss, (None, 0))(w, keys).mean())(carry[0])
        change, moments = adam.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], change), moments), None

    def fit(key: Array) -> dict:
        weights = model.init(key, jnp.zeros(dim), jnp.zeros(4))
        return jax.lax.scan(step, (weights, adam.init(weights)), jax.random.split(key, steps))[0][0]

    return jax.jit(fit)(jax.random.key(0))


def with_gradient(draw: Callable) -> Callable:
    """A loss of all rows' draws, with its gradient for the first argument."""
    return jax.value_and_grad(lambda *arguments: (draw(*arguments).value ** 2).mean())


def row_of(target: str, dim: int, times: dict[str, Timing]) -> dict:
    own = times["sample"]
    row = {"target": target, "dim": dim, "steps": float(own.result.steps.mean())}
    row["sample_ms"] = 1e3 * own.seconds
    if peer := times.get("SIR"):
        row |= {"sir_ms": 1e3 * peer.seconds, "ratio": own.seconds / peer.seconds}
        row["compile_ratio"] = own.compile_seconds / peer.compile_seconds
    if "astar" in times:
        row["over_astar"] = own.seconds / times["astar"].seconds
    if "gradient" in times:
        row["gradient_ratio"] = times["gradient"].seconds / own.seconds
    return row


def of_network(dim: int, hidden: tuple, activation: str, with_astar: bool, steps: int) -> dict:
    model = Energy(hidden, getattr(linen, activation))
    weights, keys = trained(model, dim, steps), jax.random.split(jax.random.key(1), STATES)
    states = jax.random.uniform(jax.random.key(2), (STATES, 4), minval=-1)

    def each(method: Callable) -> Callable:
        def draw(weights: dict, key: Array, state: Array) -> Any:
            return method(key, policy(model, weights, state, dim))

        return jax.vmap(draw, (None, 0, 0))

    functions = {"SIR": each(functools.partial(resample, dim=dim)), "sample": each(jaxmc.sample)}
    if with_astar:
        functions["astar"] = each(jaxmc.astar)
    if dim == 1:
        functions["gradient"] = with_gradient(functions["sample"])
    name = f"{' × '.join(map(str, hidden))}, {activation}"
    return row_of(name, dim, timed(functions, weights, keys, states))


def of_formula() -> dict:
    """A double well with a location for each state, under `astar_fixed_depth`."""

    def draw(sharpness: Array, key: Array, place: Array) -> jaxmc.Draws:
        def log_density(x: Array) -> Array:
            return -sharpness * ((x - place) ** 2 - 1) ** 2

        target = jaxmc.Target(log_density, jaxmc.Box(-4.0, 4.0))
        return jaxmc.astar_fixed_depth(key, target, depth=32)

    each, keys = jax.vmap(draw, (None, 0, 0)), jax.random.split(jax.random.key(1), STATES)
    functions = {"sample": each, "gradient": with_gradient(each)}
    times = timed(functions, jnp.array(2.0), keys, jnp.linspace(-1, 1, STATES))
    return row_of("a formula, at depth 32", 1, times)


def measure(quick: bool = False) -> list[dict]:
    if quick:
        return [of_network(2, (8,), "relu", False, 10)]
    return [*(of_network(*network, 1500) for network in NETWORKS), of_formula()]


if __name__ == "__main__":
    show(measure())

"""Truncated and coupled token draws, beside the usual JAX for each and one pass over the logits."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmc
from experiments.benchmarks.categorical import LARGE, Draw
from experiments.benchmarks.timing import show

DEVIATION, TOP_K, TOP_P, MIN_P = 3, 50, 0.9, 0.05


def nucleus(descending: Array) -> Array:
    probs = jax.nn.softmax(descending)
    return jnp.where(jnp.cumsum(probs, -1) - probs < TOP_P, descending, -jnp.inf)


def mask_by_sorting(logits: Array) -> Array:
    kept = nucleus(-jnp.sort(-logits))
    least = jnp.where(kept > -jnp.inf, kept, jnp.inf).min(-1, keepdims=True)
    return jnp.where(logits >= least, logits, -jnp.inf)


def top_p_by_sorting(key: Array, logits: Array) -> Array:
    return jax.random.categorical(key, mask_by_sorting(logits))


def top_k_then_draw(key: Array, logits: Array, top_p: bool = False) -> Array:
    best, classes = lax.top_k(logits, TOP_K)
    place = jax.random.categorical(key, nucleus(best) if top_p else best)
    return jnp.take_along_axis(classes, place[:, None], 1)[:, 0]


def min_p_by_masking(key: Array, logits: Array) -> Array:
    least = logits.max(-1, keepdims=True) + np.log(MIN_P)
    return jax.random.categorical(key, jnp.where(logits >= least, logits, -jnp.inf))


def ours(**options: object) -> Draw:
    return functools.partial(jaxmc.categorical, **options)


def key_for_each_row(draw: Draw) -> Draw:
    return lambda key, logits: jax.vmap(draw)(jax.random.split(key, len(logits)), logits)


PEERS: dict[str, Draw] = {
    "sort, cumulative sum, draw": top_p_by_sorting,
    "`lax.top_k`, draw": top_k_then_draw,
    "`lax.top_k`, cumulative sum, draw": functools.partial(top_k_then_draw, top_p=True),
    "mask, draw": min_p_by_masking,
    "draw": jax.random.categorical,
    "sort, cumulative sum, `log_softmax`": lambda _, x: jax.nn.log_softmax(mask_by_sorting(x)),
}
TASKS: list[tuple[str, Draw, str]] = [
    (f"`top_p={TOP_P}`", ours(top_p=TOP_P), "sort, cumulative sum, draw"),
    (f"`top_k={TOP_K}`", ours(top_k=TOP_K), "`lax.top_k`, draw"),
    (
        f"`top_k={TOP_K}, top_p={TOP_P}`",
        ours(top_k=TOP_K, top_p=TOP_P),
        "`lax.top_k`, cumulative sum, draw",
    ),
    (f"`min_p={MIN_P}`", ours(min_p=MIN_P), "mask, draw"),
    ("`coupled=True`", ours(coupled=True), "draw"),
    ("`coupled=True`, a key for each row", key_for_each_row(ours(coupled=True)), "draw"),
    (
        f"`filter_logits`, `top_p={TOP_P}`",
        lambda _, logits: jaxmc.filter_logits(logits, top_p=TOP_P),
        "sort, cumulative sum, `log_softmax`",
    ),
]


def mean_times(function: Draw, logits: Array, seconds: float) -> tuple[float, float]:
    """Wall and CPU milliseconds a call. The work depends on the key, so each call has a new one."""
    keys = list(jax.random.split(jax.random.key(0), 256))
    compiled = jax.jit(function).lower(keys[0], logits).compile()
    times: list[tuple[float, float]] = []
    while sum(wall for wall, _ in times) < seconds:
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(compiled(keys[len(times) % len(keys)], logits))
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    # The first call warms up, unless it was so slow that it is the only one.
    wall, cpu = 1e3 * np.mean(times[1:] or times, axis=0)
    return float(wall), float(cpu)


def measure(quick: bool = False) -> list[dict]:
    """A row for each task: times in milliseconds, the speed-up, and the time in `max` passes."""
    shape, tasks, seconds = ((2, 100), TASKS[3:4], 0.01) if quick else (LARGE, TASKS, 0.5)
    logits = jnp.asarray(DEVIATION * np.random.default_rng(0).standard_normal(shape, "f4"))
    timed = functools.cache(lambda function: mean_times(function, logits, seconds))
    one_pass = timed(lambda _, logits: logits.max(-1))
    rows = []
    for task, draw, peer in tasks:
        (wall, cpu), (peer_wall, peer_cpu) = timed(draw), timed(PEERS[peer])
        rows.append(
            {
                "task": task,
                "peer": peer,
                "jaxmc_ms": wall,
                "peer_ms": peer_wall,
                "speedup": peer_wall / wall,
                "cpu_speedup": peer_cpu / cpu,
                "max_passes": wall / one_pass[0],
                "cpu_max_passes": cpu / one_pass[1],
            }
        )
    return rows


if __name__ == "__main__":
    show(measure())

"""`categorical` and `top_k` beside `jax.random`, and beside one pass over the logits."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc

Draw = Callable[[Array, Array], object]

LARGE = (64, 131_072)
SHAPES = [(4096, 8), (4096, 100), (1024, 1024), (1, 131_072), (64, 50_257), (1, 10_000_000), LARGE]
K = 16


def best_times(functions: dict[str, Draw], logits: Array, seconds: float) -> dict[str, float]:
    """The least time of each, in milliseconds. They take turns, so that all meet the same load."""
    key = jax.random.key(0)
    compiled = {name: jax.jit(f).lower(key, logits).compile() for name, f in functions.items()}
    best = dict.fromkeys(functions, np.inf)
    for _ in range(3):
        for name, function in compiled.items():
            deadline, now = time.perf_counter() + seconds / 3, 0.0
            while now < deadline:
                start = time.perf_counter()
                jax.block_until_ready(function(key, logits))
                now = time.perf_counter()
                best[name] = min(best[name], 1e3 * (now - start))
    return best


def noise_and_top_k(key: Array, logits: Array) -> object:
    return jax.lax.top_k(logits + jax.random.gumbel(key, logits.shape, logits.dtype), K)


def over_keys(draw: Draw, count: int) -> Draw:
    return lambda key, logits: jax.vmap(draw, (0, None))(jax.random.split(key, count), logits)


def measure(quick: bool = False) -> list[dict]:
    """A row for each task: times in milliseconds, the speed-up, and the time in `max` passes."""
    large = (8, 4096) if quick else LARGE
    plain = jaxmc.categorical, jax.random.categorical
    tasks: list[tuple[str, tuple[int, ...], str, Draw, Draw | None]] = [
        ("categorical", shape, "float32", *plain) for shape in ([large] if quick else SHAPES)
    ]
    top_k = functools.partial(jaxmc.top_k, k=K)
    tasks.append((f"top_k, k = {K}", large, "float32", top_k, noise_and_top_k))
    if not quick:
        row = LARGE[1:]
        few, peer = (functools.partial(draw, shape=(256,)) for draw in plain)
        # The peer would need 13 billion Gumbels for the last two.
        many = functools.partial(jaxmc.categorical, shape=(100_000,))
        tasks += [
            ("categorical", LARGE, "bfloat16", *plain),
            ("256 draws", row, "float32", few, peer),
            ("100,000 draws", row, "float32", many, None),
            ("100,000 keys", row, "float32", over_keys(jaxmc.categorical, 100_000), None),
        ]

    rows = []
    for task, shape, dtype, ours, theirs in tasks:
        logits = jnp.asarray(np.random.default_rng(0).standard_normal(shape, "f4"), dtype)
        functions: dict[str, Draw] = {"jaxmc": ours, "max": lambda _, logits: logits.max(-1)}
        functions |= {"jax": theirs} if theirs else {}
        times = best_times(functions, logits, 0.01 if quick else 0.5)
        rows.append(
            {
                "task": task,
                "shape": list(shape),
                "dtype": dtype,
                "jaxmc_ms": times["jaxmc"],
                "jax_ms": times.get("jax"),
                "speedup": times["jax"] / times["jaxmc"] if theirs else None,
                "max_passes": times["jaxmc"] / times["max"],
            }
        )
    return rows


if __name__ == "__main__":
    columns = "jaxmc_ms", "jax_ms", "speedup", "max_passes"
    print(f"{'task':16}{'shape':18}{'dtype':10}" + "".join(f"{name:>12}" for name in columns))
    for result in measure():
        cells = (f"{'':12}" if result[c] is None else f"{result[c]:12.2f}" for c in columns)
        print(f"{result['task']:16}{result['shape']!s:18}{result['dtype']:10}{''.join(cells)}")

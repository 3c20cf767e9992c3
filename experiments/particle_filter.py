"""A particle filter whose proposal is exact, checked against a filter on a grid.

The state moves as x' = 0.9 x + N(0, 1), and is seen as y = x² / 2 + N(0, 0.3²), so its sign is
never known. A particle is weighed by Z = p(y | x), and then moves by an exact draw from
p(x' | x, y). The product of the mean weights is unbiased for the likelihood if the weights are.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxmc

DECAY, NOISE = 0.9, 0.3


def simulate(steps: int, seed: int) -> np.ndarray:
    rng, states = np.random.default_rng(seed), [0.0]
    for _ in range(steps):
        states.append(DECAY * states[-1] + rng.normal())
    return np.square(states[1:]) / 2 + NOISE * rng.normal(size=steps)


def log_likelihood(x: Array, y: Array) -> Array:
    return jax.scipy.stats.norm.logpdf(y, x**2 / 2, NOISE)


def proposal(previous: Array, y: Array) -> jaxmc.Target:
    return jaxmc.Target(log_likelihood, jaxmc.Normal(DECAY * previous, 1.0), (y,))


def particle_filter(key: Array, data: Array, count: int, unbiased: str) -> tuple[Array, Array]:
    """The log likelihood, and the filtered mean of |x| at each step."""

    def advance(particles: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple]:
        key, y = inputs
        keys = jax.random.split(key, (3, count))

        def weigh(key: Array, x: Array) -> Array:
            return jaxmc.log_normalizer(key, proposal(x, y), 4, unbiased=unbiased).value

        def move(key: Array, x: Array) -> Array:
            return jaxmc.sample(key, proposal(x, y)).value

        log_weights = jax.vmap(weigh)(keys[0], particles)
        parents = jaxmc.categorical(keys[1, 0], log_weights, shape=(count,))
        particles = jax.vmap(move)(keys[2], particles[parents])
        gain = jax.nn.logsumexp(log_weights) - np.log(count)
        return particles, (gain, jnp.abs(particles).mean())

    inputs = jax.random.split(key, len(data)), data
    gains, sizes = jax.lax.scan(advance, jnp.zeros(count), inputs)[1]
    return gains.sum(), sizes


def grid_filter(data: np.ndarray) -> tuple[float, np.ndarray]:
    """The same by the midpoint rule."""
    grid, spacing = np.linspace(-12, 12, 1201, retstep=True)
    moves = stats.norm.pdf(grid[:, None] - DECAY * grid[None]) * spacing
    masses, total, sizes = stats.norm.pdf(grid) * spacing, 0.0, []
    for y in data:
        masses = masses * stats.norm.pdf(y, grid**2 / 2, NOISE)
        total += np.log(masses.sum())
        sizes.append(masses @ np.abs(grid) / masses.sum())
        masses = moves @ masses / masses.sum()
    return float(total), np.array(sizes)


def run(
    out: Path,
    steps: int = 100,
    particles: int = 128,
    runs: int = 8,
    weights: tuple[str, ...] = ("mass", "log"),
    seed: int = 0,
) -> dict:
    """The log likelihood from the grid, and from `runs` filters with each kind of weight."""
    data, keys = simulate(steps, seed), jax.random.split(jax.random.key(seed), runs)
    truth, sizes = grid_filter(data)
    result: dict = {"grid": truth}
    for unbiased in weights:
        one = functools.partial(particle_filter, count=particles, unbiased=unbiased)
        totals, found = jax.jit(jax.vmap(one, (0, None)))(keys, data.astype(np.float32))
        totals = np.asarray(totals, np.float64)
        result[unbiased] = {
            "log_likelihood": float(special.logsumexp(totals) - np.log(runs)),
            "runs": totals.tolist(),
            "largest_error_of_mean_size": float(np.abs(found.mean(0) - sizes).max()),
        }
    return result

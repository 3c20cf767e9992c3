"""The MCMC peer: blackjax's NUTS, four chains, each with an adapted mass matrix."""

import jax
import numpy as np
from jax import Array

import jaxmc
from experiments.benchmarks.timing import timed

CHAINS, WARM_UP = 4, 1000


def run(target: jaxmc.Target, draws: int, dense: bool = True) -> tuple[float, np.ndarray]:
    """The smallest effective sample size per second, warm-up included, and the chains' draws.

    The chains run in turn and under `vmap`, and the faster of the two counts.
    """
    import blackjax

    def chain(key: Array, target: jaxmc.Target) -> Array:
        def log_density(x: Array) -> Array:
            return target.evaluate(x) + target.base.log_density(x).sum()

        start_key, warm_key, key = jax.random.split(key, 3)
        start = jaxmc.exponential_race(start_key, target.base, 1)[1][0]
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=not dense
        )
        (state, parameters), _ = adaptation.run(warm_key, start, WARM_UP)
        kernel = blackjax.nuts(log_density, **parameters)

        def step(state: object, key: Array) -> tuple:
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, draws // CHAINS))[1]

    def in_turn(keys: Array, target: jaxmc.Target) -> Array:
        return jax.lax.map(lambda key: chain(key, target), keys)

    keys = jax.random.split(jax.random.key(0), CHAINS)
    runs = [timed(fn, keys, target, repeats=1) for fn in (in_turn, jax.vmap(chain, (0, None)))]
    best = min(runs, key=lambda timing: timing.seconds)
    size = float(blackjax.diagnostics.effective_sample_size(best.result).min())
    return size / best.seconds, np.asarray(best.result)

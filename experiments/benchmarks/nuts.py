"""The MCMC peers: the NUTS of blackjax and of nutpie, four chains each, with adapted metrics."""

import functools
import time

import jax
import numpy as np
from jax import Array

import jaxmc
from experiments.benchmarks.timing import timed

CHAINS, WARM_UP = 4, 1000


def _log_joint(x: Array, target: jaxmc.Target) -> Array:
    return target.evaluate(x) + target.base.log_density(x).sum()


def _least_effective(chains: np.ndarray) -> float:
    import blackjax

    return float(blackjax.diagnostics.effective_sample_size(chains).min())


def warm_up(key: Array, target: jaxmc.Target, dense: bool = True) -> tuple:
    """The state of blackjax's chain after it, and the step size and metric that it found."""
    import blackjax

    start_key, key = jax.random.split(key)
    start = jaxmc.exponential_race(start_key, target.base, 1)[1][0]
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, lambda x: _log_joint(x, target), is_mass_matrix_diagonal=not dense
    )
    (state, found), _ = adaptation.run(key, start, WARM_UP)
    return state, found["step_size"], found["inverse_mass_matrix"]


def after_warm_up(key: Array, target: jaxmc.Target, adapted: tuple, steps: int) -> Array:
    import blackjax

    state, *parameters = adapted
    kernel = blackjax.nuts(lambda x: _log_joint(x, target), *parameters)

    def step(state: object, key: Array) -> tuple:
        state, _ = kernel.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(key, steps))[1]


def chain(key: Array, target: jaxmc.Target, steps: int, dense: bool) -> Array:
    warm_key, key = jax.random.split(key)
    return after_warm_up(key, target, warm_up(warm_key, target, dense), steps)


def run(target: jaxmc.Target, draws: int, dense: bool = True) -> tuple[float, np.ndarray]:
    """The smallest effective sample size per second, warm-up included, and the chains' draws.

    The chains run in turn and under `vmap`, and the faster of the two counts.
    """
    one = functools.partial(chain, steps=draws // CHAINS, dense=dense)

    def in_turn(keys: Array, target: jaxmc.Target) -> Array:
        return jax.lax.map(lambda key: one(key, target), keys)

    keys = jax.random.split(jax.random.key(0), CHAINS)
    runs = [timed(fn, keys, target, repeats=1) for fn in (in_turn, jax.vmap(one, (0, None)))]
    best = min(runs, key=lambda timing: timing.seconds)
    return _least_effective(best.result) / best.seconds, np.asarray(best.result)


def run_nutpie(target: jaxmc.Target, draws: int, low_rank: bool = True) -> float:
    """The same rate for a vector, with nutpie's own warm-up and threads.

    It calls the compiled density and gradient through Python, as it does for any JAX model.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = jaxmc.exponential_race(jax.random.key(0), target.base, 1)[1].size

    @jax.jit
    def both(x: Array) -> Array:
        value, gradient = jax.value_and_grad(_log_joint)(x, target)
        return jax.numpy.append(gradient, value)

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.asarray(both(x), float)
        return found[-1], found[:-1]

    layout = [np.dtype(float)], [(size,)], ["x"]
    model = from_pyfunc(size, lambda: log_density, lambda *_: lambda x: {"x": x}, *layout)
    options = {"seed": 0, "progress_bar": False, "save_warmup": False}
    nutpie.sample(model, draws=4, tune=10, chains=1, **options)  # compiles and imports
    start = time.perf_counter()
    trace = nutpie.sample(
        model,
        draws=draws // CHAINS,
        chains=CHAINS,
        low_rank_modified_mass_matrix=low_rank,
        **options,
    )
    seconds = time.perf_counter() - start
    return _least_effective(trace.posterior["x"].to_numpy()) / seconds

"""JAX's persistent cache finds every program of a call again in a new process."""

import os
import subprocess
import sys

SCRIPT = """
import collections, jax, jax.numpy as jnp, jaxmc

events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))


def log_density(p):
    effects = p["mean"] + p["spread"] * p["z"]
    y, group = jnp.arange(6.0), jnp.arange(6) % 3
    return jax.scipy.stats.norm.logpdf(y, effects[group], p["noise"]).sum()


scale, normal = jaxmc.Normal(0.0, 1.0, low=0.0), jaxmc.Normal(0.0, 3.0)
base = {"mean": normal, "spread": scale, "noise": scale, "z": jaxmc.Normal(jnp.zeros(3), 1.0)}
jaxmc.sample(jax.random.key(0), jaxmc.Target(log_density, base), (200,))
print(events["cache_hits"], events["cache_misses"])
"""


def test_a_second_process_compiles_nothing(tmp_path):
    def hits_and_misses(hash_seed):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONHASHSEED": hash_seed,
        }
        command = [sys.executable, "-c", SCRIPT]
        printed = subprocess.check_output(command, env=os.environ | settings, text=True)
        return tuple(map(int, printed.split()))

    assert hits_and_misses("1")[1] >= 5
    hits, misses = hits_and_misses("2")
    assert hits >= 5 and misses == 0
